"""The forecast: everything that can be asked of the future, or the past, of fitted series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.law import Law


@dataclass(frozen=True, eq=False)
class Request:
    """Case ``c`` is a forecast of series ``owner[c]`` from its first ``known[c]`` points.

    A series' cases stand together, earliest first. Steps increase, and 0 or less is in the sample.
    Regressors come from the batch as far as it goes, and then from ``future``.
    """

    batch: Batch
    owner: Array
    known: Array
    steps: Array  # by case
    future: Array | None = None  # by series, step after the batch's end, and column
    seed: int = 0
    n_jobs: int | None = None
    max_paths: int | None = None  # simulates every law with at most this many

    @classmethod
    def from_ends(
        cls,
        batch: Batch,
        steps: Array,
        future: Array | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> "Request":
        """One case for each series, from all its points."""
        return cls(batch, np.arange(len(batch)), batch.length, steps, future, seed, n_jobs)

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, cases: Array | slice) -> tuple[Array, "Request"]:
        """``(series, request)``: these cases, over just the series that they need."""
        owner = self.owner[cases]
        is_first = np.diff(owner, prepend=-1) != 0
        series = owner[is_first]
        return series, replace(
            self,
            batch=self.batch.take(series),
            owner=np.cumsum(is_first) - 1,
            known=self.known[cases],
            steps=self.steps[cases],
            future=None if self.future is None else self.future[series],
        )


class Predictive(ABC):
    """Results are by case and step. A *cell* is one step of one case, counted row by row."""

    request: Request

    @property
    def steps(self) -> Array:
        return self.request.steps

    @property
    @abstractmethod
    def is_integer(self) -> Array:
        """By case, whether its values are whole numbers."""

    @abstractmethod
    def take(self, cases: Array) -> "Predictive":
        """Of these increasing cases."""

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def var(self) -> Array: ...

    @abstractmethod
    def covariances(self) -> Array:
        """By case, the covariance matrix of its steps, which must lie ahead."""

    @abstractmethod
    def law(self) -> Law:
        """Of every cell."""

    @abstractmethod
    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        """By case, step and level: those of ``law``, without holding all of it at once."""

    @abstractmethod
    def total(self) -> Law:
        """By case, the law of the sum over its steps, which must lie ahead."""

    @abstractmethod
    def paths(self, n_paths: int) -> Array:
        """Draws by case, step and path. The steps must lie ahead."""


@dataclass(eq=False)
class Joined(Predictive):
    """Cases that follow different models. Part ``k`` has the increasing cases ``cases[k]``."""

    request: Request
    cases: Sequence[Array]
    parts: Sequence[Predictive]

    def _each(self, ask: Callable[[Predictive], Array]) -> Array:
        return gather(self.cases, [ask(part) for part in self.parts])

    def _laws(self, laws: list[Law], width: int) -> Law:
        cases = np.concatenate(self.cases)
        return Law.join(laws, ragged_range(cases * width, np.full(len(cases), width)))

    @property
    def is_integer(self) -> Array:
        return self._each(lambda part: part.is_integer)

    def take(self, cases: Array) -> Predictive:
        places = [np.flatnonzero(np.isin(cases, own)) for own in self.cases]
        kept = [
            (place, part.take(np.searchsorted(own, cases[place])))
            for place, own, part in zip(places, self.cases, self.parts, strict=True)
            if len(place)
        ]
        return (
            kept[0][1]
            if len(kept) == 1
            else Joined(self.request.take(cases)[1], *zip(*kept, strict=True))
        )

    def mean(self) -> Array:
        return self._each(lambda part: part.mean())

    def var(self) -> Array:
        return self._each(lambda part: part.var())

    def covariances(self) -> Array:
        return self._each(lambda part: part.covariances())

    def law(self) -> Law:
        return self._laws([part.law() for part in self.parts], self.steps.shape[1])

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        return self._each(lambda part: part.quantiles(levels, tolerance))

    def total(self) -> Law:
        return self._laws([part.total() for part in self.parts], 1)

    def paths(self, n_paths: int) -> Array:
        return self._each(lambda part: part.paths(n_paths))


def gather(rows: Sequence[Array], values: Sequence[Array]) -> Array:
    """Put the parts' values back in order. Together the parts have every row once."""
    if len(rows) == 1:
        return values[0]
    return np.concatenate(values)[np.argsort(np.concatenate(rows))]
