"""The records of the recursive models, and of the search among them."""

from dataclasses import fields
from functools import cache
from typing import Any, get_type_hints

import numpy as np

from sk_rminar._archive.kind import require
from sk_rminar._archive.record import Record, check_array, check_range, record
from sk_rminar._archive.schema.fit import check_member, member_record, require_regressors
from sk_rminar._common import MAX_LAG, MAX_TERMS, Array
from sk_rminar._fit.part import Part
from sk_rminar._models.auto.member import GuardedMember
from sk_rminar._models.auto.selection import Selection
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.packing import pack_problem
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.recursive.fitting.zeros import MOST_SHARE
from sk_rminar._models.recursive.member import CandidateScore, Choice, RecursiveMember
from sk_rminar._spec.dynamics import OPERATORS, Dynamics
from sk_rminar._spec.effects import EFFECTS, CalendarEffect
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.effects.season import Season, check_period
from sk_rminar._spec.effects.weekend import Weekend
from sk_rminar._spec.observations import OBSERVATIONS, Observation, Residuals
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._spec.support import SUPPORTS
from sk_rminar._spec.upper import read_upper
from sk_rminar._spec.variance import Structure

# A pool's sums of equations, each a square matrix with the right side below it; and their unknowns.
_EQUATIONS = {"mean": "mean", "excess": "mean", "variance": "variance"}


def check_lags(*lag_lists: tuple[int, ...]) -> None:
    for lags in lag_lists:
        are_inside = all(1 <= lag <= MAX_LAG for lag in lags) and len(lags) <= MAX_TERMS
        require(are_inside, "a lag is out of range")
        require(list(lags) == sorted(set(lags)), "the lags do not increase")


def _check_dynamics(dynamics: Dynamics) -> None:
    require(dynamics.operator in OPERATORS, f"there is no operator {dynamics.operator!r}")
    check_lags(dynamics.lags, dynamics.feedback)


