"""Normal equations that are solved without being formed, for equations with many shared columns.

Factorising a block for each of d series costs d³, and a product with the lags they share d².
"""

from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector.blocks import BlockSystem, ParameterRoles
from sk_rminar._models.vector.columns import Columns
from sk_rminar._models.vector.limits import TINY

_REDUCTION = 1e-5  # of the squared residual in one step; later rounds remove what is left
_MAX_ITERATIONS = 200  # reached only where there are hardly more rows than columns


class IterativeSystem(BlockSystem):
    """A ``BlockSystem`` for one step, by conjugate gradients with the diagonal as preconditioner."""

    def __init__(self, columns: Columns, weights: Array, roles: ParameterRoles) -> None:
        self.columns = columns
        self.weights = weights if columns.scale is None else weights * columns.scale**2
        self.target: Array | None = None
        self._arrange(columns.squared().dot(self.weights), roles)

    def times(self, step: Array) -> Array:
        out = np.zeros(step.shape)
        moves = step.any(axis=1)  # most series are solved long before the last
        rows: Any = slice(None) if moves.all() else np.flatnonzero(moves)
        if moves.any():
            columns = self.columns.take(rows)
            values = columns.times(step[rows])
            values *= self.weights[rows]
            out[rows] = columns.dot(values)
        return out

    def _inner(self, one: list[Array], other: list[Array]) -> Array:
        """The inner product: a column by series, or one number if a parameter joins them."""
        own = (one[0] * other[0]).sum(axis=1, keepdims=True)
        return own.sum() + one[1] @ other[1] if len(self.common_at) else own

    def _eliminate(self, own: Array, common: Array, free: tuple[Array, Array]) -> list[Array]:
        def plus(one: list[Array], size: Array, other: list[Array]) -> list[Array]:
            return [one[0] + size * other[0], one[1] + size.flat[0] * other[1]]

        inverse = [free[k] / np.maximum(self.diagonal[k], TINY) for k in range(2)]
        residual = [own[..., 0], common[..., 0]]
        x = [0 * part for part in residual]
        direction = [inverse[k] * residual[k] for k in range(2)]
        norm = self._inner(residual, direction)
        if self.target is None:  # later active sets then need only a few iterations more
            self.target = _REDUCTION * norm
        for _ in range(_MAX_ITERATIONS):
            if not (going := norm > self.target).any():
                break
            direction[0] *= going
            product = self._product(direction)
            curvature = self._inner(direction, product)
            size = norm * (going & (curvature > 0)) / np.maximum(curvature, TINY)
            x = plus(x, size, direction)
            residual = plus(residual, -size, product)
            scaled = [inverse[k] * residual[k] for k in range(2)]
            last = np.maximum(norm, TINY)
            norm = self._inner(residual, scaled)
            direction = plus(scaled, norm * going / last, direction)
        return [part[..., None] for part in x]

    def _prior_share(self) -> Array:
        """Hutchinson's estimate of the trace, from one fixed vector of signs."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.precision.shape)
        probe = signs * np.sqrt(self.precision)
        none = np.zeros_like(self.free[1])
        solved = self._eliminate(probe[..., None], 0.0 * none[:, None], (self.free[0], none))[0]
        return (probe * solved[..., 0]).sum(axis=1)
