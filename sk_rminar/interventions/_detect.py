"""The search for interventions at unknown times."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from sk_rminar._common import MAX_TERMS, Array, check_number, check_whole
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._warnings import warn
from sk_rminar.interventions._null_model import Intervention, NullModel, kind_of, read_deltas
from sk_rminar.interventions._robust_null import Null, null_for
from sk_rminar.interventions._score_test import MAX_BOOT
from sk_rminar.interventions._statistics import bootstrap_pvalue

# Each kind's largest statistic is measured against this quantile of its own, so that the kinds share
# the false alarms about equally.
_SCALE_QUANTILE = 0.9
_REVISED_STEPS = 5  # further away, a find would move to another event
_BRACKET = 5.0  # standard errors beyond 0 and the estimate, within which an interval ends
_LEVELS = (0.5, 0.025, 0.975)  # of an effect and the ends of its interval


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """What :func:`detect` found.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each intervention, in the order found: its ``time``, ``kind`` and ``delta``, its
        ``effect`` in the fit with all of them, the ``statistic`` and ``pvalue`` of the search that
        found it, and the ``lower`` and ``upper`` ends of the effect's 95% interval. The effect and
        its interval allow for having been found. It is the log of the factor on the mean, or on
        signed data what is added. With ``robust=False`` it is a regressor's coefficient.
    pvalue_left : float
        Of the strongest candidate in the last search.
    statistics : pandas.DataFrame
        Those of the first search, by time and ``delta``.
    thresholds : pandas.Series
        By ``delta``, what a statistic had to exceed in the first search.
    means : pandas.DataFrame
        By time: ``y``, and the fitted means ``before`` and ``after`` adding the interventions.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions
    >>> y = pd.Series(np.random.default_rng(0).poisson([5] * 60 + [12] * 40))
    >>> found = interventions.detect(INGARCHForecaster(q=0).fit(y))
    >>> X = found.regressors(range(103))
    >>> INGARCHForecaster(q=0).fit(y, X).predict([1, 2, 3], X).gt(10).all().item()
    True
    """

    table: pd.DataFrame
    pvalue_left: float
    statistics: pd.DataFrame
    thresholds: pd.Series
    means: pd.DataFrame
    _signs: Array = field(default_factory=lambda: np.zeros(0))
    _calendar: Calendar = Calendar(pd.Index([0]), 0)

    def __repr__(self) -> str:
        found = self.table.to_string(index=False, float_format="{:.4g}".format)
        left = f"The strongest candidate left has the p-value {self.pvalue_left:.3g}."
        return f"{found if len(self.table) else 'No interventions.'}\n{left}"

    def regressors(self, times: Any = None) -> pd.DataFrame:
        """A column for each intervention, as ``X`` for a new fit and its forecasts.

        INGARCH with ``link="identity"`` has no negative coefficients, so there the column of a
        drop is negative.

        Parameters
        ----------
        times : index, optional
            Past or future times. By default, those of the fit.
        """
        index = self.means.index if times is None else pd.Index(times)
        steps = self._calendar.steps(index)
        columns = {}
        table = self.table
        for time, delta, sign in zip(table["time"], table["delta"], self._signs, strict=True):
            start = pd.Index([time])
            name = kind_of(delta) + f" {delta:g}" * (0 < delta < 1) + f" at {start.astype(str)[0]}"
            columns[name] = Intervention(self._calendar.steps(start)[0], delta, sign).column(steps)
        return pd.DataFrame(columns, index)


class _SearchResult(NamedTuple):
    """The outcome of one search over all the candidates."""

    statistics: Array  # by delta and place
    thresholds: Array
    best: Intervention
    statistic: float
    pvalue: float
    threshold: float  # that this statistic had to exceed


def _search(
    model: Null, places: Array, deltas: Array, found: list[Intervention], n_boot: int, level: float
) -> _SearchResult:
    """Test all the candidates against a parametric bootstrap of their largest statistic."""
    statistics = model.scan(places, deltas, n_boot, len(found))
    for one in found:  # an effect at its bound keeps a score
        statistics[:, (deltas == one.delta)[:, None] & (places == one.place)] = 0.0
    largest = statistics.max(axis=2)
    scale = np.maximum(np.quantile(largest, _SCALE_QUANTILE, axis=0), 1e-300)
    simulated = np.sort((largest[1:] / scale).max(axis=1))
    pvalues = bootstrap_pvalue(largest[0] / scale, simulated)
    needed = np.r_[simulated, np.inf][len(simulated) - int(level * (len(simulated) + 1) + 1e-9)]
    kind = int(pvalues.argmin())
    significant = pvalues <= level
    best = Intervention(int(places[statistics[0, kind].argmax()]), float(deltas[kind]))
    if significant.any():
        best = model.best_of(places, deltas[significant])
        kind = int(np.searchsorted(deltas, best.delta))
    thresholds = needed * scale
    outcome = (largest[0, kind], pvalues[kind], thresholds[kind])
    return _SearchResult(statistics[0], thresholds, best, *outcome)


def _places(model: NullModel, times: Any) -> Array:
    """List where an intervention may begin. A step at the fit's first row would be its intercept."""
    usable = np.flatnonzero(run_filter(model.fit, model.batch).used)[1:]
    places = usable if times is None else np.intersect1d(usable, model.places(times))
    if not len(places):
        raise ValueError("The fit uses no value at these times but its first. Give later times.")
    return places


