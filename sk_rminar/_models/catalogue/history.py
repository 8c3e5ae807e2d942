"""How rows enter a catalogue's history: new, restated, returned, out of stock or absent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.panel import GAP_FILL, Panel
from sk_rminar._data.sales import Sales
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._models.catalogue.marks import Mark, Marks

# An item has stopped if it has had no row for longer than all of these. Sales at random times leave
# so many mean intervals empty once in a thousand.
_QUIET_DAYS = 28
_QUIET_STEPS = 6
_QUIET_INTERVALS = 7
_STRAY_SHARE = 0.05  # fewer series than this, far beyond all others, have a mistyped date


@dataclass(frozen=True, eq=False)
class History:
    """``panel`` has demand: sales, but for the ``marks``. It may go on beyond a series' last row."""

    panel: Panel
    last_row: Array
    marks: Marks

    def stopped(self, step: int) -> Array:
        """By series, whether it had been silent for too long at this step."""
        silence = step - self.last_row
        return silence > self.patience(silence)

    def patience(self, silence: Array) -> Array:
        """By series, the steps that it may go without a row, where its ``silence`` puts that in doubt."""
        least = least_patience(self.panel.calendar)
        out = np.full(len(silence), least)
        rows = np.flatnonzero(silence > least)
        if len(rows):
            span = (self.last_row - self.panel.first + 1)[rows]
            n_sales = series_stats(self.panel.batch.take(rows).window(0, span)).n_nonzero
            usual = _QUIET_INTERVALS * (span + least) // np.maximum(n_sales, 1)
            out[rows] = np.where(n_sales > 0, np.maximum(usual, least), least)
        return out


