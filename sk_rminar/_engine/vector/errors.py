"""Exact forecast variances and covariances, from how each error depends on the shocks.

The error of a step is a matrix times uncorrelated shocks of variance 1: for each step, one for
each series and one for each common factor. In a large network the matrix is sparse, since a shock
travels one link in a step, so the cost follows the links and not the square of the series.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sk_rminar._common import Array, check_memory
from sk_rminar._engine.vector.links import sources
from sk_rminar._engine.vector.recursion import Origin, Past, Recursion
from sk_rminar.process._vector_moments import expected_size

_DENSE_CELLS = 1_000_000
_FILLED = 0.25  # a sparse matrix with more entries than this share is slower than a dense one
_NEGLIGIBLE = 1e-5  # of a series' standard deviation; a sparse matrix drops such a shock's effect


class Step(NamedTuple):
    time: int
    mean: Array
    error: Any  # series by shocks, dense or sparse

    @property
    def var(self) -> Array:
        return row_products(self.error, self.error)


def row_products(one: Any, other: Any) -> Array:
    if sparse.issparse(one):
        return np.asarray(one.multiply(other).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", one, other)


def _scaled(factor: Any, matrix: Any) -> Any:
    """Each row by its factor."""
    if np.isscalar(factor):
        return matrix
    return sparse.diags_array(factor[:, 0]) @ matrix if sparse.issparse(matrix) else factor * matrix


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    least = _NEGLIGIBLE * np.sqrt(row_products(matrix, matrix))
    matrix.data[np.abs(matrix.data) < np.repeat(least, np.diff(matrix.indptr))] = 0.0
    matrix.eliminate_zeros()
    return matrix


def error_steps(run: Recursion, origin: Origin, end: int) -> Iterator[Step]:
    fit, spec, loadings = run.fit, run.spec, run.fit.loadings
    n, width = len(fit), len(fit) + loadings.shape[1]
    shape = (n, width * (end - origin.first))
    dense = n * shape[1] <= _DENSE_CELLS or spec.links.n_slots > _FILLED * n
    held = 2 * max(spec.lags, default=0) + max(spec.feedback, default=0)
    check_memory(
        8.0 * dense * n * shape[1] * (min(held, 3 * (end - origin.first)) + 4), "The variances"
    )
    blank = np.zeros(shape) if dense else sparse.csr_array(shape)
    inputs: dict[int, tuple[Any, Array]] = {}  # by time: the sources' errors, and their variances
    levels: dict[int, tuple[Any, Array]] = {}
    errors: dict[int, Any] = {}

    def with_variances(matrix: Any) -> tuple[Any, Array]:
        return matrix, row_products(matrix, matrix)[:, None]

    def expected(function: Any, t: int, past: Past) -> Past:
        sides = (past.inputs, spec.lags, inputs), (past.levels, spec.feedback, levels)
        return Past(
            *(
                [
                    function(m, table.get(t - k, (0, 0.0))[1])
                    for m, k in zip(means, lags, strict=True)
                ]
                for means, lags, table in sides
            )
        )

    def inherited(t: int) -> Any:
        total = blank
        for lag, coefs, deflator in zip(spec.lags, run.coefs, run.deflators([t]), strict=True):
            if t - lag in inputs:
                if not dense:
                    size = (abs(coefs).sign() @ np.diff(inputs[t - lag][0].indptr)).sum()
                    check_memory(100.0 * size, "The variances so many steps ahead")
                total = total + _scaled(1 / deflator, coefs @ inputs[t - lag][0])
        for lag, coef in zip(spec.feedback, run.feedback[0], strict=True):
            if t - lag in levels:
                total = total + _scaled(coef, levels[t - lag][0])
        return total if dense else _pruned(sparse.csr_array(total))

    def fresh(t: int, var: Array) -> Any:
        common = run.shock_sd(t, var) * loadings
        own = np.sqrt(np.maximum(var[:, 0] - (common**2).sum(axis=1), 0.0))
        values, first = np.column_stack([own, common]), (t - origin.first) * width
        columns = np.column_stack([np.arange(n), np.tile(np.arange(n, width), (n, 1))]) + first
        if dense:
            np.put_along_axis(out := np.zeros(shape), columns, values, axis=1)
            return out
        ends = np.arange(n + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), ends), shape=shape)

    def outcome(t: int, past: Past, level: Array) -> Array:
        scale, unknown = run.factors.scale[:, [t]], ~run.given(origin, t)
        levels[t] = carried, spread = with_variances(inherited(t))
        mean, squares = level * scale, expected(lambda m, v: m * m + v, t, past)
        sizes = past if spec.positive or not run.has_sizes else expected(expected_size, t, past)
        var = run.variance([t], mean, mean * mean + scale**2 * spread, squares, sizes)
        is_open = ~run.closed[:, [t]]
        error = _scaled(scale * unknown, carried) + fresh(t, var * (unknown & is_open))
        inputs[t] = with_variances(
            sources(fit.weights, _scaled(1 / run.factors.unit[:, [t]], error))
        )
        errors[t] = error if is_open.all() else _scaled(1.0 * is_open, error)
        inputs.pop(t - max(spec.lags, default=0), None)
        levels.pop(t - max(spec.feedback, default=0), None)
        return mean

    for t, mean in run.walk(origin, end, outcome):
        yield Step(t, mean[:, 0], errors.pop(t))
