"""The out-of-sample windows of the automatic search, and a model's scores on them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._estimate import estimate
from sk_rminar.estimation._fitted import Status
from sk_rminar.estimation._model import Model
from sk_rminar.prediction._scores import DSS, LOG, score_origins

N_BLOCKS = 18
# A fourth kind of score. The log score is the steadier on short, sparse series. On long ones it
# rewards a wrong order that happens to mend the law's shape, and Dawid-Sebastiani does not.
BY_LENGTH, _LONG_SERIES = 3, 200
_ORIGINS_PER_FOLD = 36


class Windows(NamedTuple):
    """By series and fold: fit on ``length`` points after ``skip``, then forecast from ``origins``.

    Origins count the points known after ``skip``, and are -1 where there is none.
    """

    skip: Array
    length: Array
    origins: Array
    steps: Array

    def take(self, rows: Array) -> "Windows":
        return Windows(self.skip[rows], self.length[rows], self.origins[rows], self.steps)


def default_windows(n: Array, period: float, horizon: int, folds: int) -> Windows:
    """A few refits on growing samples, each forecasting from the points up to the next."""
    season = int(period) if period > 1 else 0
    enough = np.minimum(season + season // 4 + 1, (season + 2 * n) // 3)
    seasonal = np.where(n > season + 4, np.minimum(2 * season, np.maximum(enough, n // 2)), 0)
    first = np.maximum.reduce([n // 4, np.minimum(24, n // 2), seasonal])
    edges = first[:, None] + (n - first)[:, None] * np.arange(folds + 1) // folds
    size = np.diff(edges)
    # One-step forecasts are cheap, so every point is an origin. Longer ones overlap anyway.
    stride = np.ones_like(size) if horizon == 1 else np.maximum(-(-size // _ORIGINS_PER_FOLD), 1)
    offsets = np.arange(max((-(-size // stride)).max(), 1)) * stride[:, :, None]
    origins = np.where(offsets < size[:, :, None], edges[:, :-1, None] + offsets, -1)
    steps = np.unique(np.linspace(1, horizon, min(horizon, 12)).round().astype(np.int64))
    return Windows(np.zeros_like(size), edges[:, :-1], origins, steps)


def splitter_windows(n: Array, cv: Any) -> Windows:
    """One fold for each window of an sktime splitter. On a panel, too short a series gets none."""
    found: dict[int, list[tuple[int, int]]] = {}
    steps = np.ones(1, dtype=np.int64)
    for size in np.unique(n).tolist():
        try:
            splits = [
                pair for pair in cv.split(pd.RangeIndex(size)) if len(pair[0]) and len(pair[1])
            ]
        except ValueError:
            if len(n) == 1:
                raise
            splits = []
        found[size] = [(train[0], len(train)) for train, _ in splits]
        for train, test in splits[:1]:
            steps = (test - train[-1]).astype(np.int64)
            if steps[0] < 1 or train[-1] - train[0] >= len(train):
                raise ValueError("cv must train on consecutive points and test on later ones.")
    table = np.zeros((len(n), max(1, *map(len, found.values())), 2), dtype=np.int64)
    for size, pairs in found.items():
        table[n == size, : len(pairs)] = np.reshape(pairs, (-1, 2))
    length = table[..., 1]
    return Windows(table[..., 0], length, np.where(length > 0, length, -1)[:, :, None], steps)


def score_model(
    model: Model, batch: Batch, windows: Windows, n_jobs: int | None
) -> tuple[Array, Array]:
    """``(scores, counts)`` by kind of score, series and block of time; infinite where it cannot fit."""
    n, folds = windows.length.shape
    scores = np.empty((3, n, folds, windows.origins.shape[2]))
    # Local fits of all folds are one batch. A pooled fit must not see the later folds.
    for part in np.split(np.arange(folds), folds if model.pooled else 1):
        series = batch.take(np.repeat(np.arange(n), len(part)))
        skip, length = windows.skip[:, part].ravel(), windows.length[:, part].ravel()
        origins = windows.origins[:, part].reshape(len(series), -1)
        fit = estimate(model, series.window(skip, length), n_jobs)
        end = np.minimum(
            np.maximum(origins.max(axis=1), 0) + windows.steps[-1], series.length - skip
        )
        found = score_origins(fit, series.window(skip, end), origins, windows.steps, n_jobs)
        found[:, fit.status == Status.SIGNED] = np.inf
        scores[:, :, part] = found.reshape(3, n, len(part), -1)
    # Blocks are equal shares of each series' own origins, whatever else is in the batch.
    valid = windows.origins.reshape(n, -1) >= 0
    rank, total = np.cumsum(valid, axis=1) - 1, np.maximum(valid.sum(axis=1, keepdims=True), 1)
    slot = (np.arange(n)[:, None] * N_BLOCKS + rank * N_BLOCKS // total)[valid]
    sums = [np.bincount(slot, kind.reshape(n, -1)[valid], n * N_BLOCKS) for kind in scores]
    sums.append(np.where(np.repeat(batch.length >= _LONG_SERIES, N_BLOCKS), sums[DSS], sums[LOG]))
    return np.reshape(sums, (-1, n, N_BLOCKS)), np.bincount(slot, minlength=n * N_BLOCKS).reshape(
        n, N_BLOCKS
    )
