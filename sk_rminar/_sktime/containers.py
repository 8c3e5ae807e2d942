"""sktime's other containers, such as arrays and lists of frames, to pandas and back."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sktime.datatypes import check_is_scitype, convert, convert_to

from sk_rminar._data.frames import is_dask
from sk_rminar._data.values import is_flat

# sktime's names for the frames whose index has one level, two, and more.
FRAMES = {"Series": "pd.DataFrame", "Panel": "pd-multiindex", "Hierarchical": "pd_multiindex_hier"}


def _kind(data: Any, name: str) -> dict[str, Any]:
    valid, _, kind = check_is_scitype(data, list(FRAMES), return_metadata=[], var_name=name)
    if not valid or (isinstance(data, list) and not data):
        raise TypeError(
            f"{name} has the type {type(data).__name__}, and is in no sktime compatible format. "
            "Pass a pandas object indexed by time, or by ids and time, or a NumPy array."
        )
    return kind


def refuse_long_frame(data: Any, name: str) -> None:
    """Refuse a frame of another library that sktime cannot read, for it has no index of times."""
    found = nw.from_native(data._meta if is_dask(data) else data, pass_through=True)
    if not isinstance(found, nw.DataFrame | nw.LazyFrame) or isinstance(data, pd.DataFrame):
        return
    labels = [
        column
        for column, kind in found.collect_schema().items()
        if not (kind.is_numeric() or kind == nw.Boolean or str(column).startswith("__index__"))
    ]
    if labels or not check_is_scitype(data, list(FRAMES)):
        raise TypeError(
            f"{name} is a {type(data).__module__.split('.')[0]} frame"
            f"{f' with the columns {labels}, which are not numbers' if labels else ''}. A forecaster "
            "takes its times and ids from a pandas index: convert the frame to pandas, and use "
            "set_index with the column of times, after any ids. A long frame of separate series can "
            "also go as it is to sk_rminar.panel.PanelForecaster, which takes no neighbours and no "
            "vector forecaster."
        )


def refuse_row(y: pd.Series, columns: pd.Index) -> None:
    """Refuse one row of a wide frame with these columns, which pandas gives as a Series."""
    if len(columns) > 1 and len(y) and y.index.isin(columns).all():
        raise ValueError(
            "y is a Series that is indexed by the model's columns, and not by time. Pass one time as "
            "a frame of one row: y.iloc[[i]], or row.to_frame().T."
        )


def as_pandas(data: Any, name: str) -> Any:
    """A flat pandas object, or None, is returned as it is."""
    if data is None or is_flat(data):
        return data
    kind = _kind(data, name)
    return convert(data, kind["mtype"], FRAMES[kind["scitype"]], kind["scitype"])


def shaped_like(frame: pd.DataFrame, given: Any) -> Any:
    """Back in the container that ``as_pandas`` was given."""
    if isinstance(given, np.ndarray) and given.ndim < 3:
        return frame.to_numpy().reshape(given.shape)
    return convert_to(frame, _kind(given, "y")["mtype"])
