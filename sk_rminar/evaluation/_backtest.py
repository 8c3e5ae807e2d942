"""sktime's ``evaluate``, with all the windows in one batch."""

import time
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_evaluation._functions import (
    _check_scores,
    _check_strategy,
    _get_column_order_and_datatype,
    _get_pred_args_from_metric,
)
from sktime.utils.validation.forecasting import check_cv

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.panel import Panel
from sk_rminar._data.regular import read_regular
from sk_rminar._data.rows import locate_index
from sk_rminar._progress import progress
from sk_rminar.estimation._fitted import Status
from sk_rminar.evaluation._scorers import Request, array_scorer
from sk_rminar.forecasting import _report
from sk_rminar.forecasting._base import BaseCountForecaster, leaves_support
from sk_rminar.forecasting._distribution import PredictiveDistribution
from sk_rminar.prediction._groups import Group, GroupedForecast, needs_every_step, select

_CASES_PER_BATCH = 20_000


class _NotBatchable(Exception):
    """This backtest has windows, or failures, that only sktime's own loop handles."""


def backtest(
    forecaster: Any,
    cv: Any,
    y: Any,
    X: Any = None,
    strategy: str = "refit",
    scoring: Any = None,
    return_data: bool = False,
    error_score: Any = np.nan,
    backend: str | None = None,
    cv_X: Any = None,
    backend_params: dict[str, Any] | None = None,
    return_model: bool = False,
    cv_global: Any = None,
    cv_global_temporal: Any = None,
) -> pd.DataFrame:
    """Score a forecaster on the windows of a splitter: the table of sktime's ``evaluate``, faster.

    The forecasters of this package have all their windows fitted as one batch, and each timing is
    the batch's divided among its windows. Anything else goes to ``evaluate``, and so do a window
    that fails, categorical regressors, ``cv_X``, ``cv_global`` and ``return_model``.

    Parameters
    ----------
    forecaster : sktime forecaster
    cv : sktime splitter
    y : pandas.Series or pandas.DataFrame
        A series, a wide frame or a panel.
    X : pandas.DataFrame, optional
        Regressors, on the index of ``y``.
    strategy : {"refit", "update", "no-update_params"}, default "refit"
        Fit each window afresh, refit on all the data so far, or keep the first parameters.
    scoring : sktime metric or list of them, optional
        sktime's default is MAPE, which is meaningless with zeros. Name a proper score.
    return_data, error_score, backend, cv_X, backend_params, return_model, cv_global, cv_global_temporal
        As in :func:`sktime.forecasting.model_evaluation.evaluate`. A batch needs no ``backend``:
        it uses the forecaster's ``n_jobs``.

    Returns
    -------
    pandas.DataFrame
        A row for each window.

    Examples
    --------
    >>> from sktime.datasets import load_PBS_dataset
    >>> from sktime.split import ExpandingWindowSplitter
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.evaluation import RankedProbabilityScore, backtest
    >>> cv = ExpandingWindowSplitter(initial_window=120, step_length=12, fh=[1, 2, 3])
    >>> table = backtest(RMINARForecaster(), cv, load_PBS_dataset(), scoring=RankedProbabilityScore())
    >>> table["test_RankedProbabilityScore"].shape
    (7,)
    """
    _check_strategy(strategy)
    ours = isinstance(forecaster, BaseCountForecaster) and type(forecaster).__module__.startswith(
        "sk_rminar."
    )
    calendar = None
    if ours:
        y, on_grid, calendar = read_regular(y, X if cv_X is None else None, forecaster.gaps)
        X = on_grid if cv_X is None else X
    plain = cv_X is None and cv_global is None and not return_model and backend != "dask_lazy"
    if ours and plain and isinstance(y, pd.Series | pd.DataFrame):
        try:
            run = _Backtest(
                forecaster, check_cv(cv, enforce_start_with_window=True), y, X, strategy, calendar
            )
            return run.score(_check_scores(scoring), return_data)
        except (_NotBatchable, ValueError):  # sktime applies error_score to the windows concerned
            pass
    arguments = (
        strategy,
        scoring,
        return_data,
        error_score,
        backend,
        cv_X,
        backend_params,
        return_model,
    )
    return evaluate(forecaster, cv, y, X, *arguments, cv_global, cv_global_temporal)


def _split(cv: Any, table: Panel) -> tuple[Array, Array, Array]:
    """Where training starts and stops, by window and instance, and the steps that are tested."""
    if cv.get_tag("split_type") != "temporal" or cv.get_tag("split_hierarchical"):
        raise _NotBatchable
    spans, kind = np.unique(
        np.column_stack([table.first, table.known]), axis=0, return_inverse=True
    )
    found, tested = [], set()
    for first, length in spans:
        ends = []
        for train, test in cv.split(table.calendar.times(first + np.arange(length))):
            if not len(train) or train[-1] - train[0] + 1 != len(train):
                raise _NotBatchable
            ends.append((train[0], train[-1] + 1))
            tested.add(tuple((test - train[-1]).tolist()))
        found.append(ends)
    if len(tested) != 1 or not min(map(len, found)) or min(next(iter(tested)), default=0) < 1:
        raise _NotBatchable
    table_of_ends = np.array([ends[: min(map(len, found))] for ends in found])[kind.ravel()]
    return table_of_ends[..., 0].T, table_of_ends[..., 1].T, np.array(tested.pop())


