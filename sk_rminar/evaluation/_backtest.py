"""sktime's ``evaluate``, with all the windows in one batch."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.utils.validation.forecasting import check_cv

from sk_rminar._common import check_option
from sk_rminar._data.panel import Panel
from sk_rminar._data.rows import place_name
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, periods_of, reads_codes
from sk_rminar._sktime.containers import as_pandas
from sk_rminar._warnings import warn
from sk_rminar.evaluation._aligned import aligned_metrics
from sk_rminar.evaluation._batched import BatchedBacktest, NotBatchable, split_steps, splits_by_time
from sk_rminar.evaluation._metrics import WeightedIntervalScore
from sk_rminar.evaluation._reindex import mask_codes, reindex_to_grid
from sk_rminar.evaluation._scorers import read_metrics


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

    Unknown outcomes are left out of every score, and series are matched by label. If series start
    or end at different times, a pooled fit may see the future of some; that gives a warning.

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
        By default :class:`WeightedIntervalScore`, or the mean squared error for a forecaster
        that gives only a mean. sktime's default, the percentage error, fails on zeros.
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
    >>> from sk_rminar.evaluation import backtest
    >>> cv = ExpandingWindowSplitter(initial_window=120, step_length=12, fh=[1, 2, 3])
    >>> table = backtest(RMINARForecaster(), cv, load_PBS_dataset())
    >>> table["test_WeightedIntervalScore"].shape
    (7,)
    """
    check_option("strategy", strategy, ("refit", "update", "no-update_params"))
    if scoring is None:
        has_quantiles = forecaster.get_tag("capability:pred_int", False, raise_error=False)
        scoring = WeightedIntervalScore() if has_quantiles else MeanSquaredError()
    # A user's subclass may differ in anything.
    package = type(forecaster).__module__.partition(".")[0]
    ours = isinstance(forecaster, BaseCountForecaster) and package == "sk_rminar"
    grid = None
    if ours and cv_X is None:
        y, X, grid = reindex_to_grid(y, X, forecaster.gaps, periods_of(forecaster))
    elif ours:  # X has windows of its own
        y, _, grid = reindex_to_grid(y, None, forecaster.gaps, periods_of(forecaster))
    if grid:
        y = mask_codes(y, grid) if reads_codes(forecaster) else y
        _warn_about_lookahead(forecaster, cv, grid, y.size // len(y))
    if grid and cv_X is None and cv_global is None and not return_model and backend != "dask_lazy":
        cv = check_cv(cv, enforce_start_with_window=True)
        with suppress(NotBatchable):  # sktime applies error_score to the windows concerned
            run = BatchedBacktest(forecaster, cv, y, X, strategy, grid.calendar)
            return run.score(read_metrics(scoring), return_data)
    aligned = aligned_metrics(read_metrics(scoring))
    options = (strategy, aligned, return_data, error_score, backend, cv_X, backend_params)
    arguments = (*options, return_model, cv_global, cv_global_temporal)
    try:
        table = evaluate(forecaster, cv, y, X, *arguments)
    except TypeError as error:  # sktime cannot put a failed window's cutoff among plain integers
        if "NAType" not in str(error) or error_score == "raise":
            raise
        y = _nullable(as_pandas(y, "y"))
        X = _nullable(as_pandas(X, "X"))
        table = evaluate(forecaster, cv, y, X, *arguments)
    if isinstance(table, pd.DataFrame) and (failed := table["cutoff"].isna()).any():
        # sktime gives every metric of a failed window the last score that it had computed.
        for name in table.columns[table.columns.str.startswith("test_")]:
            table[name] = table[name].mask(failed, error_score)
    return table


def _warn_about_lookahead(
    forecaster: BaseCountForecaster, cv: Any, grid: Panel, n_columns: int
) -> None:
    """Warn if a pooled fit would train on times at which another series is tested."""
    spans = set(zip(grid.first, grid.known, strict=True))
    try:
        pooled = learner_of(forecaster).pools(len(grid.first) * n_columns)
        if len(spans) < 2 or not (splits_by_time(cv) and pooled):
            return
        ends = [
            [(train.max(), test.min()) for train, test in split_steps(cv, grid.calendar, *span)]
            for span in spans
        ]
    except (ValueError, TypeError, AttributeError):  # the backtest itself reports these
        return
    seen = [(max(t for t, _ in own), min(t for _, t in own)) for own in zip(*ends, strict=False)]
    if not (ahead := [(trained, tested) for trained, tested in seen if trained >= tested]):
        return
    trained, tested = (place_name(None, grid.calendar, 0, step) for step in ahead[0])
    warn(
        f"The pooled fit sees the future in {len(ahead)} of {len(seen)} windows, so the scores may be "
        f"too good: one trains on a series up to {trained}, and tests another from {tested}. The "
        "splitter counts from each series' own ends. Use PanelForecaster.cross_validate, whose "
        "cutoffs are the same for all."
    )


def _nullable(data: Any) -> Any:
    plain = data is not None and data.index.dtype.kind in "iu"
    return data.set_axis(data.index.astype("Int64")) if plain else data
