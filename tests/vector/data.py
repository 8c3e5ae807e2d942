"""Processes and data for the tests of the vector model."""

from functools import cache

import numpy as np
import pandas as pd

from sk_rminar import laws
from sk_rminar.process import VectorRMINARProcess

MATRIX = np.array([[0.3, 0.0, 0.1], [0.2, 0.2, 0.0], [0.0, 0.15, 0.25]])


def poisson_process(*matrices, intercept=2, common=None):
    coefs = [[[laws.poisson(m) if m else 0 for m in row] for row in a] for a in matrices]
    return VectorRMINARProcess(coefs, laws.poisson(intercept), common=common)


@cache
def _values(n, seed):
    return poisson_process(MATRIX, common=laws.poisson(1)).simulate(n, seed, burn_in=50)


def three(n=300, seed=0):
    return pd.DataFrame(_values(n, seed).copy(), columns=["a", "b", "c"])


def ring(n):
    return np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)


def negbin_network(weights, n, own=0.4, spread=0.15, background=2.0, seed=0, shocks=0.0, rate=1.0):
    """hhh4's process, written plainly. ``background`` may be by time and series, and ``rate`` by time."""
    rng, y = np.random.default_rng(seed), np.zeros((n + 1, len(weights)))
    background = np.broadcast_to(background, (n, len(weights)))
    for t in range(n):
        mean = (background[t] + own * y[t] + spread * (weights @ y[t])) * np.broadcast_to(rate, n)[
            t
        ]
        mean = mean * (rng.gamma(1 / shocks, shocks) if shocks else 1)
        y[t + 1] = rng.poisson(mean * rng.gamma(10, 0.1, len(mean)))
    return pd.DataFrame(y[1:])
