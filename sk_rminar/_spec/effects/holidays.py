"""Holidays, and the days on either side of them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.dates import read_dates
from sk_rminar._spec.effects.base import CalendarEffect, Prior

MAX_HOLIDAYS = 40
_SIDES = {"holiday": 0, "before_holiday": -1, "after_holiday": 1}  # days from the holiday
_NAMED_YEARS = range(2000, 2041)  # a country's holidays of other years get the common effect alone
_REGULAR = 5  # years in those, for a holiday to get an effect of its own
# A holiday empties the working hours and leaves the night much as it is. One effect for both would be
# read off the jumps at midnight, so the other hours get an effect of their own.
_WORKING_HOURS = range(7, 19)
_STEPS_IN_A_DAY = 6
_COMMON_PRECISION = 0.25
# A holiday's own difference from the common effect, on the log scale: its standard deviation is
# first 1, and shrinks to 0.15 if the data show no difference.
_OWN_PRECISION = 1.0
_MOST_OWN_PRECISION = 1 / 0.15**2
_POOLED_PRECISION = 4.0

Dated = tuple[tuple[str, str], ...]  # pairs of an ISO date and a name, which may be empty


@lru_cache(maxsize=64)
def _country_holidays(code: str, first_year: int, last_year: int) -> Dated:
    """A day off in place of a holiday counts as that holiday."""
    import holidays

    country, _, region = code.partition("-")
    try:
        found = holidays.country_holidays(
            country, subdiv=region or None, years=range(first_year, last_year + 1), language="en_US"
        )
    except NotImplementedError as error:
        raise ValueError(
            f"holidays={code!r} is not a country or region that the holidays package knows. "
            "Use a code such as 'US' or 'DE-BY', or pass the dates."
        ) from error
    pairs = (
        (day.isoformat(), re.sub(r"\s*\(.*\)$", "", name))
        for day in found
        for name in found.get_list(day)
    )
    return tuple(sorted(set(pairs)))


def _read_table(given: Any) -> Dated:
    if isinstance(given, Mapping):
        given = pd.DataFrame({"date": list(given), "name": list(given.values())})
    if isinstance(given, pd.Series) and isinstance(given.index, pd.DatetimeIndex | pd.PeriodIndex):
        given = given.to_frame() if given.dtype.kind != "M" else given
    if not isinstance(given, pd.DataFrame):
        days = read_dates(list(given) if isinstance(given, Iterable) else [given], "holidays")
        return tuple((day, "") for day in sorted(set(days.astype(str).tolist())))
    frame = (
        given
        if isinstance(given.index, pd.RangeIndex) or given.shape[1] > 1
        else given.reset_index()
    )
    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    if len(columns) == 2 and not _holds_dates(columns[0]):
        columns.reverse()
    if not 1 <= len(columns) <= 2:
        raise ValueError(
            f"holidays has the columns {list(frame.columns)}. Pass two: the dates, and the holidays' names."
        )
    names = columns[1].astype(object).fillna("").astype(str) if columns[1:] else [""] * len(frame)
    return tuple(
        sorted(
            set(zip(read_dates(columns[0], "holidays").astype(str).tolist(), names, strict=True))
        )
    )


def _holds_dates(column: pd.Series) -> bool:
    try:
        read_dates(column, "holidays")
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class Holidays(CalendarEffect):
    """All holidays share one effect, and each named one differs from it as far as its data show."""

    country: str = ""  # a code of the holidays package; otherwise the dates are listed
    dated: Dated = ()
    named: tuple[str, ...] = ()
    daily: bool = True  # steps of a day or less, so the days on either side are steps of their own
    hourly: bool = False  # steps of a few hours or less

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        given = options.get("holidays")
        if given is None:
            return []
        country = given.upper() if isinstance(given, str) and given[:1].isalpha() else ""
        if country:
            years = pd.DataFrame(
                _country_holidays(country, _NAMED_YEARS[0], _NAMED_YEARS[-1]),
                columns=["day", "name"],
            )
            counts = years["day"].str[:4].groupby(years["name"]).nunique()
            dated = ()
            named = sorted(counts[counts >= _REGULAR].nlargest(MAX_HOLIDAYS).index)
        else:
            dated = _read_table([given] if isinstance(given, str) else given)  # type: ignore[assignment]
            named = sorted({name for _, name in dated} - {""})  # type: ignore[var-annotated]
        if len(named) > MAX_HOLIDAYS:
            raise ValueError(
                f"holidays has {len(named)} names, above the limit of {MAX_HOLIDAYS}. "
                "Give a holiday the same name in every year."
            )
        days = context.calendar.spans(np.array([context.calendar.anchor_step]))
        daily = days is None or bool(days[0] == days[1])
        run = context.calendar.spans(context.calendar.anchor_step + np.arange(_STEPS_IN_A_DAY))
        hourly = daily and run is not None and len(np.unique(run[0])) <= 2
        return [cls(country, dated, tuple(named) * (len(named) > 1), daily, hourly)]

    @property
    def _sides(self) -> dict[str, int]:
        return _SIDES if self.daily else {"holiday": 0}

    @property
    def names(self) -> tuple[str, ...]:
        own = (f"{side}[{name}]" for side in self._sides for name in self.named)
        return (*self._sides, *own, *(f"{side}_night" for side in self._sides if self.hourly))

    @property
    def title(self) -> str:
        return "holidays"

    @property
    def prior(self) -> Prior:
        number = np.arange(len(self.names))
        own = (number >= len(self._sides)) & (number < len(self._sides) * (1 + len(self.named)))
        return Prior.of(
            np.where(own, _OWN_PRECISION, _COMMON_PRECISION),
            np.where(own, number, -1),
            most=_MOST_OWN_PRECISION,
            pooled=np.where(own, _POOLED_PRECISION, _COMMON_PRECISION),
        )

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        """The days of each kind that a step covers. A holiday beside another is not also its eve."""
        spans = calendar.spans(steps)
        if spans is None:
            raise ValueError(
                "holidays needs dates, but the times of y are plain numbers. Index y by dates."
            )
        first_year, last_year = (int(str(day)[:4]) for day in (spans[0].min(), spans[1].max()))
        dated = (
            _country_holidays(self.country, first_year - 1, last_year + 1)
            if self.country
            else self.dated
        )
        days = np.array([day for day, _ in dated], dtype="datetime64[D]")
        names = np.array([name for _, name in dated], dtype=str)

        def count(chosen: Array, offset: int) -> Array:
            wanted = np.setdiff1d(chosen + offset, days) if offset else np.unique(chosen)
            return np.searchsorted(wanted, spans[1], "right") - np.searchsorted(wanted, spans[0])

        common = [count(days, offset) for offset in self._sides.values()]
        own = [
            count(days[names == name], offset)
            for offset in self._sides.values()
            for name in self.named
        ]
        if not self.hourly:
            return np.array(common + own, dtype=float)
        working = np.isin(calendar.times(steps).hour, _WORKING_HOURS)
        return np.vstack([np.array(common + own) * working, np.array(common) * ~working]).astype(
            float
        )
