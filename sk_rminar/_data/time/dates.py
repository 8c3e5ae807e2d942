"""A list of calendar days, in any form that the times of a series may have."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array


def read_dates(given: Any, name: str) -> Array:
    """As local days. Text must be year first, since a few dates cannot show which number is the month."""
    values = pd.Index(given, tupleize_cols=False)
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    try:
        if values.dtype.kind != "M":
            texts = values.astype(str).str.strip()
            if not texts.str.match(r"\d{4}\D?\d\d\D?\d\d").all():
                raise ValueError("not year first")
            texts = texts.str.replace(r"^(\d{4})\D?(\d\d)\D?(\d\d).*", r"\1-\2-\3", regex=True)
            values = pd.to_datetime(texts, format="%Y-%m-%d")
    except ValueError as error:
        raise ValueError(
            f"{name} has values that are not dates, such as among {values[:3].tolist()}. "
            "Write them as 2024-12-25, or convert them with pd.to_datetime(..., format=...)."
        ) from error
    if values.hasnans:
        raise ValueError(f"{name} has a missing date. Drop that row.")
    return np.asarray(values.tz_localize(None)).astype("datetime64[D]")
