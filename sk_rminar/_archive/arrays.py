"""Checks of one saved array, or list of lags."""

from numbers import Integral
from typing import Any

import numpy as np

from sk_rminar._archive.kind import require
from sk_rminar._common import MAX_LAG, MAX_TERMS


def check_array(name: str, values: Any, dtype: type, *shape: int) -> None:
    require(isinstance(values, np.ndarray), f"{name} is not an array")
    require(
        values.dtype == dtype and values.shape == shape,
        f"{name} is {values.dtype} of shape {values.shape}, not {np.dtype(dtype)} of shape {shape}",
    )


def check_range(name: str, values: Any, low: Any, high: Any) -> None:
    require(np.all((low <= values) & (values <= high)), f"{name} is out of range")


def check_saved_lags(lags: Any) -> None:
    valid = all(isinstance(lag, Integral) and 1 <= int(lag) <= MAX_LAG for lag in lags)
    require(valid and len(lags) <= MAX_TERMS, "a lag is out of range")
    require(list(lags) == sorted(set(lags)), "the lags do not increase")
