"""What a fit or an update does to one part, between the steps that need them all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.panel import gap_error, no_regressors
from sk_rminar._data.rows import GridUse, check_grid_use
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.learner import Census
from sk_rminar._models.catalogue import history, shard
from sk_rminar._models.catalogue.borrowing import Peers
from sk_rminar._models.catalogue.history import Draft
from sk_rminar._models.catalogue.shard import Commons, Roles, Shard
from sk_rminar.panel._reading import NO_ROWS, Reading, Refusals
from sk_rminar.panel._rules import Rules


class Entered(NamedTuple):
    draft: Draft | None
    refused: Refusals
    grid: GridUse | None


def enter(rules: Rules, old: Shard | None, reading: Reading) -> Entered:
    sales = reading.sales
    refused = dict(reading.refused)
    gaps = rules.reader.gaps
    while sales is not None:
        if old is None:
            draft = history.first_draft(sales, rules.clip, gaps, rules.lasting)
        else:
            draft = history.next_draft(old.history, sales, rules.clip, gaps)
        if gaps != "error" or not len(draft.holes):
            return Entered(draft, refused, reading.grid)
        panel = draft.history.panel
        series, first = np.unique(panel.points(draft.holes)[0], return_index=True)
        if not rules.skip:
            raise gap_error(panel.place(draft.holes[0]))
        ids = panel.labels[series]
        for label, hole in zip(ids.tolist(), draft.holes[first], strict=True):
            refused[label] = str(gap_error(panel.place(hole)))
        own = sales.panel
        sales = sales.between(own.first.min(), own.last.max(), ~own.labels.isin(ids))
    return Entered(None if old is None else Draft.of(old.history), refused, reading.grid)


class Ends(NamedTuple):
    """What the whole needs to know of a part's rows."""

    calendar: Calendar | None
    earliest: float
    last_rows: Array
    refused: Refusals
    grid: GridUse | None


def ends_of(entered: Entered) -> Ends:
    if entered.draft is None:
        return Ends(None, np.inf, np.zeros(0, dtype=np.int64), entered.refused, entered.grid)
    own = entered.draft.history
    return Ends(
        own.panel.calendar, int(own.panel.first.min()), own.last_row, entered.refused, entered.grid
    )


def present(rules: Rules, commons: Commons, parts: list[Ends]) -> Commons:
    """With the calendar as the rows have shown it, and the latest step."""
    calendars = [part.calendar for part in parts if part.calendar is not None]
    if not calendars:
        for label, why in (item for part in parts for item in part.refused.items()):
            raise ValueError(f"Every series was skipped. The first, {label!r}, because: {why}")
        raise ValueError(NO_ROWS)
    calendar = next((own for own in calendars if own is not commons.calendar), calendars[0])
    check_grid_use([p.grid for p in parts if p.grid is not None], calendar, rules.reader.periods)
    latest = history.latest_step([part.last_rows for part in parts], calendar)
    latest = latest if rules.now is None else rules.now
    earliest = min(p.earliest for p in parts)
    return replace(commons, calendar=calendar, earliest=int(earliest), latest=latest)


def complete(
    rules: Rules,
    entered: Entered,
    commons: Commons,
    X: pd.DataFrame | None,
    shared: bool,
    anew: bool,
) -> Draft | None:
    """A ``shared`` draft may be read again, so it is not changed. ``anew`` settles every stock-out."""
    if (draft := entered.draft) is None:
        return None
    marks = draft.history.marks
    unsettled = marks.take(marks.informative) if anew else draft.unsettled
    regressors = bool(commons.encoder.levels)
    draft = draft.copied() if shared and (regressors or len(unsettled)) else draft
    if rules.lasting:
        refused = draft.history.panel.labels.isin(list(entered.refused))
        draft = history.up_to_date(draft, commons.latest, rules.reader.gaps, refused)
    if regressors:
        _look_up_regressors(rules, draft, X)
        draft = history.with_carried_regressors(draft)
    rules.imputer(commons.calendar).settle(draft.history.panel, unsettled, draft.history.marks)
    if (neighbours := rules.options["neighbours"]) is not None:
        linked = draft.history.panel.with_neighbours(neighbours)
        draft = draft._replace(history=replace(draft.history, panel=linked))
    return draft


