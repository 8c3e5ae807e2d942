"""What is known to act on one series, as the columns and priors of its structural model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._models.direct.hidden_periods import periods_for
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.linear_trend import LinearTrend
from sk_rminar._spec.effects.season import MAX_SEASONS, Season

# Prior standard deviations, in units of the series' own spread on the scale of the link.
_LEAST_SPREAD = 0.2
_TREND_SD = 3.0  # of the change over the whole sample
_WIDE_SD = 15.0
_LOG_RATIO_SD = 3.0  # of an intervention in counts, so that a run of zeros has a finite effect
# The kinds of trend, each with its prior chance and the deviations of its line and its first bend.
_LINES = np.array([(0.6, 0, 0), (0.4, _TREND_SD, 0)])
_CURVES = np.array(
    [(0.55, 0, 0), (0.25, _TREND_SD, 0), *((0.2 / 3, _TREND_SD, sd) for sd in (0.3, 1, 3))]
)
_BENDS = 8  # hold 99.9% of the variance of a drifting slope's curve; the walk takes the rest
# A season that has been seen once or less may be of any usual size, however little of it shows.
_USUAL_SEASON_SD = 0.15  # of the first harmonic in the log rate; the k-th has 1/k of it
_DOUBT_DECAY = 2.0  # the power of the cycles seen by which that floor falls
_CONTROL_SD = 0.5  # of the elasticity to a control's level, about 1
# The prior odds of errors that are noise alone. Beside an intervention they are lower, since its
# coefficient hides part of any drift. These hold tests and intervals near their levels in simulations.
_WHITE_ODDS = 1.1
_WHITE_ODDS_BESIDE_INTERVENTIONS = 0.11
_ABSENT = 1e-20  # the prior variance of a coefficient that a model leaves out
_FINE_MEAN = 1000.0  # fractions are scaled to this mean, at which Poisson noise hardly matters
_SAME_PERIOD = 0.01  # the relative difference within which two periods are one season
_START_WIDTH = 7  # of the moving average from which the iterations start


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
        if 2 <= period < longest and not np.isclose(period, periods, rtol=_SAME_PERIOD).any():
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
    n_bends: int  # of the trend; with none its slope is constant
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

        With ``n_seen`` the model is one to forecast from so many values. It allows for seasons that
        they are too few to estimate, and for a slope that drifts.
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
        parts = (_standardised(regressors, known), waves.T, harmonic, order, doubt)
        return cls(y / unit, float(unit), signed, offset, *parts, _BENDS if n_seen else 0)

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
        time = np.linspace(0, 1, n)
        # The Karhunen-Loève expansion of an integrated random walk, apart from its line.
        order = np.arange(1, 1 + self.n_bends)
        bends = np.sin(np.pi * np.outer(time, order)) / order**2
        columns = np.column_stack([np.ones(n), time - 0.5, bends, self.waves, *paired, wide])
        n_trend = 2 + self.n_bends
        n_fixed = n_trend + len(self.harmonic)
        trend_chance, line_sd, bend_sd = (_CURVES if self.n_bends else _LINES).T
        sd = np.r_[_WIDE_SD, np.zeros(n_trend - 1), self.order**-self.doubt, np.zeros(len(paired))]
        sd = spread * np.r_[sd, np.full(wide.shape[1], _WIDE_SD)]
        if not self.signed:
            sd[len(sd) - interventions.shape[1] :] = _LOG_RATIO_SD
        sd = np.tile(sd, (len(trend_chance), len(self.controls) + 1, 1))
        sd[..., 1] = spread * line_sd[:, None]
        sd[..., 2:n_trend] = spread * bend_sd[:, None, None]
        mean = np.zeros_like(sd)
        mean[..., 0] = self.start.mean()
        for number in range(len(self.controls)):
            sd[:, number + 1, n_fixed + 2 * number :][:, :2] = _CONTROL_SD
            mean[:, number + 1, n_fixed + 2 * number] = 1
        shares = [control.chance for control in self.controls]
        chance = np.outer(trend_chance, [1 - sum(shares), *shares]).ravel()
        harmonic = np.pad(self.harmonic, (n_trend, columns.shape[1] - n_fixed))
        least_var = np.zeros(len(harmonic))
        least_var[n_trend:n_fixed] = (_USUAL_SEASON_SD * self.doubt / self.order) ** 2
        var = np.maximum(sd**2, _ABSENT).reshape(len(chance), -1)
        odds = _WHITE_ODDS_BESIDE_INTERVENTIONS if interventions.size else _WHITE_ODDS
        return Design(columns, mean.reshape(var.shape), var, chance, harmonic, least_var, odds)
