"""Cross-validation of a catalogue: its own fit and update, replayed on the rows up to each cutoff."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.panel import Panel
from sk_rminar._fit.part import Part
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._progress import progress
from sk_rminar._sktime.base import seed_of
from sk_rminar.panel import _fitting, _histories, _report
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._config import PanelConfig
from sk_rminar.panel._input import ParsedInput
from sk_rminar.panel._predicting import PartForecast, Query, live_series
from sk_rminar.panel._reading import PartRows
from sk_rminar.panel._results import CUTOFF, ResultLayout


def _between(reading: PartRows, first: int, last: int) -> PartRows:
    return PartRows(reading.sales and reading.sales.between(first, last), {})


def _outcomes(reading: PartRows, X: Any, config: PanelConfig, latest: int) -> Panel | None:
    """Build the panel of outcomes, with stock-outs unknown and any zeros up to the latest step."""
    sales = reading.sales
    if sales is not None and sales.available is not None:
        values = sales.panel.values.copy()
        values[0, sales.row_points[sales.available < 1]] = np.nan
        sales = replace(sales, panel=replace(sales.panel, values=values), available=None)
    pending = _histories.merge_rows(PartRows(sales, {}), None, config)[0]
    if pending is None:
        return None
    if config.reader.gaps == "zero":  # as if each had a row then, so that none counts as stopped
        last_row = np.maximum(pending.history.last_row, latest)
        pending = pending._replace(history=replace(pending.history, last_row=last_row))
    return _histories.complete(pending.until(latest, config.reader.gaps), X, config).panel


def _window(part: Part, truth: Panel, query: Query, cutoff: int) -> pd.DataFrame | None:
    """Tabulate the forecasts from one cutoff beside their outcomes, as far as each series goes."""
    panel = part.panel
    place = truth.labels.get_indexer(panel.labels)
    live = live_series(part, query, quiet=True) & (truth.last[place] >= cutoff + query.steps[0])
    if not len(series := np.flatnonzero(live)):
        return None

    def points(steps: Array, rows: Array) -> Array:
        return truth.positions(rows[:, None], np.minimum(steps, truth.last[rows, None]))

    future = None
    if panel.encoder.levels:
        reach = np.arange(1, (cutoff - panel.last[series]).max() + query.steps[-1] + 1)
        future = truth.exog[points(panel.last[:, None] + reach, place)]
        # The direct forecaster has learned what a blank means. A recursion or a bound needs a number.
        is_bounded = part.ensemble.upper is not None
        needs_number = (part.ensemble.weight_of(RecursiveMember) > 0) | is_bounded
        is_filled = np.isnan(future) & needs_number[:, None, None]
        future = np.where(is_filled, _mean_regressors(panel.exog, panel.offsets)[:, None], future)
    forecast = PartForecast(part, query, series, np.full(len(series), cutoff), future)
    steps = cutoff + query.steps
    outcomes = {
        query.config.target_col: truth.values[0, points(steps, place[series])],
        CUTOFF: steps <= truth.last[place[series], None],
    }
    table = forecast.table(query.steps, outcomes | forecast.columns())
    table = table[table.pop(CUTOFF)].reset_index(drop=True)
    table.insert(2, CUTOFF, panel.calendar.times_at(np.full(len(table), cutoff)))
    return table


def _mean_regressors(exog: Array, offsets: Array) -> Array:
    """By series, the mean of its known regressors."""
    sums = np.add.reduceat(np.nan_to_num(exog), offsets[:-1])
    count = np.add.reduceat(~np.isnan(exog), offsets[:-1], dtype=float)
    return sums / np.maximum(count, 1)


def _by_series(windows: list[pd.DataFrame], layout: ResultLayout) -> pd.DataFrame:
    """Join a part's windows, in the order of the ids."""
    table = pd.concat(windows, ignore_index=True)
    codes, ids = pd.factorize(table[layout.id_col])
    ids = plain_ids(ids)
    order = np.argsort(np.argsort(layout.order(ids))[codes], kind="stable")
    table = table.iloc[order].reset_index(drop=True)
    table[layout.id_col] = layout.typed(ids)[codes[order]]
    return table


def cross_validate(source: ParsedInput, query: Query, back: Array, refit: bool | str) -> Any:
    """Fit and forecast at cutoffs so many steps ``back`` from the latest, and join the tables."""
    backend = source.backend
    config = source.config
    shared, readings, X = backend.persist(source.shared, source.readings, source.X)
    source = source._replace(shared=shared, readings=readings, X=X)
    shared, refused = backend.compute(*_histories.merge_parts(source)[::2])
    if back[0] >= (span := shared.latest + 1 - shared.earliest):
        raise ValueError(
            f"The windows reach back {back[0]:,} steps, but the frame spans {span:,}. "
            "Lower n_windows, step_size or fh."
        )
    truths = backend.map(_outcomes, readings, X, config=config, latest=shared.latest)
    truths = list(backend.persist(*truths))
    seed = seed_of(config.forecaster)
    windows = []
    catalogue: Catalogue | None = None
    with progress(len(back), "Cross-validating") as bar:
        for cutoff in (shared.latest - back).tolist():
            first = shared.earliest if catalogue is None else catalogue.shared.latest + 1
            rows = backend.map(_between, readings, first=first, last=cutoff)
            window = source._replace(shared=shared, readings=rows)
            if catalogue is None:
                fitted = _fitting.fit(window, seed, cutoff)
            else:
                fitted = _fitting.update(catalogue, window, refit, cutoff)
            query = query._replace(shared=fitted.shared, origin=cutoff)
            tables = backend.map(_window, fitted.fitted.parts, truths, query=query, cutoff=cutoff)
            windows.append(backend.persist(*tables))
            catalogue = None if refit is True else fitted
            bar.update()
    _report.warn_about([], refused, "")
    by_part = zip(*windows, strict=True)
    parts = [backend.reduce(_by_series, part, layout=config.layout) for part in by_part]
    times = dict.fromkeys([config.time_col, CUTOFF], shared.calendar.times_at([]).dtype)
    numbers = dict.fromkeys([config.target_col, *query.columns], float)
    return config.layout.join(backend, parts, times | numbers)
