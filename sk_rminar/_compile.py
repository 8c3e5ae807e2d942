"""How kernels are compiled, cached and spread over threads."""

import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

T = TypeVar("T")

_MIN_WORK_PER_THREAD = 50_000


class _Announcer(event.Listener):
    """Say once per process that a wait is due to compiling. A cache hit raises no event."""

    said = False

    def on_start(self, happened: Any) -> None:
        module = happened.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("sk_rminar"):
            self.said = True
            logging.getLogger("sk_rminar").warning(
                "sk-rminar is compiling its kernels. This takes some seconds the first time "
                "that a feature is used; the result is cached on disk."
            )

    def on_end(self, happened: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory: compile in every process instead
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, or that allocates."""
    return _jit(function, fastmath=False, _nrt=True)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels. It cannot allocate, so its slices need no reference counts."""
    return _jit(function, fastmath=False, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Paste a one-line helper into its callers."""
    return numba.njit(inline="always")(function)


def vectorised(function: Callable[..., Any]) -> Any:
    """Compile a helper whose sums may be reordered, which lets them use SIMD registers."""
    return _jit(function, fastmath={"reassoc", "contract"}, _nrt=False, no_cpython_wrapper=True)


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

    The pool lives for one call, and kernels release the GIL. Unlike numba's own thread pools
    this is safe after ``fork`` and when several threads call at once.
    """
    if len(cost) < 2:
        return [work(0, 1)] if len(cost) else []
    spent = np.cumsum(cost, dtype=float)
    total = spent[-1]
    threads = int(min(thread_count(n_jobs), 1 + total // _MIN_WORK_PER_THREAD))
    n_blocks = threads * int(np.ceil(total / block_cost / threads))
    cuts = np.searchsorted(spent, np.linspace(0, total, n_blocks + 1)[1:-1]) + 1
    edges = np.unique(np.r_[0, cuts, len(cost)]).tolist()
    if threads == 1:
        return list(map(work, edges[:-1], edges[1:]))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, edges[:-1], edges[1:]))
