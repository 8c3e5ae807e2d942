"""A structural model of one series: season, trend, regressors, serial dependence, drift and noise.

Counts are negative binomial about the exponential of all but the noise. Penalised quasi-likelihood
turns that into the regression of ``_state_space``. Signed values are that regression as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage, optimize, special

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.error_grid import error_grid
from sk_rminar._models.direct.hidden_periods import periods_for
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.linear_trend import LinearTrend
from sk_rminar._spec.effects.season import MAX_SEASONS, Season
from sk_rminar.interventions._state_space import Posterior, Regression

# Prior standard deviations, in units of the series' own spread on the scale of the link.
_LEAST_SPREAD = 0.2
_TREND_SD = 3.0  # of the change over the whole sample
_WIDE_SD = 15.0
_LOG_RATIO_SD = 3.0  # of an intervention in counts, so that a run of zeros has a finite effect
_TREND_CHANCE = 0.4
# A season that has been seen once or less may be of any usual size, however little of it shows.
_USUAL_SEASON_SD = 0.15  # of the first harmonic in the log rate; the k-th has 1/k of it
_DOUBT_DECAY = 2.0  # the power of the cycles seen by which that floor falls
_CONTROL_SD = 0.5  # of the elasticity to a control's level, about 1
# The prior odds of errors that are noise alone. Beside an intervention they are lower, since its
# coefficient hides part of any drift. These hold tests and intervals near their levels in simulations.
_WHITE_ODDS = 1.1
_WHITE_ODDS_BESIDE_INTERVENTIONS = 0.11
_ABSENT = 1e-20  # the prior variance of a coefficient that a model leaves out
_START_WIDTH = 7  # of the moving average from which the iterations start
_MAX_ITER = 30
_TOLERANCE = 0.05  # of a change in the fit, in standard deviations of the noise
_MAX_MOVE = 1.5  # of the log mean in one iteration
_ROUGH_MODELS = 32  # enough to say where to linearise
_MODELS = 64
_LEAST_DISPERSION = 1e-7  # keeps the equations of huge counts well conditioned
_FINE_MEAN = 1000.0  # fractions are scaled to this mean, at which Poisson noise hardly matters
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


class Control(NamedTuple):
    """Regressors that stand for some control series, and the prior chance that they matter."""

    level: Array
    noise: Array
    chance: float


class Design(NamedTuple):
    """The columns of a model. Each alternative is a row of prior means and variances."""

    columns: Array
    prior_mean: Array
    prior_var: Array
    chance: Array
    harmonic: Array  # by column, the number of its seasonal wave from 1; otherwise 0
    least_var: Array  # by column, a floor under the prior variance of a wave
    white_odds: float
    slack: float = 0.0  # see Regression


def _seasons(batch: Batch, effects: Sequence[CalendarEffect], longest: float) -> list[Season]:
    """List the seasons of the dates, of the values and of a forecaster, with periods below a limit."""
    named = [effect.period for effect in effects if isinstance(effect, Season)]
    periods: list[float] = []
    for period in (*batch.context.calendar.seasons(), *named, *periods_for("auto", batch)):
        if 2 <= period < longest and not np.isclose(period, periods, rtol=0.01).any():
            periods.append(period)
    return Season.from_options({"sp": periods[:MAX_SEASONS]}, batch.context)


def _standardised(columns: Array, known: Array) -> Array:
    """Centre and scale the columns that vary at the known times, and drop the others."""
    columns = columns[:, np.ptp(columns[known], axis=0) > 0]
    return np.nan_to_num((columns - columns[known].mean(axis=0)) / columns[known].std(axis=0))


@dataclass(frozen=True, eq=False)
class Observed:
    """One series, with all that is known to act on it."""

    y: Array  # in units
    unit: float
    signed: bool
    offset: Array
    regressors: Array
    waves: Array  # by time and column
    harmonic: Array
    order: Array  # by wave, within its season
    doubt: Array  # by wave: 1 if its season has been seen at most once, and towards 0 with more
    controls: Sequence[Control] = ()

    @classmethod
    def of(
        cls,
        batch: Batch,
        effects: Sequence[CalendarEffect] = (),
        exposure: int = -1,
        n_seen: int = 0,
    ) -> Self:
        """Read a compact batch of one series. ``exposure`` is a column of its regressors, or -1.

        With ``n_seen``, the model allows for seasons that so many values are too few to estimate.
        """
        facts = series_stats(batch)
        signed = bool(facts.signed[0])
        n = len(batch.values)
        calendar = batch.context.calendar
        steps = batch.first_step[0] + np.arange(n)
        exog = batch.exog if batch.exog.size else np.empty((n, 0))
        known = ~np.isnan(batch.values + exog.sum(axis=1))
        offset = np.zeros(n)
        if exposure >= 0 and not signed:
            known &= exog[:, exposure] > 0
            offset[known] = np.log(exog[known, exposure] / exog[known, exposure].mean())
            exog = np.delete(exog, exposure, axis=1)
        y = np.where(known, batch.values if signed else batch.values.clip(0), np.nan)
        unit = 1.0 if facts.is_integer[0] else np.nanmean(y) / _FINE_MEAN
        unit = (np.nanstd(y) if signed else unit) or 1.0
        others = [own for own in effects if not isinstance(own, Season | LinearTrend)]
        regressors = np.hstack([exog, *(own.columns(calendar, steps).T for own in others)])
        seasons = _seasons(batch, effects, np.inf if n_seen else n)
        waves = np.vstack([np.empty((0, n)), *(own.columns(calendar, steps) for own in seasons)])
        order = np.concatenate([[], *(own.orders for own in seasons)])
        period = np.repeat([own.period for own in seasons], [len(own.orders) for own in seasons])
        harmonic = np.unique(order / period, return_inverse=True)[1] + 1
        doubt = np.minimum(period / n_seen, 1) ** _DOUBT_DECAY if n_seen else np.zeros(len(order))
        regressors = _standardised(regressors, known)
        return cls(
            y / unit, float(unit), signed, offset, regressors, waves.T, harmonic, order, doubt
        )

    @cached_property
    def known(self) -> Array:
        return ~np.isnan(self.y)

    @cached_property
    def start(self) -> Array:
        """A first guess of the linear predictor, without the offset."""
        if self.signed:
            return np.full(len(self.y), np.nanmean(self.y))
        terms = np.array([np.nan_to_num(self.y), self.known * np.exp(self.offset)])
        total, size = ndimage.convolve1d(terms, np.ones(_START_WIDTH), mode="constant")
        return np.log((total + 1) / (size + self.known.sum() / max(terms[0].sum(), 1)))

    def has(self, columns: Array) -> bool:
        """Whether these columns repeat each other, the regressors or the intercept."""
        held = np.column_stack([np.ones(len(self.y)), self.regressors])[self.known]
        wider = np.hstack([held, columns[self.known]])
        return np.linalg.matrix_rank(wider) < np.linalg.matrix_rank(held) + columns.shape[1]

    def design(self, interventions: Array) -> Design:
        """Lay out the intercept, trend, seasons, controls, regressors and interventions, in order."""
        n = len(self.y)
        spread = 1.0 if self.signed else max(self.start.std(), _LEAST_SPREAD)
        paired = [own for control in self.controls for own in control[:2]]
        wide = np.hstack([self.regressors, interventions])
        columns = np.column_stack(
            [np.ones(n), np.linspace(-0.5, 0.5, n), self.waves, *paired, wide]
        )
        n_fixed = 2 + len(self.harmonic)
        sd = np.r_[_WIDE_SD, 0, self.order**-self.doubt, np.zeros(len(paired))]
        sd = spread * np.r_[sd, np.full(wide.shape[1], _WIDE_SD)]
        if not self.signed:
            sd[len(sd) - interventions.shape[1] :] = _LOG_RATIO_SD
        sd = np.tile(sd, (2, len(self.controls) + 1, 1))
        sd[1, :, 1] = spread * _TREND_SD
        mean = np.zeros_like(sd)
        mean[..., 0] = self.start.mean()
        for number in range(len(self.controls)):
            sd[:, number + 1, n_fixed + 2 * number :][:, :2] = _CONTROL_SD
            mean[:, number + 1, n_fixed + 2 * number] = 1
        shares = [control.chance for control in self.controls]
        chance = np.outer([1 - _TREND_CHANCE, _TREND_CHANCE], [1 - sum(shares), *shares]).ravel()
        harmonic = np.r_[0, 0, self.harmonic, np.zeros(columns.shape[1] - n_fixed, int)]
        least_var = np.zeros(len(harmonic))
        least_var[2:n_fixed] = (_USUAL_SEASON_SD * self.doubt / self.order) ** 2
        var = np.maximum(sd**2, _ABSENT).reshape(len(chance), -1)
        odds = _WHITE_ODDS_BESIDE_INTERVENTIONS if interventions.size else _WHITE_ODDS
        return Design(columns, mean.reshape(var.shape), var, chance, harmonic, least_var, odds)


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
        noise = found.weight @ (found.scale * models.errors[:, 0]) * self.innovation_var
        dispersion = (self.dispersion + poisson_var) * noise / self._typical_noise - poisson_var
        harmonic = self.design.harmonic
        power = np.bincount(harmonic, found.weight @ (found.coef**2 + found.var))
        prior_var = np.where(
            harmonic > 0, (power / np.bincount(harmonic))[harmonic], self.design.prior_var
        )
        floored = np.maximum(prior_var, self.design.least_var)
        slack = float((1 - prior_var[0] / floored[0]).sum())
        return replace(
            self,
            design=self.design._replace(prior_var=floored, slack=slack),
            predictor=self.predictor
            + (move if self.data.signed else move.clip(-_MAX_MOVE, _MAX_MOVE)),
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
        importance = models.posterior(response).weight + prior_share * models.chance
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
        return (
            found.coef[chosen] @ models.design.T + np.sqrt(found.scale[chosen, None]) * errors
        ).T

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
