"""The INAR and RCINAR forecaster."""

from collections.abc import Sequence
from typing import Any

from sk_rminar._fit.learner import Learner
from sk_rminar._models.recursive.learners import LocalLearner
from sk_rminar._sktime.base import BaseCountForecaster
from sk_rminar._sktime.results import EstimatesMixin


class INARForecaster(EstimatesMixin, BaseCountForecaster):
    """Integer autoregression by thinning: some of each past count survives, and new ones arrive.

    Non-negative data that are not whole get the same least squares fit and a gamma law.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or the lags to use.
    thinning : {"binomial", "poisson", "negbin"}, default "binomial"
        What each unit leaves behind: a Bernoulli, Poisson or geometric number.
    random_coef : bool, default False
        Let the coefficients vary from step to step: RCINAR.
    innovation : {"negbin", "poisson"}, default "negbin"
        The law of the arrivals. "negbin" has variance ``mean + dispersion * mean**2``, and is
        Poisson at a dispersion of 0.
    method : {"4swls", "2sls", "ml"}, default "4swls"
        Weighted or unweighted least squares, or conditional maximum likelihood. "ml" needs counts
        and fixed coefficients, and takes no season or regressors.
    distribution : {"structural", "moment", "empirical", "marginal"}, default "structural"
        "structural" is the model's own law: for one step, the exact convolution.
    sp, gaps, max_iter, tol, n_jobs, random_state, trend, holidays, exposure, parameter_uncertainty
        As in :class:`RMINARForecaster`.
    upper, zero_inflated
        As in :class:`RMINARForecaster`. With either, "structural" stands for "moment".

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import INARForecaster, laws
    >>> from sk_rminar.process import INARProcess
    >>> y = pd.Series(INARProcess([0.5], laws.poisson(2)).simulate(3000, 0))
    >>> INARForecaster().fit(y).coef_.round(1)
    array([0.5])
    """

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        thinning: str = "binomial",
        random_coef: bool = False,
        innovation: str = "negbin",
        method: str = "4swls",
        distribution: str = "structural",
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
        self.thinning = thinning
        self.random_coef = random_coef
        self.innovation = innovation
        self.method = method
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
        return LocalLearner(self._recipe("inar"), self.n_jobs)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": 2, "thinning": "negbin", "random_coef": True, "innovation": "poisson"}]
