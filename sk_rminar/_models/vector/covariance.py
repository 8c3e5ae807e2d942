"""Exact forecast variances and covariances, by carrying the errors' covariance from step to step.

The *state* is the errors of the recent values, and then those of the recent levels, in blocks of
one row for each series. In a large network its covariance is sparse, since a shock fades within a
few links. Shocks that all series share would fill it, so those are kept apart, as a column each.
A step therefore costs in proportion to the links, however far ahead it is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sk_rminar._common import Array, check_memory
from sk_rminar._models.vector.links import sources
from sk_rminar._models.vector.recursion import LaggedInputs, Origin, VectorRecursion
from sk_rminar.process._vector_moments import expected_size

_DENSE_ROWS = 300  # of the state; up to here the overhead of sparse matrices outweighs their saving
_MAX_DENSITY = 0.25  # a sparse matrix with more entries than this share is slower than a dense one
# A sparse matrix drops a smaller correlation. The way back to a variance is as long as the way out,
# so that changes by about the square of this.
_NEGLIGIBLE = 1e-4
_NEGLIGIBLE_IF_SHOWN = 1e-6  # where the covariances between series are the result


def _row_products(one: Any, other: Any) -> Array:
    """The dot product of each row of one matrix with the same row of the other."""
    if sparse.issparse(one):
        return np.asarray(one.multiply(other).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", one, other)


def _scaled(factor: Any, matrix: Any) -> Any:
    """Multiply each row of a dense or sparse matrix by its entry in the column ``factor``."""
    if np.isscalar(factor):
        return matrix
    if not sparse.issparse(matrix):
        return factor * matrix
    data = matrix.data * np.repeat(factor[:, 0], np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def _transposed(matrix: Any) -> Any:
    """The transpose, stored by rows if it is sparse."""
    return matrix.T.tocsr() if sparse.issparse(matrix) else matrix.T


def _pruned(cov: Any, row_sd: Array, column_sd: Array, least: float = _NEGLIGIBLE) -> Any:
    """Drop from a sparse covariance matrix the entries whose correlation is below ``least``."""
    if not sparse.issparse(cov):
        return cov
    limit = np.repeat(least * row_sd, np.diff(cov.indptr)) * column_sd[cov.indices]
    kept = np.flatnonzero(~(np.abs(cov.data) < limit) & (cov.data != 0))
    ends = np.searchsorted(kept, cov.indptr).astype(cov.indptr.dtype)
    return sparse.csr_array((cov.data[kept], cov.indices[kept], ends), shape=cov.shape)


class Transition(NamedTuple):
    """The state's transition matrix at one time, applied without being formed."""

    terms: list[tuple[int, Any, Any]]  # of the level: a block, its matrix or None, and a factor
    gain: Array  # from the level to the value; 0 where that is known
    n_values: int  # blocks
    n_levels: int

    def level(self, matrix: Any) -> Any:
        """Map a matrix with a row for each entry of the state to one with a row for each new level."""
        n = len(self.gain)
        parts = []
        for block, coefs, factor in self.terms:
            rows = matrix if matrix.shape[0] == n else matrix[block * n : (block + 1) * n]
            if coefs is not None and sparse.issparse(rows):
                most = min(np.diff(rows.indptr)[coefs.indices].sum(), n * float(rows.shape[1]))
                check_memory(40.0 * most, "The variances so many steps ahead")
            parts.append(_scaled(factor, rows if coefs is None else coefs @ rows))
        return sum(parts[1:], parts[0]) if parts else matrix[:n] * 0.0

    def next_state(self, matrix: Any, level: Any) -> Any:
        """Put the rows of the new values and levels first, and drop the oldest."""
        n = len(self.gain)
        values = _scaled(self.gain, level)
        if matrix.shape[0] == n:
            return values
        parts = [values, matrix[: n * (self.n_values - 1)]]
        parts += [level, matrix[n * self.n_values : -n]] if self.n_levels else []
        return sparse.vstack(parts, format="csr") if sparse.issparse(matrix) else np.vstack(parts)


