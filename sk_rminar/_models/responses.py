"""How each series responds to a change in a regressor, with a confidence interval.

The estimate is the one that forecasts use, which a panel shrinks toward what its series share. An
interval around that would miss the series that is unlike the others. So the interval comes from a
regression on the series' own values under a weak prior, and is stretched to hold the estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.part import Part
from sk_rminar._forecast.stages import is_quantity, ratio, usual_regressors
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.scaling import MAX_EFFECT, Scaling
from sk_rminar._models.inputs import shrinkage
from sk_rminar._models.inputs.model import ErrorModel, variance_features
from sk_rminar._models.inputs.terms import Runs, Week
from sk_rminar._models.inputs.working import WorkingRegression
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._threads import map_blocks

_CUT = 0.1  # of a quantity that is always positive, such as a price
_RARE = 0.01  # the share of its values that may be 0, as a price sometimes is
# The prior standard deviation of a series' departure from its estimate, on the log scale: for a
# flag, or half of a regressor's range; and for that cut, where it is an elasticity of about 1.5.
_PRIOR_SD = 0.5
_PRIOR_SD_OF_CUT = 0.15
_NEWTON_STEPS = 3
_LEAST_MEAN = 1e-3  # of the series' own, that a regressor which adds to a count's mean leaves
_POINTS_AT_ONCE = 30_000


class Change(NamedTuple):
    """A regressor's move from ``start``, or else the series' median, to that times ``times`` plus ``plus``."""

    column: int
    label: str
    prior_sd: float
    start: float | None = None
    times: float = 1.0
    plus: float = 0.0

    @classmethod
    def of(
        cls, column: int, lows: Array, highs: Array, known: Array, zeros: Array, ones: Array
    ) -> Self:
        """Choose a change that suits a column with these extremes and counts of values, by part."""
        if (zeros + ones == known).all():
            return cls(column, "0 to 1", _PRIOR_SD, start=0.0, plus=1.0)
        if lows.min() >= 0 and zeros.sum() < _RARE * known.sum():
            return cls(column, f"-{_CUT:.0%}", _PRIOR_SD_OF_CUT, times=1 - _CUT)
        half = (highs.max() - lows.min()) / 2 or 1.0
        step = 10.0 ** np.floor(np.log10(half))
        return cls(column, f"+{step:g}", _PRIOR_SD * step / half, plus=step)


class _Estimate(NamedTuple):
    """A model's responses, and its working regression. All but ``size`` are on the scale of that."""

    response: Array  # by series and change
    size: Array  # by series, the unit of signed values
    work: WorkingRegression
    effect: Array  # by point, of all the inputs
    along: Array  # by change and point, the regressor in units of the change
    errors: ErrorModel = ErrorModel()
    extra: Array | float = 0.0  # by point, the variance of the effects between times
    carryover: Array | float = 0.0  # like ``response``, summed over the later steps


def responses(
    part: Part,
    borrowed: Sequence[tuple[Array, Scaling]],
    changes: Sequence[Change],
    period: int,
    level: float,
    n_jobs: int | None,
) -> Array:
    """By series and change: the factor, or on signed data the amount; its interval; and its carryover.

    Each series is answered for by its member with the most weight, unless ``borrowed`` has its row.
    """
    batch = part.panel.batch
    out = np.full((len(batch), len(changes), 4), np.nan)
    weights = np.zeros((len(part.ensemble.members), len(batch)))
    for own, member in zip(weights, part.ensemble.members, strict=True):
        own[member.rows] = member.weight
    leader = weights.argmax(axis=0)
    models: list[tuple[Array, Scaling | Fitted]] = list(borrowed)
    for rows, _ in borrowed:
        leader[rows] = -1
    for number, member in enumerate(part.ensemble.members):
        for signed in (False, True):
            is_led = (leader[member.rows] == number) & (member.fit.non_negative != signed)
            if len(rows := member.rows[is_led]):
                models.append((rows, _effects_of(member.select(rows))))
    z = stats.norm.isf((1 - level) / 2)

    def fill(rows: Array, model: Scaling | Fitted, lo: int, hi: int) -> None:
        block = rows[lo:hi]
        out[block] = _intervals(model.take(slice(lo, hi)), batch.take(block), changes, period, z)

    for rows, model in models:
        map_blocks(partial(fill, rows, model), batch.length[rows] + 1, n_jobs, _POINTS_AT_ONCE)
    return out


def _effects_of(member: Any) -> Scaling | Fitted:
    """What holds the effects that a direct or a recursive member forecasts with."""
    if isinstance(member, DirectMember):
        return member.fit.filters.scaling
    return member.robust or member.fit


