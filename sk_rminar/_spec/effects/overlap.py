"""How much of a holiday's effect its day of the week already has."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.time.grids import weekday

_USUAL_DAYS = 29  # whose median a day is compared with
_LEAST_WEEKS = 3  # of ordinary days, for a weekly pattern
# A weekday is unusual if it is this many standard errors from the usual one,
_CLEAR_ERRORS = 4.0
_LEAST_CONTRAST = 0.25  # and has this share of the most unusual one's distance.
_CLEARLY = 4.0  # in squared t-statistics: by how much the product of the effects must fit better


def holiday_shares(by_day: pd.Series, holidays: Sequence[Array]) -> Array:
    """By holiday and weekday, the share of the holiday's effect that adds to the weekday's.

    ``by_day`` is on the scale where effects add, and is indexed by the days' numbers. Where a
    holiday and its weekday pull the same way only the larger counts, so a holiday that is as quiet
    as a Sunday does nothing on one. All shares are 1 if the sample shows that both count.
    """
    days = by_day.index.to_numpy()
    weekdays = weekday(days)
    is_holiday = np.array([np.isin(days, own) for own in holidays])
    ordinary = by_day.mask(is_holiday.any(axis=0))
    whole = np.ones((len(holidays), 7))
    if ordinary.count() < 7 * _LEAST_WEEKS:
        return whole

    def level_of(values: pd.Series) -> pd.Series:
        return values.rolling(_USUAL_DAYS, 1, center=True).median()

    week = (ordinary - level_of(ordinary)).groupby(weekdays).median().reindex(range(7))
    week = (week - week.median()).fillna(0).to_numpy()
    residual = by_day - week[weekdays] - level_of(ordinary - week[weekdays])
    noise = residual[ordinary.notna()].var()
    error = np.sqrt(7 * noise / ordinary.count())
    is_unusual = np.abs(week) > max(_CLEAR_ERRORS * error, _LEAST_CONTRAST * np.abs(week).max())
    is_holiday &= residual.notna().to_numpy()
    residual = residual.fillna(0).to_numpy()
    on_usual = is_holiday & ~is_unusual[weekdays]
    on_unusual = is_holiday & is_unusual[weekdays]
    if not on_usual.any():
        return whole
    n_seen = on_usual.sum(axis=1)
    common = (on_usual @ residual).sum() / n_seen.sum()
    size = np.where(n_seen, on_usual @ residual / np.maximum(n_seen, 1), common)[:, None]
    overlap = np.divide(week * is_unusual, size, out=np.zeros(whole.shape), where=size != 0)
    shares = 1 - overlap.clip(0, 1)
    # One that is seen on unusual days alone, as Easter Sunday is, has its own coefficient for those.
    shares[(n_seen == 0) & on_unusual.any(axis=1)] = 1.0

    def squares(own: Array) -> float:
        return ((residual - (size * own)[:, weekdays])[on_unusual] ** 2).sum()

    return whole if squares(whole) + _CLEARLY * noise < squares(shares) else shares
