"""A forecast's mean as it builds up: the level, then with the season, then with each known input.

An array of *stages* has those on its last axis, and ends with the mean itself. They are all means,
so they can be mixed and bounded as means are. The share of a component is the ratio of its stage to
the one before, or on signed data the difference.
"""

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, Support, series_stats

LEVEL = 0
SEASON = 1
FIRST_REGRESSOR = 2  # the batch's columns follow in order; that of an exposure changes nothing
HOLIDAYS = -3
DATES = -2
EXPOSURE = -1
BY_TITLE = {"holidays": HOLIDAYS, "dates": DATES}  # the stages of the calendar's known inputs
_LEAST_SHARE = 1e-12  # of a later stage, which no factor could reach from zero


def n_stages(batch: Batch) -> int:
    return FIRST_REGRESSOR + len(batch.context.regressors) - HOLIDAYS


def level_only(mean: Array, batch: Batch) -> Array:
    """The stages of a forecast that nothing but its level moves."""
    return np.repeat(mean[..., None], n_stages(batch), axis=-1)


def ratio(top: Array, bottom: Array) -> Array:
    """The quotient, or 1 where the divisor is zero."""
    return np.divide(top, bottom, out=np.ones(np.broadcast(top, bottom).shape), where=bottom != 0)


def ending_at(stages: Array, mean: Array, adds: Array | bool) -> Array:
    """Move the level so that the last stage is this mean. ``adds`` is by case."""
    last = stages[..., -1:]
    mean = mean[..., None]
    return np.where(np.reshape(adds, (-1, 1, 1)), stages + mean - last, stages * ratio(mean, last))


def shares(stages: Array, adds: Array) -> Array:
    """The level, and then each stage's factor; or in the cases that ``adds`` flags, what it adds."""
    later = np.maximum.accumulate(stages[..., ::-1], axis=-1)[..., ::-1]
    positive = np.maximum(stages, _LEAST_SHARE * later)
    factors = np.concatenate([positive[..., :1], ratio(positive[..., 1:], positive[..., :-1])], -1)
    return np.where(adds[:, None, None], np.diff(stages, prepend=0.0), factors)


def is_quantity(batch: Batch) -> Array:
    """Flag the series such as sales by weight. They get factors even from a model whose effects add."""
    return series_stats(batch).support == Support.NON_NEGATIVE


def usual_regressors(batch: Batch) -> Array:
    """By series and column, the median: the lower one, so that a flag is either on or off."""
    values = pd.DataFrame(batch.exog[ragged_range(batch.exog_start, batch.length)])
    series = np.repeat(np.arange(len(batch)), batch.length)
    medians = values.groupby(series).quantile(0.5, interpolation="lower")
    return medians.reindex(range(len(batch))).to_numpy(float, copy=True)


def usual_exposure(batch: Batch, column: int) -> Array:
    """By series, the mean of the exposures above zero; 1 if there is none."""
    values = batch.exog[ragged_range(batch.exog_start, batch.length), column]
    series = np.repeat(np.arange(len(batch)), batch.length)[values > 0]
    return ratio(*(np.bincount(series, own, len(batch)) for own in (values[values > 0], None)))
