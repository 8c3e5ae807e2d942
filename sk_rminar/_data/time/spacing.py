"""Tell sparse rows on a fine grid from regular rows on a coarse one.

Sparse sales come at uneven intervals, of which the shortest are the most common. Rows that keep
to a longer stride are a coarser series with stray stamps, and filling between them would be wrong.
"""

from collections.abc import Callable
from math import lgamma, log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import Array
from sk_rminar._data.time.grids import DAY, dates, first_day, month_of
from sk_rminar._data.time.seasons import Periods, is_natural

# Rows keep a stride if this share of them, and at least this many, are on it. Random rows pass
# about once in a thousand times at the shortest length, and never at twice that.
_REGULAR_SHARE = 0.8
_MIN_INTERVALS = 7
# The odds against chance at which times that share a stride are taken to have it.
_ODDS = 500
# Dates keep to one part of the month if their places in it are this concentrated: within days.
_CONCENTRATED = 0.9
_SHORTEST_MONTH = 25  # in days: February, less a stamp that is a few days early
# An interval within this share of the usual one is on the stride: retail months are 4 or 5 weeks.
_TOLERANCE = 0.25
# Of random intervals about a third are under half the usual one.
_SHORT_SHARE = 0.1
# Stamps to the second that fill less than this share of their grid are events, not counts.
_EVENT_DENSITY = 0.01
# A panel's series are judged from this many intervals each, and this many in all.
_MIN_PER_SERIES = 3
_MIN_IN_ALL = 12
# Up to so many dates, before a pause of this length and so many times any other, have a wrong year.
_MOST_STRAYS = 3
_LONG_PAUSE = pd.Timedelta(days=180)
_PAUSE_RATIO = 20
_MIN_DATES = 60  # with fewer, the usual pause is not known

FIX = (
    "If the finer grid is right, say so with freq= in panel.forecast, or give each of its steps a "
    "row, as y.asfreq('D', fill_value=0) does."
)


class AmbiguousFrequency(ValueError):
    """Times keep to a ``stride`` of so many steps of the finer grid that holds them all."""

    stride = 0
    length: pd.Timedelta | None = None  # of a step; None for whole numbers

    def resolved_by(self, periods: Periods) -> Any:
        """Give the finer frequency, if a model's ``periods`` make sense only there."""
        if self.length is None:
            return 1 if self.stride in periods else None
        step = self.length // pd.Timedelta(microseconds=1)
        if not any(is_natural(period, step) for period in periods):
            return None
        return pd.offsets.Day() if step == DAY else to_offset(self.length)


