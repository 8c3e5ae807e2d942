"""From a long frame to the sales of each part, with the series that cannot be read set aside."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.frames import select
from sk_rminar._data.ids import id_hashes, plain_ids, warn_about_similar_ids
from sk_rminar._data.long import LongReader, Sales
from sk_rminar._data.regressors import Encoder, column_levels
from sk_rminar._data.rows import GridUsage, check_grid_usage
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.closed_times import calendar_for
from sk_rminar._data.time.spacing import check_first_dates
from sk_rminar._data.values import is_plain
from sk_rminar._sktime.base import decoded_for
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._frames import FrameBackend

T = TypeVar("T")
SkipReasons = dict[Any, str]  # by id, why its rows were left out

NO_ROWS = "frame has no rows. Pass at least a few observations."
_BRANCHES = 4  # of the search for bad series
_SHARED_TIMES = 0.9  # the share of rows whose times others have too, above which those set the grid


def without_bad_series(
    frame: pd.DataFrame, id_col: Any, attempt: Callable[[pd.DataFrame], T]
) -> tuple[T | None, SkipReasons]:
    """Run ``attempt`` on the series for which it does not raise, and give the others' errors.

    Trying ever smaller sets of series gives each the very error that it would have raised.
    """
    with suppress(ValueError, TypeError):
        return attempt(frame), {}
    codes, ids = pd.factorize(frame[id_col], use_na_sentinel=False)
    order = np.argsort(codes, kind="stable")
    labels = plain_ids(ids).tolist()
    bounds = np.r_[0, np.cumsum(np.bincount(codes))]
    bad = {}

    def search(low: int, high: int) -> None:
        for lo, hi in pairwise(np.unique(np.linspace(low, high, _BRANCHES + 1).astype(int))):
            try:
                attempt(frame.iloc[order[bounds[lo] : bounds[hi]]])
            except (ValueError, TypeError) as error:
                if hi - lo > 1:
                    search(lo, hi)
                else:
                    bad[lo] = str(error)

    search(0, len(labels))
    rest = frame[~np.isin(codes, list(bad))]
    return attempt(rest) if len(rest) else None, {labels[k]: why for k, why in bad.items()}


class PartRows(NamedTuple):
    """The rows of one part that could be read, and the reasons for the series that could not."""

    sales: Sales | None
    refused: SkipReasons
    grid: GridUsage | None = None


def read_part(
    frame: pd.DataFrame, config: PanelConfig, shared: SharedState, first: bool
) -> PartRows:
    """Place a part's rows on their steps. Any frame but the ``first`` may leave out times."""
    calendar: Calendar | None = shared.calendar
    reader = config.reader if first else replace(config.reader, gaps="unknown")

    def attempt(part: pd.DataFrame) -> PartRows:
        rows = reader.find_rows(part, calendar)
        grid = GridUsage.of(rows) if first else None
        if calendar is None and grid is not None:  # the doubt explains the gaps, so it comes first
            check_grid_usage([grid], rows.calendar, reader.periods)
        if not first and rows.first.min() < shared.earliest:
            _check_early_steps(rows.steps, shared)
        sales = reader.read(part, rows, shared.encoder)
        if not config.clips:
            sales = replace(sales, panel=decoded_for(config.forecaster, sales.panel))
        panel = sales.panel
        values = panel.values.clip(0) if config.clips else panel.values
        if panel.exog.size and sales.at is not None:  # the times between rows get regressors later
            given = values[:, sales.at]
            values = np.full(values.shape, np.nan)
            values[:, sales.at] = given
        config.learner.check_data(replace(panel, values=values))
        return PartRows(sales, {}, None if calendar is None else grid)

    if not len(frame):
        return PartRows(None, {})
    if not config.skips:
        return attempt(frame)
    found, refused = without_bad_series(frame, reader.id_col, attempt)
    return (found or PartRows(None, {}))._replace(refused=refused)


