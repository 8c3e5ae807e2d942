"""Scores of predictive distributions, as sktime metrics."""

import traceback
from typing import Any

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting.probabilistic import _BaseProbaForecastingErrorMetric

from sk_rminar._common import Array
from sk_rminar._data.forecast_columns import HUB_LEVELS, LEVEL_DIGITS
from sk_rminar._data.ids import listed, spelling_advice
from sk_rminar._data.time.notation import as_times, closing_dates
from sk_rminar._data.values import Frame
from sk_rminar._forecast.law import Law
from sk_rminar._sktime.distribution import law_of
from sk_rminar._sktime.results import check_level
from sk_rminar._warnings import warn

_MAX_SUMMED = 2000  # whole numbers, each of which costs a call of a foreign law's cdf
_HUB_DATES = ["reference_date", "target_end_date"]
_SEARCH_MODULES = ("sktime.forecasting.model_selection", "skpro.model_selection")


class _ForeignLaw:
    """Gives any skpro distribution the methods of ``Law`` that the scores use."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.discrete = distribution.get_tag("distr:measuretype") == "discrete"

    @property
    def mean(self) -> Array:
        return self.distribution.mean().to_numpy(dtype=float).ravel()

    @property
    def var(self) -> Array:
        return self.distribution.var().to_numpy(dtype=float).ravel()

    def log_density(self, y: Array) -> Array:
        method = self.distribution.log_pmf if self.discrete else self.distribution.log_pdf
        return method(y.reshape(self.distribution.shape)).to_numpy(dtype=float).ravel()

    def distances(self, y: Array) -> tuple[Array]:
        """Compute the ranked probability score by a sum, or else the CRPS from the energies."""
        law = self.distribution
        y = y.reshape(self.distribution.shape)
        exact = law.get_tag("capabilities:exact", [], raise_error=False)
        if self.discrete and "energy" not in exact:
            low, high = (law.ppf(level).to_numpy(dtype=float) for level in (1e-9, 1 - 1e-9))
            if (high - low).max() < _MAX_SUMMED and (low == np.floor(low)).all():
                ladder = (low + k for k in range(int((high - low).max()) + 1))
                inside = sum((law.cdf(x).to_numpy() - (y <= x)) ** 2 * (x < high) for x in ladder)
                return ((inside + np.maximum(low - y, 0) + np.maximum(y - high, 0)).ravel(),)
        columns = [law.iloc[:, [j]] for j in range(y.shape[1])]
        scores = [one.energy(y[:, [j]]) - one.energy() / 2 for j, one in enumerate(columns)]
        return (np.hstack(scores).astype(float).ravel(),)


def _forecast_rows(y_true: Frame, index: pd.Index) -> Frame:
    """Select the outcomes that have a forecast."""
    kept = y_true.index.nlevels == index.nlevels and y_true.index.isin(index)
    if not np.any(kept):
        raise ValueError(
            f"y_true has no row that is forecast: it has {listed(y_true.index)}, and the forecast "
            f"{listed(index)}. Label the outcomes as the forecast is."
        )
    return y_true[kept]


def _forecast_columns(y_true: Frame, columns: pd.Index) -> pd.DataFrame:
    """Select the outcomes of the forecast's variables. A lone one needs no name."""
    frame = pd.DataFrame(y_true)
    if frame.shape[1] == len(columns) == 1:
        return frame
    if len(lacking := columns[~columns.isin(frame.columns)]):
        advice = spelling_advice(lacking, frame.columns) or "Name its columns as the forecast's."
        raise ValueError(f"y_true has no column for {listed(lacking)}. {advice}")
    return frame[columns]


