"""Running the filters of many series, and asking them for forecasts."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self
from zlib import crc32

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.direct.aggregate import PanelAggregate, StepSums
from sk_rminar._models.direct.model import DirectModel, prior
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import FilterSetup, Seasons
from sk_rminar._models.direct.segments import Segments
from sk_rminar._threads import map_blocks

# States take 8 kB a series or more. They are not kept for a huge panel of short series, which is
# about as quick to filter again.
_STATE_BYTES = 2**29
_STATE_BYTES_PER_POINT = 64
_WORK_PER_STEP = 50  # relative to a step of a recursive model
_STEPS_PER_CELL = 2  # that take as long as one forecast


class Cells(NamedTuple):
    """Forecasts of the point at ``position`` of a series, from its first ``known`` points."""

    series: Array
    known: Array
    position: Array
    factor: Array  # known to multiply the point's mean


class Rows(NamedTuple):
    """The regression's input for some cells."""

    rows: Array  # of the kernel's type ``ROW``
    features: Array  # by row: the standardised features, and then the hidden units


class FilterCache(NamedTuple):
    """The filters' states, which the history could give again. They save a pass over it."""

    states: Array  # by series,
    done: Array  # after so many of its points
    aggregate_state: Array
    aggregate_done: int


class _Queries(NamedTuple):
    bounds: Array
    known: Array
    ahead: Array
    factor: Array
    pair: Array
    slot: Array


class _Job(NamedTuple):
    """The kernel's ``Pass`` explains the fields."""

    setup: FilterSetup
    gate: Any
    n_series: int
    segments: Segments
    timeline: Array
    one_step_panel: Array
    queries: _Queries
    targets: Array
    panel: Array
    states: Array | None
    new_states: Array | None = None
    components: Array | None = None
    rows: Array | None = None
    features: Array | None = None


