"""The weight that one forecaster earns beside another, on points that neither was fitted to."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.validation import cross_validate
from sk_rminar._fit.windows import Windows

# What a recursive model is worth beside the direct forecaster before the windows have spoken.
PRIOR_WEIGHT = 0.2
_PRIOR_DEVIATION = 0.4
# The best weight changes from one stretch of time to the next, which no standard error shows. So
# only a best weight well outside 0..1 leaves a member out.
_DRIFT = 0.1
# A loss ratio beyond which, on later windows, a small weight did more harm than good.
_FAR_BEHIND = 1.12
_LEAST_WEIGHT = 0.05  # below this a member costs time and changes nothing
_MOST_SAY = (
    3.0  # of one series in the evidence, over the median series', so that no large one decides
)
_LEVELS = (np.arange(10) + 0.5) / 10  # each quantile stands for an equal share of its law
_TOLERANCE = 0.01  # of a quantile, in standard deviations
_PATHS = 100  # for each of hundreds of forecasts, of which ten quantiles are read
_HELD_OUT = 1 / 3  # of each series
_LEAST_LENGTH = 12
_CASES = 600
_FEWEST_ORIGINS = 6
_MOST_ORIGINS = 300
# paths further out would cost more than the fits
_STEPS = 5
_FURTHEST_STEP = 24


class Evidence(NamedTuple):
    """The weight with the least ranked probability score, not confined to 0..1, and its standard error."""

    best: float
    error: float
    loss: float  # the mean score of the first forecaster alone
    loss_ratio: float  # that, over the second's

    @property
    def weight(self) -> float:
        if self.loss_ratio > _FAR_BEHIND:
            return 0.0
        trust = _PRIOR_DEVIATION**2 / (_PRIOR_DEVIATION**2 + self.error**2 + _DRIFT**2)
        weight = round(PRIOR_WEIGHT + trust * (self.best - PRIOR_WEIGHT), 2)
        return 0.0 if weight < _LEAST_WEIGHT else 1.0 if weight > 1 - _LEAST_WEIGHT else weight


NO_EVIDENCE = Evidence(PRIOR_WEIGHT, np.inf, np.nan, 1.0)


class Holdout(NamedTuple):
    """Each series is fitted on its first part, and forecast from origins all along the rest."""

    batch: Batch
    windows: Windows

    @classmethod
    def of(cls, batch: Batch, horizon: int) -> "Holdout":
        gaps = series_stats(batch).leading_gaps
        batch = batch.window(gaps, batch.length - gaps)
        batch = batch.take(np.flatnonzero(series_stats(batch).n_known >= _LEAST_LENGTH))
        held = (batch.length * _HELD_OUT).astype(np.int64)[:, None]
        count = np.clip(_CASES // max(len(batch), 1), _FEWEST_ORIGINS, _MOST_ORIGINS)
        offsets = np.arange(count) * np.maximum(held, count) // count
        length = batch.length[:, None] - held
        origins = np.where(offsets < held, length + offsets, -1)[:, None]
        horizon = min(horizon, _FURTHEST_STEP, held.max(initial=1))
        steps = np.unique(np.linspace(1, horizon, _STEPS).round().astype(np.int64))
        return cls(batch, Windows(np.zeros_like(length), length, origins, steps))

    def take(self, rows: Array) -> "Holdout":
        return Holdout(self.batch.take(rows), self.windows.take(rows))

    def quantiles(self, learner: Learner) -> Array:
        """By series, origin, step and level; NaN where there is no forecast."""
        n, _, n_origins = self.windows.origins.shape
        out = np.full((n, n_origins, len(self.windows.steps), len(_LEVELS)), np.nan)
        for found in cross_validate(learner, self.batch, self.windows, max_paths=_PATHS):
            out[found.series, found.origin] = found.forecast.quantiles(_LEVELS, _TOLERANCE)
        return out

    def _outcomes(self) -> Array:
        origins = self.windows.origins[:, 0, :, None]
        batch = self.batch
        place = batch.start[:, None, None] + origins - 1 + self.windows.steps
        inside = (origins >= 0) & (place < batch.stop[:, None, None])
        return np.where(inside, batch.values.take(place, mode="clip"), np.nan)

    def evidence(self, first: Array, second: Array) -> Evidence:
        """From the two forecasters' ``quantiles``.

        A mixture scores w·A + (1 − w)·B − w·(1 − w)·D, where A and B are the parts' scores and D is
        the Cramér distance between them. That is least at w = 1/2 + (B − A) / 2D.
        """
        y = self._outcomes()[..., None]
        with np.errstate(invalid="ignore"):
            cells = np.array([_distance(first, y), _distance(second, y), _distance(first, second)])
        known = np.isfinite(cells).all(axis=0)
        scores = np.where(known, cells, 0.0).sum(axis=-1)
        size = scores[1].sum(axis=1)
        most = _MOST_SAY * np.median(size[size > 0]) if size.any() else 1.0
        a, b, d = scores * (most / np.maximum(size, most))[:, None]
        if not d.sum() > 0 < b.sum():
            return NO_EVIDENCE
        shift = (b - a).sum() / (2 * d.sum())
        # Series share shocks, and origins share series: the error is the larger of the two views.
        residual = b - a - 2 * shift * d
        noise = max((residual.sum(axis=axis) ** 2).sum() for axis in (0, 1))
        error = np.sqrt(noise) / (2 * d.sum())
        return Evidence(0.5 + shift, error, a.sum() / known.sum(), a.sum() / b.sum())


def _distance(x: Array, y: Array) -> Array:
    """∫(F − G)² between laws of equal atoms along the last axis. From one atom it is the CRPS."""

    def mean_gap(u: Array, v: Array) -> Array:
        return np.abs(u[..., None] - v[..., None, :]).mean(axis=(-2, -1))

    return mean_gap(x, y) - (mean_gap(x, x) + mean_gap(y, y)) / 2
