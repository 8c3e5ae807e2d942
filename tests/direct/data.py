"""Panels whose true means are known."""

import numpy as np
import pandas as pd

WEEK = np.array([1.0, 0.8, 0.9, 1.1, 1.6, 1.4, 0.2])


def true_means(n_series, n, seed=0, drift=0.02):
    """By day and series: a weekly season on a wandering level."""
    rng = np.random.default_rng(seed)
    level = np.exp(rng.uniform(0, 4, n_series) + drift * rng.normal(size=(n, n_series)).cumsum(0))
    days = pd.date_range("2022-01-03", periods=n)
    return pd.DataFrame(level * WEEK[days.dayofweek, None], days).add_prefix("s")


def draw(means, seed=1):
    return 0 * means + np.random.default_rng(seed).poisson(means)


def sales(n_series=5, n=150, seed=0):
    return draw(true_means(n_series, n, seed))


def ragged(signed=False):
    """With a late start, a run of unknown values and a run of zeros."""
    y = sales() - 6 * signed
    y.iloc[:20, 1], y.iloc[70:79, 2], y.iloc[-6:, 3], y.iloc[-2:, 4] = np.nan, np.nan, 0, np.nan
    return y
