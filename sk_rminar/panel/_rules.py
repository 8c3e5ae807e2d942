"""What a ``PanelForecaster``'s parameters stand for."""

from dataclasses import dataclass
from typing import Any

from sk_rminar._data.long import LongReader
from sk_rminar._data.regressors import distinct_names
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.seasons import named_periods
from sk_rminar._fit.learner import Learner
from sk_rminar._models.catalogue.stockouts import Imputer
from sk_rminar._spec.upper import exposure_of, read_upper


@dataclass(frozen=True, eq=False)
class Rules:
    learner: Learner
    reader: LongReader
    options: dict[str, Any]  # the forecaster's
    clip: bool
    skip: bool
    lasting: bool  # False for one forecast, which takes each series as it stands
    now: int | None = None  # the latest step, where the rows do not tell it

    def period(self, calendar: Calendar) -> int:
        """The shortest season that the forecaster names, or else that the calendar has, rounded."""
        periods = named_periods({"sp": self.options["sp"]}) or calendar.seasons()
        return round(min((period for period in periods if period >= 2), default=1))

    @property
    def exposure(self) -> str | None:
        """The regressor that means are proportional to."""
        given = exposure_of(self.options["exposure"], self.options["upper"])
        return None if given is None else distinct_names([given])[0]

    def imputer(self, calendar: Calendar) -> Imputer:
        upper = read_upper(self.options["upper"])
        return Imputer(self.period(calendar), self.options["holidays"], self.exposure, upper)
