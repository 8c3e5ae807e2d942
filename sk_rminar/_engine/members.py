"""The fits that together cover a batch, each of some of its series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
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
class Member:
    """The fit of these increasing rows of a batch."""

    rows: Array
    fit: Fitted
    choice: Choice | None = None

    def forecast(self, request: Request, series: Array) -> Predictive:
        """Of a request whose batch is these rows of the whole."""
        everyone = len(series) == len(self.rows)
        return RecursivePredictive(request, self.fit if everyone else self.select(series).fit)

    def select(self, rows: Array) -> "Member":
        return replace(self, rows=rows, fit=self.fit.take(np.searchsorted(self.rows, rows)))


Members = Sequence[Member]


def by_series(members: Members, each: Callable[[Fitted], Array]) -> Array:
    return gather([member.rows for member in members], [each(member.fit) for member in members])


def member_of(members: Members, row: int) -> Member:
    """The fit of one series alone."""
    return next(member for member in members if row in member.rows).select(np.array([row]))


def needs_every_step(members: Members) -> bool:
    """Whether regressors feed a recursion, so that steps which are not forecast need them too."""
    return any(member.fit.spec.regressors.inner for member in members)


def forecast(members: Members, request: Request) -> Predictive:
    if len(members) == 1:
        return members[0].forecast(request, members[0].rows)
    found = [(member, np.flatnonzero(np.isin(request.owner, member.rows))) for member in members]
    cases = [own for _, own in found if len(own)]
    parts = [member.forecast(*request.take(own)[::-1]) for member, own in found if len(own)]
    return Joined(request, cases, parts)
