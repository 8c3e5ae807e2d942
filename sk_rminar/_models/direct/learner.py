"""The learner of the direct forecaster: one round on a sample of the series, then each part alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._data.time.closed_times import check_season
from sk_rminar._data.wild import warn_about_wild_values
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.members import Members
from sk_rminar._fit.status import Status
from sk_rminar._models.direct.common import Common
from sk_rminar._models.direct.effects import effects_recipe, find_scaling, learn_effects
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.periods import Setup, find_periods
from sk_rminar._models.direct.regression import Weights, prior
from sk_rminar._models.direct.sampling import sample_keys, sample_of
from sk_rminar._models.direct.training import train
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.recursive.learners import check_exposure
from sk_rminar._spec.effects.regressors import Regressors


class Lesson(NamedTuple):
    """What the series of one kind share."""

    setup: Setup
    effects: Pool | None
    common: Common
    n_series: int  # in the sample,
    last_key: int  # which has those with keys up to this
    weights: Weights


class Part(NamedTuple):
    """The series of one kind in some part of the panel."""

    signed: bool
    n_series: int
    sample: Batch


# By whether it is for signed series. Where most are signed, that one is for all. Empty at first.
Lessons = dict[bool, Lesson]


@dataclass(frozen=True, eq=False)
class DirectLearner(Learner):
    sp: Any = "auto"
    holidays: Any = None
    exposure: Any = None
    n_jobs: int | None = None
    pretrained: Weights | None = None
    trains: bool = True  # or keeps the weights that it starts from
    max_rounds = 1
    cost = 50

    def check_options(self) -> None:
        find_periods(self.sp, Context().calendar)
        effects_recipe(self.holidays).check()

    def pools(self, n_series: int) -> bool:
        return True

    def _regressors(self, context: Context) -> Regressors:
        return Regressors.from_options({"exposure": self.exposure}, context)

    def _exposure_column(self, context: Context) -> int | None:
        return None if self.exposure is None else self._regressors(context).exposure_column

    def screen(self, panel: Panel) -> None:
        check_season(panel.calendar, self.sp)
        check_exposure(panel, self._regressors(panel.context))
        warn_about_wild_values(panel)

    def start(self, context: Context) -> Lessons:
        self.check_options()
        return {}

    def is_settled(self, state: Lessons) -> bool:
        return bool(state)

    def tally(self, state: Lessons, batch: Batch) -> list[Part]:
        signed = series_stats(batch, self.n_jobs).signed
        kinds = {kind: np.flatnonzero(signed == kind) for kind in (False, True)}
        return [
            Part(k, len(rows), sample_of(batch.take(rows)))
            for k, rows in kinds.items()
            if len(rows)
        ]

    def advance(self, state: Lessons, tallies: Sequence[list[Part]]) -> Lessons:
        samples = _samples([part for tally in tallies for part in tally])
        start = self.pretrained or prior()
        return {signed: self._learn(sample, signed, start) for signed, sample in samples.items()}

    def pretrain(self, panel: Panel) -> Weights:
        """What a panel adds to the weights that fits start from."""
        self.screen(panel)
        weights = self.pretrained or prior()
        for signed, sample in _samples(self.tally({}, panel.batch)).items():
            lesson = self._learn(sample, signed, weights)
            weights = replace(lesson.weights, effects=lesson.effects)
        return weights

    def _learn(self, sample: Batch, signed: bool, start: Weights) -> Lesson:
        setup = Setup(find_periods(self.sp, sample.context.calendar), signed)
        exposure = self._exposure_column(sample.context)
        keys = sample_keys(sample)
        effects = learn_effects(sample, setup, self.holidays, exposure, start.effects)
        scaling = find_scaling(sample, signed, exposure, effects, self.n_jobs)
        filters = Filters.start(setup, scaling, keys, len(sample)).extended(sample)
        weights = train(start, filters, sample, self.n_jobs) if self.trains else start
        return Lesson(setup, effects, filters.common, len(sample), int(keys.max()), weights)

    def fit(self, state: Lessons, batch: Batch) -> Members:
        signed = series_stats(batch, self.n_jobs).signed | (False not in state)
        kinds = {kind: np.flatnonzero(signed == kind) for kind in state}
        return [
            self._member(state[k], rows, batch.take(rows)) for k, rows in kinds.items() if len(rows)
        ]

    def _member(self, lesson: Lesson, rows: Array, batch: Batch) -> DirectMember:
        setup = lesson.setup
        exposure = self._exposure_column(batch.context)
        keys = sample_keys(batch)
        scaling = find_scaling(batch, setup.signed, exposure, lesson.effects, self.n_jobs)
        keys[keys > lesson.last_key] = -1
        filters = Filters.start(setup, scaling, keys, lesson.n_series, lesson.common)
        n_known = series_stats(scaling.adjusted_batch(batch), self.n_jobs).n_known
        fit = DirectFit(
            lesson.weights,
            filters.joined(batch).advanced(batch, self.n_jobs),
            np.where(n_known > 0, Status.OK, Status.EMPTY).astype(np.int8),
            np.full(len(batch), not setup.signed),
            series_stats(batch, self.n_jobs).is_integer,
            n_known,
        )
        return DirectMember(rows, fit)


def _samples(parts: list[Part]) -> dict[bool, Batch]:
    """A few returns in a table of sales must not make every forecast signed."""
    mostly_signed = sum(part.n_series * (1 if part.signed else -1) for part in parts) >= 0
    kinds: dict[bool, list[Batch]] = {}
    for part in parts:
        kinds.setdefault(part.signed or mostly_signed, []).append(part.sample)
    return {kind: sample_of(Batch.join(kinds[kind])) for kind in sorted(kinds)}
