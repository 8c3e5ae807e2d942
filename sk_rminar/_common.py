"""Type aliases, size limits and argument checks that every layer shares."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_rminar._memory import available_bytes

Array = NDArray[Any]

MAX_LAG = 10_000
MAX_TERMS = 200
MAX_HORIZON = 100_000
MAX_PATHS = 10_000_000
MAX_CELLS = 1_000_000_000
MAX_VALUE = 1e30
# Below this many bytes, asking the system would cost more than it saves.
_SMALL = 2**25


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not one of ``options``."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name}={value!r} is not an option. Use one of {listed}.")


def check_whole(name: str, value: Any, low: int, high: int) -> int:
    """Return ``value`` as an int between the two limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}.")
    if int(value) > high:
        raise ValueError(f"{name}={value} is above the limit of {high:,}. Use a smaller value.")
    return int(value)


def check_number(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> float:
    """Return ``value`` as a finite float between the two limits."""
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {span}, got {value!r}.")
    return float(value)


def check_cells(count: float, what: str, bytes_each: float = 16) -> None:
    """Refuse a result too large to hold, before it is allocated.

    ``bytes_each`` counts the working copies of a value too.
    """
    if count > MAX_CELLS:
        raise ValueError(
            f"{what} would be {count:,.0f} values, above the limit of {MAX_CELLS:,}. "
            "Ask for less at a time."
        )
    check_memory(count * bytes_each, what)


def check_memory(size: float, what: str) -> None:
    """Refuse to allocate so many bytes if this process cannot get them."""
    if size > _SMALL and size > (free := available_bytes()):
        raise ValueError(
            f"{what} would need about {size / 2**30:,.2f} GiB of memory, above the "
            f"{free / 2**30:,.2f} GiB that is available. Ask for less at a time."
        )


def check_lags(name: str, value: Any) -> tuple[int, ...]:
    """Turn an order or a list of lags into sorted lags."""
    if isinstance(value, Integral):
        return tuple(range(1, check_whole(name, value, 0, MAX_TERMS) + 1))
    if not isinstance(value, list | tuple | range | np.ndarray):
        raise ValueError(
            f"{name} must be an order such as 2, or a list of lags such as [1, 12]; got {value!r}."
        )
    if len(value) > MAX_TERMS:
        raise ValueError(f"{name} has {len(value)} lags, above the limit of {MAX_TERMS}.")
    lags = sorted(check_whole(f"each lag in {name}", lag, 1, MAX_LAG) for lag in value)
    if len(set(lags)) < len(lags):
        raise ValueError(f"{name}={value!r} repeats a lag. List each lag once.")
    return tuple(lags)


def ragged_range(start: Array, length: Array) -> Array:
    """Concatenate ``arange(start[i], start[i] + length[i])`` over all ``i``."""
    return np.repeat(start - np.cumsum(length) + length, length) + np.arange(length.sum())


def covered_steps(first: Array, end: Array) -> Array:
    """The increasing steps that any of these intervals has."""
    order = np.argsort(first)
    end = np.maximum.accumulate(end[order])
    first = np.maximum(first[order], np.r_[first[order[:1]], end[:-1]])
    return ragged_range(first, np.maximum(end - first, 0))
