"""The learner that averages the direct forecaster and the best recursive model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.panel import Panel
from sk_rminar._data.wild import warn_about_wild_values
from sk_rminar._fit.learner import Defer, Learner, learn
from sk_rminar._fit.members import Averaged, Choice, Members, Record, recursive
from sk_rminar._fit.status import Status
from sk_rminar._models.auto.automatic import (
    MIN_LENGTH,
    AutomaticLearner,
    Plan,
    first_series,
    search_sample,
)
from sk_rminar._models.auto.candidates import Candidate
from sk_rminar._models.auto.search import rough
from sk_rminar._models.auto.weighting import NO_EVIDENCE, Evidence, Holdout
from sk_rminar._models.direct.learner import DirectLearner, Lessons, Part
from sk_rminar._models.recursive.learners import learner_for

_WEIGHING_SERIES = 100
_WEIGHING_SERIES_APART = 20
_WEIGHING_POINTS = 12_000
_FEWEST_WEIGHING_SERIES = 3
_LEAST_HORIZON = 4
_CHEAP_SEARCH = 1500  # points: a lone series up to this long is always searched
# A probe's loss over the direct forecaster's, below which the search runs: for a drifting level,
# and for an autoregression. On simulated RMINAR data the latter is below 1.
_LEADING = 0.93
_WITHIN_REACH = 1.01


class Blend(NamedTuple):
    lessons: Lessons  # empty before the first round
    plan: Plan | None = None
    weight: float = 0.0  # of the recursive model
    searched: Members | None = None  # the fit of a small panel, which the first round saw whole


class FirstTally(NamedTuple):
    parts: list[Part]
    sample: Batch


@dataclass(frozen=True, eq=False)
class AveragingLearner(Learner):
    """Its first round trains the direct forecaster, searches and weighs. Any others pool."""

    search: AutomaticLearner
    direct: DirectLearner
    n_jobs: int | None
    max_rounds = AutomaticLearner.max_rounds
    cost = AutomaticLearner.cost

    def check_options(self) -> None:
        self.search.check_options()
        self.direct.check_options()

    def screen(self, panel: Panel) -> None:
        self.search.screen(panel)
        warn_about_wild_values(panel)

    def pools(self, n_series: int) -> bool:
        return True

    def start(self, context: Context) -> Blend:
        return Blend(self.direct.start(context))

    def is_settled(self, state: Blend | None) -> bool:
        return state is None or (bool(state.lessons) and self.search.is_settled(state.plan))

    def tally(self, state: Blend, batch: Batch) -> Any:
        if state.lessons and state.plan is not None:
            return self.search.tally(state.plan, batch)
        sample = batch if len(batch) <= _WEIGHING_SERIES_APART else search_sample(batch)
        return FirstTally(self.direct.tally({}, batch), Batch.join([sample]))

    def advance(self, state: Blend, tallies: Sequence[Any]) -> Blend | None:
        if not tallies:
            return None
        if state.lessons and state.plan is not None:
            return state._replace(plan=self.search.advance(state.plan, tallies))
        lessons = self.direct.advance({}, [tally.parts for tally in tallies])
        sample = Batch.join([tally.sample for tally in tallies])
        whole = len(tallies) == 1 and len(sample) <= _WEIGHING_SERIES_APART
        return self._weigh(Blend(lessons), sample, whole)

    def fit(self, state: Blend, batch: Batch) -> Members:
        own = state.searched or self.search.fit(state.plan, batch)
        partners = self.direct.fit(state.lessons, batch)
        weight = np.full(len(batch), state.weight)
        pretrained = self.search.pretrained
        for member in recursive(own):
            if pretrained and member.choice is pretrained.choice:
                weight[member.rows] = 1.0  # it alone knows the season
            steady = (member.fit.status == Status.CONSTANT) & (member.fit.n_known >= MIN_LENGTH)
            weight[member.rows[steady]] = 1.0  # there are no errors to earn a weight by
        return Averaged(list(own), list(partners), weight)

    def lasting(self, state: Blend) -> Blend:
        return state._replace(searched=None)

    def relearn(self, state: Blend, context: Context, parts: Sequence[Any], defer: Defer) -> Any:
        plan = self.search.relearn(state.plan, context, parts, defer)
        return defer(Blend)(learn(self.direct, context, parts, defer), plan, state.weight)

    def refit(self, state: Blend, batch: Batch, old: Members) -> Members:
        return self.fit(state._replace(searched=self.search.refit(state.plan, batch, old)), batch)

    def _weigh(self, blend: Blend, given: Batch, whole: bool) -> Blend:
        sample = search_sample(given)
        horizon = self.search.horizon or max(int(self.search.space_for(sample).sp), _LEAST_HORIZON)
        few = first_series(sample, _WEIGHING_POINTS, _FEWEST_WEIGHING_SERIES)
        holdout = Holdout.of(few.take(slice(_WEIGHING_SERIES)), horizon)
        # Training would double the cost, and the weights that it starts from are nearly as good.
        direct = (
            holdout.quantiles(replace(self.direct, trains=False))
            if len(holdout.batch)
            else np.empty(0)
        )
        costly = len(direct) and (len(sample) > 1 or sample.length.sum() > _CHEAP_SEARCH)
        if costly and (settled := self._without_search(blend, sample, holdout, direct)):
            return settled
        plan = self.search.plan(sample)
        if plan is not None and plan.choice is not None:
            found = self._evidence(plan.choice.params, holdout, direct)
            return blend._replace(plan=plan, weight=found.weight)
        searched = self.search.fit(None, given) if whole else None
        found = self._evidence_apart(holdout, direct, searched, given)
        return blend._replace(weight=found.weight, searched=searched)

    def _quantiles(self, candidate: Candidate, holdout: Holdout) -> Array:
        return holdout.quantiles(learner_for(rough(self.search.recipe_of(candidate)), self.n_jobs))

    def _evidence(self, candidate: Candidate, holdout: Holdout, direct: Array) -> Evidence:
        if not len(direct):
            return NO_EVIDENCE
        return holdout.evidence(self._quantiles(candidate, holdout), direct)

    def _without_search(
        self, blend: Blend, sample: Batch, holdout: Holdout, direct: Array
    ) -> Blend | None:
        """The better of two probes, unless they show that a search could pay.

        It could if one leads the direct forecaster, or if the autoregression is the better and
        within reach, for then its order and variance matter.
        """
        if not (probes := self.search.probes(sample)):
            return None
        found = [self._evidence(probe, holdout, direct) for probe in probes]
        best = int(np.argmin([own.loss_ratio for own in found]))
        if found[best].loss_ratio < (_LEADING if probes[best]["drifting"] else _WITHIN_REACH):
            return None
        n = len(holdout.batch)
        records = [
            Record(probe, n * found[k].loss, n, n * (k == best)) for k, probe in enumerate(probes)
        ]
        plan = self.search.plan_of(Choice(probes[best], tuple(records)), sample.context)
        return blend._replace(plan=plan, weight=found[best].weight)

    def _evidence_apart(
        self, holdout: Holdout, direct: Array, searched: Members | None, given: Batch
    ) -> Evidence:
        """Of series that each choose their own model."""
        if not len(direct):
            return NO_EVIDENCE
        rows = np.arange(min(len(direct), _WEIGHING_SERIES_APART))
        holdout = holdout.take(rows)
        direct = direct[rows]
        if searched is None:
            searched = self.search.fit(None, holdout.batch)
            place = np.arange(len(direct))
        else:  # the holdout's windows end where those of the given series do
            place = np.searchsorted(given.stop, holdout.batch.stop)
        own = np.full_like(direct, np.nan)
        for member in recursive(searched):
            rows = np.flatnonzero(np.isin(place, member.rows))
            if len(rows) and member.choice is not None:
                own[rows] = self._quantiles(member.choice.params, holdout.take(rows))
        return holdout.evidence(own, direct)
