"""The parameter ``upper``: counts out of a number, or out of a column of the regressors."""

from numbers import Real
from typing import Any

from sk_rminar._data.regressors import distinct_names

MAX_UPPER = 1e15  # floats still hold every whole number


def read_upper(upper: Any) -> float | str | None:
    """A number, or the name of a regressor."""
    if upper is None or isinstance(upper, str):
        return upper if upper is None else distinct_names([upper])[0]
    is_number = isinstance(upper, Real) and not isinstance(upper, bool)
    if not (is_number and 1 <= upper <= MAX_UPPER and upper % 1 == 0):
        raise ValueError(
            f"upper must be a whole number from 1 to {MAX_UPPER:g}, or the name of a column of X; got {upper!r}."
        )
    return float(upper)


def exposure_of(exposure: Any, upper: Any) -> Any:
    """The column that the mean is proportional to. Counts out of a column are shares of it."""
    if not isinstance(upper, str):
        return exposure
    if exposure is not None and str(exposure) != upper:
        raise ValueError(
            f"With upper={upper!r} the mean is proportional to that column, so it cannot also be to "
            f"exposure={exposure!r}. Leave out exposure, or give upper as a number."
        )
    return upper
