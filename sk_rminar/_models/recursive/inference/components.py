"""One series' fitted mean, taken apart into its level and its effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.closures import closure_period, phases_of
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._spec.effects.linear_trend import LinearTrend


class Component(NamedTuple):
    values: Array
    multiplies: bool  # otherwise it is added to the level


class Components(NamedTuple):
    """The one-step mean is the level plus the effects that add, times those that multiply."""

    times: pd.Index
    y: Array
    level: Array  # with the trend
    effects: dict[str, Component]  # by title


def effects_multiply(fit: Fitted) -> bool:
    return bool(fit.non_negative[0]) or fit.spec.dynamics.log_link


def _regressor_components(fit: Fitted, trimmed: Batch) -> dict[str, Component]:
    regressors = fit.spec.regressors
    if not regressors.labels:
        return {}
    found = {}
    x = trimmed.exog[trimmed.exog_start[0] :][: trimmed.length[0]]
    centre = fit.centre[0]
    x = np.where(np.isnan(x), centre, x)
    own = np.arange(len(centre)) != regressors.exposure_column
    if regressors.names:
        terms = x if regressors.inner else x - centre
        eta = terms[:, own] @ fit.theta[0, fit.spec.layout.regressors]
        multiplies = fit.spec.dynamics.log_link if regressors.inner else effects_multiply(fit)
        found["regressors"] = Component(np.exp(eta) if multiplies else eta, multiplies)
    if regressors.exposure is not None:
        found["exposure"] = Component(x[:, ~own][:, 0] / (centre[~own][0] or 1.0), True)
    return found


def components(fit: Fitted, batch: Batch) -> Components:
    """Take apart the fitted mean of one series, over its sample."""
    spec = fit.spec
    trimmed = fit.trim(batch)
    seen = run_filter(fit, batch)
    calendar = batch.context.calendar
    steps = trimmed.first_step[0] + np.arange(len(seen.y))
    level = np.exp(seen.level) if spec.dynamics.log_link else seen.level
    multiply = effects_multiply(fit)
    found = _regressor_components(fit, trimmed)
    if spec.regressors.inner and (inner := found.get("regressors")):  # the filter's level has them
        level = level / inner.values if inner.multiplies else level - inner.values
    sums: dict[str, Array] = {}
    for effect, place in zip(spec.effects, spec.effect_slices, strict=True):
        columns = effect.columns(calendar, steps)
        if effect.centred:
            columns = columns - columns.mean(axis=1, keepdims=True)
        eta = fit.theta[0, place] @ columns
        if not isinstance(effect, LinearTrend):
            sums[effect.title] = sums.get(effect.title, 0.0) + eta
        elif not multiply:
            level = level + eta
        else:
            level = level * np.exp(eta)
            if (added := found.get("regressors")) and not added.multiplies:
                found["regressors"] = Component(added.values * np.exp(eta), False)
    if fit.closed is not None and fit.closed_share is not None and fit.closed[0]:
        closed = fit.closed[0] >> phases_of(spec, calendar, steps) & 1
        sums[f"season {closure_period(spec)}"] += np.log(fit.closed_share[0]) * closed
    titles = sorted(sums, key=lambda title: not title.startswith("season"))
    timed = {t: Component(np.exp(sums[t]) if multiply else sums[t], multiply) for t in titles}
    return Components(calendar.times(steps), seen.y, level, timed | found)
