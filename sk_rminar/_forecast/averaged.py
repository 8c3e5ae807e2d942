"""The average of two forecasts: a future comes from one or the other, by chance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Predictive, Request

_CELLS_AT_ONCE = 50_000


@dataclass(eq=False)
class AveragedPredictive(Predictive):
    """``weight``, by case, is that of ``first``."""

    request: Request
    first: Predictive
    second: Predictive
    weight: Array

    @property
    def is_integer(self) -> Array:
        return self.first.is_integer & self.second.is_integer

    def take(self, cases: Array) -> "AveragedPredictive":
        parts = self.first.take(cases), self.second.take(cases)
        return AveragedPredictive(self.request.take(cases)[1], *parts, self.weight[cases])

    def _average(self, ask: Callable[[Predictive], Array]) -> Array:
        first = ask(self.first)
        second = ask(self.second)
        weight = self.weight.reshape(-1, *[1] * (first.ndim - 1))
        return weight * first + (1 - weight) * second

    def _disagreement(self) -> Array:
        """Its square is the variance that not knowing which forecast is right adds."""
        spread = np.sqrt(self.weight * (1 - self.weight))
        return spread[:, None] * (self.first.mean() - self.second.mean())

    def mean(self) -> Array:
        return self._average(lambda part: part.mean())

    def var(self) -> Array:
        return self._average(lambda part: part.var()) + self._disagreement() ** 2

    def covariances(self) -> Array:
        gap = self._disagreement()
        return self._average(lambda part: part.covariances()) + gap[:, :, None] * gap[:, None]

    def law(self) -> Law:
        weight = np.repeat(self.weight, self.steps.shape[1])
        return self.first.law().mixed_with(self.second.law(), weight)

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        n, width = self.steps.shape
        blocks = np.array_split(np.arange(n), min(-(-n * width // _CELLS_AT_ONCE), n))
        parts = [self] if len(blocks) == 1 else map(self.take, blocks)
        found = [part.law().quantiles(levels, tolerance) for part in parts]
        return np.concatenate(found).reshape(n, width, len(levels))

    def total(self) -> Law:
        return self.first.total().mixed_with(self.second.total(), self.weight)

    def paths(self, n_paths: int) -> Array:
        """Path j takes the same side in every series, so that it stays one future of the panel.

        Only the second's paths move with other series, so the first's are put in their order.
        """
        rng = np.random.default_rng([self.request.seed, 2])
        chance = (rng.permutation(n_paths) + rng.random()) / n_paths
        is_first = chance < self.weight[:, None, None]
        first = self.first.paths(n_paths)
        second = self.second.paths(n_paths)
        size = first.sum(axis=1)  # it also breaks ties, in an order that no other series shares
        rank = np.lexsort((size, second.sum(axis=1))).argsort()
        order = np.take_along_axis(size.argsort(), rank, axis=1)
        return np.where(is_first, np.take_along_axis(first, order[:, None], axis=2), second)
