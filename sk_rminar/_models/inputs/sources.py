"""How a regressor is read: on which scale, from which usual value, and over what range."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array

TRANSFORMS = ("identity", "log", "blank")
_RARE = 0.01  # the share of values that may break a rule, such as a price of 0
_LEAST_RATIO = 0.35  # to its median, of a quantity that acts by ratios: a price, but not the wind
# The spread of the log of the series' medians, beyond which only ratios compare.
_UNLIKE_SIZES = 0.2
_MOSTLY_ZERO = 0.2  # a quantity that is zero so often, such as rain, has diminishing effects
_SKEWED = 10.0  # and so has one whose largest value is so many medians
_REGULAR = 0.75  # a flag that is this often unusual at some time of the week follows the week


@dataclass(frozen=True)
class Source:
    """One column of the regressors, transformed, less its usual value, in units of ``scale``.

    The transform "blank" is 1 where the column has no value. The others are then at their usual one.
    """

    column: int
    transform: str = "identity"
    offset: float = 0.0  # added before the log
    usual: float | None = None  # None where each series has its own, its median
    scale: float = 1.0
    low: float = -np.inf  # the range that the fit saw
    high: float = np.inf
    is_flag: bool = False
    weekly: tuple[float, ...] = ()  # by phase, what is taken off a flag such as "working day"

    @property
    def is_ratio(self) -> bool:
        """Whether it is a log ratio to the series' median, whose coefficient is an elasticity."""
        return self.usual is None and self.transform == "log"

    def transformed(self, values: Array) -> Array:
        """NaN where there is no log."""
        if self.transform != "log":
            return values
        return np.log(np.where(values + self.offset > 0, values + self.offset, np.nan))

    def centres(self, values: Array, series: Array, n_series: int) -> Array:
        """By series, the usual transformed value."""
        if self.usual is not None:
            return np.full(n_series, self.usual)
        medians = pd.Series(values).groupby(series).median()
        return self.transformed(medians.reindex(range(n_series)).to_numpy())


def sources_of(
    column: int, values: Array, series: Array, phase: Array, period: int
) -> list[Source]:
    """The ways to read a column, given its values, series and phases by point."""
    known = ~np.isnan(values)
    if not known.any():
        return []
    blank = [Source(column, "blank", usual=0.0, low=0.0, high=1.0, is_flag=True)] * (
        not known.all()
    )
    values, series, phase = (each[known] for each in (values, series, phase))
    source = _choose_transform(column, values, series)
    x = source.transformed(values) - source.centres(values, series, series.max() + 1)[series]
    x = np.nan_to_num(x)
    scale = float(np.ptp(x) if source.is_flag else x.std()) or 1.0
    x /= scale
    source = replace(source, scale=scale, low=float(x.min()), high=float(x.max()))
    if source.is_flag and period > 1:
        share = np.bincount(phase, x, period) / np.bincount(phase, None, period).clip(1)
        if np.abs(share).max() >= _REGULAR:
            source = replace(source, weekly=tuple(share.round().tolist()), low=-1.0, high=1.0)
    return [source, *blank]


def _choose_transform(column: int, values: Array, series: Array) -> Source:
    low = values.min()
    high = values.max()
    median = float(np.quantile(values, 0.5, method="lower"))
    zero_share = np.mean(values == 0)
    if np.all((values == low) | (values == high)) and (low <= 0 or low == high):
        return Source(column, usual=median, is_flag=True)
    if low >= 0 and zero_share < _RARE:
        ratio = Source(column, "log")
        logs = ratio.centres(values, series, series.max() + 1)
        least = np.nanquantile(ratio.transformed(values) - logs[series], _RARE)
        if np.nanstd(logs) > _UNLIKE_SIZES or least > np.log(_LEAST_RATIO):
            return ratio
    if low >= 0 and (zero_share > _MOSTLY_ZERO or high > _SKEWED * median):
        offset = float(np.median(values[values > 0]))
        return Source(column, "log", offset, float(np.log(median + offset)))
    return Source(column, usual=median)