@dataclass(frozen=True, eq=False)
class Filters:
    """A model applied to some series. Each method takes their history as a batch."""

    model: DirectModel
    seasons: Seasons
    scaling: Scaling
    aggregate: PanelAggregate
    sample_key: Array  # by series, its order among those that make the aggregate; -1 for the rest
    cache: FilterCache | None = None

    @classmethod
    def of_sample(
        cls, model: DirectModel, seasons: Seasons, scaling: Scaling, batch: Batch, keys: Array
    ) -> Self:
        """For series that make up their own aggregate."""
        filters = cls(
            model, seasons, scaling, PanelAggregate.empty(int(keys.max()), len(batch)), keys
        )
        return filters.with_aggregate([filters.step_sums(batch)])

    @property
    def setup(self) -> FilterSetup:
        return FilterSetup(self.model, self.seasons, self.scaling.signed)

    def take(self, rows: Array) -> Self:
        cache = self.cache
        if cache is not None:
            cache = cache._replace(states=cache.states[rows], done=cache.done[rows])
        return replace(
            self, scaling=self.scaling.take(rows), sample_key=self.sample_key[rows], cache=cache
        )

    def step_sums(self, batch: Batch) -> StepSums:
        """What these series add to the aggregate. Their keys fix the order, and so the rounding."""
        rows = np.flatnonzero(self.sample_key >= 0)
        rows = rows[np.lexsort((batch.first_step[rows], self.sample_key[rows]))]
        batch = batch.take(rows)
        segments = Segments.of(batch, np.zeros_like(rows), 0, 0).read(
            batch, self.scaling.take(rows)
        )
        return StepSums(segments.steps, direct.step_sums(self.setup, segments))

    def with_aggregate(self, parts: list[StepSums]) -> Self:
        """Rebuild the aggregate from the sums of every part. If its past changes, the cache goes."""
        aggregate = self.aggregate.rebuilt(self.setup, parts)
        is_valid = self.cache is not None and aggregate.continues(self.aggregate)
        return replace(self, aggregate=aggregate, cache=self.cache if is_valid else None)

    def with_cache(self, batch: Batch, n_parts: int, n_jobs: int | None) -> Self:
        """Keep the states at the end of the batch, if a panel of so many such parts can afford them."""
        shape = (len(batch), direct.state_size(self.setup))
        if 8 * np.prod(shape) > max(
            _STATE_BYTES / n_parts, _STATE_BYTES_PER_POINT * batch.length.sum()
        ):
            return replace(self, cache=None)
        none = np.zeros(0, dtype=np.int64)
        job, aggregate_state = self._job(batch, Cells(none, none, none, np.zeros(0)))
        states = np.empty(shape)
        self._run(job._replace(new_states=states), batch, n_jobs)
        return replace(
            self,
            cache=FilterCache(states, batch.length, aggregate_state, len(self.aggregate.steps)),
        )

    def rows(self, batch: Batch, cells: Cells, n_jobs: int | None) -> Rows:
        """The regression's row for each cell, without its target and weight."""
        n = len(cells.series)
        out = Rows(np.zeros(n, direct.ROW), np.zeros((n, len(self.model.weights)), np.float32))
        self._run(self._job(batch, cells)[0]._replace(**out._asdict()), batch, n_jobs)
        return out

    def components(self, batch: Batch, cells: Cells, n_jobs: int | None) -> Array:
        """By cell and component of its law: the weight, mean and variance, in the filters' units."""
        out = np.empty((len(cells.series), direct.N_COMPONENTS, 3))
        self._run(self._job(batch, cells)[0]._replace(components=out), batch, n_jobs)
        return out

    def _run(self, job: _Job, batch: Batch, n_jobs: int | None) -> None:
        def run(lo: int, hi: int) -> None:
            segments = job.segments.read(batch, self.scaling, slice(lo, hi))
            direct.run_series(job._replace(segments=segments), lo, hi)

        n_cells = np.diff(job.queries.bounds) + 1
        steps = job.segments.end - job.segments.begin + _STEPS_PER_CELL * n_cells
        map_blocks(run, _WORK_PER_STEP * steps, n_jobs)

    def _job(self, batch: Batch, cells: Cells) -> tuple[_Job, Array]:
        """A pass that starts from the cache where it can; and the aggregate's state at its end."""
        calendar = batch.context.calendar
        cache = self.cache
        begin = np.zeros_like(batch.length) if cache is None else cache.done.copy()
        begin[cells.series[cells.known < begin[cells.series]]] = 0
        begin[begin > batch.length] = 0
        segments = Segments.of(batch, begin, self.seasons.lookback, 1)
        timeline = self.seasons.positions(calendar, segments.steps)
        first_new = (segments.place + begin)[begin < batch.length].min(initial=len(timeline))
        new_steps = segments.steps[first_new:]
        start = batch.first_step[cells.series]
        origins, targets, pair = _distinct_pairs(start + cells.known - 1, start + cells.position)
        positions = self.seasons.positions(calendar, targets)
        panel, aggregate_state = self.aggregate.features(
            self.setup,
            calendar,
            np.r_[origins, new_steps - 1],
            np.r_[targets, new_steps],
            np.r_[positions, timeline[first_new:]],
            cache and (cache.aggregate_state, cache.aggregate_done),
        )
        job = _Job(
            setup=self.setup,
            gate=self.model.gate(),
            n_series=self.aggregate.n_series,
            segments=segments,
            timeline=timeline,
            one_step_panel=np.r_[np.zeros((first_new, panel.shape[1])), panel[len(origins) :]],
            queries=_queries(cells, pair, len(batch)),
            targets=positions,
            panel=panel,
            states=cache and cache.states,
        )
        return job, aggregate_state


def _distinct_pairs(origins: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The origins and targets of the different pairs, and which of those each given pair is."""
    ahead = np.maximum(targets - origins, 0)
    steps, rank = np.unique(origins, return_inverse=True)
    width = ahead.max(initial=0) + 1
    pairs, which = np.unique(rank * width + ahead, return_inverse=True)
    return steps[pairs // width], steps[pairs // width] + np.maximum(pairs % width, 1), which


def _queries(cells: Cells, pair: Array, n_series: int) -> _Queries:
    order = np.lexsort((cells.known, cells.series))
    bounds = np.searchsorted(cells.series[order], np.arange(n_series + 1))
    ahead = np.maximum(cells.position - cells.known + 1, 1)
    return _Queries(
        bounds, cells.known[order], ahead[order], cells.factor[order], pair[order], order
    )


@cache
def cache_layout() -> int:
    """A checksum of the states that a fixed panel leaves, which any change to the filters alters."""
    values = np.arange(100.0).reshape(2, 50) ** 2 % 11
    batch = replace(Batch.from_rows(values), neighbour_mean=values[::-1].ravel())
    scaling = Scaling.of(batch, signed=False)
    filters = Filters.of_sample(prior(), Seasons((3.0, 12.0, 5.0)), scaling, batch, np.arange(2))
    states = filters.with_cache(batch, 1, None).cache.states  # type: ignore[union-attr]
    return crc32((states.round(4) + 0.0).tobytes())
