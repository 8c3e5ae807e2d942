"""The dependence between the series of a panel, for any forecaster.

Series are joined by a Gaussian copula with the correlations of their recent forecast errors. Each
past time is a common factor, on which a series' loading is its standardised error then. So no
matrix of series by series is formed, and a series has the same paths in any part and any grouping.

Series share their slow errors more than their quick ones, which decides the spread of a group's
weekly total. So the noise is drawn as Haar wavelet coefficients, each with the correlations that the
past errors have at its scale. The noise of any one series is still white.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import ndimage

from sk_rminar._common import Array
from sk_rminar._data.ids import id_hashes
from sk_rminar._fit.part import Part
from sk_rminar._forecast.predictive import Request

_N_FACTORS = 100  # past times
_BAND = 3  # horizons share the errors of the nearest power of this
_LEAST_KNOWN = 3  # values before a past forecast's origin
_OWN_ERRORS = 2.0  # independent ones that each series is given, so that a few errors say little
_LARGEST_ERROR = 6.0  # in standard deviations, so that one spike does not decide a correlation
_ROUGH_PATHS = 200  # for past means that only paths can give
_N_SCALES = 4  # of the wavelets; the past times hold only six of the longest
_BLOCK = 2**_N_SCALES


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


@dataclass(frozen=True, eq=False)
class CorrelatedNoise:
    """The ``Noise`` of some ``series`` of a part, whose requests are all for the same times.

    ``origin`` is the step at which the panel's errors end.
    """

    part: Part
    series: Array
    origin: int

    def __call__(self, request: Request, n_paths: int) -> Array:
        times = request.batch.first_step[request.owner[0]] + request.positions[0]
        steps = np.maximum(times - self.origin, 1) - 1
        keys = id_hashes(self.part.panel.labels[self.series]).tolist()
        generators = [np.random.default_rng([request.seed, key]) for key in keys]
        shared = np.random.default_rng(request.seed)
        past_errors = cache(self._past_errors)
        noise = np.zeros((len(keys), len(steps), n_paths))
        for first, wavelet, columns in _wavelets(steps):
            own = np.stack([rng.standard_normal(n_paths) for rng in generators])
            band = _BAND ** round(np.log(first + len(wavelet) / 2) / np.log(_BAND))
            loadings = ndimage.correlate1d(past_errors(band), wavelet, mode="constant")
            size = np.sqrt((loadings**2).sum(axis=1, keepdims=True) + _OWN_ERRORS)
            coefficient = loadings / size @ shared.standard_normal((_N_FACTORS, n_paths))
            coefficient += np.sqrt(_OWN_ERRORS) / size * own
            for column in columns:
                noise[:, column] += wavelet[steps[column] - first] * coefficient
        return noise

    def _past_errors(self, ahead: int) -> Array:
        """By series and recent step, the standardised error of the forecast from so far before."""
        batch = self.part.panel.batch
        errors = np.zeros((len(self.series), _N_FACTORS))
        position = self.origin - np.arange(_N_FACTORS)[::-1] - batch.first_step[self.series, None]
        known = position + 1 - ahead
        row, column = np.nonzero(
            (known >= _LEAST_KNOWN) & (position < batch.length[self.series, None])
        )
        if len(row):
            owner = self.series[row]
            steps = np.full((len(row), 1), ahead)
            request = Request(batch, owner, known[row, column], steps, max_paths=_ROUGH_PATHS)
            forecast = self.part.ensemble.forecast(request)
            y = batch.values[batch.start[owner] + position[row, column]]
            with np.errstate(all="ignore"):
                errors[row, column] = (y - forecast.mean()[:, 0]) / np.sqrt(forecast.var()[:, 0])
        return np.nan_to_num(errors).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
