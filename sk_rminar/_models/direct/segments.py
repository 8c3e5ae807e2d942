"""The parts of some series that a pass reads, laid along one timeline."""

from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array, covered_steps
from sk_rminar._data.batch import Batch
from sk_rminar._models.direct.scaling import Scaling


class Segments(NamedTuple):
    """Position t of series i is ``values[offset[i] + t]``, at the step ``steps[place[i] + t]``.

    Positions from ``earliest[i]`` can be read, and those from ``begin[i]`` to ``end[i]`` are new.
    """

    steps: Array
    place: Array
    earliest: Array
    begin: Array
    end: Array
    # These come from ``read``.
    values: Array | None = None
    weights: Array | None = None
    neighbour_mean: Array | None = None
    offset: Array | None = None

    @classmethod
    def of(cls, batch: Batch, begin: Array, before: int, after: int) -> Self:
        """With so many points ``before`` the new ones, and so many steps ``after`` them."""
        earliest = np.maximum(begin - before, 0)
        steps = covered_steps(batch.first_step + earliest, batch.first_step + batch.length + after)
        place = np.searchsorted(steps, batch.first_step + earliest) - earliest
        return cls(steps, place, earliest, begin, batch.length)

    def read(self, batch: Batch, scaling: Scaling, rows: slice = slice(None)) -> Self:
        """With the values of these series. Those of a large panel at once would double its memory."""
        found = scaling.take(rows).adjusted(batch.take(rows), self.earliest[rows])
        offset = np.zeros_like(self.end)
        offset[rows] = found.offset
        weights = None if scaling.signed else found.weights
        return self._replace(
            values=found.values, weights=weights, neighbour_mean=found.neighbour_mean, offset=offset
        )
