"""A catalogue's recent regressors, with one number for each."""

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.panel import Panel

_RECENT_STEPS = 400  # that show a regressor's kind: over a year of days, so every season
_SERIES_AT_ONCE = 2000


def regressor_codes(panel: Panel, matrix: Array) -> Array:
    """Reduce encoded regressors to one column for each, in which a category is its number."""
    blocks = [matrix[..., place] for place in panel.encoder.places.values()]
    return np.stack([block @ np.arange(1.0, block.shape[-1] + 1) for block in blocks], axis=-1)


def recent_codes(panel: Panel, series: Array) -> Array:
    """Give the regressors' codes by series, recent step and column; NaN before a series began."""
    length = np.minimum(panel.known[series], _RECENT_STEPS)
    out = np.full((len(series), length.max(), len(panel.encoder.levels)), np.nan)
    points = ragged_range(panel.offsets[series + 1] - length, length)
    out[np.arange(length.max())[::-1] < length[:, None]] = regressor_codes(
        panel, panel.exog[points]
    )
    return out


def series_blocks(series: Array) -> list[Array]:
    return np.array_split(series, len(series) // _SERIES_AT_ONCE + 1)
