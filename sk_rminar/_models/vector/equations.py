"""The one-step means and variances over the sample, and their derivatives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from sk_rminar._common import Array, check_memory
from sk_rminar._models.vector.grid import AlignedBatch, Centres, EffectDesign, EffectFactors
from sk_rminar._models.vector.links import sources
from sk_rminar._models.vector.spec import VectorSpec
from sk_rminar._spec.variance import basis_weights

START_DECAY = 2.0  # an inverse-square law
_N_START_VALUES = 10  # whose mean stands for the past before the sample
_MAX_UNKNOWN_SHARE = 0.5  # of the neighbours' weight, for a row to count


def lagged(values: Array, lag: int, before: Array | float = 0.0) -> Array:
    """Shift values by ``lag`` along the last axis, with ``before`` at the times before the first."""
    out = np.empty(values.shape)
    out[..., :lag] = before
    out[..., lag:] = values[..., : max(values.shape[-1] - lag, 0)]
    return out


def apply_feedback(values: Array, lags: tuple[int, ...], coefs: Array) -> Array:
    """Filter ``out[t] = values[t] + Σ coef·out[t - lag]``, looping over the shorter of series and times."""
    if not lags:
        return values
    if len(values) < values.shape[-1]:
        poly = np.zeros((len(values), lags[-1] + 1))
        poly[:, 0] = 1.0
        poly[:, lags] = -coefs
        return np.array([signal.lfilter([1.0], *pair) for pair in zip(poly, values, strict=True)])
    out = values.T.copy()
    for t in range(lags[0], len(out)):
        for lag, coef in zip(lags, coefs.T, strict=True):
            if t >= lag:
                out[t] += coef * out[t - lag]
    return np.ascontiguousarray(out.T)


class FittedMeans(NamedTuple):
    """The one-step means at some parameters, by series and time, with what they were made of."""

    mean: Array
    features: Array  # with an axis for the terms between; in units of the level
    factors: EffectFactors


@dataclass(frozen=True, eq=False)
class VectorSample:
    """The data of a fit, from which means, variances and derivatives follow at any parameters.

    Unless a decay is fitted, each series' equation can be evaluated without the others'.
    """

    spec: VectorSpec
    design: EffectDesign
    y: Array  # 0 where the row does not count
    counted: Array  # by series and time, whether the row is in the fit
    x: Array  # the values as the recursion reads them, with the gaps filled
    start: Array  # by series, what stands for its past before the sample
    inputs: Array  # by series, slot and time; the last time is what stands before the sample

    @classmethod
    def of(cls, spec: VectorSpec, grid: AlignedBatch, centres: Centres) -> "VectorSample":
        """Fill the gaps, and decide which rows count.

        A row counts if its value, regressors and lags are known. Of a sum of neighbours, the
        smaller part may be unknown, and is carried forward.
        """
        size = grid.y.size * (spec.n_mean + len(spec.variance.parts))
        check_memory(40.0 * size, "The fit of all series together")
        design = grid.design(spec, centres)
        links = spec.links
        x = np.where(design.closed, np.nan, grid.y / (design.exposure if spec.scales_mean else 1))
        gap = np.isnan(x)
        early = ~gap & (np.cumsum(~gap, axis=1) <= _N_START_VALUES)
        start = np.where(early, x, 0).sum(axis=1) / np.maximum(early.sum(axis=1), 1)
        counted = ~gap & design.known
        weights = links.weights(START_DECAY)
        if gap.any():
            x = pd.DataFrame(x).ffill(axis=1).to_numpy()
            x = np.where(np.isnan(x), start[:, None], x)
            gap &= early.any(axis=1, keepdims=True)  # a series without values drives nothing
            total_weight = sources(weights, np.ones((len(x), 1)))
            unknown = sources(weights, gap.astype(float)) > _MAX_UNKNOWN_SHARE * total_weight
            unknown = (unknown[links.reads] & links.used[..., None]).any(axis=1)
            for lag in spec.lags:
                counted &= lagged(unknown, lag) == 0
        counted[:, : max(spec.lags, default=0)] = False
        inputs = sources(weights, np.column_stack([x, start]))[links.reads]
        return cls(spec, design, np.where(counted, grid.y, 0.0), counted, x, start, inputs)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array, theta: Array) -> "VectorSample":
        """Select some series, with the decay fixed at its value in ``theta``."""
        arrays = (a[rows] for a in (self.y, self.counted, self.x, self.start, self._inputs(theta)))
        return VectorSample(self.spec, self.design.take(rows), *arrays)

    @property
    def _decays(self) -> bool:
        """Whether the neighbours' sums still depend on the decay, which needs all the series."""
        return self.spec.links.decays and len(self) == len(self.spec.links)

    def _inputs(self, theta: Array) -> Array:
        """The values that each slot reads, under the decay in ``theta``."""
        if not self._decays:
            return self.inputs
        return np.stack([self.inputs[:, 0], self._neighbours(theta)], axis=1)

    def within(self, times: Array) -> "VectorSample":
        """The same sample, in which only the rows marked in ``times`` count."""
        return replace(self, counted=self.counted & times)

    def lag_features(self, inputs: Array, factors: EffectFactors) -> Array:
        """The lagged inputs with the effects divided out, by series, then lag and slot, then time."""
        values = inputs[..., :-1]
        before = inputs[..., -1:]
        if self.spec.scales_mean:
            values = values / factors.deflator[:, None]
        parts = [lagged(values, lag, before) for lag in self.spec.lags]
        return np.concatenate([values[:, :0], *parts], axis=1)

    def _neighbours(self, theta: Array, derivative: bool = False) -> Array:
        """The weighted sums of each series' neighbours, or their derivative in the decay."""
        weights = self.spec.links.weights(theta[0, -1], derivative)
        return weights @ np.column_stack([self.x, self.start])

    def filtered(self, values: Array, theta: Array) -> Array:
        """Pass values through each series' feedback."""
        return apply_feedback(values, self.spec.feedback, theta[:, self.spec.layout.feedback])

    def at(self, theta: Array) -> FittedMeans:
        """Evaluate the one-step means at ``theta``."""
        spec = self.spec
        factors = self.design.factors(self.spec, theta)
        inputs = self._inputs(theta)
        features = np.zeros((len(self), spec.n_terms, self.y.shape[1]))
        features[:, 0] = factors.base
        features[:, spec.layout.lags] = self.lag_features(inputs, factors)
        places = list(enumerate(spec.feedback, spec.layout.feedback.start))
        for term, lag in places:
            features[:, term, :lag] = self.start[:, None]
        level = (theta[:, None, : spec.n_terms] @ features)[:, 0] + factors.added
        level = self.filtered(level, theta)
        for term, lag in places:
            features[:, term] = lagged(level, lag, self.start[:, None])
        return FittedMeans(level * factors.scale, features, factors)

    def jacobian(self, theta: Array, fitted: FittedMeans) -> Array:
        """The derivatives of the means, by series, parameter and time."""
        spec = self.spec
        mean, features, factors = fitted
        n = len(self)
        length = mean.shape[1]
        layout = spec.layout
        out = np.zeros((n, spec.n_mean, length))
        out[:, : spec.n_terms] = features
        calendar = np.broadcast_to(self.design.calendar, (n, *self.design.calendar.shape))
        columns = np.concatenate([self.design.regressors, calendar], axis=1)
        if not spec.scales_mean:
            intercept_scale = factors.base * (theta[:, :1] if spec.non_negative else 1.0)
            out[:, spec.effect_slice] = intercept_scale[:, None] * columns
        elif spec.has_effects:
            by_lag = features[:, layout.lags].reshape(n, -1, spec.links.n_slots, length)
            parts = np.einsum("iks,ikst->kit", spec.by_lag(theta), by_lag)
            for lag, part in zip(spec.lags, parts, strict=True):
                out[:, spec.effect_slice] -= part[:, None] * lagged(columns, lag)
        if self._decays:
            by_decay = self._neighbours(theta, derivative=True)
            derivatives = self.lag_features(by_decay[:, None], factors)
            out[:, -1] = (spec.by_lag(theta)[:, None, :, 1] @ derivatives)[:, 0]
        out = self.filtered(out, theta)
        if spec.scales_mean:
            out *= factors.scale[:, None]
            out[:, spec.effect_slice] += mean[:, None] * columns
        return out

    def variance_parts(self, theta: Array, fitted: FittedMeans) -> Array:
        """Evaluate the parts of the variance, by series, part and time. The tied part comes first."""
        spec = self.spec
        table = self.spec.variance.table
        n_terms = self.spec.n_terms
        out = np.zeros((len(self), len(table), self.y.shape[1]))
        coefs = np.maximum(theta[:, :n_terms], 0.0)
        for part, row in np.argwhere(table.any(axis=2)).tolist():
            if row >= 2 * n_terms:
                value = fitted.mean ** (row - 2 * n_terms + 1)
            else:
                value = fitted.features[:, row % n_terms] * fitted.factors.scale
                value = value * value if is_squared(spec, row) else np.abs(value)
            fixed, on_coef, on_square = table[part, row].tolist()
            coef = coefs[:, [row % n_terms]]
            out[:, part] += value * (fixed + coef * (on_coef + coef * on_square))
        return out

    def variance(self, theta: Array, lam: Array, fitted: FittedMeans) -> Array:
        """The one-step variances, by series and time."""
        return combine_parts(self.variance_parts(theta, fitted), lam)


def is_squared(spec: VectorSpec, row: int) -> bool:
    """Whether this row of the variance's basis is a feature's square, and not its absolute value.

    A count's intercept has a variance in proportion to its mean, as a sum of counts does.
    """
    return int(spec.non_negative) <= row < spec.n_terms


def combine_parts(parts: Array, lam: Array) -> Array:
    """The tied part of the variance plus the others, each times its parameter."""
    return parts[:, 0] + (lam[:, None] @ parts[:, 1:])[:, 0]


def variance_weights(spec: VectorSpec, theta: Array, lam: Array) -> Array:
    """By series, the weight of each term's square, of its size, and of the mean and its square."""
    return basis_weights(spec.variance.table, theta[:, : spec.n_terms], lam)
