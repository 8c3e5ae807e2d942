"""The figure of where a vector model's means come from."""

from typing import Any

import numpy as np

from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, legend, prepare, time_axis

_PARTS = {
    "background": ("Background", "0.75"),
    "own": ("Own past", MODEL),
    "neighbours": ("Neighbours", GUIDE),
}


def plot_contributions(forecaster: Any, ax: Any = None, series: Any = None) -> Any:
    """Stack the one-step means by where they come from: background, own past and neighbours.

    Parts that are negative, as on signed data, are stacked below zero.

    Parameters
    ----------
    forecaster : fitted VectorRMINARForecaster
    ax : matplotlib axes, optional
    series : label or list of labels, optional
        The series to add up; by default all.

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import VectorRMINARForecaster, laws, plotting
    >>> from sk_rminar.process import VectorRMINARProcess
    >>> coefs = [[laws.poisson(0.3), 0], [laws.poisson(0.3), laws.poisson(0.2)]]
    >>> y = pd.DataFrame(VectorRMINARProcess([coefs], laws.poisson(3)).simulate(100, 0))
    >>> plotting.plot_contributions(VectorRMINARForecaster().fit(y), series=1).get_title("left")
    'Series 1'
    """
    if not hasattr(forecaster, "contributions"):
        raise TypeError(
            f"plot_contributions is for a VectorRMINARForecaster, not a {type(forecaster).__name__}. "
            "For the parts of another model, use plot_components."
        )
    table = forecaster.contributions(series)
    title = f"{len(series)} series" if np.ndim(series) and not isinstance(series, tuple) else None
    ax = prepare(ax, "All series" if series is None else title or f"Series {series}")
    x = time_axis(ax, table.index)
    above = below = np.zeros(len(table))
    for name, (label, colour) in _PARTS.items():
        part = table[name].to_numpy()
        ax.fill_between(x, above, above + part.clip(min=0), color=colour, lw=0, label=label)
        if (part < -1e-9).any():
            ax.fill_between(x, below, below + part.clip(max=0), color=colour, lw=0)
        above = above + part.clip(min=0)
        below = below + part.clip(max=0)
    ax.plot(x, table["observed"], ".", color=DATA, ms=3, label="Observed")
    legend(ax)
    return ax
