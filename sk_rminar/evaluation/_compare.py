"""Several forecasters on the same windows, in one table."""

import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sktime.performance_metrics.forecasting import MeanAbsoluteError, MeanSquaredError
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage, PinballLoss
from sktime.utils.validation.forecasting import check_scoring

from sk_rminar._common import Array, check_number
from sk_rminar._data.regular import agreed_gaps, all_periods, read_regular
from sk_rminar._progress import progress
from sk_rminar._sktime.containers import as_pandas
from sk_rminar._warnings import warn
from sk_rminar.evaluation._backtest import backtest
from sk_rminar.evaluation._frames import Scores, is_frames, score_frames
from sk_rminar.evaluation._matched import in_order_of_outcomes, matched_score
from sk_rminar.evaluation._scorers import Demand, array_scorer


def compare(
    forecasters: Any,
    cv: Any = None,
    y: Any = None,
    X: Any = None,
    scoring: Any = None,
    coverage: float = 0.8,
    strategy: str = "refit",
    id_col: Any = "unique_id",
    time_col: Any = "ds",
    target_col: Any = "y",
) -> pd.DataFrame:
    """Backtest any sktime forecasters on the same windows, and test each against the best.

    A forecaster that fails on some series is counted and named, with a warning. Scores are then
    means over the series and windows that every partly successful forecaster completed.

    Without ``cv`` and ``y`` it scores forecasts that were made already: the long frames of
    ``PanelForecaster.cross_validate`` or of statsforecast, on the rows that they share.

    Parameters
    ----------
    forecasters : dict or list of (name, forecaster), or frames of forecasts
        Frames come alone, in a list or in a dict by name, and each may hold several models.
    cv : sktime splitter
    y : pandas.Series or pandas.DataFrame
        A series, a wide frame or a panel.
    X : pandas.DataFrame, optional
        Regressors.
    scoring : sktime metric or list of them, optional
        The first ranks the forecasters. By default the pinball loss at the nine deciles, then the
        mean absolute and the mean squared error. For frames the pinball loss is at the levels that
        the models share; with none, the squared error ranks them.
    coverage : float, default 0.8
        The nominal coverage of the interval whose real coverage is shown.
    strategy : {"refit", "update", "no-update_params"}, default "refit"
        As in :func:`backtest`.
    id_col, time_col, target_col : str
        The names of the columns in frames of forecasts.

    Returns
    -------
    pandas.DataFrame
        A row for each forecaster, best first: the scores, ``coverage``, ``time`` of a backtest,
        ``dm_statistic`` and the two-sided ``dm_pvalue`` of the Diebold-Mariano test against the
        best, ``n_failed`` series, the list of those ``failed``, and the last ``error``. The test
        is over windows; with fewer than three, it treats a panel's series as independent.

    Examples
    --------
    >>> from sktime.datasets import load_PBS_dataset
    >>> from sktime.forecasting.naive import NaiveForecaster
    >>> from sktime.split import ExpandingWindowSplitter
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.evaluation import compare
    >>> cv = ExpandingWindowSplitter(initial_window=120, step_length=12, fh=[1, 2, 3])
    >>> models = {"rminar": RMINARForecaster(), "mean": NaiveForecaster("mean")}
    >>> compare(models, cv, load_PBS_dataset()).index[0]
    'rminar'
    """
    coverage = check_number("coverage", coverage, 1e-9, 1 - 1e-9)
    given = None if scoring is None else scoring if isinstance(scoring, list) else [scoring]
    metrics = given and [check_scoring(metric) for metric in given]
    if is_frames(forecasters):
        if not (cv is None and y is None and X is None):
            raise ValueError(
                "Frames of forecasts have their windows and outcomes. Leave out cv, y and X."
            )
        found = score_frames(forecasters, metrics, coverage, id_col, time_col, target_col)
        return _table(found, None)
    named = dict(forecasters) if isinstance(forecasters, Mapping | list | tuple) else {}
    if not named or len(named) < len(forecasters):
        raise ValueError("forecasters must be a dict from distinct names to sktime forecasters.")
    if cv is None or y is None:
        raise TypeError("compare needs cv and y to backtest forecasters.")
    deciles = PinballLoss(alpha=[k / 10 for k in range(1, 10)])
    metrics = metrics or [deciles, MeanAbsoluteError(), MeanSquaredError()]
    metrics.append(EmpiricalCoverage(coverage=coverage))
    y, X = as_pandas(y, "y"), as_pandas(X, "X")
    y, X, _ = read_regular(y, X, agreed_gaps(named.values()), all_periods(named.values()))
    labels = [label for label, _ in _each_series(y)]
    splits = list(cv.split(next(_each_series(y))[1].index))
    shape = (len(metrics), cv.get_n_splits(y) if len(labels) > 1 else len(splits), len(labels))

    runs = [_Run(forecaster, cv, metrics, strategy, shape) for forecaster in named.values()]
    with progress(len(named), "Comparing") as bar:
        for run in runs:
            run.everything(y, X)
            bar.update()
    overlap = 0
    if len(splits) > 1:
        (train, test), stride = splits[0], max(splits[1][0][-1] - splits[0][0][-1], 1)
        overlap = int(np.ceil((test[-1] - train[-1]) / stride)) - 1
    found = Scores(
        list(named),
        metrics,
        np.array([run.scores for run in runs]),
        np.array([run.failed for run in runs]),
        np.any([run.unknown for run in runs], axis=0),
        labels,
        overlap,
        [run.error for run in runs],
    )
    return _table(found, [run.seconds for run in runs])