def _read_submission(y_true: Any, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Reshape outcomes and a hub's table to a column for each location, by reference and target date."""
    table = table[table["output_type"] == "quantile"]
    if table.empty or table.duplicated([*_HUB_DATES, "location", "output_type_id"]).any():
        raise ValueError(
            "The table must have quantiles, of one model and one target. Select those rows."
        )
    if not isinstance(y_true, pd.Series | pd.DataFrame):
        raise TypeError("Beside a hub's table, y_true must be a pandas object indexed by date.")
    dates = {name: pd.to_datetime(table[name]) for name in _HUB_DATES}
    table = table.assign(**dates, output_type_id=table["output_type_id"].astype(float))
    forecast = table.pivot(index=_HUB_DATES, columns=["location", "output_type_id"], values="value")
    if y_true.index.nlevels > 1:
        y_true = y_true.squeeze(axis=1) if y_true.ndim > 1 else y_true
        y_true = y_true.unstack(0)
    y_true = y_true.set_axis(closing_dates(y_true.index))
    y_true = y_true.set_axis(as_times(y_true.index))
    ends = forecast.index.get_level_values(-1)
    locations = forecast.columns.unique(0)
    y_true = _forecast_columns(_forecast_rows(y_true, ends), locations).reindex(ends)
    is_forecast = forecast.notna().T.groupby(level=0, sort=False).any().T
    y_true = y_true.set_axis(forecast.index).set_axis(locations, axis=1)
    return y_true.where(is_forecast), forecast


class Score(_BaseProbaForecastingErrorMetric):  # sktime exports it, underscore and all
    """A loss for each forecast, averaged over those whose outcome is known."""

    _tags: dict[str, Any] = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "scitype:y_pred": "pred_proba",
    }

    def __init__(self, multioutput: Any = "uniform_average") -> None:
        super().__init__(multioutput=multioutput)

    def _losses(self, y: Array, law: Any) -> Array:
        raise NotImplementedError

    def _read(self, y_pred: Any) -> tuple[Any, pd.Index]:
        """Convert a forecast to what ``_losses`` takes, row by row, and name its variables."""
        if not hasattr(y_pred, "ppf"):
            raise TypeError(f"{self.name} scores a distribution. Pass the result of predict_proba.")
        return law_of(y_pred) or _ForeignLaw(y_pred), y_pred.columns

    def _table(self, y_true: Any, y_pred: Any) -> pd.DataFrame:
        labelled = isinstance(y_true, pd.Series | pd.DataFrame)
        if labelled and hasattr(y_pred, "loc") and not y_pred.index.equals(y_true.index):
            y_true = _forecast_rows(y_true, y_pred.index)
            y_pred = y_pred.loc[y_true.index]
        law, columns = self._read(y_pred)
        y_true = _forecast_columns(y_true, columns) if labelled else y_true
        y = np.asarray(y_true, dtype=float).reshape(len(y_pred.index), len(columns))
        losses = self._finite_losses(np.nan_to_num(y).ravel(), law).reshape(y.shape)
        return pd.DataFrame(np.where(np.isnan(y), np.nan, losses), y_pred.index, columns)

    def _finite_losses(self, y: Array, law: Any) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            losses = self._losses(y, law)
        return np.where(np.isnan(losses), np.inf, losses)  # a mean must not skip a failed forecast

    def _combine(self, losses: Any, multioutput: Any) -> Any:
        multioutput = self.multioutput if multioutput is None else multioutput
        if not isinstance(multioutput, str):
            return losses @ (np.asarray(multioutput) / np.sum(multioutput))
        return losses if multioutput == "raw_values" else losses.mean(axis=losses.ndim - 1)

    def evaluate(self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any) -> Any:
        """Average the loss of the forecast ``y_pred`` at ``y_true``."""
        return self._combine(self._table(y_true, y_pred).mean(), multioutput)

    def evaluate_by_index(
        self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any
    ) -> Any:
        """Give the loss at each time."""
        return self._combine(self._table(y_true, y_pred), multioutput)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"multioutput": "raw_values"}]


def _squared_pearson(y: Array, mean: Array, var: Array) -> Array:
    return np.where(y == mean, 0.0, (y - mean) ** 2 / var)


def dawid_sebastiani(y: Array, mean: Array, var: Array) -> Array:
    return _squared_pearson(y, mean, var) + np.log(np.maximum(var, 1e-300))


def _called_by_search() -> bool:
    """Whether a tuner is on the call stack. It tells a metric nothing else of who is asking."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(module.startswith(_SEARCH_MODULES) for module in modules)


class MSPFE(Score):
    """Mean squared Pearson forecast error, ``(y - mean)**2 / variance``.

    It checks the variance: 1 is right. A wider forecast always lowers it, so :func:`compare` ranks
    by its ratio to 1. sktime's searches can only take the lowest score, so within those it adds
    the log of the variance, with a warning. That is :class:`DawidSebastiani`, which is lowest for
    the variance whose MSPFE is 1.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import MSPFE
    >>> float(MSPFE()([6], Poisson([[4.0]])))
    1.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        if not _called_by_search():
            return _squared_pearson(y, law.mean, law.var)
        warn(
            "The lowest MSPFE is that of the widest forecast, so the scores of this search are MSPFE "
            "plus the log of the variance. Pass scoring=DawidSebastiani(), which is the same."
        )
        return dawid_sebastiani(y, law.mean, law.var)


