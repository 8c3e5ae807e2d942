"""The learner that averages the direct forecaster and the best recursive model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import gather
from sk_rminar._models.auto.candidates import Candidate
from sk_rminar._models.auto.search import rough
from sk_rminar._models.auto.selection import (
    MIN_LENGTH,
    Selection,
    SelectionLearner,
    sample_copy,
    search_sample,
)
from sk_rminar._models.auto.weighting import NO_EVIDENCE, Evidence, Holdout
from sk_rminar._models.direct.learner import DirectLearner, SharedFit
from sk_rminar._models.direct.sampling import first_series
from sk_rminar._models.recursive.learners import learner_for
from sk_rminar._models.recursive.member import CandidateScore, Choice, RecursiveMember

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
    """The states of the two learners, and the weight of the recursive model."""

    direct: list[SharedFit]
    selection: Selection | None
    weight: float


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
        chosen = [backend.fetch(backend.reduce(self._choose, samples, direct_state=direct))]
        selection = self.search.estimate(backend.map(itemgetter(0), chosen)[0], batches, backend)
        return backend.map(Blend, [direct], [selection], backend.map(itemgetter(1), chosen))[0]

    def relearn(self, state: Blend, batches: Sequence[Handle], backend: Backend) -> Handle:
        direct = self.direct.learn(batches, backend)
        selection = self.search.relearn(state.selection, batches, backend)
        return backend.map(Blend, [direct], [selection], [state.weight])[0]

    def fit(self, state: Blend, batch: Batch) -> Ensemble:
        return self._average(state, batch, self.search.fit(state.selection, batch))

    def refit(self, state: Blend, batch: Batch, old: Ensemble) -> Ensemble:
        recursive = self.search.refit(state.selection, batch, old.of_kind(RecursiveMember))
        return self._average(state, batch, recursive)

    def _average(self, state: Blend, batch: Batch, recursive: Ensemble) -> Ensemble:
        weight = np.full(len(batch), state.weight)
        pretrained = self.search.pretrained
        for member in recursive.members:
            if pretrained and cast(RecursiveMember, member).choice is pretrained.choice:
                weight[member.rows] = 1.0  # it alone knows the season
        # A constant series has no errors for either model to earn a weight by.
        weight[(recursive.status == Status.CONSTANT) & (recursive.n_known >= MIN_LENGTH)] = 1.0
        members = [replace(member, weight=weight[member.rows]) for member in recursive.members]
        for member in self.direct.fit(state.direct, batch).members:
            members.append(replace(member, weight=1 - weight[member.rows]))
        return replace(recursive, members=members)

    def _choose(
        self, samples: list[Batch], direct_state: list[SharedFit]
    ) -> tuple[Selection | None, float]:
        """Select the recursive model and its weight.

        Beside a model of known inputs it has none: it knows no special dates, counts a holiday on a
        Sunday twice, and extrapolates its plain coefficients without limit.
        """
        selection, evidence = self._compare(search_sample(Batch.join(samples)))
        return selection, 0.0 if any(shared.effects for shared in direct_state) else evidence.weight

    def _compare(self, sample: Batch) -> tuple[Selection | None, Evidence]:
        """Select the recursive model, and score it beside the direct one on held-out points."""
        horizon = self.search.horizon or max(int(self.search.space_for(sample).sp), _LEAST_HORIZON)
        few = first_series(sample, _WEIGHING_POINTS, _FEWEST_WEIGHING_SERIES)
        holdout = Holdout.of(few.take(slice(_WEIGHING_SERIES)), horizon)
        if not len(holdout.batch):
            return self.search.select(sample), NO_EVIDENCE
        # Fine-tuning would double the cost, and the prior is nearly as good.
        direct = holdout.quantiles(replace(self.direct, fine_tunes=False, upper=None))
        is_costly = len(sample) > 1 or sample.length.sum() > _CHEAP_SEARCH
        if is_costly and (probed := self._best_probe(sample, holdout, direct)):
            return probed
        if selection := self.search.select(sample):
            recursive = self._quantiles(selection.choice.params, holdout)
            return selection, holdout.evidence(recursive, direct)
        rows = np.arange(min(len(direct), _WEIGHING_SERIES_APART))
        holdout = holdout.take(rows)
        return None, holdout.evidence(self._quantiles_apart(holdout), direct[rows])

    def _quantiles(self, candidate: Candidate, holdout: Holdout) -> Array:
        return holdout.quantiles(learner_for(rough(self.search.recipe_of(candidate)), self.n_jobs))

    def _quantiles_apart(self, holdout: Holdout) -> Array:
        """The held-out quantiles of series that each choose their own model."""
        members: Any = self.search.fit(None, holdout.batch).members
        return gather(
            [member.rows for member in members],
            [
                self._quantiles(member.choice.params, holdout.take(member.rows))
                for member in members
            ],
        )

    def _best_probe(
        self, sample: Batch, holdout: Holdout, direct: Array
    ) -> tuple[Selection, Evidence] | None:
        """The better of two probes and its evidence, unless they show that a search could pay.

        It could if one leads the direct forecaster, or if the autoregression is the better and
        within reach, for then its order and variance matter.
        """
        if not (probes := self.search.probes(sample)):
            return None
        evidence = [holdout.evidence(self._quantiles(probe, holdout), direct) for probe in probes]
        best = int(np.argmin([each.loss_ratio for each in evidence]))
        if evidence[best].loss_ratio < (_LEADING if probes[best]["drifting"] else _WITHIN_REACH):
            return None
        n = len(holdout.batch)
        scores = tuple(
            CandidateScore(probe, n * evidence[k].loss, n, n * (k == best))
            for k, probe in enumerate(probes)
        )
        return self.search.selection_of(sample, Choice(probes[best], scores)), evidence[best]
