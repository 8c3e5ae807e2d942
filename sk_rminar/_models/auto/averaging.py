"""The learner that averages the direct forecaster and the best recursive model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.status import Status
from sk_rminar._models.auto.member import GuardedMember
from sk_rminar._models.auto.search import rough
from sk_rminar._models.auto.selection import (
    MIN_LENGTH,
    POOL_SAMPLE,
    Selection,
    SelectionLearner,
    sample_copy,
    search_sample,
)
from sk_rminar._models.auto.weighting import (
    PRIOR_WEIGHT,
    Evidence,
    Holdout,
    could_lead,
    series_differ,
)
from sk_rminar._models.direct.learner import DirectLearner, SharedFit
from sk_rminar._models.direct.sampling import first_series
from sk_rminar._models.recursive.learners import learner_for
from sk_rminar._models.recursive.member import RecursiveMember

# A panel's weight rests on about so many points and origins, of this many series at least and at most.
_POINTS = 12_000
_ORIGINS = 400
_FEWEST_SERIES = 3
_MOST_SERIES = 100
_OWN_ORIGINS = 1500  # that the series of a sample share, where each is weighed by itself
_MOST_ORIGINS = 300  # of one series
_LEAST_HORIZON = 4
# Of a model that no search chose. With less it would double a forecast's time and gain nothing.
_LEAST_PANEL_WEIGHT = 0.25


class Blend(NamedTuple):
    """The states of the two learners, and the weight of the recursive model."""

    direct: list[SharedFit]
    selection: Selection | None
    weight: float
    n_origins: int = 0  # from which each series is scored, to move its own weight from that


@dataclass(frozen=True, eq=False)
class AveragingLearner(Learner):
    search: SelectionLearner
    direct: DirectLearner
    n_jobs: int | None
    cost = SelectionLearner.cost

    def check_options(self) -> None:
        self.search.check_options()
        self.direct.check_options()

    def check_data(self, panel: Panel) -> None:
        self.search.check_data(panel)

    def pools(self, n_series: int) -> bool:
        return True

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        direct = self.direct.learn(batches, backend)
        samples = backend.map(sample_copy, batches)
        blend = [backend.fetch(backend.reduce(self._choose, samples, direct=direct))]
        selection = backend.map(attrgetter("selection"), blend)[0]
        selection = self.search.estimate(selection, batches, backend)
        return backend.map(Blend._replace, blend, selection=selection)[0]

    def relearn(self, state: Blend, batches: Sequence[Handle], backend: Backend) -> Handle:
        direct = self.direct.learn(batches, backend)
        selection = self.search.relearn(state.selection, batches, backend)
        return backend.map(Blend, [direct], [selection], [state.weight], [state.n_origins])[0]

    def fit(self, state: Blend, batch: Batch) -> Ensemble:
        recursive = self.search.fit(state.selection, batch)
        direct = self.direct.fit(state.direct, batch)
        weight = self._weights(state, batch, recursive, direct)
        return self._average(state, batch, recursive, direct, weight)

    def refit(self, state: Blend, batch: Batch, old: Ensemble) -> Ensemble:
        recursive = self.search.refit(state.selection, batch, old.of_kind(RecursiveMember))
        direct = self.direct.fit(state.direct, batch)
        weight = old.weight_of(RecursiveMember)
        return self._average(state, batch, recursive, direct, weight)

    def _has_inputs(self, direct: list[SharedFit], batch: Batch) -> bool:
        """Whether there are known inputs, beside which a recursive model gets no weight.

        It knows no special dates, counts a holiday on a Sunday twice, and extrapolates its plain
        coefficients without limit.
        """
        given = bool(batch.context.regressors) or self.direct.holidays is not None
        return given or any(shared.effects for shared in direct)

    def _holdout(self, batch: Batch, n_origins: int) -> Holdout:
        horizon = self.search.horizon or max(int(self.search.space_for(batch).sp), _LEAST_HORIZON)
        return Holdout.of(batch, horizon, n_origins, self.n_jobs)

    def _choose(self, samples: list[Batch], direct: list[SharedFit]) -> Blend:
        """Score a full autoregression, and search for a better model unless that is clearly behind."""
        sample = search_sample(Batch.join(samples))
        if self._has_inputs(direct, sample):
            return Blend(direct, self.search.stand_in(sample), 0.0)
        few = sample.take(np.flatnonzero(series_stats(sample).n_known >= MIN_LENGTH))
        few = first_series(few, _POINTS, _FEWEST_SERIES).take(slice(_MOST_SERIES))
        if not len(few):
            return Blend(direct, self.search.select(sample), PRIOR_WEIGHT)
        holdout = self._holdout(few, min(_ORIGINS // len(few), _MOST_ORIGINS))
        opening = self.search.opening(sample)
        learner = learner_for(rough(self.search.recipe_of(opening.choice.params)), self.n_jobs)
        # The direct model has seen these points, which errs on its side and saves a second fit.
        scores = holdout.scores(learner.fit_alone(holdout.training), self.direct.fit(direct, few))
        is_searched = could_lead(scores) or self.search.space.families != ("rminar",)
        selection = self.search.select(sample) if is_searched else opening
        evidence = Evidence.pooled(scores)
        weight = evidence.weight().item()
        # In a large panel each series' share of the origins would say little.
        if selection and (len(sample) > _MOST_SERIES or not series_differ(scores)):
            # A whole catalogue would pay for a weight that a small part of it has given by chance.
            doubt = evidence.error.item() * (len(sample) >= POOL_SAMPLE)
            if selection is opening and weight - doubt < _LEAST_PANEL_WEIGHT:
                return Blend(direct, self.search.stand_in(sample), 0.0)
            return Blend(direct, selection, weight)
        prior = weight + (PRIOR_WEIGHT - weight) / len(few)  # no series' evidence may count twice
        return Blend(direct, selection, prior, min(_OWN_ORIGINS // len(sample), _MOST_ORIGINS))

    def _weights(self, state: Blend, batch: Batch, recursive: Ensemble, direct: Ensemble) -> Array:
        """By series, the weight that its recursive model earns."""
        weight = np.full(len(batch), state.weight)
        scored = np.flatnonzero((recursive.n_known >= MIN_LENGTH) & (state.n_origins > 0))
        size = _OWN_ORIGINS // max(state.n_origins, 1)  # which bounds the memory
        for first in range(0, len(scored), size):
            rows = scored[first : first + size]
            holdout = self._holdout(batch.take(rows), state.n_origins)
            early = self.search.refit(state.selection, holdout.training, recursive.take(rows))
            scores = holdout.scores(early, direct.take(rows))
            weight[rows] = Evidence.by_series(scores).weight(state.weight)
        # A constant series has no errors for either model to earn a weight by.
        weight[(recursive.status == Status.CONSTANT) & (recursive.n_known >= MIN_LENGTH)] = 1.0
        return weight

    def _average(
        self, state: Blend, batch: Batch, recursive: Ensemble, direct: Ensemble, weight: Array
    ) -> Ensemble:
        # Forecasts from known inputs cannot be compared before their future is given.
        kind = RecursiveMember if self._has_inputs(state.direct, batch) else GuardedMember
        pretrained = self.search.pretrained
        members: list[Any] = list(recursive.members)
        for place, member in enumerate(members):
            if pretrained and member.choice is pretrained.choice:
                weight[member.rows] = 1.0  # it alone knows the season
            else:
                members[place] = kind(
                    member.rows,
                    member.fit,
                    member.choice,
                    robust=member.robust,
                    weight=weight[member.rows],
                )
        members += [replace(member, weight=1 - weight[member.rows]) for member in direct.members]
        return replace(recursive, members=members)