@dataclass(frozen=True, eq=False)
class ErrorState:
    """The covariance of the state at one time, as ``own + common @ common.T``."""

    transition: Transition
    own: Any  # dense or sparse
    common: Array
    n_dropped: int  # the shared shocks before the first column of ``common``
    unit: Array  # a column, from the first block to the errors of the forecasts

    @cached_property
    def state_var(self) -> Array:
        """The variance of each entry of the state."""
        return np.maximum(self.own.diagonal(), 0.0) + _row_products(self.common, self.common)

    @property
    def var(self) -> Array:
        """By series, the variance of the forecast error, in the units of the data."""
        return self.state_var[: len(self.unit)] * self.unit[:, 0] ** 2

    @property
    def shared(self) -> Array:
        """By series, the loadings of the forecast error on the shared shocks so far."""
        return self.common[: len(self.unit)] * self.unit

    def between_series(self) -> Array:
        """The covariance matrix of the series' forecast errors."""
        n = len(self.unit)
        own = self.own[:n, :n].toarray() if sparse.issparse(self.own) else self.own[:n, :n]
        return own * self.unit * self.unit.T + self.shared @ self.shared.T


@dataclass(frozen=True, eq=False)
class ErrorSum:
    """For each series, a sum of its forecast errors so far, with its covariance with the current state."""

    own: Any  # by entry of the state and series
    shared: Array  # by series and shared shock
    n_dropped: int
    var: Array

    @classmethod
    def of(cls, step: ErrorState, chosen: Array, earlier: "ErrorSum | None" = None) -> "ErrorSum":
        """Add this time's errors of the ``chosen`` series to an ``earlier`` sum, or start a new one."""
        weights = step.unit * chosen[:, None]
        own = _transposed(_scaled(weights, step.own[: len(chosen)]))
        shared = step.shared * chosen[:, None]
        var = np.where(chosen, step.var, 0.0)
        if earlier is not None:
            own = own + earlier.own
            kept = earlier.shared[:, step.n_dropped - earlier.n_dropped :]
            shared[:, : kept.shape[1]] += kept
            var = var + earlier.var + np.where(chosen, 2 * earlier.covariance_with(step), 0.0)
        return cls(own, shared, step.n_dropped, var)

    def propagated(self, step: ErrorState) -> "ErrorSum":
        """Carry the covariance with the state on to ``step``, from the time before it."""
        own = step.transition.next_state(self.own, step.transition.level(self.own))
        own = _pruned(own, np.sqrt(step.state_var), np.sqrt(self.var))
        return ErrorSum(own, self.shared, self.n_dropped, self.var)

    def covariance_with(self, step: ErrorState) -> Array:
        """By series, the sum's covariance with the error of ``step``, to which it has been propagated."""
        kept = self.shared[:, step.n_dropped - self.n_dropped :]
        shared = _row_products(kept, step.shared[:, : kept.shape[1]])
        return self.own.diagonal() * step.unit[:, 0] + shared


