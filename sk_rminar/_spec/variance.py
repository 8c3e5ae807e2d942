"""Variance structures, as data that one kernel can run.

The mean is a sum of terms, each a coefficient times a feature (1, a lag, a lagged mean). Every
structure is a variance that is linear in its own parameters::

    V = tied part + parameter_1 * part_1 + parameter_2 * part_2 + ...

A part is a sum over the *basis*: each feature squared, each feature's absolute value, the
conditional mean and its square. The weight of a feature is a quadratic in its coefficient, which
is how a variance is tied to the mean. So a part is an array of shape (basis, 3).

GARCH adds a share of the last variance. That share is the last parameter, and has an empty part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sk_rminar._common import Array

# The powers of a feature's coefficient φ that can weigh it: 1, φ and φ².
FIXED, COEF, COEF_SQUARED = np.eye(3)
# The places of the conditional mean and of its square, which are the last features of the basis.
MEAN_FEATURE = -2
SQUARE_FEATURE = -1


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
        return self._part([MEAN_FEATURE], FIXED)

    def mean_squared(self) -> Array:
        return self._part([SQUARE_FEATURE], FIXED)


@dataclass(frozen=True, eq=False)
class Structure:
    """A tied part, and a named part for each free parameter."""

    tied: Array
    parts: dict[str, Array] = field(default_factory=dict)
    scale: tuple[str, ...] = ()  # the parameters that each series keeps to itself when pooled
    weighting: str = "efficient"  # by 1/V²; "ratio" is 1/part², and "pearson" 1/(V·part)
    non_negative: bool = False  # meaningless for signed data
    carry: bool = False  # last steps' variances return through the squared feedback coefficients
    garch: bool = False  # the last variance returns through the last parameter

    @cached_property
    def table(self) -> Array:
        return np.stack([self.tied, *self.parts.values()])


def constant(basis: Basis) -> Structure:
    parts = {"intercept_var": basis.squares(FIXED, [0])}
    return Structure(basis.zero(), parts, scale=("intercept_var",))


def free(basis: Basis) -> Structure:
    base = constant(basis)
    parts = {f"{basis.terms[k]}_var": basis.squares(FIXED, [k]) for k in basis.slopes}
    return replace(base, parts=base.parts | parts)


def mixed(basis: Basis) -> Structure:
    base = free(basis)
    parts = {f"{basis.terms[k]}_abs_var": basis.sizes(FIXED, [k]) for k in basis.slopes}
    return replace(base, parts=base.parts | parts)


def poisson(basis: Basis) -> Structure:
    return Structure(basis.squares(COEF), non_negative=True)


def geometric(basis: Basis) -> Structure:
    return Structure(basis.squares(COEF + COEF_SQUARED), non_negative=True)


def proportional(basis: Basis) -> Structure:
    return Structure(basis.zero(), {"var_ratio": basis.squares(COEF)}, non_negative=True)


def nb2(basis: Basis) -> Structure:
    return replace(poisson(basis), parts={"dispersion": basis.squares(COEF_SQUARED)})


def level(basis: Basis) -> Structure:
    parts = {"level_var": basis.mean(), "level_squared_var": basis.mean_squared()}
    return Structure(basis.zero(), parts, scale=tuple(parts), non_negative=True)


STRUCTURES: dict[str, Callable[[Basis], Structure]] = {
    build.__name__: build
    for build in (free, poisson, geometric, proportional, nb2, constant, mixed, level)
}


def garch(basis: Basis) -> Structure:
    """Free variances with feedback. It needs rows in order of time, so is not in ``STRUCTURES``."""
    base = free(basis)
    return replace(base, parts=base.parts | {"variance_feedback": basis.zero()}, garch=True)


def with_multiplicative_error(inner: Structure, basis: Basis) -> Structure:
    """V = (1 + σ²)·inner + σ²·μ², which stays linear if the free parameters absorb 1 + σ²."""
    parts = inner.parts | {"error_var": inner.tied + basis.mean_squared()}
    weighting = "efficient" if inner.parts else "ratio"
    return replace(inner, parts=parts, weighting=weighting, non_negative=True)


def basis_weights(table: Array, terms: Array, lam: Array, factors: Array | None = None) -> Array:
    """The weight of each basis feature in V, per series, from its coefficients and parameters.

    ``factors``, by series, feature and power, multiply the table.
    """
    weights = np.zeros((len(terms), table.shape[1]))
    for part, feature in np.argwhere(table.any(axis=2)).tolist():
        weight, on_coef, on_square = table[part, feature].tolist()
        moves = on_coef or on_square
        if factors is not None:
            weight, on_coef, on_square = (table[part, feature] * factors[:, feature]).T
        if moves:
            coef = np.maximum(terms[:, feature % terms.shape[1]], 0.0)
            weight = weight + coef * (on_coef + coef * on_square)
        weights[:, feature] += weight * lam[:, part - 1] if part else weight
    return weights
