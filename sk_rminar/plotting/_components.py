"""The figure of a fit's level and effects."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.part import Part
from sk_rminar._forecast import stages
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.direct.explanation import (
    centred_means,
    input_effects,
    plain_means,
    seasons_ahead,
)
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.inputs.terms import Runs
from sk_rminar._models.recursive.estimates import fit_of
from sk_rminar._models.recursive.inference.components import Component, Components, components
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._sktime.results import part_of
from sk_rminar._spec.effects.season import Season
from sk_rminar.plotting._axes import GUIDE, MODEL, legend, prepare, stacked_axes, time_axis

_CYCLES = 3  # of a season; all those of a long sample would fill the axes with ink
_SEASON_AHEAD = "season, in the forecast"


def _nested_seasons_merged(found: Components, periods: dict[str, float]) -> Components:
    """Merge each season that repeats within a longer one into that one.

    Apart they mislead: the weekend's own shape is spent on undoing that of the working day.
    """
    effects = dict(found.effects)
    for title in sorted(periods, key=periods.__getitem__):
        longer = [t for t, p in periods.items() if p > periods[title] and p % periods[title] == 0]
        if longer:
            inner, multiplies = effects.pop(title)
            outer = effects[longer[0]].values
            joined = inner * outer if multiplies else inner + outer
            effects[longer[0]] = Component(joined, multiplies)
    return found._replace(effects=effects)


def _seasons_normalised(found: Components, periods: dict[str, float]) -> Components:
    """Rescale seasonal factors to average 1. The fit centres their logs, which quiet hours pull down."""
    effects = dict(found.effects)
    scale = 1.0
    for title, (values, multiplies) in found.effects.items():
        if title in periods and multiplies:
            effects[title] = Component(values / values.mean(), True)
            scale = scale * values.mean()
    for title, (values, multiplies) in found.effects.items():
        if not multiplies:
            effects[title] = Component(values * scale, False)
    return found._replace(level=found.level * scale, effects=effects)


def _heaviest_member(fitted: Part, row: int) -> tuple[RecursiveMember | DirectMember, float]:
    """The member with the most weight in a series' next forecast, for that series alone; and its weight."""
    rows = np.array([row])
    batch = fitted.panel.batch
    request = Request(batch, rows, batch.length[rows], np.ones((1, 1), np.int64))
    weights = [float(weight.sum()) for _, weight in fitted.ensemble.case_weights(request)]
    member = fitted.ensemble.members[int(np.argmax(weights))]
    if not isinstance(member, RecursiveMember | DirectMember):
        raise TypeError(
            "Components are those of a recursive model of one series, or of the direct forecaster. "
            "For the vector model, use plot_contributions or plot_explanation."
        )
    return member.select(rows), max(weights)


def _direct_components(filters: Filters, batch: Batch) -> tuple[Components, pd.Index]:
    """The level and the inputs over the sample, and the season ahead, with its times."""
    scaling = filters.scaling
    seasons = filters.seasons
    n = int(batch.length[0])
    positions = np.arange(n)[None]
    one_step = plain_means(filters, batch, positions, positions, None)[0]
    known = ~np.isnan(one_step)
    level = one_step.copy()
    if known.sum() > seasons.week:
        level[known] = centred_means(one_step[None, known], seasons.week)[0]
    multiplies = not scaling.signed
    effects = {}
    has_long = 0 < seasons.n_phases[1] <= n
    ahead = np.arange(1, max(_CYCLES * seasons.week, seasons.long_lag * has_long) + 1)
    if seasons.week > 1:
        season = seasons_ahead(filters, batch, batch.length, ahead[None], None)[0]
        effects[_SEASON_AHEAD] = Component(season, multiplies)
        if has_long and seasons.long_lag > seasons.week:  # which the level must not show again
            long = np.resize(season[: seasons.long_lag], 3 * seasons.long_lag)
            phase = ((positions[0] - n) % seasons.periods[1]).astype(int)
            long = centred_means(long[None], seasons.week)[0, seasons.long_lag + phase]
            level = stages.ratio(level, long) if multiplies else level - long
    inputs = input_effects(scaling, batch, Runs.of(batch))
    by_title = {title: inputs[:, stage] for title, stage in stages.BY_TITLE.items()}
    by_title["regressors"] = inputs[:, : stages.HOLIDAYS].sum(axis=1)
    for title, effect in by_title.items():
        if effect.any():
            effects[title] = Component(np.exp(effect) if multiplies else effect, multiplies)
    if scaling.exposure is not None:
        exposure = batch.regressors_at(*Runs.of(batch).points(), None, scaling.exposure)
        usual = stages.usual_exposure(batch, scaling.exposure)
        effects["exposure"] = Component(exposure / usual, True)
    times = batch.context.calendar.times(batch.first_step[0] + np.arange(n + len(ahead)))
    y = batch.values[batch.start[0] : batch.stop[0]]
    return Components(times[:n], y, level, effects), times[n:]


