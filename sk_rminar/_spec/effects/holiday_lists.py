"""Reading holidays in the forms that people have them: codes, objects of ``holidays``, dates and tables."""

import re
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import holidays
import narwhals as nw
import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import day_numbers

MAX_HOLIDAYS = 40
WEEKEND = (5, 6)
# A model keeps the dates of these years around its fit, since the package's names change.
_YEARS_BACK = 60
_YEARS_AHEAD = 30
_NAMED_YEARS = range(2000, 2041)  # a country's holidays of other years get the common effect alone
_REGULAR = 5  # years in those, for a holiday to get an effect of its own
_NOTE = re.compile(r"\s*\(([^()]*)\)$")
_REMARK = re.compile(r"\s*\(.*\)$")
_WINDOWS = ["lower_window", "upper_window"]
_LONGEST_WINDOW = 366
_ALL_DAYS = 0.9  # a table with this share of the days in its span lists the ordinary ones too


class HolidayList(NamedTuple):
    """Days are counted from 1970."""

    days: Array
    names: Array  # by day; empty for none
    named: tuple[str, ...]  # those that get an effect of their own
    observed: tuple[int, ...] = ()  # days off in place of a holiday
    workdays: tuple[int, ...] = ()  # weekend days that are worked to make up for others
    weekend: tuple[int, ...] = WEEKEND
    around: tuple[int, ...] = ()  # days that are only in the window of a holiday


def years_around(calendar: Calendar) -> range:
    """The years for which a fit on this calendar keeps dates."""
    spans = calendar.spans(np.array([calendar.anchor_step]))
    year = _NAMED_YEARS.start if spans is None else int(str(spans[0][0])[:4])
    first = min(year - _YEARS_BACK, _NAMED_YEARS.start)
    return range(max(first, date.min.year + 1), max(year + _YEARS_AHEAD, _NAMED_YEARS.stop))


def read_holidays(given: Any, years: range) -> HolidayList:
    """The ``holidays`` parameter. Those of a country are found for these years."""
    values = [given] if isinstance(given, str | holidays.HolidayBase) else given
    if isinstance(values, list | tuple) and values and all(map(_is_country, values)):
        keys = [v if isinstance(v, str) else (type(v), vars(v), dict(v)) for v in values]
        return _from_package(_Countries(repr(keys), values), years)
    days, names, events = _read_table(_as_frame(values))
    if len(events) > MAX_HOLIDAYS:
        raise ValueError(
            f"holidays has {len(events)} names, above the limit of {MAX_HOLIDAYS}. "
            "Give a holiday the same name in every year."
        )
    nearest = sorted(set(names.tolist()) - {""}, key=lambda name: (name not in events, name))
    around = tuple(np.setdiff1d(days, days[np.isin(names, [*events, ""])]).tolist())
    return HolidayList(days, names, tuple(sorted(nearest[:MAX_HOLIDAYS])), around=around)


def _is_country(value: Any) -> bool:
    return (
        value[:1].isalpha() if isinstance(value, str) else isinstance(value, holidays.HolidayBase)
    )


@dataclass(frozen=True)
class _Countries:
    """Codes and calendars of the package, which cannot be hashed, with a key that can."""

    key: str
    values: Any = field(compare=False)


def _calendar_of(code: str) -> holidays.HolidayBase:
    country, _, region = code.strip().partition("-")
    try:
        regions = holidays.country_holidays(country.upper()).subdivisions
        region = {own.upper(): own for own in regions}.get(region.upper(), region)
        return holidays.country_holidays(country.upper(), subdiv=region or None, language="en_US")
    except NotImplementedError as error:
        raise ValueError(
            f"holidays={code!r} is not a country or region that the holidays package knows. "
            "Use a code such as 'US' or 'DE-BY', or pass the dates."
        ) from error


@lru_cache(maxsize=16)
def _from_package(countries: _Countries, years: range) -> HolidayList:
    calendars = [_calendar_of(v) if isinstance(v, str) else deepcopy(v) for v in countries.values]
    for calendar in calendars:
        for year in years:
            calendar.get(date(year, 1, 1))  # a calendar fills in a year when it is asked about it
    rows = [(day, name) for own in calendars for day in own for name in own.get_list(day)]
    table = pd.DataFrame(rows, columns=["day", "label"]).sort_values(["day", "label"])
    table["name"] = table["label"].str.replace(_REMARK, "", regex=True)
    table["year"] = [day.year for day in table["day"]]
    plain = table["label"].str.replace(_NOTE, "", regex=True)
    is_moved = (plain != table["label"]) & plain.isin(table["label"])
    is_moved &= ~table["label"].str.contains("estimated")
    is_moved |= table["label"].str.contains(r"\((?:observed|substituted)[^()]*\)$")
    n_years = table[table["year"].isin(_NAMED_YEARS)].groupby("name")["year"].nunique()
    days = day_numbers(table["day"])
    workdays = [day for own in calendars for day in getattr(own, "weekend_workdays", ())]
    return HolidayList(
        days,
        table["name"].to_numpy(str),
        tuple(sorted(n_years[n_years >= _REGULAR].nlargest(MAX_HOLIDAYS).index)),
        tuple(np.setdiff1d(days[is_moved], days[~is_moved]).tolist()),
        tuple(np.unique(day_numbers(workdays)).tolist()),
        tuple(sorted(calendars[0].weekend)),
    )


