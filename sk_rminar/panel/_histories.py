"""Merge the rows that each part has read into its history, up to the catalogue's present."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.history import History, latest_step
from sk_rminar._data.panel import Panel, gap_error, no_regressors
from sk_rminar._data.rows import GridUsage, check_grid_usage
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.part import Part
from sk_rminar._sktime.base import linked_for
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._input import ParsedInput
from sk_rminar.panel._pending import PendingHistory
from sk_rminar.panel._reading import NO_ROWS, PartRows, SkipReasons


class PartSummary(NamedTuple):
    """The few facts about a part's rows that are gathered in one place."""

    refused: SkipReasons
    grid: GridUsage | None
    calendar: Calendar | None = None
    earliest: float = np.inf
    last_rows: Array = np.zeros(0, dtype=np.int64)


def merge_rows(
    reading: PartRows, old: Part | None, config: PanelConfig, latest: int = 0
) -> tuple[PendingHistory | None, PartSummary]:
    """Add a part's new rows to its history. Where gaps are errors, refuse or skip their series."""
    sales = reading.sales
    refused = dict(reading.refused)
    gaps = config.reader.gaps
    while sales is not None:
        if old is None:
            pending: Any = PendingHistory.first(sales, config.clips, gaps)
        else:
            pending = PendingHistory.after(old.history, sales, config.clips, gaps, latest)
        if gaps != "error" or not len(pending.holes):
            break
        panel = pending.history.panel
        if not config.skips:
            raise gap_error(panel.place(pending.holes[0]))
        series, first = np.unique(panel.points(pending.holes)[0], return_index=True)
        ids = panel.labels[series]
        for label, hole in zip(ids.tolist(), pending.holes[first], strict=True):
            refused[label] = str(gap_error(panel.place(hole)))
        read = sales.panel
        sales = sales.between(read.first.min(), read.last.max(), ~read.labels.isin(ids))
    else:
        if old is None:
            return None, PartSummary(refused, reading.grid)
        pending = PendingHistory.unchanged(old.history)
    panel = pending.history.panel
    earliest = int(panel.first.min())
    last_rows = pending.history.last_row
    if sales is not None:  # a row shows that time has moved on, even if its series stays stopped
        is_extended = panel.last > (-np.inf if old is None else latest)
        last_rows = np.where(is_extended, panel.last, last_rows)
    summary = PartSummary(refused, reading.grid, panel.calendar, earliest, last_rows)
    return pending._replace(refused=panel.labels.isin(list(refused))), summary


def with_summaries(
    summaries: list[PartSummary], shared: SharedState, config: PanelConfig, now: int | None = None
) -> SharedState:
    """Set the calendar as the rows have shown it, and the earliest and latest steps."""
    calendars = [summary.calendar for summary in summaries if summary.calendar is not None]
    if not calendars:
        for label, why in all_skipped(summaries).items():
            raise ValueError(f"Every series was skipped. The first, {label!r}, because: {why}")
        raise ValueError(NO_ROWS)
    calendar = next((each for each in calendars if each is not shared.calendar), calendars[0])
    grids = [summary.grid for summary in summaries if summary.grid is not None]
    check_grid_usage(grids, calendar, config.reader.periods)
    if now is None:
        now = latest_step([summary.last_rows for summary in summaries], calendar)
        now = now if shared.peers is None else max(now, shared.latest)  # an update never goes back
    earliest = int(min(summary.earliest for summary in summaries))
    return replace(shared, calendar=calendar, earliest=earliest, latest=now)


def all_skipped(summaries: list[PartSummary]) -> SkipReasons:
    return {label: why for summary in summaries for label, why in summary.refused.items()}


