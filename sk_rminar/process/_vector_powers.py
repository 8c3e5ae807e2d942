"""How one step of a vector process acts on the monomials of its state, for higher moments."""

import math
from collections import defaultdict
from itertools import combinations_with_replacement

import numpy as np

from sk_rminar._common import Array
from sk_rminar.process._vector_moments import Matrix

_MAX_MONOMIALS = 1000  # their matrix is dense, and is filled in Python

Polynomial = dict[tuple[int, ...], float]  # from the sorted variables of a monomial to its weight


def check_monomials(n_series: int, order: int, m: int) -> None:
    if math.comb(n_series * order + m - 1, m) > _MAX_MONOMIALS:
        raise ValueError(
            f"Moment {m} of {n_series:,} series with {order} lags needs a matrix of over "
            f"{_MAX_MONOMIALS:,} rows. Ask for the first or the second."
        )


def moment_matrix(features: Matrix, target: Array, moments: Array, n: int, m: int) -> Matrix:
    """E[C^⊗m] on the monomials of degree m. The rows of the companion matrix C are independent.

    Each coefficient has a row of ``features``, one of the n series as its ``target``, and a row of
    raw ``moments`` from 0 to m.
    """
    terms = (np.flatnonzero(target == i) for i in range(n))
    powers = [_row_powers(features[own], moments[own], m) for own in terms]
    monomials = combinations_with_replacement(range(features.shape[1]), m)
    place = {key: k for k, key in enumerate(monomials)}
    matrix = np.zeros((len(place), len(place)))
    for key, k in place.items():
        found: Polynomial = {tuple(j - n for j in key if j >= n): 1.0}
        for i in {j for j in key if j < n}:
            found = _product(found, powers[i][key.count(i)])
        matrix[k, [place[monomial] for monomial in found]] = list(found.values())
    return Matrix(matrix)


def _row_powers(features: Matrix, moments: Array, m: int) -> list[Polynomial]:
    """The expected powers, from 0 to m, of the random part of one series' next value."""
    powers: list[Polynomial] = [{(): 1.0}, *({} for _ in range(m))]
    for term in range(features.shape[0]):
        row = features[[term]]
        linear: Polynomial = {
            (int(j),): float(w) for j, w in zip(row.indices, row.data, strict=True)
        }
        own: Polynomial = {(): 1.0}
        grown: list[Polynomial] = [defaultdict(float) for _ in powers]
        for k in range(m + 1):
            for total in range(k, m + 1):
                for monomial, weight in _product(own, powers[total - k]).items():
                    grown[total][monomial] += math.comb(total, k) * moments[term, k] * weight
            own = _product(own, linear)
        powers = grown
    return powers


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    found: Polynomial = defaultdict(float)
    for left, a in one.items():
        for right, b in other.items():
            found[tuple(sorted(left + right))] += a * b
    return found
