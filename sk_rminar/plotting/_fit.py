"""Figures of a fitted forecaster against its own sample."""

from inspect import cleandoc
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.part import Part
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.estimates import fit_of
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._sktime.results import part_of, title_of
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, time_axis
from sk_rminar.plotting._series import plot_acf, plot_tail

_PIT_BINS = 10
_SHARED_SECTIONS = """
    Parameters
    ----------
    forecaster : fitted forecaster of this package
        For the automatic one, the figure is of the average that it forecasts with.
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
    """Append the parameters and the example that these figures share to a docstring."""
    sections = cleandoc(_SHARED_SECTIONS).format(name=function.__name__)
    function.__doc__ = f"{cleandoc(function.__doc__)}\n\n{sections}"
    return function


def _is_recursive(fitted: Part, place: int) -> bool:
    """Whether a recursive model alone makes this series' forecasts."""
    return fitted.ensemble.weight_of(RecursiveMember)[place] == 1


def _one_step(fitted: Part, place: int, steps: Array) -> Predictive:
    """Make the one-step forecasts at these steps of a series' history, of which the last is 0."""
    rows = np.array([place])
    if _is_recursive(fitted, place):
        request = Request.from_ends(fitted.sample.batch.take(rows), steps[None])
        return fitted.ensemble.take(rows).forecast(request)
    return fitted.forecast(np.tile(steps, (len(fitted.panel.first), 1))).take(rows)


def _frame(batch: Batch, y: Array, mean: Array, var: Array, used: Array) -> pd.DataFrame:
    end = batch.first_step[0] + batch.length[0]
    index = batch.context.calendar.times(np.arange(end - len(y), end))
    mean = np.where(used, mean, np.nan)
    sd = np.sqrt(np.where(used, var, np.nan))
    return pd.DataFrame({"y": y, "mean": mean, "sd": sd}, index)


def _sample(forecaster: Any, series: Any) -> pd.DataFrame:
    """Tabulate the values with their one-step means, deviations and Pearson residuals, by time."""
    fitted = part_of(forecaster)
    place = fitted.position(series)
    if _is_recursive(fitted, place):
        fit, batch = fit_of(fitted, series)
        seen = run_filter(fit, batch)
        frame = _frame(batch, seen.y, seen.mean, seen.var, seen.used)
        return frame.assign(pearson=np.where(seen.used, seen.pearson, np.nan))
    batch = fitted.panel.batch.take(np.array([place]))
    y = batch.values[batch.start[0] : batch.stop[0]]
    found = _one_step(fitted, place, np.arange(1 - len(y), 1))
    known = ~np.isnan(y)
    mean = found.mean()[0]
    var = found.var()[0]
    # The first value has no past to be forecast from, and a certain zero has no error to judge.
    frame = _frame(batch, y, mean, var, known & (known.cumsum() > 1) & (var > 0))
    return frame.assign(pearson=(frame["y"] - frame["mean"]) / frame["sd"])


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
    """Draw the Pearson residuals: each one-step error over its forecast's standard deviation.

    They should have mean 0 and variance 1 throughout.
    """
    residuals = _sample(forecaster, series)["pearson"]
    ax = prepare(ax, "Pearson residuals")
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
    """Draw where the outcomes fell within their one-step forecasts, by tenths of probability.

    This is the histogram of the probability integral transform (PIT), in its form for counts. It is
    flat if the forecasts are right, a U if they are too narrow, and a hump if they are too wide.
    """
    seen = _sample(forecaster, series)
    fitted = part_of(forecaster)
    used = seen["mean"].notna().to_numpy()
    if not used.any():
        raise ValueError("This series has no value that was forecast. Fit a longer one.")
    y = seen["y"].to_numpy()[used]
    steps = np.flatnonzero(used) - len(used) + 1
    found = _one_step(fitted, fitted.position(series), steps)
    law = found.law()
    edges = np.linspace(0, 1, _PIT_BINS + 1)
    below = law.cdf(y - found.is_integer[0])
    up_to = law.cdf(y)
    # Each outcome spreads its unit of mass evenly over the jump of the distribution function.
    covered = np.clip((edges[1:-1, None] - below) / np.maximum(up_to - below, 1e-300), 0, 1)
    density = np.diff(np.r_[0, covered.mean(axis=1), 1]) * _PIT_BINS
    ax = prepare(ax, "PIT histogram", "Probability integral transform", "Density")
    ax.bar(edges[:-1], density, 1 / _PIT_BINS, align="edge", color=MODEL, alpha=0.6, ec="white")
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
    figures = (plot_fit, plot_volatility, plot_residuals, plot_residual_acf, plot_pit)
    for draw, panel in zip(figures, panels, strict=False):
        draw(forecaster, panel, series)
    fitted = part_of(forecaster)
    tail_index = None
    if _is_recursive(fitted, fitted.position(series)):
        tail_index = forecaster.diagnostics(series=series)["tail_index_model"]
    plot_tail(_sample(forecaster, series)["y"], tail_index, panels[5])
    return np.asarray(ax)
