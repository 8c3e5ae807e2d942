"""A law for steady data with a few wild values, whose variance belongs in a tail."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._spec.observations.base import Observation, Residuals, shape_parts

_WILD = 16.0  # times the mean square of the other scaled residuals
_MOST_WILD = 0.1  # of the rows
_TRIMMINGS = 6
# Times the share of wild values, which makes the tail smooth and not a second peak.
_TAIL_WEIGHT = 2.0
_LEAST_TAIL = 0.05  # of the variance


@dataclass(frozen=True)
class Reshaped(Observation):
    """Stands in for a law that the residuals contradict. Its shape is given, not fitted."""

    replaced: Observation
    n_paths = 1000

    def needs_paths(self, variation: Array, inherited: Array) -> Array:
        own = super().needs_paths(variation, inherited)
        return own & self.replaced.needs_paths(variation, inherited)


def bulk_and_tail(residuals: Residuals, non_negative: Array) -> Array:
    """Two parts for each law: what the other rows show, and a tail with the rest of the mean and variance."""
    y, mean, var, owner = residuals[:4]
    n = np.maximum(residuals.sums(1.0), 1)
    sd = np.sqrt(var)
    bulk = np.ones(len(y), dtype=bool)
    for turn in range(_TRIMMINGS + 1):
        count = np.maximum(residuals.sums(bulk), 1)
        times = residuals.sums(y * bulk) / np.maximum(residuals.sums(mean * bulk), 1e-300)
        times = np.where(non_negative, times, 1.0)
        moved = np.where(non_negative, 0.0, residuals.sums((y - mean) / sd * bulk) / count)
        squares = (y - times[owner] * mean - moved[owner] * sd) ** 2 / var
        width = residuals.sums(squares * bulk) / count
        is_inlier = squares <= _WILD * width[owner]
        if turn < _TRIMMINGS:
            bulk = np.where((residuals.sums(~is_inlier) <= _MOST_WILD * n)[owner], is_inlier, bulk)
    tail = _TAIL_WEIGHT * np.maximum(n - count, 1) / (n + _TAIL_WEIGHT)
    times = np.minimum(times, 1.0)
    odds = (1 - tail) / tail
    # The variance between the parts, over the tail's weight and the bulk's squared move.
    between = odds * (1 + odds)
    room = np.maximum(1 - (1 - tail) * width, _LEAST_TAIL) / tail
    typical = residuals.sums(mean * mean / var) / n
    room = np.maximum(room - between * (moved**2 + (1 - times) ** 2 * typical), room / 4)
    parts = (
        shape_parts(1 - tail, times, moved, width),
        shape_parts(tail, 1 + odds * (1 - times), -odds * moved, room),
    )
    return np.stack(parts, axis=1)
