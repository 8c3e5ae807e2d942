"""The ``predict`` methods: from a horizon to the engine, and from its arrays to frames."""

from copy import copy
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_HORIZON, MAX_PATHS, Array, check_cells, check_memory, check_whole
from sk_rminar._data.arrays import future_rows, is_unlabelled, label_target, rows_each
from sk_rminar._data.ids import in_same_order, joined
from sk_rminar._data.rows import locate_index
from sk_rminar._data.values import Frame, is_flat, tidy_target
from sk_rminar._fit import explanation
from sk_rminar._fit.dependence import series_noise
from sk_rminar._fit.report import check_laws, warn_if_implausible, warn_if_not_finite
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Noise, Predictive, independent_noise
from sk_rminar._sktime.containers import as_pandas, shaped_like
from sk_rminar._sktime.distribution import PredictiveDistribution
from sk_rminar._sktime.residuals import residuals
from sk_rminar._sktime.results import ResultsMixin
from sk_rminar._warnings import warn

_ARRAYS = ("np.ndarray", "numpy3D")
# The working memory of one forecast, in bytes: its moments and labels, and its simplest law.
_MOMENT_BYTES = 64
_LAW_BYTES = 250
_PATH_BYTES = 17  # of one value of a path: as a float, as an integer, and its flag of being finite


