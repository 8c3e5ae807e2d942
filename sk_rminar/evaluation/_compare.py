"""Several forecasters on the same windows, in one table."""

from collections.abc import Mapping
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
from sk_rminar.evaluation._frames import Scores, is_frames, score_frames
from sk_rminar.evaluation._runs import Run, each_series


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
    y = as_pandas(y, "y")
    X = as_pandas(X, "X")
    y, X, _ = read_regular(y, X, agreed_gaps(named.values()), all_periods(named.values()))
    labels = [label for label, _ in each_series(y)]
    splits = list(cv.split(next(each_series(y))[1].index))
    shape = (len(metrics), cv.get_n_splits(y) if len(labels) > 1 else len(splits), len(labels))

    runs = [Run(forecaster, cv, metrics, strategy, shape) for forecaster in named.values()]
    with progress(len(named), "Comparing") as bar:
        for run in runs:
            run.everything(y, X)
            bar.update()
    overlap = 0
    if len(splits) > 1:
        train, test = splits[0]
        stride = max(splits[1][0][-1] - splits[0][0][-1], 1)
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
    scores = found.scores
    names = [metric.name for metric in found.metrics[:-1]]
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
    h = min(overlap + 1, n // 2)
    centred = difference - difference.mean()
    covariances = np.array([centred[k:] @ centred[: n - k] / n for k in range(h)])
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:  # Bartlett's weights cannot give that
        variance = 2 * covariances @ (1 - np.arange(h) / h) - covariances[0]
    statistic = difference.mean() * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1))
