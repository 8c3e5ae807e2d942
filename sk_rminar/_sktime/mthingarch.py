"""The MthINGARCH forecaster."""

from collections.abc import Sequence
from typing import Any

from sk_rminar._fit.learner import Learner
from sk_rminar._models.recursive.learners import LocalLearner
from sk_rminar._sktime.base import BaseCountForecaster
from sk_rminar._sktime.results import EstimatesMixin


class MthINGARCHForecaster(EstimatesMixin, BaseCountForecaster):
    """Multiplicative thinning-based INGARCH: a thinned intensity times a random count of mean 1.

    It is fitted by staged weighted least squares. The intensity is hidden, so with ``q`` above 0
    the conditional mean and variance are working approximations. The model's mean is at least 1;
    forecasts of sparse counts come from a second fit without that limit.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or lags, of the observations.
    q : int or list of int, default 1
        The order, or lags, of the intensity.
    m : int, optional
        The intercept is binomial with this many trials. By default it is Poisson, the limit.
    distribution : {"moment", "empirical", "marginal"}, default "moment"
        The law of one step.
    sp, gaps, max_iter, tol, n_jobs, random_state, trend, holidays, exposure, upper, zero_inflated
        As in :class:`RMINARForecaster`.
    parameter_uncertainty : bool, default True
        Widen forecasts for the error in the estimates, and follow a clear shift of the level.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import MthINGARCHForecaster, laws
    >>> from sk_rminar.process import MthINGARCHProcess
    >>> process = MthINGARCHProcess(2.0, [0.3], [0.4], laws.poisson(1))
    >>> model = MthINGARCHForecaster().fit(pd.Series(process.simulate(20000, 0)))
    >>> model.coef_.round(1), round(model.error_var_, 1)
    (array([0.3]), 1.0)
    """

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        q: int | Sequence[int] = 1,
        m: int | None = None,
        distribution: str = "moment",
        sp: Any = 1,
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = None,
        trend: str | None = None,
        holidays: Any = None,
        exposure: Any = None,
        upper: Any = None,
        zero_inflated: bool = False,
        parameter_uncertainty: bool = True,
    ) -> None:
        self.p = p
        self.q = q
        self.m = m
        self.distribution = distribution
        self.sp = sp
        self.gaps = gaps
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.trend = trend
        self.holidays = holidays
        self.exposure = exposure
        self.upper = upper
        self.zero_inflated = zero_inflated
        self.parameter_uncertainty = parameter_uncertainty
        super().__init__()

    def _learner(self) -> Learner:
        return LocalLearner(self._recipe("mthingarch"), self.n_jobs)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": 2, "q": 0, "m": 10, "distribution": "empirical"}]
