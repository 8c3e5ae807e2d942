"""The effect of a change at a known time: an interrupted time series, with or without controls."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells, check_number
from sk_rminar._data.missing_codes import without_codes
from sk_rminar._data.panel import Panel
from sk_rminar._data.rows import place_name
from sk_rminar.interventions._controls import control_sets
from sk_rminar.interventions._counterfactual import DRAWS, Counterfactual
from sk_rminar.interventions._design import Observed
from sk_rminar.interventions._reading import read_series, read_values, step_from
from sk_rminar.interventions._screening import screened, screened_regressors
from sk_rminar.interventions._structural import Structural

_LEAST_BEFORE = 8  # known values, from which to learn how the series varies
_AGREEMENT = (0.05, 0.95)  # quantiles of the average effect, between which a step must lie
# A step that may be none must lie nearer: a gradual effect passes for such a step and drift.
_CLOSE_AGREEMENT = (0.15, 0.85)
# Quantiles of a step, which are on one side of 1 unless it may be none.
_CLEAR_STEP = (0.025, 0.975)
_AVERAGE_NOTE = "The effect is not one lasting step, so the ratio is its average."
_STEP_NOTE = (
    "The ratio is a step fitted to the values on both sides of the change. The totals compare with\n"
    "a forecast from those before it, so the two can differ, even in sign."
)


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """What :func:`effect` found.

    Attributes
    ----------
    ratio, lower, upper : float
        The rate from ``time`` on, over what it would have been, and the ends of its interval.
        It is the size of a lasting step if ``is_step``, and otherwise the average effect: the
        observed total over the counterfactual one.
    averted : float
        The counterfactual total less the observed one, over the known values from ``time`` on.
        It is negative if the change added cases. It does not come from a step's ``ratio``, and
        can disagree with that in sign where the effect is unclear.
    averted_interval : tuple of float
        Its interval, which assumes nothing about the shape of the effect.
    counterfactual : pandas.Series
        From ``time`` on, the mean that the series would have had without the change. It is
        forecast from the values before ``time``, with the controls and regressors.
    band : pandas.DataFrame
        At those times, the ``lower`` and ``upper`` ends of an interval for the value that it would
        have had.
    y, fitted : pandas.Series
        The series, with NaN for the values left out, and its fitted mean with the change.
    time : label
        The first time that the change acts on.
    level : float
        Of the intervals.
    is_step : bool
        Whether the data agree with one lasting step.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import interventions
    >>> y = pd.Series(np.random.default_rng(0).poisson([50] * 60 + [35] * 40))
    >>> found = interventions.effect(y, 60)
    >>> low, high = found.averted_interval
    >>> low < 15 * 40 < high, len(found.counterfactual)
    (True, 40)
    """

    ratio: float
    lower: float
    upper: float
    averted: float
    averted_interval: tuple[float, float]
    counterfactual: pd.Series
    band: pd.DataFrame
    y: pd.Series
    fitted: pd.Series
    time: Any
    level: float
    is_step: bool

    def __repr__(self) -> str:
        after = self.y.iloc[-len(self.counterfactual) :]
        observed = after.sum()
        largest = max(observed, observed + self.averted)
        digits = max(2 - int(np.floor(np.log10(largest))), 0)
        amounts = (self.averted, *self.averted_interval, observed, observed + self.averted)
        averted, low, high, seen, expected = (f"{amount:,.{digits}f}" for amount in amounts)
        note = _STEP_NOTE if self.is_step else _AVERAGE_NOTE
        interval = f"{100 * self.level:g}% interval"
        return (
            f"Effect from {after.index.astype(str)[0]} on, over {after.count():,} values\n"
            f"Rate ratio  {self.ratio:.3g} ({interval} {self.lower:.3g} to {self.upper:.3g}), "
            f"a change of {self.ratio - 1:+.1%}\n"
            f"Averted     {averted} ({interval} {low} to {high})\n"
            f"Observed    {seen}, against {expected} without the change\n{note}"
        )


def effect(
    y: Any,
    time: Any,
    X: Any = None,
    controls: Any = None,
    level: float = 0.95,
    gaps: str = "unknown",
) -> Effect:
    """Estimate by what factor a change at a known time multiplied the rate of a series of counts.

    The model has the seasons of the dates, overdispersion, and perhaps a trend, serial dependence
    and a drifting level. Results are averaged over those, so that the intervals allow for what the
    data cannot rule out. The counterfactual, and so the cases averted, are forecast from the values
    before the change. The ratio is that of a lasting step or, if the data contradict one, the average
    effect. Lone outliers and codes such as -99 are read as unknown, with a warning, in ``X`` too.

    Parameters
    ----------
    y : pandas.Series
        Counts or rates, indexed by time as for a forecaster. NaN is an unknown value.
    time : label
        When the change came, such as "1983-02". It acts on every time of ``y`` that is not earlier.
        A period stands for its start, so on months "1983-01-31" acts from February on.
    X : pandas.DataFrame, optional
        Regressors of the log rate that the change did not affect, at all the times of ``y``.
    controls : pandas.Series or pandas.DataFrame, optional
        Series of counts that the change did not affect. Those that move with ``y`` narrow the interval.
    level : float, default 0.95
        Of the intervals.
    gaps : {"unknown", "zero", "error"}, default "unknown"
        What a time without a row in ``y`` means.

    Returns
    -------
    Effect

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import interventions
    >>> months = pd.period_range("2015-01", periods=100, freq="M")
    >>> y = pd.Series(np.random.default_rng(0).poisson([50] * 60 + [35] * 40), months)
    >>> found = interventions.effect(y, "2020-01")
    >>> found.lower < 0.7 < found.upper < 1
    True
    """
    level = check_number("level", level, 0.01, 0.999)
    y, X = read_series(y, X)
    panel = without_codes(Panel.from_sktime(y, X, gaps))
    if len(panel.labels) > 1:
        raise ValueError(
            f"y has {len(panel.labels):,} series. Pass the one that the change affected, and any "
            "others as controls."
        )
    first = step_from(panel, time, "time")
    steps = panel.first[0] + np.arange(panel.known[0])
    after = steps >= first
    check_cells(float(DRAWS) * len(steps), "The counterfactual's draws", 80)
    panel = screened_regressors(panel)
    batch = screened(panel.batch, "y", int(after.argmax()))
    known = ~np.isnan(batch.values + (panel.exog.sum(axis=1) if panel.exog.size else 0))
    if (known & ~after).sum() < _LEAST_BEFORE or not (known & after).any():
        raise ValueError(
            f"y{' with X' * (X is not None)} has {(known & ~after).sum()} known values before "
            f"{place_name(None, panel.calendar, 0, first)}, and {(known & after).sum()} from then on. "
            f"An effect needs at least {_LEAST_BEFORE} and 1."
        )
    data = Observed.of(batch, n_seen=(known & ~after).sum())
    if not np.nansum(data.y):
        raise ValueError("y is zero throughout, so it has no rate to compare.")
    step = after[:, None].astype(float)
    if data.has(step):
        raise ValueError("X already marks the times after the change. Leave that column out.")
    if controls is not None:
        given = read_values(controls, "controls", y)
        data = replace(data, controls=control_sets(given, panel, data, after))
    series = pd.Series(panel.values[0], panel.calendar.times(steps), name=getattr(y, "name", None))
    return _summarise(Structural.fit(data, step), series.where(known), after, level)


def _summarise(model: Structural, y: pd.Series, after: Array, level: float) -> Effect:
    data = model.data
    ends = [(1 - level) / 2, (1 + level) / 2]
    rng = np.random.default_rng(0)
    without = Counterfactual.of(model, after, rng)
    seen = data.y[after]
    known = data.known[after]
    ratios = without.ratios(seen, rng)
    step = np.exp(model.quantiles(-1, [0.5, *ends]))
    is_clear = model.quantiles(-1, _CLEAR_STEP).prod() > 0
    least, most = np.quantile(ratios, _AGREEMENT if is_clear else _CLOSE_AGREEMENT)
    is_step = bool(least <= step[0] <= most) and without.is_proportional(seen, rng)
    ratio, lower, upper = (step if is_step else np.quantile(ratios, [0.5, *ends])).tolist()
    totals = (without.counts - seen)[:, known].sum(axis=1) * data.unit
    band = np.quantile(without.counts, ends, axis=0).T
    found = model.posterior
    fixed = found.coef @ model.design.columns.T
    predictor = found.weight @ (fixed + model.for_estimates.latent(model.response - fixed))
    times = y.index[after]
    return Effect(
        ratio,
        lower,
        upper,
        float(np.nansum(without.mean - seen) * data.unit),
        tuple(np.quantile(totals, ends).tolist()),
        pd.Series(without.mean * data.unit, times, name="counterfactual"),
        pd.DataFrame(band * data.unit, times, ["lower", "upper"]),
        y,
        pd.Series(np.exp(predictor) * data.unit, y.index, name="fitted"),
        times[0],
        level,
        is_step,
    )
