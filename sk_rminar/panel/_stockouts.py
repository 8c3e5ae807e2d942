"""Demand at the times when an item sold out, from the censored likelihood of each series alone.

Demand is negative binomial. Its mean is a smooth level, times a seasonal index, times the effects
of regressors and holidays. EM fits that: each stock-out counts as the demand expected given its
sales. A point is left out of its own level and index, which keeps the dispersion honest. Each
stock-out is then drawn from its law, for draws discount the spread that a forecaster must learn.

That holds if demand emptied the shelf. A flag may also mean an outage at some time that had nothing
to do with demand. Such days sell less than days that sell out, and are left unknown.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.history import Marks
from sk_rminar._data.ids import id_hashes
from sk_rminar._data.panel import Panel
from sk_rminar._forecast.bounded import upper_limits
from sk_rminar._forecast.law import Law
from sk_rminar._spec.effects import calendar_effects
from sk_rminar.panel._peers import phases_of

_ROUNDS = 20  # enough for demand that is cut off on two days in three
_NEW_POINT_ROUNDS = 4  # what the effects need to converge, however few the stock-outs
_HALF_LIVES = (5.0, 20.0, 80.0, 1e4)  # of the level; a series takes the one that predicts it best
_WINDOW = 400  # points before a series' first open stock-out that its model is fitted on
_CELLS_AT_ONCE = 200_000
# in points: the pull toward the series' mean, and toward 1
_LEVEL_PRIOR = 0.1
_INDEX_PRIOR = 1.0
_EFFECT_PRIOR = 4.0  # the precision of an effect on the log scale, over its column's range
_LONGEST_STEP = 0.5  # of Newton's method on the log scale, which overshoots from afar
_LARGEST_EFFECT = 3.0  # on the log scale: a factor of 20
_DISPERSIONS = (1e-6, 4.0)  # the least, which is Poisson's in effect, and the most
_REAL_UNITS = 100.0  # values that are not whole are taken as counts with this mean
_FAR_TAIL = 1e-6  # sales that demand reaches with a smaller chance are left as they are

# Outages are believed if their sales are within this share of the way to those of selling out, and
# so many standard errors short of them. Stock that is often low also sells little, hence under half.
_OUTAGE_MARGIN = 0.25
_OUTAGE_Z_SCORE = 2.0


class _Censored(NamedTuple):
    """Stock-outs, as positions in a matrix by series and point."""

    row: Array
    column: Array
    sold: Array
    share: Array  # of the step in stock; 0 if it is not known

    @classmethod
    def of(cls, marks: Marks, row: Array, batch: Batch, unit: Array) -> "_Censored":
        """Place marks in a batch. ``row`` is each one's series, whose values times ``unit`` are counts."""
        sold = np.rint(marks.sold * unit[row])
        return cls(row, marks.step - batch.first_step[row], sold, marks.available)

    def rest(self, mean: Array, dispersion: Array) -> tuple[Array, Array]:
        """Give the mean and variance of the demand in the rest of the step, where the share is known."""
        learned = 1 + dispersion * self.sold
        rest = (1 - self.share) * mean * learned / (1 + dispersion * self.share * mean)
        return rest, rest + rest**2 * dispersion / learned

    def tail(self, mean: Array, dispersion: Array) -> Array:
        """Give the probability that demand reaches the sales."""
        odds = dispersion * mean
        return special.betainc(np.maximum(self.sold, 1e-9), 1 / dispersion, odds / (1 + odds))

    def expected(self, mean: Array, dispersion: Array) -> tuple[Array, Array]:
        """Give the mean and variance of demand, conditional on the sales."""
        sold = np.maximum(self.sold, 1e-9)
        size = 1 / dispersion
        odds = dispersion * mean
        log_edge = (
            sold * np.log(odds) - (sold + size - 1) * np.log1p(odds) - special.betaln(sold, size)
        )
        tail = self.tail(mean, dispersion)
        rise = np.exp(log_edge) / np.maximum(tail, _FAR_TAIL)
        var = mean * (1 + odds) + rise * (sold - mean + odds - rise)
        rest, rest_var = self.rest(mean, dispersion)
        cases = [self.share > 0, tail > _FAR_TAIL]
        return np.select(cases, [sold + rest, mean + rise], sold), np.select(cases, [rest_var, var])

    def drawn(self, mean: Array, dispersion: Array, chance: Array) -> Array:
        """Draw demand conditional on the sales, by inversion of the uniform numbers ``chance``."""
        timed = self.share > 0
        counts = np.ones(len(mean), dtype=bool)
        moments = np.where(timed, self.rest(mean, dispersion), (mean, mean + dispersion * mean**2))
        tail = np.where(timed, 1.0, self.tail(mean, dispersion))
        level = 1 - np.maximum(tail * chance, _FAR_TAIL)
        drawn = Law.of_moments(*moments, counts, counts).quantiles(level[:, None])[:, 0]  # type: ignore[call-arg]
        return np.fmax(drawn + timed * self.sold, self.sold)


