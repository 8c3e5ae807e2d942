"""Learning an input model from a sample of series, and fitting each series under it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.inputs import shrinkage
from sk_rminar._models.inputs.candidates import calendar_terms, further_terms, with_other_days
from sk_rminar._models.inputs.dates import may_have_dates, special_dates
from sk_rminar._models.inputs.elasticities import most_own_variance
from sk_rminar._models.inputs.estimation import MOST_DETAILED, Estimation
from sk_rminar._models.inputs.model import InputFit, InputModel, variance_features
from sk_rminar._models.inputs.sources import sources_of
from sk_rminar._models.inputs.terms import Basis, Design, Runs, Term, Week
from sk_rminar._models.inputs.working import WorkingRegression
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._threads import map_blocks

# Steps of reweighting: before special dates are sought, and for a series' own coefficients.
_FIRST_STEPS = 3
_OWN_STEPS = 2
_POINTS_AT_ONCE = 60_000  # whose terms stay in the processor's cache


def _column(batch: Batch, work: WorkingRegression, column: int) -> Array:
    return batch.exog[work.each(batch.exog_start) + work.position, column]


def _design(basis: Basis, batch: Batch, work: WorkingRegression) -> Design:
    centre = np.zeros((len(batch), len(basis.sources)))
    for j, source in enumerate(basis.sources):
        centre[:, j] = source.centres(_column(batch, work, source.column), work.series, len(batch))
    return Design(basis, centre, work.profile, batch, Runs.of(batch))


def _with_effect(basis: Basis, effect: CalendarEffect) -> Basis:
    terms = calendar_terms(effect, len(basis.input_of), basis.week)
    return replace(basis, calendar=(*basis.calendar, effect), terms=basis.terms + terms)


def learn_inputs(
    sample: Batch,
    signed: bool,
    week: Week,
    columns: Sequence[int],
    calendar: Sequence[CalendarEffect],
    finds_dates: bool,
) -> InputModel | None:
    """The model of these regressors, this calendar and any special dates; None if there are none."""
    finds_dates = finds_dates and may_have_dates(sample)
    if not (columns or calendar or finds_dates):
        return None
    work = WorkingRegression(sample, signed, week)
    sources = [
        source
        for j in columns
        for source in sources_of(j, _column(sample, work, j), work.series, work.phase, week.period)
    ]
    design = _design(Basis(tuple(sources), week=with_other_days(week, work)), sample, work)
    estimation = Estimation(design, work)
    estimation.extend(replace(design.basis, terms=tuple(map(Term, range(len(sources))))))
    basis = estimation.design.basis
    strongest = basis.source_of
    if len(strongest) > MOST_DETAILED:
        model = estimation.step(is_first=True)
        strongest = strongest[
            np.argsort(-(model.coef**2) / np.diag(model.covariance))[:MOST_DETAILED]
        ]
    basis = replace(basis, terms=basis.terms + further_terms(design, strongest))
    for effect in calendar:
        basis = _with_effect(basis, effect)
    estimation.extend(basis)
    for done in range(_FIRST_STEPS * bool(len(basis.input_of))):
        estimation.step(is_first=not done)
    dates = finds_dates and special_dates(work, estimation.effect, sample.context.calendar)
    if dates:
        estimation.extend(_with_effect(estimation.design.basis, dates))
    elif not len(basis.input_of):
        return None
    estimation.step(is_first=bool(dates), prunes=not dates)
    estimation.step(prunes=True)
    return estimation.step(prunes=True)


def fit_inputs(
    model: InputModel, batch: Batch, n_jobs: int | None, prior: tuple[Array, Array] | None = None
) -> InputFit:
    """Each series' own coefficients. They do not depend on the batch's other series.

    ``prior`` has the mean and variance of the departures, by series and direction, if not the model's.
    """
    return InputFit(model, *_fit_series(model, batch, n_jobs, prior, False))


def fit_with_equations(
    model: InputModel, batch: Batch, n_jobs: int | None
) -> tuple[InputFit, Array, Array]:
    """Also give the Gram matrix and the score of each series' departure."""
    *fields, gram, score = _fit_series(model, batch, n_jobs, None, True)
    return InputFit(model, *fields), gram, score


def _reach(along: Array, work: WorkingRegression) -> Array:
    """By series and direction, the signed extreme of its term in the log of a count's mean."""
    padded = np.pad(along * (not work.signed), [(0, 0), (0, 1)])
    high, low = (f.reduceat(padded, work.bounds, axis=1)[:, :-1].T for f in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low) * (work.length > 0)[:, None]


def _fit_series(
    model: InputModel,
    batch: Batch,
    n_jobs: int | None,
    prior: tuple[Array, Array] | None,
    keeps_equations: bool,
) -> list[Array]:
    shape = len(batch), len(model.directions)
    means, variances = (np.broadcast_to(own, shape) for own in prior or (0.0, model.between_series))
    most = most_own_variance(model.basis, model.directions)

    def fit(lo: int, hi: int) -> tuple[Array, ...]:
        part = batch.take(slice(lo, hi))
        work = WorkingRegression(part, model.signed, model.basis.week, model.season)
        design = _design(model.basis, part, work)
        coef = np.tile(model.coef, (len(part), 1))
        departure = np.zeros((len(part), len(model.directions)))
        variance = np.zeros_like(departure)
        gram = np.zeros((len(part), 0, 0))
        score = np.zeros_like(departure)
        work.renew(design.total(coef), is_far=True)
        design = replace(design, profile=work.profile)  # which is now free of the shared effects
        along = design.along(model.directions)
        extra = np.einsum("f,fn->n", model.between_times, variance_features(design, coef)[0])
        reach = _reach(along, work)
        for done in range(_OWN_STEPS * bool(len(along))):
            if done:
                work.renew(design.total(coef), is_far=False)
            gram, score = work.equations(work.rows(along, model.errors, extra), departure)
            left = score - np.einsum("njk,nk->nj", gram, means[lo:hi])
            spread = shrinkage.heavy_tailed(gram, left, variances[lo:hi], most, reach)
            step = means[lo:hi] + shrinkage.posterior(gram, left, spread)[0] - departure
            # Newton's step is the ratio of counts to their mean, where the answer is its log.
            rise = np.maximum(step * reach, 1)
            departure = departure + step * (1 + np.log(rise)) / rise
            # Each given the others, for directions may coincide, and then only their sum matters.
            variance = 1 / (np.einsum("nmm->nm", gram) + 1 / spread)
            coef = model.coef + np.einsum("nm,mk->nk", departure, model.directions)
        fields = design.centre, design.profile, coef * work.size[:, None], variance, work.size
        return (*fields, gram, score) if keeps_equations else fields

    parts = map_blocks(fit, batch.length + 1, n_jobs, _POINTS_AT_ONCE)
    return [np.concatenate(own) for own in zip(*parts, strict=True)]
