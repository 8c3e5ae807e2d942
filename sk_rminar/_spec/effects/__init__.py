"""Effects on the mean. ``EFFECTS`` names them, in the order of their parameters."""

from collections.abc import Mapping
from typing import Any

from sk_rminar._data.batch import Context
from sk_rminar._spec.effects.base import CalendarEffect, Prior
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.linear_trend import LinearTrend
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.effects.weekend import Weekend

__all__ = ["EFFECTS", "CalendarEffect", "Prior", "calendar_effects"]

EFFECTS: dict[str, type[CalendarEffect]] = {
    "linear_trend": LinearTrend,
    "holidays": Holidays,
    "season": Season,
    "weekend": Weekend,
}


def calendar_effects(options: Mapping[str, Any], context: Context) -> list[CalendarEffect]:
    """Those that a forecaster's parameters ask for."""
    return [effect for kind in EFFECTS.values() for effect in kind.from_options(options, context)]
