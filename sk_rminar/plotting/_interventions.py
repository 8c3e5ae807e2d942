"""The figures of an effect, of alarms, and of a search for interventions."""

from typing import Any

import pandas as pd

from sk_rminar._common import Array
from sk_rminar.interventions import Detection, Effect
from sk_rminar.interventions._null_model import kind_of
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, stacked_axes, time_axis

_COLOURS = (MODEL, "#d99a2b", "#3a9a6b", "#8a5fb0", "0.45")
_LABEL_STYLE = {"rotation": 90, "ha": "right", "va": "top", "color": GUIDE, "fontsize": 9}


def plot_effect(effect: Effect, ax: Any = None) -> Any:
    """Draw a series, and what it would have been without a change, with the band about that.

    Parameters
    ----------
    effect : Effect
        From :func:`sk_rminar.interventions.effect`.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import interventions, plotting
    >>> y = pd.Series(np.random.default_rng(0).poisson([50] * 60 + [35] * 40))
    >>> ax = plotting.plot_effect(interventions.effect(y, 60))
    >>> ax.get_legend_handles_labels()[1]
    ['Observed', 'Without the change', '95%']
    """
    if not isinstance(effect, Effect):
        raise TypeError(
            f"This draws the result of interventions.effect, not a {type(effect).__name__}. Call that first."
        )
    ax = prepare(ax, f"Rate ratio {effect.ratio:.2f} ({effect.lower:.2f} to {effect.upper:.2f})")
    x = time_axis(ax, effect.y.index)
    after = x[-len(effect.counterfactual) :]
    ax.plot(x, effect.y, color=DATA, lw=0.8, label="Observed")
    ax.plot(after, effect.counterfactual, color=MODEL, lw=1.2, label="Without the change")
    style = {"color": MODEL, "alpha": 0.2, "lw": 0, "label": f"{100 * effect.level:g}%"}
    ax.fill_between(after, effect.band["lower"], effect.band["upper"], **style)
    ax.axvline(after[0], color=GUIDE, lw=0.9, ls=":")
    legend(ax)
    return ax


def plot_alarms(alarms: pd.DataFrame, series: Any = None, ax: Any = None) -> Any:
    """Draw a monitored series with its forecasts, its thresholds and the values above them.

    Parameters
    ----------
    alarms : pandas.DataFrame
        From :func:`sk_rminar.interventions.monitor`.
    series : label, optional
        On a panel, the series. By default, the one with the most alarms.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions, plotting
    >>> y = pd.Series(np.random.default_rng(0).poisson([10] * 200 + [30] * 4 + [10] * 6))
    >>> ax = plotting.plot_alarms(interventions.monitor(INGARCHForecaster(), y, 190))
    >>> ax.lines[-1].get_xdata().tolist()
    [200, 201, 202, 203]
    """
    if not {"y", "mean", "threshold", "alarm"} <= set(getattr(alarms, "columns", ())):
        raise TypeError("This draws the table that interventions.monitor returns. Call that first.")
    title = "Alarms"
    if alarms.index.nlevels > 1:
        ids = alarms.index.droplevel(-1).to_flat_index()
        if series is None:
            series = alarms["alarm"].groupby(ids, sort=False).sum().idxmax()
        if not (rows := ids.isin([series])).any():
            raise ValueError(f"There is no series {series!r}. The first is {ids[0]!r}.")
        alarms = alarms[rows]
        title = f"Alarms: {series}"
    ax = prepare(ax, title)
    x = time_axis(ax, alarms.index.get_level_values(-1))
    raised = alarms["alarm"].to_numpy()
    ax.plot(x, alarms["y"], color=DATA, lw=0.8, label="Observed")
    ax.plot(x, alarms["mean"], color=MODEL, lw=1.2, label="Forecast")
    ax.plot(x, alarms["threshold"], color=MODEL, lw=0.8, ls="--", label="Threshold")
    ax.plot(x[raised], alarms["y"][raised], "o", color=GUIDE, ms=4, label="Alarm")
    legend(ax)
    return ax


def plot_interventions(detection: Detection, ax: Any = None) -> Array:
    """Draw a series with the interventions found in it, and below it the first search's statistics.

    A dashed line is what the statistics of its colour had to exceed.

    Parameters
    ----------
    detection : Detection
        From :func:`sk_rminar.interventions.detect`.
    ax : array of two matplotlib axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib axes
        From top to bottom.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions, plotting
    >>> y = pd.Series(np.random.default_rng(0).poisson([5] * 60 + [12] * 40))
    >>> axes = plotting.plot_interventions(interventions.detect(INGARCHForecaster(q=0).fit(y)))
    >>> [text.get_text() for text in axes[0].texts]
    ['step']
    """
    if not isinstance(detection, Detection):
        raise TypeError(
            f"This draws the result of interventions.detect, not a {type(detection).__name__}. Call that first."
        )
    axes = stacked_axes(ax, ["series", "statistics"], (9, 5.4), sharex=True)
    _draw_series(prepare(axes[0], "Interventions"), detection)
    _draw_statistics(prepare(axes[1], "Score statistics"), detection)
    return axes


def _draw_series(ax: Any, detection: Detection) -> None:
    means = detection.means
    table = detection.table
    x = time_axis(ax, means.index)
    ax.plot(x, means["y"], color=DATA, lw=0.7, label="Observed")
    ax.plot(x, means["after"], color=MODEL, lw=1.2, label="Fitted mean")
    place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
    for at, kind in zip(x[means.index.get_indexer(table["time"])], table["kind"], strict=True):
        ax.axvline(at, color=GUIDE, lw=0.9, ls=":")
        ax.annotate(kind, (ax.convert_xunits(at), 1), (-3, -2), **place, **_LABEL_STYLE)
    legend(ax)


def _draw_statistics(ax: Any, detection: Detection) -> None:
    x = time_axis(ax, detection.statistics.index)
    for number, (delta, values) in enumerate(detection.statistics.items()):
        colour = _COLOURS[number % len(_COLOURS)]
        label = kind_of(delta).capitalize()
        ax.plot(x, values, color=colour, lw=1.0, label=label + f" ({delta:g})" * (0 < delta < 1))
        ax.axhline(detection.thresholds[delta], color=colour, lw=0.7, ls="--")
    legend(ax)
