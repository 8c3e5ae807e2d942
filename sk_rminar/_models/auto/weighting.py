"""The weight that one forecaster earns beside another, by its forecasts of the last part of the data."""

from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.auto.scores import influence
from sk_rminar._models.auto.search import STRONG_EVIDENCE

# What a recursive model is worth beside the direct forecaster before any evidence.
PRIOR_WEIGHT = 0.2
_PRIOR_DEVIATION = 0.4
_CASE_VARIANCE = 2.0  # of the best weight from one origin, at the least: a few can agree by chance
_MOST_WEIGHT = 0.95
_LEAST_WEIGHT = 0.1  # below this a member costs time and changes little
_DISTINCT = 0.1  # a smaller difference in weight is not worth scoring every series for
_MANY = 0.15  # of the series: by chance fewer are a standard error beyond that
_PROMISING = 0.4  # a weight that a search would raise to a half or more
_DOUBT = 2.0  # standard errors, so that a true model of a lone series is hardly ever passed over
_LEVELS = (np.arange(10) + 0.5) / 10  # each quantile stands for an equal share of its law
_TOLERANCE = 0.01  # of a quantile, in standard deviations
_PATHS = 100  # for each of hundreds of forecasts, of which ten quantiles are read
_HELD_OUT = 1 / 3  # of each series
_N_STEPS = 4
_N_BLOCKS = 12
_FURTHEST_STEP = 24  # paths further out would cost more than the fits


class Evidence(NamedTuple):
    """The weight with the least ranked probability score, not confined to 0..1, and its standard error.

    Both are by series, or have one entry for all of them.
    """

    best: Array
    error: Array

    @classmethod
    def by_series(cls, scores: Array, n_cases: int | None = None) -> Self:
        """From ``Holdout.scores``.

        A mixture scores w·A + (1 − w)·B − w·(1 − w)·D, where A and B are the parts' scores and D is
        the Cramér distance between them. That is least at w = 1/2 + (B − A) / 2D.
        """
        counts = n_cases or np.count_nonzero(scores[2], axis=1)
        # Neighbouring origins forecast much the same points, so their errors are summed in blocks.
        edges = np.unique(np.arange(_N_BLOCKS) * scores.shape[2] // _N_BLOCKS)
        a, b, d = np.add.reduceat(scores, edges, axis=2)
        distance = 2 * d.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = (b - a).sum(axis=1) / distance
            noise = ((b - a - 2 * shift[:, None] * d) ** 2).sum(axis=1) / distance**2
            error = np.sqrt(noise + _CASE_VARIANCE / counts)
        return cls(np.where(distance > 0, 0.5 + shift, 0.5), np.where(distance > 0, error, np.inf))

    @classmethod
    def pooled(cls, scores: Array) -> Self:
        """Series share shocks, and origins share series: the error is the larger of the two views."""
        n_cases = int(np.count_nonzero(scores[2]))
        in_time = cls.by_series(scores.sum(axis=1, keepdims=True), n_cases)
        across = cls.by_series(scores.sum(axis=2)[:, None], n_cases)
        return cls(in_time.best, np.maximum(in_time.error, across.error))

    def weight(self, prior: float = PRIOR_WEIGHT) -> Array:
        """The posterior mean. The other forecaster always keeps a little."""
        trust = _PRIOR_DEVIATION**2 / (_PRIOR_DEVIATION**2 + self.error**2)
        weight = np.round(prior + trust * (self.best - prior), 2)
        return np.where(weight < _LEAST_WEIGHT, 0.0, np.minimum(weight, _MOST_WEIGHT))


def could_lead(scores: Array) -> bool:
    """Whether the first forecaster may deserve most of the weight, in the panel or in half its series.

    A search costs more for more series, so the benefit of the doubt shrinks with their number.
    """
    panel = Evidence.pooled(scores)
    own = Evidence.by_series(scores)
    doubt = _DOUBT * panel.error / len(own.best)
    return bool(
        panel.best + doubt > _PROMISING or (own.best - 2 * own.error > _PROMISING).mean() >= 0.5
    )


def series_differ(scores: Array) -> bool:
    """Whether a series clearly calls for a weight far from the panel's, or many probably do."""
    weight = Evidence.pooled(scores).weight().item()
    best, error = Evidence.by_series(scores)
    gap = np.abs(best.clip(0, 1) - weight) - _DISTINCT
    return bool((gap > STRONG_EVIDENCE * error).any() or (gap > error).sum() > 1 + _MANY * len(gap))


class Holdout(NamedTuple):
    """Forecasts from origins all along the last third of each series, after its ``training`` part."""

    training: Batch
    request: Request
    exists: Array  # by series and origin

    @classmethod
    def of(cls, batch: Batch, horizon: int, n_origins: int, n_jobs: int | None = None) -> Self:
        span = batch.length - series_stats(batch).leading_gaps
        held = (span * _HELD_OUT).astype(np.int64)
        offsets = np.arange(n_origins) * held[:, None] // n_origins
        exists = (np.diff(offsets, prepend=-1) > 0) & (held > 0)[:, None]
        owner = np.nonzero(exists)[0]
        known = (batch.length - held)[owner] + offsets[exists]
        steps = np.unique(np.linspace(1, min(horizon, _FURTHEST_STEP), _N_STEPS).round())
        steps = np.tile(steps.astype(np.int64), (len(owner), 1))
        request = Request(batch, owner, known, steps, n_jobs=n_jobs, max_paths=_PATHS)
        return cls(batch.window(0, batch.length - held), request, exists)

    def scores(self, *ensembles: Ensemble) -> Array:
        """The scores of two forecasters and their distance, by series and origin."""
        first, second = (e.forecast(self.request).quantiles(_LEVELS, _TOLERANCE) for e in ensembles)
        batch = self.request.batch
        owner = self.request.owner[:, None]
        place = batch.start[owner] + self.request.positions
        y = np.where(place < batch.stop[owner], batch.values.take(place, mode="clip"), np.nan)
        pairs = (first, y[..., None]), (second, y[..., None]), (first, second)
        with np.errstate(over="ignore", invalid="ignore"):
            cells = np.array([_distance(*pair) for pair in pairs])
        out = np.zeros((3, *self.exists.shape))
        out[:, self.exists] = np.where(np.isfinite(cells).all(axis=0), cells, 0.0).sum(axis=-1)
        return out * influence(batch)[:, None]


def _distance(x: Array, y: Array) -> Array:
    """∫(F − G)² between laws of equal atoms along the last axis. From one atom it is the CRPS."""

    def mean_gap(u: Array, v: Array) -> Array:
        return np.abs(u[..., None] - v[..., None, :]).mean(axis=(-2, -1))

    return mean_gap(x, y) - (mean_gap(x, x) + mean_gap(y, y)) / 2
