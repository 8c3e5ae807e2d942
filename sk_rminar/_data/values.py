"""Convert numbers as people hold them to float64."""

import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from sk_rminar._common import MAX_VALUE, Array, ragged_range
from sk_rminar._data.tables import csv_advice, without_empty_columns, without_empty_rows
from sk_rminar._data.time.notation import MissingLabel, as_times
from sk_rminar._data.time.text import normalise
from sk_rminar._kernels import scans
from sk_rminar._threads import map_blocks
from sk_rminar._warnings import warn

Frame: TypeAlias = pd.Series | pd.DataFrame

# Thousands set apart by commas, spaces or apostrophes, and lakhs by commas.
_GROUPED = re.compile(r"[-+]?([1-9]\d{0,2}([, '’])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d+)?")
CURRENCY = (
    r"(?:[A-Z]{1,2})?\$|[¢£¥฿\u20a0-\u20bf]|(?i:kr\.?|zł|kč|rs\.?)"
    r"|USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|SGD|HKD|KRW"
)
# With other currencies, 1,234 and 1.234 may each be a thousand or a fraction.
_WITH_DECIMAL_POINT = {"$", "£", "¥", "₹", "USD", "GBP", "JPY", "CNY", "INR"}
# A look at this many values finds thousands read as decimals, at no cost to a large panel.
_SAMPLE = 2048
_TRUTHS = {"true": 1, "t": 1, "yes": 1, "y": 1, "": 1, "false": 0, "f": 0, "no": 0, "n": 0}
# A float64 within this relative error of a whole number, and this absolute one, is rounded to it.
_ERRORS = (1e-9, 1e-4)
_NARROW_ERROR = 1e-2  # the absolute error of a narrower float, whose relative one is 8 epsilons
# For a missing value: -9, -99 and so on. -1 is judged apart, since it is also the commonest return.
CODES = 1.0 - 10.0 ** np.arange(1, 10)


def is_plain(dtype: Any) -> bool:
    """Whether this is one of NumPy's integer or float types."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def is_nested(column: pd.Series) -> bool:
    """Whether a column holds lists, arrays or records."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
        return False
    try:
        column.unique()
    except (TypeError, NotImplementedError):  # they have no hash
        return True
    return False


def to_numbers(column: pd.Series) -> pd.Series | None:
    """Convert a column to NumPy numbers, with NaN for what is missing; None if it is not numbers."""
    if is_plain(column.dtype):
        return column
    if is_complex_dtype(column) or column.dtype.kind in "mM" or column.dtype == "category":
        return None
    if not (is_numeric_dtype(column) or is_bool_dtype(column)):
        items = column.astype(object)
        try:
            column = pd.to_numeric(items.where(items.notna(), np.nan))
        except (ValueError, TypeError):
            try:
                column = pd.to_numeric(_respelled(items))
            except (ValueError, TypeError):
                return None
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)


def to_amounts(column: pd.Series) -> pd.Series | None:
    """Convert as ``to_numbers`` does, and also amounts of one currency; None if any is in doubt."""
    numbers = to_numbers(column)
    if numbers is not None or column.dtype.kind not in "OU" or column.dtype == "category":
        return numbers
    which, distinct = pd.factorize(column.astype(object))
    texts = [normalise(str(item)) for item in distinct]
    currencies = {found for text in texts for found in re.findall(CURRENCY, text)}
    if len(currencies) != 1:
        return None
    currency = currencies.pop()
    sign = re.escape(currency)
    bare = []
    for text in texts:
        amount = re.sub(rf"^([-−+]?){sign} ?(?=.)|(?<=\d) ?{sign}$", r"\1", text, count=1)
        if currency not in _WITH_DECIMAL_POINT and re.fullmatch(r"\D?[1-9]\d*[.,]\d{3}", amount):
            return None
        if re.fullmatch(r"\D?(\d+|\d{1,3}([. ]\d{3})+),\d\d?", amount):
            amount = re.sub("[. ]", "", amount).replace(",", ".")
        bare.append(amount)
    spelled = np.array([*bare, np.nan], dtype=object)
    return to_numbers(pd.Series(spelled[which], column.index, name=column.name, dtype=object))


def _respelled(items: pd.Series) -> pd.Series:
    """Strip thousands marks from text and turn blanks into NaN, so that pandas can parse it."""

    def plain(item: Any) -> Any:
        if not isinstance(item, str):
            return item
        text = normalise(item).replace("\N{MINUS SIGN}", "-")
        return re.sub("[, '’]", "", text) if _GROUPED.fullmatch(text) else text or np.nan

    which, distinct = pd.factorize(items)
    spelled = np.array([*map(plain, distinct), np.nan], dtype=object)
    return pd.Series(spelled[which], items.index, name=items.name, dtype=object)


