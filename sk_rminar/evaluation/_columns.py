"""The columns of sktime's ``evaluate``: their names and their order."""

from typing import Any, NamedTuple

from sktime.utils.validation.forecasting import check_scoring

from sk_rminar.evaluation._scorers import ForecastType, requested_levels


class MetricColumn(NamedTuple):
    metric: Any
    name: str  # of its column
    label: str  # of its forecast, in the columns of times and data


def metric_columns(scoring: Any) -> list[MetricColumn]:
    """Name and order the metrics' columns as sktime does: by kind, with levels if names repeat."""
    listed = scoring if isinstance(scoring, list) else [scoring]
    metrics = [check_scoring(metric) for metric in listed]
    kinds = [ForecastType.of(metric).kind for metric in metrics]
    metrics.sort(key=lambda metric: kinds.index(ForecastType.of(metric).kind))
    repeated = len({(ForecastType.of(metric).kind, metric.name) for metric in metrics}) < len(
        metrics
    )
    scored = []
    for metric in metrics:
        kind = ForecastType.of(metric).kind
        given = requested_levels(metric, kind)
        suffix = f"_{given}" if repeated and given is not None else ""
        scored.append(MetricColumn(metric, f"test_{metric.name}{suffix}", kind + suffix))
    return scored


def column_order(scored: list[MetricColumn], return_data: bool) -> list[str]:
    names = [column.name for column in scored]
    names += ["fit_time", *(f"{column.label}_time" for column in scored)]
    names += ["len_train_window", "cutoff"]
    if return_data:
        names += ["y_train", "y_test", *(f"y_{column.label}" for column in scored)]
    return list(dict.fromkeys(names))
