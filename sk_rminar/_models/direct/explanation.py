"""The direct forecaster's level, season and inputs.

Its season is implicit in the mixture of experts. It is defined as in the classical decomposition:
the forecast without inputs, over its centred moving average.
"""

from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast import stages
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.direct.filters import Cells, Filters
from sk_rminar._models.direct.scaling import MAX_EFFECT, Scaling
from sk_rminar._models.inputs.terms import Runs

_CELLS_AT_ONCE = 200_000
_LEAST_EFFECT = 1e-9  # on the log scale; a smaller one is rounding


def plain_means(
    filters: Filters, batch: Batch, known: Array, positions: Array, n_jobs: int | None
) -> Array:
    """By series and position, the mean from so many points, without inputs and at the usual exposure."""
    scaling = filters.scaling
    series = np.repeat(np.arange(len(batch)), positions.shape[1])
    known = np.broadcast_to(known, positions.shape).ravel()
    usual = usual_factor(scaling, batch)
    factor = np.ones(len(batch)) if scaling.signed else usual
    cells = Cells(series, known, positions.ravel(), factor[series])
    weight, mean, _ = filters.components(batch, cells, n_jobs).T
    scale = usual / factor / scaling.unit
    return (weight * mean).sum(axis=0).reshape(positions.shape) * scale[:, None]


def usual_factor(scaling: Scaling, batch: Batch) -> Array:
    """By series, the factor without inputs and at the usual exposure."""
    if scaling.exposure is None:
        return 1 / scaling.usual
    return stages.usual_exposure(batch, scaling.exposure) / scaling.usual


def centred_means(values: Array, width: int) -> Array:
    """The centred moving average of each row; NaN where its window does not fit."""
    half = width // 2
    sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
    means = (sums[:, width:] - sums[:, :-width]) / width
    if not width % 2:
        means = (means[:, 1:] + means[:, :-1]) / 2
    return np.pad(means, ((0, 0), (half, half)), constant_values=np.nan)


def seasons_ahead(
    filters: Filters, batch: Batch, known: Array, steps: Array, n_jobs: int | None
) -> Array:
    """By series and step, the seasonal factor; or for signed data, what the season adds.

    Where a centred window would reach into the past, the same phase one cycle later stands in. A
    long season counts once the series has seen a whole cycle of it.
    """
    seasons = filters.seasons
    signed = filters.scaling.signed
    out = np.full(steps.shape, 1.0 - signed)
    has_long = (
        (seasons.long_lag > seasons.week)
        & (seasons.n_phases[1] > 0)
        & (seasons.n_phases[1] <= known)
    )
    for widths, rows in (
        ([seasons.week], np.flatnonzero(~has_long & (seasons.week > 1))),
        ([seasons.week, seasons.long_lag], np.flatnonzero(has_long)),
    ):
        reach = int(steps.max()) + 3 * widths[-1] // 2 + 1
        size = _CELLS_AT_ONCE // reach + 1
        for first in range(0, len(rows), size):
            own = rows[first : first + size]
            ends = known[own, None]
            plain = plain_means(
                filters.take(own), batch.take(own), ends, ends + np.arange(reach), n_jobs
            )
            finer = plain
            for width in widths:
                coarser = centred_means(plain, width)
                at = steps[own] - 1 + width * (steps[own] <= width // 2)
                top, bottom = (np.take_along_axis(each, at, axis=1) for each in (finer, coarser))
                out[own] = (
                    out[own] + top - bottom if signed else out[own] * stages.ratio(top, bottom)
                )
                finer = coarser
    return out


def input_effects(scaling: Scaling, batch: Batch, runs: Runs, future: Array | None = None) -> Array:
    """By point and stage, the effect of its input: on the log scale, unless the data are signed."""
    n = stages.n_stages(batch)
    if scaling.inputs is None:
        return np.zeros((runs.length.sum(), n))
    basis = scaling.inputs.model.basis
    by_source = [stages.FIRST_REGRESSOR + source.column for source in basis.sources]
    by_source += [n + stages.BY_TITLE[e.title] for e in basis.calendar for _ in e.names]
    rows = np.array(by_source, dtype=np.int64)[basis.source_of]
    return scaling.inputs.design(batch, runs, future).sums(scaling.inputs.coef, rows, n)[0].T


def with_inputs(out: Array, scaling: Scaling, request: Request) -> Array:
    """Bring the inputs into stages that have just a level and a season. ``scaling`` is by case."""
    batch = request.batch.take(request.owner)
    future = None if request.future is None else request.future[request.owner]
    shape = request.steps.shape
    positions = request.positions.ravel().astype(np.int64)
    runs = Runs(np.arange(len(batch)).repeat(shape[1]), positions, positions + 1)
    effects = input_effects(scaling, batch, runs, future).cumsum(axis=1).reshape(out.shape)
    usual = usual_factor(scaling, batch)[:, None]
    if scaling.signed:
        out = out + effects * usual[..., None]
    else:
        out = out * np.exp(effects.clip(-MAX_EFFECT, MAX_EFFECT))
    exposure = replace(scaling, inputs=None).known(batch, runs, future, limited=False).factor
    out[..., stages.EXPOSURE] *= exposure.reshape(shape) / (usual * scaling.usual[:, None])
    return out


def direct_stages(request: Request, filters: Filters, mean: Array) -> Array:
    """The stages of a forecast that has this mean."""
    filters = filters.take(request.owner)
    signed = filters.scaling.signed
    batch = request.batch.take(request.owner)
    known = request.known.astype(np.int64)
    plain = plain_means(filters, batch, known[:, None], request.positions, request.n_jobs)
    season = seasons_ahead(filters, batch, known, request.steps, request.n_jobs)
    out = stages.level_only(plain, batch)
    out[..., stages.LEVEL] = plain - season if signed else plain / np.where(season > 0, season, 1.0)
    out = with_inputs(out, filters.scaling, request)
    return stages.ending_at(out if signed else _with_gate(out, mean), mean, signed)


def _with_gate(out: Array, mean: Array) -> Array:
    """Credit the inputs, each by its size, with the little that the experts' weights follow their factor.

    Otherwise a promotion would move the level. The exposure stays proportional.
    """
    factors = stages.ratio(out[..., stages.FIRST_REGRESSOR :], out[..., stages.SEASON : -1])
    sizes = np.abs(np.log(np.where(factors > 0, factors, 1.0))).cumsum(axis=-1)
    share = sizes / (sizes[..., -1:] + _LEAST_EFFECT)
    share[..., stages.EXPOSURE] = share[..., stages.EXPOSURE - 1]
    out[..., stages.FIRST_REGRESSOR :] *= stages.ratio(mean, out[..., -1])[..., None] ** share
    return out
