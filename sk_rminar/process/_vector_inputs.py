"""The laws of a vector process: read from its arguments, and drawn together."""

from collections import defaultdict
from collections.abc import Iterator
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sk_rminar._common import Array
from sk_rminar.process._operators import check_law, is_list, laws_by_lag
from sk_rminar.process._vector_moments import Matrix

_DRAWS_AT_ONCE = 1_000_000


class Term(NamedTuple):
    """One random coefficient."""

    lag: int
    target: int
    source: int  # a series; or from their number on, the sum of a series' neighbours
    law: Any


def _is_absent(law: Any) -> bool:
    return law is None or (isinstance(law, Number) and law == 0)


def for_each_series(name: str, laws: Any, n: int) -> list[Any]:
    """List a law for each series, from a list or from one law for all."""
    if not is_list(laws):
        return [laws] * n
    if len(laws) != n:
        raise ValueError(
            f"{name} has {len(laws)} entries, but there are {n} series. Give one each."
        )
    return list(laws)


def _whole_weights(neighbours: Any) -> Matrix:
    weights = Matrix(neighbours if sparse.issparse(neighbours) else np.asarray(neighbours, float))
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise ValueError(f"neighbours has the shape {weights.shape}, but must be square.")
    values = weights.data.astype(float)
    if not ((values >= 0) & (values < 2**31) & (values == np.floor(values))).all():
        raise ValueError(
            "neighbours must hold whole numbers that are not negative, or the series would not be "
            "whole. Use 0 and 1, and a smaller mean in neighbour_coefs."
        )
    weights = weights.astype(np.int64)
    return Matrix(weights - sparse.diags_array(weights.diagonal(), dtype=np.int64))


class Draws:
    """A list of independent laws. Those that are one object are drawn together."""

    def __init__(self, laws: list[Any], name: str) -> None:
        places = defaultdict(list)
        for place, law in enumerate(laws):
            places[id(law)].append(place)
        self.laws = laws
        self.groups = [(check_law(name, laws[at[0]]), np.array(at)) for at in places.values()]

    def each(self, ask: Any) -> Array:
        out = np.zeros(len(self.laws))
        for law, places in self.groups:
            out[places] = ask(law)
        return out

    def stream(self, length: int, n_paths: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the draws of each step, by law and path."""
        block = max(_DRAWS_AT_ONCE // (max(len(self.laws), 1) * n_paths), 1)
        for first in range(0, length, block):
            out = np.empty((min(block, length - first), len(self.laws), n_paths), dtype=np.int64)
            for law, places in self.groups:
                out[:, places] = law.rvs(size=(len(out), len(places), n_paths), random_state=rng)
            yield from out


def _full_terms(by_lag: dict[int, Any], innovation: Any) -> tuple[int, list[Term]]:
    first = next(iter(by_lag.values()), innovation)
    n = len(first) if is_list(first) else 0
    matrices: Any = by_lag.values() if n else [None]
    for matrix in matrices:
        rows: Any = matrix if is_list(matrix) and len(matrix) == n else [None]
        if not all(is_list(row) and len(row) == n for row in rows):
            raise ValueError(
                "coefs must have a square matrix of laws for each lag, all of one size. "
                "For one lag, pass a list of one matrix: [[[a, b], [c, d]]]."
            )
    cells = [(i, j) for i in range(n) for j in range(n)]
    return n, [Term(lag, i, j, matrix[i][j]) for lag, matrix in by_lag.items() for i, j in cells]


def read_terms(
    coefs: Any, innovation: Any, neighbours: Any, neighbour_coefs: Any
) -> tuple[Matrix, list[Term]]:
    """Read a process's laws as its matrix of sources by series, and its list of coefficients."""
    if (neighbours is None) != (neighbour_coefs is None):
        raise ValueError("neighbours and neighbour_coefs go together. Pass both, or neither.")
    by_lag = laws_by_lag("coefs", coefs)
    if neighbours is None:
        n, terms = _full_terms(by_lag, innovation)
        sources = Matrix(sparse.eye_array(n, dtype=np.int64))
    else:
        n = (weights := _whole_weights(neighbours)).shape[0]
        sources = Matrix(sparse.vstack([sparse.eye_array(n, dtype=np.int64), weights]))
        of_neighbours = laws_by_lag("neighbour_coefs", neighbour_coefs)
        tables = {"coefs": by_lag, "neighbour_coefs": of_neighbours}
        terms = [
            Term(lag, i, side * n + i, law)
            for side, (name, table) in enumerate(tables.items())
            for lag, laws in table.items()
            for i, law in enumerate(for_each_series(f"Lag {lag} of {name}", laws, n))
        ]
    return sources, [term for term in terms if not _is_absent(term.law)]
