"""Damping for weights that would otherwise swing back and forth between rounds."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector.limits import TINY

_UNDAMPED_ROUNDS = 3  # the first moves are far from linear, and are taken whole
_MIN_STEP_SIZE = 0.02  # so that a fit never stalls
# A reversal that is still this share of the smallest move so far lowers the ceiling by the decay.
_NO_PROGRESS = 0.5
_CEILING_DECAY = 0.75
_MAX_GROWTH = 2.0  # of the step size in one round


class Relaxation:
    """Aitken's estimate of the best step size, under a ceiling that falls while swings go on."""

    def __init__(self, n_series: int, joint: bool) -> None:
        self.joint = joint
        self.rounds = 0
        self.current, self.ceiling = np.ones((2, n_series))
        self.smallest_move = np.full(n_series, np.inf)
        self.last = np.zeros((n_series, 1))

    def _total(self, by_series: Array) -> Array:
        """In a joint fit give every series the sum, so that all take the same step."""
        return np.full(len(by_series), by_series.sum()) if self.joint else by_series

    def step_size(self, change: Array, moved: Array) -> Array:
        """By series, the share to apply of the ``change`` in its log variances.

        ``moved`` is the squared length of the round's whole move.
        """
        difference = change - self.last
        moved = self._total(moved)
        self.rounds += 1
        if self.rounds > _UNDAMPED_ROUNDS:
            slope, difference_norm, alignment = (
                self._total((a * b).sum(axis=1))
                for a, b in ((self.last, difference), (difference, difference), (self.last, change))
            )
            swings = (alignment < 0) & (moved > _NO_PROGRESS * self.smallest_move)
            self.ceiling[swings] *= _CEILING_DECAY
            best = np.where(slope < 0, -slope / np.maximum(difference_norm, TINY), np.inf)
            wanted = self.current * np.minimum(best, _MAX_GROWTH)
            self.current = np.maximum(np.minimum(wanted, self.ceiling), _MIN_STEP_SIZE)
        self.smallest_move = np.minimum(self.smallest_move, moved)
        self.last = change
        return self.current
