"""The RMINAR process."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sk_rminar._common import Array, check_number, check_whole
from sk_rminar._kernels import processes
from sk_rminar._warnings import warn
from sk_rminar.laws import tabulate_law
from sk_rminar.process import _products
from sk_rminar.process._base import STABLE, LinearMoments, Process, by_lag
from sk_rminar.process._operators import check_law, laws_by_lag

_MAX_STATES = 5000  # the transition matrix is dense, and then takes 200 MB
_POWER_TAIL = 1_000_000  # a table this long is of a power tail, whose moments it cannot sum
_NOTABLE_LOSS = 1e-3  # the share of steps that may leave a truncated chain without a warning


class Stationarity(NamedTuple):
    """Whether a process is stationary, and why. Its truth value is ``stationary``."""

    stationary: bool
    reason: str

    def __bool__(self) -> bool:
        return self.stationary


def stationarity_of(exponent: float) -> Stationarity:
    if exponent == -np.inf:
        return Stationarity(
            True, "a run of zero coefficients, which is sure to come, erases the past"
        )
    stable = exponent < -1e-9
    return Stationarity(
        stable, f"the Lyapunov exponent {exponent:.4g} is {'' if stable else 'not '}negative"
    )


def raw_moments(law: Any, degree: int, absolute: bool = False) -> Array:
    """Compute a law's moments about zero, or those of its size, from 0 to ``degree``."""
    values, probs = tabulate_law(law)
    moments = probs @ (np.abs(values) if absolute else values)[:, None] ** np.arange(degree + 1)
    if len(values) > _POWER_TAIL:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exact = [law.moment(k) for k in range(1, degree + 1)]
        moments[1:] = np.nan_to_num(exact, nan=np.inf, posinf=np.inf)
    return moments


