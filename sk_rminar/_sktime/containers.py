"""sktime's other containers, such as arrays and lists of frames, to pandas and back."""

from typing import Any

import numpy as np
import pandas as pd
from sktime.datatypes import check_is_scitype, convert, convert_to

from sk_rminar._data.values import is_flat

_FRAMES = {"Series": "pd.DataFrame", "Panel": "pd-multiindex", "Hierarchical": "pd_multiindex_hier"}


def _kind(data: Any, name: str) -> dict[str, Any]:
    valid, _, kind = check_is_scitype(data, list(_FRAMES), return_metadata=[], var_name=name)
    if not valid or (isinstance(data, list) and not data):
        raise TypeError(
            f"{name} has the type {type(data).__name__}, and is in no sktime compatible format. "
            "Pass a pandas object indexed by time, or by ids and time, or a NumPy array."
        )
    return kind


def as_pandas(data: Any, name: str) -> Any:
    """A flat pandas object, or None, is returned as it is."""
    if data is None or is_flat(data):
        return data
    kind = _kind(data, name)
    return convert(data, kind["mtype"], _FRAMES[kind["scitype"]], kind["scitype"])


def shaped_like(frame: pd.DataFrame, given: Any) -> Any:
    """Back in the container that ``as_pandas`` was given."""
    if isinstance(given, np.ndarray) and given.ndim < 3:
        return frame.to_numpy().reshape(given.shape)
    return convert_to(frame, _kind(given, "y")["mtype"])
