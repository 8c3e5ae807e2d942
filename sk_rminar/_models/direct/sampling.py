"""The series that a fit learns from. They depend on their values alone, not on order or partition."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, fingerprints, series_stats
from sk_rminar._kernels import scans

MAX_SERIES = 2000
MAX_POINTS = 1_000_000
_MAX_COPIES = 200  # of one series, so that a crowd of empty ones cannot fill the sample
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def sample_keys(batch: Batch) -> Array:
    """A hash of each series, which is not negative."""
    means = np.zeros((len(batch), batch.exog.shape[1]))
    if means.size:
        scans.column_means(batch.exog, batch.exog_start, batch.exog_start + batch.length, means)
    keys = fingerprints(batch, 0).view(np.uint64)
    for column in (batch.length, series_stats(batch).mean, *means.T):
        keys = (keys ^ (np.nan_to_num(column) + 0.0).view(np.uint64)) * _MIXER
        keys ^= keys >> np.uint64(32)
    return (keys >> np.uint64(1)).astype(np.int64)


def sample_of(batch: Batch) -> Batch:
    """Those with the lowest keys. The sample of several parts' samples is that of the whole."""
    keys = sample_keys(batch)
    order = np.lexsort((batch.first_step, keys))
    copy_number = np.arange(len(order)) - np.searchsorted(keys[order], keys[order])
    order = order[copy_number < _MAX_COPIES][:MAX_SERIES]
    length = batch.length[order]
    return Batch.join([batch.take(order[np.cumsum(length) - length < MAX_POINTS])])


def first_series(sample: Batch, points: int, least: int) -> Batch:
    """The first series that together have this many points, and at least ``least`` of them."""
    return sample.take(slice(max(np.searchsorted(np.cumsum(sample.length), points) + 1, least)))
