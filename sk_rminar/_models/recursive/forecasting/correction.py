"""Correct a forecast whose model has lately been wrong about the level.

A stationary model returns to its sample's mean, whatever has happened since. After a step, an ending
or steady growth its one-step errors therefore stay on one side. The forecast then gets an intercept
correction (Clements and Hendry): the intercept, the size of the lags' coefficients and the variance are
estimated again on the stretch since the errors began. ``shifts.pxi`` finds that stretch. Where the level
has wandered as far before, the shift may not last, and the uncorrected forecast keeps some weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.mixture import Mixture, WeightedForecast
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.packing import pack_cases
from sk_rminar._models.recursive.fitting.sample import (
    LEAST_VALUE_WEIGHT,
    informative_residuals,
    over_series,
)
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._spec.observations.two_moment import Marginal, TwoMoment
from sk_rminar._spec.variance import MEAN_FEATURE, SQUARE_FEATURE, Structure
from sk_rminar._threads import map_blocks

_LEAST_ROWS = 4  # of a stretch; it also spans the longest lag twice
N_ESTIMATED = 2  # on the stretch: the intercept and the slope
_POISSON_ROWS = 20  # a dispersion from so many rows is often below 2/3 by chance
# Chances of reversion: a smaller one is not worth a second forecast, and a larger one scores worse.
_REVERSION = (0.02, 0.3)


class Shifts(NamedTuple):
    """By case, the stretch before its origin over which the levels were most clearly wrong."""

    statistic: Array
    first: Array
    rows: Array
    mean_input: Array
    mean_level: Array
    slope: Array  # of the inputs on the levels

    @property
    def is_clear(self) -> Array:
        return self.rows > 0

    def take(self, cases: Array) -> "Shifts":
        return Shifts(*(column[cases] for column in self))

    def coefficients(
        self, intercept: Array, feedback: Array, non_negative: Array
    ) -> tuple[Array, Array]:
        """The intercept, and the factor on the lags, whose levels are the regression's fitted values.

        The factor gives way where the intercept of a non-negative series would be negative.
        """
        forgotten = 1 - feedback
        from_lags = self.mean_level - intercept / forgotten
        wanted = np.where(non_negative, np.maximum(self.mean_input, 0), self.mean_input)
        is_capped = non_negative & (self.slope * from_lags > wanted)
        factor = np.divide(wanted, from_lags, out=self.slope.copy(), where=is_capped)
        intercept = forgotten * (wanted - factor * from_lags)
        return np.where(non_negative, np.maximum(intercept, 0), intercept), factor


def least_rows(lags: tuple[int, ...], feedback: tuple[int, ...]) -> int:
    return max(_LEAST_ROWS, 2 * max((*lags, *feedback, 0)))


def shrunk_underdispersion(dispersion: Array, rows: Array) -> Array:
    """Pull a ratio of variance to mean toward 1, and cap it there."""
    return np.minimum((rows * dispersion + _POISSON_ROWS) / (rows + _POISSON_ROWS), 1)


def _may_correct(fit: Fitted, request: Request) -> Array:
    """By case, whether it looks ahead from a level of a local intercept, lags and fading feedback.

    A model without lags is the sample's mean by choice, often as a baseline. One that takes its
    estimates as exact gives the plug-in forecast, as other software does.
    """
    spec = fit.spec
    dynamics = spec.dynamics
    has_other_level = dynamics.log_link or dynamics.drifting or dynamics.damped_trend
    has_other_terms = spec.n_terms > spec.n_dynamic or spec.variance.garch or fit.method.pooled
    is_wanted = request.corrects_intercepts and dynamics.lags and fit.method.parameter_uncertainty
    if has_other_level or has_other_terms or not (is_wanted and spec.is_plain_law):
        return np.zeros(len(request), dtype=bool)
    forgets = fit.theta[:, spec.layout.feedback].sum(axis=1) < 1
    return (fit.modelled & forgets)[request.owner] & (request.steps[:, -1] > 0)


def find_shifts(fit: Fitted, request: Request) -> tuple[Array, Shifts]:
    """The cases that need a correction, and their shifts."""
    searched = np.flatnonzero(_may_correct(fit, request))
    out = np.zeros((len(searched), len(Shifts._fields)))
    if len(searched):
        owner = request.owner[searched]
        trimmed = fit.trim(request.batch)
        known = np.maximum(request.known[searched] - fit.skip[owner], 0)
        cases = pack_cases(fit, trimmed, Floors.of(fit), owner, known, request.steps[searched, :0])
        least = least_rows(fit.spec.dynamics.lags, fit.spec.dynamics.feedback)

        def work(lo: int, hi: int) -> None:
            capacity = (trimmed.stop[owner[lo:hi]] - trimmed.start[owner[lo:hi]]).max()
            forecasting.find_shifts(cases, lo, hi, capacity, least, LEAST_VALUE_WEIGHT, out)

        map_blocks(work, known + 50, request.n_jobs)
    shifts = Shifts(*out.T)
    found = np.flatnonzero(shifts.is_clear)
    return searched[found], shifts.take(found)


class _Regimes(Mixture):
    """A shift that lasts and, in some cases, one that does not. Each path stays in one of them."""

    correlate = Predictive.correlate

    def take(self, cases: Array) -> Predictive:
        taken = super().take(cases)
        return _Regimes(taken.request, taken.parts) if type(taken) is Mixture else taken

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        out = self.parts[0].forecast.paths(n_paths, noise)
        for cases, chance, forecast in self.parts[1:]:
            draws = np.array([rng.random((1, n_paths)) for rng in forecast.request.generators(3)])
            reverts = draws < chance[:, None, None]
            out[cases] = np.where(reverts, forecast.paths(n_paths, noise), out[cases])
        return out


def corrected_forecast(fit: Fitted, request: Request, shifts: Shifts) -> Predictive:
    """Forecast series that have one case and one shift each."""
    history = request.history
    lasting = RecursivePredictive(request, _corrected(fit, history, shifts, request.n_jobs), fit)
    chance = _reversion_chance(fit, history, shifts, request.n_jobs)
    if not len(cases := np.flatnonzero(chance)):
        return lasting
    # So small a weight needs no simulated laws.
    reverted = replace(fit, spec=replace(fit.spec, observation=Marginal()), law_statistics=None)
    parts = [
        WeightedForecast(np.arange(len(fit)), 1 - chance, lasting),
        WeightedForecast(cases, chance[cases], RecursivePredictive(request, reverted).take(cases)),
    ]
    return _Regimes(request, parts)


def _reversion_chance(fit: Fitted, history: Batch, shifts: Shifts, n_jobs: int | None) -> Array:
    """By series, the chance that its shift does not last, from how its level wandered before."""
    chance = np.empty(len(fit))
    rest = (LEAST_VALUE_WEIGHT, shifts.first.astype(np.int64), chance)
    kernel = forecasting.find_wandering_chances
    over_series(kernel, fit, fit.trim(history), Floors.of(fit), n_jobs, *rest)
    least, most = _REVERSION
    return np.where((chance > least) & (fit.persistence < 1), np.minimum(chance, most), 0.0)


def _corrected(fit: Fitted, history: Batch, shifts: Shifts, n_jobs: int | None) -> Fitted:
    """Fit each series' stretch, with the effects and the feedback of ``fit`` and a two-moment law."""
    spec = fit.spec
    theta = fit.theta.copy()
    feedback = theta[:, spec.layout.feedback].sum(axis=1)
    intercept = theta[:, 0] + spec.dynamics.base
    theta[:, 0], factor = shifts.coefficients(intercept, feedback, fit.non_negative)
    theta[:, spec.layout.lags] *= factor[:, None]
    dynamics = replace(spec.dynamics, multiplicative=False, marginal_start=False)
    variance = Structure(np.zeros_like(spec.variance.tied))
    own = replace(
        fit,
        spec=replace(spec, dynamics=dynamics, variance=variance, observation=TwoMoment()),
        theta=theta,
        lam=fit.lam[:, :0],
        basis=np.eye(1, fit.basis.shape[1]).repeat(len(fit), axis=0),
        start_level=shifts.mean_input,
        mean=shifts.mean_input,
        skip=fit.skip + shifts.first.astype(np.int64),
        length=history.length,
        n_known=shifts.rows.astype(np.int64),
        n_rows=shifts.rows,
        freedom=np.full(len(fit), float(N_ESTIMATED)),
        law_statistics=None,
    )
    return replace(own, basis=_variance_weights(own, history, n_jobs))


def _variance_weights(fit: Fitted, history: Batch, n_jobs: int | None) -> Array:
    """Match the squared residuals: by a·μ + b·μ² if the data are non-negative, and else by a constant."""
    seen = informative_residuals(fit, history, n_jobs, floored=False)
    squares = seen.sums((seen.y - seen.mean) ** 2)
    poisson = seen.sums(seen.mean) * (fit.non_negative & fit.is_integer)
    dispersion = np.divide(squares, poisson, out=np.ones(len(fit)), where=poisson > 0)
    units = np.where(fit.non_negative, seen.sums(seen.mean**2), seen.sums(seen.var))
    excess = np.divide(squares - poisson, units, out=np.zeros(len(fit)), where=units > 0).clip(0)
    basis = np.zeros(fit.basis.shape)
    basis[:, 0] = excess * ~fit.non_negative
    basis[:, SQUARE_FEATURE] = excess * fit.non_negative
    basis[:, MEAN_FEATURE] = shrunk_underdispersion(dispersion, fit.n_rows)
    basis[:, MEAN_FEATURE] *= fit.non_negative & fit.is_integer
    return basis
