"""A fitted model run forward in time, with the floors that forecasts use."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import least_mean
from sk_rminar._models.vector.equations import lagged
from sk_rminar._models.vector.fitted import VectorFit, shock_variance
from sk_rminar._models.vector.grid import AlignedBatch, EffectDesign
from sk_rminar._models.vector.links import sources

# From the time, the past and the level to the values, and a result to yield with them.
Outcome = Callable[[int, "LaggedInputs", Array], tuple[Array, Any]]
_MOST_ROUNDING = 0.25  # the variance of rounding a half at random


class LaggedInputs(NamedTuple):
    """The past that one step reads, with a column for each time or each path."""

    inputs: Sequence[Any]  # by lag, the sources
    levels: Sequence[Any]  # by lag of the feedback

    def mapped(self, function: Callable[..., Array], *others: "LaggedInputs") -> "LaggedInputs":
        """Apply a function to every lag, with the same lag of ``others`` as further arguments."""
        return LaggedInputs(*(list(map(function, *own)) for own in zip(self, *others, strict=True)))


class Origin(NamedTuple):
    """Where forecasts start: from time ``first`` on, only the values before ``ends`` are given."""

    first: int
    ends: Array  # by series, the time after its last value


class VectorRecursion:
    """A fit applied to a history. Times are columns of the grid; ``EffectFactors`` has the formula."""

    def __init__(
        self, fit: VectorFit, grid: AlignedBatch, design: EffectDesign | None = None
    ) -> None:
        spec = fit.spec
        design = design or grid.design(spec, fit.centres)
        self.grid = grid
        self.fit = fit
        self.spec = spec
        self.closed = design.closed
        self.factors = factors = design.factors(spec, fit.theta)
        self.x = np.where(design.closed, np.nan, grid.y / factors.unit)
        self.intercept_scale = factors.base * factors.scale
        self.background = fit.theta[:, :1] * factors.base + factors.added
        if spec.non_negative:
            overall = least_mean(fit.intercept_rows)[:, None] / factors.scale
            seasonal = least_mean(fit.intercept_weight)[:, None] * factors.base
            least = np.maximum(overall, seasonal) * fit.is_integer[:, None]
            self.background = np.maximum(self.background, least)
        self.coefs, self.on_squares, self.on_sizes = fit.operators
        sizes = fit.basis[:, spec.n_terms :]
        self.has_sizes = bool(sizes[:, :-2].any())
        parts = fit.theta, fit.basis, sizes
        self.feedback = [part[:, spec.layout.feedback].T[..., None] for part in parts]

    def multiplied(self, factor: Array) -> "VectorRecursion":
        """A copy for forecasts, whose one-step means are multiplied by a factor for each time."""
        other = copy(self)
        other.completed = self.completed
        other.factors = self.factors._replace(scale=self.factors.scale * factor)
        other.intercept_scale = self.intercept_scale * factor
        return other

    def deflators(self, at: Any) -> list[Any]:
        """By lag, what the sources are divided by to take out their effects, at a slice or list of times."""
        if not self.spec.scales_mean:
            return [1.0] * len(self.spec.lags)
        times = np.arange(self.x.shape[1])[at] if isinstance(at, slice) else np.array(at)
        lags = (times - lag for lag in self.spec.lags)
        return [np.where(t >= 0, self.factors.deflator[:, np.maximum(t, 0)], 1.0) for t in lags]

    def level(self, at: Any, past: LaggedInputs) -> Array:
        """The levels at these times, given their past."""
        level = self.background[:, at]
        for k, deflator in enumerate(self.deflators(at)):
            level = level + self.coefs[k] @ past.inputs[k] / deflator
        for coef, values in zip(self.feedback[0], past.levels, strict=False):
            level = level + coef * values
        return level

    def variance(
        self, at: Any, mean: Array, mean_square: Array, squares: LaggedInputs, sizes: LaggedInputs
    ) -> Array:
        """The variances at these times, from the mean, its square, and the lags' squares and sizes.

        The variance is linear in those, so their expectations give its own.
        """
        basis = self.fit.basis
        scale = self.factors.scale[:, at]
        var = basis[:, :1] * self.intercept_scale[:, at] ** self.spec.intercept_power
        var = var + basis[:, -2:-1] * mean + _safe_product(basis[:, -1:], mean_square)
        for k, deflator in enumerate(self.deflators(at)):
            var = var + (scale / deflator) ** 2 * (self.on_squares[k] @ squares.inputs[k])
            if self.has_sizes:
                var = var + scale / deflator * (self.on_sizes[k] @ sizes.inputs[k])
        for k, square in enumerate(squares.levels):
            var = var + scale**2 * _safe_product(self.feedback[1][k], square)
            if self.has_sizes:
                var = var + scale * self.feedback[2][k] * sizes.levels[k]
        return self._floored(mean, var * self.fit.widening[:, None])

    def _floored(self, mean: Array, var: Array) -> Array:
        """Raise the variance of a whole number to that of rounding its mean, plus a little for the unseen."""
        unseen = 1 / (self.fit.n_known[:, None] + 1)
        is_small = (var < _MOST_ROUNDING + unseen) & self.fit.is_integer[:, None]
        small_mean, extra_var = (np.broadcast_to(a, var.shape)[is_small] for a in (mean, unseen))
        if self.spec.non_negative:
            extra_var *= np.minimum(small_mean, 1.0)
        fraction = small_mean - np.floor(small_mean)
        var[is_small] = np.maximum(var[is_small], fraction * (1 - fraction) + extra_var)
        return var

    def moments(self, at: Any, past: LaggedInputs, level: Array) -> tuple[Array, Array]:
        """The mean and variance of one step, given its past."""
        mean = level * self.factors.scale[:, at]
        sizes = past.mapped(np.abs) if self.has_sizes else past
        return mean, self.variance(at, mean, mean * mean, past.mapped(np.square), sizes)

    def shock_sd(self, t: int, mean: Array, var: Array) -> Array:
        """The standard deviation of the part of ``var`` that can be correlated between series."""
        if self.fit.common_growth:
            return np.sqrt(np.maximum(var - mean, 0.0))
        basis = self.fit.basis[:, :1] * self.fit.widening[:, None]
        return np.sqrt(shock_variance(self.spec, basis, self.intercept_scale[:, [t]], var))

    # The sample

    def _past(self, x: Array, levels: Array) -> LaggedInputs:
        """The lags of these values and levels, at all their times."""
        start = self.fit.start[:, None]
        inputs = sources(self.fit.weights, x)
        before = sources(self.fit.weights, start)
        return LaggedInputs(
            [lagged(inputs, lag, before) for lag in self.spec.lags],
            [lagged(levels, lag, start) for lag in self.spec.feedback],
        )

    @cached_property
    def completed(self) -> tuple[Array, Array]:
        """``(values, levels)`` up to the last known value, with each gap filled by its mean."""
        gap = np.isnan(self.x)
        end = int(np.flatnonzero(~gap.all(axis=0)).max(initial=0)) + 1
        x = self.x[:, :end].copy()
        gap = gap[:, :end]
        spec = self.spec
        start = self.fit.start[:, None]
        levels = np.zeros(x.shape)
        gaps = np.flatnonzero(gap.any(axis=0))
        for t in range(gaps[-1] + 1) if spec.feedback and len(gaps) else gaps.tolist():
            past = LaggedInputs(
                [sources(self.fit.weights, x[:, [t - k]] if t >= k else start) for k in spec.lags],
                [levels[:, [t - k]] if t >= k else start for k in spec.feedback],
            )
            levels[:, [t]] = self.level([t], past)
            x[gap[:, t], t] = (levels[:, t] * self.factors.deflator[:, t])[gap[:, t]]
        driven = self.level(slice(end), self._past(x, np.zeros(x.shape)))
        return x, spec.fed_back(driven, self.fit.theta)

    @cached_property
    def one_step(self) -> tuple[Array, Array]:
        """The one-step means and variances over the times of ``completed``."""
        x, levels = self.completed
        return self.moments(slice(x.shape[1]), self._past(x, levels), levels)

    def contributions(self) -> Array:
        """The one-step means, split by where they come from: background, own past and others."""
        x, levels = self.completed
        spec = self.spec
        at = slice(x.shape[1])
        past = self._past(x, levels)
        others = np.zeros(x.shape)
        slots = spec.by_lag(self.fit.theta) * (np.arange(spec.links.n_slots) > 0)
        for k, deflator in enumerate(self.deflators(at)):
            others += spec.links.matrix(slots[:, k]) @ past.inputs[k] / deflator
        background = spec.fed_back(self.background[:, at], self.fit.theta)
        others = spec.fed_back(others, self.fit.theta)
        parts = np.stack([background, levels - background - others, others])
        return parts * self.factors.scale[:, at] * ~self.closed[:, at]

    # The future

    def origin(self, ends: Array) -> Origin:
        """The origin of a forecast from the values before ``ends``.

        It is as early as the first series to end, or as the first gap among that time's lags.
        """
        seen = ~np.isnan(self.x) & (np.arange(self.x.shape[1]) < ends[:, None])
        if not (has := seen.any(axis=1)).any():
            return Origin(0, np.zeros_like(ends))
        ends = np.where(has, seen.shape[1] - seen[:, ::-1].argmax(axis=1), 0)
        first = int(ends[has].min())
        reach = max(first - max(self.spec.lags, default=0), 0)
        is_whole = np.append(seen[has, reach:first].all(axis=0), False)
        return Origin(reach + int(is_whole.argmin()), ends)

    def is_known(self, origin: Origin, t: int) -> Array:
        """By series, whether the value at this time is known."""
        return ((t < origin.ends) & ~np.isnan(self.x[:, t]))[:, None]

    def walk(
        self, origin: Origin, end: int, outcome: Outcome | None = None
    ) -> Iterator[tuple[int, Array, Any]]:
        """Run the recursion up to the time ``end``, and yield each time, its values and a result.

        Without ``outcome`` it runs on its own means, which it can since it is linear.
        """
        x, levels = self.completed
        spec = self.spec
        start = self.fit.start[:, None]
        inputs: dict[int, Array] = {}
        recent: dict[int, Array] = {}

        def before(values: Array, t: int) -> Array:
            return values[:, [t]] if t >= 0 else start

        for t in range(origin.first, end):
            recent |= {t - k: before(levels, t - k) for k in spec.feedback if t - k not in recent}
            for time in (t - lag for lag in spec.lags if t - lag not in inputs):
                inputs[time] = sources(self.fit.weights, before(x, time))
            fed = [recent[t - k] for k in spec.feedback]
            past = LaggedInputs([inputs[t - lag] for lag in spec.lags], fed)
            recent[t] = self.level([t], past)
            mean = recent[t] * self.factors.scale[:, [t]]
            values, result = outcome(t, past, recent[t]) if outcome else (mean, None)
            unit = self.factors.unit[:, [t]]
            values = np.where(self.is_known(origin, t), self.x[:, [t]] * unit, values)
            # While a series is closed, the recursion goes on from its mean.
            carried = np.where(self.closed[:, [t]], mean, values)
            inputs[t] = sources(self.fit.weights, carried / unit)
            inputs.pop(t - max(spec.lags, default=0), None)
            recent.pop(t - max(spec.feedback, default=0), None)
            yield t, np.where(self.closed[:, [t]], 0.0, values), result


def _safe_product(weight: Array, values: Array) -> Array:
    """Multiply by a non-negative weight, so that zero times an overflow is zero."""
    return np.where(weight > 0, weight * values, 0.0)
