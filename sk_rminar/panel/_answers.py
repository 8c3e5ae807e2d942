"""The forecasts, backtests and reorder points of one part."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells, check_memory
from sk_rminar._data.ids import plain_ids
from sk_rminar._fit import report
from sk_rminar._models.catalogue.shard import Commons, Shard
from sk_rminar._progress import progress
from sk_rminar._warnings import warn
from sk_rminar.panel._outlook import Outlook, live_series, outlook_of, warn_left_out
from sk_rminar.panel._results import Layout
from sk_rminar.panel._rules import Rules

_CELLS_AT_ONCE = 1_000_000  # each block copies the states of its series
_TOTALS_AT_ONCE = 1000
REORDER_COLUMNS = {
    "lead_time": np.int64,
    "service_level": float,
    "mean": float,
    "safety_stock": float,
    "reorder_point": float,
}


class Question(NamedTuple):
    steps: Array
    quantiles: dict[str, float]  # by the name of its column
    origin: int | None = None
    mean: str = "mean"
    explain: bool = False

    @property
    def wanted(self) -> Array:
        return np.isin(np.arange(1, self.steps[-1] + 1), self.steps)[None]

    @property
    def columns(self) -> dict[str, Any]:
        numbers: dict[str, Any] = dict.fromkeys([self.mean, *self.quantiles], float)
        return numbers | ({"fallback": pd.Series([""]).dtype} if self.explain else {})


def _blocks(n: int, size: int, description: str) -> Iterator[Array]:
    with progress(n, description) as bar:
        for first in range(0, n, size):
            yield (cases := np.arange(first, min(first + size, n)))
            bar.update(len(cases))


def forecast_columns(outlook: Outlook, question: Question) -> dict[Any, Array]:
    """Each by case and step."""
    n = len(outlook.series)
    steps = question.steps
    levels = np.array([*question.quantiles.values()])
    check_cells(float(n) * steps[-1] * (1 + len(levels)), "The forecasts", 0)
    check_memory(float(n) * len(steps) * (88 + 24 * len(levels)), "The forecasts")
    forecast = outlook.forecast(steps)
    values = np.empty((n, len(steps), 1 + len(levels)))
    if len(levels):
        report.check_laws(outlook.shard.members, False)
    for cases in _blocks(n, _CELLS_AT_ONCE // len(steps) + 1, "Forecasting"):
        part = forecast if len(cases) == n else forecast.take(cases)
        values[cases, :, 0] = part.mean()
        if len(levels):
            values[cases, :, 1:] = part.quantiles(levels)
    empty = report.statuses(outlook.shard.members)[outlook.series] == report.Status.EMPTY
    report.warn_if_not_finite(values if outlook.rules.lasting else values[~empty], "values")
    report.warn_if_implausible(forecast, values, "values")
    return {name: values[..., k] for k, name in enumerate([question.mean, *question.quantiles])}


def predict_part(
    rules: Rules, layout: Layout, question: Question, shard: Shard | None, commons: Commons, X: Any
) -> pd.DataFrame | None:
    if shard is None:
        return None
    panel = shard.history.panel
    live = live_series(shard, commons, question.origin)
    outlook = outlook_of(rules, shard, commons, live, question.origin, question.wanted, X)
    if outlook is None:
        return None
    if not rules.lasting:
        report.warn_about_fit(shard.members, panel.labels)
    elif question.origin is None and (stopped := shard.history.stopped(commons.latest)).any():
        warn(
            f"{stopped.sum():,} series (first {panel.labels[stopped][:1].tolist()[0]!r}) stopped long "
            "ago, and are forecast from their own ends. Pass origin='latest' to leave them out."
        )
    steps = outlook.origins[:, None] + question.steps
    columns = forecast_columns(outlook, question)
    if question.explain:
        reasons = report.reasons(shard.members)[outlook.series]
        columns["fallback"] = np.broadcast_to(reasons[:, None], steps.shape)
    return layout.table(outlook.ids, panel.calendar, steps, columns)


def by_id(value: Any, ids: pd.Index) -> Array:
    """From a number, or a Series by id; NaN for an id that it lacks."""
    if not isinstance(value, pd.Series):
        return np.full(len(ids), float(value))
    return np.append(value.to_numpy(), np.nan)[plain_ids(value.index).get_indexer(ids)]


def reorder_part(
    rules: Rules,
    layout: Layout,
    terms: dict[str, Any],
    origin: int,
    shard: Shard | None,
    commons: Commons,
    X: Any,
) -> pd.DataFrame | None:
    if shard is None:
        return None
    panel = shard.history.panel
    live = live_series(shard, commons, origin)
    values = {name: by_id(value, panel.labels) for name, value in terms.items()}
    for name, own in values.items():
        if len(ids := panel.labels[live & np.isnan(own)]) and not rules.skip:
            raise ValueError(f"{name} has no value for series {ids[:1].tolist()[0]!r}. Add one.")
        warn_left_out(ids, f"{name} has no value for them.")
        live &= ~np.isnan(own)
    lead = np.where(live, values["lead_time"], 0).astype(np.int64)
    check_cells(float(len(lead)) * lead.max(), "The lead times", 1)
    outlook = outlook_of(
        rules, shard, commons, live, origin, np.arange(lead.max()) < lead[:, None], X
    )
    if outlook is None:
        return None
    report.check_laws(shard.members, False)
    lead = lead[outlook.series]
    service = values["service_level"][outlook.series]
    mean, point = np.empty((2, len(lead)))
    order = np.argsort(lead, kind="stable")
    for block in _blocks(len(lead), _TOTALS_AT_ONCE, "Reorder points"):
        for length in np.unique(lead[order[block]]):
            cases = order[block][lead[order[block]] == length]
            forecast = outlook.forecast(np.arange(1, length + 1), cases)
            total = forecast.total()
            mean[cases] = total.mean
            point[cases] = total.quantiles(service[cases, None])[:, 0]
            report.warn_if_implausible(forecast, total.mean / length, "means")
    report.warn_if_not_finite(point, "reorder points")
    found = zip(REORDER_COLUMNS, (lead, service, mean, point - mean, point), strict=True)
    columns = {name: own[:, None] for name, own in found}
    return layout.table(outlook.ids, panel.calendar, outlook.origins[:, None], columns)
