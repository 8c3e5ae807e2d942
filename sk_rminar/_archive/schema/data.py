"""The records of a history."""

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._archive.kind import require
from sk_rminar._archive.record import check_range, record
from sk_rminar._common import MAX_HORIZON, MAX_VALUE
from sk_rminar._data.history import History, Marks
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.time.calendar import Calendar


def _panel_sizes(panel: Panel) -> dict[str, int]:
    n = 1 if panel.keys is None else len(panel.keys)
    sizes = {"instance": n, "instance+1": n + 1, "column": len(panel.columns)}
    return sizes | {"point": int(panel.offsets[-1]), "regressor": len(panel.encoder.names)}


def _check_panel(panel: Panel) -> None:
    n_series = len(panel.first) * len(panel.columns)
    n_points = panel.values.shape[1]
    require(n_series, "a panel has no series")
    require(panel.offsets[0] == 0, "the offsets do not start at 0")
    check_range("an offset", panel.offsets, 0, n_points)
    check_range("known", panel.known, 1, np.diff(panel.offsets))
    last = int(panel.first.max()) + n_points + MAX_HORIZON
    require(max(last, last - int(panel.first.min())) < 2**63, "first is out of range")
    require(len(panel.exog) == n_points or not panel.encoder.names, "exog is not by point")
    for values in (panel.values, panel.exog):
        ends = [pick.reduce(values, axis=None, initial=0.0) for pick in (np.fmin, np.fmax)]
        check_range("a value", np.array(ends), -MAX_VALUE, MAX_VALUE)
    if panel.neighbours is not None:
        require(panel.neighbours.shape == (n_series, n_series), "neighbours do not fit")
        check_range("a neighbour's weight", panel.neighbours.data, 0, MAX_VALUE)


def _check_history(history: History) -> None:
    panel = history.panel
    marks = history.marks
    check_range("last_row", history.last_row, panel.first, panel.last)
    check_range("a marked series", marks.series, 0, len(panel.first) - 1)
    check_range("a marked step", marks.step, panel.first[marks.series], panel.last[marks.series])


record("Encoder", Encoder, {"levels": dict})
record(
    "Panel",
    Panel,
    {
        "keys": pd.Index | None,
        "columns": pd.Index,
        "calendar": Calendar,
        "first": "int64[instance]",
        "offsets": "int64[instance+1]",
        "known": "int64[instance]",
        "values": "float64[column, point]",
        "exog": "float64[row, regressor]",
        "encoder": Encoder,
        "neighbours": sparse.csr_array | None,
    },
    sizes=_panel_sizes,
    check=_check_panel,
)
record(
    "Marks",
    Marks,
    dict.fromkeys(["series", "step"], "int64[mark]")
    | dict.fromkeys(["sold", "available"], "float64[mark]")
    | {"kind": "int8[mark]"},
)
record(
    "History",
    History,
    {
        "panel": Panel,
        "last_row": "int64[instance]",
        "marks": Marks,
        "restated": "bool[instance]",
        "retired_at": "int64[instance]?",
        "added": "bool[instance]?",
    },
    sizes=lambda history: {"instance": len(history.panel.first)},
    check=_check_history,
)
