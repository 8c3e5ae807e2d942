"""A backtest through the engine's cross-validation. A *case* is one series in one window."""

import time
from collections import defaultdict
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, covered_steps, ragged_range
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
from sk_rminar.evaluation._aligned import aligned_score
from sk_rminar.evaluation._columns import MetricColumn, column_order, metric_columns
from sk_rminar.evaluation._scorers import ForecastType, window_scores


class NotBatchable(Exception):
    """This backtest has windows, or failures, that only sktime's own loop handles."""


def splits_by_time(cv: Any) -> bool:
    """Whether the splitter cuts the times of each series, and not the set of series."""
    return cv.get_tag("split_type") == "temporal" and not cv.get_tag("split_hierarchical")


def split_steps(cv: Any, calendar: Calendar, first: int, length: int) -> list[tuple[Array, Array]]:
    """List the training steps and the test steps of each window of one series."""
    steps = first + np.arange(length)
    return [(first + train, first + test) for train, test in cv.split(calendar.times(steps))]


def _split(cv: Any, panel: Panel) -> tuple[Array, Array, Array]:
    """Find where training starts and stops, by window and instance, and the steps that are tested."""
    if not splits_by_time(cv):
        raise NotBatchable
    spans, kind = np.unique(np.c_[panel.first, panel.known], axis=0, return_inverse=True)
    splits = [split_steps(cv, panel.calendar, *span) for span in spans]
    windows = list(chain(*splits))
    if not all(len(train) and train[-1] - train[0] + 1 == len(train) for train, _ in windows):
        raise NotBatchable
    tested = {tuple((test - train[-1]).tolist()) for train, test in windows}
    n_windows = min(map(len, splits))
    if len(tested) != 1 or not n_windows or min(ahead := tested.pop(), default=0) < 1:
        raise NotBatchable
    ends = np.array([[train[[0, -1]] for train, _ in own[:n_windows]] for own in splits])
    start, last = ends[kind.ravel()].T - panel.first
    return start, last + 1, np.array(ahead)


