"""The process whose conditional variance has feedback."""

from collections.abc import Sequence

import numpy as np

from sk_rminar._common import Array, check_number, check_option
from sk_rminar._kernels import processes
from sk_rminar.process._base import STABLE, LinearMoments, Process, draw_seed
from sk_rminar.process._operators import check_coefs
from sk_rminar.process._rminar import Stationarity

_BISECTIONS = 50  # which leave a radius with nearly all its digits


def garch_radius(coefs: Array, coef_var: Array, feedback: float) -> float:
    """Compute the spectral radius of the second moments' recursion.

    It is the rate at which they must be discounted for a shock to return in full.
    """
    lags = np.arange(1, len(coefs) + 1)

    def gain(rate: float) -> float:
        response = LinearMoments(0.0, coefs / rate ** (lags / 2)).response()
        return response * (coef_var / rate**lags).sum() / (1 - feedback / rate)

    low = max(feedback, LinearMoments(0.0, coefs).mean_radius ** 2)
    if not coef_var.any():
        return low
    high = low + 1
    while gain(high) > 1:
        high *= 2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if gain(middle) > 1 else (low, middle)
    return high


class GARCHProcess(Process):
    """Whole numbers with RMINAR's conditional moments, and feedback from the last variance.

    The mean is ``intercept + Σ coefs[i]·Y[t-i]``, and the variance is
    ``V[t] = intercept_var + Σ coef_var[i]·Y[t-i]² + variance_feedback·V[t-1]``. Each value is drawn
    from the two-moment law, as in the paths of ``RMINARForecaster(variance="garch")``. A whole
    number can need a variance of up to 1/4, so the moments are exact only if V stays above that.

    Parameters
    ----------
    intercept : float
        The constant of the mean.
    coefs : list of float
        The mean's coefficients of lags 1, 2, ...
    intercept_var : float
        The constant of the variance.
    coef_var : list of float
        The variance's coefficients of the same lags, squared.
    variance_feedback : float
        The coefficient of the last variance, from 0 to below 1.
    support : {"integers", "counts"}
        Counts need a positive intercept and non-negative coefficients.

    Examples
    --------
    >>> from sk_rminar.process import GARCHProcess
    >>> process = GARCHProcess(0, [0], 5, [0.1], 0.85)
    >>> round(process.variance(), 6), round(process.variance_radius(), 6)
    (100.0, 0.95)
    """

    def __init__(
        self,
        intercept: float,
        coefs: Sequence[float],
        intercept_var: float,
        coef_var: Sequence[float],
        variance_feedback: float,
        support: str = "integers",
    ) -> None:
        check_option("support", support, ("integers", "counts"))
        low = 0.0 if support == "counts" else -np.inf
        self.support = support
        self.intercept = check_number("intercept", intercept, low)
        self.coefs = check_coefs("coefs", coefs, low)
        self.intercept_var = check_number("intercept_var", intercept_var)
        self.coef_var = check_coefs("coef_var", coef_var)
        self.variance_feedback = check_number("variance_feedback", variance_feedback, high=1.0)
        if self.variance_feedback >= STABLE:
            raise ValueError("variance_feedback must be below 1, or the variance only grows.")
        if len(self.coef_var) != len(self.coefs):
            raise ValueError("coef_var must have one value for each of coefs.")
        if support == "counts" and not self.intercept:
            raise ValueError("A count of mean 0 has no variance. Use a positive intercept.")

    def __repr__(self) -> str:
        names = ("intercept", "coefs", "intercept_var", "coef_var", "variance_feedback")
        shown = [f"{name}={np.round(getattr(self, name), 6).tolist()}" for name in names]
        return f"GARCHProcess({', '.join(shown)}, support={self.support!r})"

    def stationarity(self) -> Stationarity:
        """Whether the process is second-order stationary, with the reason.

        Strict stationarity, which :class:`RMINARProcess` reports, can hold without that.
        """
        radius = self.variance_radius()
        if radius < STABLE:
            return Stationarity(True, f"second order: the variance radius {radius:.4g} is below 1")
        return Stationarity(
            False,
            f"second order: the variance radius {radius:.4g} is not below 1, "
            "though the process may be strictly stationary",
        )

    def variance_radius(self) -> float:
        """The persistence of the second moments. The variance is finite if it is below 1."""
        return garch_radius(self.coefs, self.coef_var, self.variance_feedback)

    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        paths = np.zeros((n_paths, length), dtype=np.int64)
        mean = (self.intercept, self.coefs)
        variance = (self.intercept_var, self.coef_var, self.variance_feedback)
        is_count = self.support == "counts"
        return paths, processes.garch_values(*mean, *variance, is_count, draw_seed(rng), paths)

    def _linear_moments(self) -> LinearMoments:
        carried = 1 / (1 - self.variance_feedback)
        return LinearMoments(
            self.intercept,
            self.coefs,
            constant=carried * self.intercept_var,
            on_squares=carried * self.coef_var.sum(),
        )
