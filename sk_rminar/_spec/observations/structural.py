"""The law that drawing the coefficients gives."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._spec.observations.base import Observation


@dataclass(frozen=True)
class Structural(Observation):
    """The first step is an exact convolution where that can be listed, and the rest are drawn."""

    sampler = "structural"

    def needs_paths(self, variation: Array, inherited: Array) -> Array:
        return np.ones(variation.shape, dtype=bool)
