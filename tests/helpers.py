"""Data for the tests."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar.process import RMINARProcess

ROOT = Path(__file__).parents[1]
RECURSIVE = [
    RMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    AutoRMINARForecaster,
]
FORECASTERS = [*RECURSIVE, DirectRMINARForecaster]


def poisson_process(intercept, *coefs, error=None):
    return RMINARProcess([laws.poisson(c) for c in coefs], laws.poisson(intercept), error)


def counts(n=200, seed=0, index=None):
    return pd.Series(poisson_process(3, 0.3, 0.15).simulate(n, seed), index, name="y")


def wide(n_series=6, n=120, seed=0):
    return pd.DataFrame(
        poisson_process(3, 0.3, 0.15).simulate(n, seed, n_paths=n_series).T
    ).add_prefix("s")


def stacked(frame):
    """A wide frame as an sktime panel, without the rows that are NaN."""
    return frame.rename_axis(index="t", columns="id").unstack().dropna().to_frame("y")


def long(frame):
    return stacked(frame).reset_index().set_axis(["unique_id", "ds", "y"], axis=1)


def central_share(law, y, share, seed=0):
    below, up_to = law.cdf(y - 1).to_numpy(), law.cdf(y).to_numpy()
    pit = below + np.random.default_rng(seed).random(below.shape) * (up_to - below)
    return (np.abs(pit - 0.5) < share / 2).mean(axis=1)


def real_data(name, suffix=".csv"):
    path = Path(os.environ.get("SK_RMINAR_DATA", ROOT.parent / "shared" / "data"), name + suffix)
    if not path.exists():
        pytest.skip(
            f"needs {path.name}, which is not distributed; set SK_RMINAR_DATA to its folder"
        )
    return pd.read_csv(path)
