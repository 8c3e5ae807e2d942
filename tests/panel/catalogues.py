"""Simulated catalogues."""

import numpy as np
import pandas as pd

from sk_rminar import RMINARForecaster

DAYS = pd.date_range("2024-01-01", periods=400)
WEEK = np.array([0.8, 0.8, 0.9, 0.9, 1.1, 1.4, 1.1])
POOLED = RMINARForecaster(q=1, drifting=True, variance="level", sp=7, pooling="partial")


def rows(y, **columns):
    """From arrays by item and day."""
    n, length = y.shape
    keys = {
        "unique_id": np.repeat([f"i{k:02}" for k in range(n)], length),
        "ds": np.tile(DAYS[:length], n),
    }
    return pd.DataFrame(keys | {name: own.ravel() for name, own in ({"y": y} | columns).items()})


def means(n, length):
    return np.linspace(4, 12, n)[:, None] * WEEK[DAYS[:length].dayofweek]


def sales(n=6, length=70, seed=0):
    return rows(np.random.default_rng(seed).poisson(means(n, length)))


def days(frame, first, last):
    return frame[frame["ds"].between(DAYS[first], DAYS[last])]


def item(name, first, y, **columns):
    return pd.DataFrame({"unique_id": name, "ds": DAYS[first : first + len(y)], "y": y, **columns})


def of(frame, name):
    return frame[frame["unique_id"] == name].reset_index(drop=True)


def tidy(result):
    found = result.compute(scheduler="sync") if hasattr(result, "compute") else result
    keys = [name for name in ("unique_id", "cutoff", "ds") if name in found]
    return found.astype({"unique_id": object}).sort_values(keys, ignore_index=True)
