"""Which series of a part are forecast, from where, and with what regressors."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from sk_rminar._common import MAX_HORIZON, Array, check_cells, check_memory
from sk_rminar._data.ids import first_id, some_ids
from sk_rminar._data.regressors import blank_note
from sk_rminar._data.rows import place_name
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._progress import blocks
from sk_rminar._warnings import warn
from sk_rminar.panel._arguments import read_origin, read_quantiles, read_steps
from sk_rminar.panel._borrowing import borrowed_share, forecast_or_borrow
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._plan_frames import read_plans
from sk_rminar.panel._plans import Plan, with_unplanned
from sk_rminar.panel._reading import SkipReasons, without_bad_series

_CELLS_AT_ONCE = 250_000  # each block copies the states of its series
_BYTES_PER_ROW = 88  # of a result with its working copies,
_BYTES_PER_QUANTILE = 24  # and for each further column


class Query(NamedTuple):
    """What the user asks of a catalogue."""

    config: PanelConfig
    shared: SharedState
    steps: Array
    quantiles: dict[str, float]  # by the name of its column
    origin: int | None = None  # the step that all series count from; by default each one's last
    mean: str = "mean"  # the name of that column

    @classmethod
    def read(cls, catalogue: Catalogue, fh: Any, quantiles: Any, origin: Any) -> Self:
        steps = read_steps(fh)
        levels = read_quantiles(quantiles)
        if origin is None and catalogue.config.reader.gaps == "zero":
            origin = "latest"
        step = None if origin is None else read_origin(origin, catalogue.shared)
        return cls(catalogue.config, catalogue.shared, steps, levels, step)

    @property
    def columns(self) -> list[str]:
        return [self.mean, *self.quantiles]


def collect(
    catalogue: Catalogue, work: Any, X_future: Any, dtypes: dict[Any, Any], **shared: Any
) -> Any:
    """Run ``work`` on each part with its plan, and join the tables, which have these columns too."""
    backend = catalogue.backend
    tables = backend.map(work, catalogue.fitted.parts, read_plans(X_future, catalogue), **shared)
    times = {catalogue.config.time_col: catalogue.shared.calendar.times_at([]).dtype}
    return catalogue.config.layout.join(backend, tables, times | dtypes)


def warn_left_out(ids: pd.Index, why: str) -> None:
    if len(ids):
        warn(f"{len(ids):,} series (first {first_id(ids)!r}) are not forecast: {why}")


def live_series(part: Part, query: Query, quiet: bool = False) -> Array:
    """Flag the series that are not retired, had begun at the origin, and had not stopped."""
    active = ~part.history.retired
    if query.origin is None:
        return active
    stopped = active & part.history.stopped(min(query.origin, query.shared.latest))
    if not quiet:
        warn_left_out(part.panel.labels[stopped], "they stopped long before the origin.")
    return active & ~stopped & (part.panel.first <= query.origin)


@dataclass(frozen=True, eq=False)
class PartForecast:
    """A query on one part. Case ``c`` is ``series[c]``, forecast from the step ``origins[c]``."""

    part: Part
    query: Query
    series: Array
    origins: Array
    future: Array | None  # the regressors, by series and step after its end

    @classmethod
    def of(
        cls, part: Part, query: Query, live: Array, plan: Plan, wanted: Array | None = None
    ) -> Self | None:
        """Set up the forecast of the ``live`` series; None if there is none.

        ``wanted`` flags the steps of each series, if they are not the query's.
        """
        panel = part.panel
        origins = panel.last if query.origin is None else np.full(len(live), query.origin)
        if not live.any():
            return None
        if wanted is None:
            wanted = np.isin(np.arange(1, query.steps[-1] + 1), query.steps)[None]
        reach = int((origins - panel.last)[live].max()) + wanted.shape[1]
        if reach > MAX_HORIZON:
            raise ValueError(
                f"The forecast reaches {reach:,} steps beyond the data, above the limit of "
                f"{MAX_HORIZON:,}. Use an earlier origin or a shorter horizon."
            )
        future = None
        if panel.encoder.levels:
            future, live = _future(query.config, part, live, origins, wanted, max(reach, 1), plan)
        series = np.flatnonzero(live)
        return cls(part, query, series, origins[series], future) if len(series) else None

    @cached_property
    def borrows(self) -> Array:
        """By case, whether it leans on other series, so that its own few values are no yardstick."""
        return borrowed_share(self.part, self.query.shared.peers)[self.series] > 0

    def predictive(self, steps: Array, cases: Array | slice = slice(None)) -> Predictive:
        """Forecast some cases at these steps after their origins."""
        panel = self.part.panel
        series = self.series[cases]
        last = np.minimum(panel.last[series], self.origins[cases])
        behind = (self.origins[cases] - last)[:, None]
        shape = (len(series), len(steps))
        ahead = behind + steps if behind.any() else np.broadcast_to(steps, shape)
        known = last - panel.first[series] + 1
        n_jobs = self.query.config.reader.n_jobs
        request = Request(panel.batch, series, known, ahead, self.future, self.part.seed, n_jobs)
        return forecast_or_borrow(self.part, request, self.query.shared.peers)

    def columns(self) -> dict[str, Array]:
        """Compute the query's means and quantiles, each by case and step."""
        n = len(self.series)
        steps = self.query.steps
        levels = np.array([*self.query.quantiles.values()])
        check_cells(float(n) * steps[-1] * (1 + len(levels)), "The forecasts", 0)
        row_bytes = _BYTES_PER_ROW + _BYTES_PER_QUANTILE * len(levels)
        check_memory(float(n) * len(steps) * row_bytes, "The forecasts")
        forecast = self.predictive(steps)
        values = np.empty((n, len(steps), 1 + len(levels)))
        if len(levels):
            report.check_laws(self.part.ensemble, False)
        for cases in blocks(n, _CELLS_AT_ONCE // len(steps) + 1, "Forecasting"):
            block = forecast if len(cases) == n else forecast.take(cases)
            values[cases, :, 0] = block.mean()
            if len(levels):
                values[cases, :, 1:] = block.quantiles(levels)
        # An empty series that cannot borrow was named when it was fitted.
        is_empty = self.part.ensemble.status[self.series] == Status.EMPTY
        judged = values[~is_empty] if self.query.shared.peers is None else values
        report.warn_if_not_finite(judged, "values")
        report.warn_if_implausible(forecast, values, "values", self.borrows)
        return {name: values[..., k] for k, name in enumerate(self.query.columns)}

    def table(self, steps: Array, columns: dict[str, Array]) -> pd.DataFrame:
        """Lay out results with a row for each case and each of these steps after its origin."""
        ids = self.part.panel.labels[self.series]
        times = self.origins[:, None] + steps
        return self.query.config.layout.table(ids, self.part.panel.calendar, times, columns)


def predict_part(part: Part, plan: Plan, query: Query) -> pd.DataFrame | None:
    """Answer ``predict`` for one part."""
    forecast = PartForecast.of(part, query, live_series(part, query), plan)
    warn_if_stopped(part, query)
    return forecast and forecast.table(query.steps, forecast.columns())


def warn_if_stopped(part: Part, query: Query) -> None:
    stopped = part.history.stopped(query.shared.latest) & ~part.history.retired
    if query.origin is None and stopped.any():
        warn(
            f"{stopped.sum():,} series (first {first_id(part.panel.labels[stopped])!r}) stopped long "
            "ago, and are forecast from their own ends. Pass origin='latest' to leave them out."
        )


def _future(
    config: PanelConfig,
    part: Part,
    live: Array,
    origins: Array,
    wanted: Array,
    reach: int,
    plan: Plan,
) -> tuple[Array, Array]:
    """The regressors by series and step after its end, and the series that have all they need."""
    panel = part.panel
    reader = config.reader
    n = len(live)
    check_cells(float(n) * reach * len(panel.encoder.names), "The future regressors")
    future = np.full((n, reach, len(panel.encoder.names)), np.nan)
    covered = []  # by frame, the series and steps for which it has a value
    for X in plan.frames:
        given, refused = _looked_up(config, part, live, reach, X)
        live = live & ~panel.labels.isin(list(refused))
        np.copyto(future, given, where=~np.isnan(given))
        covered.append(~np.isnan(given).all(axis=2))
    every_step = part.ensemble.needs_every_step
    wanted = np.broadcast_to(wanted, (n, wanted.shape[1]))
    if every_step:
        wanted = np.logical_or.accumulate(wanted[:, ::-1], axis=1)[:, ::-1]
    ahead = (panel.last - origins)[:, None] + np.arange(reach)  # 0 is the step after the origin
    needed = np.take_along_axis(wanted, ahead.clip(0, wanted.shape[1] - 1), axis=1)
    needed &= (ahead >= 0) & (ahead < wanted.shape[1]) & live[:, None]
    if every_step:  # up to the origin, a series that ends before it keeps its last regressors
        held = np.nan_to_num(panel.exog[panel.offsets[1:] - 1])[:, None]
        future = np.where((ahead < 0)[..., None] & np.isnan(future), held, future)
    for X, is_given in zip(plan.frames, covered, strict=True):
        if len(X) and not (is_given & needed).any():
            _warn_if_unused(part, X, config, needed)
    advice = ""
    if np.isnan(future[needed]).any():
        future, advice = with_unplanned(part, plan, future, needed)
    lacking = needed & np.isnan(future).any(axis=2)
    if lacking.any():
        i, h = np.argwhere(lacking)[0]
        place = place_name(panel.keys, panel.calendar, i, panel.last[i] + 1 + h)
        if not plan.frames:
            raise ValueError(
                f"The model was fitted with the regressors {list(panel.encoder.levels)}. Pass their "
                f"future values as X_future, or fit with regressors=[] to use none.{advice} "
                f"They are first needed for {place}."
            )
        note = blank_note(future[i, h], panel.encoder)
        if part.history.waiting[i]:
            advice += " An added item's regular values can be columns of the frame for add_items."
        why = (
            f"X does not cover the horizon: it has no values for {place}{note}.{advice} "
            "Extend X_future, or shorten fh."
        )
        if not config.skips:
            no_rows = all(reader.id_col in X.columns and not len(X) for X in plan.frames)
            raise ValueError(f"X_future has no rows for that series. {why}" if no_rows else why)
        warn_left_out(panel.labels[lacking.any(axis=1)], why)
    return future, live & ~lacking.any(axis=1)


def _warn_if_unused(part: Part, X: pd.DataFrame, config: PanelConfig, needed: Array) -> None:
    """Warn of a plan that misses the horizon, unless none of its series is forecast."""
    panel = part.panel
    id_col = config.id_col
    is_listed = needed.any(axis=1)
    if id_col in X.columns:
        is_listed &= panel.labels.isin(X[id_col].unique())
    for i in np.flatnonzero(is_listed)[:1]:
        steps = panel.last[i] + 1 + np.flatnonzero(needed[i])
        start, end = (place_name(None, panel.calendar, i, step) for step in steps[[0, -1]])
        advice = "Check their times."
        first = _first_step(panel.calendar, X[config.time_col] if id_col in X.columns else X.index)
        if first is not None and first > steps[-1]:
            begins = place_name(None, panel.calendar, i, first)
            advice = f"They begin later, at {begins}, and count once the horizon or lead time reaches it."
        warn(
            f"The rows of X_future for {some_ids(panel.labels[is_listed])} have no value within the "
            f"horizon, {start} to {end}, so they change nothing. {advice}"
        )


def _first_step(calendar: Calendar, times: pd.Series | pd.Index) -> int | None:
    """Find the earliest step of these times; None if some are not on the grid."""
    with suppress(ValueError, TypeError):
        return int(calendar.steps(pd.Index(times).dropna().unique()).min())
    return None


def _looked_up(
    config: PanelConfig, part: Part, live: Array, reach: int, X: pd.DataFrame
) -> tuple[Array, SkipReasons]:
    panel = part.panel
    id_col = config.reader.id_col
    refused: SkipReasons = {}
    shape = len(live), reach, len(panel.encoder.names)

    def attempt(rows: pd.DataFrame) -> Array:
        return config.reader.look_up(rows, panel, panel.last + 1, np.full(len(live), reach))[0]

    if config.skips and id_col in X.columns:
        found, refused = without_bad_series(X, id_col, attempt)
        for why in list(refused.values())[:1]:
            warn(
                f"{len(refused):,} series are not forecast, for their future regressors were skipped: {why}"
            )
    else:
        found = attempt(X)
    return (np.full(shape, np.nan) if found is None else found.reshape(shape)), refused
