"""The result of fitting one model to a batch."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._workspace import Data, pack


class Status(IntEnum):
    """How the fit of one series ended. From ``CONSTANT`` on, it fell back to a constant mean."""

    OK = 0
    NOT_CONVERGED = 1
    CONSTANT = 2
    TOO_SHORT = 3
    SIGNED = 4
    FAILED = 5
    EMPTY = 6


@dataclass
class Fitted:
    """Every array has one row per series."""

    model: Model
    theta: Array  # mean parameters
    lam: Array  # free variance parameters
    basis: Array  # the weight of each basis feature in the variance
    prior: Array  # prior precision of the mean parameters
    init: Array  # the level before the sample
    centre: Array  # means of the regressors
    skip: Array  # leading points that are not part of the series
    positive: Array
    whole: Array
    floor: Array  # least variance that a weight may assume
    mean: Array
    n_known: Array
    rows: Array
    freedom: Array  # mean parameters that this series paid for, the intercept included
    n_iter: Array
    status: Array
    dropped: Array  # the first regressor that the others explain, counted from 1; else 0
    shape: Array | None = None  # histogram of scaled residuals; a single row if pooled
    likelihood_cov: Array | None = None

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def modelled(self) -> Array:
        return self.status <= Status.NOT_CONVERGED

    @property
    def persistence(self) -> Array:
        return self.theta[:, 1 : self.model.n_dynamic].sum(axis=1)

    @property
    def error_var(self) -> Array:
        return self.lam[:, -1] if self.model.multiplicative else np.zeros(len(self))

    def take(self, rows: Array | slice) -> "Fitted":
        arrays: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        if self.model.pooled:
            del arrays["shape"]
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def trim(self, batch: Batch) -> Batch:
        skip = np.minimum(self.skip, batch.length)
        return batch.window(skip, batch.length - skip)

    def pack(self, trimmed: Batch, horizon: int = 0, future: Array | None = None) -> Data:
        return pack(self.model, trimmed, self.positive, self.floor, self.centre, horizon, future)
