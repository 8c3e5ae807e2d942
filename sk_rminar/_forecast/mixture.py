"""A mixture of forecasts, each of which covers some of the cases."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise


class WeightedForecast(NamedTuple):
    cases: Array  # increasing
    weight: Array  # by case, above 0
    forecast: Predictive


def mix(request: Request, parts: Sequence[WeightedForecast]) -> Predictive:
    """The mixture, or its only part if that is of the same values. Each case's weights add up to 1."""
    parts = [part for part in parts if len(part.cases)]
    if len(parts) == 1 and parts[0].forecast.request.batch.values is request.batch.values:
        return parts[0].forecast
    return Mixture(request, parts)


@dataclass(eq=False)
class Mixture(Predictive):
    """The future of a case comes from one of its parts, chosen with the parts' weights."""

    request: Request
    parts: Sequence[WeightedForecast]

    def _average(self, ask: Callable[[WeightedForecast], Array]) -> Array:
        answers = [ask(part) for part in self.parts]
        out = np.zeros((len(self.request), *answers[0].shape[1:]))
        for part, answer in zip(self.parts, answers, strict=True):
            out[part.cases] += (part.weight * answer.T).T
        return out

    def _mixed_law(self, ask: Callable[[Predictive], Law], width: int) -> Law:
        cells = np.arange(len(self.request) * width).reshape(-1, width)
        return Law.join(
            [ask(part.forecast) for part in self.parts],
            np.concatenate([cells[part.cases].ravel() for part in self.parts]),
            np.concatenate([np.repeat(part.weight, width) for part in self.parts]),
        )

    @property
    def is_integer(self) -> Array:
        return self._average(lambda part: ~part.forecast.is_integer) == 0

    def take(self, cases: Array) -> Predictive:
        parts = []
        for part in self.parts:
            _, place, kept = np.intersect1d(cases, part.cases, True, return_indices=True)
            if len(kept):
                parts.append(WeightedForecast(place, part.weight[kept], part.forecast.take(kept)))
        return mix(self.request.take(cases)[1], parts)

    def mean(self) -> Array:
        return self._average(lambda part: part.forecast.mean())

    def stages(self) -> Array:
        return self._average(lambda part: part.forecast.stages())

    def _deviations(self) -> Callable[[WeightedForecast], Array]:
        """How far a part's mean is from the mixture's. It is 0 for a lone part, even if infinite."""
        mean = self.mean()
        return lambda p: np.where(p.weight[:, None] < 1, p.forecast.mean() - mean[p.cases], 0)

    @np.errstate(over="ignore", invalid="ignore")
    def var(self) -> Array:
        deviation = self._deviations()
        return self._average(lambda part: part.forecast.var() + deviation(part) ** 2)

    @np.errstate(over="ignore", invalid="ignore")
    def covariances(self) -> Array:
        deviation = self._deviations()

        def second_moments(part: WeightedForecast) -> Array:
            gap = deviation(part)
            return part.forecast.covariances() + gap[:, :, None] * gap[:, None]

        return self._average(second_moments)

    def law(self) -> Law:
        return self._mixed_law(lambda forecast: forecast.law(), self.steps.shape[1])

    def total(self) -> Law:
        return self._mixed_law(lambda forecast: forecast.total(), 1)

    def correlate(self, noise: Array) -> Array:
        return self._average(lambda part: part.forecast.correlate(noise[part.cases]))


class Partition(Mixture):
    """A mixture in which each case has one part, and so keeps that part's own paths."""

    def take(self, cases: Array) -> Predictive:
        taken = super().take(cases)
        return Partition(taken.request, taken.parts) if type(taken) is Mixture else taken

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        return self._average(lambda part: part.forecast.paths(n_paths, noise))
