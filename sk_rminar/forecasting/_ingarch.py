"""The INGARCH forecaster."""

from collections.abc import Sequence
from typing import Any

from sk_rminar._common import check_lags, check_option
from sk_rminar._data.panel import Panel
from sk_rminar.estimation._model import Model, term_names
from sk_rminar.estimation._options import solver_options
from sk_rminar.estimation._structures import PEARSON, Basis, Structure
from sk_rminar.forecasting._base import BaseCountForecaster
from sk_rminar.forecasting._report import warn
from sk_rminar.forecasting._season import season_options


def check_orders(p: Any, q: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    lags, feedback = check_lags("p", p), check_lags("q", q)
    if feedback and not lags:
        raise ValueError("A level that sees no observations cannot move. With p=0, use q=0.")
    return lags, feedback


class INGARCHForecaster(BaseCountForecaster):
    """A Poisson or negative binomial count whose mean follows past counts and past means.

    The fit maximises the Poisson quasi-likelihood by Fisher scoring, with analytic derivatives.
    As in R's tscount, the past before the sample is the marginal mean, regressors enter the
    recursion, and the dispersion makes Pearson's statistic equal its degrees of freedom.
    Non-negative data that are not whole get the same fit and a gamma law.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or lags, of the observations.
    q : int or list of int, default 1
        The order, or lags, of the conditional mean.
    family : {"poisson", "negbin"}, default "poisson"
        "negbin" has variance ``mean + dispersion * mean**2``.
    link : {"identity", "log"}, default "identity"
        "identity" is for non-negative regressors and keeps their effects non-negative. "log"
        regresses the log mean on ``log(1 + y)``, and allows any sign; its moments beyond one step
        are simulated.
    sp, gaps, max_iter, tol, n_jobs, random_state
        As in :class:`RMINARForecaster`.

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
        family: str = "poisson",
        link: str = "identity",
        sp: float = 1,
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = None,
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
        super().__init__()

    def _specify(self, regressors: tuple[str, ...]) -> Model:
        check_option("family", self.family, ("poisson", "negbin"))
        check_option("link", self.link, ("identity", "log"))
        lags, feedback = check_orders(self.p, self.q)
        basis = Basis([*term_names(lags, feedback), *regressors])
        parts = {"dispersion": basis.mean_squared()} if self.family == "negbin" else {}
        return Model(
            Structure(basis.mean(), parts, weighting=PEARSON, non_negative=True),
            lags,
            feedback,
            regressors,
            inner_regressors=True,
            log_link=self.link == "log",
            marginal_start=True,
            **season_options(self.sp),
            **solver_options(self),
        )

    def _check_values(self, table: Panel) -> None:
        if self.link == "identity" and (table.exog < 0).any():
            warn(
                "X has negative values, so under link='identity' the mean is cut off at zero and "
                "variances are approximate. Use link='log', which allows any sign."
            )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": [1, 2], "q": 0, "family": "negbin", "link": "log"}]
