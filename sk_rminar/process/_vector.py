"""The vector RMINAR process."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from sk_rminar._common import (
    MAX_CELLS,
    MAX_HORIZON,
    MAX_PATHS,
    Array,
    check_cells,
    check_lags,
    check_whole,
)
from sk_rminar.process._operators import check_law
from sk_rminar.process._rminar import Stationarity, _raw_moments, stationarity_of
from sk_rminar.process._vector_moments import (
    STABLE,
    Matrix,
    VectorMoments,
    companion,
    spectral_radius,
)

_DRAWS_AT_ONCE = 1_000_000
_INT64_LIMIT = 2.0**63 - 2.0**20  # short of int64 by more than the rounding error of a sum
_MAX_MONOMIALS = 1000
_LYAPUNOV_STEPS, _LYAPUNOV_DRAWS = (500, 10_000), 20_000_000

Polynomial = dict[tuple[int, ...], float]  # from the sorted variables of a monomial to its weight


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _is_absent(law: Any) -> bool:
    return law is None or (isinstance(law, Number) and law == 0)


def _each(name: str, laws: Any, n: int) -> list[Any]:
    """One law for each series, from a list or from one law for all."""
    if not _is_list(laws):
        return [laws] * n
    if len(laws) != n:
        raise ValueError(
            f"{name} has {len(laws)} entries, but there are {n} series. Give one each."
        )
    return list(laws)


def _by_lag(name: str, given: Any) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        given = dict(enumerate(given if _is_list(given) else [given], 1))
    return {lag: given[lag] for lag in check_lags(name, list(given))}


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


class _Draws:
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
        """For each step, draws by law and path."""
        block = max(_DRAWS_AT_ONCE // (max(len(self.laws), 1) * n_paths), 1)
        for first in range(0, length, block):
            out = np.empty((min(block, length - first), len(self.laws), n_paths), dtype=np.int64)
            for law, places in self.groups:
                out[:, places] = law.rvs(size=(len(out), len(places), n_paths), random_state=rng)
            yield from out


class VectorRMINARProcess:
    """Series that drive each other through matrices of random integers, drawn afresh at every step.

    ``Y[t] = Σ Φ[k] @ Y[t - k] + innovation``, where entry (i, j) of ``Φ[k]`` acts from series j on
    series i. In the network form, series i has one coefficient on its own lag, and one on the
    weighted sum of its neighbours' lags. All draws are independent.

    Parameters
    ----------
    coefs : list or dict
        For lags 1, 2, ..., or as a dict by lag: a square nested list of ``scipy.stats``
        distributions, with 0 or None for no effect. With ``neighbours``, each lag has the law of
        the own coefficient instead, or a list with one for each series.
    innovation : scipy.stats distribution, or a list of them
        The law of each series' intercept.
    neighbours : array or SciPy sparse matrix, optional
        Whole numbers; entry (i, j) is the weight of j on i. The diagonal is not used.
    neighbour_coefs : list or dict, optional
        By lag, the law of the coefficient on the neighbours' sum, or a list with one for each series.
    common : scipy.stats distribution, optional
        The law of a shock that is added to all series at once.

    Examples
    --------
    >>> from sk_rminar import laws
    >>> from sk_rminar.process import VectorRMINARProcess
    >>> coefs = [[laws.poisson(0.5), 0], [laws.poisson(0.25), laws.poisson(0.2)]]
    >>> process = VectorRMINARProcess([coefs], laws.poisson(2))
    >>> process.mean().round(2), round(process.moment_radius(2), 4)
    (array([4.  , 3.75]), 0.75)
    >>> process.simulate(100, random_state=0).shape
    (100, 2)
    """

    def __init__(
        self,
        coefs: Any,
        innovation: Any,
        neighbours: Any = None,
        neighbour_coefs: Any = None,
        common: Any = None,
    ) -> None:
        if (neighbours is None) != (neighbour_coefs is None):
            raise ValueError("neighbours and neighbour_coefs go together. Pass both, or neither.")
        by_lag = _by_lag("coefs", coefs)
        if neighbours is None:
            n, terms = self._full_terms(by_lag, innovation)
            self._sources = Matrix(sparse.eye_array(n, dtype=np.int64))
        else:
            n = (weights := _whole_weights(neighbours)).shape[0]
            self._sources = Matrix(sparse.vstack([sparse.eye_array(n, dtype=np.int64), weights]))
            tables = {
                "coefs": by_lag,
                "neighbour_coefs": _by_lag("neighbour_coefs", neighbour_coefs),
            }
            terms = [
                (lag, i, side * n + i, law)
                for side, (name, table) in enumerate(tables.items())
                for lag, laws in table.items()
                for i, law in enumerate(_each(f"Lag {lag} of {name}", laws, n))
            ]
        terms = [term for term in terms if not _is_absent(term[3])]
        self._lag, self._target, self._source = (
            np.array([term[k] for term in terms], dtype=np.int64) for k in range(3)
        )
        self._coefs = _Draws([term[3] for term in terms], "Each coefficient")
        self._innovation = _Draws(_each("innovation", innovation, n), "innovation")
        self._common = _Draws([] if common is None else [common], "common")
        self._n, self._order = n, int(self._lag.max(initial=1))

    @staticmethod
    def _full_terms(by_lag: dict[int, Any], innovation: Any) -> tuple[int, list[Any]]:
        first = next(iter(by_lag.values()), innovation)
        n = len(first) if _is_list(first) else 0
        for matrix in by_lag.values() if n else [None]:
            rows = matrix if _is_list(matrix) and len(matrix) == n else [None]
            if not all(_is_list(row) and len(row) == n for row in rows):
                raise ValueError(
                    "coefs must have a square matrix of laws for each lag, all of one size. "
                    "For one lag, pass a list of one matrix: [[[a, b], [c, d]]]."
                )
        cells = [(i, j) for i in range(n) for j in range(n)]
        return n, [(lag, i, j, matrix[i][j]) for lag, matrix in by_lag.items() for i, j in cells]

    def __repr__(self) -> str:
        lags = np.unique(self._lag).tolist()
        return f"<VectorRMINARProcess: {self._n:,} series, lags {lags}, {len(self._lag):,} coefficients>"

    @cached_property
    def _features(self) -> Matrix:
        """What each coefficient multiplies, from the state of all lags."""
        by_lag = Matrix(sparse.block_diag([self._sources] * self._order))
        return by_lag[(self._lag - 1) * self._sources.shape[0] + self._source]

    def _sums(self, weights: Array) -> Matrix:
        """Series by coefficients."""
        place = self._target, np.arange(len(weights))
        return Matrix((weights, place), shape=(self._n, len(weights)))

    @cached_property
    def _signed(self) -> bool:
        inputs = (self._coefs, self._innovation, self._common)
        return any(law.support()[0] < 0 for draws in inputs for law, _ in draws.groups)

    @cached_property
    def _moments(self) -> VectorMoments:
        n, inputs = self._n, (self._coefs, self._innovation, self._common)
        coefs, own, common = (draws.each(lambda law: law.mean()) for draws in inputs)
        spread, own_var, common_var = (draws.each(lambda law: law.var()) for draws in inputs)
        top = Matrix(self._sums(coefs) @ self._features)
        by_lag = {lag + 1: top[:, lag * n : (lag + 1) * n] for lag in range(self._order)}
        return VectorMoments(
            companion(by_lag, {}, n),
            np.r_[own + common.sum(), np.zeros(n * (self._order - 1))],
            self._features.astype(float),
            np.zeros(len(coefs)),
            self._sums(spread),
            Matrix((n, len(coefs))),
            own_var + np.where(np.isfinite(common_var.sum()), 0.0, np.inf),
            np.ones((n, 1)) * np.sqrt(common_var),
            not self._signed,
        )

    def simulate(
        self, n: int, random_state: Any = None, *, n_paths: int | None = None, burn_in: int = 500
    ) -> Array:
        """Draw one path of all the series, or many.

        Parameters
        ----------
        n : int
            The length of a path.
        random_state : int, numpy.random.Generator or None
            The seed.
        n_paths : int, optional
            If given, the result has a first axis for the paths.
        burn_in : int
            Steps drawn from a past of zeros, and dropped.

        Returns
        -------
        numpy.ndarray of int64
            A row for each time, and a column for each series.

        Raises
        ------
        OverflowError
            If a path leaves the range of int64.
        """
        length = check_whole("n", n, 1, MAX_CELLS) + check_whole("burn_in", burn_in, 0, MAX_CELLS)
        count = 1 if n_paths is None else check_whole("n_paths", n_paths, 1, MAX_PATHS)
        held = self._n * (n + self._order) + len(self._lag)
        check_cells(float(count) * held, "The paths")
        rng, out = np.random.default_rng(random_state), np.empty((count, n, self._n), np.int64)
        state = np.zeros((self._n * self._order, count), dtype=np.int64)
        features, sums = self._features, self._sums(np.ones(len(self._lag), dtype=np.int64))
        reach = float((sums @ features).sum(axis=1).max(initial=0))
        inputs = (self._coefs, self._innovation, self._common)
        streams = zip(*(draws.stream(length, count, rng) for draws in inputs), strict=True)
        for t, (coefs, own, common) in enumerate(streams):
            own = own + common.sum(axis=0)
            largest = reach * float(np.abs(coefs).max(initial=0)) * float(np.abs(state).max())
            if largest + float(np.abs(own).max()) >= _INT64_LIMIT:  # only then can it overflow
                rough = sums @ (coefs * (features @ state.astype(float))) + own
                if np.abs(rough).max() >= _INT64_LIMIT:
                    raise OverflowError(
                        f"A path overflows int64 at step {t + 1}, burn-in included: the tails are "
                        "too heavy. Use smaller coefficients or a shorter path."
                    )
            state = np.concatenate([sums @ (coefs * (features @ state)) + own, state[: -self._n]])
            if t >= burn_in:
                out[:, t - burn_in] = state[: self._n].T
        return out[0] if n_paths is None else out

    def mean(self) -> Array:
        """Each series' stationary mean; ``inf`` where it is not finite.

        With signed inputs it is the limit of the mean forecast, which can exist where ``E|Y|`` does
        not: see :meth:`has_moment`.
        """
        return self._moments.mean()

    def covariance(self, lag: int = 0) -> Array:
        """The stationary covariance of series i with series j, ``lag`` steps earlier.

        It is ``inf`` where either has no finite variance.
        """
        return self._moments.covariance(check_whole("lag", lag, 0, MAX_HORIZON))

    def variance(self) -> Array:
        """Each series' stationary variance; ``inf`` where it is not finite."""
        return self.covariance().diagonal().copy()

    def impulse_response(self, n_steps: int) -> Array:
        """Entry (h, i, j) is what one more unit in series j adds to the mean of i, h steps later."""
        n_steps = check_whole("n_steps", n_steps, 0, MAX_HORIZON)
        return self._moments.responses(n_steps, np.arange(self._n))

    def moment_radius(self, m: int) -> float:
        """The spectral radius of E[C^⊗m], where C is the random companion matrix.

        Moment ``m`` of every series is finite exactly if this is below 1, for counts or for even
        ``m``. Beyond the second moment it is limited to a few series and lags.
        """
        if check_whole("m", m, 1, 100) <= 2:
            return self._moments.mean_radius if m == 1 else self._moments.variance_radius
        return self._radius(m, absolute=False)

    def _radius(self, m: int, absolute: bool) -> float:
        """On the monomials of degree m in the state. The rows of C are independent."""
        n, size = self._n, self._n * self._order
        if m == 1:
            sizes = self._coefs.each(lambda law: _raw_moments(law, 1, absolute)[1])
            shift = sparse.eye_array(size, k=-n).tocsr()[n:]
            return spectral_radius(
                Matrix(sparse.vstack([self._sums(sizes) @ self._features, shift]))
            )
        if math.comb(size + m - 1, m) > _MAX_MONOMIALS:
            raise ValueError(
                f"Moment {m} of {n:,} series with {self._order} lags needs a matrix of over "
                f"{_MAX_MONOMIALS:,} rows. Ask for the first or the second."
            )
        moments = np.array([_raw_moments(law, m, absolute) for law in self._coefs.laws])
        if not np.isfinite(moments).all():
            return np.inf
        powers = [self._row_powers(i, moments, m) for i in range(n)]
        place = {key: k for k, key in enumerate(combinations_with_replacement(range(size), m))}
        matrix = np.zeros((len(place), len(place)))
        for key, k in place.items():
            found: Polynomial = {tuple(j - n for j in key if j >= n): 1.0}
            for i in {j for j in key if j < n}:
                found = _product(found, powers[i][key.count(i)])
            matrix[k, [place[monomial] for monomial in found]] = list(found.values())
        return spectral_radius(Matrix(matrix))

    def _row_powers(self, i: int, moments: Array, m: int) -> list[Polynomial]:
        """The expected powers, from 0 to m, of the random part of series i's next value."""
        powers: list[Polynomial] = [{(): 1.0}, *({} for _ in range(m))]
        for term in np.flatnonzero(self._target == i):
            row = self._features[[term]]
            linear = {(int(j),): float(w) for j, w in zip(row.indices, row.data, strict=True)}
            own: Polynomial = {(): 1.0}
            grown: list[Polynomial] = [defaultdict(float) for _ in powers]
            for k in range(m + 1):
                for total in range(k, m + 1):
                    for monomial, weight in _product(own, powers[total - k]).items():
                        grown[total][monomial] += math.comb(total, k) * moments[term, k] * weight
                own = _product(own, linear)
            powers = grown
        return powers

    def has_moment(self, m: int) -> bool:
        """Whether ``E|Y|^m`` is finite in every series.

        An odd moment of a signed process is decided by bounds on it, and raises a ValueError where
        those leave it open.
        """
        m, shocks = check_whole("m", m, 1, 100), [*self._innovation.groups, *self._common.groups]
        if any(np.isinf(_raw_moments(law, m)[-1]) for law, _ in shocks):
            return False
        holds = self.moment_radius(m) < STABLE
        if not holds or m % 2 == 0 or not self._signed:
            return holds
        if self._radius(m, absolute=True) < STABLE or self.moment_radius(m + 1) < STABLE:
            return True
        if self._n * self._order == 1 or not self.stationarity():
            return False
        if m > 1 and self.moment_radius(m - 1) >= STABLE:
            return False
        raise ValueError(
            f"The bounds leave moment {m} of this signed process open. Ask for an even moment."
        )

    def lyapunov_exponent(self) -> float:
        """The rate at which the distant past is forgotten, if negative.

        It is ``-inf`` when a run of zero coefficients can erase the past, and otherwise simulated
        with a fixed seed.
        """
        never_zero = self._coefs.each(lambda law: law.pmf(0) == 0)
        kept = sparse.coo_array(self._sums(never_zero) @ self._features)
        graph = Matrix((kept.data, (kept.row, kept.col % self._n)), shape=(self._n,) * 2)
        if not spectral_radius(graph):  # no cycle is left once all that can be zero are
            return -np.inf
        steps = int(np.clip(_LYAPUNOV_DRAWS // len(self._lag), *_LYAPUNOV_STEPS))
        rng, sums = np.random.default_rng(0), self._sums(np.ones(len(self._lag)))
        state, rates = 1 + rng.random((self._n * self._order, 1)), []
        for coefs in self._coefs.stream(steps, 1, rng):
            state = np.concatenate([sums @ (coefs * (self._features @ state)), state[: -self._n]])
            if not (size := np.abs(state).max()):
                return -np.inf
            state /= size
            rates.append(np.log(size))
        return float(np.mean(rates[steps // 10 :]))

    def stationarity(self) -> Stationarity:
        """Whether the process is strictly stationary and ergodic, with the reason."""
        return stationarity_of(self.lyapunov_exponent())


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    found: Polynomial = defaultdict(float)
    for left, a in one.items():
        for right, b in other.items():
            found[tuple(sorted(left + right))] += a * b
    return found
