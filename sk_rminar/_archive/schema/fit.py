"""The records of a fitted panel, whatever its models."""

from functools import singledispatch
from typing import Any

import numpy as np

from sk_rminar._archive.kind import require
from sk_rminar._archive.record import check_range, record
from sk_rminar._data.history import History
from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Ensemble, Member
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._spec.upper import read_upper


def member_record(name: str, cls: type, **fields: Any) -> None:
    """Declare a kind of ``Member``, with these fields besides its rows and weights."""
    fields |= {"rows": "int64[series]", "weight": "float64[series]"}
    record(name, cls, fields, sizes=lambda member: {"series": len(member.fit.status)})


@singledispatch
def check_member(member: Member, part: Part) -> None:
    """Check that a member can belong to a part's history. Each class of member registers this."""
    raise ValueError("a member has a wrong type")


def _check_ensemble(ensemble: Ensemble) -> None:
    require(ensemble.upper == read_upper(ensemble.upper), "upper is out of range")
    for member in ensemble.members:
        increase = len(member.rows) and (np.diff(member.rows, prepend=-1) > 0).all()
        require(increase, "rows do not increase")
        check_range("weight", member.weight, 0, 1)
        check_range("status", member.fit.status, min(Status), max(Status))


def _check_part(part: Part) -> None:
    shapes = {(len(p.first), len(p.columns), p.exog.shape[1]) for p in (part.panel, part.sample)}
    require(len(shapes) == 1, "the history and the sample have different series")
    check_range("the seed", part.seed, 0, 2**63 - 1)
    is_covered = len(part.ensemble) == len(part.late)
    covers = is_covered and np.allclose(part.ensemble.weight_of(Member), 1)
    require(covers, "the rows do not cover each series once")
    for member in part.ensemble.members:
        check_member(member, part)
    for panel in {part.panel, part.sample}:
        is_inside = not part.ensemble.leaves_support(panel.batch).any()
        require(is_inside, "a value is outside the model's support")


def require_regressors(count: int, part: Part) -> None:
    """Require a model with ``count`` regressors to match the part's data."""
    is_same = count == len(part.panel.encoder.names)
    require(is_same, "the model and the data have different regressors")


record(
    "Ensemble",
    Ensemble,
    {"members": list[Member], "upper": float | str | None},
    check=_check_ensemble,
)
record(
    "Part",
    Part,
    {
        "history": History,
        "ensemble": Ensemble,
        "seed": int,
        "late": "bool[series]",
        "earlier": Panel | None,
        "recent_scores": "float32[series, 13]?",
    },
    sizes=lambda part: {"series": len(part.panel.first) * len(part.panel.columns)},
    check=_check_part,
)
record("FittedPanel", FittedPanel, {"state": Any, "parts": list[Part | None], "seed": int})
