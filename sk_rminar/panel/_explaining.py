"""``explain`` and ``effects`` on one part of a catalogue."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._fit import explanation, report
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._models.responses import Change, responses
from sk_rminar.panel._borrowing import borrowed_inputs
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._config import PanelConfig
from sk_rminar.panel._peers import Peers
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series, warn_if_stopped

_ESTIMATES = ("factor", "lower", "upper", "carryover")


def explained_columns(catalogue: Catalogue) -> dict[Any, int]:
    """The ``column_stages``, which all the parts must agree on."""
    config = catalogue.config
    calendar = set().union(*catalogue.map(explanation.calendar_inputs))
    places = catalogue.shared.encoder.places
    keys = (config.id_col, config.time_col)
    return explanation.column_stages(config.forecaster, places, calendar, keys)


def explain_part(
    part: Part, plan: Plan, query: Query, stages: dict[Any, int]
) -> pd.DataFrame | None:
    """Answer ``explain`` for one part."""
    forecast = PartForecast.of(part, query, live_series(part, query), plan)
    warn_if_stopped(part, query)
    if forecast is None:
        return None
    predictive = forecast.predictive(query.steps)
    columns = explanation.explain(part, predictive, forecast.series, stages, forecast.borrows)
    has_values = part.ensemble.status[forecast.series] != Status.EMPTY
    report.warn_if_not_finite(columns["mean"][has_values], "means")
    return forecast.table(query.steps, columns)


def effects_table(catalogue: Catalogue, level: float) -> Any:
    """Answer ``effects``, in a frame of the kind that came in."""
    config = catalogue.config
    names = catalogue.shared.encoder.names
    columns = [j for j, name in enumerate(names) if name != config.exposure]
    text = pd.Series([""]).dtype
    types = {"input": text, "change": text} | dict.fromkeys(_ESTIMATES, float)
    if config.id_col in types:
        raise ValueError(
            f"The result has a column {config.id_col!r} of its own. Rename the id column."
        )
    ranges = np.array(catalogue.map(_ranges))
    changes = [Change.of(j, *ranges[..., j].T) for j in columns]
    options = {"config": config, "peers": catalogue.shared.peers, "changes": changes}
    tables = catalogue.backend.map(_effects_part, catalogue.fitted.parts, level=level, **options)
    return config.layout.join(catalogue.backend, tables, types)


def _ranges(part: Part) -> list[Any]:
    """By regressor: its least and largest values, and how many are known, are 0, and are 1."""
    x = part.panel.exog
    counts = [flags.sum(axis=0) for flags in (~np.isnan(x), x == 0, x == 1)]
    return [np.fmin.reduce(x, initial=np.inf), np.fmax.reduce(x, initial=-np.inf), *counts]


def _effects_part(
    part: Part, config: PanelConfig, peers: Peers | None, changes: list[Change], level: float
) -> pd.DataFrame | None:
    if not changes:
        return None
    panel = part.panel
    period = config.period(panel.calendar)
    borrowed = borrowed_inputs(part, peers)
    found = responses(part, borrowed, changes, period, level, config.reader.n_jobs)
    order = config.layout.order(panel.labels)
    names = [panel.encoder.names[change.column] for change in changes]
    columns = {
        config.id_col: config.layout.typed(panel.labels)[order.repeat(len(changes))],
        "input": names * len(order),
        "change": [change.label for change in changes] * len(order),
    }
    estimates = {name: found[order, :, k].ravel() for k, name in enumerate(_ESTIMATES)}
    return pd.DataFrame(columns | estimates)
