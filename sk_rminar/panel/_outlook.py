"""Which series of a part are forecast, from where, and with what regressors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sk_rminar._common import MAX_HORIZON, Array, check_cells
from sk_rminar._data.rows import describe
from sk_rminar._fit.members import every_member, needs_every_step
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.catalogue.shard import Commons, Shard
from sk_rminar._warnings import warn
from sk_rminar.panel._reading import without_bad_series
from sk_rminar.panel._rules import Rules


@dataclass(frozen=True, eq=False)
class Outlook:
    """Case ``c`` is ``series[c]``, forecast from the step ``origins[c]``."""

    rules: Rules
    shard: Shard
    commons: Commons
    series: Array
    origins: Array
    future: Array | None

    @property
    def ids(self) -> pd.Index:
        return self.shard.history.panel.labels[self.series]

    def forecast(self, steps: Array, cases: Array | slice = slice(None)) -> Predictive:
        panel = self.shard.history.panel
        series = self.series[cases]
        origins = self.origins[cases]
        last = np.minimum(panel.last[series], origins)
        behind = (origins - last)[:, None]
        ahead = (
            behind + steps if behind.any() else np.broadcast_to(steps, (len(series), len(steps)))
        )
        known = last - panel.first[series] + 1
        seed = self.commons.seed
        request = Request(
            panel.batch, series, known, ahead, self.future, seed, self.rules.reader.n_jobs
        )
        return self.shard.forecast(request, self.commons.peers)


def warn_left_out(ids: pd.Index, why: str) -> None:
    if len(ids):
        warn(f"{len(ids):,} series (first {ids[:1].tolist()[0]!r}) are not forecast: {why}")


def live_series(shard: Shard, commons: Commons, origin: int | None, quiet: bool = False) -> Array:
    """By series, whether it is forecast from this origin, or else from its own end."""
    history = shard.history
    if origin is None:
        return np.ones(len(shard.late), dtype=bool)
    stopped = history.stopped(min(origin, commons.latest))
    if not quiet:
        warn_left_out(history.panel.labels[stopped], "they stopped long before the origin.")
    return ~stopped & (history.panel.first <= origin)


def outlook_of(
    rules: Rules,
    shard: Shard,
    commons: Commons,
    live: Array,
    origin: int | None,
    wanted: Array,
    X: pd.DataFrame | None,
) -> Outlook | None:
    """``wanted`` says which steps after the origin are forecast: one row, or one for each series."""
    panel = shard.history.panel
    future = None
    origins = panel.last if origin is None else np.full(len(live), origin)
    if not live.any():
        return None
    reach = int((origins - panel.last)[live].max()) + wanted.shape[1]
    if reach > MAX_HORIZON:
        raise ValueError(
            f"The forecast reaches {reach:,} steps beyond the data, above the limit of "
            f"{MAX_HORIZON:,}. Use an earlier origin or a shorter horizon."
        )
    if panel.encoder.levels:
        future, live = _future(rules, shard, live, origins, wanted, max(reach, 1), X)
    series = np.flatnonzero(live)
    return Outlook(rules, shard, commons, series, origins[series], future) if len(series) else None


def _future(
    rules: Rules,
    shard: Shard,
    live: Array,
    origins: Array,
    wanted: Array,
    reach: int,
    X: pd.DataFrame | None,
) -> tuple[Array, Array]:
    """The regressors by series and step after its end, and the series that have all they need."""
    panel = shard.history.panel
    reader = rules.reader
    n = len(live)
    check_cells(float(n) * reach * len(panel.encoder.names), "The future regressors")
    future = _looked_up(rules, shard, live, reach, X)
    every_step = needs_every_step(every_member(shard.members))
    wanted = np.broadcast_to(wanted, (n, wanted.shape[1]))
    if every_step:
        wanted = np.logical_or.accumulate(wanted[:, ::-1], axis=1)[:, ::-1]
    ahead = (panel.last - origins)[:, None] + np.arange(reach)  # 0 is the step after the origin
    needed = np.take_along_axis(wanted, ahead.clip(0, wanted.shape[1] - 1), axis=1)
    needed &= (ahead >= 0) & (ahead < wanted.shape[1]) & live[:, None]
    if every_step:  # up to the origin, a series that ends before it keeps its last regressors
        held = np.nan_to_num(panel.exog[panel.offsets[1:] - 1])[:, None]
        future = np.where((ahead < 0)[..., None] & np.isnan(future), held, future)
    lacking = needed & np.isnan(future).any(axis=2)
    if lacking.any():
        if X is None:
            raise ValueError(
                f"The model was fitted with the regressors {list(panel.encoder.levels)}. Pass their "
                "future values as X_future, or fit with regressors=[] to use none."
            )
        i, h = np.argwhere(lacking)[0]
        place = describe(panel.keys, panel.calendar, i, panel.last[i] + 1 + h)
        why = f"X does not cover the horizon: it has no values for {place}. Extend X_future, or shorten fh."
        if not rules.skip:
            no_rows = reader.id_col in X.columns and not len(X)
            raise ValueError(f"X_future has no rows for that series. {why}" if no_rows else why)
        warn_left_out(panel.labels[lacking.any(axis=1)], why)
    return future, live & ~lacking.any(axis=1)


def _looked_up(
    rules: Rules, shard: Shard, live: Array, reach: int, X: pd.DataFrame | None
) -> Array:
    panel = shard.history.panel
    id_col = rules.reader.id_col
    found = None
    shape = len(live), reach, len(panel.encoder.names)

    def attempt(rows: pd.DataFrame) -> Array:
        return rules.reader.look_up(rows, panel, panel.last + 1, np.full(len(live), reach))[0]

    if X is not None and rules.skip and id_col in X.columns:
        found, refused = without_bad_series(X, id_col, attempt)
        for why in list(refused.values())[:1]:
            warn(f"The future regressors of {len(refused):,} series were skipped: {why}")
    elif X is not None:
        found = attempt(X)
    return np.full(shape, np.nan) if found is None else found.reshape(shape)
