"""Dates written as whole numbers, such as 20240131, and weeks by their numbers."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.grids import DAY, HOUR, MINUTE, first_day, month_of, weekday

# The digits that follow the year in each form.
DIGITS = {
    "YYYYQ": 1,
    "YYYYMM": 2,
    "ISO weeks": 2,
    "epidemiological weeks": 2,
    "YYYYDDD": 3,
    "YYYYMMDD": 4,
    "YYYYMMDDhh": 6,
    "YYYYMMDDhhmm": 8,
    "YYYYMMDDhhmmss": 10,
}
WEEK_STARTS = {"ISO weeks": 0, "epidemiological weeks": 6}
# Outside these years a number is far more likely to be a count than a date.
FIRST_YEAR = 1900
LAST_YEAR = 2099
# So many numbers do not all end in 00 to 53 by chance.
_MIN_CODES = 20
_CLOCK = (HOUR, MINUTE, MINUTE // 60)
_MOSTLY_DATES = 0.9  # consecutive numbers pass for dates a third of the time at most,
_ROLLOVER = 50  # unless they lie in one month, and so never jump by this much


def _new_year(year: Array) -> Array:
    return first_day((year - 1970) * 12)


def _week_one(year: Array, form: str) -> Array:
    """Find the first day of week 1, which in both systems holds the fourth of January."""
    fourth = _new_year(year) + 3
    return fourth - (weekday(fourth) - WEEK_STARTS[form]) % 7


def decode(codes: Array, form: str) -> Array:
    """Convert codes to their periods' starts in microseconds; nonsense where ``valid`` is False."""
    year, rest = np.divmod(codes, 10 ** DIGITS[form])
    year = np.clip(year, 1, 9999)
    if form in WEEK_STARTS:
        return (_week_one(year, form) + 7 * (rest - 1)) * DAY
    if form == "YYYYDDD":
        return (_new_year(year) + rest - 1) * DAY
    if form in ("YYYYQ", "YYYYMM"):
        return first_day((year - 1970) * 12 + (rest - 1) * (3 if form == "YYYYQ" else 1)) * DAY
    month, day, *clock = (rest // 10**k % 100 for k in range(DIGITS[form] - 2, -1, -2))
    time = sum(part * length for part, length in zip(clock, _CLOCK, strict=False))
    return (first_day((year - 1970) * 12 + month - 1) + day - 1) * DAY + time


def encode(wall: Array, form: str) -> Array:
    """Convert times in microseconds to codes of this form."""
    day, time = np.divmod(wall, DAY)
    if form in WEEK_STARTS:
        year = month_of(day - (weekday(day) - WEEK_STARTS[form]) % 7 + 3) // 12 + 1970
        return year * 100 + (day - _week_one(year, form)) // 7 + 1
    months = month_of(day)
    year = months // 12 + 1970
    month = months % 12
    if form == "YYYYDDD":
        return year * 1000 + day - _new_year(year) + 1
    if form == "YYYYQ":
        return year * 10 + month // 3 + 1
    parts = [month + 1, day - first_day(months) + 1, *(time // length % 60 for length in _CLOCK)]
    for part in parts[: DIGITS[form] // 2]:
        year = year * 100 + part
    return year


def valid(codes: Array, form: str) -> Array:
    return encode(decode(codes, form), form) == codes


def week_system(codes: Array, preferred: str = "ISO weeks") -> str:
    """Choose ISO or epidemiological weeks: the system that fits, with the fewest gaps."""
    fitting = [form for form in WEEK_STARTS if valid(codes, form).all()]
    if not fitting:
        neither = ~np.logical_or.reduce([valid(codes, form) for form in WEEK_STARTS])
        year, week = divmod(codes[np.argmax(neither if neither.any() else codes % 100 == 53)], 100)
        raise ValueError(
            f"The times hold week {week} of {year}, so they are neither ISO nor epidemiological "
            "weeks. Give the date on which each week starts instead."
        )
    return min(fitting, key=lambda form: (np.ptp(decode(codes, form)), form != preferred))


def recognise(numbers: Array, preferred: str = "ISO weeks") -> str | None:
    """Name the form of date that these numbers have; None if they are plain steps."""
    if len(numbers) < 2 or numbers[0] < 10_000 + FIRST_YEAR:
        return None
    form = _year_first(numbers, preferred)
    if form is None and FIRST_YEAR <= numbers[0] % 10_000 <= LAST_YEAR:
        front, year = np.divmod(numbers, 10_000)
        dated = year.min() >= FIRST_YEAR and year.max() <= LAST_YEAR and front.max() <= 3112
        if dated and len(np.unique(front)) > 3:
            raise ValueError(
                f"The times {numbers[0]} to {numbers[-1]} look like dates with the year last. Convert "
                "them with pd.to_datetime(..., format=...), from text that keeps its leading zeros."
            )
    return form


def _year_first(numbers: Array, preferred: str) -> str | None:
    """Name the form of numbers that start with a year, and refuse near misses; or None."""
    low = int(numbers.min())
    high = int(numbers.max())
    digits = len(str(high)) - 4
    if digits not in DIGITS.values():
        return None
    years = low // 10**digits, high // 10**digits
    if digits == 2 and years[0] < years[1] and high - low >= len(numbers):
        _refuse_other_periods(np.unique(numbers))
    if years[0] < FIRST_YEAR or years[1] > LAST_YEAR:
        return None
    form = next(form for form, own in DIGITS.items() if own == digits)
    if valid(numbers, form).all():
        # Short row numbers pass for quarters, or days of a year, too easily.
        if digits in (1, 3) and (years[0] == years[1] or len(np.unique(numbers)) < 2 * digits + 4):
            return None
        return form
    rest = numbers % 100
    many = len(numbers) >= _MIN_CODES and years[0] < years[1]
    if digits == 2 and rest.max() <= 53:
        if many or any(valid(numbers, form).all() for form in WEEK_STARTS):
            return week_system(numbers, preferred)
    elif digits >= 4 and len(numbers) >= _MIN_CODES:
        right = valid(numbers, form)
        if right.mean() > _MOSTLY_DATES and np.diff(np.unique(numbers[right])).max() > _ROLLOVER:
            raise ValueError(
                f"The times look like dates of the form {form}, but {numbers[right.argmin()]} is "
                "not a date. Correct or drop that row."
            )
    return None


def _refuse_other_periods(numbers: Array) -> None:
    """Refuse six-digit numbers that roll over as dates do, but not by months or weeks."""
    rest = numbers % 100
    jumps = np.diff(numbers)
    top = int(rest.max())
    has_days = 28 <= top <= 31 and len(numbers) >= _MIN_CODES
    if has_days and valid(numbers + 20_000_000, "YYYYMMDD").all():
        found = "dates of the form YYMMDD"
        fix = "pd.to_datetime(..., format='%y%m%d')"
    elif 3 < top < 52 and top != 12 and len(numbers) > top and np.isin(jumps, (1, 101 - top)).all():
        found = f"years of {top} periods"
        fix = f"year * {top} + period, which counts up by one"
    else:
        return
    raise ValueError(
        f"The times {numbers[0]} to {numbers[-1]} look like {found}. Convert them with {fix}."
    )
