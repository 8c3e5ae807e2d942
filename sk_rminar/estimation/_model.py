"""What is to be fitted: the terms of the mean, a variance structure, and how to estimate them."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar.estimation._structures import Structure


def term_names(lags: tuple[int, ...], feedback: tuple[int, ...]) -> list[str]:
    return ["intercept", *(f"lag{lag}" for lag in lags), *(f"feedback{lag}" for lag in feedback)]


@dataclass(frozen=True)
class Model:
    """One model of the engine.

    The level follows ``m = base + intercept + Σ coef·u[-lag] + Σ coef·m[-lag]``. Seasons and
    regressors are *effects* outside this recursion: with ``η`` their weighted sum, ``u`` is
    ``y·exp(-η)`` and the mean ``m·exp(η)`` on non-negative data, and otherwise they are ``y - η``
    and ``m + η``. Mean parameters are ordered intercept, lags, feedback, regressors, season.
    """

    variance: Structure
    lags: tuple[int, ...] = ()
    feedback: tuple[int, ...] = ()
    regressors: tuple[str, ...] = ()
    period: float = 1.0
    harmonics: int = 0
    inner_regressors: bool = False  # regressors are terms of the recursion, not effects
    multiplicative: bool = False  # base is 1, and a random error multiplies the level
    log_link: bool = False  # u = log(1 + y) and the mean is exp(m)
    marginal_start: bool = False  # the past before the sample is the marginal mean: no row is lost
    drifting: bool = False  # no intercept, and the coefficients sum to 1
    underdetermined: bool = False  # fit even with fewer rows than parameters, as scikit-learn does
    max_intercept: float = np.inf
    max_coef: float = np.inf
    operator: str = "product"  # how a coefficient acts on its lag: see process._convolution
    support: str = "auto"
    method: str = "4swls"
    pooling: str = "local"
    distribution: str = "moment"
    parameter_uncertainty: bool | str = False
    max_iter: int = 100
    tol: float = 1e-5

    @property
    def n_dynamic(self) -> int:
        return 1 + len(self.lags) + len(self.feedback)

    @property
    def n_terms(self) -> int:
        return self.n_dynamic + (len(self.regressors) if self.inner_regressors else 0)

    @property
    def n_waves(self) -> int:
        # At a period of two steps the sine is zero everywhere.
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    @property
    def n_mean(self) -> int:
        return self.n_dynamic + len(self.regressors) + self.n_waves

    @property
    def season(self) -> slice:
        return slice(self.n_mean - self.n_waves, self.n_mean)

    @property
    def pooled(self) -> bool:
        return self.pooling != "local"

    @property
    def squares_only(self) -> bool:
        """Whether the variance is one that random multiplication gives."""
        return not self.variance.table[:, self.n_terms : -1 if self.multiplicative else None].any()

    @property
    def base(self) -> float:
        return float(self.multiplicative)

    @property
    def min_rows(self) -> int:
        if self.underdetermined:
            return 0
        return self.n_mean - self.n_waves + 1 + bool(self.lags)

    @property
    def min_length(self) -> int:
        lost = 0 if self.marginal_start else max(self.lags, default=0)
        return max(self.min_rows + lost, int(self.period) + 1 if self.harmonics else 0)

    @property
    def names(self) -> list[str]:
        """Names of the mean parameters, then of the free variance parameters."""
        waves = [f"season_{('cos', 'sin')[j % 2]}{j // 2 + 1}" for j in range(self.n_waves)]
        terms = term_names(self.lags, self.feedback)
        return [*terms, *self.regressors, *waves, *self.variance.parts]

    def waves(self, steps: Array) -> Array:
        """The seasonal features at these time steps, one row for each."""
        j = np.arange(self.n_waves)[:, None]
        angle = 2 * np.pi * (j // 2 + 1) * (np.mod(steps, self.period) / self.period)
        return np.where(j % 2 == 0, np.cos(angle), np.sin(angle))

    def bounds(self) -> Array:
        """Rows: lower bounds for signed data, for non-negative data, upper bounds, sum constraint.

        The last row marks the coefficients whose sum stays at 1.
        """
        signed, positive, upper, summed = limits = np.zeros((4, self.n_mean))
        signed[:], positive[:], upper[:] = -np.inf, -np.inf, np.inf
        upper[0], upper[1 : self.n_dynamic] = self.max_intercept, self.max_coef
        echo = slice(1 + len(self.lags), self.n_dynamic)
        upper[echo] = 0.999
        if self.log_link:
            limits[:2, echo] = -0.999
        else:
            positive[: self.n_terms] = signed[echo] = 0.0
        if self.drifting or self.max_intercept == 0:
            limits[:3, 0] = 0.0
        if self.drifting or self.pooled:
            summed[: self.n_dynamic] = 1.0
        return limits
