"""Times at which no series sold: a closure, files yet to come, or a wrong date."""

from operator import attrgetter

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.history import Mark, silence_floor
from sk_rminar._data.rows import place_name
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.part import Part
from sk_rminar._forecast.predictive import Request
from sk_rminar._warnings import warn
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._input import ParsedInput
from sk_rminar.panel._reading import PartRows

_BUSY_SERIES = 10  # where so many usually sell, chance leaves a step empty once in 20,000
_RECENT_CYCLES = 3  # that show what is usual at a phase
_LONGEST_CYCLE = 2016  # a week of five minutes
_FLOORS_IN_A_YEAR = 13  # of the silence that stops an item
# A model has learned a closed day if it forecasts under this share of the usual total.
_FORESEEN_SHARE = 0.1
_TRICKLE = 0.05  # of the median number of series that sell: a stray sale does not end a closure
_ROUGH_PATHS = 20  # for means that only paths can give


def _steps_of(reading: PartRows, sold: bool) -> Array:
    if not (sales := reading.sales):
        return np.zeros(0, np.int64)
    at = sales.row_points
    return np.unique(
        sales.panel.points(at[np.abs(sales.panel.values[0, at]) > 0] if sold else at)[1]
    )


def _row_steps(source: ParsedInput, sold: bool = False) -> Array:
    """List the steps at which some series has a row, or one that says that it ``sold``."""
    backend = source.backend
    found = backend.map(_steps_of, source.readings, sold=sold)
    return np.unique(np.concatenate(backend.compute(*found)))


def _tally(part: Part, first: int, last: int) -> Array:
    """By step: the number of series with a zero, the number that sold, and their total."""
    panel = part.panel
    start = np.maximum(panel.first, first)
    length = (np.minimum(panel.last, last) + 1 - start).clip(0)
    values = panel.values[0, ragged_range(panel.positions(np.arange(len(start)), start), length)]
    steps = ragged_range(start - first, length)
    has_returns = np.repeat(part.ensemble.by_series(attrgetter("non_negative")), length)
    sales = np.fmax(np.where(has_returns, values, np.abs(values)), 0)
    weights = values == 0, sales > 0, sales
    return np.array([np.bincount(steps, own, last + 1 - first) for own in weights])


def _expected_total(part: Part, start: int, steps: Array) -> Array:
    """Forecast the total of these steps from the values before ``start``, given the regressors."""
    panel = part.panel
    series = np.flatnonzero((panel.first < start) & (panel.last >= steps[-1]))
    if not len(series):
        return np.zeros(len(steps))
    ahead = np.tile(steps + 1 - start, (len(series), 1))
    known = start - panel.first[series]
    request = Request(panel.batch, series, known, ahead, seed=part.seed, max_paths=_ROUGH_PATHS)
    return np.abs(part.ensemble.forecast(request).mean()).sum(axis=0)


def _in_season(runs: Array, calendar: Calendar) -> Array:
    """Flag the silent runs that do not come a year after one long enough to stop an item."""
    year = max(calendar.seasons(), default=np.inf)
    start, end = runs[runs[:, 1] - runs[:, 0] >= silence_floor(calendar)].T + year
    return ~((start < runs[:, 1:]) & (end > runs[:, :1])).any(axis=1)


def _first_step(part: Part) -> int:
    return int(part.panel.first.min())


