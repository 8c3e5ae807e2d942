"""The INGARCH forecaster."""

from collections.abc import Sequence
from typing import Any

from sk_rminar._fit.learner import Learner
from sk_rminar._models.recursive.learners import LocalLearner
from sk_rminar._sktime.base import BaseCountForecaster
from sk_rminar._sktime.results import EstimatesMixin


class INGARCHForecaster(EstimatesMixin, BaseCountForecaster):
    """A Poisson or negative binomial count whose mean follows past counts and past means.

    By default the fit maximises the Poisson quasi-likelihood by Fisher scoring, with analytic derivatives.
    As in R's tscount, the past before the sample is the marginal mean, and the dispersion makes
    Pearson's statistic equal its degrees of freedom.
    Non-negative data that are not whole get the same fit and a gamma law.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or lags, of the observations.
    q : int or list of int, default 1
        The order, or lags, of the conditional mean.
    family : {"negbin", "poisson"}, default "negbin"
        "negbin" has variance ``mean + dispersion * mean**2``, and is Poisson at a dispersion of 0.
    link : {"auto", "identity", "log"}, default "auto"
        Under "auto" the recursion is linear and regressors multiply the mean, so each coefficient
        is a log rate ratio of either sign. The others are tscount's, with regressors in the recursion.
        "identity" is for non-negative regressors and keeps their effects non-negative. "log"
        regresses the log mean on ``log(1 + y)``, and allows any sign; its moments beyond one step
        are simulated.
    sp, gaps, max_iter, tol, n_jobs, random_state, trend, holidays, exposure, parameter_uncertainty
        As in :class:`RMINARForecaster`.
    external : bool or list of str, default False
        Whether regressors stay out of the feedback from the mean, so that their effect returns
        through the observations alone; or the columns of ``X`` that do. With any,
        ``link="auto"`` stands for "identity".
    harmonics : int or list of int, optional
        The sine and cosine pairs in each season of ``sp``, as in :class:`RMINARForecaster`. Without
        ``sp`` there is no season.
    method : {"qml", "ml"}, default "qml"
        The quasi-likelihood, or the family's full likelihood in all the parameters together.
        "ml" needs counts.
    upper, zero_inflated
        As in :class:`RMINARForecaster`. Under ``upper`` the families are binomial and beta-binomial.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster
    >>> from sk_rminar.process import INGARCHProcess
    >>> y = pd.Series(INGARCHProcess(1.0, [0.3], [0.5]).simulate(20000, 0))
    >>> model = INGARCHForecaster(p=1, q=1).fit(y)
    >>> model.coef_.round(1), model.feedback_coef_.round(1)
    (array([0.3]), array([0.5]))
    """

    _tags = {"capability:non_contiguous_X": False}

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        q: int | Sequence[int] = 1,
        family: str = "negbin",
        link: str = "auto",
        sp: Any = 1,
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = None,
        trend: str | None = None,
        holidays: Any = None,
        exposure: Any = None,
        external: Any = False,
        harmonics: Any = None,
        method: str = "qml",
        upper: Any = None,
        zero_inflated: bool = False,
        parameter_uncertainty: bool = True,
    ) -> None:
        self.p = p
        self.q = q
        self.family = family
        self.link = link
        self.sp = sp
        self.gaps = gaps
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.trend = trend
        self.holidays = holidays
        self.exposure = exposure
        self.external = external
        self.harmonics = harmonics
        self.method = method
        self.upper = upper
        self.zero_inflated = zero_inflated
        self.parameter_uncertainty = parameter_uncertainty
        super().__init__()

    def _learner(self) -> Learner:
        return LocalLearner(self._recipe("ingarch"), self.n_jobs)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": [1, 2], "q": 0, "family": "poisson", "link": "log"}]
