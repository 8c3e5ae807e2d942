"""The forecast of a vector model. All series are forecast together, whichever are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sk_rminar._common import Array, check_cells, check_memory, ragged_range
from sk_rminar._fit.status import Status
from sk_rminar._forecast.law import Law, Piece, condense
from sk_rminar._forecast.predictive import Noise, Predictive, Request, gather, independent_noise
from sk_rminar._models.vector.errors import Step, Trace, error_steps
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import Grid
from sk_rminar._models.vector.paths import path_steps
from sk_rminar._models.vector.recursion import Origin, Recursion
from sk_rminar._spec.observations.base import AVERAGED_PATHS, COUNTED_PATHS

_TOTAL_CELLS = 5_000_000  # series times paths, beyond which a total takes fewer paths


@dataclass(eq=False)
class Joint:
    """The forecast of every series from one origin. Results are by series and step."""

    run: Recursion
    origin: Origin
    times: Array  # by series and step
    seed: int
    max_paths: int | None

    @cached_property
    def _ahead(self) -> Array:
        """The other cells are forecast one step, from the sample."""
        return (self.times >= self.origin.ends[:, None]) & ~self._empty

    @cached_property
    def _empty(self) -> Array:
        return (self.run.fit.status == Status.EMPTY)[:, None]

    @property
    def _end(self) -> int:
        return int(self.times[self._ahead].max(initial=-1)) + 1

    def _wanted(self, steps: Iterator[Any]) -> Iterator[tuple[Any, tuple[Array, ...]]]:
        """Each step that some cell is at, with those cells."""
        for step in steps if self._end else ():
            if len((cells := self._cells(step[0]))[0]):
                yield step, cells

    def _cells(self, time: int) -> tuple[Array, ...]:
        """The series that have a cell at this time, and its column. A series has at most one."""
        times, *cells = self._by_time
        at = slice(*np.searchsorted(times, [time, time + 1]))
        return tuple(part[at] for part in cells)

    @cached_property
    def _by_time(self) -> tuple[Array, ...]:
        rows, columns = np.nonzero(self._ahead)
        order = np.argsort(times := self.times[rows, columns], kind="stable")
        return times[order], rows[order], columns[order]

    def _in_sample(self, which: int) -> Array:
        out = np.full(self.times.shape, np.nan)
        if (cells := ~self._ahead & ~self._empty).any():
            place = np.nonzero(cells)[0], self.times[cells]
            out[cells] = self.run.one_step[which][place] * ~self.run.closed[place]
        return out

    @cached_property
    def mean(self) -> Array:
        out = self._in_sample(0)
        scale = self.run.factors.scale
        steps = self.run.walk(self.origin, self._end, lambda t, _, level: level * scale[:, [t]])
        for (_, values), cells in self._wanted(steps):
            out[cells] = values[cells[0], 0]
        return out

    def _errors(self, between_series: bool = False) -> Iterator[tuple[Step, Array]]:
        """Every step, with the column of each series' cell at it, or -1."""
        if not self._end:
            return
        for step in error_steps(self.run, self.origin, self._end, between_series):
            rows, columns = self._cells(step.time)
            column = np.full(len(self.times), -1)
            column[rows] = columns
            yield step, column

    @cached_property
    def var(self) -> Array:
        out = self._in_sample(1)
        for step, column in self._errors():
            out[column >= 0, column[column >= 0]] = step.var[column >= 0]
        return out

    def covariances(self) -> Array:
        """By series, the covariance matrix of its steps."""
        out = np.zeros((*self.times.shape, self.times.shape[1]))
        traces: list[tuple[Trace, Array]] = []
        for step, column in self._errors():
            traces = [(trace.moved(step), earlier) for trace, earlier in traces]
            if (column >= 0).any():
                traces.append((Trace.of(step, column >= 0), column))
                check_memory(12.0 * sum(trace.own.size for trace, _ in traces), "The covariances")
                for trace, earlier in traces:
                    rows = np.flatnonzero((column >= 0) & (earlier >= 0))
                    a = column[rows]
                    b = earlier[rows]
                    out[rows, a, b] = out[rows, b, a] = trace.with_errors(step)[rows]
        return np.where(self._empty[..., None], np.nan, out)

    def cross_covariances(self) -> Array:
        """By step, the covariance matrix of the series, which must all be at the same times."""
        n, width = self.times.shape
        check_cells(float(width) * n * n, "The covariances", 24)
        out = np.zeros((width, n, n))
        for step, column in self._errors(between_series=True):
            if (column >= 0).any():
                out[column.max()] = step.between_series()
        return np.where(self._empty | self._empty.T, np.nan, out)

    def _total_var(self) -> Array:
        total = None
        for step, column in self._errors():
            total = Trace.of(step, column >= 0, total and total.moved(step))
        return np.zeros(len(self.times)) if total is None else total.var

    def _draws(self, n_paths: int) -> Iterator[tuple[Any, tuple[Array, ...]]]:
        return self._wanted(path_steps(self.run, self.origin, self._end, n_paths, self.seed))

    def paths(self, n_paths: int, series: Array) -> Array:
        """Of these increasing series."""
        out = np.full((len(series), self.times.shape[1], n_paths), np.nan)
        for step, (rows, columns) in self._draws(n_paths):
            kept = np.isin(rows, series)
            out[np.searchsorted(series, rows[kept]), columns[kept]] = step.values[rows[kept]]
        return out

    def _mixed(self, pieces: list[Piece], mean: Array, var: Array) -> Law:
        fit = self.run.fit
        non_negative, is_integer = (
            np.repeat(flags, mean.shape[1]) for flags in (fit.non_negative, fit.is_integer)
        )
        return Law.of_moments(mean.ravel(), var.ravel(), non_negative, is_integer, pieces)

    def law(self) -> Law:
        """A later step mixes the one-step laws of its paths."""
        fit = self.run.fit
        pieces = []
        first_uncertain = self.origin.first + min(fit.spec.lags, default=self._end)
        later = self._ahead & (self.times >= first_uncertain) & (self.var > 0)
        if fit.simulates and later.any():
            check_memory(1000.0 * later.sum(), "The distributions")
            for step, cells in self._draws(min(AVERAGED_PATHS, self.max_paths or AVERAGED_PATHS)):
                rows, columns = (part[later[cells]] for part in cells)
                exact = self.mean[rows, columns], self.var[rows, columns]
                support = fit.spec.non_negative, fit.is_integer[rows]
                places = rows * later.shape[1] + columns
                pieces.append(condense(places, step.mean[rows], *exact, *support, step.var[rows]))
        return self._mixed(pieces, self.mean, self.var)

    def total(self) -> Law:
        fit = self.run.fit
        n = len(self.times)
        if self.times.shape[1] == 1:
            return self.law()
        mean = self.mean.sum(axis=1)
        var = self._total_var()
        sums = np.zeros((n, int(np.clip(_TOTAL_CELLS // n, AVERAGED_PATHS, COUNTED_PATHS))))
        for step, (rows, _) in self._draws(sums.shape[1]):
            sums[rows] += step.values[rows]
        return Law.from_draws(sums, mean, var, fit.non_negative, fit.is_integer)


def joints_of(fit: VectorFit, request: Request) -> tuple[list[Joint], Array]:
    """``(joints, number)``: case c is series ``owner[c]`` of the joint forecast ``number[c]``."""
    batch = request.batch
    owner = request.owner
    number = np.arange(len(owner)) - np.searchsorted(owner, owner)
    if len(set(np.bincount(owner, minlength=len(fit)).tolist())) > 1 or len(batch) != len(fit):
        raise ValueError("A vector model forecasts all its series from each origin. Pass them all.")
    offset = (batch.first_step - batch.first_step.min())[owner]
    ends = offset + request.known
    times = np.maximum(ends[:, None] - 1 + request.steps, offset[:, None])
    run = Recursion(fit, Grid.of(batch, int(times.max()) + 1, request.future))
    joints = [
        Joint(run, run.origin(ends[own]), times[own], request.seed, request.max_paths)
        for own in np.argsort(number, kind="stable").reshape(-1, len(fit))
    ]
    return joints, number


@dataclass(eq=False)
class VectorPredictive(Predictive):
    request: Request
    joints: list[Joint]
    number: Array  # by case, its joint forecast
    series: Array  # by case, its row there

    @classmethod
    def of(cls, fit: VectorFit, request: Request) -> "VectorPredictive":
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(request, *joints_of(fit, request), request.owner)

    @property
    def is_integer(self) -> Array:
        return self.joints[0].run.fit.is_integer[self.series]

    def take(self, cases: Array) -> Predictive:
        request = self.request.take(cases)[1]
        return replace(self, request=request, number=self.number[cases], series=self.series[cases])

    def _ask(self, ask: Callable[[Joint, Array], Any]) -> tuple[list[Array], list[Any]]:
        """The cases of each joint forecast, and its answer for their series."""
        cases = [np.flatnonzero(self.number == k) for k in np.unique(self.number)]
        with np.errstate(over="ignore", invalid="ignore"):  # callers report what is not finite
            return cases, [ask(self.joints[self.number[c[0]]], self.series[c]) for c in cases]

    def _laws(self, ask: Callable[[Joint], Law], width: int) -> Law:
        def cells(rows: Array) -> Array:
            return ragged_range(rows * width, np.full(len(rows), width))

        cases, laws = self._ask(lambda joint, rows: ask(joint).take(cells(rows)))
        return laws[0] if len(laws) == 1 else Law.join(laws, cells(np.concatenate(cases)))

    def mean(self) -> Array:
        return gather(*self._ask(lambda joint, rows: joint.mean[rows]))

    def var(self) -> Array:
        return gather(*self._ask(lambda joint, rows: joint.var[rows]))

    def covariances(self) -> Array:
        return gather(*self._ask(lambda joint, rows: joint.covariances()[rows]))

    def cross_covariances(self) -> Array:
        """By step, between the series of the first origin."""
        return self._ask(lambda joint, _: joint.cross_covariances())[1][0]

    def law(self) -> Law:
        return self._laws(Joint.law, self.steps.shape[1])

    @np.errstate(over="ignore", invalid="ignore")
    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        return self.law().quantiles(levels, tolerance).reshape(*self.steps.shape, len(levels))

    def total(self) -> Law:
        return self._laws(Joint.total, 1)

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        return gather(*self._ask(lambda joint, rows: joint.paths(n_paths, rows)))
