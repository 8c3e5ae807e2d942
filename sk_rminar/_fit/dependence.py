"""The dependence between the series of a panel, for any forecaster.

Series are joined by a Gaussian copula with the correlations of their recent forecast errors. Each
past time is a common factor, on which a series' loading is its standardised error then. So no
matrix of series by series is formed, and a series has the same paths in any part and any grouping.

Series share their slow errors more than their quick ones, which decides the spread of a group's
weekly total. So the noise is drawn as Haar wavelet coefficients, each with the correlations that the
past errors have at its scale. The noise of any one series is still white.

The recent past understates the slowest shared errors: it holds few of them, the models were fitted to
it, and the large ones are rare. So at that scale the panel's mean error is added to each series' own.
Its size is that of single steps, of which the past has enough to show whether series move together.

Errors that are clearly smaller than their laws foretold are not scaled up: the rest of that variance is the
series' own. Otherwise all sparse series that had no sale would seem to move as one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import ndimage

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.ids import id_hashes
from sk_rminar._fit.backend import LOCAL, Backend, Handle
from sk_rminar._fit.part import Part
from sk_rminar._forecast.predictive import Request

_N_FACTORS = 100  # past times
_BAND = 3  # horizons share the errors of the nearest power of this
_LENGTH_OVER_HORIZON = 6  # at least, or the early errors would be those of a model without data
_LEAST_KNOWN = 3  # values before a past forecast's origin,
_LEAST_KNOWN_SHARE = 0.25  # and their share of the series: all series' first forecasts err alike
_OWN_ERRORS = 2.0  # independent ones that each series is given, so that a few errors say little
# Times this power of the steps between sales. Skewed errors, scaled by their own size, lean to one
# side in all series alike. It was chosen on independent simulated items.
_INTERVAL_POWER = 1.5
_CLEAR_ERRORS = 2.0  # standard errors of a chi-squared, by which a quiet series' squares fall short
_LARGEST_ERROR = 6.0  # in standard deviations, so that one spike does not decide a correlation
_ROUGH_PATHS = 200  # for past means that only paths can give
_N_SCALES = 4  # of the wavelets; the past times hold only six of the longest
_BLOCK = 2**_N_SCALES
_COMMON_WEIGHT = 6.0  # more suits real groups, but is too wide for stationary ones
_N_SAMPLED = 200  # series, whose mean error stands for the panel's


def _wavelets(steps: Array) -> Iterator[tuple[int, Array, range]]:
    """Each orthonormal Haar wavelet that covers some of these increasing steps.

    It comes as its first step, its values, and the places of the steps that it covers.
    """
    shapes = [np.full(_BLOCK, 1.0), *(np.repeat([1, -1], 2**k) for k in range(_N_SCALES))]
    for start in np.unique(steps // _BLOCK * _BLOCK).tolist():
        for first, shape in product(range(start, start + _BLOCK), shapes):
            ends = [first, first + len(shape)]
            if first % len(shape) == 0 and (places := range(*steps.searchsorted(ends))):
                yield first, shape / np.sqrt(len(shape)), places


def _band(last_step: int) -> int:
    """The horizon whose past errors serve a wavelet that ends so many steps ahead."""
    return _BAND ** round(np.log(last_step) / np.log(_BAND))


def _past_errors(part: Part, series: Array, origin: int, ahead: int) -> Array:
    """By series and step up to the origin, the standardised error of the forecast from so far before."""
    batch = part.panel.batch
    errors = np.zeros((len(series), _N_FACTORS))
    is_new = np.ones((len(series), 1), dtype=bool)
    # ``_sampled_errors`` may have found some already.
    sampled_at, sampled, found = part.memo.get((_past_errors, ahead), (None,) * 3)
    if sampled_at == origin:
        _, places, rows = np.intersect1d(series, sampled, return_indices=True)
        errors[places] = found[rows]
        is_new[places] = False
    position = origin - np.arange(_N_FACTORS)[::-1] - batch.first_step[series, None]
    reach = ((position[:, -1:] + 1) // _LENGTH_OVER_HORIZON).clip(1, ahead)
    known = position + 1 - reach
    least = np.maximum(_LEAST_KNOWN_SHARE * (position[:, -1:] + 1), _LEAST_KNOWN)
    row, column = np.nonzero(is_new & (known >= least) & (position < batch.length[series, None]))
    if len(row):
        owner = series[row]
        steps = reach[row]
        request = Request(batch, owner, known[row, column], steps, max_paths=_ROUGH_PATHS)
        forecast = part.ensemble.forecast(request)
        y = batch.values[batch.start[owner] + position[row, column]]
        with np.errstate(all="ignore"):
            errors[row, column] = (y - forecast.mean()[:, 0]) / np.sqrt(forecast.var()[:, 0])
    return np.nan_to_num(errors).clip(-_LARGEST_ERROR, _LARGEST_ERROR)


def _shortfall(errors: Array) -> Array:
    """By series, the variance that was foretold and clearly did not come, as a multiple of what came."""
    foretold = np.count_nonzero(errors, axis=1, keepdims=True)
    squares = (errors**2).sum(axis=1, keepdims=True)
    least = foretold - _CLEAR_ERRORS * np.sqrt(2 * foretold)
    return np.divide(least, squares, out=np.ones(squares.shape), where=squares < least) - 1


def _sampled_errors(part: Part, origin: int, ahead: int) -> tuple[Array, Array]:
    """The lowest hashes of the ids of a part's current series, and those series' past errors."""
    batch = part.panel.batch
    current = np.flatnonzero(batch.first_step + batch.length > origin - _N_FACTORS)
    keys = id_hashes(part.panel.labels[current])
    chosen = np.sort(keys.argsort()[:_N_SAMPLED])
    errors = _past_errors(part, current[chosen], origin, ahead)
    part.memo[_past_errors, ahead] = origin, current[chosen], errors
    return keys[chosen], errors


def _mean_error(samples: list[tuple[Array, Array]]) -> Array:
    """The mean error by past time, relative to one series' and shrunk by James and Stein's rule."""
    keys, errors = map(np.concatenate, zip(*samples, strict=True))
    errors = errors[keys.argsort()[:_N_SAMPLED]]
    total = errors.sum(axis=0)
    by_chance = (errors**2).sum()
    if total @ total <= by_chance:
        return np.zeros(_N_FACTORS)
    return (1 - by_chance / (total @ total)) * total / np.sqrt(len(errors) * by_chance)


def common_errors(
    parts: Sequence[Handle], origin: int, last_step: int, backend: Backend = LOCAL
) -> dict[int, Array]:
    """By band, the panel's mean errors, up to so many steps after the origin."""
    bands = sorted({_band(end) for end in range(_BLOCK, last_step + _BLOCK, _BLOCK)})
    samples = (backend.map(_sampled_errors, parts, origin=origin, ahead=band) for band in bands)
    means = [backend.reduce(_mean_error, own) for own in samples]
    return dict(zip(bands, backend.compute(*means), strict=True))


