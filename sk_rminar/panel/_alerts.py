"""The new values of an update that their forecasts could not have expected.

Each is scored against its one-step forecast under the estimates from before the update. It is
tested alone, and as the end of a run. One false discovery rate holds for the whole update.
"""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.history import Mark
from sk_rminar._data.ids import argsort_ids
from sk_rminar._fit.part import Part
from sk_rminar._forecast import surprise
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar.panel._borrowing import MIN_OWN_HISTORY
from sk_rminar.panel._catalogue import Catalogue

COLUMNS = ["id", "step", "y", "mean", "pvalue", "kind"]  # as stored
FALSE_DISCOVERY_RATE = 0.05  # so at most one quiet update in twenty has any alert
# Each test of a value gets a share of the error rate. Two steps get most, to find a change at once.
_LONE_SHARE = 0.3
_RUNS = (  # the steps, the test and its share
    (2, surprise.streak_pvalues, 0.4),
    (3, surprise.streak_pvalues, 0.1),
    (7, surprise.drift_pvalues, 0.1),
    (14, surprise.drift_pvalues, 0.1),
)
_N_KEPT = _RUNS[-1][0] - 1  # scores that the next update's runs need
_MAX_STEPS = 200  # of a series in one update: a week of hours, while a backfill stays cheap
_CELLS_AT_ONCE = 200_000
_ROUGH_PATHS = 200  # for laws that only paths can give
_SUSPECT_SCORE = 2.5  # beyond which a value is compared with its series' past,
_PAST_STEPS = 365  # which is this long at most,
_PAST_GAP = 3  # ends so far back that the start of a change is no precedent for it,
_LEAST_PAST = 28  # and has so many values at least
_RECORD_FACTOR = 1.25  # beyond the range of that past, at which a value has no precedent
# Zeros are closed days, and no precedent, if they are this rare and the other values this large.
_CLOSED_SHARE = 0.05  # above any country's public holidays
_LEAST_WHEN_OPEN = 10.0  # so that a zero is no part of the ordinary spread
# An extra digit makes a value about ten times too large, and far above any before it.
_TYPO_OVER_MEAN = 8.0
_TYPO_OVER_RECORD = 3.0


class _Findings(NamedTuple):
    n_tests: int
    suspects: pd.DataFrame | None  # the tests whose p-values are at most the rate


def _least_when_open(past: Array, period: int) -> Array:
    """Find each row's least value, but for the zeros of closed days. Rows run back in time."""
    is_zero = past == 0
    least_other = np.fmin.reduce(np.where(is_zero, np.nan, past), axis=1)
    # A zero that repeats that of a season ago, as on Sundays, is no surprise and is not counted.
    n_sudden = (is_zero[:, :-period] & (past[:, period:] > 0)).sum(axis=1)
    is_rare = n_sudden <= _CLOSED_SHARE * (past > 0).sum(axis=1)
    is_apart = is_rare & (least_other >= _LEAST_WHEN_OPEN)
    return np.asarray(np.where(is_apart, least_other, np.fmin.reduce(past, axis=1)))


def _past_range(batch: Batch, owner: Array, position: Array, period: int) -> tuple[Array, Array]:
    """Find the least and the largest value before each of these points; NaN if there are too few."""
    low, high = np.full((2, len(owner)), np.nan)
    n_blocks = len(owner) * _PAST_STEPS // _CELLS_AT_ONCE + 1
    for rows in np.array_split(np.arange(len(owner)), n_blocks):
        places = position[rows, None] - np.arange(_PAST_STEPS) - _PAST_GAP
        past = batch.values[batch.start[owner[rows], None] + places.clip(0)]
        past[places < 0] = np.nan
        past[(~np.isnan(past)).sum(axis=1) < _LEAST_PAST] = np.nan
        low[rows] = _least_when_open(past, period)
        high[rows] = np.fmax.reduce(past, axis=1)
    return low, high


