"""Confidence intervals of one series' parameters, and what a reader should know about them."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.part import Part
from sk_rminar._models.recursive.estimates import fit_of, member_with
from sk_rminar._models.recursive.fitting.covariance import (
    inside_unit_root,
    own_parameters,
    parameter_covariance,
    pool_errors,
    reported_slopes,
)
from sk_rminar._models.recursive.fitting.equations import equations
from sk_rminar._models.recursive.fitting.few_rows import brief_shares, may_be_brief
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.full_likelihood import needs_full_likelihood
from sk_rminar._models.recursive.fitting.packing import pack_problem
from sk_rminar._models.recursive.fitting.rows import linearise, scaled_inverse
from sk_rminar._models.recursive.fitting.serial import tested_effects
from sk_rminar._models.recursive.fitting.shared_errors import SharedErrors

_NORMAL_SPREAD = 2.0  # the variance of a normal error's square, over the square of its own variance


def errors_and_intervals(
    fitted: Part, series: object, level: float, serial: bool = True
) -> tuple[Array, Array]:
    """The standard error of each of a series' parameters, and the two ends of its interval."""
    fit, batch = fit_of(fitted, series)
    pool = None
    if fit.method.pooled and not serial:
        raise ValueError("method='uncorrelated' is for local fits. Use method='sandwich'.")
    if fit.method.pooled and fit.modelled[0]:
        member = member_with(fitted, fitted.position(series))
        pool = pool_errors(member.fit, fitted.sample.batch.take(member.rows))
    cov = parameter_covariance(fit, batch, pool=pool, serial=serial)[0]
    errors = np.sqrt(np.maximum(np.diag(cov), 0.0))
    return errors, _intervals(fit, batch, errors, level, pool)


def _intervals(
    fit: Fitted, batch: Batch, errors: Array, level: float, pool: SharedErrors | None
) -> Array:
    """Return the two ends of each parameter's confidence interval."""
    z = stats.norm.isf((1 - level) / 2)
    estimates = fit.params[0]
    variances = fit.spec.layout.variance
    ends = estimates[:, None] + z * errors[:, None] * [-1, 1]
    if fit.modelled[0] and fit.spec.variance.parts and not fit.method.pooled:
        ends[variances, 1] = estimates[variances] + _reach_above(fit, batch, errors[variances], z)
    if fit.spec.variance.garch and fit.modelled[0]:
        _bound_garch(ends[variances], fit.variance_feedback[0])
    if fit.spec.zero_inflated:
        at = fit.spec.n_estimated
        n_rows = np.inf if fit.method.pooled else fit.n_rows[0]
        ends[at] = _wilson(estimates[at], errors[at], z, n_rows)
    if pool is not None:
        drift = reported_slopes(fit)[0][:, ~own_parameters(fit.spec)] @ pool.drift
        ends[: len(drift)] += np.column_stack([np.minimum(drift, 0), np.maximum(drift, 0)])
    ends[variances.start :] = np.maximum(ends[variances.start :], 0.0)
    ends[_shared_variances(fit)] = np.nan
    return ends


def _bound_garch(ends: Array, feedback: float) -> None:
    """In place, keep the feedback below 1. If the variance may be constant, any feedback fits."""
    ends[-1] = np.minimum(ends[-1], 1.0)
    if not (ends[1:-1, 0] > 0).any():
        ends[-1] = 0.0, 1.0
        ends[0] = 0.0, ends[0, 1] / (1 - feedback)


def _shared_variances(fit: Fitted) -> Array:
    """Return the places of the variance parameters that a pool shares.

    They take up the error in each series' running mean. More series shrink their standard errors
    but not that bias, which nothing here measures.
    """
    places = np.arange(fit.spec.n_mean, fit.spec.n_estimated)
    return places[~own_parameters(fit.spec)[places] & fit.method.pooled & fit.modelled[0]]


def withheld_notes(fit: Fitted) -> list[str]:
    if not (names := [fit.spec.names[j] for j in _shared_variances(fit)]):
        return []
    return [
        f"There is no interval for {_listed(names)}: a pooled estimate of a variance can have a bias of many "
        "standard errors. A local fit gives intervals."
    ]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _wilson(share: float, error: float, z: float, n: float) -> Array:
    """Return Wilson's interval for a share, which has some width even around 0."""
    pull = z * z / (2 * n)
    half = np.sqrt((z * error) ** 2 + pull**2)
    return np.clip((share + pull + half * np.array([-1, 1])) / (1 + 2 * pull), 0.0, 1.0)