def least_patience(calendar: Calendar) -> int:
    """In steps. Plain numbers are taken for days."""
    spans = calendar.spans(calendar.anchor_step - np.array([_QUIET_DAYS, 0]))
    days = _QUIET_DAYS if spans is None else np.diff(spans[0].astype(np.int64))[0]
    return max(_QUIET_DAYS * _QUIET_DAYS // max(int(days), 1), _QUIET_STEPS)


def latest_step(last_rows: Sequence[Array], calendar: Calendar) -> int:
    """The catalogue's present, from every series' last row."""
    steps = np.sort(np.concatenate(last_rows))
    tail = steps[len(steps) - int(np.ceil(_STRAY_SHARE * len(steps))) :]
    breaks = np.flatnonzero(np.diff(tail) > least_patience(calendar))
    return int(tail[breaks[0]] if len(breaks) else tail[-1])


class Draft(NamedTuple):
    """A history that has arrays of its own, which the later stages of an update complete in place."""

    history: History
    restated: Array  # by series, whether its past has changed
    unsettled: Marks  # stock-outs whose value is still the sales
    since: Array  # by series, the first step that is new or had a row
    holes: Array  # the new points that no row gave

    @classmethod
    def of(cls, old: History) -> "Draft":
        """Without any new row."""
        untouched = np.zeros(len(old.last_row), dtype=bool)
        none = Marks.none()
        return cls(old, untouched, none, old.panel.last + 1, none.series).copied()

    def copied(self) -> "Draft":
        panel = self.history.panel
        panel = replace(panel, values=panel.values.copy(), exog=panel.exog.copy())
        return self._replace(history=replace(self.history, panel=panel))


def _demand(sales: Sales, clip: bool) -> tuple[Array, Marks]:
    """By row; and its marks, in the series' numbers of ``sales``."""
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


def first_draft(sales: Sales, clip: bool, gaps: str, own: bool = True) -> Draft:
    """Unless it must have its ``own`` arrays, a plain panel is taken as it is."""
    panel = sales.panel
    restated = np.zeros(len(sales.panel.first), dtype=bool)
    marks = Marks.none()
    if sales.at is None and sales.available is None and not clip:
        history = History(panel, panel.last, marks)
        draft = Draft(history, restated, marks, panel.first, marks.series)
        return draft.copied() if own else draft
    at = sales.row_points
    demand, marks = _demand(sales, clip)
    absent = np.ones(panel.offsets[-1], dtype=bool)
    values = np.full(panel.values.shape, GAP_FILL[gaps])
    absent[at] = False
    values[0, at] = demand
    history = History(replace(panel, values=values, exog=panel.exog.copy()), panel.last, marks)
    unsettled = marks.take(marks.informative)
    return Draft(history, restated, unsettled, panel.first, np.flatnonzero(absent))


def _differ(one: Array, other: Array) -> Array:
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


def next_draft(old: History, sales: Sales, clip: bool, gaps: str) -> Draft:
    """A row replaces what its series had at that time. Times without a row keep what they had."""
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
    values[holes] = GAP_FILL[gaps]
    end = panel.first - 1
    last_row = panel.first - 1
    end[:n_old] = old.panel.last
    last_row[:n_old] = old.last_row
    last_row[place] = np.maximum(last_row[place], sales.panel.last)
    restated = np.zeros(len(end), dtype=bool)
    unsettled = marks.take(marks.informative & ~repeated)
    restated[series[changed & (steps <= end[series])]] = True
    restated[unsettled.series[unsettled.step <= end[unsettled.series]]] = True
    history = History(panel, last_row, old.marks.take(~outdated) + marks)
    since = end + 1
    since[place] = np.minimum(since[place], sales.panel.first)
    return Draft(history, restated, unsettled, since, holes)


def _repeated(panel: Panel, old: Marks, new: Marks) -> Array:
    """Which of the new marks are stock-outs that the old ones have already."""
    old = old.take(old.informative)
    if not len(old):
        return np.zeros(len(new), dtype=bool)
    known, wanted = (panel.positions(own.series, own.step) for own in (old, new))
    order = np.argsort(known)
    twin = order.take(np.searchsorted(known[order], wanted), mode="clip")
    same = (old.sold[twin] == new.sold) & (old.available[twin] == new.available)
    return same & (known[twin] == wanted) & new.informative


def up_to_date(draft: Draft, latest: int, gaps: str, refused: Array) -> Draft:
    """In a table of sales, series that have not stopped get zeros up to the ``latest`` step.

    Those whose rows were ``refused`` get unknown values, so that later rows can follow on.
    """
    history = draft.history
    old = draft.history.panel
    silence = latest - history.last_row
    reach = history.last_row + np.minimum(silence, history.patience(silence))
    last = np.maximum(old.last, np.where(refused, latest, reach if gaps == "zero" else old.last))
    if (last == old.last).all():
        return draft
    panel, added = old.widened(old.first, last + 1)
    zeros = added[~refused[panel.points(added)[0]]]
    panel.values[0, zeros] = 0.0
    holes = np.sort(np.r_[panel.positions(*old.points(draft.holes)), zeros])
    return draft._replace(history=replace(history, panel=panel), holes=holes)


def with_carried_regressors(draft: Draft) -> Draft:
    """A zero without regressors takes those of the row before, but for a flag that the next has off.

    Leaving such zeros out would count only the times with a sale.
    """
    panel = draft.history.panel
    holes = draft.holes[panel.values[0, draft.holes] == 0]
    holes = holes[np.isnan(panel.exog[holes]).any(axis=1)]
    if not len(holes):
        return draft
    series, steps = panel.points(holes)
    opens = (np.diff(holes, prepend=-2) > 1) | (np.diff(series, prepend=-1) > 0)
    run = np.cumsum(opens) - 1
    before = holes[opens][run] - 1
    after = holes[np.r_[opens[1:], True]][run] + 1
    after = np.where(after < panel.offsets[series + 1], after, before)
    earlier = panel.exog[before]
    later = panel.exog[after]
    carried = np.where(np.isnan(earlier) | ((earlier == 1) & (later == 0)), later, earlier)
    panel.exog[holes] = np.where(np.isnan(panel.exog[holes]), carried, panel.exog[holes])
    marks = draft.history.marks + Marks.of(Mark.CARRIED, series, steps)
    return draft._replace(history=replace(draft.history, marks=marks))
