"""Random numbers that depend on a series' id, and not on where it is held."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import plain_ids


def id_hashes(ids: Any) -> Array:
    """Equal for equal ids, whatever their integer, float, string or categorical type."""
    labels = plain_ids(ids).to_numpy(dtype=object)
    texts = [str(int(i) if isinstance(i, float) and i.is_integer() else i) for i in labels]
    return pd.util.hash_array(np.array(texts, dtype=object), categorize=False)


def uniforms(hashes: Array, steps: Array) -> Array:
    """One number strictly between 0 and 1 for each pair."""
    mixed = pd.util.hash_array(hashes + steps.astype(np.uint64))
    return ((mixed >> np.uint64(12)) + 0.5) / 2.0**52