def _score(
    forecast: Predictive, y: Array, n_known: Array, period: int
) -> tuple[Array, Array, Array]:
    """Give the mean, the normal score and the largest earlier value, of one-step forecasts."""
    law = forecast.law()
    request = forecast.request
    tails = np.array(surprise.tail_probabilities(law, y))
    is_suspect = tails.min(axis=0) < special.ndtr(-_SUSPECT_SCORE)
    # Closed days teach a forecast that a zero is not so rare.
    rows = np.flatnonzero(is_suspect | ((y == 0) & (law.mean >= _LEAST_WHEN_OPEN)))
    record = np.full(len(y), np.nan)
    law = law.take(rows)
    low, high = _past_range(request.batch, request.owner[rows], request.known[rows], period)
    record[rows] = high
    # A forecast keeps a heavy tail for the very values that alerts are to find. Where the series has
    # never shown one, the null hypothesis is the plain law with the forecast's mean and variance.
    plain = Law.of_moments(law.mean, law.var, law.non_negative, law.is_integer)
    margin = (_RECORD_FACTOR - 1) * np.abs([low, high])
    is_new = (y[rows] < low - margin[0]) | (y[rows] > high + margin[1])
    lighter = np.minimum(tails[:, rows], surprise.tail_probabilities(plain, y[rows]))
    tails[:, rows] = np.where(is_new, lighter, tails[:, rows])
    tails[:, rows] = surprise.at_least_poisson(tails[:, rows], law, y[rows], n_known[rows])
    scores = surprise.tail_scores(tails[0], tails[1], n_known)
    return forecast.mean()[:, 0], scores, record


def _kinds(y: Array, mean: Array, score: Array, record: Array, is_lone: Array) -> Array:
    is_typo = (y >= _TYPO_OVER_MEAN * np.abs(mean)) & (y >= _TYPO_OVER_RECORD * record)
    conditions = {
        "zero": (score < 0) & (y == 0),
        "run above": ~is_lone & (score > 0),
        "run below": ~is_lone,
        "drop": score < 0,
        "typo": is_typo & (y >= 10),
    }
    return np.select(list(conditions.values()), list(conditions), "spike")


def _check_series(
    part: Part, old: Part, series: Array, width: int, n_jobs: int | None
) -> tuple[Array, _Findings]:
    """Test the last ``width`` points of these series, and give their latest scores."""
    panel = part.panel
    batch = panel.batch
    count = np.minimum(panel.last[series] - old.panel.last[series], width)
    row = np.repeat(np.arange(len(series)), count)
    column = ragged_range(np.zeros_like(count), count)
    owner = series[row]
    position = ragged_range(batch.length[series] - count, count)
    y = batch.values[batch.start[owner] + position]
    marks = part.history.marks.take(part.history.marks.kind == Mark.STOCKOUT)
    y[np.isin(batch.start[owner] + position, panel.positions(marks.series, marks.step))] = np.nan
    row, column, owner, position, y = (a[~np.isnan(y)] for a in (row, column, owner, position, y))
    scores = np.full((len(series), _N_KEPT + width), np.nan)
    if old.recent_scores is not None:
        follows = panel.last[series] - count == old.panel.last[series]
        scores[follows, :_N_KEPT] = old.recent_scores[series[follows]]
    findings = _Findings(0, None)
    if len(y):
        # The old estimates cannot read a regressor that this update is the first to have.
        judge = old if old.panel.encoder.names == panel.encoder.names else part
        own = batch.take(slice(len(judge.late)))
        steps = np.ones((len(y), 1), dtype=np.int64)
        request = Request(own, owner, position, steps, None, part.seed, n_jobs, _ROUGH_PATHS)
        forecast = judge.ensemble.forecast(request)
        period = next((round(own) for own in panel.calendar.seasons() if own <= _LEAST_PAST), 1)
        with np.errstate(all="ignore"):  # a law that is not finite gives no score
            mean, score, record = _score(forecast, y, old.ensemble.n_known[owner], period)
        scores[row, _N_KEPT + column] = score
        runs = sliding_window_view(scores, _N_KEPT + 1, axis=1)[row, column]
        lone = 2 * special.ndtr(-np.abs(score)) / _LONE_SHARE
        run = np.min([test(runs[:, -length:]) / share for length, test, share in _RUNS], axis=0)
        columns = {
            "id": panel.labels[owner],
            "step": panel.first[owner] + position,
            "y": y,
            "mean": mean,
            "pvalue": np.minimum(lone, run),
            "kind": _kinds(y, mean, score, record, lone <= run),
        }
        table = pd.DataFrame(columns)
        suspects = table[table["pvalue"] <= FALSE_DISCOVERY_RATE]
        findings = _Findings(int(table["pvalue"].count()), suspects)
    latest = np.take_along_axis(scores, count[:, None] + np.arange(_N_KEPT), axis=1)
    return latest, findings


