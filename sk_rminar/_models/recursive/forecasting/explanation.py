"""The stages of a recursive model's forecast."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._forecast import stages
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.fitting.closures import phases_of
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.spec import Spec

_MOST_PHASES = 2000  # over which a season is averaged; a longer one is sampled


def columns_titled(spec: Spec, title: str) -> Array:
    """Flag the calendar's columns of the effects whose title starts so."""
    return np.array([e.title.startswith(title) for e in spec.effects for _ in e.names], dtype=bool)


def one_cycle(spec: Spec, calendar: Calendar) -> Array:
    """Steps that cover each season evenly."""
    longest = round(max((e.period for e in spec.effects if isinstance(e, Season)), default=1))
    if longest <= _MOST_PHASES:
        return calendar.anchor_step + np.arange(longest)
    golden = (np.sqrt(5) - 1) / 2  # whose multiples fall evenly on the shorter seasons too
    return calendar.anchor_step + np.unique(
        np.arange(_MOST_PHASES) * golden % 1 * longest // 1
    ).astype(int)


def _effect(fit: Fitted, calendar: Calendar, steps: Array, title: str) -> Array:
    """By series, the summed effects of one title at its ``steps``, which may be one row for all."""
    spec = fit.spec
    chosen = columns_titled(spec, title)
    if not chosen.any():
        return np.zeros((len(fit), steps.shape[1]))
    distinct, which = np.unique(steps, return_inverse=True)
    effect = (
        fit.theta[:, spec.layout.calendar][:, chosen] @ spec.columns(calendar, distinct)[chosen]
    )
    if title == "season" and fit.closed is not None and fit.closed_share is not None:
        closed = fit.closed[:, None] >> phases_of(spec, calendar, distinct) & 1
        effect += np.log(np.where(closed, fit.closed_share[:, None], 1.0))
    return np.take_along_axis(effect, which.reshape(steps.shape), axis=1)


def recursive_stages(
    request: Request, fit: Fitted, mean: Array, forecast: Callable[[Request, Fitted], Predictive]
) -> Array:
    """Forecast with the usual regressors, and give them their future values one at a time.

    So a regressor within the recursion also gets what it carries over to later steps. The
    calendar's effects act outside it, and are taken off.
    """
    fit = fit.take(request.owner)
    history = request.history
    calendar = history.context.calendar
    adds = ~(fit.non_negative | fit.spec.dynamics.log_link)
    out = stages.level_only(mean, history)
    if width := len(history.context.regressors):
        positions = request.known[:, None] + np.arange(request.steps.max())
        planned = request.batch.regressors_at(request.owner[:, None], positions, request.future)
        usual = stages.usual_regressors(history)
        exposure = fit.spec.regressors.exposure_column
        if exposure >= 0:
            usual[:, exposure] = fit.centre[:, exposure]
        future = np.repeat(usual[:, None], planned.shape[1], axis=1)
        own = replace(request, batch=history, owner=np.arange(len(history)), future=future)
        out[:] = forecast(own, fit).mean()[..., None]
        for column in sorted(range(width), key=lambda column: column == exposure):
            if (future[..., column] != planned[..., column]).any():
                future[..., column] = planned[..., column]
                stage = stages.EXPOSURE if column == exposure else stages.FIRST_REGRESSOR + column
                out[..., stage:] = forecast(own, fit).mean()[..., None]
    steps = history.first_step[:, None] + request.positions
    season = _effect(fit, calendar, steps, "season")
    cycle = _effect(fit, calendar, one_cycle(fit.spec, calendar)[None], "season")
    season[~adds] -= np.log(np.exp(cycle[~adds]).mean(axis=1, keepdims=True))
    holidays = _effect(fit, calendar, steps, "holidays")
    for stage, effect in ((stages.SEASON, season), (stages.HOLIDAYS, holidays)):
        out[adds, :, :stage] -= effect[adds, :, None]
        out[~adds, :, :stage] /= np.exp(effect[~adds, :, None])
    return stages.ending_at(out, mean, adds)
