"""The share of extra zeros, found in turn with the other parameters.

It solves Σ (1[y = 0] / P(0) - 1) = 0, which is the likelihood's equation given the law of the other
values. The sums add up over series, so a pool can share one share.
"""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.status import Status
from sk_rminar._forecast.count_law import log_counted, moments_without_zeros
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._models.recursive.fitting.rows import Linearisation, linearise, map_modelled
from sk_rminar._spec.families import Model

MOST_SHARE = 0.99
_LEAST_SHARE = 1e-6  # at 0 the search would stay there
_NEGLIGIBLE_SHARE = 1e-4
_MAX_TURNS = 40
_LONGEST_STEP = 0.2
_LONGEST_FALL = 0.9  # of the share, in one step
_MAX_REPEAT = 0.6  # of the last step, that a step is lengthened for repeating
_LEAST_GAIN = 0.1
_MOST_GAIN = 20.0


class ShareSearch(NamedTuple):
    share: Array
    last_step: Array
    gain: Array  # on the steps, since the other parameters take back a part of each


def chance_of_zero(rows: Linearisation, share: Array) -> Array:
    """Return P(0) by series and point, under the law of the values that are no extra zeros."""
    used = rows.used
    out = np.ones(rows.y.shape)
    share = np.broadcast_to(share[:, None], used.shape)[used]
    mean, var = moments_without_zeros(np.maximum(rows.mean[used], 0.0), rows.var[used], share)
    out[used] = np.exp(log_counted(np.zeros(len(mean)), mean, var, rows.bound(used)))
    return out


def zero_equations(fit: Fitted, batch: Batch, n_jobs: int | None) -> Array:
    """Linearisation over the series: the sum of 1[y = 0] / P(0), how fast it falls as the share rises, and
    the number of points, which it should equal."""
    out = np.zeros((3, len(fit)))

    def work(places: Array, own: Fitted, trimmed: Batch) -> None:
        rows = linearise(own, trimmed, slopes=False)
        share = 1 - own.kept
        rest = 1 - chance_of_zero(rows, share)
        chance = np.maximum(1 - own.kept[:, None] * rest, _LEAST_SHARE)
        zeros = rows.times * (rows.y == 0) / chance
        out[:, places] = np.sum([zeros, zeros * rest / chance, rows.times], axis=2)

    map_modelled(work, fit, batch, n_jobs)
    return out


def moved_equations(equations: Array, change: float) -> Array:
    """Move the sums of data that are no longer held to a changed share, along a hyperbola."""
    total, fall, n = equations
    ratio = max(1 + change * fall / max(total, 1e-300), _LEAST_SHARE)
    return np.array([total / ratio, fall / ratio**2, n])


def next_share(search: ShareSearch, equations: Array, tol: float) -> tuple[ShareSearch, Array]:
    """A Newton step on the equation times the share, which is concave; and whether it was short."""
    share, last_step, gain = search
    total, fall, n = equations
    value = total - n
    step = share * value / np.maximum(share * fall - value, np.abs(value) + 1e-300)
    repeated = step / np.where(last_step == 0, np.inf, last_step)
    gain = np.clip(gain / (1 - np.minimum(repeated, _MAX_REPEAT)), _LEAST_GAIN, _MOST_GAIN)
    target = share + np.clip(
        gain * step, -np.minimum(_LONGEST_FALL * share, _LONGEST_STEP), _LONGEST_STEP
    )
    target = np.clip(target, _LEAST_SHARE, np.minimum((1 + share) / 2, MOST_SHARE))
    return ShareSearch(target, step, gain), np.abs(target - share) < tol


def reported_share(share: Array) -> Array:
    return np.where(share < _NEGLIGIBLE_SHARE, 0.0, share)


def fit_with_zeros(model: Model, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Fit each series with its own share of extra zeros, starting from all its zeros."""
    facts = series_stats(batch, n_jobs)
    n = len(batch)
    share = np.minimum(1 - facts.n_nonzero / np.maximum(facts.n_known, 1), MOST_SHARE)
    search = ShareSearch(share, np.zeros(n), np.ones(n))
    tol = max(model.method.tol / 10, 1e-7)
    fit = own = fit_local(model, batch, n_jobs, share)
    rows = np.arange(n)
    for _ in range(_MAX_TURNS):
        search, converged = next_share(search, zero_equations(own, batch.take(rows), n_jobs), tol)
        going = ~converged & own.modelled
        if not len(rows := rows[going]):
            break
        search = ShareSearch._make(column[going] for column in search)
        own = fit_local(model, batch.take(rows), n_jobs, search.share)
        fit = fit.with_rows(rows, own)
    fit.status[rows[fit.modelled[rows]]] = Status.NOT_CONVERGED
    fit.zero_share = reported_share(1 - fit.kept)
    return fit
