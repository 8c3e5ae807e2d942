"""How far to move weights that would otherwise swing back and forth between passes."""

import numpy as np

from sk_rminar._common import Array

_FREE_ROUNDS = 3  # the first moves are far from linear, and are taken whole
_LEAST = 0.02
# a swing of half the least move so far lowers the ceiling so
_NO_PROGRESS = 0.5
_CAUTION = 0.75


class Relaxation:
    """Aitken's estimate of the best share, under a ceiling that falls while swings go on."""

    def __init__(self, n_series: int, joint: bool) -> None:
        self.joint = joint
        self.rounds = 0
        self.now, self.ceiling = np.ones((2, n_series))
        self.least = np.full(n_series, np.inf)
        self.last = np.zeros((n_series, 1))

    def _total(self, by_series: Array) -> Array:
        return np.full(len(by_series), by_series.sum()) if self.joint else by_series

    def share(self, change: Array, moved: Array) -> Array:
        """By series, of the ``change`` in its log variances. ``moved`` is the size of the round."""
        turn = change - self.last
        moved = self._total(moved)
        self.rounds = self.rounds + 1
        if self.rounds > _FREE_ROUNDS:
            along, turned, again = (
                self._total((a * b).sum(axis=1))
                for a, b in ((self.last, turn), (turn, turn), (self.last, change))
            )
            self.ceiling[(again < 0) & (moved > _NO_PROGRESS * self.least)] *= _CAUTION
            best = np.where(along < 0, -along / np.maximum(turned, 1e-300), np.inf)
            self.now = np.maximum(np.minimum(self.now * np.minimum(best, 2), self.ceiling), _LEAST)
        self.least = np.minimum(self.least, moved)
        self.last = change
        return self.now
