"""``explain`` and ``effects`` on one part of a catalogue."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._fit import explanation, report
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._models.responses import Change, responses
from sk_rminar.panel._borrowing import Peers, borrowed_inputs
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._config import PanelConfig
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series, warn_if_stopped

_ESTIMATES = ("factor", "lower", "upper", "carryover")


def explained_columns(catalogue: Catalogue) -> dict[Any, int]:
    """The ``column_stages``, which all the parts must agree on."""
    config = catalogue.config
    calendar = set().union(*catalogue.map(explanation.calendar_inputs))
    keys = (config.id_col, config.time_col)
    return explanation.column_stages(
        config.forecaster, catalogue.shared.encoder.places, calendar, keys
    )


def explain_part(
    part: Part, plan: Plan, query: Query, stages: dict[Any, int]
) -> pd.DataFrame | None:
    """Answer ``explain`` for one part."""
    forecast = PartForecast.of(part, query, live_series(part, query), plan)
    warn_if_stopped(part, query)
    if forecast is None:
        return None
    columns = explanation.explain(
        part, forecast.predictive(query.steps), forecast.series, stages, forecast.borrows
    )
    report.warn_if_not_finite(
        columns["mean"][part.ensemble.status[forecast.series] != Status.EMPTY], "means"
    )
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
    empty = pd.DataFrame(
        {config.id_col: config.ids} | {k: pd.Series(dtype=v) for k, v in types.items()}
    )
    ranges = np.array(catalogue.map(_ranges))
    changes = [Change.of(j, *ranges[..., j].T) for j in columns]
    backend = catalogue.backend
    tables = backend.map(
        _effects_part,
        catalogue.fitted.parts,
        config=config,
        peers=catalogue.shared.peers,
        changes=changes,
        level=level,
    )
    return config.layout.to_user(backend.concat(tables, empty))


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
    found = responses(
        part,
        borrowed_inputs(part, peers),
        changes,
        config.period(panel.calendar),
        level,
        config.reader.n_jobs,
    )
    order = config.layout.order(panel.labels)
    names = [panel.encoder.names[change.column] for change in changes]
    columns = {
        config.id_col: config.layout.typed(panel.labels)[order.repeat(len(changes))],
        "input": names * len(order),
        "change": [change.label for change in changes] * len(order),
    }
    return pd.DataFrame(
        columns | {name: found[order, :, k].ravel() for k, name in enumerate(_ESTIMATES)}
    )
