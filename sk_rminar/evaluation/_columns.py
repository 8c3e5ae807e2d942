"""The columns of sktime's ``evaluate``: their names and their order."""

from typing import Any, NamedTuple

from sk_rminar.evaluation._scorers import ForecastType, names_repeat, requested_levels


class MetricColumn(NamedTuple):
    metric: Any
    name: str  # of its column
    label: str  # of its forecast, in the columns of times and data


def metric_columns(metrics: list[Any]) -> list[MetricColumn]:
    """Name and order the metrics' columns as sktime does: by kind, with levels if names repeat."""
    kinds = [ForecastType.of(metric).kind for metric in metrics]
    scored = []
    for metric in sorted(metrics, key=lambda own: kinds.index(ForecastType.of(own).kind)):
        kind = ForecastType.of(metric).kind
        given = requested_levels(metric, kind)
        suffix = f"_{given}" if names_repeat(metrics) and given is not None else ""
        scored.append(MetricColumn(metric, f"test_{metric.name}{suffix}", kind + suffix))
    return scored


def column_order(scored: list[MetricColumn], return_data: bool) -> list[str]:
    """List all the table's columns, each once."""
    names = [column.name for column in scored]
    names += ["fit_time", *(f"{column.label}_time" for column in scored)]
    names += ["len_train_window", "cutoff"]
    if return_data:
        names += ["y_train", "y_test", *(f"y_{column.label}" for column in scored)]
    return list(dict.fromkeys(names))
