"""A law with extra zeros."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._spec.observations.base import COUNTED_PATHS, shape_parts
from sk_rminar._spec.observations.outliers import Reshaped


@dataclass(frozen=True)
class ZeroInflated(Reshaped):
    """A law with extra zeros, whose shape comes from the fit's share of them."""

    n_paths = COUNTED_PATHS


def zeros_and_rest(share: Array) -> Array:
    """Two parts for each share: zero, and the law that completes the mean and the variance."""
    kept = 1 - share
    rest = shape_parts(kept, 1 / kept, 0.0, 1 / kept, -share / kept**2)
    return np.stack([shape_parts(share, 0.0, 0.0, 0.0), rest], axis=1)
