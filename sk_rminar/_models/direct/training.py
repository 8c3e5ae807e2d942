"""Which past forecasts a fit learns from."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, covered_steps
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._forecast.law import Law
from sk_rminar._kernels import direct
from sk_rminar._models.direct.copula import normal_scores
from sk_rminar._models.direct.filters import Cells, Filters
from sk_rminar._models.direct.regression import MAX_ROWS, Weights, with_rounding
from sk_rminar._models.direct.scaling import points

_ROWS_PER_VALUE = 8
_MAX_WEIGHT = 5.0  # of a row, over the mean weight
# The copula's rows come in blocks that share an origin.
_BLOCK_ROWS = 4000
_BLOCK_SERIES = 8
_BLOCK_HORIZONS = 10
_LEAST_KNOWN = 3  # points before a block's origin


class Blocks(NamedTuple):
    cells: Array  # (series, known, position) of the forecasts that have an outcome
    exists: Array  # by block, series and horizon
    ahead: Array  # by block and horizon


def draw_cells(
    values: Batch, horizon: int, most: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """``(series, known, position)`` in random order, and the number of values that could be drawn.

    A target's chance grows as the root of its time, and a horizon's falls as its root.
    """
    first = series_stats(values).leading_gaps
    series, position = points(np.minimum(first + 1, values.length), values.length)
    usable = np.flatnonzero(~np.isnan(values.values[values.start[series] + position]))
    if not len(usable):
        return np.zeros((3, 0), dtype=np.int64), 0
    start = np.searchsorted(
        covered_steps(values.first_step, values.first_step + values.length), values.first_step
    )
    chance = np.cumsum(np.sqrt((start[series] + position + 1.0)[usable]))
    size = min(most, _ROWS_PER_VALUE * len(usable))
    drawn = usable[np.searchsorted(chance, rng.random(size) * chance[-1])]
    series = series[drawn]
    position = position[drawn]
    furthest = ((position - first[series]) // 2).clip(1, horizon)
    root = rng.uniform(np.sqrt(0.5), np.sqrt(furthest + 0.5))
    ahead = np.rint(root**2).astype(np.int64).clip(1, furthest)
    return np.stack([series, position - ahead + 1, position]), len(usable)


def draw_blocks(values: Batch, horizon: int, rng: np.random.Generator) -> Blocks:
    """From the later two thirds of the history."""
    steps = covered_steps(values.first_step, values.first_step + values.length)
    n = len(values)
    width = min(n, _BLOCK_SERIES)
    horizon = max(min(horizon, len(steps) // 3), 1)
    depth = min(horizon, _BLOCK_HORIZONS)
    origins = steps[len(steps) // 3 : -horizon]
    count = min(_BLOCK_ROWS // (width * depth), len(origins) * (n // width))
    series = _subsets(n, width, count, rng)[:, :, None]
    ahead = _subsets(horizon, depth, count, rng) + 1
    known = rng.choice(origins, count)[:, None, None] - values.first_step[series] + 1
    cells = np.stack(np.broadcast_arrays(series, known, known + ahead[:, None, :] - 1))
    series, known, position = cells
    exists = known >= series_stats(values).leading_gaps[series] + _LEAST_KNOWN
    exists &= position < values.length[series]
    exists[exists] = ~np.isnan(values.values[(values.start[series] + position)[exists]])
    return Blocks(cells[:, exists], exists, ahead)


def _subsets(n: int, size: int, count: int, rng: np.random.Generator) -> Array:
    """Rows of different numbers below n: increasing draws, moved apart and turned at random."""
    spread = np.sort(rng.integers(n - size + 1, size=(count, size)), axis=1) + np.arange(size)
    return (spread + rng.integers(n, size=(count, 1))) % n


def training_rows(filters: Filters, batch: Batch, cells: Array, n_jobs: int | None) -> Array:
    """A row's weight is the root of its scale: between an equal say and its share of a quantile loss."""
    series, known, position = cells
    scaling = filters.scaling
    given = scaling.known(batch, series, position)
    factor = np.ones(len(series)) if scaling.signed else given.factor
    rows = filters.rows(batch, Cells(series, known, position, factor), n_jobs)
    values = batch.values[batch.start[series] + position]
    rows["target"] = (values * factor / given.factor - given.offset) * scaling.unit[series]
    if len(rows):
        weight = np.sqrt(rows["scale"] + 0.1)
        weight = np.minimum(weight, _MAX_WEIGHT * weight.mean())
        rows["weight"] = weight / weight.mean()
    return rows


def _block_scores(weights: Weights, rows: Array, exists: Array, signed: bool) -> Array:
    n = len(rows)
    out = np.zeros((2, *exists.shape))
    if n:
        parts = np.empty((n, direct.N_COMPONENTS, 3))
        direct.components(weights.widened, rows, parts)
        parts = with_rounding(parts) if signed else parts
        counts = np.full(n, direct.N_COMPONENTS)
        law = Law.of_runs(counts, parts.reshape(-1, 3), np.full(n, not signed), np.full(n, True))
        out[:, exists] = np.nan_to_num(normal_scores(law, rows["target"].round()))
    return out


def train(weights: Weights, filters: Filters, sample: Batch, n_jobs: int | None) -> Weights:
    """The draws have a seed of their own, so that the means do not depend on ``random_state``."""
    rng = np.random.default_rng(0)
    setup = filters.setup
    values = filters.scaling.adjusted_batch(sample)
    cells, n_values = draw_cells(values, setup.horizon, MAX_ROWS, rng)
    blocks = draw_blocks(values, setup.horizon, rng)
    rows = training_rows(filters, sample, np.hstack([cells, blocks.cells]), n_jobs)
    weights = weights.taught(rows[: cells.shape[1]], n_values)
    scores, kept = _block_scores(weights, rows[cells.shape[1] :], blocks.exists, setup.signed)
    return Weights(
        weights.matrix, weights.copula.taught(scores, kept, blocks.ahead), weights.n_values
    )