def _look_up_regressors(rules: Rules, draft: Draft, X: pd.DataFrame | None) -> None:
    """Those that the frame lacks, and those of the zeros that have no row."""
    panel = draft.history.panel
    reader = rules.reader
    absent = [name for name in panel.encoder.levels if name not in reader.regressors]
    if X is None or not (absent or (reader.gaps == "zero" and len(draft.holes))):
        return
    length = panel.last + 1 - draft.since
    at = ragged_range(panel.positions(np.arange(len(length)), draft.since), length)
    if rules.skip and reader.id_col in X.columns:  # its faults are those of the forecast
        X = X[X[reader.id_col].isin(panel.labels)].drop_duplicates([reader.id_col, reader.time_col])
    found, given = reader.look_up(X, panel, draft.since, length)
    lacking = at[~given & ~np.isnan(panel.values[0, at])]
    if absent and len(lacking):
        if not given.any():
            raise ValueError(
                f"frame lacks the columns {absent}, and X_future has only their future. "
                "Add their past values to either."
            )
        raise no_regressors(panel.place(lacking[0]))
    panel.exog[at] = np.where(np.isnan(panel.exog[at]), found, panel.exog[at])
    if absent:
        rules.learner.screen(panel)


def batch_of(draft: Draft | None) -> Batch | None:
    return None if draft is None else draft.history.panel.batch


def strangers_of(draft: Draft | None, roles: Roles | None) -> Batch | None:
    if draft is None or roles is None or not len(roles.strangers):
        return None
    return draft.history.panel.batch.take(roles.strangers)


def roles_of(
    old: Shard | None, draft: Draft | None, commons: Commons, reestimate: bool
) -> Roles | None:
    return None if draft is None else shard.roles_of(old, draft, commons.supports, reestimate)


def fit_part(rules: Rules, draft: Draft | None, state: object, n_parts: int) -> Shard | None:
    if draft is None:
        return None
    members = rules.learner.fit(state, draft.history.panel.batch)
    part = Shard(draft.history, members, np.zeros_like(draft.restated), draft.restated)
    return part.lean(n_parts) if rules.lasting else part


def census_of(part: Shard | None) -> Census | None:
    return None if part is None else Census.of(part.members, part.history.panel)


def character_of(rules: Rules, draft: Draft | None) -> tuple[set[int], Peers] | None:
    if draft is None:
        return None
    panel = draft.history.panel
    peers = Peers.of(panel.batch, rules.period(panel.calendar), rules.exposure)
    return set(shard.supports_of(panel.batch).tolist()), peers


def learned(
    rules: Rules, commons: Commons, state: object, parts: list[tuple[set[int], Peers] | None]
) -> Commons:
    supports, peers = zip(*filter(None, parts), strict=True)
    return replace(
        commons,
        state=rules.learner.lasting(state),
        supports=tuple(sorted(set().union(*supports))),
        peers=Peers.joined(peers),
    )


def refresh_part(
    rules: Rules,
    old: Shard | None,
    draft: Draft | None,
    roles: Roles | None,
    commons: Commons,
    other_state: object,
    reestimate: bool,
    n_parts: int,
) -> Shard | None:
    if draft is None or roles is None:
        return None
    states = commons.state, other_state and rules.learner.lasting(other_state)
    return shard.refreshed(rules.learner, old, draft, roles, states, reestimate).lean(n_parts)


def news_of(part: Shard | None) -> list[dict[object, object]] | None:
    return None if part is None else shard.news_of(part)


def follow(part: Shard | None, news: dict[object, list[object]]) -> Shard | None:
    return None if part is None else shard.following(part, news)