def detect(
    forecaster: Any,
    delta: Any = (0.0, 0.8, 1.0),
    times: Any = None,
    external: bool | None = None,
    level: float = 0.05,
    n_boot: int = 199,
    max_interventions: int = 20,
    series: Any = None,
    robust: bool | None = None,
) -> Detection:
    """Find spikes, fading shifts and steps at unknown times, one after another until none is left.

    Each search takes the largest score statistic over all times and kinds. Its p-value comes from
    the same search on series simulated under the null. If it is significant, the likeliest
    intervention joins the model as a regressor, and the search runs again. Earlier finds are revised
    beside each new one, and dropped at the end if they have become needless. By default the null
    allows for overdispersion, serial dependence, seasons, a trend and a drifting level. The
    forecaster is not changed, and its ``random_state`` decides the simulations.

    Parameters
    ----------
    forecaster : fitted forecaster of this package
        One with a recursive model.
    delta : float or list of float, default (0, 0.8, 1)
        The kinds to look for: 0 is a spike, 1 a step, and a number between them a shift that is
        multiplied by it at each step.
    times : slice or list of labels, optional
        When an intervention may begin. By default, at any time.
    external : bool, optional
        As in :func:`score_test`.
    level : float, default 0.05
        The chance of finding anything in a series in which nothing happened, over all times and kinds.
    n_boot : int, default 199
        The simulated series in each search. The least p-value is 1 / (n_boot + 1).
    max_interventions : int, default 20
        The most to find.
    series : label, optional
        On a panel, the series. One of a pooled fit is first fitted alone.
    robust : bool, optional
        As in :func:`score_test`.

    Returns
    -------
    Detection

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions
    >>> y = pd.Series(np.random.default_rng(0).poisson([5] * 60 + [12] * 40))
    >>> y[30] = 25
    >>> found = interventions.detect(INGARCHForecaster(q=0).fit(y))
    >>> found.table.sort_values("time")[["time", "kind"]].to_numpy().tolist()
    [[30, 'spike'], [60, 'step']]
    """
    own = NullModel.of(forecaster, series, external)
    level = check_number("level", level, 1e-9, 0.5)
    n_boot = check_whole("n_boot", n_boot, 1, MAX_BOOT)
    if level * (n_boot + 1) < 1 - 1e-9:
        raise ValueError(
            f"With n_boot={n_boot} no p-value can reach level={level}. "
            f"Use n_boot of at least {np.ceil(1 / level - 1):.0f}."
        )
    most = check_whole("max_interventions", max_interventions, 1, MAX_TERMS)
    places = _places(own, times)
    deltas = np.unique(read_deltas(delta))
    first = model = null_for(own, robust, external=external)
    finds: list[_SearchResult] = []
    opening = last = _search(model, places, deltas, [], n_boot, level)
    while last.pvalue <= level and len(finds) < most:
        revised = _revised(first, [*finds, last], places, deltas)
        refitted = first.with_interventions(_found(revised))
        if not refitted.is_fitted:
            break
        model = refitted
        finds = revised
        last = _search(model, places, deltas, _found(finds), n_boot, level)
    if last.pvalue <= level:
        warn(
            f"The search stopped after {len(finds)} interventions, with more still significant. Raise "
            "max_interventions, or check the model: with too small a variance, noise looks like spikes."
        )
    if len(kept := _still_needed(first, finds, places, deltas)) < len(finds):
        model = first.with_interventions(_found(kept))
    kinds = pd.Index(deltas, name="delta")
    table = _table(model, kept, own.times)
    means = {"y": own.batch.values, "before": first.means, "after": model.means}
    return Detection(
        table,
        float(last.pvalue),
        pd.DataFrame(opening.statistics.T, own.times[places], kinds),
        pd.Series(opening.thresholds, kinds),
        pd.DataFrame(means, own.times),
        np.where(table["effect"] < 0, own.drop_sign, 1.0),
        own.batch.context.calendar,
    )


