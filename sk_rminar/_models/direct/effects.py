"""The direct forecaster's use of the input model."""

from dataclasses import replace
from typing import Any

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._models.direct.sampling import first_series
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons
from sk_rminar._models.inputs.days import DaySets
from sk_rminar._models.inputs.learning import fit_inputs, learn_inputs
from sk_rminar._models.inputs.model import InputModel
from sk_rminar._models.inputs.terms import Week

_LEAST_CYCLES = 3  # of a season, for it to be told apart from the inputs
# The effects are learned from the first series of the sample with so many points, or at least so many.
_POINTS = 80_000
_LEAST_SERIES = 20
# A year of weeks or days is not taken out: it would take a holiday's effect, and then miss its date.
_YEARS = (52, 53, 364, 365, 366)


def learn_effects(
    sample: Batch,
    seasons: Seasons,
    signed: bool,
    holidays: Any,
    exposure: int | None,
    pretrained: InputModel | None,
) -> InputModel | None:
    """A pretrained model serves if it has seen more; each series departs from it as its data show."""
    context = sample.context
    short = seasons.n_phases[0]
    week = Week(seasons.n_day_kinds, short) if seasons.n_day_kinds > 1 else Week(short)
    sample = first_series(sample, _POINTS, _LEAST_SERIES)
    if (
        pretrained
        and pretrained.n_values > series_stats(sample).n_known.sum()
        and (pretrained.signed, pretrained.regressors) == (signed, context.regressors)
        and pretrained.basis.week.period in (1, week.day, week.period)
    ):
        return pretrained
    if sample.length.max() < _LEAST_CYCLES * week.period or week.n_days in _YEARS:
        week = Week(1, week.day)
    sample = Scaling.of(sample, signed, exposure).adjusted_batch(sample)
    columns = [j for j in range(len(context.regressors)) if j != exposure]
    calendar = [
        own.adapted(sample) for own in DaySets.from_options({"holidays": holidays}, context)
    ]
    return learn_inputs(sample, signed, week, columns, calendar, finds_dates=short > 1)


def find_scaling(
    batch: Batch,
    signed: bool,
    exposure: int | None,
    model: InputModel | None,
    n_jobs: int | None,
    prior: tuple[Array, Array] | None = None,
) -> Scaling:
    scaling = Scaling.of(batch, signed, exposure)
    if model is None:
        return scaling
    fit = fit_inputs(model, scaling.adjusted_batch(batch), n_jobs, prior)
    if signed:
        fit = replace(fit, coef=fit.coef / scaling.unit[:, None], size=fit.size / scaling.unit)
    return Scaling.of(batch, signed, exposure, fit, n_jobs)