class PredictionsMixin(ResultsMixin, BaseForecaster):
    """Forecasts from the ``Part`` that a fit has left."""

    predict_var = atomic(BaseForecaster.predict_var)
    predict_quantiles = atomic(BaseForecaster.predict_quantiles)
    predict_interval = atomic(BaseForecaster.predict_interval)
    predict_proba = atomic(BaseForecaster.predict_proba)

    @atomic
    def predict(self, fh: Any = None, X: Any = None) -> Any:
        """The mean of each series at the steps ``fh``, in the container that ``y`` had."""
        self.check_is_fitted()
        if self._y_metadata["mtype"] != "pd.DataFrame":
            return BaseForecaster.predict(self, fh, X)
        # sktime would convert the frame to a frame, in a time that grows with its width squared.
        X = self._check_X(X=X)[0]
        return self._predict(self._check_fh(fh), X)

    def _get_varnames(self) -> pd.Index:
        """The names of the variables as in the fit, in whatever order an update had them."""
        return self._fitted.panel.columns

    def _as_series(self, values: Array, index: pd.Index) -> pd.Series:
        """Wrap the values of a lone variable in a Series with the name that ``y`` had."""
        column = self._fitted.panel.columns[0]
        unnamed = isinstance(column, Integral) and not column
        return pd.Series(values, index, name=self._series_name if unnamed else column)

    def _check_fh(self, fh: Any, pred_int: bool = False) -> ForecastingHorizon:
        """sktime's check of a horizon, without its cost on a huge one or its change to the user's object."""
        if isinstance(fh, Integral | range):  # before sktime spells it out
            _check_horizon(len(fh) if isinstance(fh, range) else int(fh))
        if isinstance(fh, ForecastingHorizon):  # sktime writes the frequency into it
            fh = copy(fh)
        return super()._check_fh(fh, pred_int=pred_int)

    def _steps_ahead(self, fh: ForecastingHorizon) -> Array:
        """The horizon as steps after each instance's own cutoff, by instance."""
        panel = self._fitted.panel
        wanted = fh.to_pandas()
        if not len(wanted):
            raise ValueError("fh is empty. Ask for at least one step.")
        if fh.is_relative and wanted.dtype.kind in "iu":
            return np.broadcast_to(wanted.to_numpy(dtype=np.int64), (len(panel.first), len(wanted)))
        check_memory(8.0 * len(panel.first) * len(wanted), "The forecasts")
        if fh.is_relative:
            times = pd.Index([self.cutoff[0] + delta for delta in wanted])
            return np.tile(panel.calendar.steps(times) - panel.last.max(), (len(panel.first), 1))
        return panel.calendar.steps(wanted) - panel.last[:, None]

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[Predictive, pd.Index]:
        """The forecast of a horizon, and the index of its frames."""
        panel = self._fitted.panel
        ahead = self._steps_ahead(fh)
        return self._forecast_at(ahead, X), panel.index(panel.last[:, None] + ahead)

    def _forecast_at(
        self, ahead: Array, X: pd.DataFrame | None, all_series: bool = True
    ) -> Predictive:
        """Check the steps and the regressors, and set up their forecast, which computes nothing yet.

        Without ``all_series`` the caller takes a few series, so memory is not checked for all.
        """
        fitted = self._fitted
        panel = fitted.panel
        regressors = list(panel.encoder.levels)
        n_series = float(len(panel.first)) * len(panel.columns)
        horizon = int(ahead.max())
        _check_horizon(horizon)
        check_cells(n_series * horizon, "The forecasts", 0)  # steps passed over are not kept
        if all_series:
            check_memory(n_series * ahead.shape[1] * _MOMENT_BYTES, "The forecasts")
        if (panel.last + ahead[:, 0]).max() < panel.first.min():
            raise ValueError("fh reaches back to before the first observation. Start it later.")
        if X is None and regressors and horizon > 0:
            raise ValueError(
                f"The model was fitted with regressors {regressors}. Pass their future values as X."
            )
        future = None
        if X is not None:
            if self._y_metadata["mtype"] in _ARRAYS:
                X = future_rows(panel, X, ahead)
            every_step = fitted.ensemble.needs_every_step
            future = panel.future(locate_index(X.index, "X", panel.calendar), X, ahead, every_step)
        return fitted.forecast(ahead, future, self.n_jobs)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> Frame:
        forecast, index = self._forecast(fh, X)
        mean = forecast.mean()
        warn_if_implausible(forecast, mean, "means")
        mean = self._fitted.panel.by_column(mean)
        warn_if_not_finite(mean, "means")
        if self._y_metadata["mtype"] == "pd.Series":
            return self._as_series(mean[:, 0], index)
        return pd.DataFrame(mean, index, self._fitted.panel.columns)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        forecast, index = self._forecast(fh, X)
        panel = self._fitted.panel
        if not cov:
            var = panel.by_column(forecast.var())
            warn_if_not_finite(var, "variances")
            return pd.DataFrame(var, index, panel.columns)
        _require_future(forecast, "cov=True")
        n_series, n_steps = forecast.steps.shape
        check_cells(float(n_series) * n_steps**2, "The covariances", 24)
        labels = index if panel.keys is None else fh.to_pandas()
        if len(panel.columns) > 1:
            labels = pd.MultiIndex.from_product([panel.columns, labels])
        matrix = panel.by_column(forecast.covariances())
        warn_if_not_finite(matrix, "covariances")
        return pd.DataFrame(matrix, index, labels)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        check_laws(self._fitted.ensemble, self._fitted.panel.is_single)
        forecast, index = self._forecast(fh, X)
        check_cells(float(forecast.steps.size) * len(alpha), "The quantiles", 24)
        quantiles = forecast.quantiles(np.array(alpha))
        warn_if_implausible(forecast, quantiles, "quantiles")
        quantiles = self._fitted.panel.by_column(quantiles)
        warn_if_not_finite(quantiles, "quantiles")
        columns = pd.MultiIndex.from_product([self._fitted.panel.columns, alpha])
        return pd.DataFrame(quantiles, index, columns)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> PredictiveDistribution:
        if not marginal:
            raise NotImplementedError(
                "Only marginal laws are offered. Use sample_paths for joint ones."
            )
        check_laws(self._fitted.ensemble, self._fitted.panel.is_single)
        forecast, index = self._forecast(fh, X)
        check_memory(float(forecast.steps.size) * _LAW_BYTES, "The distributions")
        return self._distribution(forecast, forecast.law(), index)

    def _distribution(
        self, forecast: Predictive, law: Law, index: pd.Index
    ) -> PredictiveDistribution:
        """Label a law whose cells run series by series, with the warnings that its forecast calls for."""
        warn_if_not_finite(forecast.var(), "variances")
        warn_if_implausible(forecast, forecast.mean(), "means")
        panel = self._fitted.panel
        cells = panel.by_column(np.arange(len(law)).reshape(len(forecast.steps), -1))
        return PredictiveDistribution(law, cells, index, panel.columns)

    def _future_forecast(self, fh: Any, X: Any, what: str, all_series: bool = True) -> Predictive:
        """Check a user's arguments, and forecast steps that must all lie ahead. ``what`` names the caller."""
        self.check_is_fitted()
        check_laws(self._fitted.ensemble, self._fitted.panel.is_single)
        ahead = self._steps_ahead(self._check_fh(fh, pred_int=True))
        forecast = self._forecast_at(ahead, self._check_X(X)[0], all_series)
        _require_future(forecast, what)
        return forecast

    @atomic
    def explain(self, fh: Any = None, X: Any = None) -> pd.DataFrame:
        """Split the forecast's mean into its level, its season and each known input.

        The level is the forecast for an average time of the season, with the usual inputs. It has
        the trend, and what the last values say. Each other column is a factor on it, which is 1
        where that input is as usual: a regressor at its median, and the exposure at its mean.
        For a series with signed values the columns are amounts, which add up.

        Parameters
        ----------
        fh : int, list or ForecastingHorizon
            Steps after the cutoff.
        X : pandas.DataFrame, optional
            Future regressors.

        Returns
        -------
        pandas.DataFrame
            A row for each time; on a panel, for each series and time. The columns are ``level``,
            ``season``, one for each regressor, then ``holidays``, ``dates`` and ``exposure`` if the
            model has them. They multiply to the last, ``mean``, which is what ``predict`` gives.

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> X = pd.DataFrame({"promo": [0, 0, 0, 1] * 11})
        >>> model = RMINARForecaster(p=0).fit(pd.Series([4, 5, 6, 15] * 10), X[:40])
        >>> model.explain([3, 4], X[40:]).round(1)
            level  season  promo  mean
        42    5.0     1.0    1.0   5.0
        43    5.0     1.0    3.0  15.0
        """
        self.check_is_fitted()
        part = self._fitted
        panel = part.panel
        forecast, index = self._forecast(self._check_fh(fh), self._check_X(X)[0])
        _require_future(forecast, "explain")
        calendar = explanation.calendar_inputs(part)
        stages = explanation.column_stages(self, panel.encoder.places, calendar)
        columns = explanation.explain(part, forecast, np.arange(len(forecast.steps)), stages)
        warn_if_not_finite(columns["mean"], "means")
        if len(panel.columns) > 1:  # the levels are those of the series' labels, and then the time
            rows = np.tile(np.arange(len(index)), len(panel.columns))
            *ids, times = (index.get_level_values(k)[rows] for k in range(index.nlevels))
            index = joined(*ids, panel.columns.to_flat_index().repeat(len(index)), times)
        return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, index)

    @atomic
    def predict_total(self, fh: Any = None, X: Any = None) -> PredictiveDistribution:
        """The law of the sum over ``fh``, with the dependence between steps: lead-time demand.

        Parameters
        ----------
        fh : int, list or ForecastingHorizon
            The steps to add up.
        X : pandas.DataFrame, optional
            Future regressors.

        Returns
        -------
        skpro distribution
            One row for each series, indexed by the last time in the sum.
        """
        forecast = self._future_forecast(fh, X, "predict_total")
        panel = self._fitted.panel
        index = panel.index(panel.last[:, None] + forecast.steps[: len(panel.first), -1:])
        return self._distribution(forecast, forecast.total(), index)

    @atomic
    def sample_paths(
        self, fh: Any = None, n_paths: int = 1000, X: Any = None, series: Any = None
    ) -> Array:
        """Draw future paths of one series. ``random_state`` decides which.

        Parameters
        ----------
        fh : int, list or ForecastingHorizon
            The steps to return.
        n_paths : int
            How many paths.
        X : pandas.DataFrame, optional
            Future regressors.
        series : label, optional
            On a panel, the series to draw.

        Returns
        -------
        numpy.ndarray of shape (n_paths, number of steps)
            Of int64 for a series of whole numbers.
        """
        n_paths = check_whole("n_paths", n_paths, 1, MAX_PATHS)
        forecast = future_of_one(self, fh, X, series, "sample_paths")
        check_cells(float(n_paths) * forecast.steps.max(), "The paths", 0)
        check_memory(float(n_paths) * forecast.steps.size * _PATH_BYTES, "The paths")
        part = self._fitted
        noise: Noise = independent_noise
        if not part.panel.is_single:
            noise = partial(series_noise, part, part.position(series))
        return checked_paths(forecast, forecast.paths(n_paths, noise)[0].T)

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Observed values minus their forecasts: one step ahead in the sample, more beyond it.

        Parameters
        ----------
        y : pandas.Series, pandas.DataFrame or numpy.ndarray, optional
            By default, the data that the forecaster holds. An array starts where those do, unless
            it has the length of the last ``fh`` and not theirs: then it holds those steps.
        X : pandas.DataFrame, optional
            Regressors, if ``y`` runs beyond the cutoff.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        self.check_is_fitted()
        panel = self._fitted.panel
        X = self._check_X(X)[0]
        if y is None:
            y = panel.history()
            if self._y_metadata["mtype"] == "pd.Series":
                y = self._as_series(y.to_numpy()[:, 0], y.index)
        frame = tidy_target(as_pandas(tidy_target(y, times=False), "y"), times=False)
        if is_unlabelled(y):
            length = rows_each(frame, panel, "y")
            steps = panel.first[:, None] + np.arange(length)
            if self._fh is not None and len(self._fh) == length != panel.known.max():
                steps = panel.last[:, None] + self._steps_ahead(self._fh)
            frame = label_target(frame, panel, steps)
        found = residuals(panel, frame, lambda ahead: self._forecast_at(ahead, X).mean())
        return found if is_flat(y) else shaped_like(found, y)

    @atomic
    def score(self, y: Any, X: Any = None, fh: Any = None) -> Any:
        """sktime's mean absolute percentage error, with the series of ``y`` matched by label.

        sktime's interface fixes this score, which fails on zeros. Use those of ``evaluation``.
        """
        if isinstance(y, pd.DataFrame) and is_flat(y):
            self.check_is_fitted()
            y = in_same_order(y, self._predict(self._check_fh(fh), self._check_X(X)[0]))
        return super().score(y, X, fh)


