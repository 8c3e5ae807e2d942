"""Any forecast of counts, kept within an upper bound.

Cutting a law off at the bound would move its mean. Instead each of its components becomes the law
on 0 to n with the same two moments. Paths keep the order that the inner forecast gives them, and
take their values from the bounded laws.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.count_law import bounded_law, components_of
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Noise, Predictive, Request, with_variances
from sk_rminar._forecast.stages import EXPOSURE, ratio
from sk_rminar._spec.upper import MAX_UPPER
from sk_rminar._warnings import warn

# A mean stays below its bound, which would otherwise be certain.
_LEAST_GAP = 0.1  # in its standard deviations,
_MOST_GAP = 0.02  # up to this share of the bound;
_UNSEEN_MISSES = 0.5  # and by Jeffreys' half of a count in the steps so far
_FAR_ABOVE = 1.1  # times the bound: such a mean is a fault of the model, not of rounding


def upper_limits(
    upper: float | str, batch: Batch, series: Array, position: Array, future: Array | None = None
) -> Array:
    """The bound at these places of these series. Where it is unknown, it is beyond any count."""
    if not isinstance(upper, str):
        return np.full(position.shape, upper)
    limits = batch.regressors_at(series, position, future, batch.context.regressors.index(upper))
    for wrong in limits[(limits < 0) | (limits > np.floor(limits))][:1]:
        raise ValueError(
            f"The column {upper!r} of upper has the future value {wrong:g}. Use whole numbers from 0 up."
        )
    return np.fmin(limits, MAX_UPPER)


def law_within(counts: Array, components: Array, mean: Array, upper: Array) -> Law:
    """The mixtures of these components, moved to lie within ``upper`` and to have this ``mean``."""
    cell = np.repeat(np.arange(len(counts)), counts)
    weight = components[:, 0]
    n = upper[cell]
    weight = weight / np.bincount(cell, weight, len(counts))[cell]

    def ratio(wanted: Array, values: Array) -> Array:
        found = np.bincount(cell, weight * values, len(counts))
        return np.clip(wanted / np.where(found > 0, found, np.inf), 0.0, 1.0)[cell]

    centre = np.clip(components[:, 1], 0.0, n)
    lacking = mean - np.bincount(cell, weight * centre, len(counts))
    lacking[np.abs(lacking) < 1e-12 * mean] = 0.0  # atoms must stay whole
    centre = centre * (1 - ratio(-lacking, centre))
    for movable in (centre > 0, True):  # extra zeros stay zeros, unless the rest has no room
        moved = movable * (n - centre) * ratio(lacking, movable * (n - centre))
        centre = centre + moved
        lacking = lacking - np.bincount(cell, weight * moved, len(counts))
        lacking[lacking < 1e-12 * mean] = 0.0
    return bounded_law(counts, np.column_stack([weight, centre, components[:, 2]]), upper)


@dataclass(eq=False)
class BoundedPredictive(Predictive):
    """``upper`` is a number, or the name of a regressor."""

    request: Request
    inner: Predictive
    upper: float | str

    def __post_init__(self) -> None:
        if isinstance(self.upper, str):  # refuse a wrong future bound before anything uses it
            _ = self._limits

    @property
    def is_integer(self) -> Array:
        return self.inner.is_integer

    def take(self, cases: Array) -> "BoundedPredictive":
        part = BoundedPredictive(self.request.take(cases)[1], self.inner.take(cases), self.upper)
        if "_mean" in vars(self):
            part._mean = self._mean[cases]
        return part

    @cached_property
    def _limits(self) -> Array:
        request = self.request
        return upper_limits(
            self.upper, request.batch, request.owner[:, None], request.positions, request.future
        )

    @cached_property
    def _mean(self) -> Array:
        mean = self.inner.mean()
        limits = self._limits
        unseen = _UNSEEN_MISSES / (self.request.known[:, None] + 2)
        near = np.flatnonzero((mean > limits * (1 - _MOST_GAP) - unseen).any(axis=1))
        if not len(near):
            return mean
        gap = np.zeros(mean.shape)
        gap[near] = np.fmin(
            _LEAST_GAP * np.sqrt(self.inner.take(near).var()), _MOST_GAP * limits[near]
        )
        far = ((mean > _FAR_ABOVE * limits) & (self.steps > 0)).any(axis=1)
        if far.any() and not self.request.max_paths:
            warn(
                f"In {far.sum():,} series the model's mean passes upper, so their forecasts are held just below "
                "it and may be too sure. Use a shorter horizon, or a model without a trend."
            )
        return np.minimum(mean, np.maximum(limits - np.maximum(gap, unseen), 0.0))

    def mean(self) -> Array:
        return self._mean

    def stages(self) -> Array:
        """Each stage is held within the bound, so the component that would pass it gets less."""
        stages = self.inner.stages()
        ceiling = np.where(self._mean < self.inner.mean(), self._mean, self._limits)
        exposure = ratio(stages[..., EXPOSURE], stages[..., EXPOSURE - 1])
        ceiling = np.where(exposure > 0, ratio(ceiling, exposure), np.inf)
        stages = np.minimum(stages, ceiling[..., None])
        stages[..., EXPOSURE] = self._mean
        return stages

    def law(self) -> Law:
        mean = self._mean.ravel()
        law = law_within(*components_of(self.inner.law()), mean, self._limits.ravel())
        return replace(law, mean=np.where(law.count > 0, mean, np.nan))

    def correlate(self, noise: Array) -> Array:
        return self.inner.correlate(noise)

    def scores(self, n_paths: int, noise: Noise) -> Array:
        paths = self.inner.paths(n_paths, noise)
        tie_breakers = [rng.random(paths.shape[1:]) for rng in self.request.generators(2)]
        return paths + np.stack(tie_breakers)

    def covariances(self) -> Array:
        return with_variances(self.inner.covariances(), self.var())

    def total(self) -> Law:
        if self.steps.shape[1] == 1:
            return self.law()
        limit = np.minimum(self._limits.sum(axis=1), MAX_UPPER)
        return law_within(*components_of(super().total()), self._mean.sum(axis=1), limit)
