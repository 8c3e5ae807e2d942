"""Joint paths of a catalogue's series, and their sums by group.

Each series keeps its own law. Series are joined by a Gaussian copula whose correlations are those
of their recent forecast errors: a path weighs the past origins with random numbers that all series
share. So no matrix of series by series is formed, any forecaster gets the dependence that its own
errors have had, and the paths are the same in any part and for any grouping.
"""

import numpy as np
from scipy import sparse

from sk_rminar._common import Array
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.catalogue.shard import Shard
from sk_rminar._models.catalogue.streams import id_hashes
from sk_rminar._progress import progress

_ORIGINS = 100
_BAND = 3  # horizons share the errors of the nearest power of this
_LEAST_KNOWN = 3  # values before an origin
_OWN_ERRORS = 2.0  # independent ones that each series is given, so that a few say little
_LARGEST_ERROR = 6.0  # in standard deviations, so that one spike does not decide a correlation
_ROUGH_PATHS = 200  # for past means that only paths can give
_TOLERANCE = 0.01  # of a wide law's quantiles, in standard deviations
_DRAWS_AT_ONCE = 2_000_000


def _past_errors(shard: Shard, series: Array, origin: int, ahead: int) -> Array:
    """By series and recent step: the scaled error of its forecast from so far before; 0 if unknown."""
    panel = shard.history.panel
    out = np.zeros((len(series), _ORIGINS))
    position = origin - np.arange(_ORIGINS)[::-1] - panel.first[series, None]
    known = position + 1 - ahead
    row, column = np.nonzero((known >= _LEAST_KNOWN) & (position < panel.known[series, None]))
    if len(row):
        owner = series[row]
        steps = np.full((len(row), 1), ahead)
        request = Request(panel.batch, owner, known[row, column], steps, max_paths=_ROUGH_PATHS)
        forecast = shard.forecast(request, None)
        y = panel.values[0, panel.offsets[owner] + position[row, column]]
        with np.errstate(all="ignore"):
            out[row, column] = (y - forecast.mean()[:, 0]) / np.sqrt(forecast.var()[:, 0])
    return np.nan_to_num(out).clip(-_LARGEST_ERROR, _LARGEST_ERROR)


def _ranks(shard: Shard, series: Array, origin: int, ahead: int, seed: int, n_paths: int) -> Array:
    """By series, the order of its paths."""
    shared = np.random.default_rng([seed, ahead]).standard_normal((_ORIGINS, n_paths))
    scores = _past_errors(shard, series, origin, ahead) @ shared
    for own, key in zip(scores, id_hashes(shard.history.panel.labels[series]), strict=True):
        noise = np.random.default_rng([seed, ahead, int(key)]).standard_normal(n_paths)
        own += np.sqrt(_OWN_ERRORS) * noise
    return scores.argsort(axis=1).argsort(axis=1)


def group_totals(
    shard: Shard,
    forecast: Predictive,
    origin: int,
    membership: sparse.csc_array,
    n_paths: int,
) -> Array:
    """By group and step, the total on each path and, last, its mean.

    ``membership`` is by group and series. Every case of the forecast is of the same times.
    """
    request = forecast.request
    first = shard.history.panel.first
    ahead = first[request.owner[0]] + request.known[0] - 1 + request.steps[0] - origin
    bands = _BAND ** np.rint(np.log(ahead) / np.log(_BAND)).astype(np.int64)
    out = np.zeros((membership.shape[0], len(ahead), n_paths + 1))
    levels = (np.arange(n_paths) + 0.5) / n_paths
    size = _DRAWS_AT_ONCE // (len(ahead) * n_paths) + 1
    with progress(len(request), "Adding up") as bar:
        for cases in np.split(np.arange(len(request)), np.arange(size, len(request), size)):
            part = forecast.take(cases)
            series = request.owner[cases]
            draws = np.concatenate([part.quantiles(levels, _TOLERANCE), part.mean()[..., None]], 2)
            for band in np.unique(bands).tolist():
                ranks = _ranks(shard, series, origin, band, request.seed, n_paths)[:, None]
                draws[:, bands == band, :-1] = np.take_along_axis(draws[:, bands == band], ranks, 2)
            block = membership[:, series].tocsr()
            groups = np.flatnonzero(np.diff(block.indptr))
            out[groups] += (block[groups] @ draws.reshape(len(cases), -1)).reshape(
                -1, *out.shape[1:]
            )
            bar.update(len(cases))
    return out
