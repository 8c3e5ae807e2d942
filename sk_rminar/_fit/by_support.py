"""Pool counts apart from other series, so that one return or fraction changes nothing for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._fit.learner import Defer, Wrapper
from sk_rminar._fit.members import Members, placed, selected


def split_counts(batch: Batch, n_jobs: int | None) -> tuple[Array, Array]:
    """The rows that are counts, and the others."""
    facts = series_stats(batch, n_jobs)
    counts = facts.is_integer & ~facts.signed
    return np.flatnonzero(counts), np.flatnonzero(~counts)


def _of_kind(batch: Batch | None, kind: int, n_jobs: int | None) -> Batch | None:
    if batch is None or not len(rows := split_counts(batch, n_jobs)[kind]):
        return None
    return batch.take(rows)


def _pair(counts: Any, others: Any) -> tuple[Any, Any]:
    return counts, others


@dataclass(frozen=True, eq=False)
class BySupport(Wrapper):
    """Runs ``inner`` on each of the two kinds of series. Its state is the pair of theirs."""

    def start(self, context: Context) -> Any:
        state = self.inner.start(context)
        return None if state is None else (state, state)

    def is_settled(self, state: Any) -> bool:
        return state is None or all(map(self.inner.is_settled, state))

    def tally(self, state: Any, batch: Batch) -> list[Any]:
        return [
            self.inner.tally(own, batch.take(rows))
            if len(rows) and not self.inner.is_settled(own)
            else None
            for own, rows in zip(state, split_counts(batch, self.n_jobs), strict=True)
        ]

    def advance(self, state: Any, tallies: Sequence[list[Any]]) -> Any:
        found = ([pair[k] for pair in tallies if pair[k] is not None] for k in range(2))
        return tuple(
            own if self.inner.is_settled(own) else self.inner.advance(own, parts)
            for own, parts in zip(state, found, strict=True)
        )

    def fit(self, state: Any, batch: Batch) -> Members:
        if state is None:
            return self.inner.fit(None, batch)
        pairs = zip(state, split_counts(batch, self.n_jobs), strict=True)
        kinds = [(own, rows) for own, rows in pairs if len(rows)]
        parts = [self.inner.fit(own, batch.take(rows)) for own, rows in kinds]
        return placed([rows for _, rows in kinds], parts)

    def lasting(self, state: Any) -> Any:
        return state and tuple(own and self.inner.lasting(own) for own in state)

    def relearn(self, state: Any, context: Context, parts: Sequence[Any], defer: Defer) -> Any:
        return state and defer(_pair)(
            *(
                own and self.inner.relearn(own, context, self._of_kind(k, parts, defer), defer)
                for k, own in enumerate(state)
            )
        )

    def _of_kind(self, kind: int, parts: Sequence[Any], defer: Defer) -> list[Any]:
        return [defer(_of_kind)(part, kind, self.n_jobs) for part in parts]

    def refit(self, state: Any, batch: Batch, old: Members) -> Members:
        pairs = zip(state or (None, None), split_counts(batch, self.n_jobs), strict=True)
        kinds = [(own, rows) for own, rows in pairs if len(rows)]
        parts = [
            self.inner.refit(own, batch.take(rows), selected(old, rows)) for own, rows in kinds
        ]
        return placed([rows for _, rows in kinds], parts)