def _as_frame(given: Any) -> pd.DataFrame:
    """A frame without anything of use in its index."""
    other = nw.from_native(given, pass_through=True, allow_series=True)
    if not isinstance(given, pd.Series | pd.DataFrame) and other is not given:
        other = other.collect() if isinstance(other, nw.LazyFrame) else other
        frame = other.to_frame() if isinstance(other, nw.Series) else other
        return pd.DataFrame(frame.to_dict(as_series=False))
    if isinstance(given, Mapping) and not given:
        raise ValueError("holidays is an empty dictionary. Pass dates with their names, or None.")
    if isinstance(given, Mapping):
        return pd.DataFrame({"date": list(given), "name": list(given.values())})
    if not isinstance(given, pd.Series | pd.DataFrame):
        return pd.DataFrame({"date": list(given) if isinstance(given, Iterable) else [given]})
    frame = pd.DataFrame(given)
    has_dates = any(_holds_dates(frame[name]) for name in frame)
    is_dated = not has_dates and _holds_dates(frame.index.to_series())
    is_named = frame.shape[1] == 1 and frame.index.inferred_type == "string"
    return frame.reset_index(allow_duplicates=True) if is_named or is_dated else frame


def _read_days(column: pd.Series) -> Array:
    """As local days. Text must be year first, since a few dates cannot show which number is the month."""
    values = pd.Index(column, tupleize_cols=False)
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    try:
        if values.dtype.kind != "M":
            texts = values.astype(str).str.strip()
            if not texts.str.match(r"\d{4}\D?\d\d\D?\d\d").all():
                raise ValueError("not year first")
            texts = texts.str.replace(r"^(\d{4})\D?(\d\d)\D?(\d\d).*", r"\1-\2-\3", regex=True)
            values = pd.to_datetime(texts, format="%Y-%m-%d")
    except ValueError as error:
        raise ValueError(
            f"holidays has values that are not dates, such as among {values[:3].tolist()}. "
            "Write them as 2024-12-25, or convert them with pd.to_datetime(..., format=...)."
        ) from error
    if values.hasnans:
        raise ValueError("holidays has a missing date. Drop that row.")
    return day_numbers(values.tz_localize(None).to_numpy())


def _holds_dates(column: pd.Series) -> bool:
    try:
        _read_days(column.dropna())
    except ValueError:
        return False
    return bool(column.notna().any())


def _read_table(frame: pd.DataFrame) -> tuple[Array, Array, set[str]]:
    """The days and their names, with those of Prophet's windows; and the names that were given."""
    windows = frame.reindex(columns=_WINDOWS).fillna(0).to_numpy(np.int64)
    frame = frame.drop(columns=[*_WINDOWS, "prior_scale"], errors="ignore")
    if frame.shape[1] == 2 and _holds_dates(frame.iloc[:, 1]) > _holds_dates(frame.iloc[:, 0]):
        frame = frame.iloc[:, ::-1]
    if not 1 <= frame.shape[1] <= 2:
        raise ValueError(
            f"holidays has the columns {list(frame.columns)}. Pass two: the dates, and the holidays' names."
        )
    days = _read_days(frame.iloc[:, 0])
    labels = frame.iloc[:, 1].astype(object) if frame.shape[1] > 1 else pd.Series([""] * len(frame))
    names = labels.where(labels.notna(), "").astype(str).str.strip().to_numpy(str)
    if labels.dropna().isin([0, 1]).all() and labels.notna().any():  # it says which are holidays
        listed = (labels == 1).to_numpy()
        names = np.full(len(days), "")
    else:
        is_calendar = len(days) and len(days) > _ALL_DAYS * np.ptp(days) and (names != "").any()
        listed = (names != "") | (not is_calendar)
    lower, upper = windows.T
    if ((lower > 0) | (upper < 0) | (upper - lower > _LONGEST_WINDOW)).any():
        raise ValueError(
            "In holidays, lower_window must be 0 or less, upper_window 0 or more, and both within a year."
        )
    rows = zip(*(own[listed].tolist() for own in (days, names, lower, upper)), strict=True)
    pairs = {
        (day + offset, f"{name}{offset:+d}" if offset else name)
        for day, name, low, high in rows
        for offset in range(low, high + 1)
    }
    table = pd.DataFrame(sorted(pairs), columns=["day", "name"])
    return table["day"].to_numpy(np.int64), table["name"].to_numpy(str), set(names.tolist()) - {""}
