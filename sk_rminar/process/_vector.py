"""The vector RMINAR process."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sk_rminar._common import MAX_HORIZON, Array, check_cells, check_whole
from sk_rminar.process._base import STABLE, BaseProcess, overflow_error
from sk_rminar.process._powers import check_monomials, kronecker_radius
from sk_rminar.process._rminar import Stationarity, raw_moments, stationarity_of
from sk_rminar.process._vector_inputs import Draws, for_each_series, read_terms
from sk_rminar.process._vector_moments import Matrix, VectorMoments, spectral_radius

_MAX_MONOMIALS = 1000  # fewer than for one series, since here their matrix is dense
_INT64_LIMIT = 2.0**63 - 2.0**20  # short of int64 by more than the rounding error of a sum
_LYAPUNOV_STEPS = (500, 10_000)
_LYAPUNOV_DRAWS = 20_000_000


class VectorRMINARProcess(BaseProcess):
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
        self._sources, terms = read_terms(coefs, innovation, neighbours, neighbour_coefs)
        n = self._sources.shape[1]
        self._lag = np.array([term.lag for term in terms], dtype=np.int64)
        self._target = np.array([term.target for term in terms], dtype=np.int64)
        self._source = np.array([term.source for term in terms], dtype=np.int64)
        self._coefs = Draws([term.law for term in terms], "Each coefficient")
        self._innovation = Draws(for_each_series("innovation", innovation, n), "innovation")
        self._common = Draws([] if common is None else [common], "common")
        self._n = n
        self._order = int(self._lag.max(initial=1))

    def __repr__(self) -> str:
        lags = np.unique(self._lag).tolist()
        return f"<VectorRMINARProcess: {self._n:,} series, lags {lags}, {len(self._lag):,} coefficients>"

    @cached_property
    def _features(self) -> Matrix:
        """The matrix that gives, from the state, what each coefficient multiplies."""
        by_lag = Matrix(sparse.block_diag([self._sources] * self._order))
        return by_lag[(self._lag - 1) * self._sources.shape[0] + self._source]

    def _sums(self, weights: Array) -> Matrix:
        """Build the matrix, series by coefficients, that adds up each series' terms with these weights."""
        place = self._target, np.arange(len(weights))
        return Matrix((weights, place), shape=(self._n, len(weights)))

    def _companion(self, coefs: Array) -> Matrix:
        """Build the companion matrix for these values of the coefficients."""
        check_cells(float(self._n) * self._order, "The state of all series and lags", 64)
        older = sparse.eye_array(self._n * (self._order - 1), self._n * self._order)
        return Matrix(sparse.vstack([self._sums(coefs) @ self._features, older]))

    @cached_property
    def _signed(self) -> bool:
        inputs = (self._coefs, self._innovation, self._common)
        return any(law.support()[0] < 0 for draws in inputs for law, _ in draws.groups)

    @cached_property
    def _moments(self) -> VectorMoments:
        n = self._n
        inputs = (self._coefs, self._innovation, self._common)
        coefs, own, common = (draws.each(lambda law: law.mean()) for draws in inputs)
        spread, own_var, common_var = (draws.each(lambda law: law.var()) for draws in inputs)
        return VectorMoments(
            self._companion(coefs),
            np.r_[own + common.sum(), np.zeros(n * (self._order - 1))],
            self._features.astype(float),
            np.zeros(len(coefs)),
            self._sums(spread),
            Matrix((n, len(coefs))),
            own_var + np.where(np.isfinite(common_var.sum()), 0.0, np.inf),
            np.ones((n, 1)) * np.sqrt(common_var),
            not self._signed,
        )

    def _simulate(self, n: int, burn_in: int, n_paths: int, rng: np.random.Generator) -> Array:
        check_cells(float(n_paths) * (self._n * (n + self._order) + len(self._lag)), "The paths")
        out = np.empty((n_paths, n, self._n), np.int64)
        state = np.zeros((self._n * self._order, n_paths), dtype=np.int64)
        features = self._features
        sums = self._sums(np.ones(len(self._lag), dtype=np.int64))
        reach = float((sums @ features).sum(axis=1).max(initial=0))
        inputs = (self._coefs, self._innovation, self._common)
        streams = zip(*(draws.stream(burn_in + n, n_paths, rng) for draws in inputs), strict=True)
        for t, (coefs, own, common) in enumerate(streams):
            own = own + common.sum(axis=0)
            largest = reach * float(np.abs(coefs).max(initial=0)) * float(np.abs(state).max())
            if largest + float(np.abs(own).max()) >= _INT64_LIMIT:  # only then can it overflow
                rough = sums @ (coefs * (features @ state.astype(float))) + own
                if np.abs(rough).max() >= _INT64_LIMIT:
                    raise overflow_error(t)
            state = np.concatenate([sums @ (coefs * (features @ state)) + own, state[: -self._n]])
            if t >= burn_in:
                out[:, t - burn_in] = state[: self._n].T
        return out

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
        """Compute the radius of moment ``m``; with ``absolute``, for the sizes of the coefficients."""
        if m == 1:
            sizes = self._coefs.each(lambda law: raw_moments(law, 1, absolute)[1])
            return spectral_radius(self._companion(sizes))
        check_monomials(
            self._n * self._order, m, _MAX_MONOMIALS, "Ask for the first or the second."
        )
        moments = np.array([raw_moments(law, m, absolute) for law in self._coefs.laws])
        features = self._features.toarray().astype(float)
        return kronecker_radius(features, self._target, moments, np.ones(m + 1), self._n)

    def has_moment(self, m: int) -> bool:
        """Whether ``E|Y|^m`` is finite in every series.

        An odd moment of a signed process is decided by bounds on it, and raises a ValueError where
        those leave it open.
        """
        m = check_whole("m", m, 1, 100)
        shocks = [*self._innovation.groups, *self._common.groups]
        if any(np.isinf(raw_moments(law, m)[-1]) for law, _ in shocks):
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
        rng = np.random.default_rng(0)
        sums = self._sums(np.ones(len(self._lag)))
        state = 1 + rng.random((self._n * self._order, 1))
        rates = []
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