class DawidSebastiani(Score):
    """The proper score of a mean and a variance: ``(y - mean)**2 / variance + log(variance)``.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import DawidSebastiani
    >>> float(DawidSebastiani()([3], Poisson([[1.0]])))
    4.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return dawid_sebastiani(y, law.mean, law.var)


class LogScore(Score):
    """Minus the log probability of the outcome. sktime's ``LogLoss`` is infinite on discrete laws.

    A continuous law is scored by its density, which is not comparable with a probability.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import LogScore
    >>> float(LogScore()([0], Poisson([[2.0]])))
    2.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return -law.log_density(y)


class RankedProbabilityScore(Score):
    """The sum over all whole k of ``(P(Y <= k) - [y <= k])**2``; for a continuous law, the CRPS.

    It is in the units of the data, and compares discrete and continuous forecasts fairly.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import RankedProbabilityScore
    >>> round(float(RankedProbabilityScore()([1], Poisson([[1.0]]))), 4)
    0.212
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return law.distances(y)[0]


class WeightedIntervalScore(Score):
    """The score of the epidemic forecasting hubs: twice the mean pinball loss of the quantiles.

    For a median and the ends of central intervals, that equals the weighted sum of their interval
    scores (Bracher, Ray, Gneiting and Reich, 2021). It is proper, and in the units of the data.
    It scores the result of ``predict_quantiles`` or of ``predict_proba``, or a hub's table as from
    :func:`~sk_rminar.adapters.to_hubverse`. Outcomes that have no forecast are left out.

    Parameters
    ----------
    alpha : list of float, optional
        The quantile levels. By default the hubs' 23: 0.01, 0.025, 0.05, 0.1, ..., 0.95, 0.975, 0.99.
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import WeightedIntervalScore
    >>> round(float(WeightedIntervalScore()([7], Poisson([[2.0]]))), 2)
    3.9
    """

    _tags = {"scitype:y_pred": "pred_quantiles", "reserved_params": ["alpha", "multioutput"]}

    def __init__(self, alpha: Any = None, multioutput: Any = "uniform_average") -> None:
        # sktime asks the forecaster for this attribute, and some forecasters take only a list.
        given = HUB_LEVELS if alpha is None else alpha
        self.alpha = given if isinstance(given, list) else np.ravel(given).tolist()
        super().__init__(multioutput=multioutput)
        levels = [check_level(level, "each alpha") for level in self.alpha]
        self._levels = np.round(levels, LEVEL_DIGITS)
        if not levels or len(set(self._levels)) < len(levels):
            raise ValueError(f"alpha must list distinct quantile levels, got {alpha!r}.")

    def _table(self, y_true: Any, y_pred: Any) -> pd.DataFrame:
        if isinstance(y_pred, pd.DataFrame) and "output_type_id" in y_pred.columns:
            y_true, y_pred = _read_submission(y_true, y_pred)
        return super()._table(y_true, y_pred)

    def _read(self, y_pred: Any) -> tuple[Array, pd.Index]:
        if hasattr(y_pred, "ppf"):
            y_pred = y_pred.quantile(self._levels.tolist())
        if not isinstance(y_pred, pd.DataFrame) or y_pred.columns.nlevels != 2:
            raise TypeError(f"{self.name} scores quantiles. Pass the result of predict_quantiles.")
        y_pred = y_pred.rename(columns=lambda level: np.round(level, LEVEL_DIGITS), level=1)
        columns = y_pred.columns.unique(0)
        wanted = pd.MultiIndex.from_product([columns, self._levels])
        if len(absent := wanted.difference(y_pred.columns, sort=False).unique(1)):
            raise ValueError(
                f"The forecast lacks the quantiles {absent.tolist()}. Pass the score's alpha to "
                "predict_quantiles, or the forecast's levels as the score's alpha."
            )
        return y_pred[wanted].to_numpy(dtype=float).reshape(-1, len(self._levels)), columns

    def _losses(self, y: Array, law: Array) -> Array:
        error = y[:, None] - law.reshape(len(y), -1)
        return 2 * (error * (self._levels - (error < 0))).mean(axis=1)
