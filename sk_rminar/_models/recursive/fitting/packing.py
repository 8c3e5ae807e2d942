"""Models and batches in the plain form that kernels read. The kernels' structs explain the fields."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, check_cells, covered_steps
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.closures import phases_of
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import NEAR_CLOSED_SHARE, Floors
from sk_rminar._spec.spec import Bounds, Spec
from sk_rminar._spec.variance import MEAN_FEATURE

START_POINTS = 8  # with feedback the level starts at the mean of this many first values
# A step whose mean is below this share of the average tells less about the variance.
QUIET_SHARE = 0.1
# A linear mean can pass an upper bound, where a binomial variance would be negative. This share of
# the variance is always left.
LEAST_ROOM = 0.01
_MANY_ZEROS = 1 / 3  # of a series' values: more than closing at weekends gives


class Recursion(NamedTuple):
    lag: Array
    n_lags: int
    n_feedback: int
    n_regressors: int
    n_timed: int
    start_points: int
    base: float
    log_link: bool
    marginal_start: bool
    carry: bool
    garch: bool
    running_intercept: bool
    has_trend: bool
    trend_accumulates: bool
    exposure: int
    centred: Array
    external: Array
    upper: float
    upper_is_exposure: bool
    near_closed_share: float = NEAR_CLOSED_SHARE
    least_room: float = LEAST_ROOM
    fixed_first_inputs: bool = False


class Variance(NamedTuple):
    table: Array
    weighting: int
    weighted: bool
    quiet_share: float
    has_tie: bool
    uses_terms: bool
    uses_mean: bool
    uses_coefficients: bool
    lone_features: list[int]  # by free part: the basis feature that it is, or -1
    quasi_poisson: bool
    kept_powers: Array


class Problem(NamedTuple):
    model: Recursion
    variance: Variance
    bounds: Bounds


class Data(NamedTuple):
    values: Array
    weights: Array | None
    start: Array
    stop: Array
    regressors: Array
    regressor_start: Array
    centre: Array
    future: Array | None
    timed: Array
    timed_start: Array
    timed_centre: Array | None
    non_negative: Array
    is_integer: Array
    clipped: Array
    sparse: Array
    often_zero: Array
    closed: Array | None
    phases: Array
    closed_share: Array | None
    floor: Array
    zero_share: Array | None = None
    variance_season: Array | None = None


class Estimates(NamedTuple):
    theta: Array
    lam: Array
    prior: Array
    start_level: Array
    near_closed_threshold: Array
    n_rows: Array
    n_iter: Array
    dropped: Array
    shrunk_freedom: Array
    converged: Array

    @classmethod
    def into(cls, fit: Fitted) -> "Estimates":
        """The fit's own arrays, for a kernel to write to, and new ones for what it does not keep."""
        new = {"shrunk_freedom": np.zeros(len(fit)), "converged": np.zeros(len(fit), dtype=bool)}
        return cls._make(new[name] if name in new else getattr(fit, name) for name in cls._fields)


class Cases(NamedTuple):
    model: Recursion
    data: Data
    theta: Array
    basis: Array
    variance_feedback: Array
    start_level: Array
    near_closed_threshold: Array
    least_level: Array
    extra_variance: Array
    lasting_share: Array
    owner: Array
    known: Array
    steps: Array


def pack_recursion(spec: Spec, running_intercept: bool = False) -> Recursion:
    dynamics = spec.dynamics
    layout = spec.layout
    lag = [0, *dynamics.lags, *dynamics.feedback, *[0] * (spec.n_terms - spec.n_dynamic)]
    external = np.zeros(spec.n_terms, dtype=bool)
    if spec.regressors.external:
        external[layout.regressors] = np.isin(spec.regressors.names, spec.regressors.external)
    return Recursion(
        lag=np.array(lag, dtype=np.int64),
        n_lags=len(dynamics.lags),
        n_feedback=len(dynamics.feedback),
        n_regressors=len(spec.regressors.names),
        n_timed=layout.calendar.stop - layout.calendar.start,
        start_points=START_POINTS,
        base=0.0 if running_intercept else dynamics.base,
        log_link=dynamics.log_link,
        marginal_start=dynamics.marginal_start,
        carry=spec.variance.carry,
        garch=spec.variance.garch,
        running_intercept=running_intercept,
        has_trend=dynamics.damped_trend,
        trend_accumulates=not dynamics.drifting,
        exposure=spec.regressors.exposure_column,
        centred=spec.centred,
        external=external,
        upper=np.inf if spec.upper is None or isinstance(spec.upper, str) else spec.upper,
        upper_is_exposure=isinstance(spec.upper, str),
    )


