"""The result of fitting the vector model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sk_rminar._common import Array
from sk_rminar._fit.status import Status
from sk_rminar._models.vector.blocks import ParameterRoles
from sk_rminar._models.vector.grid import Centres
from sk_rminar._models.vector.links import sources
from sk_rminar._models.vector.spec import VectorSpec


@dataclass(frozen=True, eq=False)
class VectorFit:
    """The estimates of a vector model. Arrays have a row for each series, even for a shared parameter."""

    spec: VectorSpec
    centres: Centres
    mean_roles: ParameterRoles
    variance_roles: ParameterRoles
    theta: Array  # the mean's parameters
    lam: Array  # the variance's
    loadings: Array  # of the shocks on common factors: their products are the correlations
    start: Array  # the value that stands for the past before the sample
    floor: Array  # least variance that a weight may assume
    widening: Array  # of forecast variances, for the error in the estimates
    intercept_rows: Array  # the rows behind the intercept, which bound how sure a forecast can be
    intercept_weight: Array  # the same rows, each weighed by the effects on the intercept
    is_integer: Array
    n_known: Array
    status: Array
    n_iter: int
    ml: bool  # it maximised the likelihood
    simulates: bool  # later steps' laws come from paths
    common_growth: bool = False  # shocks multiply the means, so only the overdispersion is shared

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def modelled(self) -> Array:
        """By series, whether it has the model, and not a constant mean in its place."""
        return self.status <= Status.NOT_CONVERGED

    @property
    def non_negative(self) -> Array:
        """By series, whether it cannot be negative."""
        return np.full(len(self), self.spec.non_negative)

    @property
    def params(self) -> Array:
        """By series, the parameters in the order of ``spec.names``."""
        return np.hstack([self.theta, self.lam])

    @property
    def active(self) -> Array:
        """By series, which of ``params`` its equation has."""
        return np.hstack([self.mean_roles.active, self.variance_roles.active])

    @property
    def shared(self) -> Array:
        """Which of ``params`` have one value for all series."""
        return np.r_[self.mean_roles.shared, self.variance_roles.shared]

    @cached_property
    def weights(self) -> sparse.csr_array | None:
        """The network's weights at the fitted decay; None for full matrices."""
        return self.spec.links.weights(self.theta[0, -1])

    @cached_property
    def basis(self) -> Array:
        """By series, the weight in its variance of each feature of the variance's basis."""
        return self.spec.variance_weights(self.theta, self.lam)

    @cached_property
    def readout(self) -> sparse.csr_array:
        """The matrix that turns a value for each series into one for each source."""
        return sources(self.weights, sparse.eye_array(len(self), format="csr"))

    def on_sources(self, by_term: Array) -> list[sparse.csr_array]:
        """Turn a column for each term into a matrix of series by sources for each lag."""
        by_lag = self.spec.by_lag(by_term).swapaxes(0, 1)
        return [self.spec.links.matrix(values) for values in by_lag]

    @cached_property
    def operators(self) -> tuple[list[sparse.csr_array], ...]:
        """By lag, the weights of the sources in the mean, and of their squares and sizes in the variance."""
        parts = self.theta, self.basis, self.basis[:, self.spec.n_terms :]
        return tuple(map(self.on_sources, parts))

    @property
    def coefs(self) -> list[sparse.csr_array]:
        """By lag, the mean coefficient of series j on series i."""
        return [matrix @ self.readout for matrix in self.operators[0]]

    @property
    def coef_variances(self) -> list[sparse.csr_array]:
        """By lag, the variances of ``coefs``."""
        return [matrix @ self.readout.power(2) for matrix in self.operators[1]]


def shock_variance(spec: VectorSpec, basis: Array, intercept_scale: Array, var: Array) -> Array:
    """The part of ``var`` that can be correlated between series: the intercept's, or if it has none, all.

    ``intercept_scale`` is what the intercept is multiplied by in the mean.
    """
    if not spec.variance.table[:, 0].any():
        return var
    return np.minimum(basis[:, :1] * intercept_scale**spec.intercept_power, var)