class _DemandModel(NamedTuple):
    """The fitted law, and the values with the stock-outs filled in, by series and point."""

    y: Array
    known: Array
    mean: Array
    dispersion: Array  # a column

    def at(self, points: _Censored) -> tuple[Array, Array]:
        mean = self.mean[points.row, points.column]
        return np.maximum(mean, 1e-9), self.dispersion[points.row, 0]

    def has_outages(self, out: _Censored) -> Array:
        """Flag the series whose stock-outs sold what days cut short at random times would.

        Either way sales are about uniform up to the demand. But a busy day is the likelier to sell
        out, so those sell more. The measure of both is the days in stock.
        """
        stocked = self.known.copy()
        stocked[out.row, out.column] = False
        scale = _ratio(_sums(self.y * stocked), _sums(self.mean * stocked))[out.row, 0]
        mean, dispersion = self.at(out)
        usual = np.maximum(mean * scale, 1e-9)
        on_outage = usual / 2 / np.maximum(1 - _chance_of_no_sale(usual, dispersion), 1e-9)

        def on_selling_out(mean: Array) -> Array:
            return 1 + mean * (1 + dispersion) / 2

        def total(values: Array) -> Array:
            return np.bincount(out.row, values * (out.share == 0), len(self.y))

        apart = total(on_selling_out(usual) - on_outage)
        nearer = total(out.sold - on_outage) < _OUTAGE_MARGIN * apart
        short = on_selling_out(mean) - out.sold
        return nearer & (total(short) > _OUTAGE_Z_SCORE * np.sqrt(total(short**2)))


def _chance_of_no_sale(mean: Array, dispersion: Array) -> Array:
    """Give the probability of no sale in a uniform share of the step: E[1 / (demand + 1)]."""
    spread = np.log1p(dispersion * mean) / dispersion
    return spread * special.exprel((dispersion - 1) * spread) / mean


