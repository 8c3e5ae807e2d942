"""One forecaster's backtest for ``compare``, scored series by series."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar.evaluation._backtest import backtest
from sk_rminar.evaluation._matched import in_order_of_outcomes, matched_score
from sk_rminar.evaluation._scorers import Demand, array_scorer


def _instances(index: pd.Index) -> list[tuple[Any, Array]]:
    if index.nlevels == 1:
        return [(None, np.arange(len(index)))]
    codes, keys = index.droplevel(-1).factorize()
    order = np.argsort(codes, kind="stable")
    return list(zip(keys, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _lone(data: Any, rows: Array) -> Any:
    part = data.iloc[rows]
    return data if data.index.nlevels == 1 else part.set_axis(part.index.get_level_values(-1))


def each_series(y: Any) -> Iterator[tuple[Any, pd.Series]]:
    frame = y.to_frame() if isinstance(y, pd.Series) else y
    for column in frame:
        for key, rows in _instances(frame.index):
            label = column if key is None else key if frame.shape[1] == 1 else (key, column)
            yield label, _lone(frame[column], rows)


class Run:
    """One forecaster's scores, by metric, window and series."""

    def __init__(
        self, forecaster: Any, cv: Any, metrics: list[Any], strategy: str, shape: tuple[int, ...]
    ) -> None:
        self.forecaster = forecaster
        self.cv = cv
        self.metrics = metrics
        self.strategy = strategy
        self.scores = np.full(shape, np.nan)
        self.failed = np.zeros(shape[1:], dtype=bool)
        self.unknown = np.zeros_like(self.failed)  # no outcome to score
        self.seconds = 0.0
        self.error = ""
        able = forecaster.get_tag("capability:pred_int")
        self.demands = [Demand.of(metric) for metric in metrics]
        self.wanted = [r for r in dict.fromkeys(self.demands) if able or r.kind == "pred"]
        if self.demands[0] not in self.wanted:
            self.error = "It gives no probabilistic forecasts, so it is not ranked."

    def everything(self, y: Any, X: Any) -> None:
        """Try the whole panel, which pooling needs, and only after a failure each series alone."""
        if self._attempt(y, X, np.arange(self.failed.shape[1]), "raise"):
            return
        instances = {} if X is None else dict(_instances(X.index))
        keys = [key for key, _ in _instances(y.index)]
        for i, (_, series) in enumerate(each_series(y)):
            own = None if X is None else _lone(X, instances[keys[i % len(keys)]])
            if self.failed.shape[1] > 1 and self._attempt(series, own, np.array([i]), "raise"):
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # ``compare`` gives one warning for all
                if not self._attempt(series, own, np.array([i]), np.nan):
                    self.failed[:, i] = True

    def _attempt(self, y: Any, X: Any, columns: Array, error_score: Any) -> bool:
        self.ids = y.index.droplevel(-1).unique() if y.index.nlevels > 1 else None
        try:
            for demand in self.wanted:
                started = time.perf_counter()
                probe = self.metrics[self.demands.index(demand)]
                table = backtest(
                    self.forecaster, self.cv, y, X, self.strategy, probe, True, error_score
                )
                self.seconds += (time.perf_counter() - started) * (demand == self.wanted[0])
                forecasts = table[f"y_{demand.kind}"]
                for window in range(min(len(table), len(self.failed))):
                    self._score(
                        demand,
                        table["y_train"][window],
                        table["y_test"][window],
                        forecasts[window],
                        window,
                        columns,
                    )
        except Exception as error:  # any forecaster may raise anything
            self.error = (
                f"{type(error).__name__}: {error}" if error_score == "raise" else self.error
            )
            return False
        return True

    def _arranged(self, data: Any) -> Any:
        if self.ids is None:
            return data
        return data.iloc[np.argsort(self.ids.get_indexer(data.index.droplevel(-1)), kind="stable")]

    def _score(
        self, demand: Demand, train: Any, test: Any, forecast: Any, window: int, columns: Array
    ) -> None:
        if not hasattr(forecast, "index"):
            self.failed[window, columns] = True
            return
        # sktime's own loop may give the series in another order.
        test, train = (self._arranged(part) for part in (test, train))
        forecast = in_order_of_outcomes(forecast, test).loc[test.index]
        outcomes = np.array([series for _, series in each_series(test)], dtype=float)
        frame = test.to_frame() if isinstance(test, pd.Series) else test
        self.unknown[window, columns] = np.isnan(outcomes).all(axis=1)
        values: Any = None
        if demand.kind != "pred_proba":
            by_column = forecast.to_numpy(dtype=float).reshape(len(frame), frame.shape[1], -1)
            values = by_column.transpose(1, 0, 2).reshape(*outcomes.shape, -1)
            broken = ~np.isfinite(values).all(axis=(1, 2))
            self.failed[window, columns[broken]] = True
            self.error = self.error or "Some forecasts are NaN or infinite." * bool(broken.any())
            values = values[..., 0] if demand.kind == "pred" else values

        def naive(period: int, power: int) -> Array:
            return np.array(
                [(series.diff(period).abs() ** power).mean() for _, series in each_series(train)]
            )

        for k in (k for k, own in enumerate(self.demands) if own == demand):
            scorer = array_scorer(self.metrics[k])
            if scorer and values is not None:
                self.scores[k, window, columns] = scorer(outcomes, values, naive)
            else:
                self.scores[k, window, columns] = list(
                    self._call_each(self.metrics[k], train, frame, forecast)
                )

    @staticmethod
    def _call_each(metric: Any, train: Any, test: pd.DataFrame, forecast: Any) -> Iterator[float]:
        forecast = forecast.to_frame() if isinstance(forecast, pd.Series) else forecast
        width = forecast.shape[1] // test.shape[1]
        pasts = each_series(train)
        for j in range(test.shape[1]):
            for _, rows in _instances(test.index):
                rows = rows[test.iloc[rows, j].notna()]
                past = next(pasts)[1]
                outcome = test.iloc[rows, [j]]
                own = forecast.iloc[rows, list(range(j * width, (j + 1) * width))]
                if isinstance(own, pd.DataFrame):
                    outcome = _lone(outcome, np.arange(len(rows)))
                    own = _lone(own, np.arange(len(rows)))
                yield (
                    float(np.squeeze(matched_score(metric, outcome, own, past.to_frame())))
                    if len(rows)
                    else np.nan
                )
