"""Forecasts of a batch whose series follow different models."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.prediction._forecast import Forecast
from sk_rminar.prediction._law import Law


class Group(NamedTuple):
    """The fit of these increasing rows of a batch. Together the groups cover every row once."""

    rows: Array
    fit: Fitted
    notes: Any = None  # how the model was chosen


def gather(groups: Sequence[Group], values: Sequence[Array]) -> Array:
    """Put each group's rows back in the batch's order."""
    if len(groups) == 1:
        return values[0]
    return np.concatenate(values)[np.argsort(np.concatenate([group.rows for group in groups]))]


def select(groups: Sequence[Group], rows: Array) -> list[Group]:
    """The groups of the batch ``take(rows)``."""
    chosen = []
    for group in groups:
        places = np.flatnonzero(np.isin(rows, group.rows))
        if len(places):
            chosen.append(Group(places, group.fit.take(np.searchsorted(group.rows, rows[places]))))
    return chosen


def needs_every_step(groups: Sequence[Group]) -> bool:
    """Whether regressors feed a recursion, so that steps which are not forecast need them too."""
    return any(group.fit.model.inner_regressors for group in groups)


class GroupedForecast:
    """As ``Forecast``, over all the groups."""

    def __init__(
        self,
        groups: Sequence[Group],
        batch: Batch,
        steps: Array,
        future: Array | None,
        seed: int,
        n_jobs: int | None,
    ) -> None:
        self.groups, self.steps = groups, steps
        self.parts = [
            Forecast(
                fit,
                batch.take(rows),
                steps[rows],
                None if future is None else future[rows],
                seed,
                n_jobs,
            )
            for rows, fit, _ in groups
        ]

    def _each(self, ask: Callable[[Forecast], Array]) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # callers report what is not finite
            return gather(self.groups, [ask(part) for part in self.parts])

    def _laws(self, ask: Callable[[Forecast], Law], width: int) -> Law:
        with np.errstate(over="ignore", invalid="ignore"):
            laws = [ask(part) for part in self.parts]
        rows = np.concatenate([group.rows for group in self.groups])
        cells = ragged_range(rows * width, np.full(len(rows), width))
        return laws[0] if len(laws) == 1 else Law.join(laws, cells)

    def series(self, row: int) -> Forecast:
        for (rows, *_), part in zip(self.groups, self.parts, strict=True):
            if row in rows:
                return part.take(np.flatnonzero(rows == row))
        raise IndexError(row)

    def mean(self) -> Array:
        return self._each(Forecast.mean)

    def var(self) -> Array:
        return self._each(lambda part: part.moments[1])

    def covariances(self) -> Array:
        return self._each(Forecast.covariances)

    def quantiles(self, levels: Array) -> Array:
        return self._each(lambda part: part.quantiles(levels))

    def law(self) -> Law:
        return self._laws(Forecast.law, self.steps.shape[1])

    def total(self) -> Law:
        return self._laws(Forecast.total, 1)
