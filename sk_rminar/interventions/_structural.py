"""A structural model of one series: season, trend, regressors, serial dependence, drift and noise.

Counts are negative binomial about the exponential of all but the noise. Penalised quasi-likelihood
turns that into the regression of ``_state_space``. Signed values are that regression as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from sk_rminar._common import Array
from sk_rminar._fit.error_grid import error_grid
from sk_rminar.interventions._design import Design, Observed
from sk_rminar.interventions._state_space import Posterior, Regression

_MAX_ITER = 30
_TOLERANCE = 0.05  # of a change in the fit, in standard deviations of the noise
_MAX_MOVE = 1.5  # of the log mean in one iteration
_ROUGH_MODELS = 32  # enough to say where to linearise
_MODELS = 64
_LEAST_DISPERSION = 1e-7  # keeps the equations of huge counts well conditioned
_IDLE_MEAN = 0.1  # of the usual count, or of 1: zeros about a lower mean say little of variances
_SMALL_LATENT_VAR = 0.2  # on the log scale; up to here a gamma factor describes it as well
_SMALL_BESIDE_POISSON = 3.0  # or up to so many times Poisson noise, which the fit partly follows
_SHARED_NOISE = 4.0  # times the typical variance; no AR(1) stands for the low means beyond it
_TAIL_CHANCES = (0.95, 0.035, 0.015)  # of the kinds of noise; a heavy tail must show in the data
# Of a shock's square in the next one's variance, after a high value, as random coefficients make it.
_FEEDBACKS = np.array([0.0, 0.3, 0.6, 1.0])
_FEEDBACK_CHANCES = (0.955, 0.015, 0.015, 0.015)
_LARGEST_SHOCK = 3.0  # in standard deviations, so that one intervention does not show feedback
_TRIAL_SERIES = 20  # that show the skewness of a kind of noise
_SHAPE_MEAN = 1e6  # above which Poisson noise has the same shape


@dataclass(frozen=True, eq=False)
class Structural:
    """The model of a series, linearised about a fit."""

    data: Observed
    design: Design
    predictor: Array  # the fit on the scale of the link, without the offset
    dispersion: float
    innovation_var: float  # on that scale, at a typical time
    latent: Array  # the part of the predictor that is serial dependence and drift

    @classmethod
    def fit(cls, data: Observed, interventions: Array | None = None) -> Self:
        """Fit with a coefficient for each column of ``interventions``. They are the last."""
        design = data.design(np.empty((len(data.y), 0)) if interventions is None else interventions)
        model = cls(data, design, data.start, 0.0, 1.0, np.zeros(len(data.y)))
        if not data.signed:
            model = model._with_moment_dispersion()
            model = replace(model, innovation_var=model._typical_noise)
        for number in range(_MAX_ITER):
            old = model
            model = old._improved()
            moved = (model.predictor - old.predictor) ** 2 / old._noise
            if number and moved[data.known].mean() < _TOLERANCE**2:
                break
        return model

    def _with_moment_dispersion(self) -> Self:
        known = self.data.known
        return replace(self, dispersion=_dispersion(self.data.y[known], self.mean[known]).item())

    @cached_property
    def mean(self) -> Array:
        """The fitted values, in the units of the data."""
        return self.predictor if self.data.signed else np.exp(self.predictor + self.data.offset)

    @cached_property
    def _noise(self) -> Array:
        return np.ones_like(self.mean) if self.data.signed else 1 / self.mean + self.dispersion

    @cached_property
    def _typical_noise(self) -> float:
        return float(1 / np.mean(1 / self._noise[self.data.known]))

    @cached_property
    def response(self) -> Array:
        """The working response, whose mean is the linear predictor."""
        error = np.nan_to_num(self.data.y - self.mean)
        return self.predictor + (error if self.data.signed else error / self.mean)

    @cached_property
    def normal_response(self) -> Array:
        """One with deviance residuals, which are near enough to normal for a test of one value."""
        if self.data.signed:
            return self.response
        y = np.where(self.data.known, self.data.y, self.mean)
        residuals = _deviance_residuals(y, self.mean, self.dispersion)
        return self.predictor + np.sqrt(self._noise) * residuals

    @cached_property
    def _all_models(self) -> Regression:
        known = self.data.known
        design = self.design
        errors, chance = error_grid(len(known), design.white_odds)
        stretch = self.innovation_var / self._typical_noise
        shared = np.minimum(self._noise, _SHARED_NOISE * self._typical_noise)
        noise = np.array([np.where(known, stretch * shared, np.inf), self._noise - shared])
        weight = known.astype(float)
        if not self.data.signed:
            weight *= np.minimum(self.mean / (_IDLE_MEAN * min(self.mean[known].mean(), 1)), 1)
        errors = np.tile(errors * [1, 1, *[self.innovation_var] * 2], (len(design.chance), 1))
        mean = design.prior_mean.repeat(len(chance), axis=0)
        var = design.prior_var.repeat(len(chance), axis=0)
        chances = np.outer(design.chance, chance).ravel()
        return Regression(design.columns, noise, weight, errors, mean, var, chances, design.slack)

    def _improved(self) -> Self:
        """Take a step of Fisher scoring, and one of EM for the variances."""
        models = self._all_models
        models = models.thinned(models.chance, _ROUGH_MODELS * (1 + len(self.data.controls)))
        poisson_var = 0.0 if self.data.signed else 1 / self.mean[self.data.known].mean()
        # With less noise than Poisson's the fit would follow single counts, and zeros without end.
        models.errors[:, 0] = models.errors[:, 0].clip(min(poisson_var / self.innovation_var, 1))
        found = models.posterior(self.response)
        fixed = found.coef @ models.design.T
        latent = found.weight @ models.latent(self.response - fixed)
        move = found.weight @ fixed + latent - self.predictor
        move = move if self.data.signed else move.clip(-_MAX_MOVE, _MAX_MOVE)
        noise = found.weight @ (found.scale * models.errors[:, 0]) * self.innovation_var
        dispersion = (self.dispersion + poisson_var) * noise / self._typical_noise - poisson_var
        harmonic = self.design.harmonic
        power = np.bincount(harmonic, found.weight @ (found.coef**2 + found.var))
        mean_power = power / np.bincount(harmonic)
        prior_var = np.where(harmonic > 0, mean_power[harmonic], self.design.prior_var)
        floored = np.maximum(prior_var, self.design.least_var)
        slack = float((1 - prior_var[0] / floored[0]).sum())
        return replace(
            self,
            design=self.design._replace(prior_var=floored, slack=slack),
            predictor=self.predictor + move,
            dispersion=max(dispersion, _LEAST_DISPERSION),
            innovation_var=self.innovation_var * (found.weight @ found.scale),
            latent=latent,
        )

    @cached_property
    def marginal(self) -> Self:
        """The model linearised without small latent moves, which count as dispersion instead.

        About a fit that follows a dip, low counts look further out than they are.
        """
        if self.data.signed:
            return self
        known = self.data.known
        var = self.latent[known].var()
        small = max(_SMALL_LATENT_VAR, _SMALL_BESIDE_POISSON / self.mean[known].mean())
        left_out = small / (small + var)
        predictor = self.predictor - left_out * (self.latent - self.latent.mean())
        # A smoother log mean has a lower total, which would count as dispersion too.
        total = np.exp(predictor + self.data.offset)[known].sum()
        predictor += np.log(self.mean[known].sum() / total)
        return replace(self, predictor=predictor)._with_moment_dispersion()

    def _likely_models(self, response: Array, prior_share: float = 0.0) -> Regression:
        """Keep the likely models and, by ``prior_share``, some that other data could make so."""
        models = self._all_models
        importance = models.weights(response, len(self.design.chance)) + prior_share * models.chance
        return models.thinned(importance, _MODELS)

    @cached_property
    def for_estimates(self) -> Regression:
        return self._likely_models(self.response)

    @cached_property
    def for_tests(self) -> Regression:
        return self._likely_models(self.normal_response, 1.0)

    @cached_property
    def posterior(self) -> Posterior:
        return self.for_estimates.posterior(self.response)

    def quantiles(self, column: int, levels: Sequence[float]) -> Array:
        """Give quantiles of a coefficient's posterior, which is a mixture of t distributions."""
        found = self.posterior
        df = self.for_estimates.df
        centre = found.coef[:, column]
        sd = np.sqrt(found.var[:, column])

        def excess(x: float, level: float) -> float:
            return float(found.weight @ special.stdtr(df, (x - centre) / sd) - level)

        out = []
        for level in levels:
            own = centre + sd * special.stdtrit(df, level)
            out.append(optimize.brentq(excess, (own - sd).min(), (own + sd).max(), (level,)))
        return np.array(out)

    def replicates(self, size: int, rng: np.random.Generator) -> Array:
        """Simulate copies of ``normal_response``, by time and copy, each from a model of its own."""
        found = self.for_tests.posterior(self.normal_response)
        chosen = rng.choice(len(found.weight), size, p=found.weight)
        models = self.for_tests.take(chosen)
        errors = models.simulate(self._shocks(size, rng))
        errors *= np.sqrt(found.scale[chosen, None])
        return (found.coef[chosen] @ models.design.T + errors).T

    def _shocks(self, size: int, rng: np.random.Generator) -> Array:
        """Draw rows of deviance residuals of variance 1.

        A search is sensitive to the tail of the rate's noise. That is gamma, lognormal or inverse
        gamma, each as often as its skewness agrees with the series'. Likewise, its variance may
        rise after a high value.
        """
        known = self.data.known
        if self.data.signed:
            return rng.standard_normal((size, len(known)))
        mean = np.minimum(self.mean, _SHAPE_MEAN)
        # Without the highest value, or a spike would widen the noise that it is measured against.
        usual = np.flatnonzero(known)[np.argsort((self.data.y - self.mean)[known])[:-1]]
        var = _dispersion(self.data.y[usual], self.mean[usual]).item()
        factors: tuple[Callable[..., Any], ...] = (
            partial(rng.gamma, 1 / var, var),
            partial(rng.lognormal, -np.log1p(var) / 2, np.sqrt(np.log1p(var))),
            lambda shape: (1 + 1 / var) / rng.gamma(2 + 1 / var, 1, shape),
        )

        def draw(factor: Callable[..., Array], count: int) -> Array:
            y = rng.poisson(mean * factor((count, len(mean))))
            return _deviance_residuals(y, mean, _dispersion(y[:, known], mean[known]))

        seen = _deviance_residuals(self.data.y, self.mean, self.dispersion)[known]
        trials = [draw(factor, _TRIAL_SERIES)[:, known] for factor in factors]
        chance = _synthetic_posterior(_TAIL_CHANCES, _skewness, seen, trials)
        shocks = np.vstack(list(map(draw, factors, rng.multinomial(size, chance))))
        shocks = rng.permutation(shocks - shocks.mean(axis=0))
        shocks /= shocks[:, known].std() or 1.0
        trial = np.vstack(trials)
        trial = (trial - trial.mean()) / (trial.std() or 1.0)
        fed = _with_feedback(np.tile(trial, (len(_FEEDBACKS), 1, 1)), _FEEDBACKS[:, None])
        chance = _synthetic_posterior(_FEEDBACK_CHANCES, _clustering, seen, fed)
        shocks = _with_feedback(shocks, rng.choice(_FEEDBACKS, size, p=chance))
        return shocks / (shocks[:, known].std() or 1.0)


