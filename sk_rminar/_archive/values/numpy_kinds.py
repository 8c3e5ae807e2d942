"""NumPy's scalars, arrays of objects, and random generators."""

import re
from typing import Any

import numpy as np
from numpy.random import Generator, RandomState, SeedSequence

from sk_rminar._archive.kind import Fields, Kind, Unstorable, listed, require
from sk_rminar._common import Array

RAW_TYPES = "biufcmMSU"  # the kinds of dtype whose bytes are their values
_SCALAR_TYPE = (
    r"bool|u?int\d+|float(16|32|64)|complex(64|128)|str|bytes|(datetime|timedelta)64(\[\w+\])?"
)
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}
_MT19937_WORDS = 624
_PHILOX_WORDS = 4
_LARGEST_SEED_POOL = 1024  # NumPy's default is 4


def is_raw(value: Any) -> bool:
    """Whether it is an array that a ``.npy`` file holds without pickle."""
    return type(value) in (np.ndarray, np.memmap) and value.dtype.kind in RAW_TYPES


def objects(items: list[Any]) -> Array:
    """Make an array of objects in which tuples stay items, where ``np.array`` would make rows of them."""
    return np.fromiter(listed(items), dtype=object, count=len(items))


def _write_scalar(value: np.generic) -> Fields:
    kind = value.dtype.kind
    name = {"U": "str", "S": "bytes"}.get(kind, value.dtype.name)
    if not re.fullmatch(_SCALAR_TYPE, name):
        raise Unstorable(f"a NumPy scalar of type {value.dtype}")
    return {"dtype": name, "value": (value.astype(np.int64) if kind in "mM" else value).item()}


def _read_scalar(dtype: str, value: Any) -> Any:
    require(re.fullmatch(_SCALAR_TYPE, dtype) and np.isscalar(value), "a scalar has a wrong type")
    return np.array(value).astype(dtype)[()]


def _storable_state(state: Fields) -> Fields:
    """Return a generator's state, or refuse a bit generator that is not NumPy's."""
    if state["bit_generator"] not in _BIT_GENERATORS:
        raise Unstorable(f"the bit generator {state['bit_generator']}")
    return state


def _new_bit_generator(state: Fields, seed: SeedSequence | int = 0) -> Any:
    """Make a bit generator for this state, after checking the positions in it, which NumPy trusts."""
    inside = 0 <= state["state"].get("pos", 0) <= _MT19937_WORDS
    require(inside and 0 <= state.get("buffer_pos", 0) <= _PHILOX_WORDS, "a random state is wrong")
    return _BIT_GENERATORS[state["bit_generator"]](seed)


def _read_random_state(state: Fields) -> RandomState:
    found = RandomState(_new_bit_generator(state))
    found.set_state(state)
    return found


def _write_generator(value: Generator) -> Fields:
    bits = value.bit_generator
    return {"state": _storable_state(dict(bits.state)), "seed": bits.seed_seq}


def _read_generator(state: Fields, seed: SeedSequence | None) -> Generator:
    bits = _new_bit_generator(state, seed or 0)
    bits.state = state
    return Generator(bits)


def _read_seed(entropy: Any, pool_size: int, **rest: Any) -> SeedSequence:
    sizes = (pool_size, *(len(v) for v in (entropy, *rest.values()) if isinstance(v, range)))
    require(max(sizes) <= _LARGEST_SEED_POOL, "a seed is too large")
    return SeedSequence(entropy, pool_size=pool_size, **rest)


KINDS = (
    Kind("numpy.scalar", lambda value: isinstance(value, np.generic), _write_scalar, _read_scalar),
    Kind(
        "numpy.objects",
        lambda value: type(value) is np.ndarray and value.dtype == object,
        lambda value: {"items": value.ravel().tolist(), "shape": list(value.shape)},
        lambda items, shape: objects(items).reshape(shape),
    ),
    Kind(
        "numpy.RandomState",
        RandomState,
        lambda value: {"state": _storable_state(value.get_state(legacy=False))},
        _read_random_state,
        shared=True,
    ),
    Kind("numpy.Generator", Generator, _write_generator, _read_generator, shared=True),
    Kind("numpy.SeedSequence", SeedSequence, lambda value: dict(value.state), _read_seed),
)
