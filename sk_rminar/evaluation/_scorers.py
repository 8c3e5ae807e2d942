"""sktime's common metrics on arrays, for all series and windows at once.

Calling a metric costs milliseconds, a hundred times a fit. Any metric or option that is not
mirrored here is called as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sktime.performance_metrics import forecasting as point
from sktime.performance_metrics.forecasting import probabilistic

from sk_rminar._common import Array
from sk_rminar.evaluation._metrics import Score

_EPS = np.finfo(float).eps


class Demand(NamedTuple):
    """The kind of forecast that a metric needs, with its quantile levels or coverages."""

    kind: str
    values: tuple[float, ...] = ()

    @classmethod
    def of(cls, metric: Any) -> "Demand":
        kind = (
            metric.get_tag("scitype:y_pred", "pred", raise_error=False)
            if hasattr(metric, "get_tag")
            else "pred"
        )
        name, default = {
            "pred_quantiles": ("alpha", [0.05, 0.95]),
            "pred_interval": ("coverage", 0.9),
        }.get(kind, ("", []))
        given = getattr(metric, name, None)
        return cls(kind, tuple(np.array(default if given is None else given, ndmin=1).tolist()))

    @property
    def levels(self) -> Array:
        values = np.array(self.values)
        return (
            values
            if self.kind == "pred_quantiles"
            else (0.5 + np.outer(values, [-0.5, 0.5])).ravel()
        )


# A scorer takes outcomes by case and step, the forecast, and the naive in-sample error as a
# function of the period and the power. It returns a score for each case.
Naive = Callable[[int, int], Array]
Scorer = Callable[[Array, Any, Naive], Array]


def _point_scorer(metric: Any) -> Scorer | None:
    kinds: dict[Any, tuple[int, Any]] = {
        point.MeanAbsoluteError: (1, np.mean),
        point.MeanSquaredError: (2, np.mean),
        point.MedianAbsoluteError: (1, np.median),
        point.MeanAbsolutePercentageError: (1, np.mean),
        point.MeanAbsoluteScaledError: (1, np.mean),
        point.MeanSquaredScaledError: (2, np.mean),
    }
    if type(metric) not in kinds:
        return None
    power, average = kinds[type(metric)]

    def score(y: Array, mean: Array, naive: Naive) -> Array:
        error = np.abs(y - mean) ** power
        if hasattr(metric, "symmetric"):
            size = (np.abs(y) + np.abs(mean)) / 2 if metric.symmetric else np.abs(y)
            error = error / np.maximum(size, _EPS / (1 + metric.symmetric))
        loss = average(error, axis=1)
        loss = loss / np.maximum(naive(metric.sp, power), _EPS) if hasattr(metric, "sp") else loss
        return np.sqrt(loss) if getattr(metric, "square_root", False) else loss

    return score


def _quantile_scorer(metric: Any) -> Scorer | None:
    levels = Demand.of(metric).levels
    kinds: dict[Any, Callable[[Array, Array], Array]] = {
        probabilistic.PinballLoss: lambda y, q: np.maximum(
            levels * (y - q), (levels - 1) * (y - q)
        ),
        probabilistic.EmpiricalCoverage: lambda y, q: (y >= q[..., ::2]) & (y <= q[..., 1::2]),
        probabilistic.IntervalWidth: lambda y, q: q[..., 1::2] - q[..., ::2],
        probabilistic.ConstraintViolation: lambda y, q: np.abs(
            y - np.clip(y, q[..., ::2], q[..., 1::2])
        ),
    }
    loss = kinds.get(type(metric))
    return loss and (lambda y, quantiles, _: loss(y[..., None], quantiles).mean(axis=(1, 2)))


def array_scorer(metric: Any) -> Scorer | None:
    """The mirror of this metric, if it has one."""
    if not hasattr(metric, "get_param_defaults"):
        return None
    mirrored, defaults = (
        ("square_root", "symmetric", "sp", "alpha", "coverage"),
        metric.get_param_defaults(),
    )
    options = metric.get_params(deep=False).items()
    if any(
        name not in mirrored and not np.array_equal(value, defaults.get(name))
        for name, value in options
    ):
        return None
    if isinstance(metric, Score):
        return lambda y, law, _: metric._finite_losses(y.ravel(), law).reshape(y.shape).mean(axis=1)
    if type(metric) is probabilistic.CRPS:
        return lambda y, law, _: law.distances(y.ravel())[0].reshape(y.shape).mean(axis=1)
    return _point_scorer(metric) or _quantile_scorer(metric)
