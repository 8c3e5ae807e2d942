"""Matching observed values with their forecasts, by label."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import in_order_of
from sk_rminar._data.panel import Panel
from sk_rminar._data.values import Frame


def _columns(panel: Panel, y: Frame) -> Array:
    """The position among the panel's columns of each column of ``y``."""
    names = pd.Index([y.name], tupleize_cols=False) if isinstance(y, pd.Series) else y.columns
    if len(names) == len(panel.columns) == 1:
        return np.zeros(1, dtype=np.int64)
    return _places(panel.columns, names, "column")


def _instances(panel: Panel, y: Frame) -> Array:
    """The panel's instance of each row of ``y``."""
    if y.index.nlevels != (1 if panel.keys is None else panel.keys.nlevels + 1):
        raise ValueError("y must have the index levels that it had in fit.")
    if panel.keys is None:
        return np.zeros(len(y), dtype=np.int64)
    return _places(panel.keys, in_order_of(y.index.droplevel(-1), panel.keys), "series")


def _places(held: pd.Index, wanted: pd.Index, what: str) -> Array:
    """Find the ``wanted`` labels among those ``held``, or raise for the first that is absent."""
    places = held.get_indexer(wanted)
    if (places < 0).any():
        raise ValueError(
            f"y has the {what} {wanted[places.argmin()]!r}, which the fit has not seen. "
            f"Use those of the fit, such as {held[0]!r}."
        )
    return places


def residuals(panel: Panel, y: Frame, means: Callable[[Array], Array]) -> Frame:
    """Subtract from ``y`` its forecasts.

    ``means`` gives those by series and step, for steps from each instance's cutoff.
    """
    if not len(y):
        raise ValueError("y has no rows. Pass at least one observation.")
    y = y.set_axis(panel.calendar.relabel(y.index))
    y = y.sort_index() if y.index.nlevels == 1 else y
    columns = _columns(panel, y)
    instance = _instances(panel, y)
    which, times = pd.factorize(y.index.get_level_values(-1))
    ahead = panel.calendar.steps(times)[which] - panel.last[instance]
    # Counted back from its own last row, no instance is forecast further than it was observed.
    end = np.zeros(len(panel.first), dtype=np.int64)
    end[instance] = ahead.min()
    np.maximum.at(end, instance, ahead)
    back, place = np.unique(ahead - end[instance], return_inverse=True)
    found = means(end[:, None] + back).reshape(len(panel.columns), len(end), len(back))
    found = found[columns, instance[:, None], place[:, None]]
    found[ahead <= -panel.known[instance]] = np.nan
    return y - found.reshape(y.shape)
