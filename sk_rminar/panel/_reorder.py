"""Reorder points: quantiles of each item's demand over its lead time."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells
from sk_rminar._data.ids import plain_ids
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._progress import blocks
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series, warn_left_out

COLUMNS = {"lead_time": np.int64} | dict.fromkeys(
    ["service_level", "mean", "safety_stock", "reorder_point"], float
)
_TOTALS_AT_ONCE = 1000


def _by_id(value: Any, ids: pd.Index) -> Array:
    """Spread a number, or a Series by id, over these ids; NaN for an id that it lacks."""
    if not isinstance(value, pd.Series):
        return np.full(len(ids), float(value))
    return np.append(value.to_numpy(), np.nan)[plain_ids(value.index).get_indexer(ids)]


def reorder_part(
    part: Part, plan: Plan, query: Query, terms: dict[str, Any]
) -> pd.DataFrame | None:
    """Compute one part's reorder points. ``terms`` has the ``lead_time`` and ``service_level``."""
    live = live_series(part, query)
    terms = {name: _by_id(value, part.panel.labels) for name, value in terms.items()}
    for name, values in terms.items():
        if len(ids := part.panel.labels[live & np.isnan(values)]) and not query.config.skips:
            raise ValueError(f"{name} has no value for series {ids[:1].tolist()[0]!r}. Add one.")
        warn_left_out(ids, f"{name} has no value for them.")
        live &= ~np.isnan(values)
    lead = np.where(live, terms["lead_time"], 0).astype(np.int64)
    check_cells(float(len(lead)) * lead.max(), "The lead times", 1)
    forecast = PartForecast.of(part, query, live, plan, np.arange(lead.max()) < lead[:, None])
    if forecast is None:
        return None
    report.check_laws(part.ensemble, False)
    lead = lead[forecast.series]
    service = terms["service_level"][forecast.series]
    mean, point = np.empty((2, len(lead)))
    order = np.argsort(lead, kind="stable")
    for block in blocks(len(lead), _TOTALS_AT_ONCE, "Reorder points"):
        for length in np.unique(lead[order[block]]):
            cases = order[block][lead[order[block]] == length]
            predictive = forecast.predictive(np.arange(1, length + 1), cases)
            total = predictive.total()
            mean[cases] = total.mean
            point[cases] = total.quantiles(service[cases, None])[:, 0]
            report.warn_if_implausible(
                predictive, total.mean / length, "means", forecast.borrows[cases]
            )
    report.warn_if_not_finite(point, "reorder points")
    columns = zip(COLUMNS, (lead, service, mean, point - mean, point), strict=True)
    return forecast.table(
        np.zeros(1, dtype=np.int64), {name: values[:, None] for name, values in columns}
    )
