"""The laws that use nothing but the mean and the variance."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._spec.observations.base import AVERAGED_PATHS, Observation


@dataclass(frozen=True)
class TwoMoment(Observation):
    """Each step is the two-moment law, given the steps before it."""

    sampler = "two_moments"
    n_paths = AVERAGED_PATHS

    def needs_paths(self, variation: Array, inherited: Array) -> Array:
        return ~(variation <= self.max_variation)


@dataclass(frozen=True)
class Marginal(TwoMoment):
    """Each step is the two-moment law given the data alone, so quantiles need no paths."""

    def needs_paths(self, variation: Array, inherited: Array) -> Array:
        return ~np.isfinite(variation)  # an infinite variance has no such law
