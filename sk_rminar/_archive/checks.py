"""What must hold of a file's records before a kernel, which checks no bounds, is given them.

Each record is checked as it is read, so after its parts. A new class whose arrays must agree with
each other gets a function in ``CHECKS``.
"""

from collections.abc import Callable
from functools import cache
from numbers import Integral, Real
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from sk_rminar._archive import catalogue_checks, direct_checks, parameters, vector_checks
from sk_rminar._archive.arrays import check_array, check_range, check_saved_lags
from sk_rminar._archive.kind import require
from sk_rminar._archive.records import field_names
from sk_rminar._common import MAX_HORIZON, MAX_TERMS, MAX_VALUE, Array
from sk_rminar._data.panel import Panel
from sk_rminar._fit.fitted_panel import FittedPanel, leaves_support
from sk_rminar._fit.members import Averaged, BaseMember, Members, recursive
from sk_rminar._fit.status import Status
from sk_rminar._models.catalogue.shard import Shard
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.packing import pack_problem
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.recursive.fitting.zeros import MOST_SHARE
from sk_rminar._spec.dynamics import OPERATORS, Dynamics
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.season import Season, check_period
from sk_rminar._spec.effects.weekend import Weekend
from sk_rminar._spec.observations import Residuals
from sk_rminar._spec.spec import Spec
from sk_rminar._spec.support import SUPPORTS
from sk_rminar._spec.upper import read_upper

_INT64 = 2**63
# What may stand where an annotation names the key.
_ALIKE: dict[Any, Any] = {
    bool: (Integral, np.bool_),
    int: Integral,
    float: Real,
    tuple: (tuple, list),
    list: (tuple, list),
}
_FITTED_VECTORS = {
    np.float64: ("start_level", "floor", "mean", "n_rows", "freedom"),
    np.int64: ("skip", "n_known", "n_iter", "dropped"),
    np.bool_: ("non_negative", "is_integer"),
    np.int8: ("status",),
}
_OPTIONAL_VECTORS = {
    "length": np.int64,
    "n_nonzero": np.int64,
    "closed": np.int64,
    "dim_scale": np.float64,
}


def check(value: Any) -> None:
    cls: Any = type(value)
    if hasattr(cls, "__dataclass_fields__") or hasattr(cls, "_fields"):
        for name, annotation in _annotations(cls).items():
            fits = _is_a(getattr(value, name), annotation)
            require(fits, f"{name} of {cls.__name__} has a wrong type")
    if cls in CHECKS:
        CHECKS[cls](value)


@cache
def _annotations(cls: Any) -> dict[str, Any]:
    try:
        hints = get_type_hints(cls)
    except NameError:  # a name that is imported for the type checker alone
        return {}
    return {name: hints[name] for name in field_names(cls)}


def _is_a(value: Any, annotation: Any) -> bool:
    """By its outermost type."""
    outer = get_origin(annotation) or annotation
    if outer in (Union, UnionType):
        return any(_is_a(value, option) for option in get_args(annotation))
    if outer is Any or not isinstance(outer, type) or getattr(outer, "_is_protocol", False):
        return True
    return isinstance(value, _ALIKE.get(outer, outer))


def _dynamics(dynamics: Dynamics) -> None:
    require(dynamics.operator in OPERATORS, f"there is no operator {dynamics.operator!r}")
    check_saved_lags(dynamics.lags)
    check_saved_lags(dynamics.feedback)


def _season(season: Season) -> None:
    most = min(MAX_TERMS, check_period(season.period)) // 2
    check_range("the number of harmonics", season.harmonics, 1, most)


def _weekend(weekend: Weekend) -> None:
    _season(Season(weekend.day, weekend.harmonics))


