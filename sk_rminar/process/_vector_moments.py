"""The stationary moments of series that drive each other, and when they exist."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse import linalg as iterative

from sk_rminar._common import Array, check_cells
from sk_rminar.process._base import STABLE

Matrix: TypeAlias = sparse.csr_array

MAX_STATE = 1500  # series times lags, for second moments: their matrix is dense
_DENSE = 300  # rows up to which all eigenvalues are found
_MAX_ROUNDS = 300  # where the noise is not linear in the variance; beyond them that is not finite


def spectral_radius(matrix: Matrix) -> float:
    """Compute a sparse matrix's spectral radius, as the largest of its strongly connected parts."""
    _, part = csgraph.connected_components(matrix != 0, connection="strong")
    sizes = np.bincount(part)
    found = np.abs(matrix.diagonal()[sizes[part] == 1]).max(initial=0.0)
    order = np.argsort(part, kind="stable")
    matrix = matrix[order][:, order]
    ends = np.cumsum(sizes)
    for end, size in zip(ends[sizes > 1], sizes[sizes > 1], strict=True):
        block = matrix[end - size : end, end - size : end]
        if abs(block).sum(axis=1).max() <= found:
            continue
        if size <= _DENSE:
            values = np.linalg.eigvals(block.toarray())
        else:  # without negative entries the radius is the eigenvalue furthest to the right
            count, which = (1, "LR") if block.data.min() >= 0 else (6, "LM")
            start = np.ones(size)
            values, _ = iterative.eigs(block, count, which=which, v0=start, ncv=40, tol=1e-10)
        found = max(found, np.abs(values).max())
    return float(found)


def expected_size(mean: Array, var: Array) -> Array:
    """Compute E|y| under a normal law."""
    sd = np.sqrt(np.maximum(var, 1e-300))
    z = (mean / sd).clip(-40, 40)
    return sd * np.sqrt(2 / np.pi) * np.exp(-z * z / 2) + mean * special.erf(z / np.sqrt(2))


def companion(coefs: Mapping[int, Matrix], feedback: Mapping[int, Array], n: int) -> Matrix:
    """Build the companion matrix, whose state is the lags of the values, then those of their means."""
    p = max(coefs, default=1)
    q = max(feedback, default=0)
    check_cells(float(n) * (p + q), "The state of all series and lags", 64)
    empty = Matrix((n, n))
    blocks = [coefs.get(lag, empty) for lag in range(1, p + 1)]
    blocks += [sparse.diags_array(feedback.get(lag, np.zeros(n))) for lag in range(1, q + 1)]
    top = sparse.hstack(blocks)
    size = n * (p + q)
    older = sparse.eye_array(size, format="csr")
    rows = [top, older[: n * (p - 1)], *[top, older[n * p : size - n]] * (q > 0)]
    return Matrix(sparse.vstack(rows))


