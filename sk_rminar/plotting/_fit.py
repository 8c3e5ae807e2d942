"""Figures of a fitted forecaster against its own sample."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._engine.fitting.sample import run_filter
from sk_rminar._engine.prediction.predictive import Request
from sk_rminar._engine.prediction.recursive import RecursivePredictive
from sk_rminar._sktime.results import fitted_panel_of, title_of
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, time_axis
from sk_rminar.plotting._series import plot_acf, plot_tail

_EXAMPLE = """
    Parameters
    ----------
    forecaster : fitted forecaster of this package
    ax : matplotlib axes, optional
    series : label, optional
        On a panel, the series.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sktime.datasets import load_PBS_dataset
    >>> from sk_rminar import RMINARForecaster, plotting
    >>> drawn = plotting.{name}(RMINARForecaster().fit(load_PBS_dataset()))
    """


def _documented(function: Any) -> Any:
    function.__doc__ = f"{function.__doc__}\n{_EXAMPLE.format(name=function.__name__)}"
    return function


def _sample(forecaster: Any, series: Any) -> pd.DataFrame:
    """The values with their one-step means, deviations and Pearson residuals, by time."""
    fit, batch = fitted_panel_of(forecaster).one(series)
    seen = run_filter(fit, batch)
    index = batch.context.calendar.times(fit.trim(batch).phase[0] + np.arange(len(seen.y)))
    fitted = {"mean": seen.mean, "sd": np.sqrt(seen.var), "pearson": seen.pearson}
    return pd.DataFrame(
        {"y": seen.y} | {k: np.where(seen.used, v, np.nan) for k, v in fitted.items()}, index
    )


def _against_data(
    ax: Any, title: str, data: pd.Series, model: pd.Series, labels: tuple[str, str]
) -> Any:
    ax = prepare(ax, title)
    x = time_axis(ax, data.index)
    ax.plot(x, data.to_numpy(), color="0.6", lw=0.8, label=labels[0])
    ax.plot(x, model.to_numpy(), color=MODEL, lw=1.0, label=labels[1])
    legend(ax)
    return ax


@_documented
def plot_fit(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Draw the series and its one-step conditional mean."""
    seen = _sample(forecaster, series)
    return _against_data(ax, "Fitted mean", seen["y"], seen["mean"], ("Observed", "Mean"))


@_documented
def plot_volatility(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Draw the one-step conditional standard deviation over the size of the residuals."""
    seen = _sample(forecaster, series)
    sizes = (seen["y"] - seen["mean"]).abs()
    return _against_data(ax, "Volatility", sizes, seen["sd"], ("|Residual|", "Standard deviation"))


@_documented
def plot_residuals(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Draw the Pearson residuals, which should have mean 0 and variance 1 throughout."""
    residuals, ax = _sample(forecaster, series)["pearson"], prepare(ax, "Pearson residuals")
    ax.axhspan(-2, 2, color=MODEL, alpha=0.12, lw=0)
    ax.axhline(0, color=MODEL, lw=0.6)
    ax.plot(time_axis(ax, residuals.index), residuals.to_numpy(), ".", color=DATA, ms=3)
    return ax


@_documented
def plot_residual_acf(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Draw the autocorrelations of the Pearson residuals."""
    ax = plot_acf(_sample(forecaster, series)["pearson"], ax=ax)
    return prepare(ax, "Autocorrelation of Pearson residuals", "Lag")


@_documented
def plot_pit(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Draw the non-randomised PIT histogram: flat if right, a U if too narrow, a hump if too wide."""
    fit, batch = fitted_panel_of(forecaster).one(series)
    seen = run_filter(fit, batch)
    y, steps = seen.y[seen.used], np.flatnonzero(seen.used) - len(seen.y) + 1
    law = RecursivePredictive(Request.from_ends(batch, steps[None]), fit).law()
    below, up_to, edges = law.cdf(y - fit.whole[0]), law.cdf(y), np.linspace(0, 1, 11)
    # Each outcome spreads its unit of mass evenly over the jump of the distribution function.
    covered = np.clip((edges[1:-1, None] - below) / np.maximum(up_to - below, 1e-300), 0, 1).mean(
        axis=1
    )
    ax = prepare(ax, "PIT histogram", "Probability integral transform", "Density")
    ax.bar(
        edges[:-1],
        np.diff(np.r_[0, covered, 1]) * 10,
        0.1,
        align="edge",
        color=MODEL,
        alpha=0.6,
        ec="white",
    )
    ax.axhline(1, color=GUIDE, lw=1, ls="--")
    return ax


@_documented
def plot_diagnostics(forecaster: Any, ax: Any = None, series: Any = None) -> Array:
    """Draw the sheet of six: mean, volatility, residuals, their autocorrelations, PIT and tail."""
    if ax is None:
        figure, ax = plt.subplots(3, 2, figsize=(12, 9), layout="constrained")
        figure.suptitle(title_of(forecaster))
    panels = np.ravel(ax)
    if len(panels) != 6:
        raise ValueError("The sheet needs six axes, such as those of plt.subplots(3, 2).")
    for draw, panel in zip(
        (plot_fit, plot_volatility, plot_residuals, plot_residual_acf, plot_pit),
        panels,
        strict=False,
    ):
        draw(forecaster, panel, series)
    plot_tail(
        _sample(forecaster, series)["y"],
        forecaster.diagnostics(series=series)["tail_index_model"],
        panels[5],
    )
    return np.asarray(ax)
