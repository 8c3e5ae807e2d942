"""Whether a higher moment exists: how one step acts on the monomials of a process's state."""

import math
from collections import Counter, defaultdict
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs

from sk_rminar._common import Array

Polynomial = dict[tuple[int, ...], float]  # from the sorted variables of a monomial to its weight

_MAX_DENSE = 1200  # rows up to which all eigenvalues are found, which is slower but cannot fail


def check_monomials(size: int, degree: int, limit: int, advice: str) -> None:
    """Refuse a moment whose matrix, which is filled in Python, would have over ``limit`` rows."""
    if math.comb(size + degree - 1, degree) > limit:
        raise ValueError(
            f"Moment {degree} of a process with {size:,} lagged values needs a matrix of over "
            f"{limit:,} rows. {advice}"
        )


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    product: Polynomial = defaultdict(float)
    for left, a in one.items():
        for right, b in other.items():
            product[tuple(sorted(left + right))] += a * b
    return product


def kronecker_radius(
    features: Array, target: Array, moments: Array, error_moments: Array, n_series: int
) -> float:
    """Compute the spectral radius of E[C^⊗m], where C is the random companion matrix.

    Coefficient i multiplies ``features[i] @ state``, acts on the series ``target[i]``, and has the
    raw ``moments[i]`` from 0 to m. Each series' sum is then multiplied by an error. The radius is
    found on the monomials of degree m in the state, a far smaller space than the tensors.
    """
    if not (np.isfinite(moments).all() and np.isfinite(error_moments).all()):
        return np.inf
    forms: list[Polynomial] = [{(j,): w for j, w in enumerate(row) if w} for row in features]

    @cache
    def next_value(series: int, power: int) -> Polynomial:
        """The expectation of this power of the series' next value, by the multinomial theorem."""
        total: Polynomial = defaultdict(float)
        for terms in combinations_with_replacement(np.flatnonzero(target == series), power):
            shares = (moments[i, k] / math.factorial(k) for i, k in Counter(terms).items())
            scale = math.factorial(power) * error_moments[power] * math.prod(shares)
            for monomial, weight in reduce(_product, [forms[i] for i in terms]).items():
                total[monomial] += scale * weight
        return total

    monomials = combinations_with_replacement(range(features.shape[1]), len(error_moments) - 1)
    place = {monomial: k for k, monomial in enumerate(monomials)}
    matrix = sparse.lil_array((len(place), len(place)))
    for monomial, k in place.items():
        shifted = {tuple(j - n_series for j in monomial if j >= n_series): 1.0}
        drawn = [next_value(j, power) for j, power in Counter(monomial).items() if j < n_series]
        row = reduce(_product, drawn, shifted)
        matrix[k, [place[term] for term in row]] = list(row.values())
    if len(place) <= _MAX_DENSE:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    return float(np.abs(eigs(matrix.tocsr(), 6, v0=np.ones(len(place)), ncv=80)[0]).max())
