"""The intercept correction of the recursive models, for each equation of a vector model."""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._fit.status import Status
from sk_rminar._forecast.small_samples import final_prediction_error
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.forecasting.correction import (
    N_ESTIMATED,
    Shifts,
    least_rows,
    shrunk_underdispersion,
)
from sk_rminar._models.vector.recursion import VectorRecursion


def _informative(recursion: VectorRecursion) -> Array:
    """By series and time of ``completed``, whether it has a one-step error of any variance."""
    var = recursion.one_step[1]
    is_known = ~np.isnan(recursion.x[:, : var.shape[1]])
    return is_known & (var > 0) & (np.arange(var.shape[1]) >= max(recursion.spec.lags, default=0))


def _find_shifts(recursion: VectorRecursion, ends: Array) -> Shifts:
    """Search the values and levels in units of the intercept, which the effects multiply."""
    x, levels = recursion.completed
    at = np.s_[:, : x.shape[1]]
    factors = recursion.factors
    inputs, levels = (
        (own - factors.added[at]) / factors.base[at] for own in (x / factors.deflator[at], levels)
    )
    weights = recursion.intercept_scale[at] ** 2 / recursion.one_step[1]
    weights = np.where(_informative(recursion), weights, 0.0)
    least = least_rows(recursion.spec.lags, recursion.spec.feedback)
    out = np.zeros((len(x), len(Shifts._fields)))
    forecasting.find_shifts_in_rows(
        *map(np.ascontiguousarray, (inputs, levels, weights, ends)), least, out
    )
    return Shifts(*out.T)


@np.errstate(divide="ignore", invalid="ignore")
def corrected(recursion: VectorRecursion, ends: Array) -> VectorRecursion:
    """The recursion that forecasts from ``ends``: this one, unless some series' level has shifted."""
    fit = recursion.fit
    # A network's shifts are outbreaks, which pass. Without widening, the estimates are taken as exact.
    if not fit.spec.lags or fit.weights is not None or (fit.widening == 1).all():
        return recursion
    layout = fit.spec.layout
    shifts = _find_shifts(recursion, ends)
    feedback = fit.theta[:, layout.feedback].sum(axis=1)
    rows = np.flatnonzero(shifts.is_clear & (fit.status <= Status.NOT_CONVERGED) & (feedback < 1))
    if not len(rows):
        return recursion
    shifts = shifts.take(rows)
    theta = fit.theta.copy()
    theta[rows, 0], factor = shifts.coefficients(
        theta[rows, 0], feedback[rows], fit.non_negative[rows]
    )
    theta[rows, layout.lags] *= factor[:, None]
    moved = VectorRecursion(replace(fit, theta=theta), recursion.grid)
    mean, var = (own[rows] for own in moved.one_step)
    times = np.arange(mean.shape[1])
    is_used = _informative(moved)[rows] & (times >= shifts.first[:, None])
    is_used &= times < ends[rows, None]
    squares = np.where(is_used, (moved.grid.y[rows, : len(times)] - mean) ** 2 / var, 0.0)
    # The model's own variance counts for as many rows as the correction takes.
    dispersion = (squares.sum(axis=1) + N_ESTIMATED) / (shifts.rows + N_ESTIMATED)
    if fit.spec.non_negative:
        poisson = np.where(is_used, mean / var, 0.0).sum(axis=1) / shifts.rows
        least = poisson * shrunk_underdispersion(dispersion / poisson, shifts.rows)
        dispersion = np.fmax(dispersion, least * fit.is_integer[rows])
    widening = fit.widening.copy()
    widening[rows] *= dispersion * final_prediction_error(shifts.rows, np.array(N_ESTIMATED), False)
    return VectorRecursion(replace(moved.fit, widening=widening), recursion.grid)
