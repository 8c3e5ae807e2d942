"""Times in an update at which no series has a row: a closure, files yet to come, or a wrong date."""

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.history import Mark, silence_floor
from sk_rminar._data.rows import place_name
from sk_rminar._fit.part import Part
from sk_rminar._warnings import warn
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._input import ParsedInput
from sk_rminar.panel._reading import PartRows

_BUSY_SERIES = 10  # where so many usually sell, chance leaves a step empty once in 20,000
_RECENT_CYCLES = 3  # that show what is usual at a phase
_LONGEST_CYCLE = 2016  # a week of five minutes


def _steps_of(reading: PartRows) -> Array:
    sales = reading.sales
    return np.unique(sales.panel.points(sales.row_points)[1]) if sales else np.zeros(0, np.int64)


def row_steps(source: ParsedInput) -> Array:
    """List the steps at which some series has a row."""
    backend = source.backend
    return np.unique(np.concatenate(backend.compute(*backend.map(_steps_of, source.readings))))


def _n_selling(part: Part, first: int, n_steps: int) -> Array:
    """Count the series that sold at each of these steps."""
    panel = part.panel
    start = np.maximum(panel.first, first)
    length = (np.minimum(panel.last + 1, first + n_steps) - start).clip(0)
    values = panel.values[0, ragged_range(panel.positions(np.arange(len(start)), start), length)]
    return np.bincount(ragged_range(start - first, length), np.abs(values) > 0, n_steps)


def closed_steps(old: Catalogue, given: Array, end: int) -> Array:
    """Find the new steps up to ``end`` that have no row, though many series usually sell then."""
    present = old.shared.latest
    silent = np.setdiff1d(np.arange(present + 1, end + 1), given)
    if not len(silent):
        return silent
    cycles = [own for own in old.shared.calendar.seasons() if own <= _LONGEST_CYCLE and not own % 1]
    period = int(max(cycles, default=1))
    n_steps = _RECENT_CYCLES * period
    counts = sum(old.map(_n_selling, first=present + 1 - n_steps, n_steps=n_steps))
    is_busy = np.reshape(counts, (-1, period)).max(axis=0) >= _BUSY_SERIES
    return silent[is_busy[(silent - present - 1) % period]]


def _is_too_long(part: Part, pause: int) -> bool:
    return bool((part.history.max_silence(np.full(len(part.late), pause)) < pause).any())


def _marked_closed(part: Part) -> Array:
    marks = part.history.marks
    return np.unique(marks.step[marks.kind == Mark.CLOSED])


def check_pauses(old: Catalogue, source: ParsedInput, new: Catalogue) -> None:
    """Refuse a pause that is long enough to stop an item, and name one that was taken for a closure."""
    present = old.shared.latest
    latest = new.shared.latest
    calendar = new.shared.calendar
    if latest - present > silence_floor(calendar):
        steps = np.union1d(row_steps(source).clip(present, latest), [present])
        at = np.diff(steps).argmax()
        if any(old.map(_is_too_long, pause=steps[at + 1] - steps[at])):
            start, end = (place_name(None, calendar, 0, step) for step in steps[at : at + 2])
            raise ValueError(
                f"No series has a row between {start} and {end}, so the update's dates may be mistyped. "
                "Correct them, or first send the rows between. If the pause is real, give one series a "
                "row at each of those times, with 0 or NaN, or fit again on all the data."
            )
    if latest - present > 1:
        closed = np.unique(np.concatenate(new.map(_marked_closed)))
        if len(closed := closed[closed > present]):
            start, end = (place_name(None, calendar, 0, step) for step in closed[[0, -1]])
            warn(
                f"No series has a row at {len(closed):,} time(s) from {start} to {end}, though many "
                "usually sell then. That is read as a closure, which says nothing of demand. If rows "
                "are missing, send them. If these rows have the wrong date, load the last saved model."
            )
