"""The result of fitting one model to a batch."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.status import Status
from sk_rminar._spec.spec import Method, Spec


@dataclass(eq=False)
class Fitted:
    """The estimates of one model for a batch. Every array has one row per series."""

    spec: Spec
    method: Method
    theta: Array  # mean parameters
    lam: Array  # free variance parameters
    basis: Array  # the weight of each basis feature in the variance
    prior: Array  # prior precision of the mean parameters
    start_level: Array  # the level before the sample
    centre: Array  # means of the regressors
    skip: Array  # leading points that are not part of the series
    non_negative: Array
    is_integer: Array
    floor: Array  # least variance that a weight may assume
    mean: Array  # of the known values
    n_known: Array
    n_rows: Array  # that the fit used, by their weights
    freedom: Array  # mean parameters that this series paid for, the intercept included
    n_iter: Array  # passes
    status: Array  # a Status
    dropped: Array  # the first regressor that the others explain, counted from 1; else 0
    length: Array  # of the sample, before it is trimmed
    n_nonzero: Array
    near_closed_threshold: Array  # below this scale a value tells less about the level
    law_statistics: Array | None = None  # what the observation law learned; one row if pooled
    likelihood_cov: Array | None = None  # of the parameters, after INAR's method='ml'
    # The phases of the shortest season that never have a count, as bits.
    closed: Array | None = None
    timed_centre: Array | None = None  # means of the calendar's columns, if any is centred
    zero_share: Array | None = None  # the chance of an extra zero, if the model has those
    closed_share: Array | None = None  # of an open step's mean, at a closed phase
    # The log of a factor on a forecast's standard deviation, on 1 and the calendar's columns.
    variance_season: Array | None = None

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def modelled(self) -> Array:
        return self.status <= Status.NOT_CONVERGED

    @property
    def keeps_returns(self) -> bool:
        """Whether the estimates are the paper's, which take returns as they are. Forecasts never do."""
        spec = self.spec
        return spec.is_autoregression and not (spec.variance.non_negative or self.method.pooled)

    def without_returns(self, values: Array, series: Array | int) -> Array:
        """Read these values of these series as a forecast does."""
        return np.where(self.non_negative[series], np.maximum(values, 0), values)

    @property
    def persistence(self) -> Array:
        return self.theta[:, 1 : self.spec.n_dynamic].sum(axis=1)

    @property
    def error_var(self) -> Array:
        """The variance of a multiplicative error, which is the last variance parameter; else 0."""
        return self.lam[:, -1] if self.spec.dynamics.multiplicative else np.zeros(len(self))

    @property
    def variance_feedback(self) -> Array:
        """GARCH's coefficient of the last variance, which is the last variance parameter; else 0."""
        return self.lam[:, -1].copy() if self.spec.variance.garch else np.zeros(len(self))

    @property
    def absorbing(self) -> slice:
        """The parameters that were fitted times 1 + σ², to keep a multiplicative variance linear."""
        variance = self.spec.layout.variance
        return (
            slice(variance.start, variance.stop - 1)
            if self.spec.dynamics.multiplicative
            else slice(0)
        )

    @property
    def kept(self) -> Array:
        """The chance that a value is no extra zero."""
        return np.ones(len(self)) if self.zero_share is None else 1 - self.zero_share

    @property
    def coefficients(self) -> Array:
        """The mean parameters as users know them: those of the values that are no extra zeros."""
        dynamics = self.spec.dynamics
        feedback = self.spec.layout.feedback
        if self.zero_share is None or dynamics.multiplicative:
            return self.theta
        theta = self.theta.copy()
        if dynamics.log_link:
            theta[:, 0] -= (1 - theta[:, feedback].sum(axis=1)) * np.log(self.kept)
        else:
            theta[:, : self.spec.n_terms] /= self.kept[:, None]
            theta[:, feedback] = self.theta[:, feedback]
        return theta

    @property
    def params(self) -> Array:
        """The parameters as users know them, in the order of ``spec.names``."""
        law = self.spec.observation
        own = np.full((len(self), len(law.names)), np.nan)
        if self.law_statistics is not None:
            own[:] = law.parameters(self.law_statistics)
        zeros = [] if self.zero_share is None else [self.zero_share[:, None]]
        values = np.hstack([self.coefficients, self.lam, *zeros, own])
        values[:, self.absorbing] /= 1 + self.error_var[:, None]
        return values

    def take(self, rows: Array | slice) -> "Fitted":
        arrays: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(self)}
        if self.method.pooled:
            del arrays["law_statistics"]
        arrays = {name: a[rows] for name, a in arrays.items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    def with_rows(self, rows: Array, other: "Fitted") -> "Fitted":
        """Copy the fit, with these rows replaced by those of another fit of the model."""
        arrays: dict[str, Any] = {}
        for name in (field.name for field in fields(self)):
            old = getattr(self, name)
            new = getattr(other, name)
            is_shared = name == "law_statistics" and self.method.pooled
            if is_shared or not (isinstance(old, np.ndarray) or isinstance(new, np.ndarray)):
                continue
            if old is None:
                old = np.zeros((len(self), *new.shape[1:]), new.dtype)
            arrays[name] = old.copy()
            arrays[name][rows] = 0 if new is None else new
        return replace(self, **arrays)

    def sample(self, batch: Batch) -> Batch:
        """Cut a batch to the points that were fitted, so that a backtest cannot see its future."""
        return batch.window(0, np.minimum(self.length, batch.length))

    def trim(self, batch: Batch) -> Batch:
        """Drop the leading points that are not part of each series."""
        if not self.skip.any():
            return batch
        skip = np.minimum(self.skip, batch.length)
        return batch.window(skip, batch.length - skip)
