"""What all processes share: seeded simulation, and the first two stationary moments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, signal

from sk_rminar._common import MAX_CELLS, MAX_PATHS, Array, check_cells, check_whole

STABLE = 1 - 1e-12  # a spectral radius above this is 1, but for rounding
_DRAWS_PER_BLOCK = 2_000_000


@dataclass(frozen=True)
class LinearMoments:
    """A level λ = intercept + Σ coefs·Y + Σ feedback·λ + noise, seen as Y = λ + error.

    The noise has variance ``constant + linear·E[Y] + Σ on_squares·Y²``,
    and the error ``error_linear·λ + error_square·λ²``. Lag i is entry i - 1.
    """

    intercept: float
    coefs: Array
    feedback: Array = field(default_factory=lambda: np.zeros(0))
    constant: float = 0.0
    linear: float = 0.0
    on_squares: float = 0.0
    error_linear: float = 0.0
    error_square: float = 0.0

    def _filters(self) -> tuple[Array, Array, Array]:
        """Give the autoregression, and the moving averages from the error to λ and to Y."""
        size = max(len(self.coefs), len(self.feedback), 1)
        own, fed_back = (np.pad(a, (0, size - len(a))) for a in (self.coefs, self.feedback))
        return own + fed_back, np.r_[0.0, own], np.r_[1.0, -fed_back]

    @property
    def mean_radius(self) -> float:
        return float(np.abs(np.roots(np.r_[1.0, -self._filters()[0]])).max(initial=0.0))

    @property
    def mean(self) -> float:
        stable = self.mean_radius < STABLE
        return float(self.intercept / (1 - self._filters()[0].sum())) if stable else np.inf

    def _covariances(self, average: Array, n_lags: int) -> Array:
        """Compute the autocovariances of the ARMA process with this moving average and unit noise."""
        ar = self._filters()[0]
        size = len(ar)
        system = np.eye(size + 1)
        for i in np.flatnonzero(ar):
            system[np.arange(size + 1), np.abs(np.arange(size + 1) - i - 1)] -= ar[i]
        head = linalg.solve(system, np.eye(size + 1)[0])
        poly = np.r_[1.0, -ar]
        start = signal.lfiltic([1.0], poly, head[:0:-1])
        pure = np.r_[head, signal.lfilter([1.0], poly, np.zeros(n_lags + 1), zi=start)[0]]
        shifts = np.arange(1 - len(average), len(average))
        lags = np.abs(np.arange(n_lags + 1)[:, None] + shifts)
        return pure[lags] @ np.correlate(average, average, "full")

    def response(self) -> float:
        """Compute the variance of Y per unit variance of the error."""
        return float(self._covariances(self._filters()[2], 0)[0])

    def _gains(self) -> Array:
        """Compute how the variances of noise and error (columns) feed their conditional ones (rows)."""
        _, to_level, to_series = self._filters()
        direct, level, series = (
            self._covariances(a, 0)[0] for a in (np.ones(1), to_level, to_series)
        )
        of_series = np.array([direct, series])
        of_level = np.array([direct, level])
        return np.array([self.on_squares * of_series, self.error_square * of_level])

    def autocovariances(self, n_lags: int) -> Array:
        """Compute the autocovariances at lags 0 to ``n_lags``; infinite if the variance is."""
        mean = self.mean
        if not np.isfinite(mean + self.constant + self.on_squares + self.error_square):
            return np.full(n_lags + 1, np.inf)
        gains = self._gains()
        if np.abs(np.linalg.eigvals(gains)).max() >= STABLE:
            return np.full(n_lags + 1, np.inf)
        at_mean = [
            self.constant + self.linear * abs(mean) + self.on_squares * mean**2,
            self.error_linear * mean + self.error_square * mean**2,
        ]
        noise, error = np.linalg.solve(np.eye(2) - gains, at_mean)
        through = self._covariances(self._filters()[2], n_lags)
        return noise * self._covariances(np.ones(1), n_lags) + error * through


def by_lag(lags: tuple[int, ...], values: Array | list[float]) -> Array:
    """Values for every lag from 1 to the largest, with zeros between."""
    dense = np.zeros(max(lags, default=0))
    dense[np.array(lags, dtype=int) - 1] = values
    return dense


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed for a kernel, which has a generator of its own."""
    return int(rng.integers(2**31))


def overflow_error(step: int) -> OverflowError:
    return OverflowError(
        f"A path overflows int64 at step {step + 1}, burn-in included: the tails are "
        "too heavy. Use smaller coefficients or a shorter path."
    )


class BaseProcess(ABC):
    """A process of whole numbers, of one series or several."""

    @abstractmethod
    def _simulate(self, n: int, burn_in: int, n_paths: int, rng: np.random.Generator) -> Array:
        """Draw paths, with a first axis for those."""

    def simulate(
        self, n: int, random_state: Any = None, *, n_paths: int | None = None, burn_in: int = 500
    ) -> Array:
        """Draw one path or many.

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
            By time. A vector process has a last axis for the series.

        Raises
        ------
        OverflowError
            If a path leaves the range of int64.
        """
        n = check_whole("n", n, 1, MAX_CELLS)
        burn_in = check_whole("burn_in", burn_in, 0, MAX_CELLS)
        count = 1 if n_paths is None else check_whole("n_paths", n_paths, 1, MAX_PATHS)
        paths = self._simulate(n, burn_in, count, np.random.default_rng(random_state))
        return paths[0] if n_paths is None else paths


class Process(BaseProcess):
    """A process of one series."""

    @abstractmethod
    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        """Draw paths from a past of zeros; also give the step at which one left int64, or -1."""

    @abstractmethod
    def _linear_moments(self) -> LinearMoments:
        """Express the process in the form that gives its first two moments."""

    def _simulate(self, n: int, burn_in: int, n_paths: int, rng: np.random.Generator) -> Array:
        check_cells(float(n_paths) * (burn_in + n), "The paths, with their burn-in,")
        out = np.empty((n_paths, n), dtype=np.int64)
        block = max(_DRAWS_PER_BLOCK // (burn_in + n), 1)
        for first in range(0, n_paths, block):
            paths, failed = self._paths(min(block, n_paths - first), burn_in + n, rng)
            if failed >= 0:
                raise overflow_error(failed)
            out[first : first + block] = paths[:, burn_in:]
        return out

    def mean(self) -> float:
        """The stationary mean; ``inf`` if it is not finite."""
        return self._linear_moments().mean

    def variance(self) -> float:
        """The stationary variance; ``inf`` if it is not finite."""
        return float(self._linear_moments().autocovariances(0)[0])

    def acf(self, n_lags: int) -> Array:
        """The autocorrelations at lags 0 to ``n_lags``. The variance must be finite."""
        n_lags = check_whole("n_lags", n_lags, 0, 1_000_000)
        covariances = self._linear_moments().autocovariances(n_lags)
        if not 0 < covariances[0] < np.inf:
            size = "infinite" if covariances[0] else "zero"
            raise ValueError(
                f"The variance of this process is {size}, so it has no autocorrelations."
            )
        return covariances / covariances[0]
