"""The figure of why a forecast is what it is."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.frames import in_memory
from sk_rminar.plotting._axes import prepare, time_axis

# Okabe and Ito's, which stay apart under colour blindness.
_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#0072b2", "#f0e442")
_LABELS = {
    "season": "Season",
    "holidays": "Holidays",
    "dates": "Special dates",
    "exposure": "Exposure",
}
_INVISIBLE = 1e-3  # of the largest forecast: an input that never moves it by more is left out
_BAR_WIDTH = 0.7  # in steps
_MOST_NUMBERS = 16  # of forecasts that are written out


def _one_series(table: pd.DataFrame, series: Any) -> pd.DataFrame:
    """Select a series' rows, indexed by time, from either form of ``explain``'s result."""
    names = list(table.columns)
    if not {"level", "season", "mean"} <= set(names):
        raise ValueError(f"The table has the columns {names}. Pass the result of explain.")
    if names[0] != "level":
        table = table.set_index(names[: min(names.index("level"), 2)])
    if table.index.nlevels > 1:
        labels = table.index.droplevel(-1).to_flat_index()
        if series is None and labels.nunique() > 1:
            raise ValueError(
                f"This is for one series of the {labels.nunique():,}. Name it, as in series={labels[0]!r}."
            )
        table = table if series is None else table[labels.isin([series])]
        table = table.set_axis(table.index.get_level_values(-1))
    if not len(table):
        raise ValueError(
            f"The table has no rows for series={series!r}. Check its spelling and type."
        )
    if not np.isfinite(table.to_numpy(float)).all():
        raise ValueError("This series has no finite forecast to draw. Name another, or shorten fh.")
    return table.sort_index()


def _amounts(table: pd.DataFrame) -> Array:
    """By time, what each column after the level adds to the mean, given those before it."""
    values = table.drop(columns="mean").to_numpy(float)
    mean = table["mean"].to_numpy(float)
    if np.allclose(values.prod(axis=1), mean, rtol=1e-6, atol=0):
        return np.diff(values.cumprod(axis=1))
    if np.allclose(values.sum(axis=1), mean):
        return values[:, 1:]
    raise ValueError(
        "The columns do not make up the mean. Pass the result of explain, not rounded or cut."
    )


def plot_explanation(
    explanation: Any, fh: Any = None, X: Any = None, ax: Any = None, series: Any = None
) -> Any:
    """Draw why the forecast is what it is: the usual level, and what raises or lowers each step.

    The bars are in the units of the data. Those above the level's line add to it and those below
    take from it, which gives the forecast's dot. Factors are applied in the order of the columns.

    Parameters
    ----------
    explanation : DataFrame, fitted forecaster or PanelForecaster
        The result of ``explain``, or the model to ask for it.
    fh, X : optional
        With a model, the horizon and the future regressors.
    ax : matplotlib axes, optional
    series : label, optional
        On a panel, the series or the id.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from sk_rminar import RMINARForecaster, plotting
    >>> model = RMINARForecaster(sp=12, trend="linear").fit(load_airline())
    >>> ax = plotting.plot_explanation(model.explain(range(1, 13)))
    """
    # A lazy frame has an ``explain`` too, which prints its query.
    if hasattr(explanation, "fit") and hasattr(explanation, "explain"):
        explanation = explanation.explain(fh, X)
    elif fh is not None or X is not None:
        raise TypeError(
            "fh and X go with a fitted model of this package. With a table, leave them out."
        )
    table = _one_series(in_memory(explanation, "explanation"), series)
    amounts = _amounts(table)
    level = table["level"].to_numpy(float)
    mean = table["mean"].to_numpy(float)
    ax = prepare(ax, "")
    title = "What makes the forecast" + ("" if series is None else f" for {series}")
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    x = time_axis(ax, table.index)
    handles = ax.plot(x, mean, "o", color="black", ms=4.5, zorder=4)
    handles += ax.plot(x, level, color="0.35", lw=1.5, marker="_" * (len(x) == 1), ms=60, zorder=3)
    labels = ["Forecast", "Usual level"]
    place = np.asarray(ax.convert_xunits(x), float)
    step = np.diff(place).min() if len(x) > 1 else 1.0
    top = bottom = level
    colours = cycle(_COLOURS)
    for name, amount in zip(table.columns[1:-1], amounts.T, strict=True):
        if np.abs(amount).max() > _INVISIBLE * np.abs(mean).max():
            start = np.where(amount >= 0, top, bottom)
            handles.append(ax.bar(place, amount, _BAR_WIDTH * step, start, color=next(colours)))
            labels.append(_LABELS.get(name, str(name)))
            top = top + amount.clip(0)
            bottom = bottom + amount.clip(None, 0)
    if len(x) <= _MOST_NUMBERS:
        for at, value, height in zip(place, mean, top, strict=True):
            text = f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"
            ax.annotate(
                text, (at, height), (0, 5), textcoords="offset points", ha="center", fontsize=8
            )
    ax.use_sticky_edges = False
    ax.margins(y=0.12)
    ax.set_xlim(place[0] - _BAR_WIDTH * step, place[-1] + _BAR_WIDTH * step)
    if bottom.min() >= 0 < top.max():
        ax.set_ylim(0, 1.12 * top.max())
    ax.set_xlabel("Bars above the line raise it, and bars below lower it", color="0.35")
    key = ax.legend(
        handles,
        [""] * len(labels),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=9,
    )
    # A name is text, whatever it holds.
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return ax
