"""Counts with a bound or extra zeros, from plain NumPy."""

import numpy as np
import pandas as pd


def ingarch(n, n_series, intercept, lag, feedback, dispersion=0, zeros=0, upper=None, seed=0):
    """A wide frame. With ``upper`` the counts are binomial."""
    rng, rows = np.random.default_rng(seed), []
    mean = np.full(n_series, intercept / (1 - feedback - lag * (1 - zeros)))
    y = mean * (1 - zeros)
    for _ in range(n + 30):
        mean = intercept + lag * y + feedback * mean
        noise = rng.gamma(1 / dispersion, dispersion, n_series) if dispersion else 1
        y = rng.poisson(mean * noise) if upper is None else rng.binomial(upper, mean / upper)
        rows.append(y := y * (rng.random(n_series) >= zeros))
    return pd.DataFrame(rows[30:])


def ingarch_means(y, intercept, lag, feedback, inside=0.0, outside=0.0, back=1, first=None):
    """``inside`` is fed back and ``outside`` is not. ``back`` is the feedback's lag."""
    first = intercept / (1 - lag - feedback) if first is None else first
    fed, past = [first] * back, np.r_[first, y]
    for t, added in enumerate(np.broadcast_to(inside, len(y))):
        fed.append(intercept + lag * past[t] + feedback * fed[-back] + added)
    return np.array(fed[back:]) + outside