def plot_components(forecaster: Any, ax: Any = None, series: Any = None) -> Array:
    """Draw the level with its trend, each season, the holidays, the regressors and the exposure.

    The one-step mean is the level plus the effects labelled "Added", times those labelled
    "Factor". A season is drawn over its last three cycles, and the rest over the whole sample.
    A season's factors average 1. One that repeats within a longer one, as the day does within the
    week, is drawn as part of that.

    Parameters
    ----------
    forecaster : fitted forecaster of this package
        Any but the vector model. Of the automatic forecaster, the member with the larger weight
        is drawn. The direct forecaster's seasons are drawn as one, over the steps ahead.
    ax : array of matplotlib axes, optional
        One for each component that the fit has.
    series : label, optional
        On a panel, the series.

    Returns
    -------
    numpy.ndarray of matplotlib axes
        From top to bottom.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from sk_rminar import RMINARForecaster, plotting
    >>> model = RMINARForecaster(sp=12, trend="linear").fit(load_airline())
    >>> [ax.get_title("left") for ax in plotting.plot_components(model)]
    ['Level', 'Season 12']
    """
    fitted = part_of(forecaster)
    row = fitted.position(series)
    member, weight = _heaviest_member(fitted, row)
    if not member.fit.n_known[0]:
        raise ValueError("This series has no known value, so it has no components. Name another.")
    if isinstance(member, DirectMember):
        found, future = _direct_components(member.fit.filters, fitted.panel.batch.take(member.rows))
        periods = {}
    else:
        fit, batch = fit_of(fitted, series)
        periods = {e.title: e.period for e in fit.spec.effects if isinstance(e, Season)}
        found = _seasons_normalised(
            _nested_seasons_merged(components(fit, batch), periods), periods
        )
    parts = ["level", *found.effects]
    axes = stacked_axes(ax, parts, (9, 1 + 1.8 * len(parts)))
    top = prepare(axes[0], "Level")
    x = time_axis(top, found.times)
    top.plot(x, found.y, color="0.75", lw=0.6, label="Observed")
    top.plot(x, found.level, color=MODEL, lw=1.2, label="Level")
    legend(top)
    for panel, (title, effect) in zip(axes[1:], found.effects.items(), strict=True):
        shown = slice(-int(_CYCLES * periods.get(title, len(effect.values))), None)
        prepare(panel, title.capitalize(), ylabel="Factor" if effect.multiplies else "Added")
        times = future if title == _SEASON_AHEAD else found.times[shown]
        panel.plot(time_axis(panel, times), effect.values[shown], color=MODEL, lw=1.0)
        panel.axhline(float(effect.multiplies), color=GUIDE, lw=0.6, ls="--", zorder=1)
    if weight < 1:
        kind = "direct forecaster" if isinstance(member, DirectMember) else "recursive model"
        axes[-1].set_xlabel(f"Of the {kind}, which has {weight:.0%} of the weight")
    return axes
