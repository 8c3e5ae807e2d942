"""The direct forecaster's forecast: a mixture for each step, and a copula between the steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._fit.ensemble import Upper
from sk_rminar._forecast.bounded import upper_limits
from sk_rminar._forecast.copula import arrange
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._kernels import direct
from sk_rminar._models.direct.explanation import direct_stages
from sk_rminar._models.direct.filters import Cells, Filters
from sk_rminar._models.inputs.terms import Runs

_ROUNDING_VARIANCE = 1 / 6  # that rounding at random adds
_NEARLY_ALL = 0.9  # of the cases


@dataclass(frozen=True, eq=False)
class DirectFit:
    """The arrays are by series."""

    filters: Filters
    status: Array
    is_integer: Array
    n_known: Array

    @property
    def non_negative(self) -> Array:
        return np.full(len(self.status), not self.filters.scaling.signed)

    def take(self, rows: Array) -> Self:
        arrays = (self.status[rows], self.is_integer[rows], self.n_known[rows])
        return type(self)(self.filters.take(rows), *arrays)


def with_rounding(components: Array) -> Array:
    """Add to components of signed whole numbers the variance that rounding gives them."""
    weight, mean, excess = np.moveaxis(components, -1, 0)
    least = (mean % 1) * (1 - mean % 1)
    narrow = least + excess * (1 + _ROUNDING_VARIANCE - least)
    return np.stack([weight, mean, np.where(excess >= 1, excess + _ROUNDING_VARIANCE, narrow)], -1)


def _narrow_near(upper: Array, components: Array) -> None:
    """Lower each component's least variance from an unbounded count's to a binomial's, in place."""
    mean = components[..., 1]
    least = mean * direct.UNDERDISPERSION / (mean + direct.UNDERDISPERSION)
    least[..., direct.N_NARROW :] = mean[..., direct.N_NARROW :]
    share = (mean / np.maximum(upper, 1)[:, None]).clip(0, 1)
    components[..., 2] -= np.minimum(least, components[..., 2]) * share


@dataclass(eq=False)
class DirectPredictive(Predictive):
    request: Request
    fit: DirectFit
    upper: Upper = None
    _ranks: dict[Any, Array] = field(default_factory=dict)  # the last, which its blocks share

    @property
    def is_integer(self) -> Array:
        return self.fit.is_integer[self.request.owner]

    def take(self, cases: Array) -> "DirectPredictive":
        series, request = self.request.take(cases)
        # For most of the cases, copying their states would cost more than forecasting the others.
        if "components" not in vars(self) and len(request) < _NEARLY_ALL * len(self.request):
            return replace(self, request=request, fit=self.fit.take(series))
        lean = replace(self.fit, filters=replace(self.fit.filters, cache=None))
        part = replace(self, request=request, fit=lean.take(series))
        part.components = self.components[cases]
        return part

    def map_cases(self, answer: Callable[[Predictive], Any], *block_size: int) -> list[Any]:  # type: ignore[override]
        _ = self.components  # one pass of the filters serves all the blocks
        return super().map_cases(answer, *block_size)

    def _origins(self, series: Array, position: Array) -> Array:
        """By cell, the points known. In the sample that is those before, or the first value itself."""
        known = np.repeat(self.request.known, self.steps.shape[1])
        if self.steps.min() >= 1:
            return known
        adjusted = self.fit.filters.scaling.adjusted_batch(self.request.batch)
        first = series_stats(adjusted).leading_gaps
        return np.where(position < 0, 0, np.minimum(np.maximum(position, first[series] + 1), known))

    def _check_exposure(self) -> None:
        column = self.fit.filters.scaling.exposure
        future = self.request.future
        if column is not None and future is not None and (future[..., column] < 0).any():
            raise ValueError(
                f"The future exposure {self.request.batch.context.regressors[column]!r} has a negative "
                f"value ({np.nanmin(future[..., column]):g}). Use 0 where nothing can be counted."
            )

    @cached_property
    def components(self) -> Array:
        """By case, step and component: its weight, mean and variance."""
        self._check_exposure()
        request = self.request
        scaling = self.fit.filters.scaling
        series = np.repeat(request.owner, self.steps.shape[1]).astype(np.int64)
        position = request.positions.ravel().astype(np.int64)
        runs = Runs(series, position, position + 1)
        known = scaling.known(request.batch, runs, request.future)
        factor = np.ones(len(series)) if scaling.signed else known.factor
        cells = Cells(series, self._origins(series, position).astype(np.int64), position, factor)
        out = self.fit.filters.components(request.batch, cells, request.n_jobs)
        out[..., 1] /= scaling.unit[series, None]
        out[..., 2] /= scaling.unit[series, None] ** 2
        if scaling.inputs is not None:
            variance = scaling.input_variance(request.batch, runs, request.future)[:, None]
            out[..., 2] += variance if scaling.signed else variance * out[..., 1] ** 2
        if scaling.signed:  # as for a sum of so many independent units
            out[..., 1] += known.offset[:, None]
            out[..., 1:] *= known.factor[:, None, None]
            out[self.fit.is_integer[series]] = with_rounding(out[self.fit.is_integer[series]])
        if self.upper is not None:
            _narrow_near(
                upper_limits(self.upper, request.batch, series, position, request.future), out
            )
        out[known.factor == 0] = [1 / out.shape[1], 0, 0]
        return out.reshape(*self.steps.shape, -1, 3)

    def mean(self) -> Array:
        return np.einsum("csk,csk->cs", self.components[..., 0], self.components[..., 1])

    def stages(self) -> Array:
        return direct_stages(self.request, self.fit.filters, self.mean())

    def law(self) -> Law:
        has_law = ~np.isnan(self.components[..., 0, 1])
        owner = np.repeat(self.request.owner, self.steps.shape[1])
        counts = has_law.ravel() * direct.N_COMPONENTS
        components = self.components[has_law].reshape(-1, 3)
        return Law.of_runs(
            counts, components, self.fit.non_negative[owner], self.fit.is_integer[owner]
        )

    def correlate(self, noise: Array) -> Array:
        copula = self.fit.filters.model.copula
        if self.steps.shape[1] < noise.shape[-1] and (self.steps == self.steps[0]).all():
            return copula.correlate(self.steps[0], np.eye(self.steps.shape[1])) @ noise
        return np.stack([copula.correlate(*case) for case in zip(self.steps, noise, strict=True)])

    def ranks(self, n_paths: int) -> Array:
        """Cases with the same steps have the same copula, so one set of ranks serves them all."""
        if (self.steps != self.steps[0]).any():
            return np.concatenate(
                [self.take(case).ranks(n_paths) for case in np.c_[: len(self.steps)]]
            )
        key = (self.steps[0].tobytes(), n_paths)
        if (ranks := self._ranks.get(key)) is None:
            noise = np.random.default_rng(self.request.seed).standard_normal(
                (self.steps.shape[1], n_paths)
            )
            scores = self.fit.filters.model.copula.correlate(self.steps[0], noise)
            self._ranks.clear()
            self._ranks[key] = ranks = arrange(np.arange(n_paths), scores)[None]
        return ranks