class _Backtest:
    """A *case* is one series in one window."""

    def __init__(
        self, forecaster: BaseCountForecaster, cv: Any, y: Any, X: Any, strategy: str, calendar: Any
    ) -> None:
        rows = locate_index(y.index, "y", calendar)
        aligned = X is None or (isinstance(X, pd.DataFrame) and X.index.equals(y.index))
        if rows.order is not None or rows.skipping is not None or not aligned:
            raise _NotBatchable
        self.forecaster, self.y, self.strategy = forecaster, y, strategy
        self.table = table = Panel.from_sktime(y, X, forecaster.gaps, calendar=calendar)
        forecaster._check_values(table)
        self.start, self.stop, self.steps = _split(cv, table)
        self.history_start = self.start if strategy == "refit" else 0 * self.start + self.start[0]
        broken = (
            (self.start[1:] > self.stop[:-1])
            | (self.start[1:] < self.start[0])
            | (self.stop[1:] < self.stop[:-1])
        )
        if any(table.encoder.levels.values()) or (strategy != "refit" and broken.any()):
            raise _NotBatchable
        self.n_series, self.troubled = len(table.batch), ""
        if strategy == "no-update_params":
            self.first_fit = self._fit(np.zeros(1, dtype=int))

    def _cases(self, windows: Array, start: Array) -> Batch:
        first, stop = (
            np.tile(a[windows], len(self.table.columns)).ravel() for a in (start, self.stop)
        )
        return self.table.batch.take(np.tile(np.arange(self.n_series), len(windows))).window(
            first, stop - first
        )

    def _fit(self, windows: Array) -> list[Group]:
        forecaster, names, batch = (
            self.forecaster,
            self.table.encoder.names,
            self._cases(windows, self.history_start),
        )
        if forecaster._pools(self.n_series):
            groups = forecaster._estimate(batch, names)
        else:
            groups = forecaster._fit_groups(batch, names, None)
        status = _report.statuses(groups).reshape(len(windows), -1)
        if (
            (status > (Status.CONSTANT if self.table.is_single else Status.TOO_SHORT))
            .all(axis=1)
            .any()
        ):
            raise _NotBatchable
        notes = _report.fit_notes(
            groups,
            None
            if self.table.is_single
            else self.table.labels[np.arange(status.size) % self.n_series],
        )
        self.troubled = self.troubled or " ".join(notes)
        return groups

    def _forecast(self, windows: Array) -> GroupedForecast:
        batch = self._cases(windows, self.history_start)
        if self.strategy == "no-update_params":
            groups = select(self.first_fit, np.arange(len(batch)) % self.n_series)
            if leaves_support(batch, groups).any():
                raise _NotBatchable
        else:
            groups = self._fit(windows)
        future = None
        if self.table.exog.size:
            future = np.full((len(batch), self.steps[-1], self.table.exog.shape[1]), np.nan)
            future[:, self.steps - 1] = self.table.exog[
                (batch.exog_start + batch.length - 1)[:, None] + self.steps
            ]
            every_step = needs_every_step(groups)
            if np.isnan(future if every_step else future[:, self.steps - 1]).any():
                raise _NotBatchable
        steps = np.tile(self.steps, (len(batch), 1))
        return GroupedForecast(
            groups, batch, steps, future, self.forecaster._seed(), self.forecaster.n_jobs
        )

    def _predict(self, forecast: GroupedForecast, request: Request) -> Any:
        if request.kind == "pred":
            return forecast.mean()
        _report.check_laws(forecast.groups, self.table.is_single)
        return (
            forecast.law() if request.kind == "pred_proba" else forecast.quantiles(request.levels)
        )

    def _data(self, window: int) -> tuple[Any, Any]:
        rows, start, stop = self.table.offsets[:-1], self.start[window], self.stop[window]
        test = ((rows + stop - 1)[:, None] + self.steps).ravel()
        return self.y.iloc[ragged_range(rows + start, stop - start)], self.y.iloc[test]

    def _as_sktime(self, request: Request, predicted: Any, place: int, index: pd.Index) -> Any:
        """The forecast of the batch's window number ``place``, as the forecaster would return it."""
        cases, table = np.arange(self.n_series) + place * self.n_series, self.table
        if request.kind == "pred_proba":
            cells = cases[:, None] * len(self.steps) + np.arange(len(self.steps))
            return PredictiveDistribution(predicted, table.by_column(cells), index, table.columns)
        values = table.by_column(predicted[cases])
        if request.kind == "pred":
            lone = isinstance(self.y, pd.Series)
            return (
                pd.Series(values[:, 0], index, name=self.y.name)
                if lone
                else pd.DataFrame(values, index, table.columns)
            )
        ends = [["lower", "upper"]] * (request.kind == "pred_interval")
        return pd.DataFrame(
            values, index, pd.MultiIndex.from_product([table.columns, request.values, *ends])
        )

    def _score_batch(
        self, windows: Array, metrics: list[tuple[Any, str, str]], return_data: bool
    ) -> dict[str, list[Any]]:
        started, count = time.perf_counter(), len(windows)
        forecast, train = self._forecast(windows), self._cases(windows, self.start)
        columns: dict[str, list[Any]] = {
            "fit_time": [(time.perf_counter() - started) / count] * count
        }
        outcomes, made = train.values[(train.stop - 1)[:, None] + self.steps], {}

        def naive(period: int, power: int) -> Array:
            errors = np.r_[np.abs(train.values[period:] - train.values[:-period]) ** power, 0.0]
            sums = np.add.reduceat(
                errors, np.column_stack([train.start, train.stop - period]).ravel()
            )[::2]
            return np.where(train.length > period, sums / (train.length - period), np.nan)

        for metric, name, label in metrics:
            request, started = Request.of(metric), time.perf_counter()
            if request not in made:
                made[request] = (
                    self._predict(forecast, request),
                    (time.perf_counter() - started) / count,
                )
            predicted, seconds = made[request]
            columns[f"{label}_time"] = [seconds] * count
            scorer, scores = array_scorer(metric), np.full(count, np.nan)
            # On a wide frame sktime's probabilistic metrics have their own order of columns.
            if (
                scorer
                and (request.kind == "pred" or len(self.table.columns) == 1)
                and not np.isnan(outcomes).any()
            ):
                scores = scorer(outcomes, predicted, naive).reshape(count, -1).mean(axis=1)
            columns[name], frames = scores.tolist(), []
            for place in range(count) if return_data else np.flatnonzero(np.isnan(scores)).tolist():
                y_train, y_test = self._data(windows[place])
                frames.append(self._as_sktime(request, predicted, place, y_test.index))
                if np.isnan(scores[place]):
                    columns[name][place] = metric(y_test, frames[-1], y_train=y_train)
            if return_data:
                columns[f"y_{label}"] = frames
        if return_data:
            columns["y_train"], columns["y_test"] = map(
                list, zip(*map(self._data, windows), strict=True)
            )
        return columns

    def score(self, scoring: dict[str, list[Any]], return_data: bool) -> pd.DataFrame:
        # sktime adds the quantile levels or coverages to its column names only to tell twins apart.
        short = all(len({metric.name for metric in same}) == len(same) for same in scoring.values())
        metrics = []
        for kind, same in scoring.items():
            for metric in same:
                suffix = (
                    ""
                    if short
                    else "".join(f"_{v}" for v in _get_pred_args_from_metric(kind, metric).values())
                )
                metrics.append((metric, f"test_{metric.name}{suffix}", kind + suffix))
        n = len(self.stop)
        separate = self.forecaster._pools(self.n_series) and self.strategy != "no-update_params"
        size = (
            1 if separate else max(_CASES_PER_BATCH // (self.n_series * self.forecaster._cost), 1)
        )
        columns: dict[str, Any] = {}
        with progress(n, "Backtesting") as bar:
            for lo in range(0, n, size):
                windows = np.arange(lo, min(lo + size, n))
                for name, values in self._score_batch(windows, metrics, return_data).items():
                    columns.setdefault(name, []).extend(values)
                bar.update(len(windows))
        first, length = self.table.first + self.start, self.stop - self.start
        lone = self.table.keys is None
        columns["len_train_window"] = (
            length[:, 0]
            if lone
            else [len(np.unique(ragged_range(*pair))) for pair in zip(first, length, strict=True)]
        )
        steps, which = np.unique((first + length - 1).max(axis=1), return_inverse=True)
        columns["cutoff"] = self.table.calendar.times(steps)[which].astype(self.y.index.dtype)
        if self.troubled:
            _report.warn(f"In some windows of the backtest: {self.troubled}")
        order = _get_column_order_and_datatype(scoring, return_data, str(self.y.index.dtype), short)
        return pd.DataFrame({name: _column(columns[name]) for name in order})


def _column(values: Any) -> Any:
    """A list of frames or distributions must become one cell each."""
    if not isinstance(values, list) or np.isscalar(values[0]):
        return pd.Series(values)
    cells = np.empty(len(values), dtype=object)
    for place, value in enumerate(values):
        cells[place] = value
    return cells