def _reach_above(fit: Fitted, batch: Batch, errors: Array, z: float) -> Array:
    spec = fit.spec
    rows = linearise(fit, fit.trim(batch))
    used = rows.used[0]
    lam = fit.params[0, spec.layout.variance]
    var = np.maximum(rows.var[0, used], fit.floor[0])
    squares = rows.error[0, used] ** 2
    parts = rows.parts[0][:, used]
    parts[: -1 if spec.dynamics.multiplicative else 0] *= 1 + fit.error_var[0]
    features = np.array(pack_problem(fit).variance.lone_features)
    integer = (features >= 0) & (features < spec.n_terms) & fit.is_integer[0]
    stage = VarianceRegression(lam, parts, rows.variance_weight[0, used], var, squares, integer)
    return stage.reach_above(errors, z, needs_full_likelihood(fit))


class VarianceRegression(NamedTuple):
    """One series' regression of its squared errors, over the rows that count."""

    lam: Array
    parts: Array  # by parameter and row
    weights: Array
    var: Array
    squares: Array
    integer: Array  # by parameter: it is the variance of an integer coefficient

    def reach_above(self, errors: Array, z: float, by_likelihood: bool) -> Array:
        """How far above its estimate each variance parameter may lie.

        A sample that misses the rare large errors gives a low estimate, and a low standard error
        with it. So the end is ``z`` of those standard errors above the estimate that would hold
        *at* that end, to first order, with the fourth moments that the model implies.
        """
        lam, parts, weights, var, squares, integer = self
        weighted = parts * weights
        influence = (scaled_inverse(weighted @ parts.T) @ weighted) ** 2  # of each squared error
        # An integer coefficient of small variance is mostly one value, and now and then another.
        # Its fourth cumulant is then about that variance.
        jumps = parts**2 * integer[:, None]
        spread = max(np.mean(((squares - var) ** 2 - lam @ jumps) / var**2), _NORMAL_SPREAD)
        if by_likelihood:  # whose estimate an outlier sways far less than it does a square
            least = np.maximum(influence @ var**2, 1e-300)
            spread = np.maximum(errors**2 / least, _NORMAL_SPREAD)[:, None]
        here = np.maximum(errors**2, (influence * (spread * var**2 + lam @ jumps)).sum(axis=1))
        growth = (influence * (2 * spread * var * parts + jumps)).sum(axis=1)
        half = z * z * growth / 2
        return half + np.sqrt(half**2 + z * z * here)


def _brief_effects(fit: Fitted, batch: Batch) -> Array:
    """By parameter, whether it rests on so few rows that its error leans on the model's variance."""
    found = np.zeros(len(fit.spec.names), dtype=bool)
    if fit.modelled[0] and may_be_brief(fit.spec).any() and not fit.method.pooled:
        shares = brief_shares(fit.spec, equations(inside_unit_root(fit), fit.trim(batch)))[0]
        found[: len(shares)] = shares > 0
    return found


def error_notes(fit: Fitted, batch: Batch) -> list[str]:
    names = np.array(fit.spec.names)[_brief_effects(fit, batch)].tolist()
    note = (
        f"A few rows, such as those where a value jumps, give most of the evidence on {_listed(names)}, "
        "so the standard error there leans on the model's variance."
    )
    return _bound_notes(fit) + _dependence_notes(fit) + [note] * bool(names) + withheld_notes(fit)


def _bound_notes(fit: Fitted) -> list[str]:
    """Name the regressors that the identity link holds at 0."""
    spec = fit.spec
    places = np.arange(spec.n_mean)[spec.layout.regressors]
    is_held = (spec.bounds().lower_non_negative[places] == 0) & (fit.theta[0, places] <= 0)
    if not (fit.modelled[0] and fit.non_negative[0] and is_held.any()):
        return []
    return [
        f"The estimate for {_listed([spec.names[j] for j in places[is_held]])} is at its bound of 0: "
        "under link='identity' a regressor can only raise the mean. The effect may be negative, and "
        "its error and interval do not hold. Use link='auto' or 'log', which allow a fall."
    ]


def _dependence_notes(fit: Fitted) -> list[str]:
    names = [fit.spec.names[j] for j in np.flatnonzero(tested_effects(fit.spec)) if j]
    if not (names and fit.modelled[0]):
        return []
    note = (
        f"Errors and intervals of {_listed(names)} allow for serial dependence and a drifting "
        "level, so they can be several times as wide as a GLM's robust ones."
    )
    ordinary = " conf_int(method='uncorrelated') gives the ordinary sandwich's intervals."
    return [note if fit.method.pooled else note + ordinary]