def _synthetic_posterior(
    prior: Sequence[float], statistic: Callable[[Array], Array], seen: Array, trials: Any
) -> Array:
    """Weigh some kinds of noise by how near the statistic of their trial series is to that ``seen``."""
    simulated = statistic(np.asarray(trials))
    spread = max(simulated.std(axis=1).mean(), _LEAST_DISPERSION)
    distance = (simulated.mean(axis=1) - statistic(seen)) / spread
    return special.softmax(np.log(prior) - distance**2 / 2)


def _with_feedback(shocks: Array, feedback: Array) -> Array:
    """Raise the variance of each shock that follows a positive one, as in a threshold ARCH(1)."""
    shocks = shocks.copy()
    for t in range(1, shocks.shape[-1]):
        shocks[..., t] *= np.sqrt(1 + feedback * shocks[..., t - 1].clip(0) ** 2)
    return shocks


def _clustering(residuals: Array) -> Array:
    """By row, the log of how much larger an AR(1)'s squared errors are after high values."""
    z = residuals - residuals.mean(axis=-1, keepdims=True)
    z = z / z.std(axis=-1, keepdims=True).clip(1e-12)
    before = z[..., :-1]
    errors = z[..., 1:] - (z[..., 1:] * before).mean(axis=-1, keepdims=True) * before
    squares = np.minimum(errors**2, _LARGEST_SHOCK**2 * (errors**2).mean(axis=-1, keepdims=True))
    weights = before.clip(0, _LARGEST_SHOCK) ** 2
    plain = squares.mean(axis=-1) * weights.mean(axis=-1)
    return np.log(((squares * weights).mean(axis=-1) + 1e-12) / (plain + 1e-12))


def _dispersion(y: Array, mean: Array) -> Array:
    """Estimate that of each row by its moments."""
    excess = ((y - mean) ** 2 - mean).sum(axis=-1, keepdims=True)
    return np.maximum(excess / (mean**2).sum(), _LEAST_DISPERSION)


def _skewness(residuals: Array) -> Array:
    """Of each row without its two extremes, one of which may be an intervention."""
    inner = np.sort(residuals)[..., 1:-1]
    inner = inner - inner.mean(axis=-1, keepdims=True)
    return (inner**3).mean(axis=-1) / np.maximum((inner**2).mean(axis=-1) ** 1.5, 1e-12)


def _deviance_residuals(y: Array, mean: Array, dispersion: Array | float) -> Array:
    size = 1 / dispersion
    half = special.xlogy(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size))
    return np.sign(y - mean) * np.sqrt(2 * half.clip(0))
