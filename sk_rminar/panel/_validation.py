"""Cross-validation on cutoffs of the calendar. Each window sees only the rows up to its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.ids import plain_ids
from sk_rminar._models.catalogue.shard import Commons, Shard
from sk_rminar._progress import progress
from sk_rminar.panel import _catalogue, _report, _stages
from sk_rminar.panel._answers import Question, forecast_columns
from sk_rminar.panel._outlook import Outlook, live_series
from sk_rminar.panel._reading import Reading
from sk_rminar.panel._results import Layout, times_at
from sk_rminar.panel._rules import Rules
from sk_rminar.panel._site import Site

CUTOFF = "cutoff"
_BEFORE_ANY = -(2**62)


def _between(reading: Reading, first: int, last: int) -> Reading:
    return Reading(reading.sales and reading.sales.between(first, last), {})


def _outcomes(rules: Rules, reading: Reading, commons: Commons, X: Any) -> Any:
    """The whole history, in which a stock-out is unknown; and zeros go on to the latest step."""
    sales = reading.sales
    if sales is not None and sales.available is not None:
        values = sales.panel.values.copy()
        values[0, sales.row_points[sales.available < 1]] = np.nan
        sales = replace(sales, panel=replace(sales.panel, values=values), available=None)
    entered = _stages.enter(rules, None, Reading(sales, {}))
    if entered.draft is not None and rules.reader.gaps == "zero":
        history = entered.draft.history  # as if each had a row then, so that none counts as stopped
        history = replace(history, last_row=np.maximum(history.last_row, commons.latest))
        entered = entered._replace(draft=entered.draft._replace(history=history))
    draft = _stages.complete(rules, entered, commons, X, False, False)
    return draft and draft.history.panel


def _window(
    rules: Rules,
    layout: Layout,
    question: Question,
    shard: Shard | None,
    commons: Commons,
    truth: Any,
) -> pd.DataFrame | None:
    if shard is None or (cutoff := question.origin) is None:
        return None
    panel = shard.history.panel
    place = truth.labels.get_indexer(panel.labels)
    live = live_series(shard, commons, cutoff, quiet=True)
    live &= truth.last[place] >= cutoff + question.steps[0]
    if not len(series := np.flatnonzero(live)):
        return None

    def later(steps: Array, rows: Array) -> Array:
        """The points of the outcomes, which beyond a series' end are its last."""
        return truth.positions(rows[:, None], np.minimum(steps, truth.last[rows, None]))

    future = None
    if panel.encoder.levels:
        reach = np.arange(1, (cutoff - panel.last[series]).max() + question.steps[-1] + 1)
        future = truth.exog[later(panel.last[:, None] + reach, place)]
        future = np.where(np.isnan(future), _usual(panel.exog, panel.offsets)[:, None], future)
    outlook = Outlook(rules, shard, commons, series, np.full(len(series), cutoff), future)
    steps = outlook.origins[:, None] + question.steps
    columns = {
        rules.reader.target_col: truth.values[0, later(steps, place[series])],
        CUTOFF: steps <= truth.last[place[series], None],
    }
    table = layout.table(
        outlook.ids, panel.calendar, steps, columns | forecast_columns(outlook, question)
    )
    table = table[table.pop(CUTOFF)].reset_index(drop=True)
    table.insert(2, CUTOFF, times_at(panel.calendar, np.full(len(table), cutoff)))
    return table


def _usual(exog: Array, offsets: Array) -> Array:
    """By series, the mean of its known regressors."""
    sums, count = (
        np.add.reduceat(a, offsets[:-1], dtype=float)
        for a in (np.nan_to_num(exog), ~np.isnan(exog))
    )
    return sums / np.maximum(count, 1)


def _by_series(layout: Layout, windows: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    found = [window for window in windows if window is not None]
    if not found:
        return None
    table = pd.concat(found, ignore_index=True)
    codes, ids = pd.factorize(table[layout.id_col])
    ids = plain_ids(ids)
    order = np.argsort(np.argsort(layout.order(ids))[codes], kind="stable")
    table = table.iloc[order].reset_index(drop=True)
    table[layout.id_col] = layout.typed(ids)[codes[order]]
    return table


def cross_validate(
    site: Site,
    rules: Rules,
    layout: Layout,
    question: Question,
    commons: Any,
    readings: list[Any],
    X: list[Any],
    back: Array,
    refit: Any,
) -> tuple[Commons, list[Any]]:
    """With a frame for each part. The cutoffs lie so many steps ``back`` from the latest."""
    defer = site.defer
    commons, readings, X = site.keep(commons, readings, X)
    ends = [defer(_stages.ends_of)(defer(_stages.enter)(rules, None, own)) for own in readings]
    commons, refused = site.get(
        defer(_stages.present)(rules, commons, ends), defer(_catalogue.refusals)(ends)
    )
    cutoffs = commons.latest - back
    span = commons.latest + 1 - commons.earliest
    if back[0] >= span:
        raise ValueError(
            f"The windows reach back {back[0]:,} steps, but the frame spans {span:,}. "
            "Lower n_windows, step_size or fh."
        )
    truths = site.keep(
        [defer(_outcomes)(rules, r, commons, x) for r, x in zip(readings, X, strict=True)]
    )[0]
    windows: list[list[Any]] = []
    fitted = None
    seen = _BEFORE_ANY
    with progress(len(cutoffs), "Cross-validating") as bar:
        for cutoff in cutoffs.tolist():
            anew = fitted is None or refit is True
            at = replace(rules, now=cutoff)
            rows = [
                defer(_between)(own, _BEFORE_ANY if anew else seen + 1, cutoff) for own in readings
            ]
            if fitted is None or anew:
                fitted = _catalogue.fit(site, at, commons, rows, X)
            else:
                fitted = _catalogue.update(site, at, fitted, rows, X, refit)
            asked = question._replace(origin=cutoff)
            seen = cutoff
            pairs = zip(fitted.shards, truths, strict=True)
            windows += site.keep(
                [defer(_window)(rules, layout, asked, s, fitted.commons, t) for s, t in pairs]
            )
            bar.update()
    _report.warn_about([], refused, "")
    return commons, [defer(_by_series)(layout, list(own)) for own in zip(*windows, strict=True)]
