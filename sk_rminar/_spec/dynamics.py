"""The recursion that the level follows."""

from dataclasses import dataclass

import numpy as np

from sk_rminar._spec import trend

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
    max_coef: float = np.inf  # at 0 the lags' coefficients are held there, and only vary
    damped_trend: bool = False  # see trend.py

    @property
    def lag_names(self) -> tuple[str, ...]:
        """The names of the coefficients on past values."""
        return tuple(f"lag{lag}" for lag in self.lags)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the recursion's coefficients."""
        return ("intercept", *self.lag_names, *(f"feedback{lag}" for lag in self.feedback))

    @property
    def extra_names(self) -> tuple[str, ...]:
        """The names of the recursion's other parameters, which come last among the mean's."""
        return trend.NAMES * self.damped_trend

    @property
    def base(self) -> float:
        return float(self.multiplicative)

    @property
    def n_fixed(self) -> int:
        """The coefficients that are named but not estimated."""
        return 2 * self.drifting + len(self.lags) * (self.max_coef == 0)

    @property
    def lost(self) -> int:
        """The first points, whose lags are unknown."""
        return 0 if self.marginal_start else max(self.lags, default=0)