def _found(finds: list[_SearchResult]) -> list[Intervention]:
    return [find.best for find in finds]


def _without(first: Null, finds: list[_SearchResult], k: int) -> Null:
    return first.with_interventions(_found(finds[:k] + finds[k + 1 :]))


def _revised(
    first: Null, finds: list[_SearchResult], places: Array, deltas: Array
) -> list[_SearchResult]:
    """Choose each earlier find's kind and nearby time again, since the later ones distorted its fit."""
    for k in range(len(finds) - 1):
        rest = _without(first, finds, k)
        old = finds[k].best
        if rest.is_fitted:
            near = places[np.abs(places - old.place) <= _REVISED_STEPS]
            finds[k] = finds[k]._replace(best=rest.best_of(near, deltas))
    return finds


def _still_needed(
    first: Null, finds: list[_SearchResult], places: Array, deltas: Array
) -> list[_SearchResult]:
    """Drop earlier finds that only stood in for later ones: beside those, they miss their threshold."""

    def margin(k: int) -> float:
        rest = _without(first, finds, k)
        own = finds[k].best
        if not rest.is_fitted:
            return np.inf
        threshold = finds[k].thresholds[np.searchsorted(deltas, own.delta)]
        return rest.scan(places, np.array([own.delta])).max() / threshold

    while len(finds) > 1 and min(margins := [margin(k) for k in range(len(finds) - 1)]) < 1:
        finds = [find for k, find in enumerate(finds) if k != np.argmin(margins)]
    return finds


def _selective(effect: float, error: float, cut: float) -> Array:
    """Give a median-unbiased estimate and an interval, for an effect that is seen only when large.

    The estimate is taken for a normal one that had to exceed, in size, the share ``cut`` of itself.
    """
    if not error > 0:
        return np.array([effect, np.nan, np.nan])
    z = abs(effect) / error

    def excess(mean: float, level: float) -> float:
        seen = np.logaddexp(special.log_ndtr(mean - cut * z), special.log_ndtr(-mean - cut * z))
        return float(np.exp(special.log_ndtr(mean - z) - seen) - level)

    bracket = -_BRACKET, z + _BRACKET
    middle, *ends = (optimize.brentq(excess, *bracket, (level,)) for level in _LEVELS)
    unit = np.copysign(error, effect)
    return np.r_[unit * middle, np.sort(unit * np.array(ends))]


def _table(model: Null, finds: list[_SearchResult], times: pd.Index) -> pd.DataFrame:
    """Tabulate the finds, with their effects in ``model``, which is fitted with all of them."""
    found = _found(finds)
    cuts = [np.sqrt(min(find.threshold / find.statistic, 1)) for find in finds]
    estimates = list(map(_selective, *model.effects(found), cuts)) if finds else []
    effect, lower, upper = np.reshape(estimates, (-1, 3)).T
    columns = {
        "time": times[[one.place for one in found]],
        "kind": pd.Series([kind_of(one.delta) for one in found], dtype=str),
        "delta": np.array([one.delta for one in found]),
        "effect": effect,
        "statistic": np.array([find.statistic for find in finds]),
        "pvalue": np.array([find.pvalue for find in finds]),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns)
