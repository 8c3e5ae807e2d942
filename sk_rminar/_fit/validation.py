"""Rolling-origin cross-validation, whose forecasts backtests and the search both score."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.windows import Windows
from sk_rminar._forecast.predictive import Predictive, Request

_FITS_AT_ONCE = 20_000
_CELLS_AT_ONCE = 500_000


@dataclass(eq=False)
class Validation:
    """Forecasts from some of the origins, for all the series.

    ``sample`` and ``ensemble`` have a row for each fold and series, fold by fold. Case ``c`` of the
    forecast is from ``windows.origins[series[c], fold[c], origin[c]]``.
    """

    sample: Batch
    ensemble: Ensemble
    n_folds: int
    forecast: Predictive
    series: Array
    fold: Array
    origin: Array

    @cached_property
    def outcomes(self) -> Array:
        """By case and step; NaN beyond a series' end."""
        request = self.forecast.request
        batch = request.batch
        owner = request.owner
        place = batch.start[owner, None] + request.positions
        return np.where(
            place < batch.stop[owner, None], batch.values.take(place, mode="clip"), np.nan
        )


def cross_validate(
    learner: Learner, batch: Batch, windows: Windows, seed: int = 0, max_paths: int | None = None
) -> Iterator[Validation]:
    """Fit each fold, and forecast from its origins with the parameters held fixed."""
    n, n_folds = windows.length.shape
    # Local fits of many folds are one batch. A pooled fit must not see the later folds.
    pooled = learner.pools(n)
    together = 1 if pooled else max(_FITS_AT_ONCE // (n * learner.cost), 1)
    for first_fold in range(0, n_folds, together):
        folds = slice(first_fold, first_fold + together)
        skip = windows.skip[:, folds].T.ravel()
        length = windows.length[:, folds].T.ravel()
        origins = windows.origins[:, folds].swapaxes(0, 1).reshape(len(skip), -1)
        repeated = batch.take(np.arange(len(skip)) % n)
        sample = repeated.window(skip, length)
        ensemble = learner.fit_alone(sample) if pooled else learner.fit(None, sample)
        end = np.minimum(
            np.maximum(origins.max(axis=1), 0) + windows.steps[-1], repeated.length - skip
        )
        seen = repeated.window(skip, end)
        ensemble = ensemble.apply_sums(None, seen, ensemble.partial_sums(seen))
        stride = max(_CELLS_AT_ONCE // (len(skip) * len(windows.steps)), 1)
        for first in range(0, origins.shape[1], stride):
            owner, origin = np.nonzero(origins[:, first : first + stride] >= 0)
            if len(owner):
                steps = np.tile(windows.steps, (len(owner), 1))
                known = origins[owner, first + origin]
                request = Request(seen, owner, known, steps, None, seed, learner.n_jobs, max_paths)
                places = (owner % n, first_fold + owner // n, first + origin)
                yield Validation(
                    sample, ensemble, len(skip) // n, ensemble.forecast(request), *places
                )