@atomic
def future_of_one(
    forecaster: PredictionsMixin, fh: Any, X: Any, series: Any, what: str
) -> Predictive:
    """The forecast of the named series. ``what`` names the caller, for messages."""
    all_series = forecaster._future_forecast(fh, X, what, all_series=False)
    return all_series.take(np.array([forecaster._fitted.position(series)]))


def checked_paths(forecast: Predictive, paths: Array) -> Array:
    """Warn of paths that are not finite or plausible, and return them as integers if the series are."""
    paths = np.ascontiguousarray(paths)
    warn_if_not_finite(paths, "paths")
    warn_if_implausible(forecast, forecast.mean(), "means")
    if not forecast.is_integer.all() or not np.isfinite(paths).all():
        return paths
    if np.abs(paths).max() >= 2.0**63:
        warn("Some paths leave the range of int64, so all are returned as floats.")
        return paths
    return np.rint(paths, out=paths).astype(np.int64)


def _check_horizon(steps: int) -> None:
    """Refuse a horizon beyond the limit."""
    if steps > MAX_HORIZON:
        raise ValueError(
            f"fh reaches {steps:,} steps, above the limit of {MAX_HORIZON:,}. Use a shorter horizon."
        )


def _require_future(forecast: Predictive, what: str) -> None:
    """Refuse a forecast that has steps in the sample."""
    if forecast.steps.min() < 1:
        raise ValueError(
            f"{what} is for the future, but fh has steps in the sample. Use steps from 1 on."
        )
