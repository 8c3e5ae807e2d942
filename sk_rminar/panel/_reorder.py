"""Reorder points: quantiles of each item's demand over its lead time."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import check_cells
from sk_rminar._data.ids import first_id
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._progress import blocks
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series, warn_left_out

COLUMNS = {"lead_time": np.int64} | dict.fromkeys(
    ["service_level", "mean", "safety_stock", "reorder_point"], float
)
_TOTALS_AT_ONCE = 1000


def reorder_part(
    part: Part, plan: Plan, query: Query, terms: dict[str, Any]
) -> pd.DataFrame | None:
    """Compute one part's reorder points. ``terms`` has the ``lead_time`` and ``service_level``."""
    live = live_series(part, query)
    terms = {
        name: pd.Series(value, part.panel.labels, float).to_numpy() for name, value in terms.items()
    }
    for name, values in terms.items():
        if len(ids := part.panel.labels[live & np.isnan(values)]) and not query.config.skips:
            raise ValueError(f"{name} has no value for series {first_id(ids)!r}. Add one.")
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
            by_step = total.mean / length
            report.warn_if_implausible(predictive, by_step, "means", forecast.borrows[cases])
    report.warn_if_not_finite(point, "reorder points")
    columns = [own[:, None] for own in (lead, service, mean, point - mean, point)]
    return forecast.table(np.zeros(1, dtype=np.int64), dict(zip(COLUMNS, columns, strict=True)))
