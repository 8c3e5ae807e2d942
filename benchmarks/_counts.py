"""Six kinds of count series in which nothing happens, to measure the size and power of tests."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

PERIOD = 12
_BURN_IN = 100


class Design(NamedTuple):
    """Poisson counts whose log rate may have a season, an AR(1) part and a random walk."""

    mean: float = 30.0
    dispersion: float = 0.0  # the variance of an independent gamma factor of mean 1
    amplitude: float = 0.0  # of a cosine with the period PERIOD
    ar_sd: float = 0.0  # the stationary standard deviation of the AR(1) part
    ar_coef: float = 0.0
    step_sd: float = 0.0  # of the random walk


DESIGNS = {
    "Poisson": Design(),
    "overdispersed": Design(dispersion=0.1),
    "sparse": Design(mean=0.5, dispersion=0.5),
    "seasonal": Design(dispersion=0.02, amplitude=0.4),
    "autocorrelated": Design(ar_sd=0.2, ar_coef=0.8),
    "drifting": Design(step_sd=0.02),
}


def counts(name, length=144, n_series=200, seed=0, factor=1.0):
    """Monthly counts of the named design, a column for each series.

    ``factor``, a number or one for each step, multiplies the rate: it is the true effect.
    """
    design = DESIGNS[name]
    rng = np.random.default_rng(seed)
    size = (length, n_series)
    shocks = rng.normal(size=(_BURN_IN + length, n_series)) * np.sqrt(1 - design.ar_coef**2)
    log_rate = design.ar_sd * lfilter([1], [1, -design.ar_coef], shocks, axis=0)[_BURN_IN:]
    log_rate += design.step_sd * rng.normal(size=size).cumsum(axis=0)
    phase = np.arange(length)[:, None] / PERIOD + rng.uniform(size=n_series)
    log_rate += design.amplitude * np.cos(2 * np.pi * phase)
    rate = design.mean * np.exp(log_rate) * np.reshape(factor, (-1, 1))
    if design.dispersion:
        rate *= rng.gamma(1 / design.dispersion, design.dispersion, size)
    return pd.DataFrame(rng.poisson(rate), pd.period_range("2000-01", periods=length, freq="M"))