def _check_effect(effect: Any) -> None:
    if isinstance(effect, Season | Weekend):
        period = check_period(effect.period if isinstance(effect, Season) else effect.day)
        check_range("the number of harmonics", effect.harmonics, 1, min(MAX_TERMS, period) // 2)
    if isinstance(effect, Holidays) and effect.week:
        check_period(effect.week)
        check_range("a weekend day", max(effect.weekend, default=0), 0, 6)


def table_records() -> list[Record]:
    """The records of the effects and laws, which are the fields of the classes in their tables."""
    tables: dict[str, Any] = {"effect": EFFECTS, "law": OBSERVATIONS}
    return [
        Record(f"{table}.{name}", cls, _declared_fields(cls), check=_check_effect)
        for table, classes in tables.items()
        for name, cls in classes.items()
    ]


@cache
def _declared_fields(cls: Any) -> dict[str, Any]:
    return {field.name: get_type_hints(cls)[field.name] for field in fields(cls)}


def _check_spec(spec: Spec) -> None:
    is_exposure = spec.upper == spec.regressors.exposure or not isinstance(spec.upper, str)
    require(is_exposure, "upper is not the exposure")
    require(spec.upper == read_upper(spec.upper), "upper is out of range")
    require(spec.support in SUPPORTS, f"there is no support {spec.support!r}")
    require(spec.variance.parts or not spec.dynamics.multiplicative, "the error has no variance")
    if spec.variance.garch:
        require(spec.dynamics.lags, "GARCH has no lags")
        require(len(spec.variance.parts) == spec.n_terms + 1, "GARCH lacks a parameter")
    for part in (spec.variance.tied, *spec.variance.parts.values()):
        check_array(
            "a part of the variance", part, "float64[basis, 3]", {"basis": 2 * spec.n_terms + 2}
        )


def _parameter_names(fit: Fitted | Pool) -> dict[str, list[str]]:
    spec = fit.spec
    return {"mean": spec.names[: spec.n_mean], "variance": spec.names[spec.layout.variance]}


def _sizes(fit: Fitted | Pool) -> dict[str, int]:
    spec = fit.spec
    sizes = {part: len(names) for part, names in _parameter_names(fit).items()}
    sizes |= {"estimated": spec.n_estimated, "basis": len(spec.variance.tied)}
    sizes |= {"calendar": len(spec.centred), "season": 1 + len(spec.centred)}
    return sizes | {"regressor": len(spec.regressors.labels)}


def _check_law_statistics(spec: Spec, statistics: Array | None, n_laws: int) -> None:
    """A law shows the shape of its statistics on any residuals."""
    if statistics is not None:
        require(spec.observation.is_fitted, "a law that is not fitted has statistics")
        trial = Residuals(np.arange(3.0), np.ones(3), np.ones(3), np.zeros(3, np.int64), 1)
        shape = [n_laws, *spec.observation.fit(trial).shape[1:]]
        check_array("law_statistics", statistics, f"float64{shape}", {})
        require(np.isfinite(statistics).all(), "law_statistics is not finite")


def _check_fit(fit: Fitted) -> None:
    spec = fit.spec
    check_range("dropped", fit.dropped, 0, len(spec.regressors.names))
    require((fit.length >= fit.skip).all(), "length is out of range")
    matches = (fit.zero_share is not None) == spec.zero_inflated
    require(matches, "zero_share does not match the model")
    if fit.zero_share is not None:
        check_range("zero_share", fit.zero_share, 0, MOST_SHARE + 1e-9)
    check_range("variance_feedback", fit.variance_feedback, 0, np.nextafter(1, 0))
    require(fit.closed is None or fit.closed_share is not None, "closed_share is missing")
    require(fit.timed_centre is not None or not spec.centred.any(), "timed_centre is missing")
    _check_law_statistics(spec, fit.law_statistics, 1 if fit.method.pooled else len(fit))
    pack_problem(fit)  # which fails on an option that the kernels lack


def _check_pool(pool: Pool) -> None:
    require(pool.stage == "done", "a pool is unfinished")
    require(not pool.spec.variance.garch, "a pool has GARCH")
    check_range("dropped", pool.dropped, 0, len(pool.spec.regressors.names))
    check_range("pinned", np.array(pool.pinned), 0, pool.spec.n_mean - 1)
    totals = pool.totals or {}
    for name in _EQUATIONS.keys() & totals.keys():
        size = _sizes(pool)[_EQUATIONS[name]]
        check_array(
            f"the pool's sums of the {name}", totals[name], f"float64{[size + 1, size]}", {}
        )
    for statistics in (pool.law_statistics, totals.get("shape")):
        _check_law_statistics(pool.spec, statistics, 1)


@check_member.register
def _check_member(member: RecursiveMember, part: Part) -> None:
    for fit in (member.fit, member.fit if member.robust is None else member.robust):
        require(len(fit) == len(member.rows), "the robust estimates are of other series")
        require_regressors(len(fit.spec.regressors.labels), part)
        check_range("skip", fit.skip, 0, part.sample.batch.length[member.rows])


record(
    "Dynamics",
    Dynamics,
    dict.fromkeys(["lags", "feedback"], tuple[int, ...])
    | dict.fromkeys(
        ["multiplicative", "log_link", "marginal_start", "drifting", "damped_trend"], bool
    )
    | {"operator": str, "max_intercept": float, "max_coef": float},
    check=_check_dynamics,
)
record(
    "Structure",
    Structure,
    {"tied": "float64[basis, 3]", "parts": dict, "scale": tuple[str, ...], "weighting": str}
    | dict.fromkeys(["non_negative", "carry", "garch"], bool),
)
record(
    "Regressors",
    Regressors,
    {"labels": tuple[str, ...], "inner": bool, "exposure": str | None, "external": tuple[str, ...]},
    check=lambda own: require(
        own.exposure in (None, *own.labels), "the exposure is not a regressor"
    ),
)
record(
    "Spec",
    Spec,
    {
        "dynamics": Dynamics,
        "variance": Structure,
        "regressors": Regressors,
        "effects": tuple[CalendarEffect, ...],
        "observation": Observation,
        "support": str,
        "upper": float | str | None,
        "zero_inflated": bool,
    },
    check=_check_spec,
)
record(
    "Method",
    Method,
    {"name": str, "max_iter": int, "tol": float, "pooling": str}
    | {"parameter_uncertainty": bool | str, "underdetermined": bool},
)
record(
    "Fitted",
    Fitted,
    {
        "spec": Spec,
        "method": Method,
        **dict.fromkeys(["theta", "prior"], "float64[series, mean]"),
        "lam": "float64[series, variance]",
        "basis": "float64[series, basis]",
        "centre": "float64[series, regressor]",
        **dict.fromkeys(["start_level", "floor", "mean", "n_rows", "freedom"], "float64[series]"),
        **dict.fromkeys(["skip", "n_known", "n_iter", "dropped"], "int64[series]"),
        **dict.fromkeys(["non_negative", "is_integer"], "bool[series]"),
        "status": "int8[series]",
        "law_statistics": np.ndarray | None,
        "likelihood_cov": "float64[series, estimated, estimated]?",
        **dict.fromkeys(["length", "n_nonzero"], "int64[series]"),
        "near_closed_threshold": "float64[series]",
        "closed": "int64[series]?",
        "zero_share": "float64[series]?",
        "closed_share": "float64[series]?",
        "timed_centre": "float64[series, calendar]?",
        "variance_season": "float64[series, season]?",
    },
    sizes=_sizes,
    check=_check_fit,
    stamp=_parameter_names,
)
record(
    "Pool",
    Pool,
    {
        "spec": Spec,
        "method": Method,
        **dict.fromkeys(["theta", "precision", "last_step"], "float64[mean]"),
        "lam": "float64[variance]",
        "stage": str,
        **dict.fromkeys(["signed", "is_integer", "converged"], bool),
        **dict.fromkeys(["steps", "dropped"], int),
        "damping": float,
        "law_statistics": np.ndarray | None,
        "totals": dict | None,
        "earlier": Pool | None,
        "pinned": tuple[int, ...],
        "zero_search": tuple[float, ...],
    },
    sizes=_sizes,
    check=_check_pool,
    stamp=_parameter_names,
)
record(
    "CandidateScore",
    CandidateScore,
    {"params": dict, "score": float, "n_series": int, "n_chosen": int},
)
record("Choice", Choice, {"params": dict, "records": tuple[CandidateScore, ...]})
record("Selection", Selection, {"pool": Pool | None, "choice": Choice})
for kind in (RecursiveMember, GuardedMember):
    member_record(kind.__name__, kind, fit=Fitted, choice=Choice | None, robust=Fitted | None)
