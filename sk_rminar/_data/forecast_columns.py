"""The names that a long frame of forecasts gives its quantiles and the ends of its intervals."""

import re
from typing import Any, NamedTuple

LEVEL_DIGITS = 10  # to which two levels must agree
# The quantiles that the epidemic forecasting hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_QUANTILE = re.compile(r"q(0\.\d+|\d(\.\d+)?e-\d+)")
_INTERVAL = re.compile(r"(.+)-(lo|hi)-(\d+(\.\d+)?)")  # as in statsforecast


class Quantile(NamedTuple):
    model: str | None  # None if the name does not say
    level: float


def quantile_of(column: Any) -> Quantile | None:
    """Parse a column name such as ``q0.9`` or ``mean-hi-80``; None if it is not a quantile's."""
    if found := _INTERVAL.fullmatch(str(column)):
        level = 0.5 + float(found[3]) / (200 if found[2] == "hi" else -200)
        return Quantile(found[1], round(level, LEVEL_DIGITS))
    if found := _QUANTILE.fullmatch(str(column)):
        return Quantile(None, round(float(found[1]), LEVEL_DIGITS))
    return None
