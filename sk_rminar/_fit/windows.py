"""Where models are fitted, and where they forecast from."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array

_ORIGINS_PER_FOLD = 36  # longer forecasts overlap, so more origins would add little
_MAX_STEPS = 12


class Windows(NamedTuple):
    """By series and fold: fit on ``length`` points after ``skip``, then forecast from ``origins``.

    Origins count the points known after ``skip``. They increase, and are -1 where there is none.
    """

    skip: Array
    length: Array
    origins: Array
    steps: Array

    def take(self, rows: Array) -> "Windows":
        return Windows(self.skip[rows], self.length[rows], self.origins[rows], self.steps)

    def thinned(self, most: int) -> "Windows":
        """With at most about this many origins for each series, evenly spread."""
        valid = self.origins.reshape(len(self.skip), -1) >= 0
        stride = np.maximum(-(-valid.sum(axis=1, keepdims=True) // most), 1)
        kept = (np.cumsum(valid, axis=1) - 1) % stride == stride // 2
        return self._replace(origins=np.where(kept.reshape(self.origins.shape), self.origins, -1))


def default_windows(n: Array, period: float, horizon: int, folds: int) -> Windows:
    """A few refits on growing samples, each forecasting from the points up to the next."""
    season = int(period) if period > 1 else 0
    enough = np.minimum(season + season // 4 + 1, (season + 2 * n) // 3)
    seasonal = np.where(n > season + 4, np.minimum(2 * season, np.maximum(enough, n // 2)), 0)
    first = np.maximum.reduce([n // 4, np.minimum(24, n // 2), seasonal])
    edges = first[:, None] + (n - first)[:, None] * np.arange(folds + 1) // folds
    size = np.diff(edges)
    stride = np.ones_like(size) if horizon == 1 else np.maximum(-(-size // _ORIGINS_PER_FOLD), 1)
    offsets = np.arange(max((-(-size // stride)).max(), 1)) * stride[:, :, None]
    origins = np.where(offsets < size[:, :, None], edges[:, :-1, None] + offsets, -1)
    steps = np.unique(np.linspace(1, horizon, min(horizon, _MAX_STEPS)).round().astype(np.int64))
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