def _check_early_steps(steps: Array, shared: SharedState) -> None:
    """Refuse the stray early dates that a fit on all the rows would."""
    calendar = shared.calendar
    if calendar.inferred and isinstance(calendar.anchor, pd.DatetimeIndex):
        steps = np.union1d(
            steps[steps < shared.earliest], np.r_[shared.earliest : shared.latest + 1]
        )
        check_first_dates(calendar.notation.read(calendar.times(steps))[0])


class _PieceSummary(NamedTuple):
    ids: pd.Index
    times: pd.Series  # the rows at each
    seen: dict[Any, pd.Series]  # the distinct values of the regressors that may be categories


class FrameSummary(NamedTuple):
    shared: SharedState
    scattered: Array  # the hashes of the ids that lie in several pieces


def _summarise_piece(piece: pd.DataFrame, reader: LongReader) -> _PieceSummary:
    seen = {name: piece[name].drop_duplicates() for name in reader.regressors if name in piece}
    times = piece[reader.time_col].value_counts(sort=False, dropna=False)
    return _PieceSummary(plain_ids(piece[reader.id_col].drop_duplicates()), times[times > 0], seen)


def _calendar(config: PanelConfig, rows: pd.Series) -> Calendar:
    """Infer the calendar from row counts by time. If bad series are skipped, odd times are ignored."""
    reader = config.reader
    if not config.skips:
        return calendar_for(reader.periods, rows.index, reader.freq)
    rows = rows[rows.index.notna()]
    usual = None
    if _SHARED_TIMES * rows.sum() <= rows[rows > 1].sum() < rows.sum():
        with suppress(ValueError, TypeError):
            usual = calendar_for(reader.periods, rows.index[rows > 1], reader.freq)
    try:
        calendar = calendar_for(reader.periods, rows.index, reader.freq)
    except (ValueError, TypeError):
        if usual is None:
            raise
        return usual
    return calendar if usual is None or usual.name == calendar.name else usual


def _combine_pieces(
    config: PanelConfig, pieces: list[_PieceSummary], common: Encoder
) -> FrameSummary:
    filled = [found for found in pieces if len(found.ids)]
    if not filled:
        raise ValueError(NO_ROWS)
    times = pd.concat([found.times for found in filled])
    codes, distinct = pd.factorize(times.index, use_na_sentinel=False)
    calendar = _calendar(config, pd.Series(np.bincount(codes, times), distinct))
    levels: dict[Any, Any] = dict.fromkeys(config.reader.regressors)
    for name, first in filled[0].seen.items():
        values = pd.concat([found.seen[name].astype(object) for found in filled])
        exact = first.dtype == "category" or first.dtype.kind in "mMc"
        kind = "category" if first.dtype == "category" else first.dtype
        levels[name] = column_levels(values.astype(kind) if exact else values)
    hashes, count = np.unique(
        np.concatenate([id_hashes(found.ids) for found in filled]), return_counts=True
    )
    if len(filled) > 1:
        warn_about_similar_ids(filled[0].ids.append([found.ids for found in filled[1:]]).unique())
    return FrameSummary(SharedState(calendar, Encoder(levels | common.levels)), hashes[count > 1])


def summarise_frame(backend: FrameBackend, config: PanelConfig, frame: Any, common: Encoder) -> Any:
    """Find the calendar and the encoder that all parts share, before any part is read.

    One frame in memory, with no series to skip, finds its calendar as it is read.
    """
    reader = config.reader
    if not (config.on_dask or config.skips):
        if not len(frame):
            raise ValueError(NO_ROWS)
        levels = Encoder.learn(frame[reader.regressors]).levels
        return FrameSummary(SharedState(None, Encoder(levels | common.levels)), np.zeros(0))  # type: ignore[arg-type]
    doubtful = [name for name in reader.regressors if not is_plain(frame.dtypes[name])]
    pieces = backend.pieces(select(frame, [reader.id_col, reader.time_col, *doubtful]))
    return backend.submit(
        _combine_pieces, config, backend.map(_summarise_piece, pieces, reader=reader), common
    )
