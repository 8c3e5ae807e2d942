"""Any forecast of counts, kept within an upper bound.

Cutting a law off at the bound would move its mean. Instead each of its components becomes the law
on 0 to n with the same two moments. Paths keep the order that the inner forecast gives them, and
take their values from the bounded laws.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

import numpy as np
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, fingerprints
from sk_rminar._forecast.count_law import bounded_law, components_of
from sk_rminar._forecast.law import Law, mixture_like
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._forecast.special import BINOMIAL
from sk_rminar._spec.observations.base import COUNTED_PATHS
from sk_rminar._spec.upper import MAX_UPPER
from sk_rminar._warnings import warn

# A mean stays below its bound by this many of its standard deviations, up to a share of the bound,
# and by Jeffreys' half of a count in the steps so far. Otherwise the bound would be certain.
_LEAST_GAP = 0.1
_MOST_GAP = 0.02
_UNSEEN_MISSES = 0.5
_FAR_ABOVE = 1.1  # times the bound: such a mean is a fault of the model, not of rounding
_CELLS_AT_ONCE = 20_000
_LEAST_DRAWS = 1000  # ranks among fewer would understate the dependence,
_MAX_DRAWN_CELLS = 20_000_000  # but a very long horizon cannot afford as many
# A total's law has a component between each pair of these levels, which are dense in the tails.
_LEVELS = special.ndtr(np.linspace(-3.0, 3.0, 121))
_SMOOTH_SHARE = 0.002  # of a law with the total's two moments, so that no count is impossible


@overload
def upper_limits(
    upper: float | str, batch: Batch, series: Array, position: Array, future: Array | None = None
) -> Array: ...
@overload
def upper_limits(
    upper: None, batch: Batch, series: Array, position: Array, future: Array | None = None
) -> None: ...
def upper_limits(
    upper: float | str | None,
    batch: Batch,
    series: Array,
    position: Array,
    future: Array | None = None,
) -> Array | None:
    """The bound at these places of these series. Where it is unknown, it is beyond any count."""
    if not isinstance(upper, str):
        return None if upper is None else np.full(position.shape, upper)
    column = batch.context.regressors.index(upper)
    series = np.broadcast_to(series, position.shape)
    out = np.full(position.shape, np.nan)
    ahead = position - batch.length[series]
    inside = (position >= 0) & (ahead < 0)
    out[inside] = batch.exog[(batch.exog_start[series] + position)[inside], column]
    if future is not None:
        out[ahead >= 0] = future[series[ahead >= 0], ahead[ahead >= 0], column]
    for wrong in out[(out < 0) | (out > np.floor(out))][:1]:
        raise ValueError(
            f"The column {upper!r} of upper has the future value {wrong:g}. Use whole numbers from 0 up."
        )
    return np.fmin(out, MAX_UPPER)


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


def _sorted_draws(law: Law, n: int, rng: np.random.Generator) -> Array:
    """By cell of a bounded law; NaN for a cell without one."""
    out = np.full((len(law), n), np.nan)
    cells = np.flatnonzero(law.count)
    parts = law.parts[ragged_range(law.first, law.count)]
    first = (np.cumsum(law.count) - law.count)[cells, None]
    ends = np.r_[0.0, np.cumsum(parts[:, 0])]
    picks = np.searchsorted(ends, ends[first] + rng.random((len(cells), n)), "right") - 1
    _, kind, a, b = parts[np.minimum(picks, first + law.count[cells, None] - 1)].T
    # The law on a mean's two neighbours is one trial more than the lower one.
    base = np.floor(a)
    trials = np.ones(a.shape)
    chance = a - np.floor(a)
    fixed = kind == BINOMIAL
    mixed = kind < 0
    trials[fixed] = a[fixed]
    chance[fixed] = b[fixed] / a[fixed]
    trials[mixed] = -kind[mixed]
    chance[mixed] = rng.beta(a[mixed], b[mixed])
    draws = base * ~(fixed | mixed) + rng.binomial(trials.astype(np.int64), chance)
    out[cells] = np.sort(draws.T, axis=1)
    return out


def _condensed(totals: Array, least_var: float) -> Array:
    """Rows (weight, mean, variance) of a mixture that is shaped like these draws."""
    return mixture_like(
        totals, _LEVELS, (_SMOOTH_SHARE, totals.mean(), max(totals.var(), least_var))
    )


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
        position = request.known[:, None] + self.steps - 1
        return upper_limits(
            self.upper, request.batch, request.owner[:, None], position, request.future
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

    def law(self) -> Law:
        mean = self._mean.ravel()
        law = law_within(*components_of(self.inner.law()), mean, self._limits.ravel())
        return replace(law, mean=np.where(law.count > 0, mean, np.nan))

    def _blocks(self) -> list["BoundedPredictive"]:
        n, width = self._mean.shape
        blocks = np.array_split(np.arange(n), min(-(-n * width // _CELLS_AT_ONCE), n))
        return [self] if len(blocks) == 1 else [self.take(cases) for cases in blocks]

    def var(self) -> Array:
        return np.concatenate([part.law().var for part in self._blocks()]).reshape(self.steps.shape)

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        found = np.concatenate([part.law().quantiles(levels) for part in self._blocks()])
        return found.reshape(*self.steps.shape, len(levels))

    def _draws(self, n: int) -> Array:
        """Of a forecast with one case, by step and path."""
        request = self.request
        history = request.batch.take(request.owner).window(0, request.known)
        rng = np.random.default_rng([fingerprints(history, request.seed)[0], 3])
        inner = self.inner.paths(n)[0]
        order = np.argsort(inner + rng.random(inner.shape), axis=1)
        out = np.empty(inner.shape)
        np.put_along_axis(out, order, _sorted_draws(self.law(), n, rng), axis=1)
        return out

    def _each_case(self) -> list["BoundedPredictive"]:
        return [self.take(np.array([case])) for case in range(len(self._mean))]

    def _affordable(self, n_draws: int) -> int:
        return min(n_draws, max(_MAX_DRAWN_CELLS // self.steps.shape[1], 2))

    def paths(self, n_paths: int) -> Array:
        n = max(n_paths, self._affordable(_LEAST_DRAWS))
        return np.stack([part._draws(n)[:, :n_paths] for part in self._each_case()])

    def covariances(self) -> Array:
        inner = self.inner.covariances()
        sd = np.sqrt(self.var())
        size = np.sqrt(np.einsum("cii->ci", inner))
        ratio = sd / np.where(size > 0, size, np.inf)
        out = inner * ratio[:, :, None] * ratio[:, None]
        np.einsum("cii->ci", out)[:] = sd**2
        return out

    def total(self) -> Law:
        if self.steps.shape[1] == 1:
            return self.law()
        n = self._affordable(min(self.request.max_paths or COUNTED_PATHS, COUNTED_PATHS))
        mean = self._mean.sum(axis=1)
        limit = np.minimum(self._limits.sum(axis=1), MAX_UPPER)
        binomial = mean * (1 - mean / np.maximum(limit, 1))
        found = [
            np.zeros((0, 3)) if np.isnan(least) else _condensed(part._draws(n).sum(axis=0), least)
            for part, least in zip(self._each_case(), binomial, strict=True)
        ]
        return law_within(
            np.array([len(rows) for rows in found]), np.concatenate(found), mean, limit
        )
