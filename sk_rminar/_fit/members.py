"""The fits that together cover a batch, each of some of its series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.averaged import AveragedPredictive
from sk_rminar._forecast.bounded import BoundedPredictive
from sk_rminar._forecast.predictive import Joined, Predictive, Request, gather
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive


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

    Every kind of ``fit`` has the arrays ``status``, ``non_negative``, ``whole`` and ``n_known``, by
    series, and ``take(rows)``.
    """

    rows: Array
    fit: Any
    upper: float | str | None = field(default=None, kw_only=True)  # as in Spec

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

    # A panel in parts is updated in two passes, since a fit may lean on how the whole has moved.

    def news(self, batch: Batch) -> dict[Any, Any]:
        """What its rows of the whole ``batch`` tell the fits with the same key, in any part."""
        return {}

    def follow(self, batch: Batch, restated: Array, news: dict[Any, list[Any]]) -> Self:
        """As ``update``, given all the ``news``, and by series whether its past has changed."""
        return self

    def lean(self, batch: Batch, n_parts: int) -> Self:
        """Without what only saves time, if a panel of so many such batches is too large for it."""
        return self

    def latecomer(self) -> Self:
        """For series that the state was not learned from, and which so have no ``news``."""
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


@dataclass(frozen=True, eq=False)
class Averaged(Sequence[BaseMember]):
    """As a sequence it is the members ``own``. Forecasts average those with the ``partners``.

    ``weight``, by series, is that of ``own``.
    """

    own: list[BaseMember]
    partners: list[BaseMember]
    weight: Array

    def __len__(self) -> int:
        return len(self.own)

    def __getitem__(self, number: Any) -> Any:
        return self.own[number]


def every_member(members: Members) -> list[BaseMember]:
    return [*members, *(members.partners if isinstance(members, Averaged) else [])]


def mapped(members: Members, change: Callable[[BaseMember], BaseMember]) -> Members:
    own = [change(member) for member in members]
    if not isinstance(members, Averaged):
        return own
    return replace(members, own=own, partners=list(map(change, members.partners)))


def updated(members: Members, old: Batch, new: Batch) -> Members:
    return mapped(members, lambda member: member.update(old, new))


def selected(members: Members, rows: Array) -> Members:
    """The members of the batch that has just these increasing rows."""
    own = []
    for member in members:
        if len(kept := member.rows[np.isin(member.rows, rows)]):
            part = member if len(kept) == len(member.rows) else member.select(kept)
            own.append(replace(part, rows=np.searchsorted(rows, kept)))
    if not isinstance(members, Averaged):
        return own
    return Averaged(own, list(selected(members.partners, rows)), members.weight[rows])


def placed(rows: Sequence[Array], parts: Sequence[Members]) -> Members:
    """The members of a whole batch, from those of its parts, which are all averaged or none."""
    own = [
        replace(member, rows=place[member.rows])
        for place, part in zip(rows, parts, strict=True)
        for member in part
    ]
    if not (averaged := [part for part in parts if isinstance(part, Averaged)]):
        return own
    partners = placed(rows, [part.partners for part in averaged])
    return Averaged(own, list(partners), gather(rows, [part.weight for part in averaged]))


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


def upper_of(members: Members) -> float | str | None:
    first = members[0]
    return first.fit.spec.upper if isinstance(first, Member) else first.upper


def forecast(members: Members, request: Request) -> Predictive:
    found = _unbounded(members, request)
    upper = upper_of(members)
    return found if upper is None else BoundedPredictive(request, found, upper)


def _unbounded(members: Members, request: Request) -> Predictive:
    if isinstance(members, Averaged):
        return _average(members, request)
    if len(members) == 1:
        return members[0].forecast(request, members[0].rows)
    found = [(member, np.flatnonzero(np.isin(request.owner, member.rows))) for member in members]
    cases = [own for _, own in found if len(own)]
    parts = [member.forecast(*request.take(own)[::-1]) for member, own in found if len(own)]
    return Joined(request, cases, parts)


def _average(members: Averaged, request: Request) -> Predictive:
    """A side without weight is not asked, so it costs nothing and cannot spoil the other."""
    weight = members.weight[request.owner]
    cases = []
    parts = []
    own = _unbounded(members.own, request)
    partners = _unbounded(members.partners, request)
    for chosen, whole in (
        (weight == 1, own),
        (weight == 0, partners),
        ((weight > 0) & (weight < 1), AveragedPredictive(request, own, partners, weight)),
    ):
        if chosen.all():
            return whole
        if chosen.any():
            cases.append(np.flatnonzero(chosen))
            parts.append(whole.take(cases[-1]))
    return Joined(request, cases, parts)
