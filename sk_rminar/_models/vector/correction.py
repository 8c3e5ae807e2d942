"""What recent errors add to a forecast: shifts of the levels, or in a network a common rate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.small_samples import final_prediction_error
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.forecasting.correction import (
    N_ESTIMATED,
    Shifts,
    least_rows,
    shrunk_underdispersion,
)
from sk_rminar._models.vector.recursion import Origin, VectorRecursion

# The candidates, by column: the rate's persistence, its variance, and that of shocks that pass.
_VARIANCES = np.r_[0, np.geomspace(0.02, 1, 11)] ** 2
_RATE_MODELS = np.reshape(np.meshgrid([0.3, 0.5, 0.7, 0.8, 0.9], _VARIANCES, _VARIANCES), (3, -1))
_RATE_WINDOW = 500  # steps, which are enough to choose among them
_RATE_EVIDENCE = 10.0  # in deviance, which a constant rate reaches less than once in 100 samples
_MIN_INFORMATION = 1.0  # about one expected case in the panel; with fewer a ratio is too skewed
_TAIL_DEGREES = 6  # of Student's law for the errors, so that no single time decides
_MAX_SURPRISE = 3.0  # in standard deviations, so that one spike does not set the rate
_MAX_CARRIED = 0.6  # persistence after the next step: waves turn, and more overshoots their peaks
_REPORTED = 0.95  # the quantile of the series' ends up to which the rate is seen, and then fades
_SCENARIOS = np.array([-1.463, -0.599, 0, 0.599, 1.463])  # normal quantiles, with a variance of 1


def _informative(recursion: VectorRecursion) -> Array:
    """By series and time of ``completed``, whether it has a one-step error of any variance."""
    var = recursion.one_step[1]
    is_known = ~np.isnan(recursion.x[:, : var.shape[1]])
    return is_known & (var > 0) & (np.arange(var.shape[1]) >= recursion.spec.dynamics.lost)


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
    if not fit.spec.lags:
        return recursion
    layout = fit.spec.layout
    shifts = _find_shifts(recursion, ends)
    feedback = fit.theta[:, layout.feedback].sum(axis=1)
    rows = np.flatnonzero(shifts.is_clear & fit.modelled & (feedback < 1))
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


def _filter_rate(scores: Array, information: Array) -> tuple[Array, Array, Array]:
    """For each of ``_RATE_MODELS``, the factor's means less 1 and its variances, and the deviance.

    This is a Kalman filter. At each time it sees score/information, whose noise is 1/information.
    The moments have a row for each time, with its common shock if it was seen, and one for the next.
    """
    persistence, rate_var, white_var = _RATE_MODELS
    excess, deviance = np.zeros((2, len(persistence)))
    var = rate_var
    means, variances = np.empty((2, len(scores) + 1, len(persistence)))
    means[0] = excess
    variances[0] = var
    for t, (score, weight) in enumerate(zip(scores.tolist(), information.tolist(), strict=True)):
        if weight > _MIN_INFORMATION:
            sd = np.sqrt(var + white_var + 1 / weight)
            z = (score / weight - excess) / sd
            deviance += 2 * np.log(sd) + (_TAIL_DEGREES + 1) * np.log1p(z * z / (_TAIL_DEGREES - 2))
            surprise = z.clip(-_MAX_SURPRISE, _MAX_SURPRISE) / sd
            means[t] += (var + white_var) * surprise
            variances[t] = (var + white_var) / (weight * sd**2)
            excess = excess + var * surprise
            var = var - (var / sd) ** 2
        excess = means[t + 1] = persistence * excess
        var = variances[t + 1] = rate_var + persistence**2 * (var - rate_var)
    return means, variances, deviance


def rate_scenarios(recursion: VectorRecursion, origin: Origin) -> Sequence[Array]:
    """Equally likely courses of a factor on all the means, by time; none unless it clearly persists.

    The factor is an AR(1) around 1, seen in the panel's one-step errors. The scenarios are
    quantiles of its next value, whose distance from 1 then fades. Where some series are late, it
    acts on their unknown steps as the others show it.
    """
    if not (recursion.spec.non_negative and recursion.spec.lags):
        return ()
    now = max(int(np.quantile(origin.ends, _REPORTED, method="higher")), origin.first)
    mean, var = recursion.one_step
    times = np.arange(mean.shape[1])
    is_used = _informative(recursion) & (times < origin.ends[:, None])
    weights = np.divide(mean, var, out=np.zeros(var.shape), where=is_used)
    errors = recursion.grid.y[:, : len(times)] - mean
    sums = (np.sum(weights * part, axis=0, where=is_used)[:now] for part in (errors, mean))
    excess, rate_var, deviance = _filter_rate(*(part[-_RATE_WINDOW:] for part in sums))
    best = deviance.argmin()
    if not deviance[_RATE_MODELS[1] == 0].min() - deviance[best] > _RATE_EVIDENCE:
        return ()
    fading = min(_RATE_MODELS[0, best], _MAX_CARRIED) ** np.arange(recursion.x.shape[1] - now)
    n_late = min(now - origin.first, len(excess) - 1)
    shift, sd = (
        np.r_[np.zeros(now - n_late), own[-1 - n_late : -1], own[-1] * fading]
        for own in (excess[:, best], np.sqrt(rate_var[:, best]))
    )
    spread = np.exp(np.outer(_SCENARIOS, sd / (1 + shift)))
    return list((1 + shift) * spread / spread.mean(axis=0))
