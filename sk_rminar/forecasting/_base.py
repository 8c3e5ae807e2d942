"""The sktime interface that all the forecasters share."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from sk_rminar._common import MAX_HORIZON, MAX_PATHS, Array, check_cells, check_whole
from sk_rminar._saving import FORMAT_VERSION, Versioned
from sk_rminar.estimation._batch import Batch, survey
from sk_rminar.estimation._estimate import estimate
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._options import outside_support
from sk_rminar.estimation._pooling import Pool, apply, complete
from sk_rminar.forecasting import _report
from sk_rminar.forecasting._calendar import as_times
from sk_rminar.forecasting._distribution import PredictiveDistribution
from sk_rminar.forecasting._results import Result, ResultsMixin
from sk_rminar.forecasting._rows import locate_index
from sk_rminar.forecasting._table import Table
from sk_rminar.forecasting._values import is_plain, target_numbers
from sk_rminar.prediction._groups import Group, GroupedForecast

Frame = pd.Series | pd.DataFrame
_PANDAS = ["pd.DataFrame", "pd.Series", "pd-multiindex", "pd_multiindex_hier"]
_ARRAYS = ("np.ndarray", "numpy3D")


def _is_flat(data: Any) -> bool:
    """Whether this is a pandas object of scalars, not one of sktime's nested frames."""
    if isinstance(data, pd.DataFrame):
        return not (data.size and isinstance(data.iat[0, 0], pd.Series | pd.DataFrame))
    return isinstance(data, pd.Series)


def tidy_target(y: Any) -> Any:
    """``y`` with plain numbers and, if it has only a time index, with that parsed and in order."""
    if isinstance(y, np.ndarray):
        return y if is_plain(y.dtype) else y.astype(float)
    if not _is_flat(y):
        return y
    if isinstance(y, pd.Series):
        y = target_numbers(y)
        y = y.to_frame() if isinstance(y.index, pd.MultiIndex) else y
    elif not all(map(is_plain, y.dtypes.unique())):
        y = y.apply(target_numbers)
    if isinstance(y.index, pd.MultiIndex):
        return y
    if (times := as_times(y.index)) is not y.index:
        y = y.set_axis(times)
    return y if times.is_monotonic_increasing else y.sort_index(kind="stable")


