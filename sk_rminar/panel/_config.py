"""What the parts of a catalogue have in common: its parameters, and what its rows have shown."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from sk_rminar._data.long import LongReader
from sk_rminar._data.regressors import Encoder, distinct_names
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.seasons import named_periods
from sk_rminar._fit.learner import Learner
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, periods_of
from sk_rminar._spec.upper import exposure_of, read_upper
from sk_rminar.panel._groups import Groups
from sk_rminar.panel._peers import Peers
from sk_rminar.panel._results import ResultLayout
from sk_rminar.panel._stockouts import Imputer


@dataclass(frozen=True, eq=False)
class PanelConfig:
    """The parameters of a ``PanelForecaster`` as they were in ``fit``, and the kind of its frame."""

    forecaster: BaseCountForecaster
    id_col: Any
    time_col: Any
    target_col: Any
    freq: Any
    available_col: Any
    regressors: list[Any]  # those that the frame holds
    errors: str
    returns: str
    ids: pd.Index  # empty, of their type
    library: dict[str, Any] | None  # of a frame that was not pandas', with its column types
    on_dask: bool
    static_cols: list[Any] = field(default_factory=list)

    @cached_property
    def learner(self) -> Learner:
        return learner_of(self.forecaster)

    @cached_property
    def reader(self) -> LongReader:
        return LongReader(
            id_col=self.id_col,
            time_col=self.time_col,
            target_col=self.target_col,
            regressors=self.regressors,
            freq=self.freq,
            gaps=self.forecaster.gaps,
            n_jobs=self.forecaster.n_jobs,
            periods=periods_of(self.forecaster),
            available_col=self.available_col,
        )

    @property
    def skips(self) -> bool:
        return self.errors == "skip"

    @property
    def clips(self) -> bool:
        return self.returns == "clip"

    @property
    def infers_sign(self) -> bool:
        """Whether it is left to the data to say what their negative values are."""
        return not self.clips and self.option("support") in (None, "auto")

    @property
    def layout(self) -> ResultLayout:
        return ResultLayout(self.id_col, self.time_col, self.ids, self.library)

    def option(self, name: str) -> Any:
        """Get a parameter of the forecaster; None if it has no such parameter."""
        return getattr(self.forecaster, name, None)

    def period(self, calendar: Calendar) -> int:
        """Give the shortest season that the forecaster names, or else that the calendar has, rounded."""
        periods = named_periods({"sp": self.option("sp")}) or calendar.seasons()
        return round(min((period for period in periods if period >= 2), default=1))

    @property
    def exposure(self) -> str | None:
        """The regressor that means are proportional to."""
        given = exposure_of(self.option("exposure"), self.option("upper"))
        return None if given is None else distinct_names([given])[0]

    def imputer(self, calendar: Calendar) -> Imputer:
        upper = read_upper(self.option("upper"))
        return Imputer(self.period(calendar), self.option("holidays"), self.exposure, upper)


@dataclass(frozen=True, eq=False)
class SharedState:
    """What is known of the catalogue as a whole."""

    calendar: Calendar  # None while a first frame in memory is being read
    encoder: Encoder
    earliest: int = 0  # step
    latest: int = 0  # the catalogue's present
    supports: tuple[int, ...] = ()  # of the series that the learner's state was learned from
    # By column and id, the value of a column that has not changed yet. It is a regressor once it does.
    dormant: dict[Any, pd.Series] = field(default_factory=dict)
    peers: Peers | None = None  # what new items borrow from; None in a single forecast

    @property
    def groups(self) -> Groups | None:
        return None if self.peers is None else self.peers.groups
