"""A season in the variance of signed data, whose effects move the mean alone."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from sk_rminar._common import Array, covered_steps
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.rows import linearise, map_modelled
from sk_rminar._models.recursive.fitting.sample import (
    law_statistics,
)
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.weekend import Weekend

_FALSE_ALARM = 1e-3  # of a season in the variance
_SCORING_STEPS = 20  # each of which moves a log variance by at most 1


def _least_length(effect: CalendarEffect) -> int:
    period = effect.day if isinstance(effect, Weekend) else getattr(effect, "period", 0)
    return int(2 * period**1.5)


def with_seasonal_variance(fit: Fitted, sample: Batch, n_jobs: int | None) -> Fitted:
    """Regress the squared Pearson residuals on the seasons' columns, by a gamma GLM with a log link.

    A series keeps the result if Koenker's score test is clear, shrunk toward none by James and Stein's factor.
    A season needs 2√period cycles, so that a few volatile spells do not pass for a long one.
    """
    spec = fit.spec
    least = spec.by_parameter(_least_length)[spec.layout.calendar]
    is_wanted = fit.method.parameter_uncertainty and spec.observation.sampler != "structural"
    rows = np.flatnonzero(~fit.non_negative & (fit.n_known >= least[least > 0].min(initial=2**62)))
    if not (is_wanted and len(rows)):
        return fit
    season = np.zeros((len(fit), 1 + len(least)))

    def work(series: Array, own: Fitted, trimmed: Batch) -> None:
        seen = linearise(own, trimmed, slopes=False)
        n = seen.y.shape[1]
        steps = covered_steps(trimmed.first_step, trimmed.first_step + n)
        squares, used = np.zeros((2, len(own), len(steps)))
        at = np.arange(len(own)), np.searchsorted(steps, trimmed.first_step)
        for out, values in (
            (squares, seen.error**2 / seen.var.clip(own.floor[:, None])),
            (used, seen.used),
        ):
            sliding_window_view(out, n, axis=1, writeable=True)[at] = values
        x = np.vstack([np.ones(len(steps)), spec.columns(sample.context.calendar, steps)])
        free = np.insert((least > 0) & (least <= own.n_known[:, None]), 0, True, axis=1)
        season[rows[series]] = _log_variance(squares, used, x, free) / 2

    map_modelled(work, fit.take(rows), sample.take(rows), n_jobs)
    if not len(found := np.flatnonzero(season.any(axis=1))):
        return fit
    own = replace(fit.take(found), variance_season=season[found])
    if spec.observation.is_fitted and not fit.method.pooled:
        own.law_statistics = law_statistics(own, sample.take(found), n_jobs)
    return fit.with_rows(found, own)


@np.errstate(divide="ignore", invalid="ignore")
def _log_variance(squares: Array, used: Array, x: Array, free: Array) -> Array:
    """By series, the coefficients on its ``free`` rows of ``x``, each with a standard normal prior."""
    n = used.sum(axis=1, keepdims=True)
    excess = np.nan_to_num(squares * n / squares.sum(axis=1, keepdims=True) - used)
    dispersion = np.fmax((excess**2).sum(axis=1, keepdims=True) / n, 1)
    is_new = np.r_[True, (used[1:] != used[:-1]).any(axis=1)]  # most series share their rows
    information = ((x * used[is_new, None]) @ x.T)[np.cumsum(is_new) - 1]
    information *= free[:, None] & free[..., None]
    inverse = np.linalg.inv(information + dispersion[..., None] * np.eye(len(x)))
    score = excess @ x.T * free
    statistic = np.einsum("si,sij,sj->s", score, inverse, score) / dispersion[:, 0]
    freedom = free.sum(axis=1) - 1
    out = np.zeros(free.shape)
    if len(rows := np.flatnonzero(statistic > chdtri(freedom, _FALSE_ALARM))):
        used, free, inverse, dispersion = (a[rows] for a in (used, free, inverse, dispersion))
        target = used + (1 - freedom / statistic)[rows, None] * excess[rows]
        for _ in range(_SCORING_STEPS):
            score = (target * np.exp(-out[rows] @ x) - used) @ x.T * free - dispersion * out[rows]
            step = (inverse @ score[..., None])[..., 0]
            out[rows] += step / np.abs(step @ x * used).max(axis=1, keepdims=True, initial=1)
    return out