def pack_problem(fit: Fitted, running_intercept: bool = False) -> Problem:
    """Pack what the fitting kernels need of the model."""
    spec = fit.spec
    table = fit.spec.variance.table
    used = np.any(table, axis=2)
    is_plain = (spec.is_autoregression and not fit.method.pooled) or fit.method.underdetermined
    alone = (np.count_nonzero(table, axis=(1, 2)) == 1) & (table[..., 0].sum(axis=1) == 1)
    alone &= spec.is_plain_law and not spec.variance.garch
    pearson = spec.variance.weighting == "pearson"
    variance = Variance(
        table=table,
        weighting=fitting.Weighting[spec.variance.weighting.upper()],
        weighted=fit.method.name != "2sls",
        quiet_share=0.0 if is_plain else QUIET_SHARE,
        has_tie=bool(used[0].any()) or spec.zero_inflated,
        uses_terms=bool(used[:, 1:MEAN_FEATURE].any()),
        uses_mean=bool(used[:, MEAN_FEATURE:].any()) or not spec.is_plain_law,
        uses_coefficients=bool(table[..., 1:].any()),
        lone_features=np.where(alone, used.argmax(axis=1), -1)[1:].tolist(),
        quasi_poisson=pearson
        and spec.is_plain_law
        and not (fit.method.name == "ml" and spec.variance.parts),
        kept_powers=spec.kept_powers,
    )
    return Problem(
        pack_recursion(spec, running_intercept), variance, spec.bounds(fit.method.pooled)
    )


def _covered_steps(first: Array, length: Array) -> tuple[Array, Array]:
    """The steps that some window holds, in order, and the place of each window's first among them."""
    low = first.min()
    high = (first + length).max()
    if high - low <= 4 * length.max():
        return np.arange(low, high), first - low
    steps = covered_steps(first, first + length)
    return steps, np.searchsorted(steps, first)


def _often_zero(fit: Fitted) -> Array:
    if fit.method.pooled:
        return np.zeros(len(fit), dtype=bool)
    return fit.is_integer & fit.non_negative & (fit.n_nonzero < (1 - _MANY_ZEROS) * fit.n_known)


def pack_data(fit: Fitted, trimmed: Batch, horizon: int = 0, future: Array | None = None) -> Data:
    """Pack a trimmed batch, with the calendar's columns for ``horizon`` further steps."""
    timed = np.empty((0, 0))
    timed_start = trimmed.start
    closed = None
    phases = np.zeros(0, dtype=np.int64)
    if fit.spec.effects and len(trimmed):
        steps, timed_start = _covered_steps(trimmed.first_step, trimmed.length + max(horizon, 1))
        check_cells(float(len(steps)) * fit.spec.n_mean, "The seasons' columns")
        timed = np.ascontiguousarray(fit.spec.columns(trimmed.context.calendar, steps), dtype=float)
        if fit.closed is not None:
            closed = fit.closed
            phases = phases_of(fit.spec, trimmed.context.calendar, steps)
    return Data(
        values=trimmed.values,
        weights=trimmed.weights,
        start=trimmed.start,
        stop=trimmed.stop,
        regressors=trimmed.exog,
        regressor_start=trimmed.exog_start,
        centre=fit.centre,
        future=None if future is None else np.ascontiguousarray(future, dtype=float),
        timed=timed,
        timed_start=np.ascontiguousarray(timed_start, dtype=np.int64),
        timed_centre=fit.timed_centre,
        non_negative=fit.non_negative,
        is_integer=fit.is_integer,
        clipped=fit.non_negative & (not fit.keeps_returns),
        sparse=fit.is_integer & fit.non_negative & (fit.mean < 1),
        often_zero=_often_zero(fit),
        closed=closed,
        phases=phases,
        closed_share=fit.closed_share,
        floor=fit.floor,
        zero_share=fit.zero_share,
        variance_season=fit.variance_season,
    )


def pack_cases(
    fit: Fitted,
    trimmed: Batch,
    floors: Floors,
    owner: Array,
    known: Array,
    steps: Array,
    future: Array | None = None,
) -> Cases:
    """Pack the forecasts of series ``owner`` from their first ``known`` points."""
    data = pack_data(fit, trimmed, int(steps[:, -1:].max(initial=1)), future)
    data = data._replace(clipped=fit.non_negative)
    variance = (fit.basis, fit.variance_feedback)
    parameters = (fit.theta, *variance, fit.start_level, fit.near_closed_threshold, *floors)
    by_case = (np.ascontiguousarray(values, dtype=np.int64) for values in (owner, known, steps))
    return Cases._make([pack_recursion(fit.spec), data, *parameters, np.ones(len(fit)), *by_case])


def timed_centres(spec: Spec, batch: Batch, skip: Array) -> Array | None:
    """By series, the means of the calendar's columns that are to be centred."""
    if not spec.centred.any() or not len(batch):
        return None
    batch = batch.window(skip, batch.length - skip)
    steps, first = _covered_steps(batch.first_step, np.maximum(batch.length, 1))
    sums = np.pad(spec.columns(batch.context.calendar, steps).cumsum(axis=1), ((0, 0), (1, 0))).T
    return np.ascontiguousarray(
        (sums[first + batch.length] - sums[first])
        / np.maximum(batch.length, 1)[:, None]
        * spec.centred
    )