def merge_parts(
    source: ParsedInput, old: list[Handle] | None = None, now: int | None = None
) -> tuple[Handle, list[Handle], Handle]:
    """Merge every part's rows, and give ``(shared state, pending histories, skipped series)``.

    ``now`` is the catalogue's present; by default the rows decide it.
    """
    backend, config, shared, readings = source[:4]
    latest = shared.latest if old else 0
    parts = old or [None] * len(readings)
    merged = backend.map(merge_rows, readings, parts, config=config, latest=latest)
    summaries = backend.map(itemgetter(1), merged)
    shared = backend.reduce(with_summaries, summaries, shared=shared, config=config, now=now)
    pending = backend.map(itemgetter(0), merged)
    return shared, pending, backend.reduce(all_skipped, summaries)


def complete(
    pending: PendingHistory, X: pd.DataFrame | None, config: PanelConfig, impute_all: bool = False
) -> History:
    """Look up the regressors that no row gave, and impute the new stock-outs, or all of them."""
    marks = pending.history.marks
    stockouts = marks.take(marks.informative) if impute_all else pending.new_stockouts
    has_regressors = bool(pending.history.panel.encoder.levels)
    if config.on_dask and (has_regressors or len(stockouts)):  # a task's input may be read again
        pending = pending.copied()
    if has_regressors:
        _look_up_regressors(config, pending, X)
        pending = pending.with_carried_regressors()
        panel = pending.history.panel
        is_first = (pending.since == panel.first).all()
        has_new_zeros = is_first and (panel.values[0, pending.holes] == 0).any()
        if X is not None and (has_new_zeros or {*panel.encoder.levels} - {*config.regressors}):
            config.learner.check_data(panel)  # with what X gave, which the rows' check did not see
    history = pending.history
    config.imputer(history.panel.calendar).impute(history.panel, stockouts, history.marks)
    return replace(history, panel=linked_for(config.forecaster, history.panel))


def _look_up_regressors(
    config: PanelConfig, pending: PendingHistory, X: pd.DataFrame | None
) -> None:
    """Write in those that the frame lacks, and those of the zeros that have no row."""
    panel = pending.history.panel
    reader = config.reader
    absent = [name for name in panel.encoder.levels if name not in reader.regressors]
    if X is None or not (absent or (reader.gaps == "zero" and len(pending.holes))):
        return
    length = panel.last + 1 - pending.since
    at = ragged_range(panel.positions(np.arange(len(length)), pending.since), length)
    if config.skips and reader.id_col in X.columns:  # its faults are those of the forecast
        X = X[X[reader.id_col].isin(panel.labels)].drop_duplicates([reader.id_col, reader.time_col])
    values, is_given = reader.look_up(X, panel, pending.since, length)
    lacking = at[~is_given & ~np.isnan(panel.values[0, at])]
    if absent and len(lacking):
        if not is_given.any():
            raise ValueError(
                f"frame lacks the columns {absent}, and X_future has only their future. "
                "Add their past values to either."
            )
        raise no_regressors(panel.place(lacking[0]))
    # A list of promotions speaks for a series from its first entry on, and for all of an update.
    n_given = np.r_[0, np.cumsum(is_given)]
    n_before = n_given[np.cumsum(length) - length] - (pending.since > panel.first)
    is_unlisted = ~is_given & (n_given[1:] > np.repeat(n_before, length))
    if is_unlisted.any():
        for name in _listed_events(X, panel):
            values[is_unlisted, panel.encoder.places[name]] = 0.0
    panel.exog[at] = np.where(np.isnan(panel.exog[at]), values, panel.exog[at])


def _listed_events(X: pd.DataFrame, panel: Panel) -> Iterator[Any]:
    """Name the flags, and the labels with blanks, that are on in every row of ``X``."""
    for name, levels in panel.encoder.levels.items():
        if name in X and (levels is None or levels[0] is None):
            columns = panel.encoder.places[name]
            distinct = panel.encoder.encode_some(X[[name]].drop_duplicates())[:, columns]
            if (distinct.sum(axis=1) == 1).all() and (panel.exog[:, columns] == 0).any():
                yield name
