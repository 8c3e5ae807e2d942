"""The RMINAR forecaster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import check_lags, check_number, check_option
from sk_rminar._data.batch import Batch, survey
from sk_rminar._data.panel import Panel
from sk_rminar.estimation._model import Model, term_names
from sk_rminar.estimation._options import rminar_options, signed_data_fix
from sk_rminar.estimation._pooling import Pool, fit_pool, start_pool
from sk_rminar.forecasting._base import BaseCountForecaster, check_support
from sk_rminar.forecasting._season import season_options
from sk_rminar.inference import _hypotheses
from sk_rminar.inference._hypotheses import Estimate, HypothesisResult
from sk_rminar.prediction._groups import Group


class RMINARForecaster(BaseCountForecaster):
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
    support : {"auto", "counts", "integers", "real"}, default "auto"
        "auto" reads it from the values. "counts" keeps the coefficients non-negative.
    method : {"4swls", "2sls"}, default "4swls"
        Four-stage weighted least squares, or two unweighted stages.
    distribution : {"moment", "structural", "empirical"}, default "moment"
        The law of one step: one with the model's mean and variance, the one that drawing the
        coefficients gives, or one shaped like the scaled residuals.
    q : int or list of int, default 0
        The order, or lags, of feedback from the conditional mean.
    drifting : bool, default False
        Drop the intercept and make the coefficients sum to 1, so that the level never reverts.
        With ``p=1, q=1`` that is exponential smoothing.
    max_coef : float, optional
        A cap on each lag's coefficient. With ``q``, a low one makes the level follow the data
        slowly, which often forecasts better many steps ahead than the best one-step fit does.
    sp : float, default 1
        The seasonal period, which need not be whole.
    harmonics : int, optional
        The most sine and cosine pairs in the season. By default 6, which is all for ``sp`` up to 13.
    pooling : {"local", "global", "partial"}, default "local"
        On a panel: fit each series alone, share the dynamics, or shrink each toward the shared ones.
    parameter_uncertainty : "auto" or bool, default "auto"
        Widen forecasts for the error in the estimates. "auto" does so below 100 observations.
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
        sp: float = 1,
        harmonics: int | None = None,
        pooling: str = "local",
        parameter_uncertainty: bool | str = "auto",
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Any = None,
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
        super().__init__()

    def _specify(self, regressors: tuple[str, ...]) -> Model:
        lags, feedback = check_lags("p", self.p), check_lags("q", self.q)
        check_option("distribution", self.distribution, ("moment", "structural", "empirical"))
        check_option("pooling", self.pooling, ("local", "global", "partial"))
        check_option("drifting", self.drifting, (False, True))
        check_option("parameter_uncertainty", self.parameter_uncertainty, ("auto", True, False))
        if not lags and (feedback or self.drifting):
            raise ValueError(
                "A level that sees no observations cannot move. With q or drifting, use p of at least 1."
            )
        model = Model(
            lags=lags,
            feedback=feedback,
            regressors=regressors,
            drifting=bool(self.drifting),
            max_coef=np.inf
            if self.max_coef is None
            else check_number("max_coef", self.max_coef, low=0.002),
            pooling=self.pooling,
            distribution=self.distribution,
            parameter_uncertainty=self.parameter_uncertainty,
            **season_options(self.sp, self.harmonics),
            **rminar_options(self, term_names(lags, feedback)),
        )
        if model.drifting and model.multiplicative:
            raise ValueError(
                "errors='multiplicative' adds 1 at every step, so it cannot drift. Use errors='additive'."
            )
        if model.drifting and not feedback and len(lags) * model.max_coef < 1:
            raise ValueError(
                "Under this max_coef the coefficients cannot sum to 1. Add feedback with q=1."
            )
        if model.pooled and model.method == "2sls":
            raise ValueError(
                "Unweighted stages would let the largest series decide a pooled fit. Use method='4swls'."
            )
        if model.distribution == "structural" and not model.squares_only:
            raise ValueError(
                f"No law of the coefficients gives variance={self.variance!r}. "
                "Use distribution='moment', or another variance."
            )
        return model

    def _signed_data_fix(self) -> str:
        if hasattr(self, "pool_") and not self.pool_.model.variance.non_negative:
            return "the model was pretrained on counts. Pretrain it with support='integers'."
        return signed_data_fix(self)

    def _check_values(self, table: Panel) -> None:
        check_support(table, self.support)
        if self.distribution == "structural" and (
            self.support == "real" or not survey(table.batch).whole.any()
        ):
            raise ValueError(
                "distribution='structural' draws integers, but y is real-valued. Use distribution='moment'."
            )

    def _check_fit(self, table: Panel, groups: Sequence[Group]) -> None:
        super()._check_fit(table, groups)
        model, span = groups[0].fit.model, table.last.max() - table.first.min() + 1
        if model.pooled and model.harmonics and span <= model.period and not hasattr(self, "pool_"):
            raise ValueError(
                f"y is too short for sp={self.sp}: all its series together span {span} steps. "
                "Pass more than one season, or use sp=1."
            )

    def _pools(self, n_series: int) -> bool:
        return self.pooling != "local" or hasattr(self, "pool_")

    def _plan(self, batch: Batch, regressors: tuple[str, ...]) -> Pool | None:
        model = self._specify(regressors)
        if hasattr(self, "pool_"):
            self._check_regressors(regressors)
            return self.pool_
        return start_pool(model) if model.pooled else None

    def _check_regressors(self, regressors: tuple[str, ...]) -> None:
        if regressors != self.pool_.model.regressors:
            raise ValueError(
                f"The model was pretrained with the regressors {list(self.pool_.model.regressors)}, "
                f"but now has {list(regressors)}. Pass the same columns."
            )

    def _pretrain(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None
    ) -> "RMINARForecaster":
        """Learn shared dynamics; more calls add to them. A local model then pools partially."""
        table = Panel.from_sktime(y, X, self.gaps, n_jobs=self.n_jobs)
        self._check_values(table)
        model, earlier = self._specify(table.encoder.names), getattr(self, "pool_", None)
        if earlier is not None:
            self._check_regressors(model.regressors)
        pooled = model if model.pooled else replace(model, pooling="partial")
        self.pool_ = fit_pool(pooled, table.batch, self.n_jobs, earlier)
        return self

    def test_inputs(self, law: str = "poisson", series: Any = None) -> HypothesisResult:
        """Test that the intercept and all coefficients are "poisson", or "geometric"."""
        check_option("law", law, _hypotheses.CUMULANTS)
        return _hypotheses.input_test(*self._one(series), law)

    def test_random_coefficients(self, series: Any = None) -> HypothesisResult:
        """Test fixed coefficients, so a constant variance, against random ones."""
        return _hypotheses.randomness_test(*self._one(series))

    def nb2_dispersion(self, series: Any = None) -> Estimate:
        """Estimate 1/r for inputs of variance φ + φ²/r: 0 is Poisson, and 1 is geometric."""
        return _hypotheses.dispersion(*self._one(series))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"p": [1, 3], "q": 1, "sp": 4, "variance": "level", "pooling": "partial"}]