def _spec(spec: Spec) -> None:
    require(
        spec.regressors.exposure in (None, *spec.regressors.labels),
        "the exposure is not a regressor",
    )
    require(
        spec.upper == spec.regressors.exposure or not isinstance(spec.upper, str),
        "upper is not the exposure",
    )
    require(spec.upper == read_upper(spec.upper), "upper is out of range")
    require(spec.support in SUPPORTS, f"there is no support {spec.support!r}")
    require(all(isinstance(e, CalendarEffect) for e in spec.effects), "an effect has a wrong type")
    require(spec.variance.parts or not spec.dynamics.multiplicative, "the error has no variance")
    for part in (spec.variance.tied, *spec.variance.parts.values()):
        check_array("a part of the variance", part, np.float64, 2 * spec.n_terms + 2, 3)


def _parameters(record: Fitted | Pool, *rows: int) -> None:
    names = parameters.names_of(record.spec)
    for name, part in parameters.ARRAYS[type(record)].items():
        if (values := getattr(record, name)) is not None:
            check_array(name, values, np.float64, *rows, len(names[part]))
    check_range("dropped", record.dropped, 0, len(record.spec.regressors.names))


def _law_statistics(spec: Spec, statistics: Array | None, n_laws: int) -> None:
    """A law shows the shape of its statistics on any residuals."""
    if statistics is not None:
        require(spec.observation.is_fitted, "a law that is not fitted has statistics")
        trial = Residuals(np.arange(3.0), np.ones(3), np.ones(3), np.zeros(3, np.int64), 1)
        each = spec.observation.fit(trial).shape[1:]
        check_array("law_statistics", statistics, np.float64, n_laws, *each)
        require(np.isfinite(statistics).all(), "law_statistics is not finite")


def _fitted(fit: Fitted) -> None:
    spec = fit.spec
    n = len(fit)
    _parameters(fit, n)
    for dtype, names in _FITTED_VECTORS.items():
        for name in names:
            check_array(name, getattr(fit, name), dtype, n)
    check_array("basis", fit.basis, np.float64, n, len(spec.variance.tied))
    check_array("centre", fit.centre, np.float64, n, len(spec.regressors.labels))
    for name, dtype in _OPTIONAL_VECTORS.items():
        if getattr(fit, name) is not None:
            check_array(name, getattr(fit, name), dtype, n)
    if fit.length is not None:
        check_range("length", fit.length, fit.skip, _INT64 - 1)
    require(
        (fit.zero_share is not None) == spec.zero_inflated, "zero_share does not match the model"
    )
    if fit.zero_share is not None:
        check_array("zero_share", fit.zero_share, np.float64, n)
        check_range("zero_share", fit.zero_share, 0, MOST_SHARE + 1e-9)
    if spec.centred.any():
        check_array("timed_centre", fit.timed_centre, np.float64, n, len(spec.centred))
    if fit.likelihood_cov is not None:
        check_array("likelihood_cov", fit.likelihood_cov, np.float64, n, *[spec.n_estimated] * 2)
    _law_statistics(spec, fit.law_statistics, 1 if fit.method.pooled else n)
    for name in field_names(Fitted):
        if isinstance(values := getattr(fit, name), np.ndarray) and name != "law_statistics":
            require(values.shape[:1] == (n,), f"{name} does not have a row for each series")
    pack_problem(fit)  # which fails on an option that the kernels lack


def _pool(pool: Pool) -> None:
    require(pool.stage == "done", "a pool is unfinished")
    _parameters(pool)
    check_range("pinned", np.array(pool.pinned), 0, pool.spec.n_mean - 1)
    names = parameters.names_of(pool.spec)
    totals = pool.totals or {}
    for name in parameters.EQUATIONS.keys() & totals.keys():
        size = len(names[parameters.EQUATIONS[name]])
        check_array(f"the pool's sums of the {name}", totals[name], np.float64, size + 1, size)
    for statistics in (pool.law_statistics, totals.get("shape")):
        _law_statistics(pool.spec, statistics, 1)