class ErrorRecursion:
    """Carries the state's covariance forward from an origin, one time at each call of ``step``."""

    def __init__(
        self, recursion: VectorRecursion, origin: Origin, end: int, between_series: bool
    ) -> None:
        self.negligible = _NEGLIGIBLE_IF_SHOWN if between_series else _NEGLIGIBLE
        self.recursion = recursion
        self.origin = origin
        spec = recursion.spec
        n = len(recursion.fit)
        span = end - origin.first  # no error is older
        self.lags = [k for k, lag in enumerate(spec.lags) if lag < span]
        self.feedback = [k for k, lag in enumerate(spec.feedback) if lag < span]
        self.n_values = max((spec.lags[k] for k in self.lags), default=1)
        self.n_levels = max((spec.feedback[k] for k in self.feedback), default=0)
        self.coefs = [recursion.coefs[k] @ recursion.fit.readout for k in self.lags]
        size = n * (self.n_values + self.n_levels)
        self.own: Any = sparse.csr_array((size, size))
        if size <= _DENSE_ROWS or spec.links.n_slots > _MAX_DENSITY * n:
            self._densify()
        self.common = np.zeros((size, 0))
        self.n_dropped = 0
        self.inputs: dict[int, Array] = {}  # by time, the variances of the sources
        self.levels: dict[int, Array] = {}

    def _densify(self) -> None:
        """Hold the covariance as a dense matrix from now on."""
        check_memory(32.0 * self.own.shape[0] ** 2, "The variances so many steps ahead")
        self.own = self.own.toarray()

    def _transition(self, t: int, gain: Array) -> Transition:
        """The transition into time ``t``."""
        spec = self.recursion.spec
        deflators = self.recursion.deflators([t])
        terms: list[tuple[int, Any, Any]] = [
            (spec.lags[k] - 1, coefs, 1 / deflators[k])
            for k, coefs in zip(self.lags, self.coefs, strict=True)
        ]
        terms += [
            (self.n_values + spec.feedback[k] - 1, None, self.recursion.feedback[0][k])
            for k in self.feedback
        ]
        return Transition(terms, gain, self.n_values, self.n_levels)

    def _propagate(self, transition: Transition) -> Array:
        """Apply the transition to the covariance, before new shocks, and return the levels' variances."""
        level = transition.level(self.own)
        with_state = _transposed(level)
        own = transition.level(with_state)
        common = transition.level(self.common)
        if self.own.shape[0] == len(transition.gain):
            self.own = _scaled(transition.gain, _transposed(_scaled(transition.gain, own)))
        else:
            half = _transposed(transition.next_state(self.own, level))
            newest = _transposed(transition.next_state(with_state, own))
            self.own = transition.next_state(half, newest)
        self.common = transition.next_state(self.common, common)
        return (np.maximum(own.diagonal(), 0.0) + _row_products(common, common))[:, None]

    def _add_shocks(self, t: int, mean: Array, var: Array) -> None:
        """Add new errors of these variances to the covariance, and drop what has become negligible."""
        n = len(var)
        unit = self.recursion.factors.unit[:, [t]]
        common = self.recursion.shock_sd(t, mean, var) * self.recursion.fit.loadings / unit
        own = np.maximum((var / unit**2)[:, 0] - (common**2).sum(axis=1), 0.0)
        if not sparse.issparse(self.own):
            self.own[:n, :n] += np.diag(own) + common @ common.T
            return
        size = self.own.shape[0]
        self.own = self.own + sparse.diags_array(np.pad(own, (0, size - n)), format="csr")
        self.common = np.hstack([self.common, np.pad(common, ((0, size - n), (0, 0)))])
        sd = np.sqrt(np.maximum(self.own.diagonal(), 0) + _row_products(self.common, self.common))
        self.own = _pruned(self.own, sd, sd, self.negligible)
        matters = ~(np.abs(self.common) <= self.negligible * sd[:, None]).all(axis=0)
        n_negligible = int(np.argmax([*matters, True]))
        self.common = self.common[:, n_negligible:]
        self.n_dropped += n_negligible
        if self.own.nnz > _MAX_DENSITY * size * size:
            self._densify()

    def _source_variances(self) -> Array:
        """The variances of the newest errors of the sources: series, and sums of neighbours."""
        n = len(self.recursion.fit)
        weights = self.recursion.fit.weights
        own = self.own if self.own.shape[0] == n else self.own[:n, :n]
        found = own.diagonal()
        common = sources(weights, self.common[:n])
        if weights is not None:
            found = np.r_[found, _row_products(weights, weights @ own)]
        return (np.maximum(found, 0.0) + _row_products(common, common))[:, None]

    def step(self, t: int, past: LaggedInputs, level: Array) -> tuple[Array, ErrorState]:
        """Advance to time ``t``, and return its means and the errors' state."""
        recursion = self.recursion
        spec = recursion.spec
        scale = recursion.factors.scale[:, [t]]
        unit = recursion.factors.unit[:, [t]]
        mean = level * scale
        unknown = ~recursion.is_known(self.origin, t)
        is_open = ~recursion.closed[:, [t]]
        transition = self._transition(t, scale * unknown / unit)
        level_var = np.zeros(mean.shape)
        if t > self.origin.first:
            level_var = self._propagate(transition)
        variances = LaggedInputs(
            [self.inputs.get(t - k, 0.0) for k in spec.lags],
            [self.levels.get(t - k, 0.0) for k in spec.feedback],
        )
        squares = past.mapped(lambda m, v: m * m + v, variances)
        sizes = past
        if recursion.has_sizes and not spec.non_negative:
            sizes = past.mapped(expected_size, variances)
        var = recursion.variance([t], mean, mean * mean + scale**2 * level_var, squares, sizes)
        self._add_shocks(t, mean, var * (unknown & is_open))
        if self.lags:
            self.inputs[t] = self._source_variances()
            self.levels[t] = level_var
        self.inputs.pop(t - self.n_values, None)
        self.levels.pop(t - self.n_levels, None)
        return mean, ErrorState(transition, self.own, self.common, self.n_dropped, unit * is_open)
