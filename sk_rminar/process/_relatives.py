"""The processes built on random sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sk_rminar._common import Array, check_number, check_option, check_whole
from sk_rminar._kernels import processes
from sk_rminar.process._base import LinearMoments, Process, draw_seed
from sk_rminar.process._operators import THINNINGS, check_coefs, check_law


def _count_law(name: str, law: Any) -> Any:
    if check_law(name, law).support()[0] < 0:
        raise ValueError(f"{name} can be negative. Use RMINARProcess for signed data.")
    return law


class INARProcess(Process):
    """INAR and RCINAR: each past count is thinned, and an innovation is added.

    Parameters
    ----------
    coefs : list of float
        The mean thinning coefficients of lags 1, 2, ...
    innovation : scipy.stats distribution
        A law of counts.
    thinning : {"binomial", "poisson", "negbin"}
        What each unit leaves behind: a Bernoulli, Poisson or geometric number.
    coef_var : list of float, optional
        Variances that make the coefficients random. They are beta variables under binomial
        thinning; under the others the thinned count is negative binomial.

    Examples
    --------
    >>> from sk_rminar import laws
    >>> from sk_rminar.process import INARProcess
    >>> process = INARProcess([0.5], laws.poisson(2))
    >>> process.mean(), round(process.variance(), 6)
    (4.0, 4.0)
    """

    def __init__(
        self,
        coefs: Sequence[float],
        innovation: Any,
        thinning: str = "binomial",
        coef_var: Sequence[float] | None = None,
    ) -> None:
        check_option("thinning", thinning, THINNINGS)
        self.thinning = thinning
        self.innovation = _count_law("innovation", innovation)
        self.coefs = check_coefs("coefs", coefs, high=1.0 if thinning == "binomial" else np.inf)
        self.coef_var = 0 * self.coefs if coef_var is None else check_coefs("coef_var", coef_var)
        if len(self.coef_var) != len(self.coefs):
            raise ValueError("coef_var must have one value for each of coefs.")
        bound = np.where(self.coefs, np.inf, 0)
        if thinning == "binomial":
            bound = self.coefs * (1 - self.coefs)
        if ((self.coef_var > 0) & (self.coef_var >= bound)).any():
            raise ValueError(f"coef_var must stay below {bound.tolist()} for these coefs.")

    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        paths = self.innovation.rvs(size=(n_paths, length), random_state=rng).astype(np.int64)
        operator = processes.Operator.THINNING + THINNINGS.index(self.thinning)
        inputs = (self.coefs, self.coef_var, np.zeros(0), None)
        return paths, processes.random_sums(operator, *inputs, draw_seed(rng), paths)

    def _linear_moments(self) -> LinearMoments:
        sign = THINNINGS.index(self.thinning) - 1
        return LinearMoments(
            self.innovation.mean(),
            self.coefs,
            constant=self.innovation.var(),
            linear=float(np.sum(self.coefs + sign * (self.coefs**2 + self.coef_var))),
            on_squares=self.coef_var.sum(),
        )


class INGARCHProcess(Process):
    """A Poisson or negative binomial count whose mean follows past counts and past means.

    Parameters
    ----------
    intercept : float
        The constant of the recursion.
    coefs : list of float
        The coefficients of the counts at lags 1, 2, ...
    feedback : list of float
        The coefficients of the means at lags 1, 2, ...
    dispersion : float
        The conditional variance is ``mean + dispersion * mean**2``; 0 is Poisson.
    link : {"identity", "log"}
        With "log" the recursion is on the log mean and ``log(1 + count)``. The coefficients may
        then be negative, and the moments have no closed form.

    Examples
    --------
    >>> from sk_rminar.process import INGARCHProcess
    >>> process = INGARCHProcess(1.0, [0.25], [0.5])
    >>> process.mean(), round(process.variance(), 4)
    (4.0, 4.5714)
    """

    def __init__(
        self,
        intercept: float,
        coefs: Sequence[float],
        feedback: Sequence[float] = (),
        dispersion: float = 0.0,
        link: str = "identity",
    ) -> None:
        check_option("link", link, ("identity", "log"))
        low = -np.inf if link == "log" else 0.0
        self.intercept = check_number("intercept", intercept, low)
        self.link = link
        self.coefs = check_coefs("coefs", coefs, low)
        self.feedback = check_coefs("feedback", feedback, low)
        self.dispersion = check_number("dispersion", dispersion)

    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        paths = np.zeros((n_paths, length), dtype=np.int64)
        inputs = (self.intercept, self.coefs, self.feedback, self.dispersion, self.link == "log")
        return paths, processes.conditional_counts(*inputs, draw_seed(rng), paths)

    def _linear_moments(self) -> LinearMoments:
        if self.link == "log":
            raise ValueError("With link='log' the moments have no closed form. Use simulate.")
        return LinearMoments(
            self.intercept,
            self.coefs,
            self.feedback,
            error_linear=1.0,
            error_square=self.dispersion,
        )


class MthINGARCHProcess(Process):
    """A hidden, thinned intensity times a random count of mean 1.

    ``Y[t] = λ[t] * error``, where ``λ[t]`` is 1, plus a random intercept, plus binomially thinned
    past counts and past intensities.

    Parameters
    ----------
    intercept : float
        The mean of the random intercept.
    coefs : list of float
        The thinning probabilities of the counts at lags 1, 2, ...
    feedback : list of float
        Those of the intensities.
    error : scipy.stats distribution
        A law of counts with mean 1.
    m : int, optional
        The intercept is binomial with this many trials. By default it is Poisson, the limit.

    Examples
    --------
    >>> from sk_rminar import laws
    >>> from sk_rminar.process import MthINGARCHProcess
    >>> MthINGARCHProcess(1.0, [0.25], [0.25], laws.poisson(1)).mean()
    4.0
    """

    def __init__(
        self,
        intercept: float,
        coefs: Sequence[float],
        feedback: Sequence[float],
        error: Any,
        m: int | None = None,
    ) -> None:
        self.m = m if m is None else check_whole("m", m, 1, 2**53)
        self.intercept = check_number("intercept", intercept, high=self.m or np.inf)
        self.coefs = check_coefs("coefs", coefs, high=1.0)
        self.feedback = check_coefs("feedback", feedback, high=1.0)
        self.error = _count_law("error", error)
        if abs(error.mean() - 1) > 1e-9:
            raise ValueError(
                f"error must have mean 1, as laws.poisson(1) has; got {error.mean():g}."
            )

    def _paths(self, n_paths: int, length: int, rng: np.random.Generator) -> tuple[Array, int]:
        size = (n_paths, length)
        if self.m:
            paths = 1 + rng.binomial(self.m, self.intercept / self.m, size)
        else:
            paths = 1 + rng.poisson(self.intercept, size)
        errors = self.error.rvs(size=size, random_state=rng).astype(np.int64)
        inputs = (self.coefs, 0 * self.coefs, self.feedback, errors)
        return paths, processes.random_sums(
            processes.Operator.THINNING, *inputs, draw_seed(rng), paths
        )

    def _linear_moments(self) -> LinearMoments:
        chances = np.r_[self.coefs, self.feedback]
        return LinearMoments(
            1 + self.intercept,
            self.coefs,
            self.feedback,
            constant=self.intercept * (1 - self.intercept / (self.m or np.inf)),
            linear=float(chances @ (1 - chances)),
            error_square=self.error.var(),
        )
