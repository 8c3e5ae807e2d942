"""The matrix that turns a row's inputs into weights and a law, and how it is learned."""

from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._kernels import direct
from sk_rminar._models.direct.copula import Copula
from sk_rminar._models.recursive.fitting.pooling import Pool

MAX_ROWS = 10_000
# Few steps, and fewer on little data, so that a short series keeps the prior.
_BATCH = 256
_MAX_STEPS = 90
_EPOCHS = 3
# every row informs the intercepts, so they move fastest
_RATE = 0.003
_INTERCEPT_RATE = 0.027
_PRIOR_PRECISION = 400.0
_HALF_WAY = 2500  # with this many values a fit goes half way from the prior: few hold few episodes
# New errors exceed fitted ones. These are added to the components' log weights, shifts and log spreads.
_WIDENING = np.array([0] * 8 + [0.05, 0.05, 0.3, 0.1], dtype=np.float32)
# of Adam
_MOMENTUM = 0.9
_SQUARE_MEMORY = 0.99
_WARM_UP = 10


@dataclass(frozen=True, eq=False)
class Weights:
    """All that is learned from the errors of a panel."""

    matrix: Array  # by input and output; the last input is the constant 1
    copula: Copula
    n_values: int = 0  # that it has seen, beyond the simulated ones
    effects: Pool | None = None  # of regressors and holidays, after pretraining

    @property
    def widened(self) -> Array:
        """The matrix that forecasts use."""
        matrix = self.matrix.copy()
        matrix[-1, -len(_WIDENING) :] += _WIDENING
        return matrix

    def taught(self, rows: Array, n_values: int) -> Self:
        """Moved toward rows that were drawn from this many values."""
        steps = min(_MAX_STEPS, _EPOCHS * n_values // _BATCH)
        rate = np.full((len(self.matrix), 1), _RATE, dtype=np.float32)
        rate[-1] = _INTERCEPT_RATE
        pull = _PRIOR_PRECISION / np.clip(n_values, 1, MAX_ROWS).item()
        found = descend(self.matrix, rows, np.arange(len(rows)), steps, _BATCH, rate, pull)
        matrix = self.matrix + (found - self.matrix) * (n_values / (n_values + _HALF_WAY))
        return replace(self, matrix=matrix, n_values=self.n_values + n_values)


@cache
def prior() -> Weights:
    """Learned from simulated panels, by benchmarks/direct_prior.py."""
    with files(__package__).joinpath("prior.npy").open("rb") as file:
        return Weights(np.load(file), Copula.prior())


def descend(
    start: Array,
    rows: Array,
    order: Array,
    steps: int,
    batch: int,
    rate: Array | float,
    pull: float,
) -> Array:
    """Adam with a pull back to the start, and a rate that warms up and then falls to zero."""
    matrix = start.copy()
    slope, velocity, square = np.zeros((3, *matrix.shape), dtype=np.float32)
    for k in range(1, steps + 1):
        first = (k - 1) * batch % max(len(order) - batch + 1, 1)
        direct.gradient(matrix, rows, order[first : first + batch], slope)
        total = slope / batch + pull * (matrix - start)
        velocity += (1 - _MOMENTUM) * (total - velocity)
        square += (1 - _SQUARE_MEMORY) * (total * total - square)
        pace = min(k / _WARM_UP, 1) * (1 - (k - 1) / steps) / (1 - _MOMENTUM**k)
        matrix -= rate * pace * velocity / (np.sqrt(square / (1 - _SQUARE_MEMORY**k)) + 1e-3)
    return matrix


def with_rounding(components: Array) -> Array:
    """Components of signed whole numbers, with the variance that rounding adds."""
    weight, mean, excess = np.moveaxis(components, -1, 0)
    least = (mean % 1) * (1 - mean % 1)
    var = np.where(excess >= 1, excess + 1 / 6, least + excess * (7 / 6 - least))
    return np.stack([weight, mean, var], axis=-1)