class BatchedBacktest:
    """Fits and scores all the windows at once. ``y`` and ``X`` are on one complete grid."""

    def __init__(
        self,
        forecaster: BaseCountForecaster,
        cv: Any,
        y: Any,
        X: Any,
        strategy: str,
        calendar: Calendar,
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
        start, stop, self.steps = _split(cv, self.panel)
        self.start = start
        self.stop = stop
        broken = (start[1:] > stop[:-1]) | (start[1:] < start[0]) | (stop[1:] < stop[:-1])
        if any(self.panel.encoder.levels.values()) or (strategy != "refit" and broken.any()):
            raise NotBatchable
        self.batch = self.panel.batch

    def _windows(self) -> Windows:
        """Translate the splits for the engine. Updates keep all history since the first window's start."""
        start, stop = (self.panel.per_series(ends.T) for ends in (self.start, self.stop))
        skip = start if self.strategy == "refit" else np.broadcast_to(start[:, :1], start.shape)
        if self.strategy == "no-update_params":
            return Windows(skip[:, :1], (stop - skip)[:, :1], (stop - skip)[:, None], self.steps)
        return Windows(skip, stop - skip, (stop - skip)[..., None], self.steps)

    def _check(self, found: Validation) -> None:
        """Raise ``NotBatchable`` if the forecaster would raise in one of these windows."""
        panel = self.panel
        ensemble = found.ensemble
        request = found.forecast.request
        summaries = FitSummary.of_folds(ensemble, found.sample, found.n_folds, panel.is_single)
        if any(self.learner.refusal(summary, self.batch.context) for summary in summaries):
            raise NotBatchable
        history = request.history
        keeps_params = self.strategy == "no-update_params"
        if keeps_params and ensemble.leaves_support(history, request.owner).any():
            raise NotBatchable
        needed = np.arange(1, self.steps[-1] + 1) if ensemble.needs_every_step else self.steps
        future_rows = (history.exog_start + history.length - 1)[:, None] + needed
        if panel.exog.size and np.isnan(panel.exog[future_rows]).any():
            raise NotBatchable
        series = np.arange(len(found.sample)) % len(self.batch)
        labels = None if panel.is_single else panel.labels[series]
        self.notes = self.notes or " ".join(report.fit_notes(ensemble, labels))

    def _predict(self, found: Validation, wanted: ForecastType, order: Array) -> Any:
        """Make the means, quantiles or laws that a metric needs, by window and series."""
        if wanted.kind == "pred":
            return found.forecast.mean()[order]
        try:
            report.check_laws(found.ensemble, self.panel.is_single)
        except ValueError as refusal:
            raise NotBatchable from refusal
        if wanted.kind == "pred_proba":
            return found.forecast.law().take(self._cells(order).ravel())
        return found.forecast.quantiles(wanted.levels)[order]

    def _cells(self, cases: Array) -> Array:
        """Give the positions of these cases' steps in a ``Law``."""
        return cases[:, None] * len(self.steps) + np.arange(len(self.steps))

    def _data(self, window: int) -> tuple[Any, Any]:
        """Cut a window's training and test rows from ``y``."""
        rows = self.panel.offsets[:-1]
        start = self.start[window]
        stop = self.stop[window]
        test = ((rows + stop - 1)[:, None] + self.steps).ravel()
        return self.y.iloc[ragged_range(rows + start, stop - start)], self.y.iloc[test]

    def _naive_errors(self, windows: Array, period: int, power: int) -> Array:
        """Average the in-sample errors of the seasonal naive forecast, by window and series."""
        values = self.batch.values
        errors = np.r_[np.abs(values[period:] - values[:-period]) ** power, 0.0]
        ends = np.stack([self.start[windows], self.stop[windows] - period], axis=2)
        ends = np.tile(ends, (1, len(self.panel.columns), 1)) + self.batch.start[:, None]
        edges = ends.ravel().clip(0, len(errors) - 1)
        total = np.add.reduceat(np.nan_to_num(errors), edges)[::2]
        count = np.add.reduceat(~np.isnan(errors), edges, dtype=float)[::2]
        return total / np.where((np.diff(ends).ravel() > 0) & (count > 0), count, np.nan)

    def _as_sktime(self, wanted: ForecastType, predicted: Any, place: int, index: pd.Index) -> Any:
        """Format the forecast of the window at this ``place`` as the forecaster would return it."""
        cases = np.arange(len(self.batch)) + place * len(self.batch)
        panel = self.panel
        if wanted.kind == "pred_proba":
            cells = panel.by_column(self._cells(cases))
            return PredictiveDistribution(predicted, cells, index, panel.columns)
        values = panel.by_column(predicted[cases])
        if wanted.kind == "pred" and isinstance(self.y, pd.Series):
            return pd.Series(values[:, 0], index, name=self.y.name)
        if wanted.kind == "pred":
            return pd.DataFrame(values, index, panel.columns)
        ends = [["lower", "upper"]] * (wanted.kind == "pred_interval")
        labels = pd.MultiIndex.from_product([panel.columns, wanted.values, *ends])
        return pd.DataFrame(values, index, labels)

    def _scores(self, metric: Any, predicted: Any, outcomes: Array, windows: Array) -> list[Any]:
        """Score all the windows at once if the metric is vectorised, and otherwise call it on each."""
        wanted = ForecastType.of(metric)
        shape = (len(windows), len(self.panel.columns), len(self.panel.first))
        naive = partial(self._naive_errors, windows)
        scores = window_scores(metric, outcomes, predicted, naive, shape)
        column = scores.tolist()
        for place in np.flatnonzero(np.isnan(scores)).tolist():
            y_train, y_test = self._data(windows[place])
            forecast = self._as_sktime(wanted, predicted, place, y_test.index)
            try:
                column[place] = aligned_score(metric, y_test, forecast, y_train)
            except Exception as failure:
                # Any metric may raise anything, and sktime scores that as an error.
                raise NotBatchable from failure
        return column

    def _score_piece(
        self, found: Validation, scored: list[MetricColumn], return_data: bool
    ) -> dict[str, Any]:
        """Compute the table's columns for the windows that were fitted together."""
        window = found.fold + found.origin  # one of the two is always 0
        order = np.lexsort((found.series, window))
        windows = np.unique(window)
        columns: dict[str, Any] = {}
        made: dict[ForecastType, tuple[Any, float]] = {}
        if return_data:
            columns["y_train"], columns["y_test"] = zip(*map(self._data, windows), strict=True)
        for metric, name, label in scored:
            wanted = ForecastType.of(metric)
            started = time.perf_counter()
            if wanted not in made:
                made[wanted] = (self._predict(found, wanted, order), time.perf_counter() - started)
            predicted, seconds = made[wanted]
            columns[f"{label}_time"] = [seconds / len(windows)] * len(windows)
            columns[name] = self._scores(metric, predicted, found.outcomes[order], windows)
            if return_data:
                tests = enumerate(columns["y_test"])
                columns[f"y_{label}"] = [
                    self._as_sktime(wanted, predicted, k, test.index) for k, test in tests
                ]
        return columns

    def _window_columns(self) -> dict[str, Any]:
        first = self.panel.first + self.start
        end = self.panel.first + self.stop
        lengths = (end - first)[:, 0]
        if self.panel.keys is not None:
            lengths = [len(covered_steps(*span)) for span in zip(first, end, strict=True)]
        cutoffs = self.panel.calendar.times_at(end.max(axis=1) - 1)
        return {"len_train_window": lengths, "cutoff": cutoffs.astype(self.y.index.dtype)}

    def score(self, metrics: list[Any], return_data: bool) -> pd.DataFrame:
        """Run the backtest, and make the table that ``evaluate`` would."""
        scored = metric_columns(metrics)
        columns: dict[str, list[Any]] = defaultdict(list)
        started = time.perf_counter()
        with progress(len(self.stop), "Backtesting") as bar:
            for found in cross_validate(self.learner, self.batch, self._windows(), self.seed):
                self._check(found)
                count = len(found.series) // len(self.batch)
                columns["fit_time"] += [(time.perf_counter() - started) / count] * count
                for name, values in self._score_piece(found, scored, return_data).items():
                    columns[name] += values
                bar.update(count)
                started = time.perf_counter()
        if self.notes:
            warn(f"In some windows of the backtest: {self.notes}")
        # Each frame or distribution must stay one cell.
        cells = {name: np.fromiter(values, object) for name, values in columns.items()}
        table = pd.DataFrame(cells).infer_objects().assign(**self._window_columns())
        return table[column_order(scored, return_data)]
