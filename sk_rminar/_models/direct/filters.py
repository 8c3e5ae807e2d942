"""The filters of many series: how far they have come, and what they say of any target."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.direct.common import Common, add_up
from sk_rminar._models.direct.periods import Setup
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.stretches import Stretches
from sk_rminar._threads import map_blocks

# States take 6 kB a series or more. They are not kept for a huge panel of short series, which is
# about as quick to filter again.
_STATE_BYTES = 2**28
_STATE_BYTES_PER_POINT = 64
_WORK_PER_STEP = 50  # relative to a step of a recursive model


class Cells(NamedTuple):
    """Forecasts of the point at ``position`` of a series, from its first ``known`` points."""

    series: Array
    known: Array
    position: Array
    factor: Array

    @classmethod
    def none(cls) -> Self:
        nowhere = np.zeros(0, dtype=np.int64)
        return cls(nowhere, nowhere, nowhere, np.zeros(0))


class _Questions(NamedTuple):
    bounds: Array
    known: Array
    ahead: Array
    factor: Array
    outlook: Array
    slot: Array


class _Job(NamedTuple):
    setup: Setup
    n_series: int
    stretches: Stretches
    timeline: Array
    track: Array
    questions: _Questions
    moments: Array
    outlooks: Array
    states: Array | None
    new_states: Array | None = None
    matrix: Array | None = None
    answers: Array = np.zeros(0, direct.ROW)


@dataclass(frozen=True, eq=False)
class Filters:
    """The arrays are by series. Every method takes a batch that starts as the one before did."""

    setup: Setup
    scaling: Scaling
    n_series: int  # in the sample that makes ``common``
    common: Common
    key: Array  # the series' order in that sample; -1 for one that is not in it
    running: Array  # its discounted mean,
    counted: Array  # over this many points
    states: Array | None
    done: Array  # the points that the states have taken in

    @classmethod
    def start(
        cls, setup: Setup, scaling: Scaling, key: Array, n_series: int, common: Common | None = None
    ) -> Self:
        """Before any value."""
        zero = np.zeros(len(key), dtype=np.int64)
        running = np.zeros((len(key), 2))
        common = common or Common.empty(setup)
        return cls(setup, scaling, n_series, common, key, running, zero, None, zero)

    def restarted(self) -> Self:
        return self.start(self.setup, self.scaling, self.key, self.n_series)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            scaling=self.scaling.take(rows),
            key=self.key[rows],
            running=self.running[rows],
            counted=self.counted[rows],
            states=None if self.states is None else self.states[rows],
            done=self.done[rows],
        )

    def _sums(self, batch: Batch) -> tuple[Array, Array, Self]:
        """``(steps, sums, itself)`` after the sample's new points, added in an order of their own."""
        rows = np.flatnonzero((self.key >= 0) & (batch.length > self.counted))
        rows = rows[np.lexsort((batch.first_step[rows], self.key[rows]))]
        stretches = Stretches.of(
            batch.take(rows), self.scaling.take(rows), self.counted[rows], 0, 0
        )
        running = self.running.copy()
        own = self.running[rows]
        sums = add_up(self.setup, stretches, own)
        running[rows] = own
        counted = np.maximum(batch.length, self.counted)
        return stretches.steps, sums, replace(self, running=running, counted=counted)

    def joined(self, batch: Batch) -> Self:
        """For series whose values ``common`` has already."""
        return self._sums(batch)[2]

    def extended(self, batch: Batch) -> Self:
        """With the new points in ``common``. Points that come late change its past, and all starts again."""
        if (batch.length <= self.counted).all():
            return self
        steps, sums, moved = self._sums(batch)
        if len(steps) and len(self.common.steps) and steps[0] <= self.common.steps[-1]:
            return self.restarted().extended(batch)
        return replace(moved, common=self.common.extended(self.setup, steps, sums))

    def common_sums(self, batch: Batch) -> tuple[Array, Array]:
        """``(steps, sums)`` over all the points of those of these series that are in the sample."""
        return self.restarted()._sums(batch)[:2]

    def following(self, batch: Batch, restated: Array, parts: list[tuple[Array, Array]]) -> Self:
        """With the ``common`` of all the parts' sums. States are kept unless their past changed."""
        steps = np.unique(np.concatenate([own for own, _ in parts]))
        old = self.common
        sums = np.zeros((len(steps), parts[0][1].shape[1]))
        for own, part in parts:
            sums[np.searchsorted(steps, own)] += part
        common = Common.empty(self.setup).extended(self.setup, steps, sums) if len(steps) else old
        continues = np.array_equal(common.steps[: len(old.steps)], old.steps) and np.allclose(
            common.values[: len(old.steps)], old.values, 1e-11, 0, equal_nan=True
        )
        done = self.done * (continues & ~restated)
        return replace(self, common=common, counted=batch.length, done=done)

    def _affords_states(self, batch: Batch, n_parts: int = 1) -> bool:
        size = 8 * len(batch) * direct.state_size(self.setup)
        return size <= max(_STATE_BYTES / n_parts, _STATE_BYTES_PER_POINT * batch.length.sum())

    def affordable(self, batch: Batch, n_parts: int = 1) -> Self:
        """Without its states, if a panel of so many such batches could not keep them."""
        if self._affords_states(batch, n_parts):
            return self
        return replace(self, states=None, done=np.zeros_like(self.done))

    def advanced(self, batch: Batch, n_jobs: int | None) -> Self:
        """With the states at the end of the batch."""
        if not self._affords_states(batch):
            return self.affordable(batch)
        job, common = self._job(batch, Cells.none())
        states = np.empty((len(batch), direct.state_size(self.setup)))
        _run(job._replace(new_states=states), n_jobs)
        return replace(self, common=common, states=states, done=batch.length)

    def rows(self, batch: Batch, cells: Cells, n_jobs: int | None) -> Array:
        """The regression's row for each cell, without its target and weight."""
        rows = np.zeros(len(cells.series), direct.ROW)
        _run(self._job(batch, cells)[0]._replace(answers=rows), n_jobs)
        return rows

    def components(self, batch: Batch, cells: Cells, matrix: Array, n_jobs: int | None) -> Array:
        """By cell and component: its weight, mean and variance, in the filters' units."""
        out = np.empty((len(cells.series), direct.N_COMPONENTS, 3))
        _run(self._job(batch, cells)[0]._replace(matrix=matrix, answers=out), n_jobs)
        return out

    def _job(self, batch: Batch, cells: Cells) -> tuple[_Job, Common]:
        setup = self.setup
        calendar = batch.context.calendar
        begin = self.done.copy()
        begin[cells.series[cells.known < begin[cells.series]]] = 0
        begin[begin > batch.length] = 0
        stretches = Stretches.of(batch, self.scaling, begin, setup.lookback, 1)
        steps = stretches.steps
        moving = begin < batch.length
        first = (stretches.place + begin)[moving].min(initial=len(steps))
        start = batch.first_step[cells.series]
        origins, targets, which = _distinct(start + cells.known - 1, start + cells.position)
        timeline = setup.moments(calendar, steps)
        moments = setup.moments(calendar, targets)
        asked = (np.r_[origins, steps[first:] - 1], np.r_[targets, steps[first:]])
        found, common = self.common.outlooks(
            setup, calendar, *asked, np.r_[moments, timeline[first:]]
        )
        track = np.r_[np.zeros((first, found.shape[1])), found[len(origins) :]]
        questions = _in_order(cells, which, len(batch))
        parts = (stretches, timeline, track, questions, moments, found, self.states)
        return _Job(setup, self.n_series, *parts), common


def _distinct(origins: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The different pairs, and which of them each one is."""
    ahead = np.maximum(targets - origins, 0)
    steps, rank = np.unique(origins, return_inverse=True)
    width = ahead.max(initial=0) + 1
    pairs, which = np.unique(rank * width + ahead, return_inverse=True)
    return steps[pairs // width], steps[pairs // width] + np.maximum(pairs % width, 1), which


def _in_order(cells: Cells, outlook: Array, n_series: int) -> _Questions:
    order = np.lexsort((cells.known, cells.series))
    bounds = np.searchsorted(cells.series[order], np.arange(n_series + 1))
    ahead = np.maximum(cells.position - cells.known + 1, 1)
    own = (a[order] for a in (cells.known, ahead, cells.factor, outlook))
    return _Questions._make([bounds, *own, order])


def _run(job: _Job, n_jobs: int | None) -> None:
    steps = job.stretches.end - job.stretches.begin + 2 * np.diff(job.questions.bounds) + 2
    map_blocks(lambda lo, hi: direct.run_series(job, lo, hi), _WORK_PER_STEP * steps, n_jobs)
