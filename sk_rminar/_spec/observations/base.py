"""What an observation law is."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sk_rminar._common import Array

# Averaging one-step laws over paths needs far fewer of them than counting draws does.
AVERAGED_PATHS = 500
COUNTED_PATHS = 4000


class Residuals(NamedTuple):
    """The rows of a fit with their one-step moments. Row ``k`` belongs to law ``owner[k]``."""

    y: Array
    mean: Array
    var: Array
    owner: Array
    n_laws: int  # one for each series, or one in all if they are pooled
    copies: Array | float = 1.0  # the equal rows that each stands for

    def sums(self, values: ArrayLike) -> Array:
        weights = np.broadcast_to(np.multiply(values, self.copies), self.y.shape)
        return np.bincount(self.owner, weights, self.n_laws)


def shape_parts(
    weight: ArrayLike,
    mean_times: ArrayLike = 1.0,
    sd_times: ArrayLike = 0.0,
    var_times: ArrayLike = 1.0,
    mean_squared_times: ArrayLike = 0.0,
) -> Array:
    """Parts of a mixture, by law and part, in terms of a step's own mean and variance.

    A part is the two-moment law of mean ``mean_times·mean + sd_times·sd`` and variance
    ``var_times·var + mean_squared_times·mean²``. The weights sum to 1, and must keep the mean.
    """
    columns = np.broadcast_arrays(weight, mean_times, sd_times, var_times, mean_squared_times)
    return np.stack(columns, axis=-1).astype(float)


@dataclass(frozen=True)
class Observation:
    """The law of one step, given its mean and variance.

    A new law defines ``fit`` and ``components``. Quantiles, paths, totals, pooling, Dask and
    saving then follow.
    """

    names: ClassVar[tuple[str, ...]] = ()  # of its own parameters
    sampler: ClassVar[str] = "shaped"  # or "two_moments", or "structural"
    n_paths: ClassVar[int] = COUNTED_PATHS
    # A later step keeps the one-step form, at its own exact moments, while its conditional variance
    # varies by less than this share over paths, and less than this share comes from earlier steps.
    max_variation: ClassVar[float] = 0.3
    max_inherited: ClassVar[float] = 0.5

    @property
    def is_fitted(self) -> bool:
        """Whether it learns anything from the residuals."""
        return self.sampler == "shaped"

    def fit(self, residuals: Residuals) -> Array:
        """Statistics with a row for each law. They must add up over parts of the data."""
        raise NotImplementedError

    def components(self, statistics: Array) -> Array:
        """The ``shape_parts`` of each law."""
        raise NotImplementedError

    def parameters(self, statistics: Array) -> Array:
        """By law, the values of ``names``."""
        return np.zeros((len(statistics), 0))

    def needs_paths(self, variation: Array, inherited: Array) -> Array:
        return ~((variation <= self.max_variation) & (inherited <= self.max_inherited))
