"""The dependence between the series of a panel, for any forecaster.

Series are joined by a Gaussian copula with the correlations of their recent forecast errors. Each
past time is a common factor, on which a series' loading is its standardised error then. So no
matrix of series by series is formed, and a series has the same paths in any part and any grouping.
"""

from dataclasses import dataclass

import numpy as np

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
_FACTOR_DRAWS = 4096  # that all steps and paths pick from; correlations are then within about 0.02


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
        ahead = np.maximum(times - self.origin, 1)
        bands = _BAND ** np.rint(np.log(ahead) / np.log(_BAND)).astype(np.int64)
        keys = id_hashes(self.part.panel.labels[self.series]).tolist()
        own = (np.random.default_rng([request.seed, key]) for key in keys)
        noise = np.stack([rng.standard_normal((len(times), n_paths)) for rng in own])
        factors = np.random.default_rng(request.seed).standard_normal((_N_FACTORS, _FACTOR_DRAWS))
        for band in np.unique(bands).tolist():
            loadings = self._past_errors(band)
            size = np.sqrt((loadings**2).sum(axis=1, keepdims=True) + _OWN_ERRORS)
            common = loadings / size @ factors
            for column in np.flatnonzero(bands == band):
                shared = np.random.default_rng([request.seed, int(times[column]) % 2**63, 0])
                noise[:, column] *= np.sqrt(_OWN_ERRORS) / size
                noise[:, column] += common[:, shared.integers(_FACTOR_DRAWS, size=n_paths)]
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
