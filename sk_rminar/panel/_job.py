"""Forecast the series that one pandas frame holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells, check_memory
from sk_rminar._data.long import LongReader
from sk_rminar._data.panel import Panel
from sk_rminar._data.rows import locate_index
from sk_rminar._engine import report
from sk_rminar._engine.fitted_panel import FittedPanel
from sk_rminar._engine.fitting.fitted import Status
from sk_rminar._engine.learner import Learner
from sk_rminar._engine.members import Members, needs_every_step


@dataclass(frozen=True, eq=False)
class Job:
    """What ``forecast`` was asked to do."""

    learner: Learner
    reader: LongReader
    steps: Array
    quantiles: tuple[float, ...]
    seed: int
    explain: bool

    @property
    def outputs(self) -> list[str]:
        return ["mean", *(f"q{level:.15g}" for level in self.quantiles)]

    def _future(
        self, fitted: FittedPanel, X_future: pd.DataFrame | None, ahead: Array
    ) -> Array | None:
        panel, common = fitted.panel, self.reader.common
        if common is not None:
            rows = locate_index(common.index, "X_future", panel.calendar)
            return panel.future(rows, common, ahead, needs_every_step(fitted.members))
        if X_future is None:
            return None
        if not len(X_future):
            raise ValueError(
                f"X_future has no rows for series {panel.labels[0]!r}. Give each series' future regressors."
            )
        rows = self.reader.locate(X_future, "X_future", panel.calendar)
        return panel.future(
            rows, X_future[self.reader.regressors], ahead, needs_every_step(fitted.members)
        )

    def predict(
        self, panel: Panel, members: Members, X_future: pd.DataFrame | None
    ) -> pd.DataFrame:
        fitted = FittedPanel(panel, panel, members, self.seed)
        ahead = np.broadcast_to(self.steps, (len(panel.first), len(self.steps)))
        check_cells(float(len(ahead)) * self.steps[-1] * len(self.outputs), "The forecasts", 0)
        check_memory(
            float(len(ahead)) * len(self.steps) * (64 + 24 * len(self.outputs)), "The forecasts"
        )
        forecast = fitted.forecast(
            ahead, self._future(fitted, X_future, ahead), self.learner.n_jobs
        )
        report.warn_about_fit(members, panel.labels)
        values = forecast.mean()[..., None]
        if self.quantiles:
            fitted.check_laws()
            values = np.concatenate([values, forecast.quantiles(np.array(self.quantiles))], axis=2)
        report.warn_if_not_finite(values[report.statuses(members) != Status.EMPTY], "values")
        report.warn_if_implausible(forecast, values, "values")
        return self._frame(fitted, values)

    def _frame(self, fitted: FittedPanel, values: Array) -> pd.DataFrame:
        panel, ids = fitted.panel, fitted.panel.labels
        try:
            order = ids.argsort()
        except TypeError:  # ids of mixed types
            order = ids.astype(str).argsort()
        which, steps = pd.factorize((panel.last[order, None] + self.steps).ravel(), sort=True)
        series = np.repeat(order, len(self.steps))
        columns = {
            self.reader.id_col: ids[series],
            self.reader.time_col: panel.calendar.times(steps)[which],
        }
        columns |= {name: values[order, :, k].ravel() for k, name in enumerate(self.outputs)}
        if self.explain:
            columns["fallback"] = report.reasons(fitted.members)[series]
        return pd.DataFrame(columns, copy=False)
