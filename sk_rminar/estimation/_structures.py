"""Variance structures, as data that one kernel can run.

The mean is a sum of terms, each a coefficient times a feature (1, a lag, a lagged mean). Every
structure is a variance that is linear in its own parameters::

    V = tied part + parameter_1 * part_1 + parameter_2 * part_2 + ...

A part is a sum over the *basis*: each feature squared, each feature's absolute value, the
conditional mean and its square. The weight of a feature is a quadratic in its coefficient, which
is how a variance is tied to the mean. So a part is an array of shape (basis, 3).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sk_rminar._common import Array

# Weights of the variance regression: 1/V², 1/part², or 1/(V·part), which matches Pearson's statistic
EFFICIENT, RATIO, PEARSON = range(3)

ONE, MEAN, MEAN_SQUARED = np.eye(3)


class Basis:
    """Builds the parts of a variance for the named terms; the first term is the intercept."""

    def __init__(self, terms: Sequence[str]) -> None:
        self.terms = list(terms)
        self.slopes = range(1, len(terms))

    def zero(self) -> Array:
        return np.zeros((2 * len(self.terms) + 2, 3))

    def _part(self, rows: Sequence[int], weight: Array) -> Array:
        part = self.zero()
        part[list(rows)] = weight
        return part

    def squares(self, weight: Array, terms: Sequence[int] | None = None) -> Array:
        return self._part(range(len(self.terms)) if terms is None else terms, weight)

    def sizes(self, weight: Array, terms: Sequence[int]) -> Array:
        return self._part([len(self.terms) + term for term in terms], weight)

    def mean(self) -> Array:
        return self._part([-2], ONE)

    def mean_squared(self) -> Array:
        return self._part([-1], ONE)


@dataclass(frozen=True)
class Structure:
    """A tied part, and a named part for each free parameter."""

    tied: Array
    parts: dict[str, Array] = field(default_factory=dict)
    scale: tuple[str, ...] = ()  # the parameters that each series keeps to itself when pooled
    weighting: int = EFFICIENT
    non_negative: bool = False  # meaningless for signed data
    carry: bool = False  # last steps' variances return through the squared feedback coefficients

    @property
    def table(self) -> Array:
        return np.stack([self.tied, *self.parts.values()])


def constant(basis: Basis) -> Structure:
    parts = {"intercept_var": basis.squares(ONE, [0])}
    return Structure(basis.zero(), parts, scale=("intercept_var",))


def free(basis: Basis) -> Structure:
    base = constant(basis)
    parts = {f"{basis.terms[k]}_var": basis.squares(ONE, [k]) for k in basis.slopes}
    return replace(base, parts=base.parts | parts)


def mixed(basis: Basis) -> Structure:
    base = free(basis)
    parts = {f"{basis.terms[k]}_abs_var": basis.sizes(ONE, [k]) for k in basis.slopes}
    return replace(base, parts=base.parts | parts)


def poisson(basis: Basis) -> Structure:
    return Structure(basis.squares(MEAN), non_negative=True)


def geometric(basis: Basis) -> Structure:
    return Structure(basis.squares(MEAN + MEAN_SQUARED), non_negative=True)


def proportional(basis: Basis) -> Structure:
    return Structure(basis.zero(), {"var_ratio": basis.squares(MEAN)}, non_negative=True)


def nb2(basis: Basis) -> Structure:
    return replace(poisson(basis), parts={"dispersion": basis.squares(MEAN_SQUARED)})


def level(basis: Basis) -> Structure:
    parts = {"level_var": basis.mean(), "level_squared_var": basis.mean_squared()}
    return Structure(basis.zero(), parts, scale=tuple(parts), non_negative=True)


STRUCTURES: dict[str, Callable[[Basis], Structure]] = {
    build.__name__: build
    for build in (free, poisson, geometric, proportional, nb2, constant, mixed, level)
}


def with_multiplicative_error(inner: Structure, basis: Basis) -> Structure:
    """V = (1 + σ²)·inner + σ²·μ², which stays linear if the free parameters absorb 1 + σ²."""
    parts = inner.parts | {"error_var": inner.tied + basis.mean_squared()}
    weighting = EFFICIENT if inner.parts else RATIO
    return replace(inner, parts=parts, weighting=weighting, non_negative=True)


def basis_weights(table: Array, terms: Array, lam: Array) -> Array:
    """The weight of each basis feature in V, per series, from its coefficients and parameters."""
    coefs = np.maximum(np.hstack([terms, terms, np.zeros((len(terms), 2))]), 0.0)
    weights = np.zeros_like(coefs)
    for part, value in zip(table, [1.0, *lam.T], strict=True):
        for row in np.flatnonzero(part.any(axis=1)):
            coef = coefs[:, row]
            weights[:, row] += value * (part[row, 0] + coef * (part[row, 1] + coef * part[row, 2]))
    return weights