def check_spacing(
    numbers: Array, step: int, name: Callable[[int], str], length: pd.Timedelta | None
) -> None:
    """Refuse sorted times that only a grid of ``step`` holds, if they keep to a longer stride."""
    places = (numbers - numbers[0]) // step
    jumps = np.diff(places)
    usual = int(np.sort(jumps)[len(jumps) // 2])
    # A long run of like intervals is a stretch that was recorded at another frequency.
    alike = (jumps[1:] > 1) & (np.abs(np.diff(jumps)) <= _TOLERANCE / 2 * jumps[1:])
    breaks = np.flatnonzero(np.r_[True, ~alike, True])
    run = int(np.diff(breaks).argmax())
    stretch = breaks[run + 1] - breaks[run] >= _MIN_IN_ALL
    usual = int(jumps[breaks[run]]) if stretch else usual
    if usual < 2:
        return
    needed = max(_REGULAR_SHARE * len(jumps), _MIN_INTERVALS)
    odd = None
    sizes, count = np.unique(jumps, return_counts=True)
    if (stride := int(sizes[count.argmax()])) > 1:
        phases, count = np.unique(places % stride, return_counts=True)
        if _beyond_chance(int(count.max()), len(places), stride):
            usual = stride
            odd = int(np.argmax(places % stride != phases[count.argmax()]))
    on_stride = np.abs(jumps - usual) <= _TOLERANCE * usual
    regular = usual >= _MIN_INTERVALS and len(jumps) > _MIN_PER_SERIES and on_stride.all()
    regular |= on_stride.sum() >= needed
    if length is not None and length < pd.Timedelta(days=1):
        regular |= len(jumps) >= 3 * _MIN_INTERVALS and (jumps <= usual / 2).mean() < _SHORT_SHARE
        regular |= length < pd.Timedelta(minutes=1) and len(places) < _EVENT_DENSITY * places[-1]
    if odd is None and not (regular or stretch):
        return
    odd = int(np.abs(jumps - usual).argmax()) + 1 if odd is None else odd
    texts = (str(k * (step if length is None else length)) for k in (usual, 1))
    apart, fine = (text.removesuffix(" 00:00:00").removeprefix("0 days ") for text in texts)
    error = AmbiguousFrequency(
        f"The frequency is in doubt: many times are about {apart} apart, but to hold them all, such "
        f"as {name(odd)}, takes a grid of {fine}, which would leave gaps between them. Put the times on one "
        f"grid, for example with round, to_period or resample. {FIX}"
    )
    # Where another stretch has a row at every step, the frequency has changed.
    if not (stretch and (places[_MIN_IN_ALL:] - places[:-_MIN_IN_ALL] == _MIN_IN_ALL).any()):
        error.stride = usual
        error.length = length
    raise error


def _beyond_chance(hits: int, n: int, stride: int) -> bool:
    """Whether so many of ``n`` times are on one stride. The first two only say which."""
    ways = lgamma(n + 1) - lgamma(hits + 1) - lgamma(n - hits + 1)
    return hits >= _REGULAR_SHARE * n and (hits - 2) * log(stride) - ways > log(_ODDS)


def check_months(days: Array, step: int) -> None:
    """Refuse dates that are monthly but for a few days, however many months are absent."""
    if len(days) < _MIN_INTERVALS or step > 7 or np.median(np.diff(days)) < _SHORTEST_MONTH:
        return
    start = first_day(month_of(days))
    end = first_day(month_of(days) + 1)
    turns = np.exp(2j * np.pi * (days - start) / (end - start))
    if abs(turns.mean()) > _CONCENTRATED:
        odd = dates(days[np.abs(turns - turns.mean()).argmax()])
        raise ValueError(
            f"The frequency is in doubt: the times are about monthly, but some, such as {odd}, are "
            f"on another day of the month. Make them months, with to_period('M'). {FIX}"
        )


def check_first_dates(times: pd.DatetimeIndex) -> None:
    """Refuse a few dates that lie long before all others. The years between would be steps."""
    times = times.unique().sort_values()
    if len(times) < _MIN_DATES:
        return
    pauses = times[1:] - times[:-1]
    at = int(pauses[:_MOST_STRAYS].argmax())
    if pauses[at] > max(_LONG_PAUSE, _PAUSE_RATIO * pauses[_MOST_STRAYS:].max()):
        raise ValueError(
            f"The date {times[at].date()} is {pauses[at].days:,} days before the next, "
            f"{times[at + 1].date()}, so its year may be mistyped. Correct or drop that row. If it "
            "is right, state the frequency, with freq= for a long frame or with y.asfreq(...)."
        )


class Spacing(NamedTuple):
    """By series, a summary of the intervals between its rows."""

    n_intervals: Array
    divisor: Array  # the greatest that they share; 0 if there are none
    stride: Array  # their mean, rounded
    near: Array  # how many are near that

    @classmethod
    def of(cls, steps: Array | None, bounds: Array) -> "Spacing":
        """Summarise the step of each row. ``steps`` is None if no series leaves one out."""
        count = np.diff(bounds) - 1
        if steps is None:
            return cls(count, np.minimum(count, 1), np.ones(len(count), np.float32), count)
        jumps = np.diff(steps, append=0)
        starts = bounds[:-1]
        jumps[bounds[1:] - 1] = 0
        stride = np.rint(np.add.reduceat(jumps, starts) / np.maximum(count, 1)).astype(np.float32)
        near = count
        if stride.max() > 1:
            own = np.repeat(stride, count + 1)
            near = np.add.reduceat(np.abs(jumps - own) <= _TOLERANCE * own, starts, dtype=np.int64)
        return cls(count, np.gcd.reduceat(jumps, starts), stride, near)


def coarse_series(spacing: Spacing, plain: bool) -> tuple[Array, bool]:
    """Find the series that skip steps regularly, and whether that is the rule in the panel.

    The grid is ``plain`` if its steps are equal, and so was not made to fit these very times.
    """
    n_within = spacing.n_intervals.sum()
    shared = np.gcd.reduce(spacing.divisor) if n_within > _MIN_PER_SERIES else 1
    if shared > 1 and (not plain or (n_within - 1) * log(shared) > log(_ODDS)):
        return np.flatnonzero(spacing.n_intervals), True
    judged = np.flatnonzero(spacing.n_intervals >= _MIN_PER_SERIES)
    count, divisor, stride, near = (values[judged] for values in spacing)
    if stride.max(initial=0) < 2:
        return judged[:0], False
    even = (stride > 1) & (near >= _REGULAR_SHARE * count)
    coarse = even | (divisor > 1)
    if 2 * coarse.sum() >= len(judged) and count[coarse].sum() >= _MIN_IN_ALL:
        return judged[coarse], True
    return judged[even & (count >= np.where(near == count, _MIN_IN_ALL, 2 * _MIN_IN_ALL))], False
