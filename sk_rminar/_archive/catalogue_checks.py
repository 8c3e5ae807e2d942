"""What must hold of a catalogue's records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sk_rminar._archive.arrays import check_array, check_range
from sk_rminar._archive.kind import require
from sk_rminar._models.catalogue.borrowing import LEVELS, Peers
from sk_rminar._models.catalogue.history import History
from sk_rminar._models.catalogue.marks import Marks
from sk_rminar._models.catalogue.shard import Shard


def _marks(marks: Marks) -> None:
    kinds = {"series": np.int64, "step": np.int64, "kind": np.int8}
    for name, dtype in (kinds | dict.fromkeys(["sold", "available"], np.float64)).items():
        check_array(name, getattr(marks, name), dtype, len(marks))


def _history(history: History) -> None:
    panel = history.panel
    marks = history.marks
    require(panel.keys is not None and len(panel.columns) == 1, "a history is not of a long frame")
    require(np.array_equal(panel.known, np.diff(panel.offsets)), "a history has a cutoff")
    check_array("last_row", history.last_row, np.int64, len(panel.first))
    check_range("last_row", history.last_row, panel.first, panel.last)
    check_range("a marked series", marks.series, 0, len(panel.first) - 1)
    check_range("a marked step", marks.step, panel.first[marks.series], panel.last[marks.series])


def _peers(peers: Peers) -> None:
    check_array("classes", peers.classes, np.float64, 3, len(LEVELS))
    check_array("phases", peers.phases, np.float64, 2, max(peers.phases.shape[-1], 1))
    if peers.exposure is not None:
        check_array("exposures", peers.exposures, np.float64, len(LEVELS))


def check_shard(shard: Shard) -> None:
    for name in ("late", "restated"):
        check_array(name, getattr(shard, name), np.bool_, len(shard.history.last_row))


CHECKS: dict[type, Callable[[Any], None]] = {History: _history, Marks: _marks, Peers: _peers}
