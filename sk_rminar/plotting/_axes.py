"""The look that the figures share."""

from contextlib import suppress
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from sk_rminar._common import Array
from sk_rminar._data.time.notation import Notation, parse_times

DATA = "0.3"
MODEL = "#1f6fb4"
GUIDE = "#c8553d"
_MONTHS = 12  # numbers that span fewer, such as 201101 to 201104, could be weeks or months


def default_history(horizon: int) -> int:
    """Choose how many past points to draw before a forecast: five horizons, and at least 40."""
    return max(5 * horizon, 40)


def prepare(ax: Any, title: str, xlabel: str = "", ylabel: str = "") -> Any:
    """Title and style the axes, which are made if ``ax`` is None."""
    if ax is None:
        ax = plt.subplots(figsize=(8, 3.6), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def stacked_axes(ax: Any, parts: list[str], size: tuple[float, float], **options: Any) -> Array:
    """Make axes one above the other for the parts of a figure, or check those that were given."""
    if ax is None:
        ax = plt.subplots(len(parts), figsize=size, layout="constrained", **options)[1]
    if np.size(ax) != len(parts):
        raise ValueError(
            f"This figure has {len(parts)} components ({', '.join(parts)}), but ax has {np.size(ax)} "
            f"axes. Pass those of plt.subplots({len(parts)}), or leave ax out."
        )
    return np.ravel(ax)


def time_axis(ax: Any, index: pd.Index, notation: Notation | None = None) -> Any:
    """Set short tick labels for these times, and return their x values.

    Whole numbers such as 201110 are read as dates, in the data's ``notation`` where it is known.
    """
    if index.dtype == np.int64 and (notation or index.max() - index.min() >= _MONTHS):
        with suppress(ValueError):  # numbers that only resemble dates are drawn as they are
            index = (notation.read(index) if notation else parse_times(index))[0]
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))
        return times.to_numpy()
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    return times.tz_localize(None).to_numpy()


def legend(ax: Any) -> None:
    """Put the legend above the axes, on the right, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 0.99),
        ncols=7,
        frameon=False,
        fontsize=9,
        borderpad=0,
        handlelength=1.2,
        columnspacing=1,
    )
