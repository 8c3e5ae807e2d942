"""Codes for a missing value, such as -99, told from returns and from signed data."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.panel import Panel
from sk_rminar._data.values import CODES
from sk_rminar._warnings import warn

_APART = 2.0  # times a series' largest other size, beyond which a code is none of its own values


def _find_codes(panel: Panel) -> Array:
    """Find the places in ``panel.values.flat`` of the nines that stand for no value.

    They do if nothing else is negative, unless that is a lone -9. Beside other negative values, -99
    and beyond do if they dwarf the rest of their series.
    """
    values = panel.values.ravel()
    if not np.fmin.reduce(values, initial=0.0) <= CODES[0]:
        return np.zeros(0, dtype=np.int64)
    negative = np.flatnonzero(values < 0)
    nines = negative[np.isin(values[negative], CODES)]
    sure = nines[values[nines] < CODES[0]]
    if len(nines) == len(negative):
        return nines if len(nines) > 1 else sure
    if not len(sure):
        return sure
    sizes = np.abs(values)
    sizes[sure] = np.nan
    start = panel.batch.start
    largest = np.fmax.reduceat(sizes, start)[np.searchsorted(start, sure, "right") - 1]
    return sure[-values[sure] > _APART * largest]


def without_codes(panel: Panel) -> Panel:
    """Make the codes for a missing value unknown, with a warning. Without any, nothing is copied."""
    found = _find_codes(panel)
    if not len(found):
        return panel
    more = f" and {len(found) - 1:,} more like it" * (len(found) > 1)
    warn(
        f"y has {panel.value_at(int(found[0]))}{more}. That looks like a code for a missing value, "
        "and is read as unknown. Replace it with NaN; or with 0 if it is a return. For signed data, "
        "use a forecaster with support='integers'."
    )
    values = panel.values.copy()
    values.flat[found] = np.nan
    return replace(panel, values=values)
