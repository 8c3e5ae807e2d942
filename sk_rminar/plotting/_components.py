"""The figure of a fit's level and effects."""

from typing import Any

from sk_rminar._common import Array
from sk_rminar._models.recursive.estimates import fit_of
from sk_rminar._models.recursive.inference.components import Component, Components, components
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._sktime.results import part_of
from sk_rminar._spec.effects.season import Season
from sk_rminar.plotting._axes import GUIDE, MODEL, legend, prepare, stacked_axes, time_axis

_CYCLES = 3  # of a season; all those of a long sample would fill the axes with ink


def _nested_joined(found: Components, periods: dict[str, float]) -> Components:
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


def _through_the_data(found: Components, periods: dict[str, float]) -> Components:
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


def plot_components(forecaster: Any, ax: Any = None, series: Any = None) -> Array:
    """Draw the level with its trend, each season, the holidays, the regressors and the exposure.

    The one-step mean is the level plus the effects labelled "Added", times those labelled
    "Factor". A season is drawn over its last three cycles, and the rest over the whole sample.
    A season's factors average 1. One that repeats within a longer one, as the day does within the
    week, is drawn as part of that.

    Parameters
    ----------
    forecaster : fitted forecaster of this package
        One with a recursive model, so not :class:`~sk_rminar.DirectRMINARForecaster`.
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
    if not fitted.ensemble.of_kind(RecursiveMember).members:
        raise TypeError(
            f"Components are those of a recursive model, and {type(forecaster).__name__} has none. "
            "Use its summary() or plot_fit, or fit RMINARForecaster with the same effects."
        )
    fit, batch = fit_of(fitted, series)
    if not fit.n_known[0]:
        raise ValueError("This series has no known value, so it has no components. Name another.")
    periods = {e.title: e.period for e in fit.spec.effects if isinstance(e, Season)}
    found = _through_the_data(_nested_joined(components(fit, batch), periods), periods)
    parts = ["level", *found.effects]
    axes = stacked_axes(ax, parts, (9, 1 + 1.8 * len(parts)))
    top = prepare(axes[0], "Level")
    x = time_axis(top, found.times)
    top.plot(x, found.y, color="0.75", lw=0.6, label="Observed")
    top.plot(x, found.level, color=MODEL, lw=1.2, label="Level")
    legend(top)
    for panel, (title, effect) in zip(axes[1:], found.effects.items(), strict=True):
        shown = slice(-int(_CYCLES * periods.get(title, len(x))), None)
        prepare(panel, title.capitalize(), ylabel="Factor" if effect.multiplies else "Added")
        panel.plot(time_axis(panel, found.times[shown]), effect.values[shown], color=MODEL, lw=1.0)
        panel.axhline(float(effect.multiplies), color=GUIDE, lw=0.6, ls="--", zorder=1)
    return axes
