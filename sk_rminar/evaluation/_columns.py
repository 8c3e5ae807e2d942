"""The columns of sktime's ``evaluate``: their names and their order."""

from typing import Any, NamedTuple

from sktime.utils.validation.forecasting import check_scoring

from sk_rminar.evaluation._scorers import Demand, requested_levels


class Scored(NamedTuple):
    metric: Any
    name: str  # of its column
    label: str  # of its forecast, in the columns of times and data


def plan_columns(scoring: Any) -> list[Scored]:
    """Metrics of one kind stand together. Levels or coverages are in the names only to tell twins apart."""
    listed = scoring if isinstance(scoring, list) else [scoring]
    metrics = [check_scoring(metric) for metric in listed]
    kinds = [Demand.of(metric).kind for metric in metrics]
    metrics.sort(key=lambda metric: kinds.index(Demand.of(metric).kind))
    twins = len({(Demand.of(metric).kind, metric.name) for metric in metrics}) < len(metrics)
    planned = []
    for metric in metrics:
        kind = Demand.of(metric).kind
        given = requested_levels(metric, kind)
        suffix = f"_{given}" if twins and given is not None else ""
        planned.append(Scored(metric, f"test_{metric.name}{suffix}", kind + suffix))
    return planned


def column_order(planned: list[Scored], return_data: bool) -> list[str]:
    names = [scored.name for scored in planned]
    names += ["fit_time", *(f"{scored.label}_time" for scored in planned)]
    names += ["len_train_window", "cutoff"]
    if return_data:
        names += ["y_train", "y_test", *(f"y_{scored.label}" for scored in planned)]
    return list(dict.fromkeys(names))
