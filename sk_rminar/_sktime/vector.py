"""The vector RMINAR forecaster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_PATHS, Array, check_cells, check_whole
from sk_rminar._data.ids import joined
from sk_rminar._data.panel import Panel
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.report import warn_if_not_finite
from sk_rminar._models.vector.learner import VectorLearner
from sk_rminar._sktime.base import BaseCountForecaster
from sk_rminar._sktime.predictions import checked_paths
from sk_rminar._sktime.vector_results import VectorResultsMixin


class VectorRMINARForecaster(VectorResultsMixin, BaseCountForecaster):
    """Series that drive each other: a vector autoregression whose coefficients are random integers.

    Each series' mean is linear in the lags of the others, and its variance in their squares. A few
    series get full coefficient matrices. With ``neighbours``, each of any number of series has one
    coefficient on its own lag and one on its neighbours' weighted sum. ``y`` is a wide frame or a panel.

    Parameters
    ----------
    p : int or list of int, default 1
        The order, or the lags to use.
    neighbours : pandas.DataFrame, array or SciPy sparse matrix, optional
        Square; entry (i, j) is the weight of series j on series i. A frame, dense or sparse, is
        matched by label, and anything else is in the order of the series. The diagonal is not used.
        For a matrix of neighbourhood orders, pass ``orders == 1``.
    q : int or list of int, default 0
        The order, or lags, of feedback from a series' own conditional mean.
    variance : str, default "auto"
        As for :class:`RMINARForecaster`; or "negbin" for μ + ψμ², as in R's hhh4. On counts "auto"
        takes "negbin" or the random coefficients of "free", by AIC, and on other data "free".
        ``summary()`` says which.
    support : {"auto", "counts", "integers", "real"}, default "auto"
        "auto" reads it from the values. Coefficients and forecasts are non-negative if all series are.
    method : {"auto", "4swls", "ml"}, default "auto"
        Four-stage weighted least squares, or the maximum of the negative binomial likelihood.
        "auto" is the likelihood for whole numbers under "negbin". Unlike "ml", it keeps the seasons'
        weak prior.
    distribution : {"moment", "marginal"}, default "moment"
        One step has the law with the model's mean and variance. "moment" mixes those laws over
        joint paths for later steps; "marginal" gives every step that law, and needs no simulation.
    pooling : {"auto", "local", "global", "partial"}, default "auto"
        Whether the series have their own dynamics, effects and variance, share them, or are shrunk
        toward shared ones. "auto" is "partial" with ``neighbours``, and "local" without. In full
        matrices, only the coefficients on a series' own past are pooled.
    shared_intercept : bool, default False
        Give all series one intercept, per unit of ``exposure``.
    mask : pandas.DataFrame, array or SciPy sparse matrix, optional
        For full matrices: entry (i, j) is true if series j may act on series i, at any lag.
    shrinkage : float or "auto", default 0
        For full matrices: pull the coefficients between different series toward 0, with about the
        weight of this many observations. "auto" estimates how much.
    decay : "fit" or float, optional
        Let series that are k links apart act with the weight ``k ** -decay``. ``neighbours`` then
        says only which series are adjacent.
    max_order : int, default 5
        With ``decay``, the most links between two series that act on each other.
    normalise : {None, "source", "target"}, default None
        Scale the weights to sum to 1 from each source, as in hhh4, or into each target.
    sp : float, list of float or "auto", default "auto"
        The seasonal period, or several; 1 for none. "auto" takes those periods of the dates that the
        sample is long enough for, and shows.
    harmonics : int, list of int or dict, optional
        The sine and cosine pairs in each season, or a dict with a number for each series. By
        default BIC chooses up to 6, or 12 for a season that repeats within another.
    trend : {"auto", None, "linear"}, default "auto"
        "linear" is a fixed term in time, whose coefficient on counts is a growth rate per step.
        "auto" has one if a long seasonal sample shows it, and forecasts stay at the level that it has reached.
    exposure : str, dict or pandas.Series, optional
        The column of ``X`` that measures size, such as population; or a fixed size for each series.
    effects_on : {"intercept", "mean"}, default "intercept"
        What seasons, trend, holidays, regressors and exposure multiply: the intercept alone, as in
        hhh4, or the whole mean, as in :class:`RMINARForecaster`. On signed data they always add to
        the intercept.
    parameter_uncertainty : bool, default True
        Widen forecasts for the error in the estimates, and follow a clear shift of the level, or in
        a network a common rate of growth that persists.
    holidays, gaps, tol, random_state
        As in :class:`RMINARForecaster`.
    max_iter : int, default 100
        The most passes of the four stages.
    n_jobs : int, optional
        Threads for reading and screening the data. The series are fitted together, on one thread.

    Attributes
    ----------
    params_, stderr_ : pandas.DataFrame
        A row for each series' equation. ``lag1[a]`` is the effect of series a one step later.
    coef_, coef_var_ : array, or list of SciPy sparse arrays
        By lag, the means and variances of the coefficients; entry (i, j) acts from j on i.
    intercept_, intercept_var_ : numpy.ndarray
        By series.
    shock_correlation_ : pandas.DataFrame
        Between the series, at one time.
    log_likelihood_, aic_, bic_ : float
        Of all the series together.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import VectorRMINARForecaster, laws
    >>> from sk_rminar.process import VectorRMINARProcess
    >>> coefs = [[laws.poisson(0.4), 0], [laws.poisson(0.3), laws.poisson(0.2)]]
    >>> values = VectorRMINARProcess([coefs], laws.poisson(3)).simulate(3000, 0)
    >>> model = VectorRMINARForecaster(p=1).fit(pd.DataFrame(values, columns=["flu", "sepsis"]))
    >>> model.coef_[0].round(1)
    array([[0.4, 0. ],
           [0.3, 0.2]])
    >>> model.test_causality("flu", "sepsis").pvalue < 0.001
    True
    """

    _tags = {"capability:non_contiguous_X": False}

    def __init__(
        self,
        p: int | Sequence[int] = 1,
        neighbours: Any = None,
        q: int | Sequence[int] = 0,
        variance: str = "auto",
        support: str = "auto",
        method: str = "auto",
        distribution: str = "moment",
        pooling: str = "auto",
        shared_intercept: bool = False,
        mask: Any = None,
        shrinkage: float | str = 0.0,
        decay: float | str | None = None,
        max_order: int = 5,
        normalise: str | None = None,
        sp: Any = "auto",
        harmonics: Any = None,
        trend: str | None = "auto",
        holidays: Any = None,
        exposure: Any = None,
        effects_on: str = "intercept",
        parameter_uncertainty: bool = True,
        gaps: str = "error",
        max_iter: int = 100,
        tol: float = 1e-4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.p = p
        self.neighbours = neighbours
        self.q = q
        self.variance = variance
        self.support = support
        self.method = method
        self.distribution = distribution
        self.pooling = pooling
        self.shared_intercept = shared_intercept
        self.mask = mask
        self.shrinkage = shrinkage
        self.decay = decay
        self.max_order = max_order
        self.normalise = normalise
        self.sp = sp
        self.harmonics = harmonics
        self.trend = trend
        self.holidays = holidays
        self.exposure = exposure
        self.effects_on = effects_on
        self.parameter_uncertainty = parameter_uncertainty
        self.gaps = gaps
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        super().__init__()

    def _learner(self) -> Learner:
        return VectorLearner(self._recipe("vector").options, self.n_jobs)

    @atomic
    def predict_covariance(self, fh: Any = None, X: Any = None) -> pd.DataFrame:
        """The covariance matrix of the series' forecast errors, at each step.

        Parameters
        ----------
        fh : int, list or ForecastingHorizon
            The steps. All series must be forecast at the same times.
        X : pandas.DataFrame, optional
            Future regressors.

        Returns
        -------
        pandas.DataFrame
            A row for each time and series, and a column for each series.
        """
        forecast: Any = self._future_forecast(fh, X, "predict_covariance")
        labels = self._fitted.panel.labels
        times = _common_times(self._fitted.panel, forecast.steps)
        values = forecast.joint.cross_covariances().reshape(-1, len(labels))
        warn_if_not_finite(values, "covariances")
        rows = labels[np.tile(np.arange(len(labels)), len(times))]
        return pd.DataFrame(values, joined(times.repeat(len(labels)), rows), labels)

    @atomic
    def sample_paths(
        self, fh: Any = None, n_paths: int = 1000, X: Any = None, series: Any = None
    ) -> Array:
        """Draw joint future paths of all the series. ``random_state`` decides which.

        Parameters
        ----------
        fh : int, list or ForecastingHorizon
            The steps to return. All series must be forecast at the same times.
        n_paths : int
            How many paths.
        X : pandas.DataFrame, optional
            Future regressors.
        series : label, optional
            Return this series' part of the same paths, without the last axis.

        Returns
        -------
        numpy.ndarray of shape (n_paths, number of steps, number of series)
            Of int64 for whole numbers, with the series in the order of ``params_``. A model of one
            series has no last axis.
        """
        if series is not None or self._fitted.panel.is_single:
            return super().sample_paths(fh, n_paths, X, series)
        n_paths = check_whole("n_paths", n_paths, 1, MAX_PATHS)
        forecast = self._future_forecast(fh, X, "sample_paths")
        _common_times(self._fitted.panel, forecast.steps)
        check_cells(float(n_paths) * forecast.steps.size, "The paths", 24)
        return checked_paths(forecast, forecast.paths(n_paths).T)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        quick = {"distribution": "marginal", "max_iter": 1}
        return [
            quick,
            quick | {"p": 2, "variance": "constant", "pooling": "global", "shrinkage": 2.0},
        ]


def _common_times(panel: Panel, ahead: Array) -> pd.Index:
    """The times of these steps ahead of each series, which must be the same for all."""
    steps = panel.per_series(panel.last)[:, None] + ahead
    if (steps != steps[0]).any():
        raise ValueError(
            "The series end at different times, so their steps ahead are different times too. "
            "Pass the times as an absolute ForecastingHorizon."
        )
    return panel.calendar.times(steps[0])
