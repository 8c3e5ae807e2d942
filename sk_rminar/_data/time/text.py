"""Parse dates that are written as text."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sk_rminar._common import Array

WEEK = r"(?i)(\d{4})[-_/ ]?(W|WK|CW|KW|EW|SE|week)[-_ ]?(\d{1,2})(?:-?([1-7]))?"
_PERIODS = (
    (r"(?i)(\d{4})[- ]?Q([1-4])", r"\1Q\2", "Q"),
    (r"(?i)Q([1-4])[-/ ]?(\d{4})", r"\2Q\1", "Q"),
    (r"(\d{4})[- ]?M(\d{1,2})", r"\1-\2", "M"),
)
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$")


class AmbiguousDate(ValueError):
    """Text can be read as more than one date."""


def normalise(text: str) -> str:
    """Reduce text to how it looks: no invisible characters, and single plain spaces."""
    words = unicodedata.normalize("NFKC", text).split()
    return " ".join("".join(filter(str.isprintable, word)) for word in words).strip()


def is_clean(texts: list[str]) -> bool:
    """Whether ``normalise`` would change none of these, found without a loop in Python."""
    joined = f"|{'|'.join(texts)}|"
    if not (joined.isprintable() and unicodedata.is_normalized("NFKC", joined)):
        return False
    return " " not in joined or not any(stray in joined for stray in ("| ", " |", "  "))


def all_match(texts: pd.Index, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, texts[0]) and texts.str.fullmatch(pattern).all())


def periods(texts: pd.Index) -> pd.PeriodIndex | None:
    """Parse quarters and months written as 2024Q1, Q1 2024 or 2024M01; None for other text."""
    for pattern, standard, freq in _PERIODS:
        if all_match(texts, pattern):
            return pd.PeriodIndex(texts.str.replace(pattern, standard, regex=True), freq=freq)
    return None


def utc_offsets(texts: pd.Index) -> Array | None:
    """Read each time's offset from UTC, in seconds; None if the times have none."""
    if not _OFFSET.search(texts[0]):
        return None
    which, written = pd.factorize(texts.str.extract(_OFFSET, expand=False))
    if which.min() < 0:
        raise ValueError(
            f"The time {texts[0]!r} has an offset from UTC, and {texts[which.argmin()]!r} has none. "
            "Write all times in one way."
        )
    zones = [pd.Timestamp(f"2000-01-01T00:00{offset}").utcoffset() for offset in written]
    return np.array([int(zone.total_seconds()) for zone in zones])[which]


def _attempt(texts: pd.Index, **options: Any) -> pd.DatetimeIndex | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = pd.to_datetime(texts, **options)
    except ValueError:
        return None
    return times if isinstance(times, pd.DatetimeIndex) else None


def _formats(text: str) -> list[str]:
    """List the ``strptime`` formats that this text could have."""
    if short := re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d( \d\d?:\d\d(:\d\d)?)?", text):
        clock = " %H:%M" * bool(short[2]) + ":%S" * bool(short[3])
        orders = ("%m %d %y", "%d %m %y", "%y %m %d")
        return [order.replace(" ", short[1]) + clock for order in orders]
    if short := re.fullmatch(r"[A-Za-z]{3}([- ])\d\d", text):
        return [f"%b{short[1]}%y"]
    if month := re.fullmatch(r"\d\d?([-/. ])\d{4}", text):
        return [f"%m{month[1]}%Y"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guesses = [guess_datetime_format(text, dayfirst=first) for first in (False, True)]
    found = [guess for guess in dict.fromkeys(guesses) if guess]
    # "May" is both a short and a full name.
    return found + [guess.replace("%B", "%b") for guess in found if "%B" in guess]


def _day_first(form: str) -> bool | None:
    return form.index("%d") < form.index("%m") if "%d" in form and "%m" in form else None


def parse(texts: pd.Index, utc: bool, known: str | None) -> tuple[pd.DatetimeIndex, str | None]:
    """Parse dates, and give their format unless it is ISO's. ``known`` is that of earlier rows."""
    if known and (times := _attempt(texts, format=known, utc=utc)) is not None:
        return times, known
    if (times := _attempt(texts, format="ISO8601", utc=utc)) is not None:
        return times, known
    forms = _formats(texts[0])
    if known and (order := _day_first(known)) is not None:
        forms = [form for form in forms if _day_first(form) in (order, None)] or [known]
    choices: list[dict[str, Any]] = [{"format": form} for form in forms]
    choices = choices or [{"dayfirst": False}, {"dayfirst": True}]
    tried = [(_attempt(texts, utc=utc, **choice), choice.get("format")) for choice in choices]
    readings = [(times, form) for times, form in tried if times is not None]
    if not readings:
        raise _unreadable(texts, choices)
    times, form = readings[0]
    last, last_form = readings[-1]
    # A short year comes first so rarely that it counts only if it brings the dates closer together.
    agreed = len(readings) == 3 and times.equals(readings[1][0])
    year_first = len(readings) > 1 and (last_form or "").startswith("%y")
    if year_first and (agreed or _span(last) >= _span(times)):
        readings = readings[:-1]
        year_first = False
    if not all(times.equals(other) for other, _ in readings):
        raise AmbiguousDate(
            f"The times {texts[0]!r} to {texts[-1]!r} could be day first or month first"
            f"{', or year first' * year_first}. Convert them with pd.to_datetime(..., format=...)."
        )
    # 01/01/2024 shows no order, so it must not settle that of later rows.
    undecided = len({_day_first(form or "") for _, form in readings}) > 1
    return times, known or (None if undecided else form)


def _span(times: pd.DatetimeIndex) -> pd.Timedelta:
    return times.max() - times.min()


def _unreadable(texts: pd.Index, choices: list[dict[str, Any]]) -> ValueError:
    choices = [{"format": "ISO8601"}, *choices]
    tried = [_attempt(texts, utc=True, errors="coerce", **choice) for choice in choices]
    wrong = min((times.isna() for times in tried if times is not None), key=np.sum)
    cause = "their format is not known. Convert them"
    if texts.str.replace(r"\d+", "0", regex=True).nunique() > 1 or 2 * wrong.sum() <= len(wrong):
        cause = (
            f"{texts[wrong.argmax()]!r} is not a date, or not written like the others. Drop that row "
            "if it is a total or a heading, or convert the times"
        )
    return ValueError(
        f"The times {texts[0]!r} to {texts[-1]!r} cannot be read as dates: {cause} with "
        "pd.to_datetime(..., format=...)."
    )
