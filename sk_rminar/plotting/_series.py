"""Figures of a series on its own."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy.linalg import solve_toeplitz

from sk_rminar._common import Array
from sk_rminar._data.values import tidy_target
from sk_rminar._models.recursive.inference.diagnostics import autocorrelations, hill_index
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, time_axis

_Z_95 = 1.96  # half the width of the normal law's central 95%
_TAIL_SHARE = 0.05  # of the values, the largest, through which a tail's slope is drawn


def _one_series(y: Any) -> pd.Series:
    y = y.squeeze(axis=1) if isinstance(y, pd.DataFrame) else y
    if np.ndim(y) != 1 or isinstance(getattr(y, "index", None), pd.MultiIndex):
        raise ValueError("This figure is of one series. Select one from the panel.")
    return tidy_target(pd.Series(y)).astype(float)


def _correlations(y: Any, lags: int | None) -> tuple[Array, int]:
    values = _one_series(y).to_numpy()
    known = ~np.isnan(values)
    n = int(known.sum())
    if n < 4 or not np.ptp(values[known]):
        raise ValueError("A constant or very short series has no autocorrelations to draw.")
    lags = min(lags or int(10 * np.log10(n)), n // 2)
    return autocorrelations(np.zeros(len(values), int), values, known, 1, lags)[:, 0], n


def _stems(ax: Any, title: str, values: Array, n: int) -> Any:
    ax = prepare(ax, title, "Lag")
    lags = np.arange(1, len(values) + 1)
    ax.axhspan(-_Z_95 / np.sqrt(n), _Z_95 / np.sqrt(n), color=MODEL, alpha=0.15, lw=0)
    ax.axhline(0, color=DATA, lw=0.6)
    ax.bar(lags, values, width=0.4, color=DATA)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.use_sticky_edges = False
    ax.set_xlim(0.3, len(values) + 0.7)
    return ax


def plot_acf(y: Any, lags: int | None = None, ax: Any = None) -> Any:
    """Draw autocorrelations, with the 95% band of white noise.

    Parameters
    ----------
    y : pandas.Series or array
    lags : int, optional
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sk_rminar.plotting import plot_acf
    >>> ax = plot_acf([3, 1, 4, 1, 5, 9, 2, 6])
    """
    return _stems(ax, "Autocorrelation", *_correlations(y, lags))


def plot_pacf(y: Any, lags: int | None = None, ax: Any = None) -> Any:
    """Draw partial autocorrelations, which cut off after the order.

    Parameters
    ----------
    y, lags, ax
        As in :func:`plot_acf`.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sk_rminar.plotting import plot_pacf
    >>> ax = plot_pacf([3, 1, 4, 1, 5, 9, 2, 6])
    """
    found, n = _correlations(y, lags)
    partial = [solve_toeplitz(np.r_[1.0, found[:k]], found[: k + 1])[-1] for k in range(len(found))]
    return _stems(ax, "Partial autocorrelation", np.array(partial), n)


def plot_series(y: Any, lags: int | None = None, ax: Any = None) -> Array:
    """Draw a series with its autocorrelations and partial autocorrelations.

    Parameters
    ----------
    y : pandas.Series or array
    lags : int, optional
    ax : three matplotlib axes, optional
        A single one gets the series alone.

    Returns
    -------
    array of matplotlib axes

    Examples
    --------
    >>> from sk_rminar.plotting import plot_series
    >>> axes = plot_series([3, 1, 4, 1, 5, 9, 2, 6])
    """
    y = _one_series(y)
    if ax is None:
        ax = list(plt.subplot_mosaic("AA;BC", figsize=(9, 5.5), layout="constrained")[1].values())
    axes = np.ravel(ax)
    top = prepare(axes[0], "Series" if y.name is None else str(y.name))
    top.plot(time_axis(top, y.index), y.to_numpy(), color=DATA, lw=0.8)
    for draw, panel in zip((plot_acf, plot_pacf), axes[1:], strict=False):
        draw(y, lags, panel)
    return axes


def plot_tail(y: Any, tail_index: float | None = None, ax: Any = None) -> Any:
    """Draw the share of values at least as large as each, on log scales; a power tail is straight.

    Parameters
    ----------
    y : pandas.Series or array
    tail_index : float, optional
        A model's index, to draw beside Hill's estimate.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sk_rminar.plotting import plot_tail
    >>> ax = plot_tail([3, 1, 4, 1, 5, 9, 2, 6], tail_index=2.0)
    """
    values = _one_series(y).dropna().to_numpy()
    sizes, counts = np.unique(np.abs(values[values != 0]), return_counts=True)
    if not len(sizes):
        raise ValueError("A series of zeros has no tail to draw.")
    share = counts[::-1].cumsum()[::-1] / len(values)
    ax = prepare(ax, "Tail", "Size", "Share at least as large")
    ax.loglog(sizes, share, ".", color=DATA, ms=4)
    start = min(int(np.searchsorted(-share, -_TAIL_SHARE)), max(len(sizes) - 3, 0))
    hill = hill_index(np.zeros(len(values), int), values, 1)[0]
    limits = ax.get_ylim()
    ends = sizes[[start, -1]]
    for name, index, colour in (("Hill", hill, GUIDE), ("Model", tail_index, MODEL)):
        if index is not None and np.isfinite(index):
            line = share[start] * (ends / ends[0]) ** -index
            ax.plot(ends, line, color=colour, label=f"{name} index {index:.2f}")
            legend(ax)
    ax.set_ylim(limits)
    return ax