@dataclass(frozen=True, eq=False)
class VectorMoments:
    """A state s, in blocks of one entry for each series, with s' = transition·s + drift + noise.

    The noise enters the first block. With r = readouts·s + offsets, its covariance is that of the
    shocks, ``diag(shock_var) + loadings·loadings'``, plus ``diag(on_squares·r² + on_sizes·|r|)``.
    """

    transition: Matrix
    drift: Array
    readouts: Matrix
    offsets: Array
    on_squares: Matrix
    on_sizes: Matrix
    shock_var: Array
    loadings: Array
    positive: bool
    # Loadings of the whole noise, in units of its standard deviation.
    correlated: Array | None = None
    beyond_poisson: bool = False  # they are of the noise's variance beyond the mean

    def __len__(self) -> int:
        return len(self.shock_var)

    def _blocks(self, series: Array) -> Array:
        return (np.arange(0, len(self.drift), len(self))[:, None] + series).ravel()

    def _take(self, series: Array) -> "VectorMoments":
        """Restrict the system to these series, with the others held at 0."""
        state = self._blocks(series)
        return replace(
            self,
            transition=self.transition[state][:, state],
            drift=self.drift[state],
            readouts=self.readouts[:, state],
            on_squares=self.on_squares[series],
            on_sizes=self.on_sizes[series],
            shock_var=self.shock_var[series],
            loadings=self.loadings[series],
            correlated=None if self.correlated is None else self.correlated[series],
        )

    @cached_property
    def mean_radius(self) -> float:
        return spectral_radius(self.transition)

    def _check_size(self) -> None:
        if len(self.drift) > MAX_STATE:
            raise ValueError(
                f"Stationary variances need a dense matrix with a row for each series and lag: "
                f"{len(self.drift):,}, above the limit of {MAX_STATE:,}. Use fewer series or lags."
            )

    def _read(self, covariance: Array) -> Array:
        """Compute the variances of the readouts from the covariance of the state."""
        return np.asarray(self.readouts.multiply(self.readouts @ covariance).sum(axis=1)).ravel()

    def _carry(self, flat: Array) -> Array:
        """Advance a flattened covariance P by one step: E[C·P·C'], for the random companion matrix C."""
        matrix = flat.reshape(len(self.drift), -1)
        out = self.transition @ (self.transition @ matrix.T).T
        own = np.arange(len(self))
        out[own, own] += self.on_squares @ self._read(matrix)
        return out.reshape(flat.shape)

    @cached_property
    def variance_radius(self) -> float:
        self._check_size()
        n = len(self.drift)
        if not np.isfinite(self.on_squares.data).all():
            return np.inf
        if not self.on_squares.count_nonzero():
            return self.mean_radius**2
        if n * n <= _DENSE:
            whole = np.array([self._carry(column) for column in np.eye(n * n)])
            return float(np.abs(np.linalg.eigvals(whole)).max())
        # It maps covariances to covariances, so its radius is the eigenvalue furthest to the right.
        shifted = iterative.LinearOperator((n * n,) * 2, lambda v: self._carry(v) + v, dtype=float)
        found = iterative.eigs(shifted, 1, which="LR", v0=np.eye(n).ravel(), tol=1e-12)[0]
        return float(abs(found[0].real - 1))

    def _finite(self, holds: Callable[["VectorMoments"], Any], variances: bool) -> Array:
        """Find the series that are not driven, even indirectly, by a group for which ``holds`` fails."""
        n = len(self)
        if holds(self):
            return np.arange(n)
        reads = abs(self.transition[:n])
        if variances:
            reads = reads + (self.on_squares + self.on_sizes).sign() @ abs(self.readouts)
        entries = sparse.coo_array(reads)
        graph = Matrix((entries.data, (entries.row, entries.col % n)), shape=(n, n))
        graph.eliminate_zeros()
        count, group = csgraph.connected_components(graph, connection="strong")
        fails = [not holds(self._take(np.flatnonzero(group == k))) for k in range(count)]
        if not any(fails):
            return np.arange(n)
        failing = np.flatnonzero(np.array(fails)[group])
        reach = csgraph.dijkstra(graph.T, indices=failing, min_only=True, unweighted=True)
        return np.flatnonzero(np.isinf(reach))

    def _state_mean(self) -> Array:
        system = sparse.eye_array(len(self.drift)) - self.transition
        return np.atleast_1d(iterative.spsolve(sparse.csc_matrix(system), self.drift))

    def mean(self) -> Array:
        """Compute each series' stationary mean; infinite where it does not exist."""
        out = np.full(len(self), np.inf)
        kept = self._finite(
            lambda part: part.mean_radius < STABLE and np.isfinite(part.drift).all(), False
        )
        if len(kept):
            out[kept] = self._take(kept)._state_mean()[: len(kept)]
        return out

    def _state_covariance(self) -> Array:
        """Solve for the state's covariance, iterating where the noise depends on it nonlinearly."""
        size = len(self.drift)
        n = len(self)
        mean = self._state_mean()
        read = self.readouts @ mean + self.offsets
        poisson = mean[:n] * self.beyond_poisson
        system = iterative.LinearOperator((size**2,) * 2, lambda v: v - self._carry(v), dtype=float)
        linear = self.correlated is None and (self.positive or not self.on_sizes.nnz)
        found = np.zeros((size, size))
        noise = np.zeros((size, size))
        for _ in range(_MAX_ROUNDS):
            spread = self._read(found)
            last = found
            sizes = np.abs(read) if self.positive else expected_size(read, spread)
            own = self.shock_var + self.on_squares @ read**2 + self.on_sizes @ sizes
            common = self.loadings
            if self.correlated is not None:
                shared = np.maximum(own + self.on_squares @ spread - poisson, 0)
                common = np.sqrt(shared)[:, None] * self.correlated
                own = own - (common**2).sum(axis=1)
            noise[:n, :n] = np.diag(own) + common @ common.T
            found = iterative.lgmres(system, noise.ravel(), last.ravel(), rtol=1e-12, atol=0)[0]
            found = found.reshape(size, size)
            if linear or np.allclose(found.diagonal(), last.diagonal(), rtol=1e-7, atol=0):
                return found
        return np.full((size, size), np.inf)

    def covariance(self, lag: int = 0) -> Array:
        """Compute the covariance of series i with series j ``lag`` steps earlier; inf if not finite."""
        self._check_size()
        out = np.full((len(self), len(self)), np.inf)
        kept = self._finite(
            lambda part: part.variance_radius < STABLE and np.isfinite(part.shock_var).all(), True
        )
        if len(kept):
            part = self._take(kept)
            found = part._state_covariance()[:, : len(kept)]
            for _ in range(lag):
                found = part.transition @ found
            out[np.ix_(kept, kept)] = found[: len(kept)]
        return out

    def responses(self, n_steps: int, sources: Array) -> Array:
        """Compute the impulse responses to one more unit in each source, by step, series and source."""
        check_cells((n_steps + 1.0) * len(self) * len(sources), "The responses")
        state = np.zeros((len(self.drift), len(sources)))
        out = []
        state[sources, np.arange(len(sources))] = 1.0
        for _ in range(n_steps + 1):
            out.append(state[: len(self)].copy())
            state = self.transition @ state
        return np.array(out)