def warn_about_thousands(values: Array) -> None:
    """Warn if fractions such as 1.097, among counts below 1000, seem to mean thousands."""
    sample = values.ravel()[:: values.size // _SAMPLE + 1]
    whole = sample == np.rint(sample)
    if whole.all() or not whole.any():
        return
    odd = sample[~whole & np.isfinite(sample)]
    if not len(odd) or not 500 <= (top := sample[whole].max()) < 1000:
        return
    has_three_decimals = np.allclose(odd * 1000, np.rint(odd * 1000), 0, 1e-3)
    if odd.min() > 1 and odd.max() < top / 10 and has_three_decimals:
        warn(
            f"y has values such as {odd[0]:.3f} among whole numbers up to {top:.0f}. If the point "
            "marks thousands, read the file with pd.read_csv(..., thousands='.', decimal=',')."
        )


def target_numbers(column: pd.Series) -> pd.Series:
    """Convert a column of ``y`` to numbers, or name the first cell that is not one."""
    numbers = to_numbers(column)
    if numbers is not None:
        return numbers
    items = column.astype(object)
    try:
        spelled = _respelled(items)
    except TypeError:  # cells that hold lists
        spelled = items.map(str)
    wrong = pd.to_numeric(spelled, errors="coerce").isna() & spelled.notna()
    at = int(wrong.to_numpy().argmax())
    text = str(items.iloc[at]).strip()
    fix = "Convert it, with NaN for unknown values."
    if re.fullmatch(r"-?[\d. ]+,\d+", text):
        fix = "If the comma is a decimal one, read the file with pd.read_csv(..., decimal=',')."
    elif re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{2,4}.*", text):
        fix = f"If these are the times, make them the index: y.set_index({column.name!r})."
    elif wrong.sum() == 1 and at == 0:
        fix += " Drop the row if it holds units or a second header."
    elif wrong.sum() == spelled.notna().sum() and column.name is not None:
        fix += f" Drop the column {column.name!r} if it is not a series."
    raise TypeError(
        f"y must hold numbers, not categorical or other data, but has {items.iloc[at]!r} at "
        f"{column.index[at]} (type {column.dtype}). {fix}"
    )


def read_shares(column: pd.Series) -> Array:
    """Read true and false, in any spelling, as 1 and 0. Missing is 1, and other text is NaN."""

    def share(item: Any) -> Any:
        text = normalise(str(item)).casefold()
        return _TRUTHS[text] if text in _TRUTHS else pd.to_numeric(text, errors="coerce")

    if is_numeric_dtype(column) or column.dtype.kind == "b":
        shares = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isnan(shares), 1.0, shares)
    which, distinct = pd.factorize(column.astype(object))
    return np.array([*map(share, distinct), 1.0], dtype=float)[which]


def is_flat(data: Any) -> bool:
    """Whether this is a pandas object of scalars, not one of sktime's nested frames."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iat[0, 0], pd.Series | pd.DataFrame))
    return isinstance(data, pd.Series)


def tidy_target(y: Any, times: bool = True) -> Any:
    """Convert ``y`` to plain numbers and, if its index is of times alone, parse and sort that.

    With ``times=False`` the index is left for a calendar to read, which remembers how it did so.
    """
    if isinstance(y, np.ndarray):
        return y if is_plain(y.dtype) else y.astype(float)
    if not is_flat(y):
        return y
    try:
        if isinstance(y, pd.Series):
            y = target_numbers(y)
            y = y.to_frame() if isinstance(y.index, pd.MultiIndex) else y
        else:
            y = without_empty_columns(y)
            y = y if all(map(is_plain, y.dtypes.unique())) else y.apply(target_numbers)
    except TypeError as error:
        if advice := csv_advice(y):
            raise TypeError(f"{error} {advice}") from None
        raise
    if y.ndim == 2 and not y.shape[1] and (advice := csv_advice(y)):
        raise ValueError(f"y has no columns. {advice}")
    if not times or isinstance(y.index, pd.MultiIndex):
        return y
    try:
        index = as_times(y.index)
    except MissingLabel:
        y = without_empty_rows(y)
        index = as_times(y.index)
    y = y if index is y.index else y.set_axis(index)
    return y if index.is_monotonic_increasing else y.sort_index(kind="stable")


def round_near_integers(
    values: Array, start: Array, stop: Array, precision: float, n_jobs: int | None
) -> tuple[Array, bool]:
    """Round the series that are whole but for float error; also say if a value is too large.

    ``precision`` is that of the type in which the values came.
    """
    near, huge = np.zeros((2, len(start)), dtype=bool)
    is_narrow = precision > np.finfo(float).eps
    slack, most = (8 * float(precision), _NARROW_ERROR) if is_narrow else _ERRORS

    def work(lo: int, hi: int) -> None:
        own = slice(lo, hi)
        scans.screen(values, start[own], stop[own], slack, most, MAX_VALUE, near[own], huge[own])

    map_blocks(work, stop - start + 20, n_jobs)
    if near.any():
        values = values.copy()
        places = ragged_range(start[near], (stop - start)[near])
        values[places] = np.rint(values[places])
    return values, bool(huge.any())


def first_too_large(values: Array) -> int | None:
    """Find the first value that is infinite, or so large that its powers would be; or None."""
    limit = np.float64(MAX_VALUE)  # which a narrower float could not hold
    wrong = (values > limit) | (values < -limit)
    return int(wrong.argmax()) if wrong.any() else None
