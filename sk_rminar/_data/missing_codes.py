"""Codes for a missing value, such as -99 or 9999, told from counts, returns and signed data."""

from dataclasses import replace

import numpy as np
from scipy.special import betaln

from sk_rminar._common import Array
from sk_rminar._data.panel import Panel
from sk_rminar._data.values import CODES
from sk_rminar._warnings import warn

_APART = 2.0  # times a series' largest other size, beyond which a code is none of its own values
_APART_ABOVE = 5.0  # the same for 999 and beyond, since a wave may double on its way to a cap
_HIGH_CODES = -CODES[2:]  # 9 and 99 are common counts
_LEAST_OTHERS = 8  # values that show a series' size, which the few rows of an update do not
_LEAST_RUN = 8  # of -1: a shorter one may be returns
_RUN_CHANCE = 1e-6  # below which a run is not a signed series' own, even in a large panel


def _low_nines(values: Array, start: Array) -> Array:
    """Find the places of -9, -99 and so on that stand for no value.

    They do if nothing else is negative, unless that is a lone -9. Beside other negative values, -99
    and beyond do if they dwarf the rest of their series.
    """
    negative = np.flatnonzero(values < 0)
    nines = negative[np.isin(values[negative], CODES)]
    sure = nines[values[nines] < CODES[0]]
    if len(nines) == len(negative):
        return nines if len(nines) > 1 else sure
    if not len(sure):
        return sure
    sizes = np.abs(values)
    sizes[sure] = np.nan
    largest = np.fmax.reduceat(sizes, start)[np.searchsorted(start, sure, "right") - 1]
    return sure[-values[sure] > _APART * largest]


def _high_nines(series: Array) -> Array:
    """Find the places of 999, 9999 and so on that dwarf the rest of a series, if there are several.

    A single one is left to the search for outliers, since the next value may confirm it.
    """
    top = np.fmax.reduce(series)
    if ((series < top) & (series > top / _APART_ABOVE)).any():  # quickly clears a capped series
        return np.zeros(0, dtype=np.int64)
    is_nines = np.isin(series, _HIGH_CODES)
    others = np.abs(series[~(is_nines | np.isnan(series) | np.isin(series, CODES[1:]))])
    found = np.flatnonzero(is_nines & (series > _APART_ABOVE * others.max(initial=0)))
    return found if len(found) > 1 and len(others) >= _LEAST_OTHERS and others.any() else found[:0]


def _minus_ones(series: Array) -> Array:
    """Find the places of -1, if nothing else is negative and its mean run is beyond chance.

    That must be too long for the share of -1, and for how often the positive values repeat.
    """
    found = np.flatnonzero(series < 0)
    is_repeat = (np.diff(series) == 0)[series[:-1] > 0]
    stays, moves = 1 + is_repeat.sum(), 1 + (~is_repeat).sum()
    if stays >= moves or (series[found] != -1).any():  # a slow series may stay anywhere for long
        return found[:0]
    n_runs = 1 + (np.diff(found) > 1).sum()
    further = len(found) / n_runs - 1
    # The chance of a repeat is uncertain, so a few positive values prove little.
    by_repeats = np.exp(betaln(stays + further, moves) - betaln(stays, moves))
    by_share = (len(found) / np.isfinite(series).sum()) ** further
    return found if n_runs * max(by_repeats, by_share) < _RUN_CHANCE else found[:0]


def _find_codes(panel: Panel) -> Array:
    """Find the places of codes in ``panel.values.flat``. A series' extremes clear nearly all."""
    values = panel.values.ravel()
    start = (np.arange(len(panel.values))[:, None] * panel.offsets[-1] + panel.offsets[:-1]).ravel()
    stop = np.r_[start[1:], len(values)]
    low = np.fmin.reduceat(values, start)
    found = [_low_nines(values, start) if (low <= CODES[0]).any() else start[:0]]
    for i in np.flatnonzero(np.isin(np.fmax.reduceat(values, start), _HIGH_CODES)):
        found.append(start[i] + _high_nines(values[start[i] : stop[i]]))
    if (low == -1).any():
        at = np.flatnonzero(values == -1)
        ends = at[_LEAST_RUN - 1 :]
        in_run = ends[ends - at[: len(ends)] < _LEAST_RUN]
        rows = np.unique(np.searchsorted(start, in_run, "right") - 1)
        found += [start[i] + _minus_ones(values[start[i] : stop[i]]) for i in rows]
    return np.sort(np.concatenate(found))


def without_codes(panel: Panel) -> Panel:
    """Make the codes for a missing value unknown, with a warning. Without any, nothing is copied."""
    found = _find_codes(panel)
    if not len(found):
        return panel
    more = f" and {len(found) - 1:,} more like it" * (len(found) > 1)
    fix = (
        "; or with 0 if it is a return. For signed data, use a forecaster with support='integers'."
    )
    if panel.values.flat[found[0]] > 0:
        fix = ". If it is a true count, use a forecaster with support='counts'."
    warn(
        f"y has {panel.value_at(int(found[0]))}{more}. That looks like a code for a missing value, "
        f"and is read as unknown. Replace it with NaN{fix}"
    )
    values = panel.values.copy()
    values.flat[found] = np.nan
    return replace(panel, values=values)
