"""The recursion that the level follows."""

from dataclasses import dataclass

import numpy as np

OPERATORS = ("product", "binomial", "poisson", "negbin")


@dataclass(frozen=True)
class Dynamics:
    """``level = base + intercept + Σ coef·input[-lag] + Σ coef·level[-lag]``.

    The input is the series with its effects taken out.
    """

    lags: tuple[int, ...] = ()
    feedback: tuple[int, ...] = ()
    operator: str = "product"  # how a coefficient acts on its lag: one of OPERATORS
    multiplicative: bool = False  # the base is 1, and a random error multiplies the level
    log_link: bool = False  # the input is log(1 + y), and the mean exp(level)
    marginal_start: bool = False  # the past before the sample is the marginal mean: no row is lost
    drifting: bool = False  # no intercept, and the coefficients sum to 1
    max_intercept: float = np.inf
    max_coef: float = np.inf
    damped_trend: bool = False  # see trend.py

    @property
    def names(self) -> tuple[str, ...]:
        lags = (f"lag{lag}" for lag in self.lags)
        return ("intercept", *lags, *(f"feedback{lag}" for lag in self.feedback))

    @property
    def base(self) -> float:
        return float(self.multiplicative)

    @property
    def lost(self) -> int:
        """The first points, whose lags are unknown."""
        return 0 if self.marginal_start else max(self.lags, default=0)
