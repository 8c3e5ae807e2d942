"""The forecast of a vector model. All series are forecast together, whichever are asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sk_rminar._common import Array, check_cells, check_memory
from sk_rminar._data.outliers import Outliers, without_outliers
from sk_rminar._fit.status import Status
from sk_rminar._forecast.law import Law, condense
from sk_rminar._forecast.mixture import WeightedForecast, mix
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise
from sk_rminar._forecast.stages import level_only
from sk_rminar._models.vector.correction import corrected, rate_scenarios
from sk_rminar._models.vector.covariance import ErrorRecursion, ErrorState, ErrorSum
from sk_rminar._models.vector.explanation import staged_recursions
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import AlignedBatch
from sk_rminar._models.vector.paths import mixed_path_steps
from sk_rminar._models.vector.recursion import Origin, VectorRecursion
from sk_rminar._spec.observations.base import AVERAGED_PATHS, COUNTED_PATHS

_TOTAL_CELLS = 5_000_000  # series times paths, beyond which a total takes fewer paths
_LAW_BYTES = 1000.0  # of a cell whose law is a mixture
_allow_overflow = np.errstate(over="ignore", invalid="ignore")  # callers report what is not finite


class JointForecast:
    """The forecast of every series from one origin, at ``times``. Results are by series and step.

    It mixes equally likely ``scenarios``, one for each course of the rate of spread in ``rates``.
    """

    def __init__(
        self,
        recursion: VectorRecursion,
        origin: Origin,
        times: Array,
        request: Request,
        rates: Sequence[Array] = (),
    ) -> None:
        self.uncorrected = recursion  # for the steps in the sample
        # Without widening, the estimates are taken as exact.
        if request.corrects_intercepts and (recursion.fit.widening != 1).any():
            if recursion.fit.weights is None:
                recursion = corrected(recursion, origin.ends)
            else:  # a network's shifts are outbreaks, which pass
                rates = rate_scenarios(recursion, origin)
        self.recursion = recursion
        self.rates = rates
        self.scenarios = [recursion.multiplied(rate) for rate in rates] or [recursion]
        self.fit = recursion.fit
        self.origin = origin
        self.times = times
        self.request = request
        self.is_empty = (recursion.fit.status == Status.EMPTY)[:, None]
        self.is_ahead = (times >= np.maximum(origin.ends, origin.first)[:, None]) & ~self.is_empty
        self.end = int(times[self.is_ahead].max(initial=origin.first - 1)) + 1
        # By time from the origin's first and by series, the step that is forecast then, or -1.
        self.columns = np.full((self.end - origin.first, len(times)), -1)
        rows, columns = np.nonzero(self.is_ahead)
        self.columns[times[rows, columns] - origin.first, rows] = columns

    def _cells(self, time: int) -> tuple[Array, Array]:
        """The series that are to be forecast at this time, and which of their steps that is."""
        column = self.columns[time - self.origin.first]
        rows = np.flatnonzero(column >= 0)
        return rows, column[rows]

    def _in_sample(self, moment: int) -> Array:
        """The one-step means (0) or variances (1) of the cells in the sample; NaN in the others."""
        out = np.full(self.times.shape, np.nan)
        if (cells := (self.times < self.origin.ends[:, None]) & ~self.is_empty).any():
            place = np.nonzero(cells)[0], self.times[cells]
            out[cells] = self.uncorrected.one_step[moment][place] * ~self.recursion.closed[place]
        return out

    @cached_property
    @_allow_overflow
    def _means(self) -> Array:
        """The means by scenario, series and step."""
        out = np.array([self._in_sample(0)] * len(self.scenarios))
        for own, scenario in zip(out, self.scenarios, strict=True):
            for time, values, _ in scenario.walk(self.origin, self.end):
                rows, columns = self._cells(time)
                own[rows, columns] = values[rows, 0]
        return out

    @cached_property
    def mean(self) -> Array:
        """The conditional means."""
        return self._means.mean(axis=0)

    def _between_scenarios(self, products: str) -> Array | float:
        """The covariance of the scenarios' means, with ``einsum``'s subscripts for its products."""
        if len(self.scenarios) == 1:
            return 0.0
        deviations = self._means - self.mean
        return np.einsum(products, deviations, deviations) / len(deviations)

    @cached_property
    def stages(self) -> Array:
        """The means under more and more of the effects, with all that those pass on through the lags."""
        out = level_only(self.mean, self.request.batch)
        as_it_is = replace(self.request, follows_shifts=False)
        for stage, recursion in staged_recursions(self.recursion, self.origin.ends):
            forecast = JointForecast(recursion, self.origin, self.times, as_it_is, self.rates)
            out[..., stage:] = forecast.mean[..., None]
        return out

    def error_steps(
        self, scenario: VectorRecursion, between_series: bool = False
    ) -> Iterator[tuple[ErrorState, Array, Array]]:
        """The errors' covariance at each time, with which series are forecast then, and at which step."""
        if len(self.columns):
            errors = ErrorRecursion(scenario, self.origin, self.end, between_series)
            steps = scenario.walk(self.origin, self.end, errors.step)
            for (_, _, step), column in zip(steps, self.columns, strict=True):
                yield step, column >= 0, column

    @cached_property
    @_allow_overflow
    def var(self) -> Array:
        """The exact variances of the forecast errors."""
        out = np.where(self.is_ahead, 0.0, self._in_sample(1))
        for scenario in self.scenarios:
            for step, wanted, column in self.error_steps(scenario):
                out[wanted, column[wanted]] += step.var[wanted] / len(self.scenarios)
        return out + self._between_scenarios("sik,sik->ik")

    @_allow_overflow
    def covariances(self) -> Array:
        """By series, the covariance matrix of its steps."""
        out = np.zeros((*self.times.shape, self.times.shape[1]))
        for scenario in self.scenarios:
            traces: list[tuple[ErrorSum, Array]] = []
            for step, wanted, column in self.error_steps(scenario):
                traces = [(trace.propagated(step), earlier) for trace, earlier in traces]
                if not wanted.any():
                    continue
                traces.append((ErrorSum.of(step, wanted), column))
                check_memory(12.0 * sum(trace.own.size for trace, _ in traces), "The covariances")
                for trace, earlier in traces:
                    rows = np.flatnonzero(wanted & (earlier >= 0))
                    a = column[rows]
                    b = earlier[rows]
                    out[rows, a, b] += trace.covariance_with(step)[rows] / len(self.scenarios)
                    out[rows, b, a] = out[rows, a, b]
        out += self._between_scenarios("sik,sil->ikl")
        return np.where(self.is_empty[..., None], np.nan, out)

    @_allow_overflow
    def cross_covariances(self) -> Array:
        """By step, the covariance matrix of the series, which must all be at the same times."""
        n, width = self.times.shape
        check_cells(float(width) * n * n, "The covariances", 24)
        out = np.zeros((width, n, n))
        for scenario in self.scenarios:
            for step, wanted, column in self.error_steps(scenario, between_series=True):
                if wanted.any():
                    out[column.max()] += step.between_series() / len(self.scenarios)
        out += self._between_scenarios("sik,sjk->kij")
        return np.where(self.is_empty | self.is_empty.T, np.nan, out)

    def total_var(self) -> Array:
        """By series, the variance of the sum over its steps."""
        out = np.zeros(len(self.times))
        for scenario in self.scenarios:
            total = None
            for step, wanted, _ in self.error_steps(scenario):
                total = ErrorSum.of(step, wanted, total and total.propagated(step))
            out += 0.0 if total is None else total.var / len(self.scenarios)
        return out + self._between_scenarios("sik,sil->i")

    def _draws(self, n_paths: int) -> Iterator[tuple[Array, ...]]:
        """At each time, its ``_cells`` and by series and path the values and their one-step moments."""
        steps = mixed_path_steps(self.scenarios, self.origin, self.end, n_paths, self.request.seed)
        return ((*self._cells(t), *drawn) for t, drawn in enumerate(steps, self.origin.first))

    @_allow_overflow
    def paths(self, n_paths: int, series: Array) -> Array:
        """The part that these increasing series have in joint paths, by series, step and path."""
        out = np.full((len(series), self.times.shape[1], n_paths), np.nan)
        for rows, columns, values, *_ in self._draws(n_paths):
            kept = np.isin(rows, series)
            out[np.searchsorted(series, rows[kept]), columns[kept]] = values[rows[kept]]
        return out

    @cached_property
    @_allow_overflow
    def law(self) -> Law:
        """The law of every cell. One with an unknown lag or rate mixes the one-step laws of paths."""
        fit = self.fit
        width = self.times.shape[1]
        pieces = []
        n_certain = 0 if len(self.rates) else min(fit.spec.lags, default=self.end)
        is_mixed = self.is_ahead & (self.times >= self.origin.first + n_certain) & (self.var > 0)
        if fit.simulates and is_mixed.any():
            check_memory(_LAW_BYTES * is_mixed.sum(), "The distributions")
            n_paths = min(AVERAGED_PATHS, self.request.max_paths or AVERAGED_PATHS)
            for rows, columns, _, mean, var in self._draws(n_paths):
                cells = (rows * width + columns)[is_mixed[rows, columns]]
                rows = cells // width
                exact = self.mean.flat[cells], self.var.flat[cells]
                support = fit.spec.non_negative, fit.is_integer[rows]
                pieces.append(condense(cells, mean[rows], *exact, *support, var[rows]))
        flags = fit.non_negative.repeat(width), fit.is_integer.repeat(width)
        return Law.of_moments(self.mean.ravel(), self.var.ravel(), *flags, pieces)

    @cached_property
    @_allow_overflow
    def total(self) -> Law:
        """By series, the law of the sum over its steps: shaped by paths, with the exact moments."""
        n, width = self.times.shape
        if width == 1:
            return self.law
        sums = np.zeros((n, int(np.clip(_TOTAL_CELLS // n, AVERAGED_PATHS, COUNTED_PATHS))))
        for rows, _, values, *_ in self._draws(sums.shape[1]):
            sums[rows] += values[rows]
        support = self.fit.non_negative, self.fit.is_integer
        return Law.from_draws(sums, self.mean.sum(axis=1), self.total_var(), *support)


@dataclass(eq=False)
class VectorPredictive(Predictive):
    """Some increasing ``series`` of a joint forecast."""

    request: Request
    joint: JointForecast
    series: Array

    @property
    def is_integer(self) -> Array:
        return self.joint.fit.is_integer[self.series]

    def take(self, cases: Array) -> Predictive:
        return VectorPredictive(self.request.take(cases)[1], self.joint, self.series[cases])

    def mean(self) -> Array:
        return self.joint.mean[self.series]

    def stages(self) -> Array:
        return self.joint.stages[self.series]

    def var(self) -> Array:
        return self.joint.var[self.series]

    def covariances(self) -> Array:
        return self.joint.covariances()[self.series]

    def law(self) -> Law:
        width = self.steps.shape[1]
        return self.joint.law.take((self.series[:, None] * width + np.arange(width)).ravel())

    def total(self) -> Law:
        return self.joint.total.take(self.series)

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        return self.joint.paths(n_paths, self.series)


@_allow_overflow
def forecast_jointly(fit: VectorFit, request: Request, unknown: Outliers) -> Predictive:
    """Answer a request, with one joint forecast for the k-th case of every series.

    ``unknown`` has, by case, the points that it must not read.
    """
    n = len(fit)
    batch = request.batch
    if np.ptp(np.bincount(request.owner, minlength=n)) or len(batch) != n:
        raise ValueError("A vector model forecasts all its series from each origin. Pass them all.")
    request = replace(request, n_jobs=None)  # threads would each compute the whole forecast
    offset = (batch.first_step - batch.first_step.min())[request.owner]
    ends = offset + request.known
    times = offset[:, None] + np.maximum(request.positions, 0)
    series, origin = np.divmod(unknown.window, len(request) // n)
    left_out = None
    parts = []
    for k, cases in enumerate(np.arange(len(request)).reshape(n, -1).T):
        points = Outliers(series, unknown.position).take(origin == k)
        if left_out is None or not np.array_equal(points, left_out):
            left_out = points
            own = without_outliers(batch, points) if len(points.window) else batch
            grid = AlignedBatch.of(own, fit.spec, int(times.max()) + 1, request.future)
            recursion = VectorRecursion(fit, grid)
        joint = JointForecast(recursion, recursion.origin(ends[cases]), times[cases], request)
        forecast = VectorPredictive(request.take(cases)[1], joint, np.arange(n))
        parts.append(WeightedForecast(cases, np.ones(n), forecast))
    return mix(request, parts)
