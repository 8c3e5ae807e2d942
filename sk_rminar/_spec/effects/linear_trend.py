"""A fixed term in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from sk_rminar._common import Array
from sk_rminar._data.batch import Context
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._spec.effects.base import CalendarEffect


@dataclass(frozen=True)
class LinearTrend(CalendarEffect):
    """Its coefficient is the change in each step: of the log mean on non-negative data."""

    centred = True

    @classmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> list[Self]:
        return [cls()] if options.get("trend") == "linear" else []

    @property
    def names(self) -> tuple[str, ...]:
        return ("trend",)

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        return steps[None].astype(float)
