"""Stray values of a regressor: far outside its past, unconfirmed, and so probably mistyped."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.history import History, Mark
from sk_rminar._data.panel import Panel
from sk_rminar.panel._recent import recent_codes, regressor_codes, series_blocks

# A quantity that has kept within this ratio, as a price does, strays if it leaves it, to above so many
# times its record or to below a part of its least. A slipped decimal point does so.
_FAR_RATIO = 5.0
_FAR_BELOW = 3.0
# Any other number strays at so many times its record, as percent for a share does.
_FAR_RECORD = 20.0
_LEAST_EARLIER = 8  # values, without which nothing is known of the range


def _extreme(of: np.ufunc, codes: Array, lone: bool) -> Array:
    """From the second step on, the extreme of the values before it, and if ``lone`` after it too."""
    found = of.accumulate(codes, axis=1)[:, :-1]
    if lone:
        found[:, :-1] = of(found[:, :-1], of.accumulate(codes[:, :1:-1], axis=1)[:, ::-1])
    return found


def _is_far(codes: Array, lone: bool = False) -> Array:
    """Flag the values far outside all those before them, or if ``lone`` all others. A flag never is."""
    low, high = (_extreme(of, codes, lone) for of in (np.fmin, np.fmax))
    value = codes[:, 1:]
    is_narrow = (low > 0) & (high <= _FAR_RATIO * low) & ~((low == 1) & (value == 0))
    has_left = (value > _FAR_RATIO * high) | (
        value < np.minimum(high / _FAR_RATIO, low / _FAR_BELOW)
    )
    record = np.maximum(high, -low)
    far = (is_narrow & has_left) | ((record > 0) & (np.abs(value) > _FAR_RECORD * record))
    far &= np.cumsum(~np.isnan(codes[:, :-1]), axis=1) >= _LEAST_EARLIER
    return np.pad(far, [(0, 0), (1, 0), (0, 0)])


def screened_codes(history: History, series: Array, lone: bool = False) -> tuple[Array, Array]:
    """Give the recent codes less the stray numbers, and flag those. A second such value is no stray."""
    panel = history.panel
    codes = recent_codes(panel, series)
    is_number = np.array([labels is None for labels in panel.encoder.levels.values()])
    far = _is_far(codes) & is_number
    if len(rows := np.flatnonzero(far.any(axis=(1, 2)))):
        # The copies of a row's regressors, at the times around it, confirm nothing.
        copies = history.marks.take(history.marks.kind == Mark.CARRIED)
        row = pd.Index(series[rows]).get_indexer(copies.series)
        back = copies.step - panel.last[copies.series] - 1
        is_recent = (row >= 0) & (back >= -codes.shape[1])
        codes[rows[row[is_recent]], back[is_recent]] = np.nan
        far[rows] = _is_far(codes[rows], lone) & is_number
        codes[far] = np.nan
    return codes, far


def lone_strays(history: History) -> Array:
    """By series and regressor, a recent stray value that nothing has confirmed; NaN if there is none."""
    panel = history.panel
    found = np.full((len(panel.first), len(panel.encoder.levels)), np.nan)
    for block in series_blocks(np.arange(len(found))) if found.size else []:
        far = screened_codes(history, block, lone=True)[1]
        row, place, column = np.nonzero(far)
        codes = regressor_codes(
            panel, panel.exog[panel.offsets[block[row] + 1] + place - far.shape[1]]
        )
        found[block[row], column] = codes[np.arange(len(row)), column]
    return found


def without_strays(history: History) -> History:
    """Give the history that estimates come from. A lone stray would set their range and bend them."""
    strays = lone_strays(history)
    if np.isnan(strays).all():
        return history
    panel = history.panel
    panel = replace(panel, values=panel.values.copy(), exog=panel.exog.copy())
    places = list(panel.encoder.places.values())
    for series, column in np.argwhere(~np.isnan(strays)):
        own = slice(*panel.offsets[series : series + 2])
        x = panel.exog[own, places[column].start]
        is_stray = x == strays[series, column]  # with its copies at the times around it
        panel.values[0, own][is_stray] = np.nan
        x[is_stray] = np.nanmedian(x)  # a blank would be learned from as an input of its own
    return replace(history, panel=panel)


def new_strays(history: History, old: Panel) -> Array:
    """By series and regressor, whether the update since ``old`` has brought a stray value."""
    panel = history.panel
    n = len(old.first)
    count = panel.last[:n] - old.last
    owner = np.repeat(np.arange(n), count)
    new = panel.exog[ragged_range(panel.offsets[1 : n + 1] - count, count)]
    last = old.exog[old.offsets[owner + 1] - 1]
    # Most values are near the last, or are flags, and their series need no closer look.
    is_near = (np.abs(new) <= _FAR_RATIO * np.abs(last)) & (
        (last <= 0) | (new >= last / _FAR_BELOW)
    )
    is_near |= np.isin(new, (0, 1)) & np.isin(last, (0, 1))
    suspects = np.union1d(owner[~is_near.all(axis=1)], np.flatnonzero(history.restated))
    found = np.zeros((len(panel.first), len(panel.encoder.levels)), dtype=bool)
    for block in series_blocks(suspects) if len(suspects) else []:
        far = screened_codes(history, block)[1]
        row, place, column = np.nonzero(far)
        series = block[row]
        steps = panel.last[series] + 1 + place - far.shape[1]
        before = regressor_codes(
            old, old.batch.regressors_at(series, steps - old.first[series], None)
        )
        is_new = before != regressor_codes(panel, panel.exog[panel.positions(series, steps)])
        is_new = is_new[np.arange(len(row)), column]
        found[series[is_new], column[is_new]] = True
    return found
