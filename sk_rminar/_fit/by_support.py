"""Pool counts apart from other series, so that one return or fraction changes nothing for the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, Support, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import FitSummary, Learner


def split_counts(batch: Batch, n_jobs: int | None) -> tuple[Array, Array]:
    """The rows that are counts, and the others."""
    is_counts = series_stats(batch, n_jobs).support == Support.COUNTS
    return np.flatnonzero(is_counts), np.flatnonzero(~is_counts)


@dataclass(eq=False)
class BySupport(Learner):
    """Runs ``inner`` on the counts, and on the other series. Its state is the list of those two."""

    inner: Learner

    def __post_init__(self) -> None:
        self.n_jobs = self.inner.n_jobs
        self.cost = self.inner.cost

    def check_options(self) -> None:
        self.inner.check_options()

    def check_data(self, panel: Panel) -> None:
        self.inner.check_data(panel)

    def pools(self, n_series: int) -> bool:
        return self.inner.pools(n_series)

    def refusal(self, summary: FitSummary, context: Context) -> str | None:
        return self.inner.refusal(summary, context)

    def _halves(self, batch: Batch) -> list[Batch | None]:
        return [
            batch.take(rows) if len(rows) else None for rows in split_counts(batch, self.n_jobs)
        ]

    def _split(self, batches: Sequence[Handle], backend: Backend) -> list[list[Handle]]:
        halves = backend.persist(*backend.map(self._halves, batches))
        return [backend.map(_item, halves, index=index) for index in range(2)]

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        states = [self.inner.learn(half, backend) for half in self._split(batches, backend)]
        return backend.submit(list, states)

    def relearn(self, state: Any, batches: Sequence[Handle], backend: Backend) -> Handle:
        pairs = zip(state or [None, None], self._split(batches, backend), strict=True)
        states = [old and self.inner.relearn(old, half, backend) for old, half in pairs]
        return backend.submit(list, states)

    def _each(self, state: Any, batch: Batch, fit: Callable[[Any, Array], Ensemble]) -> Ensemble:
        pairs = zip(state or [None, None], split_counts(batch, self.n_jobs), strict=True)
        halves = [(rows, fit(own_state, rows)) for own_state, rows in pairs if len(rows)]
        return Ensemble.join(*zip(*halves, strict=True))

    def fit(self, state: Any, batch: Batch) -> Ensemble:
        if not any(state or ()):
            return self.inner.fit(None, batch)
        return self._each(state, batch, lambda own, rows: self.inner.fit(own, batch.take(rows)))

    def refit(self, state: Any, batch: Batch, old: Ensemble) -> Ensemble:
        return self._each(
            state, batch, lambda own, rows: self.inner.refit(own, batch.take(rows), old.take(rows))
        )


def _item(items: list[Any], index: int) -> Any:
    return items[index]
