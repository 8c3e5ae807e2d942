"""How a model is learned from a panel, wherever its parts are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import LOCAL, Backend, Handle
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.status import Status


class FitSummary(NamedTuple):
    """What a learner needs to know of a fit to say whether it is of any use."""

    best_status: int
    worst_status: int
    any_integer: bool
    first_step: int
    end_step: int
    most_known: int
    single: bool
    negative: str = ""  # a negative value and its place, if all the series were refused for one

    @classmethod
    def of_folds(
        cls, ensemble: Ensemble, batch: Batch, n_folds: int, single: bool
    ) -> list["FitSummary"]:
        """One for each of so many equal runs of series."""

        def by_fold(values: Array) -> Array:
            return values.reshape(n_folds, -1)

        columns = (
            by_fold(ensemble.status).min(axis=1),
            by_fold(ensemble.status).max(axis=1),
            by_fold(ensemble.by_series(lambda fit: fit.is_integer)).any(axis=1),
            by_fold(batch.first_step).min(axis=1),
            by_fold(batch.first_step + batch.length).max(axis=1),
            by_fold(ensemble.n_known).max(axis=1),
            np.full(n_folds, single),
        )
        return [cls(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    @classmethod
    def of(cls, ensemble: Ensemble, panel: Panel) -> "FitSummary":
        summary = cls.of_folds(ensemble, panel.batch, 1, panel.is_single)[0]
        if not summary.all_are(Status.SIGNED):
            return summary
        return summary._replace(negative=panel.value_at(int(np.argmax(panel.values < 0))))

    @classmethod
    def join(cls, parts: Sequence["FitSummary"]) -> "FitSummary":
        folds: Sequence[Callable[..., Any]] = (min, max, any, min, max, max, all, max)
        columns = zip(*parts, strict=True)
        return cls._make(fold(column) for fold, column in zip(folds, columns, strict=True))

    def all_are(self, status: Status) -> bool:
        return self.best_status == self.worst_status == status


class Learner(ABC):
    """Fits in two stages: ``learn`` what the series share, then ``fit`` each part under that state."""

    n_jobs: int | None
    cost = 1  # of fitting a series, relative to one recursive model

    @abstractmethod
    def check_options(self) -> None:
        """Refuse parameters that no data could mend."""

    @abstractmethod
    def check_data(self, panel: Panel) -> None:
        """Refuse values that the parameters rule out, whatever the fit."""

    def pools(self, n_series: int) -> bool:
        """Whether the fit of one among this many series may depend on the others."""
        return False

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        """The state that the series of all these batches share; None if they share nothing."""
        return None

    @abstractmethod
    def fit(self, state: Any, batch: Batch) -> Ensemble: ...

    def relearn(self, state: Any, batches: Sequence[Handle], backend: Backend) -> Handle:
        """As ``learn``, but keeping whatever a search chose for the old ``state``."""
        return self.learn(batches, backend)

    def refit(self, state: Any, batch: Batch, old: Ensemble) -> Ensemble:
        """As ``fit``, but keeping whatever a search chose for the batch's ``old`` ensemble."""
        return self.fit(state, batch)

    def fit_alone(self, batch: Batch) -> Ensemble:
        """Both stages, on one batch in memory."""
        return self.fit(self.learn([batch], LOCAL), batch)

    def refusal(self, summary: FitSummary, context: Context) -> str | None:
        """Why the fit is of no use, where the user can mend that."""
        if summary.all_are(Status.EMPTY):
            return "y has no known values: all are NaN. Pass at least a few observations."
        return None
