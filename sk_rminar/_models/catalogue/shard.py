"""One part of a catalogue with its fit, and what all the parts share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit import members as fits
from sk_rminar._fit import report
from sk_rminar._fit.fitted_panel import leaves_support
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.members import Averaged, Members, by_series
from sk_rminar._fit.status import Status
from sk_rminar._forecast.bounded import BoundedPredictive
from sk_rminar._forecast.predictive import Joined, Predictive, Request
from sk_rminar._models.catalogue.borrowing import YOUNG, BorrowedPredictive, Peers
from sk_rminar._models.catalogue.history import Draft, History
from sk_rminar._models.recursive.fitting.fitted import Fitted

# An item that came after the fit is fitted again each night until it has this many values, and
# from then on whenever it has grown by this factor.
_GROWN_UP = 28
_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class Commons:
    """``latest`` is the catalogue's present step, and ``state`` the learner's."""

    calendar: Calendar
    encoder: Encoder
    seed: int
    earliest: int = 0
    latest: int = 0
    state: Any = None
    supports: tuple[int, ...] = ()  # of the series that the state was learned from
    peers: Peers | None = None

    @property
    def context(self) -> Context:
        return Context(self.encoder.names, self.calendar)


def supports_of(batch: Batch) -> Array:
    """By series: 0 for counts, 1 for other values that are not negative, and 2 for signed ones."""
    facts = series_stats(batch)
    return np.where(facts.signed, 2, ~facts.is_integer)


@dataclass(frozen=True, eq=False)
class Shard:
    history: History
    members: Members
    late: Array  # by series, whether it came after the state was learned
    restated: Array  # and whether the last update changed its past

    def lean(self, n_parts: int) -> "Shard":
        """Without the states that a catalogue of so many parts like this cannot afford to keep."""
        batch = self.history.panel.batch
        return replace(self, members=fits.mapped(self.members, lambda m: m.lean(batch, n_parts)))

    def borrowers(self, peers: Peers | None) -> Array:
        """The young series that have no sale yet, or that came late and have no pooled fit."""
        out = np.zeros(len(self.late), dtype=bool)
        members = self.members
        rows = np.flatnonzero(by_series(members, lambda fit: fit.n_known) < YOUNG)
        if peers and len(rows):
            facts = series_stats(self.history.panel.batch.take(rows))
            alone = (
                by_series(members, _stands_alone) & self.late & (not isinstance(members, Averaged))
            )
            young = (facts.n_known < YOUNG) & facts.is_integer & ~facts.signed
            out[rows] = young & ((facts.n_nonzero == 0) | alone[rows])
        return out

    def forecast(self, request: Request, peers: Peers | None) -> Predictive:
        borrows = self.borrowers(peers)[request.owner]
        if peers is None or not borrows.any():
            return fits.forecast(self.members, request)
        cases = [np.flatnonzero(~borrows), np.flatnonzero(borrows)]
        borrowed: Predictive = BorrowedPredictive(request, peers)
        if (upper := fits.upper_of(self.members)) is not None:
            borrowed = BoundedPredictive(request, borrowed, upper)
        if borrows.all():
            return borrowed
        whole = [fits.forecast(self.members, request), borrowed]
        return Joined(request, cases, [own.take(at) for own, at in zip(whole, cases, strict=True)])


def _stands_alone(fit: Any) -> Array:
    return (fit.status >= Status.CONSTANT) | (isinstance(fit, Fitted) and not fit.method.pooled)


class Roles(NamedTuple):
    """The rows of an updated part, by what their fit needs."""

    kept: Array
    renewed: Array  # a new fit under the state
    strangers: Array  # a state of their own, for the catalogue had no series of their support


def roles_of(old: Shard | None, draft: Draft, supports: Sequence[int], reestimate: bool) -> Roles:
    batch = draft.history.panel.batch
    stale = np.ones(len(batch), dtype=bool)
    if old is not None:
        stale[: len(old.late)] = _outgrown(old, draft)
    if reestimate:
        stale |= ~np.isin(supports_of(batch), supports)
    rows = np.flatnonzero(stale)
    known = np.isin(supports_of(batch.take(rows)), supports)
    return Roles(np.flatnonzero(~stale), rows[known], rows[~known])


def _outgrown(old: Shard, draft: Draft) -> Array:
    """By series of ``old``, whether its estimates cannot serve its new history."""
    before = old.history.panel
    n = len(old.late)
    members = old.members
    batch = draft.history.panel.batch.take(slice(n))
    status = report.statuses(members)
    n_known = by_series(members, lambda fit: fit.n_known)
    restated = draft.restated[:n]
    skip = np.where(restated, 0, before.known)
    fresh = batch.window(skip, batch.length - skip)
    stale = batch.first_step != before.first
    for member in fits.every_member(members):
        rows = member.rows
        fit = member.fit
        stale[rows] |= leaves_support(fresh.take(rows), fit.non_negative, fit.is_integer)
    changed = (fresh.length > 0) & (old.late | (status >= Status.CONSTANT) | (n_known < YOUNG))
    rows = np.flatnonzero(changed)
    facts = series_stats(batch.take(rows))
    status = status[rows]
    n_known = n_known[rows]
    grown = (n_known < _GROWN_UP) | (facts.n_known >= _GROWTH * n_known)
    mended = np.select(
        [status == Status.CONSTANT, status == Status.SIGNED],
        [~facts.constant | restated[rows], ~facts.signed],
        (status > Status.CONSTANT) | (n_known < YOUNG),
    )
    stale[rows] |= mended | (old.late[rows] & grown)
    return stale


def refreshed(
    learner: Learner,
    old: Shard | None,
    draft: Draft,
    roles: Roles,
    states: tuple[Any, Any],
    reestimate: bool,
) -> Shard:
    """With each series fitted as its role says. ``states`` are the catalogue's and the strangers'."""
    batch = draft.history.panel.batch
    parts = []
    late = np.ones(len(batch), dtype=bool)
    if old is not None:
        late[: len(old.late)] = old.late
        if len(roles.kept):
            parts.append(fits.selected(old.members, roles.kept))
    if reestimate and parts:
        parts[0] = learner.refit(states[0], batch.take(roles.kept), parts[0])
    if len(roles.renewed):
        members = learner.fit(states[0], batch.take(roles.renewed))
        parts.append(members if reestimate else fits.mapped(members, lambda m: m.latecomer()))
    if len(roles.strangers):
        parts.append(learner.fit(states[1], batch.take(roles.strangers)))
    members = fits.placed([rows for rows in roles if len(rows)], parts)
    return Shard(draft.history, members, late, draft.restated)


def news_of(shard: Shard) -> list[dict[Any, Any]]:
    batch = shard.history.panel.batch
    return [member.news(batch) for member in fits.every_member(shard.members)]


def gathered(parts: Sequence[list[dict[Any, Any]] | None]) -> dict[Any, list[Any]]:
    news: dict[Any, list[Any]] = {}
    for told in (told for part in parts for told in part or []):
        for key, item in told.items():
            news.setdefault(key, []).append(item)
    return news


def following(shard: Shard, news: dict[Any, list[Any]]) -> Shard:
    batch = shard.history.panel.batch
    members = fits.mapped(shard.members, lambda m: m.follow(batch, shard.restated, news))
    return replace(shard, members=members)