def _table(found: Scores, seconds: list[float] | None) -> pd.DataFrame:
    scores, names = found.scores, [metric.name for metric in found.metrics[:-1]]
    names = [name + (f"_{k}" if names.count(name) > 1 else "") for k, name in enumerate(names)]
    partly = [mask for mask in found.failed if not (mask | found.unknown).all()]
    common = ~np.any(partly or [np.ones_like(found.unknown)], axis=0) & ~found.unknown
    means = scores[:, :, common].mean(axis=2) if common.any() else scores[:, :, 0, 0] * np.nan
    table = pd.DataFrame(means, found.names, [*names, "coverage"]).rename_axis("forecaster")
    sign = 1 if found.metrics[0].get_tag("lower_is_better", True, raise_error=False) else -1
    ranked = np.argsort(sign * means[:, 0], kind="stable")
    with np.errstate(invalid="ignore"):
        leads = sign * (scores[:, 0] - scores[ranked[0], 0])
        tests = [_against(lead, common, found.overlap) for lead in leads]
    if seconds is not None:
        table["time"] = seconds
    table[["dm_statistic", "dm_pvalue"]] = tests
    failures = [[found.ids[i] for i in np.flatnonzero(mask.any(axis=0))] for mask in found.failed]
    table["n_failed"], table["failed"] = list(map(len, failures)), pd.Series(failures, table.index)
    table["error"] = found.errors
    if listed := ", ".join(f"{name} on {n}" for name, n in table["n_failed"].items() if n):
        warn(
            f"Some forecasters failed, of {len(found.ids)} series: {listed}. See the columns 'failed' and 'error'."
        )
    return table.iloc[ranked]


def _against(difference: Array, common: Array, overlap: int) -> tuple[float, float]:
    axis = 1 if common.any(axis=1).sum() >= 3 else 0
    count = common.sum(axis=axis)
    means = np.where(common, difference, 0.0).sum(axis=axis)[count > 0] / count[count > 0]
    return diebold_mariano(means, overlap * axis)


def diebold_mariano(difference: Array, overlap: int) -> tuple[float, float]:
    """The statistic and two-sided p-value, with Harvey, Leybourne and Newbold's correction."""
    n = len(difference)
    if n < 3 or not np.isfinite(difference).all() or not np.ptp(difference):
        return np.nan, np.nan
    h, centred = min(overlap + 1, n // 2), difference - difference.mean()
    covariances = np.array([centred[k:] @ centred[: n - k] / n for k in range(h)])
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:  # Bartlett's weights cannot give that
        variance = 2 * covariances @ (1 - np.arange(h) / h) - covariances[0]
    statistic = difference.mean() * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1))


def _instances(index: pd.Index) -> list[tuple[Any, Array]]:
    if index.nlevels == 1:
        return [(None, np.arange(len(index)))]
    codes, keys = index.droplevel(-1).factorize()
    order = np.argsort(codes, kind="stable")
    return list(zip(keys, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _lone(data: Any, rows: Array) -> Any:
    part = data.iloc[rows]
    return data if data.index.nlevels == 1 else part.set_axis(part.index.get_level_values(-1))


def _each_series(y: Any) -> Iterator[tuple[Any, pd.Series]]:
    frame = y.to_frame() if isinstance(y, pd.Series) else y
    for column in frame:
        for key, rows in _instances(frame.index):
            label = column if key is None else key if frame.shape[1] == 1 else (key, column)
            yield label, _lone(frame[column], rows)


class _Run:
    """One forecaster's scores, by metric, window and series."""

    def __init__(
        self, forecaster: Any, cv: Any, metrics: list[Any], strategy: str, shape: tuple[int, ...]
    ) -> None:
        self.forecaster, self.cv, self.metrics, self.strategy = forecaster, cv, metrics, strategy
        self.scores, self.failed = np.full(shape, np.nan), np.zeros(shape[1:], dtype=bool)
        self.unknown = np.zeros_like(self.failed)  # no outcome to score
        self.seconds, self.error = 0.0, ""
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
        for i, (_, series) in enumerate(_each_series(y)):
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
                started, probe = time.perf_counter(), self.metrics[self.demands.index(demand)]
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
        outcomes = np.array([series for _, series in _each_series(test)], dtype=float)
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
                [(series.diff(period).abs() ** power).mean() for _, series in _each_series(train)]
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
        width, pasts = forecast.shape[1] // test.shape[1], _each_series(train)
        for j in range(test.shape[1]):
            for _, rows in _instances(test.index):
                rows, past = rows[test.iloc[rows, j].notna()], next(pasts)[1]
                outcome, own = (
                    test.iloc[rows, [j]],
                    forecast.iloc[rows, list(range(j * width, (j + 1) * width))],
                )
                if isinstance(own, pd.DataFrame):
                    outcome, own = (
                        _lone(outcome, np.arange(len(rows))),
                        _lone(own, np.arange(len(rows))),
                    )
                yield (
                    float(np.squeeze(matched_score(metric, outcome, own, past.to_frame())))
                    if len(rows)
                    else np.nan
                )
