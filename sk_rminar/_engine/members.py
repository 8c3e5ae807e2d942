"""The fits that together cover a batch, each of some of its series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._engine.fitting.fitted import Fitted
from sk_rminar._engine.prediction.predictive import Joined, Predictive, Request, gather
from sk_rminar._engine.prediction.recursive import RecursivePredictive


class Record(NamedTuple):
    """How one candidate did in a search."""

    params: dict[str, Any]
    score: float  # summed over the series that could have it
    n_series: int
    n_chosen: int


@dataclass(frozen=True, eq=False)
class Choice:
    """The forecaster's parameters that a search chose, and what it tried."""

    params: dict[str, Any]
    records: tuple[Record, ...] = ()


@dataclass(frozen=True, eq=False)
class BaseMember(ABC):
    """The fit of these increasing rows of a batch.

    Every kind of ``fit`` has the arrays ``status``, ``positive``, ``whole`` and ``n_known``, by
    series, and ``take(rows)``.
    """

    rows: Array
    fit: Any

    @abstractmethod
    def forecast(self, request: Request, series: Array) -> Predictive:
        """Of a request whose batch is these rows of the whole."""

    @property
    def needs_every_step(self) -> bool:
        """Whether regressors feed a recursion, so that steps which are not forecast need them too."""
        return False

    def select(self, rows: Array) -> Self:
        return replace(self, rows=rows, fit=self.fit.take(np.searchsorted(self.rows, rows)))

    def update(self, old: Batch, new: Batch) -> Self:
        """The same estimates, now that the whole batch ``old`` has grown or been revised to ``new``."""
        return self


@dataclass(frozen=True, eq=False)
class Member(BaseMember):
    """A recursive model. It keeps no state, and reads the history at each forecast."""

    fit: Fitted
    choice: Choice | None = None

    def forecast(self, request: Request, series: Array) -> Predictive:
        everyone = len(series) == len(self.rows)
        return RecursivePredictive(request, self.fit if everyone else self.select(series).fit)

    @property
    def needs_every_step(self) -> bool:
        return self.fit.spec.regressors.inner


Members = Sequence[BaseMember]


def recursive(members: Members) -> list[Member]:
    return [member for member in members if isinstance(member, Member)]


def by_series(members: Members, each: Callable[[Any], Array]) -> Array:
    """``each`` gives an array by series from a member's fit."""
    return gather([member.rows for member in members], [each(member.fit) for member in members])


def member_of(members: Members, row: int) -> Member:
    """The recursive fit of one series alone."""
    for member in recursive(members):
        if row in member.rows:
            return member.select(np.array([row]))
    raise TypeError(
        "This needs the coefficients of a recursive model, and this forecaster has none. "
        "Use one that has, such as RMINARForecaster."
    )


def needs_every_step(members: Members) -> bool:
    return any(member.needs_every_step for member in members)


def forecast(members: Members, request: Request) -> Predictive:
    if len(members) == 1:
        return members[0].forecast(request, members[0].rows)
    found = [(member, np.flatnonzero(np.isin(request.owner, member.rows))) for member in members]
    cases = [own for _, own in found if len(own)]
    parts = [member.forecast(*request.take(own)[::-1]) for member, own in found if len(own)]
    return Joined(request, cases, parts)
