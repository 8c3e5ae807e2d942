"""Call any metric on the known outcomes alone, each aligned with its own forecast."""

from typing import Any

import numpy as np
import pandas as pd
from sktime.performance_metrics.base import BaseMetric
from sktime.performance_metrics.forecasting import MeanSquaredScaledError

from sk_rminar._data.ids import in_same_order
from sk_rminar.evaluation._scorers import ForecastType, names_repeat


class AlignedMetric(BaseMetric):
    """Wraps a metric so that sktime's ``evaluate`` scores through ``aligned_score``."""

    def __init__(self, metric: Any, levels: list[float] | None = None) -> None:
        self.metric = metric
        self.levels = levels
        super().__init__()
        self.name = metric.name
        self.alpha = levels or getattr(metric, "alpha", None)
        self.coverage = levels or getattr(metric, "coverage", None)
        self.set_tags(**{"scitype:y_pred": ForecastType.of(metric).kind})

    def evaluate(self, y_true: Any, y_pred: Any, **kwargs: Any) -> Any:
        if self.levels:
            y_pred = y_pred.loc[:, y_pred.columns.isin(ForecastType.of(self.metric).values, 1)]
            y_pred = y_pred.set_axis(y_pred.columns.remove_unused_levels(), axis=1)
        return aligned_score(self.metric, y_true, y_pred, kwargs["y_train"])

    __call__ = evaluate


def aligned_metrics(metrics: list[Any]) -> list[AlignedMetric]:
    """Wrap metrics. Those of one kind share their levels: unless names repeat, sktime fails on two sets."""
    types = [ForecastType.of(metric) for metric in metrics]
    wrapped = []
    for own, metric in zip(types, metrics, strict=True):
        sets = {other.values for other in types if other.kind == own.kind}
        is_shared = len(sets) > 1 and not names_repeat(metrics)
        wrapped.append(AlignedMetric(metric, sorted(set().union(*sets)) if is_shared else None))
    return wrapped


def aligned_score(metric: Any, test: Any, forecast: Any, train: Any) -> Any:
    """Score a forecast by the metric, without the unknown outcomes; NaN if none is known."""
    kind = ForecastType.of(metric).kind
    tabular = kind in ("pred_quantiles", "pred_interval")
    test = in_same_order(test, pd.DataFrame(index=forecast.index))
    forecast = in_order_of_outcomes(forecast, test)
    known = test.notna().to_numpy().reshape(len(test), -1)
    if not known.any():
        return np.nan
    has_own_gaps = (known != known[:, :1]).any() or _lacks_scale(metric, train)
    # sktime sorts the columns of quantiles and intervals, but not those of the outcomes.
    # Nor can it average the scores of several columns' distributions.
    averaged = str(getattr(metric, "multioutput", "")) == "uniform_average"
    apart = tabular or (averaged and not getattr(metric, "multivariate", True))
    if known.shape[1] > 1 and has_own_gaps and averaged and type(metric) is MeanSquaredScaledError:
        return _jointly_scaled(metric, test, forecast, train)
    if known.shape[1] > 1 and (has_own_gaps or apart):
        return _by_column(metric, test, forecast, train)
    if not known.all():
        rows = np.flatnonzero(known[:, 0])
        test = test.take(rows)
        forecast = forecast.take(rows) if kind != "pred_proba" else forecast.iloc[rows]
        if train.index.nlevels > 1:
            train = train[train.index.droplevel(-1).isin(test.index.droplevel(-1))]
            test, train = (_pruned(part) for part in (test, train))
            forecast = forecast if kind == "pred_proba" else _pruned(forecast)
    if _lacks_scale(metric, train):
        train = _known_changes(train, metric.sp)
    return metric(test, forecast, y_train=train)


def _pruned(data: Any) -> Any:
    return data.set_axis(data.index.remove_unused_levels())