def _panel(panel: Panel) -> None:
    n = 1 if panel.keys is None else len(panel.keys)
    require(n and len(panel.columns), "a panel has no series")
    for name, size in {"first": n, "known": n, "offsets": n + 1}.items():
        check_array(name, getattr(panel, name), np.int64, size)
    n_rows = int(panel.offsets[-1])
    n_regressors = len(panel.encoder.names)
    check_array("values", panel.values, np.float64, len(panel.columns), n_rows)
    require(panel.offsets[0] == 0, "the offsets do not start at 0")
    check_range("an offset", panel.offsets, 0, n_rows)
    check_range("known", panel.known, 1, np.diff(panel.offsets))
    low = int(panel.first.min())
    high = int(panel.first.max()) + n_rows + MAX_HORIZON
    require(max(high, high - low) < _INT64, "first is out of range")
    rows = n_rows if n_regressors else len(panel.exog)
    check_array("exog", panel.exog, np.float64, rows, n_regressors)
    for values in (panel.values, panel.exog):
        ends = [pick.reduce(values, axis=None, initial=0.0) for pick in (np.fmin, np.fmax)]
        check_range("a value", np.array(ends), -MAX_VALUE, MAX_VALUE)
    if panel.neighbours is not None:
        require(panel.neighbours.shape == (n * len(panel.columns),) * 2, "neighbours do not fit")
        check_range("a neighbour's weight", panel.neighbours.data, 0, MAX_VALUE)


def _member(member: BaseMember) -> None:
    """What members of every class have."""
    require(isinstance(member, BaseMember), "a member has a wrong type")
    check_array("rows", member.rows, np.int64, n := len(member.fit.status))
    require(n and (np.diff(member.rows) > 0).all(), "rows do not increase")
    for name in ("non_negative", "is_integer", "n_known"):
        require(getattr(member.fit, name).shape == (n,), f"{name} has a wrong shape")
    check_range("status", member.fit.status, min(Status), max(Status))


def _cover(members: Members, n: int) -> None:
    for member in members:
        _member(member)
    rows = np.concatenate([member.rows for member in members])
    require(np.array_equal(np.sort(rows), np.arange(n)), "the rows do not cover each series once")


def _fitted_panel(fitted: FittedPanel) -> None:
    panel = fitted.panel
    sample = fitted.sample
    shapes = [(len(p.first), len(p.columns), p.exog.shape[1]) for p in (panel, sample)]
    require(shapes[0] == shapes[1], "the history and the sample have different series")
    check_range("the seed", fitted.seed, 0, _INT64 - 1)
    n = shapes[0][0] * shapes[0][1]
    partners = []
    _cover(fitted.members, n)
    if isinstance(fitted.members, Averaged):
        _cover(partners := fitted.members.partners, n)
        require(not recursive(partners), "a partner is recursive")
        check_array("weight", fitted.members.weight, np.float64, n)
        check_range("weight", fitted.members.weight, 0, 1)
    batches = [sample.batch] if panel is sample else [sample.batch, panel.batch]
    for member in [*fitted.members, *partners]:
        direct_checks.check_history(member, batches[-1])
        vector_checks.check_history(member, batches[-1])
    for member in recursive(fitted.members):
        fit = member.fit
        own = [batch.take(member.rows) for batch in batches]
        same = len(fit.spec.regressors.labels) == len(panel.context.regressors)
        require(same, "the model and the data have different regressors")
        check_range("skip", fit.skip, 0, own[0].length)
        outside = any(
            leaves_support(batch, fit.non_negative, fit.is_integer).any() for batch in own
        )
        require(not outside, "a value is outside the model's support")


def _shard(shard: Shard) -> None:
    catalogue_checks.check_shard(shard)
    _fitted_panel(FittedPanel(shard.history.panel, shard.history.panel, shard.members, 0))


CHECKS: dict[type, Callable[[Any], None]] = {
    Dynamics: _dynamics,
    Fitted: _fitted,
    FittedPanel: _fitted_panel,
    Panel: _panel,
    Pool: _pool,
    Season: _season,
    Shard: _shard,
    Spec: _spec,
    Weekend: _weekend,
    **catalogue_checks.CHECKS,
    **direct_checks.CHECKS,
    **vector_checks.CHECKS,
}