@dataclass(frozen=True, eq=False)
class Imputer:
    """Fills in the demand at stock-outs, with a forecaster's season, holidays, exposure and bound."""

    period: int
    holidays: Any
    exposure: str | None
    upper: float | str | None = None

    def impute(self, panel: Panel, marks: Marks, every: Marks) -> None:
        """Write demand at the ``marks`` into the panel's values. ``every`` has the earlier ones too."""
        if not len(marks):
            return
        marks = marks.take(np.lexsort((marks.step, marks.series)))
        at = panel.positions(marks.series, marks.step)
        series, starts, count = np.unique(marks.series, return_index=True, return_counts=True)
        owner = np.repeat(np.arange(len(series)), count)
        skip = np.maximum(marks.step[starts] - panel.first[series] - _WINDOW, 0)
        panel.values[0, at] = marks.sold
        batch = panel.batch.take(series).window(skip, panel.known[series] - skip)
        stats = series_stats(batch)
        chance = _uniforms(id_hashes(panel.labels[series])[owner], marks.step)
        unit = np.where(stats.is_integer, 1.0, _REAL_UNITS / np.maximum(np.abs(stats.mean), 1e-100))
        rounds = np.where(count < _NEW_POINT_ROUNDS, _NEW_POINT_ROUNDS, _ROUNDS)
        every = every.take(every.informative & np.isin(every.series, series))
        whose = np.searchsorted(series, every.series)
        for rows in _chunks(batch.length, rounds):
            own = np.flatnonzero(np.isin(owner, rows))
            part = batch.take(rows)
            row = np.searchsorted(rows, owner[own])
            censored = _Censored.of(marks.take(own), row, part, unit[rows])
            demand = self._fit(part, unit[rows], censored, rounds[rows[0]])
            more = censored.drawn(*demand.at(censored), chance[own]) - censored.sold
            seen = np.isin(whose, rows) & (every.step >= batch.first_step[whose])
            earlier = np.searchsorted(rows, whose[seen])
            out = _Censored.of(every.take(seen), earlier, part, unit[rows])
            more[demand.has_outages(out)[row] & (censored.share == 0)] = np.nan
            panel.values[0, at[own]] += more / unit[owner[own]]
        if self.upper is not None:
            position = marks.step - panel.first[marks.series]
            limit = upper_limits(self.upper, panel.batch, marks.series, position)
            panel.values[0, at] = np.minimum(panel.values[0, at], limit)

    def _design(self, batch: Batch, places: Array, inside: Array) -> tuple[Array, list[Array]]:
        """Build the exposure and the standardised columns of the effects, by series and point."""
        context = batch.context
        exposure = inside.astype(float)
        rows = batch.exog_start[:, None] + places
        columns = [column[rows] for column in batch.exog.T]
        if self.exposure is not None:
            exposure *= np.nan_to_num(columns.pop(context.regressors.index(self.exposure)))
        steps, which = np.unique(batch.first_step[:, None] + places, return_inverse=True)
        for effect in calendar_effects({"holidays": self.holidays}, context):
            columns += list(effect.columns(context.calendar, steps)[:, which.reshape(places.shape)])
        return exposure, [_standardised(column, inside) for column in columns]

    def _fit(self, batch: Batch, unit: Array, censored: _Censored, rounds: int) -> _DemandModel:
        """Fit the model of demand to each series by so many rounds of EM."""
        n = len(batch)
        width = batch.length.max()
        at = (censored.row, censored.column)
        places = np.minimum(np.arange(width), batch.length[:, None] - 1)
        y = batch.values[batch.start[:, None] + places] * unit[:, None]
        exposure, columns = self._design(batch, places, np.arange(width) < batch.length[:, None])
        known = ~np.isnan(y) & (exposure > 0)
        y = np.where(known, y, 0).clip(0)
        hidden = np.zeros(y.shape)  # the variance of each imputed value
        phase = phases_of(batch, batch.first_step[:, None] + places, self.period)
        phase += self.period * np.arange(n)[:, None]
        index = np.ones(y.shape)
        coefs = np.zeros((len(columns), n, 1))
        n_known = _sums(known)
        exposure /= _ratio(_sums(exposure * known), n_known).clip(1e-100)
        factor = exposure * known
        half_life = np.full(n, _HALF_LIVES[1])
        for iteration in range(rounds):
            usual = _ratio(_sums(y), _sums(factor * index))
            if iteration % _NEW_POINT_ROUNDS == 1:
                half_life = _best_half_life(y, factor * index, usual)
            level = _level(y, factor * index, usual, half_life)
            if self.period > 1:
                index = _index(y, level * factor, phase, _INDEX_PRIOR * usual)
            for column, coef in zip(columns, coefs, strict=True):
                step = _effect_step(y, level * factor * index, column, coef)
                factor = factor * np.exp(step * column)
            mean = level * factor * index
            excess = _sums(_ratio((y - mean) ** 2 + hidden - mean, mean + usual) * known)
            dispersion = _ratio(excess, _sums(_ratio(mean**2, mean + usual))).clip(*_DISPERSIONS)
            dispersion = np.where(n_known > 2, dispersion, _DISPERSIONS[0])
            law = _DemandModel(y, known, mean, dispersion).at(censored)
            y[at], hidden[at] = (own * known[at] for own in censored.expected(*law))
        effects = sum(coef * column for coef, column in zip(coefs, columns, strict=True))
        return _DemandModel(y, known, level * index * exposure * np.exp(effects), dispersion)


