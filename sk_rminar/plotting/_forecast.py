"""Figures of forecasts, and of a comparison of forecasters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from sk_rminar._sktime.predictions import future_of_one
from sk_rminar._sktime.results import check_level
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, default_history, legend, prepare, time_axis


def _outcomes(actual: Any, series: Any) -> pd.Series:
    """Select the values of one series from ``actual``."""
    if not isinstance(actual, pd.Series | pd.DataFrame):
        raise TypeError(f"actual is a {type(actual).__name__}. Pass a pandas Series, by time.")
    # A series is named by its ids, and then by its column if there are several.
    label = series if isinstance(series, tuple) else (series,)
    n_ids = actual.index.nlevels - 1
    n_columns = pd.DataFrame(actual).shape[1]
    try:
        rows = actual.xs(label[:n_ids]) if n_ids else actual
        found = rows[label[-1] if n_ids else series] if n_columns > 1 else rows
    except KeyError:
        raise ValueError(
            f"actual has several series, and none is {series!r}. Pass that series' values alone."
        ) from None
    return found.iloc[:, 0] if isinstance(found, pd.DataFrame) else found


def plot_forecast(
    forecaster: Any,
    fh: Any,
    X: Any = None,
    coverage: Sequence[float] = (0.5, 0.8, 0.95),
    history: int | None = None,
    actual: Any = None,
    ax: Any = None,
    series: Any = None,
) -> Any:
    """Draw a fan chart, whose bands step from one whole number to the next.

    Parameters
    ----------
    forecaster : fitted forecaster of this package
    fh : int, list or ForecastingHorizon
    X : pandas.DataFrame, optional
        Future regressors.
    coverage : list of float
        The central intervals to shade.
    history : int, optional
        How many past points to show. By default five horizons, and at least 40.
    actual : pandas.Series or pandas.DataFrame, optional
        What happened, to draw over the fan. Of a panel, the rows or the column of ``series``.
    ax : matplotlib axes, optional
    series : label, optional
        On a panel, the series.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sktime.datasets import load_PBS_dataset
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.plotting import plot_forecast
    >>> ax = plot_forecast(RMINARForecaster().fit(load_PBS_dataset()), fh=12)
    """
    shares = sorted(check_level(share, "coverage") for share in np.atleast_1d(coverage))
    forecast = future_of_one(forecaster, fh, X, series, "plot_forecast")
    outcomes = None if actual is None else _outcomes(actual, series)
    batch = forecast.request.history
    steps = forecast.steps[0]
    history = history or default_history(steps[-1])
    past = batch.values[batch.start[0] : batch.stop[0]][-history:]
    last = batch.first_step[0] + batch.length[0] - 1
    calendar = batch.context.calendar
    ax = prepare(ax, "Forecast")

    def x_of(ahead: Any) -> Any:
        return time_axis(ax, calendar.times(last + ahead), calendar.notation)

    x = x_of(np.arange(1 - len(past), 1))
    ax.plot(x, past, color=DATA, lw=1, drawstyle="steps-mid", label="Observed")
    x = x_of(steps)
    edges = np.column_stack([x + (x_of(steps + side) - x) / 2 for side in (-1, 1)]).ravel()
    bounds = forecast.quantiles(0.5 + np.outer(shares, [-0.5, 0.5]).ravel())[0].repeat(2, axis=0)
    for k, share in reversed(list(enumerate(shares))):
        depth = 0.55 - 0.4 * k / max(len(shares) - 1, 1)
        shade = 1 - depth * (1 - np.array([0.12, 0.44, 0.71]))
        lower, upper = bounds[:, 2 * k : 2 * k + 2].T
        ax.fill_between(edges, lower, upper, color=shade, lw=1, label=f"{share:.0%}")
    ax.plot(x, forecast.mean()[0], color=MODEL, lw=1.5, marker="." * (len(x) == 1), label="Mean")
    if outcomes is not None:
        x = time_axis(ax, calendar.relabel(outcomes.index), calendar.notation)
        ax.plot(x, outcomes.to_numpy(), "o", color=GUIDE, ms=3.5, label="Actual")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=bool(forecast.is_integer[0])))
    legend(ax)
    return ax


def plot_comparison(table: pd.DataFrame, score: str | None = None, ax: Any = None) -> Any:
    """Draw the result of ``compare``: each forecaster's score, with its test against the best.

    Parameters
    ----------
    table : pandas.DataFrame
        From :func:`sk_rminar.evaluation.compare`.
    score : str, optional
        The column to draw. By default the first, which is the one that was tested.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar.plotting import plot_comparison
    >>> table = pd.DataFrame({"loss": [1, 2], "dm_pvalue": [None, 0.01], "n_failed": 0}, ["a", "b"])
    >>> ax = plot_comparison(table)
    """
    score = score or table.columns[0]
    ax = prepare(ax, "Comparison", str(score))
    values = table[score].to_numpy(dtype=float)
    colours = [MODEL] + ["0.65"] * (len(table) - 1)
    lengths = np.where(np.isfinite(values), values, 0)
    bars = ax.barh(table.index.astype(str), lengths, color=colours, height=0.6)
    labels = []
    for value, pvalue, failed in zip(values, table["dm_pvalue"], table["n_failed"], strict=True):
        label = "no score" if np.isnan(value) else f"{value:.4g}"
        if pd.notna(pvalue) and score == table.columns[0]:
            test = "p < 0.001" if pvalue < 1e-3 else f"p = {pvalue:.3f}"
            label += f"  ({test} against the best)"
        labels.append(label + (f", failed on {failed} series" if failed else ""))
    ax.bar_label(bars, labels, padding=4, fontsize=9)
    ax.invert_yaxis()
    ax.margins(x=0.65)
    return ax