def _intervals(
    model: Scaling | Fitted, batch: Batch, changes: Sequence[Change], period: int, z: float
) -> Array:
    before = usual_regressors(batch)
    after = before.copy()
    for change in changes:
        if change.start is not None:
            before[:, change.column] = change.start
        after[:, change.column] = before[:, change.column] * change.times + change.plus
    columns = [change.column for change in changes]
    if isinstance(model, Scaling) and model.inputs is not None:
        found = _direct(model, batch, columns, before, after)
    else:
        found = _linear(model, batch, columns, before, after, period)
    departure, sd = _own_departure(found, np.array([change.prior_sd for change in changes]))
    ends = [0 * sd, np.minimum(departure - z * sd, 0), np.maximum(departure + z * sd, 0)]
    estimates = [*(found.response + end for end in ends), found.carryover + 0 * sd]
    out = np.stack(estimates, axis=-1) * found.size[:, None, None]
    out[np.isnan(before[:, columns])] = np.nan
    work = found.work
    if not work.signed:
        return np.exp(out.clip(-MAX_EFFECT, MAX_EFFECT))
    usual = series_stats(batch).mean - found.size * work.sums(found.effect) / work.length.clip(1)
    factors = np.maximum(ratio(usual[:, None, None] + out, usual[:, None, None]), 0)
    return np.where(is_quantity(batch)[:, None, None], factors, out)


def _own_departure(found: _Estimate, prior_sd: Array) -> tuple[Array, Array]:
    """By series and change, how far its own values put the response from the estimate, and the error."""
    work = found.work
    departure = np.zeros_like(found.response)
    for done in range(_NEWTON_STEPS):
        moved = (found.along * departure[work.series].T).sum(axis=0)
        work.renew(found.effect + moved, is_far=not done)
        rows = work.rows(found.along, found.errors, found.extra, len(prior_sd), is_efficient=True)
        gram, score = work.equations(rows, departure)
        # A prior that widens with the departure has heavy tails, and so leaves a large one unshrunk.
        departure, covariance = shrinkage.posterior(gram, score, prior_sd**2 + departure**2)
    return departure, np.sqrt(np.einsum("nkk->nk", covariance))


def _in_units(x: Array, unit: Array, series: Array) -> Array:
    """Divide ``x``, by change and point, by a unit by series and change. What is unknown is 0."""
    return np.nan_to_num(x / np.where(unit != 0, unit, np.inf)[series].T)


def _direct(
    scaling: Scaling, batch: Batch, columns: list[int], before: Array, after: Array
) -> _Estimate:
    """The input model's effect within the same step, and that of its lags, averaged over the week."""
    inputs: Any = scaling.inputs
    model = inputs.model
    basis = model.basis
    period = basis.week.period
    coef = inputs.coef / inputs.size[:, None]
    at_once = coef * [not term.last_lag for term in basis.terms]
    # A change that has lasted is its own lag, so the lags' coefficients multiply the source itself.
    of_lags = (coef - at_once) @ (basis.source_of[:, None] == np.arange(len(basis.sources)))
    n_sources = len(basis.input_of)
    numbers = np.arange(len(basis.sources))
    reads = np.array(
        [[s.column == j and s.transform != "blank" for s in basis.sources] for j in columns], float
    )

    def at(values: Array) -> Array:
        """The effects, the sources and the lagged effects, each by series and change."""
        runs = Runs(np.arange(len(batch)), batch.length, batch.length + period)
        design = inputs.design(batch, runs, np.repeat(values[:, None], period, axis=1))
        effects = design.sums(at_once, basis.source_of, n_sources)[0][numbers]
        x = design.sources(numbers)
        found = reads @ np.stack([effects, x, x * of_lags.repeat(period, axis=0).T])
        return found.reshape(3, len(columns), len(batch), period).mean(axis=-1).mT

    response, unit, carryover = at(after) - at(before)
    plain = Scaling.of(batch, scaling.signed, scaling.exposure).adjusted_batch(batch)
    work = WorkingRegression(plain, model.signed, basis.week, model.season)
    design = inputs.design(batch, Runs.of(batch))
    along = _in_units(reads @ design.sources(numbers), unit, work.series)
    extra = model.between_times @ variance_features(design, coef)[0]
    return _Estimate(
        response, inputs.size, work, design.total(coef), along, model.errors, extra, carryover
    )


def _linear(
    fit: Scaling | Fitted,
    batch: Batch,
    columns: list[int],
    before: Array,
    after: Array,
    period: int,
) -> _Estimate:
    """A recursive model's coefficients. A scaling that has no inputs has no response."""
    step = (after - before)[:, columns]
    response = np.zeros(step.shape)
    if isinstance(fit, Scaling):
        signed = fit.signed
        exposure = fit.exposure
    else:
        signed = not fit.non_negative[0]
        regressors = fit.spec.regressors
        exposure = None if regressors.exposure is None else regressors.exposure_column
        if regressors.names:
            slope = fit.theta[:, fit.spec.layout.regressors]
            response = np.nan_to_num(slope * step)
            if regressors.inner and not (signed or fit.spec.dynamics.log_link):
                mean = fit.mean[:, None] + np.finfo(float).tiny
                start = mean + slope * (before - fit.centre)[:, columns]
                ends = np.fmax([start, start + response], _LEAST_MEAN * mean)
                response = np.log(ends[1] / ends[0])
    scaling = Scaling.of(batch, signed, exposure)
    if signed:
        scaling = replace(scaling, unit=np.ones(len(batch)))
    work = WorkingRegression(scaling.adjusted_batch(batch), signed, Week(period))
    x = batch.regressors_at(work.series, work.position, None) - before[work.series]
    along = _in_units(x[:, columns].T, step, work.series)
    response = response / work.size[:, None]
    effect = (along * response[work.series].T).sum(axis=0)
    return _Estimate(response, work.size, work, effect, along)
