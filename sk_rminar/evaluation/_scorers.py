"""Vectorised forms of sktime's common metrics, for all series and windows at once.

Calling a metric costs milliseconds, a hundred times a fit. Any metric or option that is not
vectorised here is called as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sktime.performance_metrics import forecasting as point
from sktime.performance_metrics.forecasting import probabilistic
from sktime.utils.validation.forecasting import check_scoring

from sk_rminar._common import Array
from sk_rminar.evaluation._metrics import Score

_EPS = np.finfo(float).eps
# What sktime's evaluate forecasts for a metric that names no levels.
_DEFAULT_LEVELS = {"pred_quantiles": [0.05, 0.95], "pred_interval": [0.9]}


def read_metrics(scoring: Any) -> list[Any]:
    """Check one metric, or a list of them."""
    return list(map(check_scoring, scoring if isinstance(scoring, list) else [scoring]))


def requested_levels(metric: Any, kind: str) -> Any:
    """Get the quantile levels or coverages that a metric names, as it holds them; or None."""
    parameter = {"pred_quantiles": "alpha", "pred_interval": "coverage"}.get(kind, "")
    return getattr(metric, parameter, None)


class ForecastType(NamedTuple):
    """The kind of forecast that a metric needs, with its quantile levels or coverages."""

    kind: str
    values: tuple[float, ...] = ()

    @classmethod
    def of(cls, metric: Any) -> "ForecastType":
        kind = metric.get_tag("scitype:y_pred", "pred", raise_error=False)
        levels = requested_levels(metric, kind)
        levels = _DEFAULT_LEVELS.get(kind, []) if levels is None else levels
        return cls(kind, tuple(np.atleast_1d(levels).tolist()))

    @property
    def levels(self) -> Array:
        if self.kind == "pred_quantiles":
            return np.array(self.values)
        return (0.5 + np.outer(self.values, [-0.5, 0.5])).ravel()


def names_repeat(metrics: list[Any]) -> bool:
    """Whether two of one kind have one name, so that sktime adds the levels to its columns' names."""
    return len({(ForecastType.of(metric).kind, metric.name) for metric in metrics}) < len(metrics)


# A scorer takes outcomes by case and step, the forecast, and the naive in-sample error as a
# function of the period and the power. It returns a score for each case, over its known outcomes.
Naive = Callable[[int, int], Array]
Scorer = Callable[[Array, Any, Naive], Array]


def _mean(losses: Array, known: Array, axis: int = 1) -> Array:
    """Average over the ``known`` places, or with those weights. A NaN among them is not skipped."""
    with np.errstate(invalid="ignore"):
        return np.where(known, losses * known, 0.0).sum(axis) / known.sum(axis)


def _median(losses: Array, known: Array) -> Array:
    return np.ma.median(np.ma.array(losses, mask=~known), axis=1).filled(np.nan)


def _point_scorer(metric: Any) -> Scorer | None:
    kinds: dict[Any, tuple[int, Any]] = {
        point.MeanAbsoluteError: (1, _mean),
        point.MeanSquaredError: (2, _mean),
        point.MedianAbsoluteError: (1, _median),
        point.MeanAbsolutePercentageError: (1, _mean),
        point.MeanAbsoluteScaledError: (1, _mean),
        point.MeanSquaredScaledError: (2, _mean),
    }
    if type(metric) not in kinds:
        return None
    power, average = kinds[type(metric)]

    def score(y: Array, mean: Array, naive: Naive) -> Array:
        error = np.abs(y - mean) ** power
        if hasattr(metric, "symmetric"):
            size = (np.abs(y) + np.abs(mean)) / 2 if metric.symmetric else np.abs(y)
            error = error / np.maximum(size, _EPS / (1 + metric.symmetric))
        loss = average(error, ~np.isnan(y))
        loss = loss / np.maximum(naive(metric.sp, power), _EPS) if hasattr(metric, "sp") else loss
        return np.sqrt(loss) if getattr(metric, "square_root", False) else loss

    return score


def _quantile_scorer(metric: Any) -> Scorer | None:
    levels = ForecastType.of(metric).levels
    lower = np.s_[..., ::2]
    upper = np.s_[..., 1::2]
    losses: dict[Any, Callable[[Array, Array], Array]] = {
        probabilistic.PinballLoss: lambda y, q: (y - q) * (levels - (y < q)),
        probabilistic.EmpiricalCoverage: lambda y, q: (y >= q[lower]) & (y <= q[upper]),
        probabilistic.IntervalWidth: lambda y, q: q[upper] - q[lower],
        probabilistic.ConstraintViolation: lambda y, q: np.abs(y - np.clip(y, q[lower], q[upper])),
    }
    if (loss := losses.get(type(metric))) is None:
        return None
    return lambda y, quantiles, _: _mean(loss(y[..., None], quantiles).mean(axis=2), ~np.isnan(y))


def array_scorer(metric: Any) -> Scorer | None:
    """Find the vectorised form of this metric; None if it, or one of its options, has none."""
    supported = ("square_root", "symmetric", "sp", "alpha", "coverage")
    defaults = metric.get_param_defaults()
    for name, value in metric.get_params(deep=False).items():
        if name not in supported and not np.array_equal(value, defaults.get(name)):
            return None
    if isinstance(metric, Score):
        return _law_scorer(metric._finite_losses)
    if type(metric) is probabilistic.CRPS:
        return _law_scorer(lambda y, law: law.distances(y)[0])
    return _point_scorer(metric) or _quantile_scorer(metric)


def _law_scorer(losses: Callable[[Array, Any], Array]) -> Scorer:
    return lambda y, law, _: _mean(
        losses(np.nan_to_num(y).ravel(), law).reshape(y.shape), ~np.isnan(y)
    )


def window_scores(
    metric: Any, y: Array, predicted: Any, naive: Naive, shape: tuple[int, int, int]
) -> Array:
    """Score each window, averaged as the metric does it; NaN where the metric must be called.

    The cases have the ``shape`` of windows, columns and instances.
    """
    scorer = array_scorer(metric)
    if scorer is None:
        return np.full(shape[0], np.nan)
    count = (~np.isnan(y)).sum(axis=1).reshape(shape)
    if ForecastType.of(metric).kind != "pred":  # these pool the rows of a panel
        by_column = _mean(scorer(y, predicted, naive).reshape(shape), count, axis=2)
        return _mean(by_column, count.any(axis=2))
    if type(metric) is point.MeanSquaredScaledError:  # it averages the columns before it divides
        errors = _mean((y - predicted) ** 2, ~np.isnan(y)), naive(metric.sp, 2)
        error, scale = (_mean(part.reshape(shape), count > 0) for part in errors)
        by_instance = (error / np.maximum(scale, _EPS)) ** (0.5 if metric.square_root else 1)
    else:
        by_instance = _mean(scorer(y, predicted, naive).reshape(shape), count > 0)
    return _mean(by_instance, count.any(axis=1))
