"""The columns of sktime's ``evaluate``: their names and their order."""

from typing import Any, NamedTuple

from sktime.utils.validation.forecasting import check_scoring

from sk_rminar.evaluation._scorers import Demand


class Scored(NamedTuple):
    metric: Any
    name: str  # of its column
    label: str  # of its forecast, in the columns of times and data


def plan_columns(scoring: Any) -> list[Scored]:
    """Metrics of one kind stand together. Levels or coverages are in the names only to tell twins apart."""
    metrics = [
        check_scoring(metric) for metric in (scoring if isinstance(scoring, list) else [scoring])
    ]
    kinds = [Demand.of(metric).kind for metric in metrics]
    twins = len({(kind, metric.name) for kind, metric in zip(kinds, metrics, strict=True)}) < len(
        metrics
    )
    planned = []
    for kind, metric in sorted(
        zip(kinds, metrics, strict=True), key=lambda pair: kinds.index(pair[0])
    ):
        given = getattr(
            metric, {"pred_quantiles": "alpha", "pred_interval": "coverage"}.get(kind, ""), None
        )
        suffix = f"_{given}" if twins and given is not None else ""
        planned.append(Scored(metric, f"test_{metric.name}{suffix}", kind + suffix))
    return planned


def column_order(planned: list[Scored], return_data: bool) -> list[str]:
    names = [scored.name for scored in planned]
    names += [
        "fit_time",
        *(f"{scored.label}_time" for scored in planned),
        "len_train_window",
        "cutoff",
    ]
    names += ["y_train", "y_test", *(f"y_{scored.label}" for scored in planned)] * return_data
    return list(dict.fromkeys(names))
