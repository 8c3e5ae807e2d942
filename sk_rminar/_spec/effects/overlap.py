"""The overlap of a holiday with a weekend day on which a sample has never had it."""

from collections.abc import Sequence

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._spec.effects.base import CalendarEffect
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.effects.weekend import Weekend

_UNMOVED = 1e-10  # a coefficient without data stays at its prior's zero, up to rounding
# Of the rule, that estimated overlaps must reach. Their prior pulls them to 0, so it is below a half.
_LEAST_SHARE = 0.25


def impute_overlaps(
    theta: Array, effects: Sequence[CalendarEffect], places: Sequence[slice], calendar: Calendar
) -> None:
    """Set in place the overlaps that had no data, from each series' other coefficients.

    Where a holiday and its weekday pull the same way only the larger counts, so the overlap takes
    back the smaller. It stays 0 if the series' estimated overlaps clearly show that both count.
    """
    coefs = {effect: theta[:, place] for effect, place in zip(effects, places, strict=True)}
    holidays = next((own for own in effects if isinstance(own, Holidays)), None)
    if holidays is None or not holidays.overlaps:
        return
    steps, weights = holidays.weekday_weights(calendar)
    week = np.zeros((len(theta), 7))
    for effect, own in coefs.items():
        is_weekly = isinstance(effect, Season) and effect.period <= holidays.week
        if is_weekly or isinstance(effect, Weekend):
            week += own @ (effect.columns(calendar, steps) @ weights)
    has_steps = weights.any(axis=0)
    week = (week - np.median(week[:, has_steps], axis=1, keepdims=True)) * has_steps
    labels, days = np.transpose(holidays.overlaps)
    size = holidays.sizes(coefs[holidays])[:, labels]
    rule = -week[:, days].clip(np.minimum(size, 0), np.maximum(size, 0))
    overlaps = coefs[holidays][:, -len(labels) :]
    is_seen = np.abs(overlaps) > _UNMOVED
    excess = is_seen * rule * (overlaps - _LEAST_SHARE * rule)
    both_count = excess.sum(axis=1, keepdims=True) < 0
    np.copyto(overlaps, rule, where=~is_seen & ~both_count)
