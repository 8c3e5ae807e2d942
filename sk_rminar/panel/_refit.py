"""Which series an update must fit again."""

from collections.abc import Sequence

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.history import History
from sk_rminar._fit.fitted_panel import RefitPlan
from sk_rminar._fit.part import Part
from sk_rminar._fit.status import Status
from sk_rminar.panel._borrowing import MIN_OWN_HISTORY

# An item that came after the fit is fitted each night until it has so many values,
_ALWAYS_REFIT_BELOW = 28
_REFIT_GROWTH = 1.5  # and from then on whenever it has grown by this factor


def plan_refit(
    history: History, old: Part | None, supports: Sequence[int], reestimate: bool
) -> RefitPlan:
    """Sort a part's series into those that keep their fit, and those that need a new one.

    ``supports`` are those of the series that the shared state was learned from.
    """
    batch = history.panel.batch
    stale = np.ones(len(batch), dtype=bool)
    if old is not None:
        stale[: len(old.late)] = _needs_refit(old, history)
    if reestimate:
        stale |= ~np.isin(series_stats(batch).support, supports)
    rows = np.flatnonzero(stale)
    is_familiar = np.isin(series_stats(batch.take(rows)).support, supports)
    return RefitPlan(np.flatnonzero(~stale), rows[is_familiar], rows[~is_familiar])


def _needs_refit(old: Part, history: History) -> Array:
    """Flag the series of ``old`` whose estimates cannot serve their new history."""
    batch = history.panel.batch.take(slice(len(old.late)))
    restated = history.restated[: len(old.late)]
    skip = np.where(restated, 0, old.panel.known)
    fresh = batch.window(skip, batch.length - skip)
    stale = batch.first_step != old.panel.first
    rows = np.flatnonzero(old.ensemble.leaves_support(fresh) | (series_stats(fresh).n_negative > 0))
    # Only the whole history tells returns from a series that has become signed.
    stale[rows] |= old.ensemble.leaves_support(batch.take(rows), rows)
    status = old.ensemble.status
    n_known = old.ensemble.n_known
    is_provisional = old.late | (status >= Status.CONSTANT) | (n_known < MIN_OWN_HISTORY)
    rows = np.flatnonzero((fresh.length > 0) & is_provisional)
    stats = series_stats(batch.take(rows))
    status = status[rows]
    n_known = n_known[rows]
    has_grown = (n_known < _ALWAYS_REFIT_BELOW) | (stats.n_known >= _REFIT_GROWTH * n_known)
    can_be_modelled = np.select(
        [status == Status.CONSTANT, status == Status.SIGNED],
        [~stats.constant | restated[rows], ~stats.signed],
        (status > Status.CONSTANT) | (n_known < MIN_OWN_HISTORY),
    )
    stale[rows] |= can_be_modelled | (old.late[rows] & has_grown)
    return stale
