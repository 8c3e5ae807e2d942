"""Spreading kernels over threads, and stopping them."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_MIN_WORK_PER_THREAD = 50_000  # less takes no longer than starting a thread
_WAKE_SECONDS = 0.2  # Windows delivers Ctrl-C only between waits

_worker = threading.local()


def raise_if_cancelled() -> None:
    """Kernels call this now and then. Only the main thread hears Ctrl-C, so it tells the others."""
    if hasattr(_worker, "cancelled") and _worker.cancelled.is_set():
        raise CancelledError


def thread_count(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as scikit-learn does: None is one, -1 is every core."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a whole number other than 0, got {n_jobs!r}.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(n_jobs) if n_jobs > 0 else max((cores or 1) + 1 + int(n_jobs), 1)


def map_blocks(
    work: Callable[[int, int], T], cost: Any, n_jobs: int | None, block_cost: float = 4e6
) -> list[T]:
    """Run ``work(lo, hi)`` over consecutive blocks of items, of about equal total ``cost``.

    The threads live for one call, so this is safe after ``fork`` and from several threads at once.
    Work that one of them spreads again stays on that thread.
    """
    if len(cost) < 2:
        return [work(0, 1)] if len(cost) else []
    total = float(cost.sum(dtype=float))
    allowed = 1 if hasattr(_worker, "cancelled") else thread_count(n_jobs)
    threads = int(min(allowed, 1 + total // _MIN_WORK_PER_THREAD))
    n_blocks = threads * int(np.ceil(total / block_cost / threads))
    if n_blocks <= 1:
        return [work(0, len(cost))]
    shares = np.linspace(0, total, n_blocks + 1)[1:-1]
    cuts = np.searchsorted(np.cumsum(cost, dtype=float), shares) + 1
    edges = np.unique(np.r_[0, cuts, len(cost)]).tolist()
    if threads == 1:
        return list(map(work, edges[:-1], edges[1:]))
    return _map_on_threads(work, edges, threads)


def _map_on_threads(work: Callable[[int, int], T], edges: list[int], threads: int) -> list[T]:
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_worker, "cancelled", cancelled)
    )
    try:
        futures = [pool.submit(work, *block) for block in pairwise(edges)]
        for future in futures:
            while not wait([future], _WAKE_SECONDS).done:
                pass
            future.result()
        return [future.result() for future in futures]
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
