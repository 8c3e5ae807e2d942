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

    values: Array
    weights: Array | None
    neighbour_mean: Array | None
    offset: Array
    steps: Array
    place: Array
    earliest: Array
    begin: Array
    end: Array

    @classmethod
    def of(cls, batch: Batch, scaling: Scaling, begin: Array, before: int, after: int) -> Self:
        """With so many points ``before`` the new ones, and so many steps ``after`` them."""
        earliest = np.maximum(begin - before, 0)
        end = batch.length
        values, neighbour_mean, factors, offset = scaling.adjusted(batch, earliest)
        steps = covered_steps(batch.first_step + earliest, batch.first_step + end + after)
        place = np.searchsorted(steps, batch.first_step + earliest) - earliest
        weights = None if scaling.signed else factors
        return cls(values, weights, neighbour_mean, offset, steps, place, earliest, begin, end)