@dataclass(frozen=True, eq=False)
class CorrelatedNoise:
    """The ``Noise`` of some ``series`` of a part, whose requests are all for the same times.

    ``origin`` is the step at which the panel's errors end, and ``common`` has its ``common_errors``.
    """

    part: Part
    series: Array
    origin: int
    common: dict[int, Array]

    def __call__(self, request: Request, n_paths: int) -> Array:
        times = request.batch.first_step[request.owner[0]] + request.positions[0]
        steps = np.maximum(times - self.origin, 1) - 1
        keys = id_hashes(self.part.panel.labels[self.series]).tolist()
        generators = [np.random.default_rng([request.seed, key]) for key in keys]
        factors = np.random.default_rng(request.seed)
        past_errors = cache(partial(_past_errors, self.part, self.series, self.origin))
        stats = series_stats(self.part.panel.batch.take(self.series))
        own_errors = _OWN_ERRORS * ((stats.n_known + 1) / (stats.n_nonzero + 1)) ** _INTERVAL_POWER
        noise = np.zeros((len(keys), len(steps), n_paths))
        for first, wavelet, columns in _wavelets(steps):
            own = np.stack([rng.standard_normal(n_paths) for rng in generators])
            band = _band(first + len(wavelet))
            errors = past_errors(band)
            loadings = ndimage.correlate1d(errors, wavelet, mode="constant")
            seen = (loadings**2).sum(axis=1, keepdims=True)
            own_var = _shortfall(errors) * seen + own_errors[:, None]
            if wavelet.min() > 0:
                loadings += _COMMON_WEIGHT * np.sqrt(seen) * self.common[band]
            size = np.sqrt((loadings**2).sum(axis=1, keepdims=True) + own_var)
            coefficient = loadings / size @ factors.standard_normal((_N_FACTORS, n_paths))
            coefficient += np.sqrt(own_var) / size * own
            for column in columns:
                noise[:, column] += wavelet[steps[column] - first] * coefficient
        return noise


def series_noise(part: Part, row: int, request: Request, n_paths: int) -> Array:
    """The correlated noise of one series of a panel that is all in this part."""
    origin = int(part.panel.last.max())
    last_step = max(int(request.batch.first_step[0] + request.positions.max()) - origin, 1)
    key = common_errors, last_step
    if key not in part.memo:
        part.memo[key] = common_errors([part], origin, last_step)
    return CorrelatedNoise(part, np.array([row]), origin, part.memo[key])(request, n_paths)