def find_closures(catalogue: Catalogue, since: int) -> Array:
    """Find the steps with zeros and hardly a sale, though many series usually sell and were forecast to.

    Only the silent runs that reach ``since`` are looked at, each against the cycles before it.
    """
    calendar = catalogue.shared.calendar
    last = catalogue.shared.latest
    closed = np.zeros(0, np.int64)
    if since > last:
        return closed
    earliest = min(catalogue.map(_first_step))
    recent = catalogue.map(_tally, first=max(since, earliest), last=last)
    n_zeros, n_selling, _ = np.sum(recent, axis=0)
    if (n_selling > _TRICKLE * (n_zeros + n_selling)).all():
        return closed
    cycles = [own for own in calendar.seasons() if own <= _LONGEST_CYCLE and not own % 1]
    period = int(max(cycles, default=1))
    n_usual = _RECENT_CYCLES * period
    two_years = 2 * _FLOORS_IN_A_YEAR * silence_floor(calendar)
    first = max(since - two_years, earliest) - n_usual
    n_zeros, n_selling, total = np.sum(catalogue.map(_tally, first=first, last=last), axis=0)
    has_begun = np.logical_or.accumulate(n_selling > 0)
    trickle = _TRICKLE * np.median(n_selling[has_begun]) if has_begun.any() else 0
    is_silent = has_begun & (n_selling <= trickle)
    runs = np.flatnonzero(np.diff(is_silent, prepend=False, append=False)).reshape(-1, 2)
    is_judged = (runs[:, 0] >= n_usual) & (runs[:, 1] > since - first) & _in_season(runs, calendar)
    for start, end in runs[is_judged]:
        at = start + np.flatnonzero(n_zeros[start:end])
        usual = start - n_usual + (at - start) % period + np.arange(0, n_usual, period)[:, None]
        is_busy = n_selling[usual].max(axis=0) >= _BUSY_SERIES
        # One open Sunday does not make the next a closure.
        is_busy &= 2 * ((n_zeros > 0) & is_silent)[usual].sum(axis=0) < _RECENT_CYCLES
        if len(steps := first + at[is_busy]):
            expected = sum(catalogue.map(_expected_total, start=first + start, steps=steps))
            least = _FORESEEN_SHARE * np.median(total[usual[:, is_busy]], axis=0)
            closed = np.r_[closed, steps[~(expected < np.maximum(least, _BUSY_SERIES))]]
    return closed


def _is_too_long(part: Part, pause: int) -> bool:
    return bool((part.history.max_silence(np.full(len(part.late), pause)) < pause).any())


def _marked_closed(part: Part) -> Array:
    marks = part.history.marks
    return np.unique(marks.step[marks.kind == Mark.CLOSED])


def _closed_steps(catalogue: Catalogue) -> Array:
    return np.unique(np.concatenate(catalogue.map(_marked_closed)))


def still_closed(old: Catalogue, source: ParsedInput, reestimate: bool) -> tuple[Array, int]:
    """List the steps of earlier closures at which the source brings no sale, and the first to judge anew."""
    closed = _closed_steps(old)
    if reestimate:  # last year's zeros must be seen, for a yearly closure to be learned
        year = _FLOORS_IN_A_YEAR * silence_floor(old.shared.calendar)
        closed = closed[closed > old.shared.latest - year]
    has_sale = np.isin(closed, _row_steps(source, sold=True) if len(closed) else [])
    return closed[~has_sale], closed[has_sale].min(initial=old.shared.latest + 1)


def check_pauses(old: Catalogue, source: ParsedInput, new: Catalogue) -> None:
    """Refuse a pause that is long enough to stop an item."""
    present = old.shared.latest
    latest = new.shared.latest
    calendar = new.shared.calendar
    if latest - present > silence_floor(calendar):
        steps = np.union1d(_row_steps(source).clip(present, latest), [present])
        at = np.diff(steps).argmax()
        if any(old.map(_is_too_long, pause=steps[at + 1] - steps[at])):
            start, end = (place_name(None, calendar, 0, step) for step in steps[at : at + 2])
            raise ValueError(
                f"No series has a row between {start} and {end}, so the update's dates may be mistyped. "
                "Correct them, or first send the rows between. If the pause is real, give one series a "
                "row at each of those times, with 0 or NaN, or fit again on all the data."
            )


def warn_about_closures(new: Catalogue, old: Catalogue | None = None) -> None:
    """Name the times that were taken for a closure, but for those that the ``old`` catalogue had."""
    closed = np.setdiff1d(_closed_steps(new), _closed_steps(old)) if old else _closed_steps(new)
    if len(closed):
        start, end = (place_name(None, new.shared.calendar, 0, step) for step in closed[[0, -1]])
        warn(
            f"Next to nothing was sold at {len(closed):,} time(s) from {start} to {end}, though many series "
            "usually sell then. That is read as a closure, which says nothing of demand. If sales "
            "are missing, send them. If these rows have the wrong date, load the last saved model."
        )
