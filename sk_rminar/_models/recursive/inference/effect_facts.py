"""A line of a summary for each effect, in the units of the data."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.inference.components import components, effects_multiply
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.linear_trend import LinearTrend

_SIDES = {"holiday": "", "before_holiday": " the day before", "after_holiday": " the day after"}
_RECENT_STEPS = 12


def _size(value: float, multiplies: bool) -> str:
    return f"x{value:.3g}" if multiplies else f"{value:+.3g}"


def _holiday_facts(effect: Holidays, theta: Array, multiply: bool) -> dict[str, object]:
    coefs = dict(zip(effect.names, theta.tolist(), strict=True))

    def line(own: str) -> str:
        etas = {s: coefs[s] + coefs.get(f"{s}[{own}]", 0.0) for s in _SIDES if s in coefs}
        return ", ".join(
            _size(np.exp(eta) if multiply else eta, multiply) + _SIDES[side]
            for side, eta in etas.items()
        )

    seen = [name for name in effect.named if coefs[f"holiday[{name}]"]]
    return {"Holidays": line("")} | {f"  {name}": line(name) for name in seen}


def effect_facts(fit: Fitted, batch: Batch) -> dict[str, object]:
    """Describe each effect of a fit of one series, by its title."""
    spec = fit.spec
    theta = fit.theta[0]
    multiply = effects_multiply(fit)
    facts: dict[str, object] = {}
    if not fit.modelled[0]:
        return facts
    if spec.dynamics.damped_trend:
        half_life = np.log(0.5) / np.log(theta[spec.layout.trend][-1])
        level = components(fit, batch).level
        back = min(_RECENT_STEPS, len(level) - 1)
        facts["Trend"] = (
            f"damped; the level moved {(level[-1] - level[-1 - back]) / back:+.3g} a step over the last {back}, "
            f"and a forecast's slope halves in {half_life:.3g} steps"
        )
    for title, (values, _) in components(fit, batch).effects.items() if spec.effects else ():
        if title.startswith("season"):
            low = _size(values.min(), multiply)
            high = _size(values.max(), multiply)
            facts[title.capitalize()] = f"{low} to {high}" if np.ptp(values) else "no effect"
    for effect, place in zip(spec.effects, spec.effect_slices, strict=True):
        if isinstance(effect, LinearTrend):
            slope = theta[place][0]
            change = f"{100 * np.expm1(slope):+.3g}%" if multiply else f"{slope:+.3g}"
            facts["Trend"] = f"linear; {change} a step"
        elif isinstance(effect, Holidays):
            facts |= _holiday_facts(effect, theta[place], multiply)
    if spec.zero_inflated:
        facts["Extra zeros"] = f"{1 - fit.kept[0]:.1%} of the steps"
    if spec.regressors.exposure is not None:
        usual = fit.centre[0, spec.regressors.exposure_column]
        facts["Exposure"] = (
            f"{spec.regressors.exposure}; the estimates are for its mean, {usual:.6g}"
        )
    return facts
