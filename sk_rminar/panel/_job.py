"""Read, fit and forecast the series that one pandas frame holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells
from sk_rminar._data.calendar import Calendar
from sk_rminar._data.long import LongReader
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder
from sk_rminar.estimation._pooling import Pool
from sk_rminar.forecasting import _report
from sk_rminar.forecasting._base import BaseCountForecaster
from sk_rminar.prediction._groups import Group, GroupedForecast, needs_every_step


@dataclass(frozen=True, eq=False)
class Job:
    """What ``forecast`` was asked to do."""

    forecaster: BaseCountForecaster
    steps: Array
    quantiles: tuple[float, ...]
    id_col: Any
    time_col: Any
    target_col: Any
    regressors: list[Any]
    freq: Any
    explain: bool

    @property
    def outputs(self) -> list[str]:
        return ["mean", *(f"q{level:.15g}" for level in self.quantiles)]

    @property
    def reader(self) -> LongReader:
        names = (self.id_col, self.time_col, self.target_col, self.regressors)
        return LongReader(*names, self.freq, self.forecaster.gaps, self.forecaster.n_jobs)

    def read(
        self, frame: pd.DataFrame, calendar: Calendar | None = None, encoder: Encoder | None = None
    ) -> Panel:
        table = self.reader.read(frame, calendar, encoder)
        self.forecaster._check_values(table)
        table.calendar.check_season(getattr(self.forecaster, "sp", None))
        return table

    def fit(self, table: Panel, pool: Pool | None) -> list[Group]:
        return self.forecaster._fit_groups(table.batch, table.encoder.names, pool)

    def predict(
        self, table: Panel, groups: list[Group], X_future: pd.DataFrame | None
    ) -> pd.DataFrame:
        assert table.keys is not None
        ahead, future = np.tile(self.steps, (len(table.keys), 1)), None
        check_cells(float(len(ahead)) * self.steps[-1] * len(self.outputs), "The forecasts")
        if X_future is not None:
            if not len(X_future):
                raise ValueError(
                    f"X_future has no rows for series {table.keys[0]!r}. Give each series' future regressors."
                )
            every_step = needs_every_step(groups)
            rows = self.reader.locate(X_future, "X_future", table.calendar)
            future = table.future(rows, X_future[self.regressors], ahead, every_step)
        _report.warn_about_fit(groups, table.keys)
        forecast = GroupedForecast(
            groups, table.batch, ahead, future, self.forecaster._seed(), self.forecaster.n_jobs
        )
        values = forecast.mean()[..., None]
        if self.quantiles:
            _report.check_laws(groups, single=False)
            values = np.concatenate([values, forecast.quantiles(np.array(self.quantiles))], axis=2)
        _report.warn_if_not_finite(values[~_report.empty(groups)], "values")

        try:
            order = table.keys.argsort()
        except TypeError:  # ids of mixed types
            order = table.keys.astype(str).argsort()
        which, steps = pd.factorize((table.last[order, None] + self.steps).ravel(), sort=True)
        series = np.repeat(order, len(self.steps))
        columns = {
            self.id_col: table.keys[series],
            self.time_col: table.calendar.times(steps)[which],
        }
        columns |= {name: values[order, :, k].ravel() for k, name in enumerate(self.outputs)}
        if self.explain:
            reasons = np.array(
                [_report.REASONS.get(status, "") for status in _report.Status], dtype=object
            )
            columns["fallback"] = reasons[_report.statuses(groups)[series]]
        return pd.DataFrame(columns, copy=False)
