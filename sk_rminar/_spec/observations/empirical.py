"""A law shaped like the scaled residuals."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._spec.observations.base import Observation, Residuals, shape_parts

# Bins of a scaled residual z are equal steps of asinh(2z): fine in the middle, wide in the tails.
_BIN_WIDTH = 0.12
_FIRST_BIN = -30
_N_BINS = 76
_LARGEST_RESIDUAL = 1e3
_PRIOR_RESIDUALS = 4.0  # the two-moment law enters with the weight of this many


@dataclass(frozen=True)
class Empirical(Observation):
    """A histogram of the Pearson residuals, at each step's own mean and variance."""

    def fit(self, residuals: Residuals) -> Array:
        """The count, sum and sum of squares in each bin."""
        z = (residuals.y - residuals.mean) / np.sqrt(residuals.var)
        z = np.clip(z, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        bins = np.clip(np.floor(np.arcsinh(2 * z) / _BIN_WIDTH) - _FIRST_BIN, 0, _N_BINS - 1)
        slot = bins.astype(int) + _N_BINS * residuals.owner
        size = residuals.n_laws * _N_BINS
        sums = [np.bincount(slot, residuals.copies * z**power, size) for power in range(3)]
        return np.stack(sums, axis=-1).reshape(residuals.n_laws, _N_BINS, 3).astype(float)

    def components(self, statistics: Array) -> Array:
        """A part for each bin, moved so that they have mean 0."""
        count, total, squares = np.moveaxis(statistics, -1, 0)
        centre = total / np.maximum(count, 1)
        n = count.sum(axis=1, keepdims=True)
        offset = total.sum(axis=1, keepdims=True) / np.maximum(n, 1)
        width = np.maximum(squares / np.maximum(count, 1) - centre**2, 0) + 1e-4 * (1 + centre**2)
        weight = count / (n + _PRIOR_RESIDUALS)
        bins = shape_parts(weight, sd_times=centre - offset, var_times=width)
        return np.hstack([bins, shape_parts(_PRIOR_RESIDUALS / (n + _PRIOR_RESIDUALS))])
