"""The periods, such as weeks, over which the steps of a forecast are added up."""

import re
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from sk_rminar._common import MAX_HORIZON, Array, check_whole
from sk_rminar._data.time.calendar import Calendar

_DAY = pd.Timedelta(days=1)


class Periods(NamedTuple):
    """Runs of the steps of a query. Each is labelled with a time."""

    starts: Array  # the place of its first step
    times: pd.Index
    is_partial: Array | None = None  # some of its steps are not forecast; None if each is one step

    @classmethod
    def of(cls, freq: Any, calendar: Calendar, origin: int, steps: Array) -> Self:
        """Group these steps after the origin by a frequency of pandas, or into runs of ``freq`` steps."""
        if freq is None:
            return cls(np.arange(len(steps)), calendar.times_at(origin + steps))
        # One step more on either side shows whether the first and the last period are whole.
        around = np.arange(steps[-1] + 2)
        if isinstance(freq, Integral):
            length = check_whole("freq", freq, 1, MAX_HORIZON)
            number = -(-around // length)
            labels = calendar.times_at(origin + length * np.arange(number[-1] + 1))
        else:
            number, labels = _resampled(freq, calendar, origin + around)
        used, starts, counts = np.unique(number[steps], return_index=True, return_counts=True)
        return cls(starts, labels[used], counts < np.bincount(number)[used])

    def add_up(self, values: Array) -> Array:
        """Sum values by case and step, and perhaps by path, over each period."""
        return values if self.is_partial is None else np.add.reduceat(values, self.starts, axis=1)

    def label(self, table: pd.DataFrame, time_col: Any) -> pd.DataFrame:
        """Give a table, whose rows go through the periods in turn, its times and ``partial``."""
        period = np.arange(len(table)) % len(self.starts)
        table[time_col] = self.times[period]
        return table if self.is_partial is None else table.assign(partial=self.is_partial[period])


def _read_offset(freq: Any) -> Any:
    """Read a frequency whose periods do not depend on where the horizon starts."""
    # pandas calls a month "M" as a period, and "ME" as a frequency.
    alias = re.sub(r"^([MQY])(?=-|$)", r"\1E", freq) if isinstance(freq, str) else freq
    try:
        offset = to_offset(alias)
    except (ValueError, TypeError):
        offset = None
    is_part_of_day = isinstance(offset, pd.offsets.Tick) and offset.n > 0
    if offset is None or not (offset.n == 1 or (is_part_of_day and not _DAY.value % offset.nanos)):
        raise ValueError(
            "freq must be one period of the calendar, such as '6h', 'D', 'W', 'W-SAT' or 'MS', or "
            f"else a number of steps; got {freq!r}."
        )
    return offset


def _resampled(freq: Any, calendar: Calendar, steps: Array) -> tuple[Array, pd.Index]:
    """Number each step's period, and label the periods as pandas' ``resample`` does."""
    if calendar.anchor.dtype.kind == "i":
        raise ValueError(
            f"The times are plain steps, so freq must be a number of them, such as 7; got {freq!r}."
        )
    offset = _read_offset(freq)
    times = calendar.times(steps)
    has_periods = isinstance(times, pd.PeriodIndex)
    dates = times.to_timestamp() if has_periods else calendar.notation.read(times)[0]
    sizes = pd.Series(0, dates).resample(offset).size()
    if len(sizes) > 2 * len(steps) and sizes.max() == 1:
        raise ValueError(f"freq={freq!r} is shorter than a step of the data. Use a longer period.")
    labels = sizes.index.to_period() if has_periods else calendar.notation.write(sizes.index)
    return np.repeat(np.arange(len(sizes)), sizes), labels
