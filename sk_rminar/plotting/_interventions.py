"""The figure of a search for interventions."""

from typing import Any

from sk_rminar._common import Array
from sk_rminar.interventions import Detection
from sk_rminar.interventions._null_model import kind_of
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, stacked_axes, time_axis

_COLOURS = (MODEL, "#d99a2b", "#3a9a6b", "#8a5fb0", "0.45")
_LABEL_STYLE = {"rotation": 90, "ha": "right", "va": "top", "color": GUIDE, "fontsize": 9}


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
    ax.plot(x, means["after"], color=MODEL, lw=1.2, label="One-step mean")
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
