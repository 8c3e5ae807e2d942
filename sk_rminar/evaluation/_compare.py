"""Several forecasters on the same windows, in one table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting import MeanAbsoluteError, MeanSquaredError
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage, PinballLoss

from sk_rminar._data.time.seasons import Periods, named_periods
from sk_rminar._progress import progress
from sk_rminar._sktime.base import BaseCountForecaster, reads_codes
from sk_rminar._sktime.containers import as_pandas
from sk_rminar._sktime.results import check_level
from sk_rminar.evaluation._frames import compare_frames, is_frames
from sk_rminar.evaluation._reindex import mask_codes, reindex_to_grid
from sk_rminar.evaluation._runs import each_series, score_forecaster
from sk_rminar.evaluation._scorers import read_metrics
from sk_rminar.evaluation._table import ScoreCard, comparison_table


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
        the models with quantiles share, and leaves the others unranked. With no such level, the
        squared error ranks them. :class:`MSPFE` ranks by its ratio to 1, and ``EmpiricalCoverage``
        by its distance from the nominal coverage.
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
    coverage = check_level(coverage, "coverage")
    metrics = None if scoring is None else read_metrics(scoring)
    if is_frames(forecasters):
        if not (cv is None and y is None and X is None):
            raise ValueError(
                "Frames of forecasts have their windows and outcomes. Leave out cv, y and X."
            )
        keys = [id_col, "cutoff", time_col]
        return compare_frames(forecasters, metrics, coverage, keys, target_col)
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
    y, X, grid = reindex_to_grid(y, X, *_shared_reading(named.values()))
    ours = [own for own in named.values() if isinstance(own, BaseCountForecaster)]
    if grid and any(map(reads_codes, ours)):  # their rivals must get the same data
        y = mask_codes(y, grid)
    series = each_series(y)
    splits = list(cv.split(next(iter(series.values())).index))
    n_windows = cv.get_n_splits(y) if len(series) > 1 else len(splits)
    cards = {name: ScoreCard(metrics, n_windows, len(series)) for name in named}
    with progress(len(named), "Comparing") as bar:
        for name, forecaster in named.items():
            score_forecaster(cards[name], forecaster, cv, y, X, strategy)
            bar.update()
    overlap = 0
    if len(splits) > 1:
        train, test = splits[0]
        stride = max(splits[1][0][-1] - train[-1], 1)
        overlap = int(np.ceil((test[-1] - train[-1]) / stride)) - 1
    return comparison_table(cards, list(series), overlap)


def _shared_reading(forecasters: Iterable[Any]) -> tuple[str | None, Periods]:
    """Find the ``gaps`` that these forecasters and their parts agree on, and their periods."""
    meanings = set()
    periods: dict[str, list[float]] = {"sp": [], "p": [], "q": []}
    for forecaster in forecasters:
        for path, value in forecaster.get_params().items():
            name = path.split("__")[-1]
            if name == "gaps" and isinstance(value, str):
                meanings.add(value)
            elif name in periods:
                periods[name] += named_periods({name: value})
    fills = meanings - {"error"}
    gaps = fills.pop() if len(fills) == 1 else "error" if meanings else None
    return gaps, named_periods(periods)
