"""Checks of one saved array."""

from typing import Any

import numpy as np

from sk_rminar._archive.kind import require


def check_array(name: str, values: Any, dtype: type, *shape: int) -> None:
    require(isinstance(values, np.ndarray), f"{name} is not an array")
    require(
        values.dtype == dtype and values.shape == shape,
        f"{name} is {values.dtype} of shape {values.shape}, not {np.dtype(dtype)} of shape {shape}",
    )


def check_range(name: str, values: Any, low: Any, high: Any) -> None:
    require(np.all((low <= values) & (values <= high)), f"{name} is out of range")