class BaseCountForecaster(Versioned, ResultsMixin, BaseForecaster):
    """A subclass says which ``Model`` its parameters stand for; everything else is here."""

    _tags = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "y_inner_mtype": _PANDAS,
        "X_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
    }
    gaps: str
    n_jobs: int | None
    random_state: Any
    _cost = 1  # of fitting a series, relative to one model

    # What a subclass defines. These work on arrays, so backtests and Dask use them too.

    def _specify(self, regressors: tuple[str, ...]) -> Model:
        """Check the parameters, and return the model that they stand for."""
        raise NotImplementedError

    def _signed_data_fix(self) -> str:
        name = type(self).__name__
        return f"{name} is for non-negative data. Use RMINARForecaster for signed data."

    def _check_values(self, table: Table) -> None:
        """Refuse data that the options rule out, whatever the fit."""

    def _check_options(self) -> None:
        self._specify(())

    def _pools(self, n_series: int) -> bool:
        """Whether the fit of one among this many series may depend on the others."""
        return False

    def _sample(self, batch: Batch) -> Batch:
        """The series that ``_plan`` needs to see."""
        return batch.take(slice(0))

    def _plan(self, batch: Batch, regressors: tuple[str, ...]) -> Pool | None:
        """The pool to fit, if series are to share parameters."""
        return None

    def _fit_groups(
        self, batch: Batch, regressors: tuple[str, ...], pool: Pool | None
    ) -> list[Group]:
        if pool is not None:
            return [Group(np.arange(len(batch)), apply(pool, batch, self.n_jobs))]
        return [Group(np.arange(len(batch)), estimate(self._specify(regressors), batch, self.n_jobs))]

    # Fitting

    def _estimate(self, batch: Batch, regressors: tuple[str, ...]) -> list[Group]:
        pool = self._plan(batch, regressors)
        return self._fit_groups(batch, regressors, pool and complete(pool, batch, self.n_jobs))

    def _check_fit(self, table: Table, groups: Sequence[Group]) -> None:
        """Raise where no series could be fitted for a reason that the user can mend."""
        status, fit = _report.statuses(groups), groups[0].fit
        if (status == Status.EMPTY).all():
            raise ValueError("y has no known values: all are NaN. Pass at least a few observations.")
        if (status == Status.SIGNED).all():
            place = table.value_at(int(np.argmax(table.values < 0)))
            raise ValueError(f"y has a negative value ({place}), but {self._signed_data_fix()}")
        if table.is_single and status[0] == Status.TOO_SHORT:
            self._too_short(fit)

    def _too_short(self, fit: Fitted) -> None:
        model = fit.model
        raise ValueError(
            f"y is too short for this model: it has {fit.n_known[0]} known values, and the model needs "
            f"at least {model.min_length} observations, {model.min_rows} of them with all their lags known. "
            "Lower p, q or sp, pass more data, or use AutoRMINARForecaster."
        )

    def _seed(self) -> int:
        """Without a ``random_state`` the seed is fixed, so quantiles are repeatable regardless."""
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31))
        return 0 if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))

    def _fit_table(self, table: Table) -> None:
        self._check_values(table)
        groups = self._estimate(table.batch, table.encoder.names)
        self._check_fit(table, groups)
        _report.warn_about_fit(groups, None if table.is_single else table.labels)
        self._keep(Result(table, table, groups, self._seed()))

    def _keep(self, result: Result) -> None:
        self._result, self.format_version_ = result, FORMAT_VERSION
        self._cutoff = result.table.calendar.times(result.table.last.max(keepdims=True))

    def _fit(self, y: Frame, X: pd.DataFrame | None, fh: Any) -> "BaseCountForecaster":
        self._series_name = y.name if isinstance(y, pd.Series) else None
        self._fit_table(Table.read(y, X, self.gaps, n_jobs=self.n_jobs))
        return self

    def _update(self, y: Frame, X: pd.DataFrame | None = None, update_params: bool = True) -> Any:
        old = self._result
        new = Table.read(y, X, self.gaps, old.table, self.n_jobs)
        if self._y_metadata["mtype"] in _ARRAYS:  # an array has no times of its own: it continues
            new = replace(new, first=old.table.last + 1)
        table = old.table.merge(new, self.gaps)
        if update_params:
            self._fit_table(table)
            return self
        if len(table.first) > len(old.table.first):
            raise ValueError("y has series that the fit has not seen. Use update_params=True.")
        self._check_values(new)
        check_same_support(table, old.groups)
        self._keep(replace(old, table=table))
        return self

    # sktime's own checks of the input

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple[Any, ...]:
        """Accept more than sktime does, and spare panels its slow checks: ``Table`` makes its own."""
        y, X = tidy_target(y), X.to_frame() if isinstance(X, pd.Series) else X
        sample = y
        if _is_flat(y) and isinstance(y.index, pd.MultiIndex):
            stub = pd.MultiIndex.from_tuples([(0,) * y.index.nlevels])
            sample = pd.DataFrame(0.0, stub, y.columns)
        checked_y = super()._check_X_y(y=sample, **options)[1]
        if X is not None and not _is_flat(X):
            X = super()._check_X_y(X=X)[0]
        return X, y if _is_flat(y) else checked_y, None, None

    def _set_cutoff_from_y(self, y: Any) -> None:
        """``_keep`` sets the cutoff, from the table."""

    def _check_fh(self, fh: Any, pred_int: bool = False) -> ForecastingHorizon:
        if isinstance(fh, Integral | range):  # before sktime spells it out
            _check_horizon(len(fh) if isinstance(fh, range) else int(fh))
        return super()._check_fh(fh, pred_int=pred_int)

    # Forecasting

    def _steps_ahead(self, fh: ForecastingHorizon) -> Array:
        """By instance: a relative horizon counts from each one's own end."""
        table, wanted = self._result.table, fh.to_pandas()
        if not len(wanted):
            raise ValueError("fh is empty. Ask for at least one step.")
        if fh.is_relative and wanted.dtype.kind in "iu":
            ahead = np.broadcast_to(wanted.to_numpy(dtype=np.int64), (len(table.first), len(wanted)))
        elif fh.is_relative:
            times = pd.Index([self.cutoff[0] + delta for delta in wanted])
            ahead = np.tile(table.calendar.steps(times) - table.last.max(), (len(table.first), 1))
        else:
            ahead = table.calendar.steps(wanted) - table.last[:, None]
        _check_horizon(int(ahead.max()))
        check_cells(float(len(table.first)) * len(table.columns) * ahead.max(), "The forecasts")
        if (table.last + ahead[:, 0]).max() < table.first.min():
            raise ValueError("fh reaches back to before the first observation. Start it later.")
        return ahead

    def _forecast(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> tuple[GroupedForecast, pd.Index]:
        result, ahead, future = self._result, self._steps_ahead(fh), None
        table, regressors = result.table, list(result.table.encoder.levels)
        if X is None and regressors and ahead.max() > 0:
            raise ValueError(f"The model was fitted with regressors {regressors}. Pass their future values as X.")
        if X is None and regressors:
            future = np.full((len(table.batch), 1, table.exog.shape[1]), np.nan)
        elif X is not None:
            if self._y_metadata["mtype"] == "np.ndarray" and len(X) in (ahead.shape[1], ahead.max()):
                steps = ahead[0] if len(X) == ahead.shape[1] else np.arange(1, len(X) + 1)
                X = X.set_axis(table.last[0] + steps)
            every_step = any(fit.model.inner_regressors for _, fit, _ in result.groups)
            future = table.future(locate_index(X.index, "X", table.calendar), X, ahead, every_step)
        args = (table.batch, table.per_series(ahead), future, result.seed, self.n_jobs)
        return GroupedForecast(result.groups, *args), table.index(table.last[:, None] + ahead)

    def _lawful_forecast(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> tuple[GroupedForecast, pd.Index]:
        _report.check_laws(self._result.groups, self._result.table.is_single)
        return self._forecast(fh, X)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> Frame:
        forecast, index = self._forecast(fh, X)
        mean, columns = self._result.table.by_column(forecast.mean()), self._result.table.columns
        _report.warn_if_not_finite(mean, "means")
        if self._y_metadata["mtype"] == "pd.Series":
            return pd.Series(mean[:, 0], index, name=self._series_name)
        return pd.DataFrame(mean, index, columns)

    def _predict_var(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        forecast, index = self._forecast(fh, X)
        table = self._result.table
        if not cov:
            var = self._result.table.by_column(forecast.var())
            _report.warn_if_not_finite(var, "variances")
            return pd.DataFrame(var, index, table.columns)
        _require_future(forecast, "cov=True")
        check_cells(float(len(forecast.steps)) * forecast.steps.max() ** 2, "The covariances")
        labels = index if table.keys is None else fh.to_pandas()
        if len(table.columns) > 1:
            labels = pd.MultiIndex.from_product([table.columns, labels])
        matrix = self._result.table.by_column(forecast.covariances())
        _report.warn_if_not_finite(matrix, "covariances")
        return pd.DataFrame(matrix, index, labels)

    def _predict_quantiles(self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        forecast, index = self._lawful_forecast(fh, X)
        check_cells(float(forecast.steps.size) * len(alpha), "The quantiles")
        quantiles = self._result.table.by_column(forecast.quantiles(np.array(alpha)))
        _report.warn_if_not_finite(quantiles, "quantiles")
        return pd.DataFrame(quantiles, index, pd.MultiIndex.from_product([self._result.table.columns, alpha]))

    def _predict_proba(self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True) -> PredictiveDistribution:
        if not marginal:
            raise NotImplementedError("Only marginal laws are offered. Use sample_paths for joint ones.")
        forecast, index = self._lawful_forecast(fh, X)
        _report.warn_if_not_finite(forecast.var(), "variances")
        cells = self._result.table.by_column(np.arange(forecast.steps.size).reshape(forecast.steps.shape))
        return PredictiveDistribution(forecast.law(), cells, index, self._result.table.columns)

    def _future_forecast(self, fh: Any, X: Any, what: str) -> GroupedForecast:
        self.check_is_fitted()
        forecast = self._lawful_forecast(self._check_fh(fh, pred_int=True), self._check_X(X)[0])[0]
        _require_future(forecast, what)
        return forecast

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
        forecast, table = self._future_forecast(fh, X, "predict_total"), self._result.table
        law, n = forecast.total(), len(table.first)
        _report.warn_if_not_finite(forecast.var(), "variances")
        index = table.index(table.last[:, None] + forecast.steps[:n, -1:])
        return PredictiveDistribution(law, self._result.table.by_column(np.arange(len(law))[:, None]), index, table.columns)

    def sample_paths(self, fh: Any = None, n_paths: int = 1000, X: Any = None, series: Any = None) -> Array:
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
        forecast = self._future_forecast(fh, X, "sample_paths").series(self._position(series))
        check_cells(float(n_paths) * forecast.horizon, "The paths")
        paths = np.ascontiguousarray(forecast.paths(n_paths))
        _report.warn_if_not_finite(paths, "paths")
        if not forecast.fit.whole[0] or not np.isfinite(paths).all():
            return paths
        if np.abs(paths).max() >= 2.0**63:
            _report.warn("Some paths leave the range of int64, so all are returned as floats.")
            return paths
        return paths.astype(np.int64)

    def predict_residuals(self, y: Any = None, X: Any = None) -> Frame:
        """Observed values minus their forecasts: one step ahead in the sample, more beyond it.

        Parameters
        ----------
        y : pandas.Series or pandas.DataFrame, optional
            By default, the data that the forecaster holds.
        X : pandas.DataFrame, optional
            Regressors, if ``y`` runs beyond the cutoff.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        self.check_is_fitted()
        if y is not None and not _is_flat(y):
            return super().predict_residuals(y, X)
        if y is None:
            y = self._result.table.history()
            y = y.iloc[:, 0].rename(self._series_name) if self._y_metadata["mtype"] == "pd.Series" else y
        y = tidy_target(y)
        times = as_times(y.index.get_level_values(-1))
        forecast, index = self._forecast(ForecastingHorizon(times.unique(), is_relative=False), self._check_X(X)[0])
        mean = pd.DataFrame(self._result.table.by_column(forecast.mean()), index, self._result.table.columns)
        mean = mean.reindex(y.index) if mean.shape[1] == 1 else mean.reindex(y.index)[y.columns]
        return y - mean.to_numpy().reshape(y.shape)


def _check_horizon(steps: int) -> None:
    if steps > MAX_HORIZON:
        raise ValueError(f"fh reaches {steps:,} steps, above the limit of {MAX_HORIZON:,}. Use a shorter horizon.")


def _require_future(forecast: GroupedForecast, what: str) -> None:
    if forecast.steps.min() < 1:
        raise ValueError(f"{what} is for the future, but fh has steps in the sample. Use steps from 1 on.")


def leaves_support(batch: Batch, groups: Sequence[Group]) -> Array:
    """The series that now hold values which their fitted model cannot have."""
    facts, leaves = survey(batch), np.zeros(len(batch), dtype=bool)
    for rows, fit, _ in groups:
        leaves[rows] = (fit.positive & facts.signed[rows]) | (fit.whole & ~facts.whole[rows])
    return leaves


def check_same_support(table: Table, groups: Sequence[Group]) -> None:
    batch = table.batch
    for i in np.flatnonzero(leaves_support(batch, groups))[:1]:
        values = batch.values[batch.start[i] : batch.stop[i]]
        at = batch.start[i] + np.flatnonzero((values < 0) | (values > np.floor(values)))[-1]
        raise ValueError(
            f"y has a value ({table.value_at(at)}) outside the support that the model was fitted on. "
            "Use update_params=True, or fit with a wider support."
        )


def check_support(table: Table, support: str) -> None:
    if problem := outside_support(table.values.reshape(-1), support):
        raise ValueError("y " + problem[1].format(table.value_at(problem[0])))