def in_order_of_outcomes(forecast: Any, test: Any) -> Any:
    """Reorder a forecast's columns so that its variables stand as in the outcomes."""
    if forecast.ndim < 2 or test.ndim < 2:
        return forecast
    wanted = test.columns
    names = forecast.columns
    names = names.unique(0) if names.nlevels > wanted.nlevels else names
    if len(names) != len(wanted) or names.nlevels != wanted.nlevels or names.equals(wanted):
        return forecast
    order = names.get_indexer(wanted)
    width = forecast.shape[1] // len(names)
    if order.min() < 0:
        return forecast
    return forecast.iloc[:, (order[:, None] * width + np.arange(width)).ravel()]


def _by_column(metric: Any, test: pd.DataFrame, forecast: Any, train: pd.DataFrame) -> Any:
    """Score each column alone, and combine the scores as the metric's ``multioutput`` says."""
    how = getattr(metric, "multioutput", "uniform_average")
    weighted = not isinstance(how, str)
    raw = not weighted and how == "raw_values"
    lone = metric.clone().set_params(multioutput="uniform_average") if weighted else metric
    width = forecast.shape[1] // test.shape[1]
    scores = []
    for j in range(test.shape[1]):
        own = forecast.iloc[:, list(range(j * width, (j + 1) * width))]
        if isinstance(own, pd.DataFrame) and own.columns.nlevels > 1:
            own = own.set_axis(own.columns.remove_unused_levels(), axis=1)
        scores.append(aligned_score(lone, test.iloc[:, [j]], own, train.iloc[:, [j]]))
    scored = np.flatnonzero(test.notna().any())
    if raw and ForecastType.of(metric).kind == "pred" and np.ndim(scores[scored[0]]) < 2:
        return np.hstack(scores)
    if raw and isinstance(scores[scored[0]], pd.Series | pd.DataFrame):
        return pd.concat([scores[j] for j in scored], axis=scores[scored[0]].ndim - 1)
    if raw:
        return pd.Series(scores, test.columns)
    weights = np.asarray(how, dtype=float) if weighted else np.ones(len(scores))
    # sktime's quantile and interval metrics take weights as they are, without dividing by their sum.
    total = weights.sum() if weighted and hasattr(metric, "metric_args") else 1.0
    return sum(scores[j] * weights[j] for j in scored) * (total / weights[scored].sum())


def _jointly_scaled(metric: Any, test: pd.DataFrame, forecast: Any, train: pd.DataFrame) -> float:
    """Compute ``MeanSquaredScaledError`` with gaps. It averages the columns before it divides."""

    def instances(data: pd.DataFrame) -> Any:
        ids = list(range(data.index.nlevels - 1))
        return data.groupby(level=ids, observed=True) if ids else data.groupby(np.zeros(len(data)))

    error = instances((test - forecast.to_numpy()) ** 2).mean()
    scale = instances(instances(train).diff(metric.sp) ** 2).mean().where(error.notna())
    ratio = error.mean(axis=1) / scale.mean(axis=1).clip(lower=np.finfo(float).eps)
    return float((ratio ** (0.5 if metric.square_root else 1)).mean())


def _lacks_scale(metric: Any, train: Any) -> bool:
    return type(metric).__name__.endswith("ScaledError") and bool(train.isna().to_numpy().any())


def _known_changes(train: Any, period: int) -> Any:
    """Build a history without NaN whose changes over ``period`` are the known ones of ``train``."""

    def rebuilt(part: Any) -> Any:
        changes = part.diff(period).dropna().to_numpy(dtype=float).ravel()
        values = pd.Series(np.r_[np.zeros(period), changes])
        values = values.groupby(values.index % period).cumsum().iloc[: len(part)]
        values.index = part.index[: len(values)]
        return values.rename(part.name) if part.ndim == 1 else values.to_frame(part.columns[0])

    if train.index.nlevels == 1:
        return rebuilt(train)
    ids = train.index.droplevel(-1).factorize()[0]
    return pd.concat([rebuilt(part) for _, part in train.groupby(ids)])
