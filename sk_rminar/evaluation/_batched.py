"""A backtest through the engine's cross-validation. A *case* is one series in one window."""

import time
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.panel import Panel
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit import report
from sk_rminar._fit.learner import FitSummary
from sk_rminar._fit.validation import Validation, cross_validate
from sk_rminar._fit.windows import Windows
from sk_rminar._progress import progress
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, linked_for, seed_of
from sk_rminar._sktime.distribution import PredictiveDistribution
from sk_rminar._warnings import warn
from sk_rminar.evaluation._columns import Scored, column_order
from sk_rminar.evaluation._matched import matched_score
from sk_rminar.evaluation._scorers import Demand, window_scores


class NotBatchable(Exception):
    """This backtest has windows, or failures, that only sktime's own loop handles."""


def _split(cv: Any, panel: Panel) -> tuple[Array, Array, Array]:
    """Where training starts and stops, by window and instance, and the steps that are tested."""
    if cv.get_tag("split_type") != "temporal" or cv.get_tag("split_hierarchical"):
        raise NotBatchable
    spans, kind = np.unique(
        np.column_stack([panel.first, panel.known]), axis=0, return_inverse=True
    )
    found = []
    tested = set()
    for first, length in spans:
        ends = []
        for train, test in cv.split(panel.calendar.times(first + np.arange(length))):
            if not len(train) or train[-1] - train[0] + 1 != len(train):
                raise NotBatchable
            ends.append((train[0], train[-1] + 1))
            tested.add(tuple((test - train[-1]).tolist()))
        found.append(ends)
    if len(tested) != 1 or not min(map(len, found)) or min(next(iter(tested)), default=0) < 1:
        raise NotBatchable
    table = np.array([ends[: min(map(len, found))] for ends in found])[kind.ravel()]
    return table[..., 0].T, table[..., 1].T, np.array(tested.pop())


def _naive_errors(train: Batch, period: int, power: int) -> Array:
    """The mean in-sample error of each window's seasonal naive forecast."""
    errors = np.r_[np.abs(train.values[period:] - train.values[:-period]) ** power, 0.0]
    edges = np.column_stack([train.start, train.stop - period]).ravel().clip(0, len(errors) - 1)
    total, count = (
        np.add.reduceat(part, edges, dtype=float)[::2]
        for part in (np.nan_to_num(errors), ~np.isnan(errors))
    )
    return total / np.where((train.length > period) & (count > 0), count, np.nan)


def _column(values: Any) -> Any:
    """A list of frames or distributions must become one cell each."""
    if not isinstance(values, list):
        return pd.Series(values, dtype=values.dtype)
    if all(map(np.isscalar, values)):
        return pd.Series(values)
    cells = np.empty(len(values), dtype=object)
    for place, value in enumerate(values):
        cells[place] = value
    return cells


