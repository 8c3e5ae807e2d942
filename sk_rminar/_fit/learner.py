"""How a panel becomes a fit, wherever its parts are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.panel import Panel
from sk_rminar._fit.members import Members, by_series
from sk_rminar._fit.status import Status


class Census(NamedTuple):
    """What the refusals need to know of the fit of some series."""

    best_status: int
    worst_status: int
    any_integer: bool
    first_step: int
    end_step: int
    most_known: int
    single: bool
    negative: str = ""  # a negative value and its place, if all the series were refused for one

    @classmethod
    def of_groups(
        cls, members: Members, batch: Batch, n_groups: int, single: bool
    ) -> list["Census"]:
        """One for each of so many equal runs of series."""

        def grouped(values: Array) -> Array:
            return values.reshape(n_groups, -1)

        status = grouped(by_series(members, lambda fit: fit.status))
        columns = (
            status.min(axis=1),
            status.max(axis=1),
            grouped(by_series(members, lambda fit: fit.is_integer)).any(axis=1),
            grouped(batch.first_step).min(axis=1),
            grouped(batch.first_step + batch.length).max(axis=1),
            grouped(by_series(members, lambda fit: fit.n_known)).max(axis=1),
            np.full(n_groups, single),
        )
        return [cls(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    @classmethod
    def of(cls, members: Members, panel: Panel) -> "Census":
        census = cls.of_groups(members, panel.batch, 1, panel.is_single)[0]
        if not census.all_are(Status.SIGNED):
            return census
        return census._replace(negative=panel.value_at(int(np.argmax(panel.values < 0))))

    @classmethod
    def joined(cls, parts: Sequence["Census"]) -> "Census":
        folds: Sequence[Callable[..., Any]] = (min, max, any, min, max, max, all, max)
        return cls._make(
            fold(column) for fold, column in zip(folds, zip(*parts, strict=True), strict=True)
        )

    def all_are(self, status: Status) -> bool:
        return self.best_status == self.worst_status == status


class Learner(ABC):
    """What series share is learned in rounds: each part of the panel is tallied, and the state
    advances on all the tallies. Each part is then fitted under the last state.

    A learner that shares nothing has the state None.
    """

    n_jobs: int | None
    max_rounds = 0
    cost = 1  # of fitting a series, relative to one model

    def pools(self, n_series: int) -> bool:
        """Whether the fit of one among this many series may depend on the others."""
        return False

    def start(self, context: Context) -> Any:
        return None

    def is_settled(self, state: Any) -> bool:
        return state is None

    def tally(self, state: Any, batch: Batch) -> Any:
        raise NotImplementedError

    def advance(self, state: Any, tallies: Sequence[Any]) -> Any:
        raise NotImplementedError

    @abstractmethod
    def fit(self, state: Any, batch: Batch) -> Members: ...

    def lasting(self, state: Any) -> Any:
        """The last state, without what holds only for the series that it was learned from."""
        return state

    def relearn(self, state: Any, context: Context, parts: Sequence[Any], defer: "Defer") -> Any:
        """As ``learn`` from batches, but keeping whatever a search chose for ``state``."""
        return learn(self, context, parts, defer)

    def refit(self, state: Any, batch: Batch, old: Members) -> Members:
        """As ``fit``, but keeping whatever a search chose for the batch's ``old`` members."""
        return self.fit(state, batch)

    @abstractmethod
    def check_options(self) -> None:
        """Refuse parameters that no data could mend."""

    def screen(self, panel: Panel) -> None:  # noqa: B027
        """Refuse values that the options rule out, whatever the fit."""

    def objection(self, census: Census, context: Context) -> str | None:
        """Why the fit is of no use, where the user can mend that."""
        if census.all_are(Status.EMPTY):
            return "y has no known values: all are NaN. Pass at least a few observations."
        return None


@dataclass(frozen=True, eq=False)
class Wrapper(Learner):
    """A learner around another, whose threads, rounds, cost, pooling and refusals it shares."""

    inner: Learner

    def __post_init__(self) -> None:
        for name in ("n_jobs", "max_rounds", "cost"):
            object.__setattr__(self, name, getattr(self.inner, name))

    def pools(self, n_series: int) -> bool:
        return self.inner.pools(n_series)

    def check_options(self) -> None:
        self.inner.check_options()

    def screen(self, panel: Panel) -> None:
        self.inner.screen(panel)

    def objection(self, census: Census, context: Context) -> str | None:
        return self.inner.objection(census, context)


def at_once(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


Defer = Callable[[Callable[..., Any]], Callable[..., Any]]


@dataclass(frozen=True)
class Stepwise:
    """A ``Defer`` for parts that are held elsewhere. ``result`` works a task out and brings it here."""

    defer: Defer
    result: Callable[[Any], Any]

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return self.defer(function)


def learn(
    learner: Learner, context: Any, parts: Sequence[Any], defer: Defer = at_once, start: Any = None
) -> Any:
    """The last state, from parts that are each a panel, a batch or None.

    ``defer`` wraps every call. With Dask's ``delayed`` the result is lazy, and has all the rounds
    that could be needed; those after the state has settled cost nothing but their tasks. With a
    ``Stepwise`` each round is worked out in turn, so there are none of those.
    """
    stepwise = isinstance(defer, Stepwise)
    result = defer.result if isinstance(defer, Stepwise) else lambda task: task
    state = result(defer(learner.start)(context)) if start is None else start
    for _ in range(learner.max_rounds):
        if (stepwise or defer is at_once) and learner.is_settled(state):
            break
        tallies = [defer(_tally)(learner, state, part) for part in parts]
        state = result(defer(_advance)(learner, state, tallies))
    return state


def run(learner: Learner, panel: Panel) -> Members:
    """The fit of a panel that is in memory, or else its refusal."""
    learner.screen(panel)
    members = fit_batch(learner, panel.batch)
    judge(learner, panel.context, [Census.of(members, panel)])
    return members


def fit_batch(learner: Learner, batch: Batch) -> Members:
    return learner.fit(learn(learner, batch.context, [batch]), batch)


def _tally(learner: Learner, state: Any, part: Panel | Batch | None) -> Any:
    if part is None or learner.is_settled(state):
        return None
    return learner.tally(state, part.batch if isinstance(part, Panel) else part)


def _advance(learner: Learner, state: Any, tallies: Sequence[Any]) -> Any:
    if learner.is_settled(state):
        return state
    return learner.advance(state, [tally for tally in tallies if tally is not None])


def judge(learner: Learner, context: Context, censuses: Sequence[Census | None]) -> None:
    """Raise if the fit of all the parts together is refused."""
    if objection := learner.objection(Census.joined([c for c in censuses if c]), context):
        raise ValueError(objection)