def _check_part(part: Part, old: Part | None, n_jobs: int | None) -> tuple[Part, list[_Findings]]:
    """Test a part's new values, and give it the scores that the next update needs."""
    if old is None:
        return part, []
    n_old = len(old.late)
    scores = np.full((len(part.late), _N_KEPT), np.nan, dtype=np.float32)
    if old.recent_scores is not None:
        scores[:n_old] = old.recent_scores
    n_new = part.panel.last[:n_old] - old.panel.last
    is_checked = (n_new > 0) & (old.ensemble.n_known >= MIN_OWN_HISTORY) & ~old.history.retired
    is_checked &= part.panel.first[:n_old] == old.panel.first
    findings = []
    width = min(int(n_new.max()), _MAX_STEPS)
    series = np.flatnonzero(is_checked)
    size = _CELLS_AT_ONCE // max(width, 1)
    for first in range(0, len(series), size):
        block = series[first : first + size]
        scores[block], found = _check_series(part, old, block, width, n_jobs)
        findings.append(found)
    return replace(part, recent_scores=scores), findings


def with_alerts(new: Catalogue, old: Catalogue) -> Catalogue:
    """Give a catalogue the alerts of the update that made it from the ``old`` one."""
    backend = new.backend
    n_jobs = new.config.reader.n_jobs
    checked = backend.map(_check_part, new.fitted.parts, old.fitted.parts, n_jobs=n_jobs)
    checked = list(backend.persist(*checked))
    by_part = backend.compute(*backend.map(itemgetter(1), checked))
    findings = [found for part in by_part for found in part or [] if found.n_tests]
    alerts = None
    if findings:
        table = pd.concat([found.suspects for found in findings], ignore_index=True)
        n_tests = sum(found.n_tests for found in findings)
        is_found = surprise.discoveries(table["pvalue"].to_numpy(), FALSE_DISCOVERY_RATE, n_tests)
        alerts = table[is_found].reset_index(drop=True) if is_found.any() else None
    return replace(new.with_parts(backend.map(itemgetter(0), checked)), alerts=alerts)


def alerts_table(catalogue: Catalogue) -> pd.DataFrame:
    """Lay out the alerts with the user's ids and times, sorted by those."""
    config = catalogue.config
    table = catalogue.alerts
    if table is None:
        types = {"step": np.int64} | dict.fromkeys(["y", "mean", "pvalue"], float) | {"kind": str}
        table = pd.DataFrame({"id": config.ids} | dict.fromkeys(types, [])).astype(types)
    codes, ids = pd.factorize(table["id"])
    table = table.iloc[np.lexsort((table["step"], np.argsort(argsort_ids(ids))[codes]))]
    table = table.assign(
        id=config.layout.typed(pd.Index(table["id"])),
        step=catalogue.shared.calendar.times_at(table["step"]),
    )
    names = {"id": config.id_col, "step": config.time_col}
    return table.rename(columns=names).reset_index(drop=True)
