"""The one-step means and variances over the sample, and their derivatives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

from sk_rminar._common import Array, check_memory
from sk_rminar._models.vector.columns import Columns, LagColumns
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


def moving_averages(values: Array, discounts: tuple[float, ...]) -> Array:
    """Exponentially weighted means from 0, by series, discount and time."""
    return np.stack([signal.lfilter([1 - d], [1, -d], values) for d in discounts], axis=1)


class FittedMeans(NamedTuple):
    """The one-step means at some parameters, by series and time, with what they were made of."""

    mean: Array
    features: dict[int, Array]  # by term, of the intercept and the feedback; in units of the level
    lags: list[LagColumns]  # the other features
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
    inputs: Array  # by source and time; the last time is what stands before the sample
    reads: Array  # by series and slot, the row of ``inputs``

    @classmethod
    def of(cls, spec: VectorSpec, grid: AlignedBatch, centres: Centres) -> "VectorSample":
        """Fill the gaps, and decide which rows count.

        A row counts if its value, regressors and lags are known. Of a sum of neighbours, the
        smaller part may be unknown, and is carried forward.
        """
        n_own = spec.n_mean - len(spec.dynamics.lag_names)
        check_memory(
            80.0 * grid.y.size * (n_own + len(spec.lags)), "The fit of all series together"
        )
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
            unknown = links.matrix(1.0 * links.used) @ unknown > 0
            for lag in spec.lags:
                counted &= lagged(unknown, lag) == 0
        counted[:, : spec.dynamics.lost] = False
        inputs = sources(weights, np.column_stack([x, start]))
        y = np.where(counted, grid.y, 0.0)
        return cls(spec, design, y, counted, x, start, inputs, links.reads)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array, theta: Array) -> "VectorSample":
        """Select some series, with the decay fixed at its value in ``theta``."""
        y, counted, x, start = (a[rows] for a in (self.y, self.counted, self.x, self.start))
        read, reads = np.unique(self.reads[rows].ravel(), return_inverse=True)
        inputs = self._inputs(theta)[read], reads.reshape(len(rows), -1)
        return VectorSample(self.spec, self.design.take(rows), y, counted, x, start, *inputs)

    @property
    def _decays(self) -> bool:
        """Whether the neighbours' sums still depend on the decay, which needs all the series."""
        return self.spec.links.decays and len(self) == len(self.spec.links)

    def _inputs(self, theta: Array, derivative: bool = False) -> Array:
        """The sources under the decay in ``theta``, or the derivative in it of the neighbours' sums."""
        if not self._decays:
            return self.inputs
        return sources(self.spec.links.weights(theta[0, -1], derivative), self.inputs[: len(self)])

    def within(self, times: Array) -> "VectorSample":
        """The same sample, in which only the rows marked in ``times`` count."""
        return replace(self, counted=self.counted & times)

    def _lags(self, inputs: Array, factors: EffectFactors) -> list[LagColumns]:
        """The lagged inputs, with the effects divided out."""
        return [
            LagColumns(
                lagged(inputs[:, :-1], lag, inputs[:, -1:]),
                self.reads,
                1 / lagged(factors.deflator, lag, 1.0) if self.spec.scales_mean else None,
            )
            for lag in self.spec.lags
        ]

    def lag_sums(self, lags: list[LagColumns], by_term: Array) -> list[Array]:
        """For each lag, the sum of its columns with the coefficients ``by_term``."""
        coefs = self.spec.by_lag(by_term)
        return [lag.times(coefs[:, k]) for k, lag in enumerate(lags)]

    def at(self, theta: Array) -> FittedMeans:
        """Evaluate the one-step means at ``theta``."""
        spec = self.spec
        factors = self.design.factors(spec, theta)
        lags = self._lags(self._inputs(theta), factors)
        level = sum(self.lag_sums(lags, theta), theta[:, :1] * factors.base + factors.added)
        places = list(enumerate(spec.feedback, spec.layout.feedback.start))
        for term, lag in places:
            level[:, :lag] += (theta[:, term] * self.start)[:, None]
        level = spec.fed_back(level, theta)
        features = {term: lagged(level, lag, self.start[:, None]) for term, lag in places}
        return FittedMeans(level * factors.scale, {0: factors.base} | features, lags, factors)

    def jacobian(self, theta: Array, fitted: FittedMeans) -> Columns:
        """The derivatives of the means in the parameters."""
        spec = self.spec
        mean, features, lags, factors = fitted
        calendar = np.broadcast_to(self.design.calendar, (len(self), *self.design.calendar.shape))
        columns = np.concatenate([self.design.regressors, calendar], axis=1)
        if spec.scales_mean:
            effects = np.zeros(columns.shape)
            for lag, part in zip(spec.lags, self.lag_sums(lags, theta), strict=True):
                effects -= part[:, None] * lagged(columns, lag)
        else:
            intercept_scale = factors.base * (theta[:, :1] if spec.non_negative else 1.0)
            effects = intercept_scale[:, None] * columns
        decay = np.zeros((len(self), int(spec.links.decays), mean.shape[1]))
        if self._decays:
            by_decay = self._lags(self._inputs(theta, derivative=True), factors)
            on_neighbours = theta.copy()
            spec.by_lag(on_neighbours)[..., 0] = 0.0
            decay[:, 0] = sum(self.lag_sums(by_decay, on_neighbours))
        terms = [feature[:, None] for feature in features.values()]
        own = spec.fed_back(np.concatenate([*terms, effects, decay], axis=1), theta)
        if spec.scales_mean:
            level = mean / factors.scale
            own[:, len(terms) : len(terms) + columns.shape[1]] += level[:, None] * columns
        blocks = {1 + k * spec.links.n_slots: lag for k, lag in enumerate(lags)}
        scale = factors.scale if spec.scales_mean else None
        return Columns(own, scale, blocks, (spec.feedback, theta[:, spec.layout.feedback]))

    def _lag_powers(self, fitted: FittedMeans, power: int) -> list[LagColumns]:
        """The lags' squares or sizes, in the units of the data."""
        scale = fitted.factors.scale
        return [
            (lag if lag.factor is None else lag._replace(factor=lag.factor * scale)).power(power)
            for lag in fitted.lags
        ]

    def _basis_sum(self, weights: Array, fitted: FittedMeans) -> Array:
        """Sum the features of the variance's basis with these weights, by series and time."""
        out = (weights[:, -2:-1] + weights[:, -1:] * fitted.mean) * fitted.mean
        for by_term, power in zip(np.split(weights[:, :-2], 2, axis=1), (2, 1), strict=True):
            if not by_term.any():
                continue
            out += sum(self.lag_sums(self._lag_powers(fitted, power), by_term))
            for term, feature in fitted.features.items():
                exponent = power if term else min(power, self.spec.intercept_power)
                out += by_term[:, [term]] * np.abs(feature * fitted.factors.scale) ** exponent
        return out

    def variance_parts(
        self, theta: Array, fitted: FittedMeans, scale: Array | None = None
    ) -> Columns:
        """The derivatives of the variances in their parameters, times ``scale``."""
        spec = self.spec
        table = spec.variance.table[1:]
        own = [np.empty((len(self), 0, self.y.shape[1]))]
        blocks = {}
        for part, term in enumerate(spec.part_terms.tolist()):
            lag, slot = divmod(term - 1, spec.links.n_slots)
            if not 0 <= lag < len(spec.lags):
                weights = basis_weights(table[[part]], theta[:, : spec.n_terms], theta[:, :0])
                own.append(self._basis_sum(weights, fitted)[:, None])
            elif not slot:
                blocks[part] = self._lag_powers(fitted, 2 if table[part, term].any() else 1)[lag]
        return Columns(np.concatenate(own, axis=1), scale, blocks)

    def variance(self, theta: Array, lam: Array, fitted: FittedMeans) -> Array:
        """The one-step variances, by series and time."""
        return self._basis_sum(self.spec.variance_weights(theta, lam), fitted)
