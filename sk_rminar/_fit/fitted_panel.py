"""The one way to fit and update a panel. A pandas frame is the case of one part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.history import History
from sk_rminar._fit.backend import LOCAL, Backend, Handle
from sk_rminar._fit.ensemble import Ensemble, SharedSums, merge_sums
from sk_rminar._fit.learner import FitSummary, Learner
from sk_rminar._fit.part import Part


class RefitPlan(NamedTuple):
    """The rows of an updated part, by what their fit needs."""

    kept: Array  # nothing
    renewed: Array  # a new fit under the shared state
    unfamiliar: Array  # a state of their own, for the shared one has seen no such series

    @classmethod
    def keep_all(cls, n_series: int) -> Self:
        return cls(np.arange(n_series), *np.zeros((2, 0), dtype=np.int64))


@dataclass(frozen=True, eq=False)
class FittedPanel:
    """The ``state`` that a learner's series share, and ``parts`` that have no series in common."""

    state: Any
    parts: list[Handle]
    seed: int

    @classmethod
    def fit(
        cls, learner: Learner, histories: Sequence[Handle], seed: int, backend: Backend = LOCAL
    ) -> tuple[Self, Handle]:
        """The fit, and a task that raises if the learner refuses it. Unless lazy, that has run."""
        state = backend.fetch(learner.learn(backend.map(_batch, histories), backend))
        parts = backend.map(_fit_part, histories, learner=learner, state=state, seed=seed)
        parts = list(backend.persist(*parts))
        check = backend.reduce(_raise_if_refused, backend.map(_summarise, parts), learner=learner)
        return cls(state, parts, seed), backend.fetch(check)

    def update(
        self,
        learner: Learner,
        histories: Sequence[Handle],
        plans: Sequence[Handle],
        reestimate: bool = False,
        backend: Backend = LOCAL,
    ) -> Self:
        """Move on to histories that have grown or been revised, each with its ``RefitPlan``.

        With ``reestimate``, the models that were chosen are estimated again.
        """
        state = self.state
        if reestimate:
            state = backend.fetch(learner.relearn(state, backend.map(_batch, histories), backend))
        unfamiliar = backend.map(_unfamiliar_batch, histories, plans)
        is_needed = backend.fetch(backend.reduce(len, backend.map(len, unfamiliar)))
        states = [state, backend.fetch(learner.learn(unfamiliar, backend)) if is_needed else None]
        options = {
            "learner": learner,
            "states": states,
            "reestimate": reestimate,
            "seed": self.seed,
        }
        parts = backend.map(_refit_part, histories, self.parts, plans, **options)
        return replace(self, state=state).with_parts(parts, backend)

    def with_parts(self, parts: list[Handle], backend: Backend = LOCAL) -> Self:
        """Take these later parts, and bring the statistics of the whole panel up to date."""
        sums = backend.reduce(merge_sums, backend.map(_partial_sums, parts))
        return replace(self, parts=backend.map(_apply_sums, parts, self.parts, sums=sums))

    def with_caches(self, n_jobs: int | None, backend: Backend = LOCAL) -> Self:
        """Make the fit ready to be kept, and so to forecast and be updated many times."""
        parts = backend.map(Part.with_cache, self.parts, n_parts=len(self.parts), n_jobs=n_jobs)
        parts = list(backend.persist(*parts))
        backend.compute(*backend.map(bool, parts))  # so that a failure shows now
        return replace(self, parts=parts)


def _batch(history: History) -> Batch:
    return history.panel.batch


def _fit_part(history: History, learner: Learner, state: Any, seed: int) -> Part:
    batch = history.panel.batch
    return Part(history, learner.fit(state, batch), seed, np.zeros(len(batch), dtype=bool))


def _summarise(part: Part) -> tuple[FitSummary, Context]:
    return FitSummary.of(part.ensemble, part.panel), part.panel.context


def _raise_if_refused(parts: list[tuple[FitSummary, Context]], learner: Learner) -> None:
    summaries, contexts = zip(*parts, strict=True)
    if refusal := learner.refusal(FitSummary.join(summaries), contexts[0]):
        raise ValueError(refusal)


def _unfamiliar_batch(history: History, plan: RefitPlan) -> Batch | None:
    return history.panel.batch.take(plan.unfamiliar) if len(plan.unfamiliar) else None


def _refit_part(
    history: History,
    old: Part | None,
    plan: RefitPlan,
    learner: Learner,
    states: list[Any],
    reestimate: bool,
    seed: int,
) -> Part:
    """Fit each series as the plan says. ``states`` are the shared one and the unfamiliar series'."""
    batch = history.panel.batch
    late = np.ones(len(batch), dtype=bool)
    ensembles = []
    if old is not None:
        late[: len(old.late)] = old.late
        if len(plan.kept):
            kept = old.ensemble.take(plan.kept)
            ensembles.append(
                learner.refit(states[0], batch.take(plan.kept), kept) if reestimate else kept
            )
    if len(plan.renewed):
        renewed = learner.fit(states[0], batch.take(plan.renewed))
        ensembles.append(renewed if reestimate else renewed.map(lambda m: m.exclude_from_sums()))
    if len(plan.unfamiliar):
        ensembles.append(learner.fit(states[1], batch.take(plan.unfamiliar)))
    return Part(history, Ensemble.join([rows for rows in plan if len(rows)], ensembles), seed, late)


def _partial_sums(part: Part) -> SharedSums:
    return part.ensemble.partial_sums(part.panel.batch)


def _apply_sums(part: Part, old: Part | None, sums: SharedSums) -> Part:
    before = None if old is None else old.panel.batch
    return replace(part, ensemble=part.ensemble.apply_sums(before, part.panel.batch, sums))
