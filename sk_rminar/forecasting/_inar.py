"""The INAR and RCINAR forecaster."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sk_rminar._common import check_lags, check_option
from sk_rminar._data.panel import Panel
from sk_rminar.estimation._model import Model, term_names
from sk_rminar.estimation._options import outside_support, solver_options
from sk_rminar.estimation._structures import MEAN, MEAN_SQUARED, ONE, Basis, Structure
from sk_rminar.forecasting._base import BaseCountForecaster
from sk_rminar.forecasting._season import season_options
from sk_rminar.process._operators import THINNINGS


class INARForecaster(BaseCountForecaster):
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
    innovation : {"poisson", "negbin"}, default "poisson"
        The law of the arrivals. "negbin" has variance ``mean + dispersion * mean**2``.
    method : {"4swls", "2sls", "ml"}, default "4swls"
        Weighted or unweighted least squares, or conditional maximum likelihood. "ml" needs counts
        and fixed coefficients, and takes no season or regressors.
    distribution : {"structural", "moment", "empirical"}, default "structural"
        "structural" is the model's own law: for one step, the exact convolution.
    sp, gaps, max_iter, tol, n_jobs, random_state
        As in :class:`RMINARForecaster`.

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
        innovation: str = "poisson",
        method: str = "4swls",
        distribution: str = "structural",
        sp: float = 1,
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-5,
        n_jobs: int | None = None,
        random_state: Any = None,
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
        super().__init__()

    def _specify(self, regressors: tuple[str, ...]) -> Model:
        check_option("thinning", self.thinning, THINNINGS)
        check_option("random_coef", self.random_coef, (False, True))
        check_option("innovation", self.innovation, ("poisson", "negbin"))
        check_option("method", self.method, ("4swls", "2sls", "ml"))
        check_option("distribution", self.distribution, ("structural", "moment", "empirical"))
        lags, season = check_lags("p", self.p), season_options(self.sp)
        if self.method == "ml" and (self.random_coef or regressors or season["harmonics"]):
            raise ValueError(
                "method='ml' takes no random_coef, season or regressors. Use method='4swls'."
            )
        # One unit leaves a count of variance α + sign·α², with sign -1, 0 or 1.
        basis, sign = Basis(term_names(lags, ())), THINNINGS.index(self.thinning) - 1
        parts = (
            {"dispersion": basis.squares(MEAN_SQUARED, [0])} if self.innovation == "negbin" else {}
        )
        for k in basis.slopes if self.random_coef else ():
            parts[f"{basis.terms[k]}_var"] = basis.squares(ONE, [k]) + basis.sizes(sign * ONE, [k])
        tied = basis.squares(MEAN, [0]) + basis.sizes(MEAN + sign * MEAN_SQUARED, basis.slopes)
        return Model(
            Structure(tied, parts, non_negative=True),
            lags,
            regressors=regressors,
            max_coef=0.9999 if self.thinning == "binomial" else np.inf,
            operator=self.thinning,
            method=self.method,
            distribution=self.distribution,
            **season,
            **solver_options(self),
        )

    def _check_values(self, table: Panel) -> None:
        if self.method == "ml" and (
            problem := outside_support(table.values.reshape(-1), "integers")
        ):
            raise ValueError(
                f"y has a non-integer value ({table.value_at(problem[0])}), which has no likelihood under "
                "method='ml'. Use method='4swls', or RMINARForecaster."
            )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": 2, "thinning": "negbin", "random_coef": True, "innovation": "negbin"}]
