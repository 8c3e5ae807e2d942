"""How rows enter a catalogue's history: new, restated, returned, out of stock or absent."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.history import ACTIVE, History, Mark, Marks
from sk_rminar._data.long import Sales
from sk_rminar._data.panel import GAP_FILL, Panel

_FEW_RETURNS = 3  # more negative values must pass for returns on their series' own evidence


class PendingHistory(NamedTuple):
    """A history whose regressors and stock-outs are still to be filled in, in place."""

    history: History
    new_stockouts: Marks  # whose value is still the sales
    since: Array  # by series, the first step that is new or had a row
    holes: Array  # the new points that no row gave
    is_owned: bool = True  # its arrays are not those of the user's frame
    refused: Any = None  # by series, whether its new rows were skipped

    @classmethod
    def first(cls, sales: Sales, clip: bool, gaps: str) -> Self:
        """Start a history from a first frame. A panel that needs no change is not copied."""
        panel = sales.panel
        history = History.of(panel)
        if sales.at is None and sales.available is None and not clip:
            return cls(history, history.marks, panel.first, history.marks.series, is_owned=False)
        demand, marks = _demand(sales, clip)
        absent = np.ones(panel.offsets[-1], dtype=bool)
        absent[sales.row_points] = False
        values = np.full(panel.values.shape, GAP_FILL[gaps])
        values[0, sales.row_points] = demand
        panel = replace(panel, values=values, exog=panel.exog.copy())
        history = replace(history, panel=panel, marks=marks)
        if gaps == "zero" and sales.at is not None:
            history = _without_revivals(history, sales, np.arange(len(panel.first)), panel.first)
        return cls(history, marks.take(marks.informative), panel.first, np.flatnonzero(absent))

    @classmethod
    def after(cls, old: History, sales: Sales, clip: bool, gaps: str, latest: int) -> Self:
        """Add rows to a history whose present is ``latest``. Each replaces what its series had at that time."""
        panel, added, place = old.panel.with_room_for(sales.panel)
        demand, marks = _demand(sales, clip)
        own, steps = sales.panel.points(sales.row_points)
        series = place[own]
        values = panel.values[0]
        n_old = len(old.last_row)
        at = panel.positions(series, steps)
        marks = replace(marks, series=place[marks.series])
        given = np.zeros(len(values), dtype=bool)
        given[at] = True
        outdated = given[panel.positions(old.marks.series, old.marks.step)]
        repeated = _repeated(panel, old.marks.take(outdated), marks)
        before = values[at]
        held = panel.positions(marks.series[repeated], marks.step[repeated])
        estimates = values[held]  # a stock-out sent twice keeps its estimate
        values[at] = demand
        values[held] = estimates
        changed = _differ(before, values[at])
        if panel.exog.size:
            exog = sales.panel.exog[sales.row_points]
            exog = np.where(np.isnan(exog), panel.exog[at], exog)
            changed |= _differ(panel.exog[at], exog).any(axis=1)
            panel.exog[at] = exog
        holes = added[~given[added]]
        retired_at = None
        if old.retired.any():
            retired_at = np.r_[old.retirement, np.full(len(panel.first) - n_old, ACTIVE)]
            # While an item is not on sale, a time without a row says nothing of its demand.
            holes = holes[retired_at[panel.points(holes)[0]] == ACTIVE]
            retired_at[series[(demand > 0) & (steps > retired_at[series])]] = ACTIVE
        waiting = None
        if old.waiting.any():
            waiting = np.pad(old.waiting, (0, len(panel.first) - n_old))
            launch = np.where(waiting, ACTIVE, panel.first)
            launch[place] = np.minimum(launch[place], sales.panel.first)
            owner, step = panel.points(holes)
            holes = holes[step >= launch[owner]]
            waiting[place] = False
        values[holes] = GAP_FILL[gaps]
        end = panel.first - 1
        last_row = panel.first.copy()
        end[:n_old] = old.panel.last
        last_row[:n_old] = old.last_row
        earlier = np.where(np.pad(old.waiting, (0, len(end) - n_old)), ACTIVE, last_row)
        last_row[place] = np.maximum(last_row[place], sales.panel.last)
        restated = np.zeros(len(end), dtype=bool)
        stockouts = marks.take(marks.informative & ~repeated)
        restated[series[changed & (steps <= end[series])]] = True
        restated[stockouts.series[stockouts.step <= end[stockouts.series]]] = True
        marks = old.marks.take(~outdated) + marks
        history = History(panel, last_row, marks, restated, retired_at, waiting)
        history = _without_revivals(
            history, sales, place, earlier, None if gaps == "zero" else latest
        )
        since = end + 1
        since[place] = np.minimum(since[place], sales.panel.first)
        return cls(history, stockouts, since, holes)

    @classmethod
    def unchanged(cls, old: History) -> Self:
        """Copy a history that gets no new row."""
        history = replace(old, restated=np.zeros_like(old.restated))
        return cls(history, Marks.none(), old.panel.last + 1, Marks.none().series).copied()

    def copied(self) -> Self:
        panel = self.history.panel
        panel = replace(panel, values=panel.values.copy(), exog=panel.exog.copy())
        return self._replace(history=replace(self.history, panel=panel), is_owned=True)

    def until(self, latest: int, gaps: str) -> Self:
        """In a table of sales, give the series that have not stopped zeros up to the ``latest`` step.

        Those whose rows were refused, or have yet to start, get unknown values, so that later rows can
        follow on. The result has arrays of its own, so that it can be kept.
        """
        history = self.history
        is_unknown = self.refused | history.waiting
        is_due = history.waiting & ~history.retired
        history = replace(history, last_row=np.where(is_due, latest, history.last_row))
        old = self.history.panel
        silence = latest - history.last_row
        reach = history.last_row + np.minimum(silence, history.max_silence(silence))
        last = np.where(is_unknown, latest, reach if gaps == "zero" else old.last)
        last = np.where(history.retired, old.last, np.maximum(old.last, last))
        if (last == old.last).all():
            return self if self.is_owned else self.copied()
        panel, added = old.widened(old.first, last + 1)
        zeros = added[~is_unknown[panel.points(added)[0]]]
        panel.values[0, zeros] = 0.0
        holes = np.sort(np.r_[panel.positions(*old.points(self.holes)), zeros])
        return self._replace(history=replace(history, panel=panel), holes=holes, is_owned=True)

    def closed_at(self, steps: Array) -> Self:
        """Make the zeros at these steps unknown."""
        panel = self.history.panel
        series, own = np.nonzero((panel.first[:, None] <= steps) & (steps <= panel.last[:, None]))
        at = panel.positions(series, steps[own])
        if not (is_zero := panel.values[0, at] == 0).any():
            return self
        history = self.copied().history
        history.panel.values[0, at[is_zero]] = np.nan
        marks = history.marks + Marks.of(Mark.CLOSED, series[is_zero], steps[own[is_zero]])
        return self._replace(history=replace(history, marks=marks))

    def reopened(self, but: Array) -> Self:
        """Make the closed points zeros again, ``but`` at these steps."""
        marks = self.history.marks
        is_open = (marks.kind == Mark.CLOSED) & ~np.isin(marks.step, but)
        if not is_open.any():
            return self
        history = self.copied().history
        at = history.panel.positions(marks.series[is_open], marks.step[is_open])
        history.panel.values[0, at] = 0.0
        restated = history.restated | np.isin(np.arange(len(self.since)), marks.series[is_open])
        history = replace(history, marks=marks.take(~is_open), restated=restated)
        return self._replace(history=history, holes=np.union1d(self.holes, at))

    def excess_signed(self) -> int:
        """Count the signed series, less the others."""
        signed = series_stats(self.history.panel.batch).signed
        return 2 * int(signed.sum()) - len(signed)

    def with_few_returns_clipped(self, excess_signed: int) -> Self:
        """In a catalogue of counts, set to zero the returns of series too thin to show what they are.

        Those are a series' first negative value, or a few isolated ones that its sales outweigh.
        """
        history = self.history
        panel = history.panel
        if excess_signed >= 0 or not len(at := np.flatnonzero(panel.values[0] < 0)):
            return self
        series, steps = panel.points(at)
        rows, place = np.unique(series, return_inverse=True)
        stats = series_stats(panel.batch.take(rows))
        count = stats.n_negative + history.marks.count(Mark.RETURN, len(panel.first))[rows]
        are_few = (count <= _FEW_RETURNS) & (stats.mean > 0)
        are_few[place[1:][(np.diff(at) == 1) & (np.diff(series) == 0)]] = False
        is_return = (stats.signed & stats.is_integer & (are_few | (count == 1)))[place]
        if not is_return.any():
            return self
        values = panel.values.copy()
        marks = history.marks + Marks.of(Mark.RETURN, series, steps, values[0, at]).take(is_return)
        values[0, at[is_return]] = 0.0
        panel = replace(panel, values=values)
        return self._replace(history=replace(history, panel=panel, marks=marks))

    def with_carried_regressors(self) -> Self:
        """A zero without regressors takes those of the nearest row.

        Leaving such zeros out would count only the times with a sale. Taking a flag to be off there
        would make any flag look like a promotion.
        """
        panel = self.history.panel
        holes = self.holes[panel.values[0, self.holes] == 0]
        holes = holes[np.isnan(panel.exog[holes]).any(axis=1)]
        if not len(holes):
            return self
        series, steps = panel.points(holes)
        opens = (np.diff(holes, prepend=-2) > 1) | (np.diff(series, prepend=-1) > 0)
        run = np.cumsum(opens) - 1
        before = holes[opens][run] - 1
        after = holes[np.r_[opens[1:], True]][run] + 1
        after = np.where(after < panel.offsets[series + 1], after, before)
        earlier = panel.exog[before]
        later = panel.exog[after]
        is_nearer = (after - holes < holes - before)[:, None] & ~np.isnan(later)
        carried = np.where(np.isnan(earlier) | is_nearer, later, earlier)
        panel.exog[holes] = np.where(np.isnan(panel.exog[holes]), carried, panel.exog[holes])
        marks = self.history.marks + Marks.of(Mark.CARRIED, series, steps)
        return self._replace(history=replace(self.history, marks=marks))


def _without_revivals(
    history: History, sales: Sales, place: Array, earlier: Array, latest: int | None = None
) -> History:
    """Take back ``last_row`` where a series had stopped, and has since had rows but no sale.

    The series of ``sales`` are those at ``place``, and ``earlier`` has the last rows from before them.
    Only silence up to ``latest`` counts, if that is given. Any value of a signed series is as a sale.
    """
    panel = history.panel
    if (sales.panel.values[0, sales.panel.offsets[1:] - 1] > 0).all():
        return history
    own, steps = sales.panel.points(sales.row_points)
    series = place[own]
    is_sale = sales.panel.values[0, sales.row_points] > 0
    alive = np.minimum(earlier, history.last_row)
    np.maximum.at(alive, series[is_sale], steps[is_sale])
    is_later = steps > alive[series]
    series = series[is_later]
    steps = steps[is_later]
    before = np.where(np.diff(series, prepend=-1) != 0, alive[series], np.roll(steps, 1))
    silence = (steps if latest is None else np.minimum(steps, latest)) - before
    longest = np.zeros_like(alive)
    np.maximum.at(longest, series, silence)
    ends = np.flatnonzero(silence > replace(history, last_row=alive).max_silence(longest)[series])
    ends = ends[~series_stats(panel.batch.take(series[ends])).signed]
    last_row = history.last_row.copy()
    np.minimum.at(last_row, series[ends], before[ends])
    return replace(history, last_row=last_row)


def _demand(sales: Sales, clip: bool) -> tuple[Array, Marks]:
    """Give each row's demand as far as it is known, and mark the returns and the stock-outs."""
    panel = sales.panel
    at = sales.row_points
    marks = Marks.none()
    values = panel.values[0, at]
    if clip:
        rows = np.flatnonzero(values < 0)
        marks = Marks.of(Mark.RETURN, *panel.points(at[rows]), values[rows])
        values[rows] = 0.0
    if sales.available is not None:
        rows = np.flatnonzero(sales.available < 1)
        out = Marks.of(Mark.STOCKOUT, *panel.points(at[rows]), values[rows], sales.available[rows])
        marks = marks + out
        values[rows[~out.informative]] = np.nan
    return values, marks


def _differ(one: Array, other: Array) -> Array:
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


def _repeated(panel: Panel, old: Marks, new: Marks) -> Array:
    """Flag the new marks that are stock-outs which the old marks have already."""
    old = old.take(old.informative)
    if not len(old):
        return np.zeros(len(new), dtype=bool)
    known, wanted = (panel.positions(own.series, own.step) for own in (old, new))
    order = np.argsort(known)
    twin = order.take(np.searchsorted(known[order], wanted), mode="clip")
    same = (old.sold[twin] == new.sold) & (old.available[twin] == new.available)
    return same & (known[twin] == wanted) & new.informative