class BatchedBacktest:
    """``y`` and ``X`` are sorted, and on one complete grid."""

    def __init__(
        self,
        forecaster: BaseCountForecaster,
        cv: Any,
        y: Any,
        X: Any,
        strategy: str,
        calendar: Calendar | None,
    ) -> None:
        if not (X is None or (isinstance(X, pd.DataFrame) and X.index.equals(y.index))):
            raise NotBatchable
        try:  # a refused option or value fails the windows that have it, and sktime scores the others
            self.learner = learner_of(forecaster)
            self.seed = seed_of(forecaster)
            panel = Panel.from_sktime(y, X, forecaster.gaps, calendar=calendar)
            self.panel = linked_for(forecaster, panel)
            self.learner.check_options()
            self.learner.check_data(self.panel)
        except ValueError as refusal:
            raise NotBatchable from refusal
        self.y = y
        self.strategy = strategy
        self.notes = ""
        self.start, self.stop, self.steps = start, stop, _ = _split(cv, self.panel)
        broken = (start[1:] > stop[:-1]) | (start[1:] < start[0]) | (stop[1:] < stop[:-1])
        if any(self.panel.encoder.levels.values()) or (strategy != "refit" and broken.any()):
            raise NotBatchable
        self.batch = self.panel.batch

    def _windows(self) -> Windows:
        """Updates keep all the history since the first window's start."""
        start, stop = (self.panel.per_series(ends.T) for ends in (self.start, self.stop))
        skip = start if self.strategy == "refit" else np.broadcast_to(start[:, :1], start.shape)
        if self.strategy == "no-update_params":
            return Windows(skip[:, :1], (stop - skip)[:, :1], (stop - skip)[:, None], self.steps)
        return Windows(skip, stop - skip, (stop - skip)[..., None], self.steps)

    def _check(self, found: Validation) -> None:
        """Leave to sktime the windows in which the forecaster would raise."""
        panel = self.panel
        ensemble = found.ensemble
        request = found.forecast.request
        summaries = FitSummary.of_folds(ensemble, found.sample, found.n_folds, panel.is_single)
        if any(self.learner.refusal(summary, self.batch.context) for summary in summaries):
            raise NotBatchable
        history = request.history
        if (
            self.strategy == "no-update_params"
            and ensemble.leaves_support(history, request.owner).any()
        ):
            raise NotBatchable
        needed = np.arange(1, self.steps[-1] + 1) if ensemble.needs_every_step else self.steps
        if (
            panel.exog.size
            and np.isnan(
                panel.exog[(history.exog_start + history.length - 1)[:, None] + needed]
            ).any()
        ):
            raise NotBatchable
        labels = (
            None
            if panel.is_single
            else panel.labels[np.arange(len(found.sample)) % len(self.batch)]
        )
        self.notes = self.notes or " ".join(report.fit_notes(ensemble, labels))

    def _predict(self, found: Validation, demand: Demand, order: Array) -> Any:
        """By window and series."""
        if demand.kind == "pred":
            return found.forecast.mean()[order]
        try:
            report.check_laws(found.ensemble, self.panel.is_single)
        except ValueError as refusal:
            raise NotBatchable from refusal
        if demand.kind == "pred_proba":
            return found.forecast.law().take(
                (order[:, None] * len(self.steps) + np.arange(len(self.steps))).ravel()
            )
        return found.forecast.quantiles(demand.levels)[order]

    def _data(self, window: int) -> tuple[Any, Any]:
        rows = self.panel.offsets[:-1]
        start = self.start[window]
        stop = self.stop[window]
        test = ((rows + stop - 1)[:, None] + self.steps).ravel()
        return self.y.iloc[ragged_range(rows + start, stop - start)], self.y.iloc[test]

    def _training(self, windows: Array) -> Batch:
        first, stop = (
            np.tile(a[windows], len(self.panel.columns)).ravel() for a in (self.start, self.stop)
        )
        return self.batch.take(np.tile(np.arange(len(self.batch)), len(windows))).window(
            first, stop - first
        )

    def _as_sktime(self, demand: Demand, predicted: Any, place: int, index: pd.Index) -> Any:
        """The forecast of the window at this place among those predicted, as the forecaster would return it."""
        cases = np.arange(len(self.batch)) + place * len(self.batch)
        panel = self.panel
        if demand.kind == "pred_proba":
            cells = cases[:, None] * len(self.steps) + np.arange(len(self.steps))
            return PredictiveDistribution(predicted, panel.by_column(cells), index, panel.columns)
        values = panel.by_column(predicted[cases])
        if demand.kind == "pred" and isinstance(self.y, pd.Series):
            return pd.Series(values[:, 0], index, name=self.y.name)
        if demand.kind == "pred":
            return pd.DataFrame(values, index, panel.columns)
        ends = [["lower", "upper"]] * (demand.kind == "pred_interval")
        return pd.DataFrame(
            values, index, pd.MultiIndex.from_product([panel.columns, demand.values, *ends])
        )

    def _scores(self, metric: Any, predicted: Any, outcomes: Array, windows: Array) -> list[Any]:
        """For all the windows at once where the metric has a mirror, and otherwise by calling it."""
        demand = Demand.of(metric)
        shape = (len(windows), len(self.panel.columns), len(self.panel.first))
        scores = window_scores(
            metric,
            outcomes,
            predicted,
            lambda *form: _naive_errors(self._training(windows), *form),
            shape,
        )
        column = scores.tolist()
        for place in np.flatnonzero(np.isnan(scores)).tolist():
            y_train, y_test = self._data(windows[place])
            forecast = self._as_sktime(demand, predicted, place, y_test.index)
            try:
                column[place] = matched_score(metric, y_test, forecast, y_train)
            except Exception as failure:
                # Any metric may raise anything, and sktime scores that as an error.
                raise NotBatchable from failure
        return column

    def _score_piece(
        self, found: Validation, planned: list[Scored], return_data: bool
    ) -> dict[str, list[Any]]:
        window = found.fold + found.origin  # one of the two is always 0
        order = np.lexsort((found.series, window))
        windows = np.unique(window)
        columns: dict[str, list[Any]] = {}
        made: dict[Demand, tuple[Any, float]] = {}
        if return_data:
            columns["y_train"], columns["y_test"] = map(
                list, zip(*map(self._data, windows), strict=True)
            )
        for metric, name, label in planned:
            demand = Demand.of(metric)
            started = time.perf_counter()
            if demand not in made:
                made[demand] = self._predict(found, demand, order), time.perf_counter() - started
            predicted, seconds = made[demand]
            columns[f"{label}_time"] = [seconds / len(windows)] * len(windows)
            columns[name] = self._scores(metric, predicted, found.outcomes[order], windows)
            if return_data:
                tests = enumerate(columns["y_test"])
                columns[f"y_{label}"] = [
                    self._as_sktime(demand, predicted, k, test.index) for k, test in tests
                ]
        return columns

    def _window_columns(self) -> dict[str, Any]:
        first = self.panel.first + self.start
        length = self.stop - self.start
        if self.panel.keys is None:
            lengths = length[:, 0].tolist()
        else:
            lengths = [
                len(np.unique(ragged_range(*pair))) for pair in zip(first, length, strict=True)
            ]
        steps, which = np.unique((first + length - 1).max(axis=1), return_inverse=True)
        cutoffs = self.panel.calendar.times(steps)[which]
        return {"len_train_window": lengths, "cutoff": cutoffs.astype(self.y.index.dtype)}

    def score(self, planned: list[Scored], return_data: bool) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        started = time.perf_counter()
        with progress(len(self.stop), "Backtesting") as bar:
            for found in cross_validate(self.learner, self.batch, self._windows(), self.seed):
                self._check(found)
                count = len(found.series) // len(self.batch)
                fit_time = {"fit_time": [(time.perf_counter() - started) / count] * count}
                for name, values in (
                    fit_time | self._score_piece(found, planned, return_data)
                ).items():
                    columns.setdefault(name, []).extend(values)
                bar.update(count)
                started = time.perf_counter()
        if self.notes:
            warn(f"In some windows of the backtest: {self.notes}")
        columns |= self._window_columns()
        return pd.DataFrame(
            {name: _column(columns[name]) for name in column_order(planned, return_data)}
        )
