"""Data that no model takes: values that the parameters rule out, and regressors that leak the target."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Upper
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._warnings import warn

# A column leaks the target if their ratio moves by less than this share of the target's own changes,
_WITHIN_CHANGES = 0.4
_WITHIN_NOISE = 0.5  # and by less than this share of Poisson's, which a true regressor leaves
_REAL_NOISE = 0.02  # of a real-valued target's changes, which no true regressor explains
_LEAST_CHANGES = 30
_LEAST_VALUES = 3
_MOST_POINTS = 20_000  # that are looked at
_MOST_PRICES = 10
# Counts that are 1 so many times are also 0, and more often than in this ratio.
_LEAST_ONES = 30
_ZEROS_PER_ONE = 0.02


def check_counts(panel: Panel, parameter: str) -> None:
    values = panel.values.reshape(-1)
    for at in np.flatnonzero((values < 0) | (values > np.floor(values)))[:1]:
        raise ValueError(
            f"y has a value that is no count ({panel.value_at(at)}), but {parameter} is for counts. "
            f"Correct the value, or leave out {parameter}."
        )


def check_upper(panel: Panel, upper: Upper) -> None:
    if upper is None:
        return
    check_counts(panel, "upper")
    if isinstance(upper, str):
        limit = panel.exog[:, panel.context.regressors.index(upper)]
        for at in np.flatnonzero((limit < 0) | (limit > np.floor(limit)))[:1]:
            raise ValueError(
                f"The column {upper!r} of upper is {limit[at]:g} where y is {panel.value_at(at)}. "
                "Use whole numbers from 0 up, or NaN where it is unknown."
            )
    else:
        limit = np.full(panel.values.shape[1], upper)
    for at in np.flatnonzero(panel.values > limit)[:1]:
        raise ValueError(
            f"y has a value ({panel.value_at(at)}) above its upper bound of {limit[at % len(limit)]:.15g}. "
            "Correct the value, or raise upper."
        )


def check_regressors(panel: Panel, regressors: Regressors) -> None:
    """Refuse a bad exposure and a column that leaks the target, and warn of blank numbers."""
    if regressors.exposure is not None:
        _check_exposure(panel, regressors)
    has_value = ~np.isnan(panel.values).all(axis=0) if panel.exog.size else False
    first = slice(_MOST_POINTS)
    stride = len(panel.exog) // _MOST_POINTS + 1
    for column, name in zip(panel.exog.T, regressors.labels, strict=False):
        if name == regressors.exposure:
            continue
        if _leaks_target(column[first], panel.values[0, first], panel.exog[first]):
            raise ValueError(
                f"The column {name!r} follows from the target, as revenue or closing stock does, so it cannot be "
                "known in advance. Drop it, or list the regressors to use. If it is known, pass it as exposure."
            )
        if _is_given_only_with_sales(column[::stride], panel.values[0, ::stride]):
            raise ValueError(
                f"The column {name!r} is blank or 0 wherever y is 0, as a price worked out from the sales is, so "
                "it gives the target away. Fill in the values that held then, such as the last price, or drop it."
            )
        is_blank = np.isnan(column) & has_value
        # A column without any value is yet to be looked up, or has nothing to lose.
        if (is_blank & (panel.values != 0).any(axis=0)).any() and not np.isnan(column).all():
            warn(
                f"The regressor {name!r} is blank at {is_blank.sum():,} of {len(column):,} times, first at "
                f"{panel.place(int(is_blank.argmax()))}. A blank means unknown. If it means none, fill it with 0."
            )


def _is_given_only_with_sales(x: Array, y: Array) -> bool:
    """Whether the zeros of y lack an x, though its ones show that some were chance, and no closure.

    An x of 1 is no evidence, since one booking may well bring exactly one.
    """
    is_given = np.abs(x) > 0
    n_ones = np.count_nonzero((y == 1) & is_given & (x != 1))
    given, lacking = (np.count_nonzero((y == 0) & own) for own in (is_given, ~is_given))
    return bool(n_ones >= _LEAST_ONES and given < _ZEROS_PER_ONE * min(n_ones, lacking))


def _leaks_target(x: Array, y: Array, columns: Array) -> bool:
    """Whether x falls by y at each step, or is y times a slow price or one of the columns."""
    sold = y[1:] > 0
    n_falls = (np.diff(x)[sold] == -y[1:][sold]).sum()
    if n_falls > max(sold.sum() / 2, _LEAST_CHANGES) and len(np.unique(y)) > _LEAST_VALUES:
        return True
    if len(np.unique(x)) < _LEAST_VALUES:
        return False
    prices = [own for own in columns.T[:_MOST_PRICES] if (own > 0).all()]
    return any(_is_proportional(x / price, y) for price in (1.0, *prices))


def _is_proportional(x: Array, y: Array) -> bool:
    """Whether x follows y from value to value more closely than the noise of a count allows."""
    both = np.flatnonzero((x > 0) & (y > 0))
    x = x[both]
    y = y[both]
    changes = np.flatnonzero(np.diff(y))
    if len(changes) < _LEAST_CHANGES or len(np.unique(y)) < _LEAST_VALUES:
        return False
    own, left = (np.median(np.abs(np.diff(np.log(v))[changes])) for v in (y, x / y))
    noise = np.median(1 / np.sqrt(y)) if (y == y.round()).all() else _REAL_NOISE * own
    return bool(left < min(_WITHIN_CHANGES * own, _WITHIN_NOISE * noise))


def _check_exposure(panel: Panel, regressors: Regressors) -> None:
    exposure = panel.exog[:, regressors.exposure_column]
    name = regressors.exposure
    for at in np.flatnonzero(exposure < 0)[:1]:
        raise ValueError(
            f"The exposure {name!r} is negative ({exposure[at]:g}) where y is {panel.value_at(at)}. "
            "Use 0 where nothing could be counted, or NaN where it is unknown."
        )
    for at in np.flatnonzero((exposure == 0) & (np.abs(panel.values) > 0))[:1]:
        raise ValueError(
            f"y is not zero ({panel.value_at(at)}) where the exposure {name!r} is zero. "
            "Correct one of them, or set the exposure to NaN if it is unknown."
        )