class RMINARProcess(Process):
    """An autoregression whose coefficients are random integers, drawn afresh at every step.

    Additive: ``Y[t] = Σ Φ[i] * Y[t - i] + innovation``. With ``error``, multiplicative:
    ``Y[t] = (1 + innovation + Σ Φ[i] * Y[t - i]) * error``.

    Parameters
    ----------
    coefs : list or dict of scipy.stats distributions
        The laws of the coefficients of lags 1, 2, ..., or a dict from lag to law.
    innovation : scipy.stats distribution
        The law of the intercept.
    error : scipy.stats distribution, optional
        The law of a multiplicative error: a count with mean 1.

    Examples
    --------
    >>> from sk_rminar import laws
    >>> from sk_rminar.process import RMINARProcess
    >>> process = RMINARProcess([laws.poisson(0.5)], laws.poisson(2))
    >>> process.mean(), round(process.variance(), 6), round(process.tail_index(), 4)
    (4.0, 40.0, 2.5169)
    >>> process.simulate(100, random_state=0).shape
    (100,)
    """

    def __init__(
        self, coefs: Sequence[Any] | Mapping[int, Any], innovation: Any, error: Any = None
    ) -> None:
        coefs = laws_by_lag("coefs", coefs)
        self.lags = tuple(coefs)
        self.coefs = [check_law(f"The coefficient of lag {lag}", coefs[lag]) for lag in self.lags]
        self.innovation = check_law("innovation", innovation)
        self.error = error if error is None else check_law("error", error)
        if error is not None and (abs(error.mean() - 1) > 1e-9 or self._signed):
            raise ValueError(
                "A multiplicative process needs non-negative laws, and an error with mean 1, "
                "such as laws.poisson(1). Leave out error for an additive one."
            )

    def __repr__(self) -> str:
        pairs = zip(self.lags, self.coefs, strict=True)
        means = {lag: round(float(law.mean()), 4) for lag, law in pairs}
        kind = "additive" if self.error is None else "multiplicative"
        return f"<{kind} RMINARProcess: coefficient means {means}, innovation mean {self.innovation.mean():.4g}>"

    @property
    def _signed(self) -> bool:
        return any(law.support()[0] < 0 for law in [*self.coefs, self.innovation, self._error])

    @property
    def _error(self) -> Any:
        return stats.randint(1, 2) if self.error is None else self.error

    @property
    def _by_lag(self) -> list[Any]:
        given = dict(zip(self.lags, self.coefs, strict=True))
        absent = stats.randint(0, 1)
        return [given.get(lag, absent) for lag in range(1, max(self.lags, default=0) + 1)]

    @cached_property
    def _tables(self) -> tuple[list[_products.Table], _products.Table]:
        coefs = self._by_lag or [stats.randint(0, 1)]
        return [tabulate_law(law) for law in coefs], tabulate_law(self._error)

    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        def sample(laws: list[Any]) -> Array:
            draws = [law.rvs(size=(n_paths, length), random_state=rng) for law in laws]
            return np.array(draws, dtype=np.int64).reshape(len(laws), n_paths, length)

        coefs = sample(self.coefs)
        paths = sample([self.innovation])[0]
        errors = None if self.error is None else sample([self.error])
        lags = np.array(self.lags, dtype=np.int64)
        return paths, processes.random_products(lags, coefs, errors, paths)

    def _linear_moments(self) -> LinearMoments:
        return LinearMoments(
            self.innovation.mean() + (self.error is not None),
            by_lag(self.lags, [law.mean() for law in self.coefs]),
            constant=self.innovation.var(),
            on_squares=sum(law.var() for law in self.coefs),
            error_square=0.0 if self.error is None else self.error.var(),
        )

    def mean(self) -> float:
        """The stationary mean; ``inf`` if ``E|Y|`` is not finite."""
        mean = super().mean()
        return mean if not self._signed or np.isinf(mean) or self.has_moment(1) else np.inf

    def moment_radius(self, m: int) -> float:
        """The spectral radius of E[A^⊗m], where A is the random companion matrix.

        Moment ``m`` is finite exactly if this is below 1, for counts or for even ``m``. See
        :meth:`has_moment` for the other cases.
        """
        return self._radius(check_whole("m", m, 1, 100))

    def _radius(self, m: int, absolute: bool = False) -> float:
        moments = np.array([raw_moments(law, m, absolute) for law in self._by_lag])
        return _products.moment_radius(moments.reshape(-1, m + 1), raw_moments(self._error, m))

    def has_moment(self, m: float) -> bool:
        """Whether ``E|Y|^m`` is finite, for any positive ``m``."""
        whole = int(np.ceil(check_number("m", m, low=1e-6, high=100)))
        if m == whole and np.isinf(raw_moments(self.innovation, whole)[-1]):
            return False
        if m == whole and (whole % 2 == 0 or not self._signed):
            return self._radius(whole) < STABLE
        if self._radius(whole, absolute=True) < STABLE or self._radius(whole + whole % 2) < 1:
            return True
        return _products.log_growth(*self._tables, m) < -1e-12

    def lyapunov_exponent(self) -> float:
        """The rate at which the distant past is forgotten, if negative.

        It is ``-inf`` when all the coefficients can be zero at once, exact for one lag, and
        otherwise simulated with a fixed seed.
        """
        coefs, error = self._tables
        if all((values == 0).any() for values, _ in coefs) or (error[0] == 0).any():
            return -np.inf
        if len(coefs) == 1:
            return float(sum(probs @ np.log(np.abs(values)) for values, probs in (coefs[0], error)))
        return _products.log_growth(coefs, error, 0.0)

    def stationarity(self) -> Stationarity:
        """Whether the process is strictly stationary and ergodic, with the reason."""
        return stationarity_of(self.lyapunov_exponent())

    def tail_index(self) -> float:
        """The power τ in ``P(|Y| > y) ~ c·y^-τ``: moments below τ are finite.

        It is exact for one lag. For more it is simulated with a fixed seed, to about 1%. It is
        ``inf`` if the coefficients give no power tail. The innovation's own tail must be lighter.
        """
        if not (verdict := self.stationarity()):
            raise ValueError(
                f"The process has no stationary law, so no tail index: {verdict.reason}."
            )
        return _products.tail_index(*self._tables)

    def transition_matrix(self, max_state: int) -> Array:
        """P(j | i) of a process with one lag, in row i and column j.

        The states run from 0 to ``max_state``, or from ``-max_state`` for a signed process. A row
        sums to less than 1 by the chance of leaving them.
        """
        if self.lags not in ((), (1,)):
            raise ValueError("Only a process of order 1 is a Markov chain on the integers.")
        top = check_whole("max_state", max_state, 0, _MAX_STATES // (1 + self._signed))
        states = np.arange(-top if self._signed else 0, top + 1)
        values, probs = self._tables[0][0]
        errors = self._tables[1]
        lift = int(self.error is not None)
        reach = int(np.abs(values).max() + 1) * top + 1
        innovation = self.innovation.pmf(np.arange(-reach, reach + 1))
        level = np.zeros((len(states), len(states)))
        for value, prob in zip(values.astype(int), probs, strict=True):
            level += prob * innovation[reach + states - lift - value * states[:, None]]
        if self.error is None:
            return level
        matrix = np.zeros_like(level)
        for value, prob in zip(errors[0].astype(int), errors[1], strict=True):
            if value:
                matrix[:, ::value] += prob * level[:, : top // value + 1]
            else:
                matrix[:, 0] += prob
        return matrix

    def stationary_law(self, max_state: int = 1000) -> Any:
        """The stationary law of a process with one lag, as a ``scipy.stats`` distribution.

        It is that of the chain kept within ``max_state``, with a warning if that cuts off much.
        """
        if not (verdict := self.stationarity()):
            raise ValueError(f"The process has no stationary law: {verdict.reason}.")
        matrix = self.transition_matrix(max_state)
        kept = matrix.sum(axis=1)
        # A path that leaves comes back as from 0, which is where a zero coefficient sends it.
        home = matrix[len(matrix) - 1 - max_state]
        matrix += np.outer(1 - kept, home / home.sum())
        system = matrix.T - np.eye(len(matrix))
        system[0] = 1.0
        probs = np.maximum(np.linalg.solve(system, np.eye(len(matrix))[0]), 0.0)
        if (lost := probs @ (1 - kept)) > _NOTABLE_LOSS:
            warn(
                f"The chain leaves the states up to {max_state} in {lost:.1%} of its steps. Raise max_state."
            )
        states = np.arange(max_state + 1 - len(matrix), max_state + 1)
        return stats.rv_discrete(values=(states, probs / probs.sum())).freeze()
