"""Read, fit and forecast the series that one pandas frame holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells
from sk_rminar.estimation._pooling import Pool
from sk_rminar.forecasting import _report
from sk_rminar.forecasting._base import BaseCountForecaster
from sk_rminar.forecasting._calendar import Calendar
from sk_rminar.forecasting._regressors import Encoder
from sk_rminar.forecasting._rows import Rows, locate
from sk_rminar.forecasting._table import Table
from sk_rminar.forecasting._values import target_numbers
from sk_rminar.prediction._groups import Group, GroupedForecast, needs_every_step


def _comparable(ids: pd.Series) -> Array:
    """An array in which neighbours are equal when their ids are, as cheaply as the type allows."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        return ids.array.codes
    if isinstance(ids.dtype, np.dtype) and ids.dtype != object:
        return ids.to_numpy()
    try:
        changed = np.asarray(ids.array[1:] != ids.array[:-1], dtype=bool)
    except (TypeError, ValueError):  # a missing id, which the caller reports
        return pd.factorize(ids)[0]
    return np.r_[False, np.logical_xor.accumulate(changed)]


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

    def locate(self, frame: pd.DataFrame, name: str, calendar: Calendar | None) -> Rows:
        ids, times = frame[self.id_col], frame[self.time_col]
        if times.dtype == np.int64:
            clock, decode = times.to_numpy(), pd.Index
        elif isinstance(times.array, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
            clock = times.array.asi8

            def decode(ticks: Array) -> pd.Index:
                return (
                    pd.Index(ticks, dtype=times.dtype)
                    if times.dtype.kind == "M"
                    else pd.PeriodIndex(pd.arrays.PeriodArray(ticks, dtype=times.dtype))
                )
        else:
            clock, distinct = pd.factorize(times, use_na_sentinel=False)
            decode = distinct.take

        def keys_at(rows: Array) -> pd.Index:
            keys = pd.Index(ids.iloc[rows], dtype=ids.dtype)
            if keys.hasnans:
                raise ValueError(
                    f"{name} has a missing id in column {self.id_col!r}. Drop or fill those rows."
                )
            return keys

        return locate(
            [_comparable(ids)],
            keys_at,
            clock,
            decode,
            name,
            calendar,
            self.freq,
            self.forecaster.n_jobs,
        )

    def read(
        self, frame: pd.DataFrame, calendar: Calendar | None = None, encoder: Encoder | None = None
    ) -> Table:
        forecaster, rows = self.forecaster, self.locate(frame, "The frame", calendar)
        target = target_numbers(frame[self.target_col]).to_numpy()
        precision = np.finfo(target.dtype).eps if target.dtype.kind == "f" else 0.0
        values = np.ascontiguousarray(target, dtype=float)[None]
        table = Table.arrange(
            rows, values, pd.Index([self.target_col]), forecaster.gaps, precision, forecaster.n_jobs
        )
        forecaster._check_values(table)
        if not self.regressors:
            return table
        X = frame[self.regressors]
        return table.with_regressors(rows, X, encoder or Encoder.learn(X))

    def fit(self, table: Table, pool: Pool | None) -> list[Group]:
        return self.forecaster._fit_groups(table.batch, table.encoder.names, pool)

    def predict(
        self, table: Table, groups: list[Group], X_future: pd.DataFrame | None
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
            rows = self.locate(X_future, "X_future", table.calendar)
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
