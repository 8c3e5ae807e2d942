"""The seasonal periods, and what the filters make of them."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array, check_number
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.seasons import YEAR
from sk_rminar._kernels import direct
from sk_rminar._models.direct.model import DirectModel
from sk_rminar._warnings import warn

MAX_PERIOD = 100_000  # each phase takes memory in every series
N_PERIODS = 3
_STEPS_IN_A_DAY = 24  # cycles longer than a day of hours need longer memories
_MIN_HORIZON = 30  # that training covers
_MAX_SMOOTHING = 4  # phases on each side
_FORTNIGHTS = 26  # in a year: the long index is smoothed over about one on each side,
_THREE_DAYS = 10  # and a month's index over one part in so many
_WEEK = 7
# Days from 1 March 1968 to 1970. Counted from a leap day, a period of 365.25 gives the date.
_SINCE_LEAP_DAY = 671


def _check_period(name: str, value: Any) -> float:
    period = check_number(name, value, low=1)
    if period > MAX_PERIOD:
        raise ValueError(
            f"{name} is {value}, above the limit of {MAX_PERIOD:,}. Use coarser steps."
        )
    if 1 < period < 2:
        raise ValueError(f"{name} is {value}, shorter than two steps. Use sp=1 for no season.")
    return period


def _natural_periods(calendar: Calendar) -> list[float]:
    periods = list(calendar.seasons())
    if periods == [_WEEK, YEAR]:
        return [_WEEK, YEAR, YEAR / 12]
    if len(periods) > 2:  # a day and a week: a year of hours has too many phases to learn
        periods = periods[:-1]
    return [period for period in periods if period <= MAX_PERIOD][-2:]


def find_periods(sp: Any, calendar: Calendar) -> tuple[float, ...]:
    """The short period, the long one and a third, as far as there are any; ``(1,)`` for none."""
    if isinstance(sp, str) and sp != "auto":
        raise ValueError(f"sp={sp!r} is not an option. Use 'auto', a number or a list of numbers.")
    if isinstance(sp, str):
        periods = _natural_periods(calendar)
    elif isinstance(sp, list | tuple | range | np.ndarray):
        periods = sorted({_check_period("each period in sp", period) for period in sp} - {1})
        if len(periods) > N_PERIODS:
            warn(
                f"The direct forecaster follows at most {N_PERIODS} periods, so it leaves out "
                f"{', '.join(f'{period:g}' for period in periods[N_PERIODS:])}. Pass those that matter most."
            )
    elif (short := _check_period("sp", 1 if sp is None else sp)) > 1:
        periods = [short, *(p for p in _natural_periods(calendar) if p >= 2 * short)]
    else:
        periods = []
    return tuple(map(float, periods[:N_PERIODS] or [1]))


@dataclass(frozen=True)
class Seasons:
    """The periods of a fit, and the sizes that the filters derive from them."""

    periods: tuple[float, ...]

    @property
    def n_phases(self) -> list[int]:
        """By period; 0 where there is none."""
        return [*map(int, self.periods), 0, 0][:N_PERIODS]

    @property
    def smoothing(self) -> list[int]:
        """By period, the phases on each side that its index is smoothed over."""
        short, long, third = self.n_phases
        widths = (
            0 if long else max(short // _FORTNIGHTS, int(short > 2)),
            max(long // _FORTNIGHTS, 1),
            third // _THREE_DAYS,
        )
        return [min(width, _MAX_SMOOTHING) for width in widths]

    @property
    def long_lag(self) -> int:
        """The long period, rounded to whole short ones; without it, two short ones."""
        short, long, _ = self.n_phases
        return short * (round(long / short) or 2)

    @property
    def n_day_kinds(self) -> int:
        """The days of a week, where the short period is a day."""
        short, long, _ = self.n_phases
        return long // short if short < long <= _WEEK * short and long % short == 0 else 1

    @property
    def week(self) -> int:
        """The steps of a week where the short period is a day, and else of the short period."""
        return self.n_phases[0] * self.n_day_kinds

    @property
    def horizon(self) -> int:
        """The furthest that training looks. Forecasts go on beyond it."""
        short, long, _ = self.n_phases
        return max(_MIN_HORIZON, 2 * short if long else short)

    @property
    def snapshot_interval(self) -> int:
        """The steps between snapshots of the levels. It is prime to the period, to fall on every phase."""
        return next(r for r in count(self.horizon * 2 // 3) if math.gcd(r, self.n_phases[0]) == 1)

    @property
    def lookback(self) -> int:
        """The past values that the filters can read."""
        short = self.n_phases[0]
        reaches = (direct.PAST_CYCLES * short, direct.PAST_WEEKS * self.week, 3 * self.long_lag)
        return max(*reaches, *self.n_phases) + short + 1

    def positions(self, calendar: Calendar, steps: Array) -> Array:
        """By step: its phase in each period, and its kind of day."""
        out = np.zeros((len(steps), N_PERIODS + 1), dtype=np.int64)
        clock = calendar.clock(steps) if len(steps) else steps
        for j, period in enumerate(self.periods):
            phase = clock % int(period) if period % 1 == 0 else _uneven_phase(clock, period)
            out[:, j] = np.minimum(phase, int(period) - 1)
        out[:, -1] = clock // self.n_phases[0] % self.n_day_kinds
        return out


def _uneven_phase(clock: Array, period: float) -> Array:
    return (clock + _SINCE_LEAP_DAY + 0.75) % period


class FilterSetup(NamedTuple):
    """What all the series of one fit share, as the kernel reads it."""

    model: DirectModel
    seasons: Seasons
    signed: bool

    @property
    def discounts(self) -> list[float]:
        """By half-life, the weight that a level's sums keep in one step."""
        half_lives = np.array(self.model.filters.half_lives)
        stretch = max(1, self.seasons.n_phases[0] / _STEPS_IN_A_DAY) ** np.linspace(
            0, 1, len(half_lives)
        )
        return (0.5 ** (1 / (half_lives * stretch))).tolist()
