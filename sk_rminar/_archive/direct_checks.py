"""What must hold of the direct forecaster's records."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from sk_rminar._archive.arrays import check_array, check_range
from sk_rminar._archive.kind import require
from sk_rminar._data.batch import Batch
from sk_rminar._fit.fitted_panel import leaves_support
from sk_rminar._fit.status import Status
from sk_rminar._kernels import direct
from sk_rminar._models.direct.common import Common
from sk_rminar._models.direct.copula import KINDS, Copula
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.learner import Lesson
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.periods import MAX_PERIOD, N_PERIODS, Setup
from sk_rminar._models.direct.regression import Weights
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._spec.effects import CalendarEffect


def _setup(setup: Setup) -> None:
    periods = setup.periods
    require(1 <= len(periods) <= N_PERIODS, "the number of periods is out of range")
    require(all(isinstance(period, Real) for period in periods), "a period is not a number")
    check_range("a period", np.array(periods), 1 if len(periods) == 1 else 2, MAX_PERIOD)


def _copula(copula: Copula) -> None:
    for name in ("shares", "common"):
        check_array(name, getattr(copula, name), np.float64, len(KINDS))
    check_range("a share of the copula", copula.common, 0, copula.shares)
    require(np.isclose(copula.shares.sum(), 1), "the copula's shares do not sum to 1")


def _weights(weights: Weights) -> None:
    check_array("matrix", weights.matrix, np.float32, *direct.MATRIX_SHAPE)
    require(np.isfinite(weights.matrix).all(), "matrix is not finite")
    require(isinstance(weights.effects, Pool | None), "effects has a wrong type")


def _scaling(scaling: Scaling) -> None:
    require(
        all(isinstance(e, CalendarEffect) for e in scaling.holidays), "an effect has a wrong type"
    )
    n = len(scaling.unit)
    width = scaling.centre.shape[-1]
    for name in ("unit", "usual"):
        check_array(name, getattr(scaling, name), np.float64, n)
        require((getattr(scaling, name) > 0).all(), f"{name} is not positive")
    check_array("centre", scaling.centre, np.float64, n, width)
    check_array(
        "coef", scaling.coef, np.float64, n, width + sum(len(e.names) for e in scaling.holidays)
    )
    check_range("the exposure's column", scaling.exposure or 0, 0, width)


def _common(common: Common) -> None:
    n = len(common.steps)
    check_array("steps", common.steps, np.int64, n)
    for name, size in {"values": n, "means": n, "running": 2}.items():
        check_array(name, getattr(common, name), np.float64, size)
    require((np.diff(common.steps) > 0).all(), "the steps do not increase")
    check_range("done", common.done, 0, n)


def _filters(filters: Filters) -> None:
    n = len(filters.scaling.unit)
    size = direct.state_size(filters.setup)
    require(filters.setup.signed == filters.scaling.signed, "the filters disagree on the sign")
    for name in ("key", "counted", "done"):
        check_array(name, getattr(filters, name), np.int64, n)
    check_array("running", filters.running, np.float64, n, 2)
    check_array("the panel's state", filters.common.state, np.float64, size)
    if filters.states is None:
        require(not filters.done.any(), "the filters have no states to resume from")
    else:
        check_array("states", filters.states, np.float64, n, size)


def _fit(fit: DirectFit) -> None:
    kinds = {
        "status": np.int8,
        "non_negative": np.bool_,
        "is_integer": np.bool_,
        "n_known": np.int64,
    }
    for name, dtype in kinds.items():
        check_array(name, getattr(fit, name), dtype, len(fit.filters.key))
    check_range("status", fit.status, min(Status), max(Status))
    require((fit.non_negative != fit.filters.setup.signed).all(), "the fit disagrees on the sign")


def _lesson(lesson: Lesson) -> None:
    size = direct.state_size(lesson.setup)
    check_array("the panel's state", lesson.common.state, np.float64, size)


def _member(member: DirectMember) -> None:
    check_array("rows", member.rows, np.int64, len(member.fit))


def check_history(member: Any, batch: Batch) -> None:
    """Whether a member, if it is a direct one, can belong to this history."""
    if not isinstance(member, DirectMember):
        return
    fit = member.fit
    filters = member.fit.filters
    batch = batch.take(member.rows)
    width = filters.scaling.centre.shape[1] + (filters.scaling.exposure is not None)
    require(
        width == len(batch.context.regressors), "the model and the data have different regressors"
    )
    for name in ("counted", "done"):
        check_range(name, getattr(filters, name), 0, batch.length)
    outside = leaves_support(batch, fit.non_negative, fit.is_integer).any()
    require(not outside, "a value is outside the model's support")


CHECKS: dict[type, Callable[[Any], None]] = {
    Common: _common,
    Copula: _copula,
    DirectFit: _fit,
    DirectMember: _member,
    Filters: _filters,
    Lesson: _lesson,
    Scaling: _scaling,
    Setup: _setup,
    Weights: _weights,
}
