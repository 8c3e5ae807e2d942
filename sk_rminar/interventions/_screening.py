"""Make the outliers in the data of an effect unknown, with a warning."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.outliers import find_outliers
from sk_rminar._data.panel import Panel
from sk_rminar._data.rows import place_name
from sk_rminar._warnings import warn

_MOST_NAMED = 5  # values in a warning
_GROSS_RANGES = 20.0  # of a regressor's other values: beyond them even a rare event is a mistake


def _quote(batch: Batch, at: int) -> str:
    time = place_name(None, batch.context.calendar, 0, batch.first_step[0] + at)
    return f"{batch.values[at]:.15g} at {time}"


def _warn_of_outliers(batch: Batch, name: str, wrong: Array) -> None:
    if count := wrong.sum():
        what = "an outlier," if count == 1 else f"{count:,} outliers, the latest"
        named = ", ".join(_quote(batch, at) for at in np.flatnonzero(wrong)[-_MOST_NAMED:])
        warn(
            f"{name} has {what} {named}. Outliers are read as unknown, in the fit and in the totals. "
            "Correct any mistake, or replace it with NaN."
        )


def screened(batch: Batch, name: str, onset: int = -1) -> Batch:
    """Make stray negative values and lone outliers unknown, with a warning.

    An outlier at the position ``onset`` stays, since it may be the effect itself.
    """
    facts = series_stats(batch)
    if facts.signed[0]:
        raise ValueError(
            f"{name} has negative values, so it has no rate. If they are codes for missing values, "
            "replace them with NaN. For a signed series use score_test, or a forecaster with the "
            "change as a regressor."
        )
    wrong = batch.values < 0
    clean = replace(batch, values=np.where(wrong, np.nan, batch.values))
    outliers = find_outliers(clean, np.ones(1, bool), facts.is_integer).position
    wrong[outliers[outliers != onset]] = True
    clean.values[wrong] = np.nan
    _warn_of_outliers(batch, name, wrong)
    if onset in outliers:
        warn(
            f"{name} has an outlier, {_quote(batch, onset)}. It came with the change, so it counts "
            "as its effect. If it is a mistake, correct it or replace it with NaN."
        )
    return clean


def _gross_errors(batch: Batch) -> Array:
    """Flag a regressor's lone outliers and farthest value, if far outside its other values."""
    column = batch.values
    is_lone = np.zeros(len(column), dtype=bool)
    is_lone[find_outliers(batch, *np.zeros((2, 1), bool)).position] = True
    distance = (pd.Series(column) - pd.Series(column).median()).abs()
    suspect = is_lone | (distance == distance.max()).to_numpy()
    rest = column[~(suspect | np.isnan(column))]
    if not (len(rest) and np.ptp(rest)):  # a dummy, or a flag of any size
        return np.zeros_like(is_lone)
    is_lone &= np.mean(rest == np.median(rest)) < 0.5  # or every rare event would be one
    margin = np.ptp(rest) * np.where(is_lone, 1, _GROSS_RANGES)
    return (column < rest.min() - margin) | (column > rest.max() + margin)


def screened_regressors(panel: Panel) -> Panel:
    """Make the mistakes among the regressors unknown, with a warning."""
    exog = panel.exog.copy()
    for name, column in zip(panel.context.regressors, exog.T, strict=False):
        batch = replace(panel.batch, values=column.copy(), exog=np.empty((0, 0)))
        wrong = _gross_errors(batch)
        _warn_of_outliers(batch, f"The regressor {name!r}", wrong)
        column[wrong] = np.nan
    return replace(panel, exog=exog)
