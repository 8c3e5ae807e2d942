"""Effects on the mean. ``EFFECTS`` names them, in the order of their parameters."""

from collections.abc import Mapping
from typing import Any

from sk_rminar._data.batch import Context
from sk_rminar._model.effects.base import CalendarEffect, Effect, Prior
from sk_rminar._model.effects.season import Season

__all__ = ["EFFECTS", "CalendarEffect", "Effect", "Prior", "calendar_effects"]

EFFECTS: dict[str, type[CalendarEffect]] = {"season": Season}


def calendar_effects(options: Mapping[str, Any], context: Context) -> list[CalendarEffect]:
    """Those that a forecaster's parameters ask for."""
    return [effect for kind in EFFECTS.values() for effect in kind.from_options(options, context)]