def _uniforms(hashes: Array, steps: Array) -> Array:
    """Hash each id and step to a number strictly between 0 and 1, wherever the series is held."""
    mixed = pd.util.hash_array(hashes + steps.astype(np.uint64))
    return ((mixed >> np.uint64(12)) + 0.5) / 2.0**52


def _chunks(length: Array, rounds: Array) -> list[Array]:
    """Group the series that have equal rounds and like lengths."""
    size = np.ceil(np.log2(length)).astype(np.int64)
    chunks = []
    for power, own in np.unique(np.column_stack([size, rounds]), axis=0):
        rows = np.flatnonzero((size == power) & (rounds == own))
        chunks += np.array_split(rows, min((len(rows) << power) // _CELLS_AT_ONCE + 1, len(rows)))
    return chunks


def _sums(values: Array) -> Array:
    return values.sum(axis=1, keepdims=True)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.maximum(below, 1e-100)


def _standardised(column: Array, inside: Array) -> Array:
    """Scale a column to a range of 1 and a mean of 0, which an unknown value takes."""
    known = inside & ~np.isnan(column)
    column = np.where(known, column - _ratio(_sums(np.where(known, column, 0)), _sums(known)), 0)
    span = np.ptp(column, axis=1, keepdims=True)
    return np.where(span > 1e-9, _ratio(column, span), 0)


def _two_sided_sum(values: Array, half_life: float) -> Array:
    """Sum the points before and after each one, discounted by their distance."""
    discount = 0.5 ** (1 / half_life)
    discounted = partial(signal.lfilter, [0, discount], [1, -discount])
    return discounted(values) + discounted(values[:, ::-1])[:, ::-1]


def _level(y: Array, weight: Array, usual: Array, half_life: Array) -> Array:
    """Smooth each series exponentially from both sides, leaving out the point itself."""
    out = np.empty(y.shape)
    for own in np.unique(half_life):
        rows = half_life == own
        sales = _two_sided_sum(y[rows], own) + _LEVEL_PRIOR * usual[rows]
        out[rows] = sales / (_two_sided_sum(weight[rows], own) + _LEVEL_PRIOR)
    return out


def _best_half_life(y: Array, weight: Array, usual: Array) -> Array:
    means = (_level(y, weight, usual, np.full(len(y), own)) * weight for own in _HALF_LIVES)
    losses = [_sums(mean - special.xlogy(y, np.maximum(mean, 1e-100)))[:, 0] for mean in means]
    return np.array(_HALF_LIVES)[np.argmin(losses, axis=0)]


def _index(y: Array, mean: Array, phase: Array, prior: Array) -> Array:
    """Estimate the seasonal index at each point from the other points of its phase."""
    sales, expected = (np.bincount(phase.ravel(), v.ravel())[phase] - v + prior for v in (y, mean))
    return _ratio(sales, expected)


def _effect_step(y: Array, mean: Array, column: Array, coef: Array) -> Array:
    """Take one Newton step of a Poisson regression: add it to ``coef``, and return it."""
    gradient = _sums(column * (y - mean)) - _EFFECT_PRIOR * coef
    curvature = _sums(column**2 * mean) + _EFFECT_PRIOR
    step = (gradient / curvature).clip(-_LONGEST_STEP, _LONGEST_STEP)
    step = (coef + step).clip(-_LARGEST_EFFECT, _LARGEST_EFFECT) - coef
    coef += step
    return step
