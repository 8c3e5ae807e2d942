"""The RMINAR forecaster."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from sk_rminar._common import check_option
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.results import Estimate, HypothesisResult
from sk_rminar._models.recursive.inference import hypotheses
from sk_rminar._models.recursive.learners import PooledLearner, learner_for
from sk_rminar._sktime.base import BaseCountForecaster, read_for
from sk_rminar._sktime.results import EstimatesMixin


class RMINARForecaster(EstimatesMixin, BaseCountForecaster):
    """An autoregression whose coefficients are random integers, for counts and signed integers.

    The conditional mean is linear in the lags, and the conditional variance in their squares.
    ``predict`` gives the mean; quantiles, intervals, distributions and paths are whole numbers.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or the lags to use.
    errors : {"additive", "multiplicative"}, default "additive"
        With "multiplicative" the mean is at least 1, and a random count of mean 1 multiplies it.
    variance : str, default "free"
        The variance of an input whose mean is φ. "free": its own parameter. "poisson": φ.
        "geometric": φ(1 + φ). "proportional": cφ. "nb2": φ + cφ². "constant": 0, but for the
        intercept. "mixed": free, plus terms in the lags' sizes. "level" instead makes the whole
        variance c₁μ + c₂μ² in the conditional mean μ, which suits ``q`` and ``pooling``.
        "garch" is "free" plus ``variance_feedback`` times the last variance, for returns. With
        ``p=0`` it keeps ``lag1_var``, and holds ``lag1`` at 0. It takes no ``pooling``, ``upper``,
        ``zero_inflated``, multiplicative errors or structural law.
    support : {"auto", "counts", "integers", "real"}, default "auto"
        "auto" reads it from the values. "counts" keeps the coefficients non-negative.
    method : {"4swls", "2sls"}, default "4swls"
        Four-stage weighted least squares, or two unweighted stages.
    distribution : {"moment", "structural", "empirical", "marginal"}, default "moment"
        The law of one step: one with the model's mean and variance, the one that drawing the
        coefficients gives, or one shaped like the scaled residuals. "marginal" gives every step,
        not only the first, the law with its mean and variance, and so needs no simulation.
    q : int or list of int, default 0
        The order, or lags, of feedback from the conditional mean.
    drifting : bool, default False
        Drop the intercept and make the coefficients sum to 1, so that the level never reverts.
        With ``p=1, q=1`` that is exponential smoothing.
    max_coef : float, optional
        A cap on each lag's coefficient. With ``q``, a low one makes the level follow the data
        slowly, which often forecasts better many steps ahead than the best one-step fit does.
    sp : float, list of float or "auto", default 1
        The seasonal period, which need not be whole; several, such as ``[24, 168]``; or "auto" for
        those of the calendar. With a day and a week, weekends get a daily shape of their own.
    harmonics : int or list of int, optional
        The most sine and cosine pairs in each season. By default 6, which is all for a period up
        to 13, and 12 for a season that repeats within another.
    pooling : {"local", "global", "partial"}, default "local"
        On a panel: fit each series alone, share the dynamics, or shrink each toward the shared ones.
    parameter_uncertainty : "auto" or bool, default "auto"
        Widen forecasts for the error in the estimates, and follow a clear shift of the level.
        "auto" is the same as True. RMINAR's structural law is never widened.
    gaps : {"error", "zero", "unknown"}, default "error"
        What a time without a row means.
    max_iter : int, default 100
        The most passes of the four stages; 1 is a single pass from unit variances.
    tol : float, default 1e-4
        Passes stop when means and variances change by less than this, relative to the noise.
    n_jobs : int, optional
        Threads for a panel; -1 uses every core. Results do not depend on it.
    random_state : int, optional
        The seed of simulated paths. They are repeatable without one too.
    trend : {None, "damped", "linear"}, default None
        "damped" is a local slope, which follows growth and decline and fades in the forecast.
        "linear" is a fixed term in time, whose coefficient on counts is the growth rate per step.
    holidays : str, holidays.HolidayBase, list or DataFrame, optional
        A code of the ``holidays`` package, such as "US" or "DE-BY", one of its objects, or a list of
        either; or dates; or a pandas or polars frame of dates and names, which may have Prophet's
        ``lower_window`` and ``upper_window``. The days before and after get effects too.
    exposure : str, optional
        The column of ``X`` that the mean is proportional to, such as population or opening hours.
    upper : int or str, optional
        The counts are out of this many: a number, or a column of ``X``, which is then also the
        exposure. The variance shrinks near the bound, and no forecast has any probability above it.
    zero_inflated : bool, default False
        Each value is an extra zero with a chance that is estimated, as ``zero_share`` in
        ``params_``. The other parameters describe the remaining values. A pooled fit has one share.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import RMINARForecaster, laws
    >>> from sk_rminar.process import RMINARProcess
    >>> y = pd.Series(RMINARProcess([laws.poisson(0.4)], laws.poisson(3)).simulate(5000, 0))
    >>> model = RMINARForecaster(p=1).fit(y)
    >>> model.coef_.round(1), model.coef_var_.round(1)
    (array([0.4]), array([0.4]))
    >>> interval = model.predict_interval(fh=[1, 2, 3], coverage=0.9)
    """

    _tags = {"capability:pretrain": True}

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        errors: str = "additive",
        variance: str = "free",
        support: str = "auto",
        method: str = "4swls",
        distribution: str = "moment",
        q: int | Sequence[int] = 0,
        drifting: bool = False,
        max_coef: float | None = None,
        sp: Any = 1,
        harmonics: Any = None,
        pooling: str = "local",
        parameter_uncertainty: bool | str = "auto",
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Any = None,
        trend: str | None = None,
        holidays: Any = None,
        exposure: Any = None,
        upper: Any = None,
        zero_inflated: bool = False,
    ) -> None:
        self.p = p
        self.errors = errors
        self.variance = variance
        self.support = support
        self.method = method
        self.distribution = distribution
        self.q = q
        self.drifting = drifting
        self.max_coef = max_coef
        self.sp = sp
        self.harmonics = harmonics
        self.pooling = pooling
        self.parameter_uncertainty = parameter_uncertainty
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
        super().__init__()

    def _learner(self) -> Learner:
        return learner_for(self._recipe("rminar"), self.n_jobs, getattr(self, "pool_", None))

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        """Learn shared dynamics; more calls add to them. A local model then pools partially."""
        learner = PooledLearner(self._recipe("rminar"), self.n_jobs, getattr(self, "pool_", None))
        self.pool_ = learner.pretrain(read_for(self, y, X))
        return self

    def test_inputs(self, law: str = "poisson", series: Any = None) -> HypothesisResult:
        """Test that the intercept and all coefficients are "poisson", or "geometric"."""
        check_option("law", law, hypotheses.CUMULANTS)
        return hypotheses.input_test(*self._one(series), law)

    def test_random_coefficients(self, series: Any = None) -> HypothesisResult:
        """Test fixed coefficients of the lags against random ones.

        Under fixed ones the variance may follow the level, as that of a Poisson or negative
        binomial autoregression does, or that of thinning.
        """
        return hypotheses.randomness_test(*self._one(series))

    def nb2_dispersion(self, series: Any = None) -> Estimate:
        """Estimate 1/r for inputs of variance φ + φ²/r: 0 is Poisson, and 1 is geometric."""
        return hypotheses.dispersion(*self._one(series))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": [1, 3], "q": 1, "sp": 4, "variance": "level", "pooling": "partial"}]
