"""Fine-tuning a model on past forecasts of a panel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, covered_steps
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._forecast.copula import normal_scores
from sk_rminar._forecast.law import Law
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Cells, Filters, Rows
from sk_rminar._models.direct.model import CONSTANT, DirectModel
from sk_rminar._models.direct.optimiser import OUTPUT_SIZES, Adam
from sk_rminar._models.direct.predictive import with_rounding
from sk_rminar._models.direct.sampling import first_series
from sk_rminar._models.inputs.terms import Runs

MAX_ROWS = 10_000
_ROWS_PER_VALUE = 8
_STRIDES = (5**0.5 - 1) / 2, 2**0.5 - 1  # their multiples, modulo 1, fill a square evenly
# The rows come from series with so many points in all, or from so many series: filtering costs most.
_POINTS = 100_000
_LEAST_SERIES = 50
_LEAST_SCALE = 0.1  # in a row's weight
_MAX_WEIGHT = 5.0  # of a row, over the mean weight
# Few steps, and fewer on little data, so that a short series keeps the prior.
_BATCH_SIZE = 256
_MAX_STEPS = 90
_EPOCHS = 3
_LEARNING_RATE = 0.0025
_INTERCEPT_RATE = 0.027  # every row informs the intercepts, so they move fastest
# The slopes on the experts' traits stay as they are. After a long run of zeros the traits are so large
# that the noise in those slopes would choose the expert.
_IS_TUNED = np.array([not name.startswith("trait/") for name in direct.OUTPUTS])
_PRIOR_PRECISION = 400.0
_HALF_WAY = 5000  # with this many values a fit goes half way from the prior: few hold few episodes
# The copula's rows come in blocks that share an origin.
_BLOCK_ROWS = 4000
_BLOCK_SERIES = 8
_BLOCK_HORIZONS = 10
_LEAST_KNOWN = 3  # points before a block's origin


class OriginBlocks(NamedTuple):
    cells: Array  # (series, known, position) of the forecasts that have an outcome
    exists: Array  # by block, series and horizon
    ahead: Array  # by block and horizon


def draw_cells(
    values: Batch, horizon: int, most: int, rng: np.random.Generator, by_size: bool = False
) -> tuple[Array, Array]:
    """``(series, known, position)`` of past forecasts, and the factor by which each was oversampled.

    A target's chance grows as the root of its time, and a horizon's falls as its root. The draws are
    quasi-random, so that any run of them has its share of each size of target and of each horizon.
    ``by_size`` oversamples large series and large values, which make most of the gradient's noise.
    """
    stats = series_stats(values)
    first = stats.leading_gaps
    series, position = Runs.of(values, np.minimum(first + 1, values.length)).points()
    size = np.abs(values.values[values.start[series] + position])
    usable = np.flatnonzero(~np.isnan(size))
    if not len(usable):
        return np.zeros((3, 0), dtype=np.int64), np.zeros(0)
    importance = np.ones(len(size))
    if by_size:
        mean = np.nan_to_num(stats.mean) + _LEAST_SCALE
        importance = _weights(mean, stats.n_known)[series] * np.maximum(size / mean[series], 1)
    start = np.searchsorted(
        covered_steps(values.first_step, values.first_step + values.length), values.first_step
    )
    usable = usable[np.frexp(size[usable])[1].astype(np.int16).argsort(kind="stable")]
    chance = np.cumsum((np.sqrt(start[series] + position + 1.0) * importance)[usable])
    count = np.arange(min(most, _ROWS_PER_VALUE * len(usable)))
    for_target, for_horizon = (np.outer(_STRIDES, count) + rng.random((2, 1))) % 1
    drawn = usable[np.searchsorted(chance, for_target * chance[-1])]
    series = series[drawn]
    position = position[drawn]
    furthest = ((position - first[series]) // 2).clip(1, horizon)
    root = np.sqrt(0.5) + for_horizon * (np.sqrt(furthest + 0.5) - np.sqrt(0.5))
    ahead = np.rint(root**2).astype(np.int64).clip(1, furthest)
    return np.stack([series, position - ahead + 1, position]), importance[drawn]


def _weights(scale: Array, frequency: Array) -> Array:
    """The root of each scale: between an equal say and a share of a quantile loss."""
    weight = np.sqrt(scale + _LEAST_SCALE)
    return np.minimum(weight, _MAX_WEIGHT * np.average(weight, weights=frequency))


def draw_blocks(values: Batch, horizon: int, rng: np.random.Generator) -> OriginBlocks:
    """Space origins over the later two thirds of the history, each with a few series and horizons."""
    steps = covered_steps(values.first_step, values.first_step + values.length)
    n = len(values)
    width = min(n, _BLOCK_SERIES)
    horizon = max(min(horizon, len(steps) // 3), 1)
    depth = min(horizon, _BLOCK_HORIZONS)
    origins = steps[len(steps) // 3 : -horizon]
    count = min(_BLOCK_ROWS // (width * depth), len(origins) * (n // width))
    series = _subsets(n, width, count, rng)[:, :, None]
    ahead = _subsets(horizon, depth, count, rng) + 1
    spaced = origins[np.arange(count) * len(origins) // max(count, 1)]
    known = spaced[:, None, None] - values.first_step[series] + 1
    cells = np.stack(np.broadcast_arrays(series, known, known + ahead[:, None, :] - 1))
    series, known, position = cells
    exists = known >= series_stats(values).leading_gaps[series] + _LEAST_KNOWN
    exists &= position < values.length[series]
    exists[exists] = ~np.isnan(values.values[(values.start[series] + position)[exists]])
    return OriginBlocks(cells[:, exists], exists, ahead)


def _subsets(n: int, size: int, count: int, rng: np.random.Generator) -> Array:
    """Rows of different numbers below n: increasing draws, moved apart and turned at random."""
    spread = np.sort(rng.integers(n - size + 1, size=(count, size)), axis=1) + np.arange(size)
    return (spread + rng.integers(n, size=(count, 1))) % n


def training_rows(filters: Filters, batch: Batch, cells: Array, n_jobs: int | None) -> Rows:
    """The rows of these cells, with their targets and weights."""
    series, known, position = cells
    scaling = filters.scaling
    runs = Runs(*np.array([series, position, position + 1]))
    effects = scaling.known(batch, runs)
    factor = np.ones(len(series)) if scaling.signed else effects.factor
    data = filters.rows(batch, Cells(series, known, position, factor), n_jobs)
    values = batch.values[batch.start[series] + position].clip(-np.inf if scaling.signed else 0)
    data.rows["target"] = (values * factor / effects.factor - effects.offset) * scaling.unit[series]
    unit = scaling.unit[series] if scaling.signed else 1.0
    data.rows["input_variance"] = scaling.input_variance(batch, runs) * unit**2
    _set_weights(data.rows, np.ones(len(series)))
    return data


def _set_weights(rows: Array, importance: Array) -> None:
    if len(rows):
        weight = _weights(rows["scale"], 1 / importance) / importance
        rows["weight"] = weight / weight.mean()


def _n_steps(n_values: int) -> int:
    return min(_MAX_STEPS, _EPOCHS * n_values // _BATCH_SIZE)


def _fine_tune_gate(model: DirectModel, data: Rows, n_rows: int, n_values: int) -> DirectModel:
    """Train on the first rows, which were drawn from so many values."""
    tuned = model.kernel_weights()
    gate = model.gate(tuned)
    rates = np.zeros_like(tuned)
    rates[:, model.columns] = _LEARNING_RATE
    rates[model.features.index(CONSTANT), model.columns] = _INTERCEPT_RATE
    optimiser = Adam(
        n_steps=_n_steps(n_values),
        batch_size=_BATCH_SIZE,
        learning_rate=rates * OUTPUT_SIZES * _IS_TUNED,
        penalty=_PRIOR_PRECISION / min(max(n_values, 1), MAX_ROWS),
    )
    optimiser.minimise(
        tuned, lambda rows: gate.gradient(data.rows[rows], data.features[rows])[0], n_rows
    )
    change = tuned[:, model.columns] - model.weights
    weights = model.weights + change * (n_values / (n_values + _HALF_WAY))
    return replace(model, weights=weights, n_values=model.n_values + n_values)


def law_of(model: DirectModel, data: Rows) -> Law:
    """The forecast of each row's target, rounded to a whole number of the filters' units."""
    signed = data.rows["signed"] > 0
    components = model.gate().components(*data)
    components[signed] = with_rounding(components[signed])
    counts = np.full(len(signed), direct.N_COMPONENTS)
    return Law.of_runs(counts, components.reshape(-1, 3), ~signed, np.ones_like(signed))


def _fine_tune_copula(model: DirectModel, data: Rows, blocks: OriginBlocks) -> DirectModel:
    if not len(data.rows):
        return model
    law = law_of(model, data)
    scores = np.zeros((2, *blocks.exists.shape))
    scores[:, blocks.exists] = np.nan_to_num(normal_scores(law, data.rows["target"].round()))
    series, _, position = blocks.cells
    reuse = len(series) / len(np.unique(position * (series.max() + 1) + series))
    return replace(model, copula=model.copula.fit(scores[0], scores[1], blocks.ahead, reuse))


def fine_tune(filters: Filters, sample: Batch, n_jobs: int | None) -> DirectModel:
    """The filters' model, moved toward the errors that it makes on the sample."""
    rng = np.random.default_rng(0)  # so that the means do not depend on random_state
    sample = first_series(sample, _POINTS, _LEAST_SERIES)
    filters = filters.take(np.arange(len(sample)))
    values = filters.scaling.adjusted_batch(sample)
    n_values = int((series_stats(values).n_known - 1).clip(0).sum())
    n_rows = min(MAX_ROWS, _n_steps(n_values) * _BATCH_SIZE)
    by_size = not filters.scaling.signed
    cells, importance = draw_cells(values, filters.seasons.horizon, n_rows, rng, by_size)
    blocks = draw_blocks(values, filters.seasons.horizon, rng)
    data = training_rows(filters, sample, np.hstack([cells, blocks.cells]), n_jobs)
    _set_weights(data.rows[:n_rows], importance)
    model = _fine_tune_gate(filters.model, data, n_rows, n_values)
    block_rows = Rows(data.rows[n_rows:], data.features[n_rows:])
    return _fine_tune_copula(model, block_rows, blocks)
