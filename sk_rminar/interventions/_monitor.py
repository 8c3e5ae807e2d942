"""Prospective surveillance: each value against a forecast from a baseline without outbreaks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sk_rminar._common import Array, check_number, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import FitSummary, Learner
from sk_rminar._fit.report import warn_about_fit
from sk_rminar._forecast import surprise
from sk_rminar._forecast.predictive import Request
from sk_rminar._progress import progress
from sk_rminar._sktime.base import learner_of, linked_for, periods_of, require_ours, seed_of
from sk_rminar._sktime.vector_results import VectorResultsMixin
from sk_rminar.interventions._reading import read_panel, read_values, step_from

_SUSPECT = 0.01  # a value with a smaller p-value leaves the baseline until the next fit,
_OUTBREAK = 0.001  # and for good if its p-value, or that of it and a neighbour, is below this
_WINDOW = 26  # steps between fits, and that a new level must last: half a year of weeks,
_WINDOW_SHARE = 0.05  # or this share of a long history
_SHIFT = 0.75  # the mean normal score, in each quarter of a window, that makes a new level
_LARGEST_SCORE = 3.0  # so that no one value decides a mean of scores
_CALIBRATION_STEPS = 104  # enough to measure their spread to within 7%
_PAST_FITS = 2  # that look for outbreaks before the start; the first is distorted by them
_CASES_AT_ONCE = 50_000


class _Replay:
    """The state of a replay. Arrays are by point of the panel's batch."""

    def __init__(
        self, learner: Learner, panel: Panel, seed: int, level: float, joint: bool
    ) -> None:
        self.learner = learner
        self.seed = seed
        self.level = level
        self.joint = joint  # whether the model forecasts all the series together or none
        self.batch = batch = panel.batch
        self.owner = np.repeat(np.arange(len(batch)), batch.length)
        self.step = ragged_range(batch.first_step, batch.length)
        self.values = batch.values.copy()  # on the scale of today's level
        self.fitted = np.full(len(self.values), np.nan)  # their forecasts, on that scale too
        self.excluded = np.zeros(len(self.values), dtype=bool)
        self.spread = np.ones(len(batch))  # by series, of its recent scores
        self.mean, self.threshold, self.pvalue, self.score = np.full((4, len(self.values)), np.nan)

    def baseline(self, end: int) -> Batch:
        """Give the series before this step, without their outbreaks."""
        batch = replace(self.batch, values=np.where(self.excluded, np.nan, self.values))
        return batch.window(0, (end - batch.first_step).clip(0, batch.length))

    def fit(self, end: int) -> Ensemble:
        return self.learner.fit_alone(self.baseline(end))

    def _test(self, ensemble: Ensemble, baseline: Batch, points: Array, thresholds: bool) -> None:
        """Compare these values with their one-step forecasts."""
        owner = self.owner[points]
        known = points - baseline.start[owner]
        steps = np.ones((len(points), 1), dtype=np.int64)
        request = Request(baseline, owner, known, steps, None, self.seed, self.learner.n_jobs)
        forecast = ensemble.forecast(request)
        law = forecast.law()
        y = self.values[points]
        n_known = ensemble.n_known[owner].clip(1)
        spread = self.spread[owner]
        tail = surprise.mid_tail(law, y)
        self.score[points] = -special.ndtri(tail)
        self.pvalue[points] = surprise.upper_pvalues(tail, law, y, n_known, spread)
        self.mean[points] = self.fitted[points] = forecast.mean()[:, 0]
        if thresholds:
            self.threshold[points] = surprise.upper_thresholds(self.level, law, n_known, spread)

    def run(self, ensemble: Ensemble, first: int, end: int, thresholds: bool = True) -> None:
        """Test the values from step ``first`` to before ``end``, and exclude the suspect ones.

        All are tested at once. Then those after a change of the baseline are tested again, until
        it stands, which gives what a loop over the steps would.
        """
        baseline = self.baseline(end)
        ensemble = ensemble.apply_sums(None, baseline, ensemble.partial_sums(baseline))
        is_due = (self.step >= first) & (self.step < end) & (ensemble.n_known > 0)[self.owner]
        is_due[self.batch.start[self.batch.length > 0]] = False
        points = np.flatnonzero(is_due)
        for _ in range(_WINDOW):
            if not len(points):
                break
            for own in np.array_split(
                points, 1 if self.joint else len(points) // _CASES_AT_ONCE + 1
            ):
                with np.errstate(all="ignore"):  # a law that is not finite gives no p-value
                    self._test(ensemble, baseline, own, thresholds)
            changed = points[(self.pvalue[points] < _SUSPECT) != self.excluded[points]]
            self.excluded[changed] ^= True
            baseline = self.baseline(end)
            earliest = np.full(len(baseline), end)
            np.minimum.at(earliest, self.owner[changed], self.step[changed])
            since = earliest.min() if self.joint else earliest[self.owner[points]]
            points = points[self.step[points] > since]

    def review(self, end: int) -> None:
        """Return lone, mild alarms to the baseline: without its own tail it would be too narrow."""
        score = np.where(self.step < end, -special.ndtri(self.pvalue), np.nan)
        pairs = np.column_stack([score[:-1], score[1:]]).clip(0)
        in_run = (surprise.streak_pvalues(pairs) < _OUTBREAK) & (np.diff(self.owner) == 0)
        is_clear = (self.pvalue < _OUTBREAK) | np.r_[in_run, False] | np.r_[False, in_run]
        self.excluded &= is_clear | (self.step == end - 1)

    def calibrate(self, end: int) -> None:
        """Measure by how much each series' recent values, outbreaks apart, have outrun their laws."""
        used = (self.step >= end - _CALIBRATION_STEPS) & (self.step < end)
        used &= ~(self.excluded | np.isnan(self.score))
        squares = np.minimum(self.score[used] ** 2, _LARGEST_SCORE**2)
        total, count = (np.bincount(self.owner[used], w, len(self.batch)) for w in (squares, None))
        self.spread = np.sqrt(total / count.clip(1)).clip(1)

    def accept_new_levels(self, end: int, window: int, is_bounded: bool) -> None:
        """Where a whole window lies on one side of its forecasts, move the earlier past to that level."""
        batch = self.baseline(end)
        rows = np.flatnonzero((batch.length > window) & (batch.first_step + batch.length == end))
        score = np.nan_to_num(self.score).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        recent = score[batch.stop[rows, None] - window + np.arange(window)]
        quarters = np.array([own.mean(axis=1) for own in np.array_split(recent, 4, axis=1)])
        signs = (quarters.min(axis=0) > _SHIFT) * 1 - (quarters.max(axis=0) < -_SHIFT)
        facts = series_stats(batch)
        for row, sign in zip(rows[signs != 0], signs[signs != 0], strict=True):
            points = np.arange(batch.start[row], batch.stop[row])
            typical = np.abs(quarters[:, rows == row].mean())
            cusum = np.cumsum((sign * score[points] - typical / 2)[::-1])
            old, new = np.split(points, [len(points) - 1 - cusum.argmax()])
            if not is_bounded:  # or the moved values might pass the bound
                self._move(old, new, facts.signed[row], facts.is_integer[row])
            self.excluded[new] = False
            self.score[points] = np.nan

    def _move(self, old: Array, new: Array, signed: bool, is_integer: bool) -> None:
        """Give the ``old`` values the level of the ``new``, and the spread that these have about it."""
        errors = self.values - self.fitted
        new = new[~np.isnan(errors[new])]
        usual = old[~(self.excluded[old] | np.isnan(errors[old]))]
        if len(usual) < 2 or len(new) < 2:
            return
        both = np.r_[old, new]
        seen = self.values[new].mean()
        expected = self.fitted[new].mean()
        if signed or expected <= 0:
            self.fitted[both] += seen - expected
        else:
            self.fitted[both] *= seen / expected
        spread = np.std(self.values[new] - self.fitted[new]) / (errors[usual].std() or np.inf)
        moved = self.fitted[old] + spread * errors[old]
        moved = np.rint(moved) if is_integer else moved
        self.values[old] = moved if signed else moved.clip(0)


def monitor(
    forecaster: Any, y: Any, start: Any, level: float = 0.99, X: Any = None
) -> pd.DataFrame:
    """Replay surveillance from ``start`` on: test each value against what the earlier ones foretold.

    The forecaster's model is fitted to the values before ``start``, and again every 26 steps, or
    less often in a long history. Outbreaks are kept out of its baseline: those before ``start``,
    and those that it flags, so a long one keeps alarming. A level that has lasted from one fit to
    the next is accepted as the new normal. No row depends on a later value.

    Parameters
    ----------
    forecaster : forecaster of this package
        Only its parameters are used, and it is not changed.
    y : pandas.Series or pandas.DataFrame
        One series, a wide frame or a panel, as for ``fit``.
    start : label
        The first time to test, such as "2011-01". For the latest value alone, give the last time.
    level : float, default 0.99
        The least chance that a value stays within its threshold when nothing has happened.
    X : pandas.DataFrame, optional
        Regressors, as for ``fit``.

    Returns
    -------
    pandas.DataFrame
        A row for each time, or for each series and time. It has ``y``, its forecast ``mean``, the
        ``threshold``, the ``pvalue`` of so large a value, and ``alarm``: whether ``y`` is above the
        threshold, which is when the p-value is at most ``1 - level``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions
    >>> y = pd.Series(np.random.default_rng(0).poisson([10] * 200 + [30] * 4 + [10] * 6))
    >>> weeks = interventions.monitor(INGARCHForecaster(), y, 190)
    >>> weeks.index[weeks["alarm"]].tolist()
    [200, 201, 202, 203]
    """
    require_ours(forecaster)
    level = check_number("level", level, 0.5, 1 - 1e-9)
    learner = learner_of(forecaster)
    learner.check_options()
    options = {"n_jobs": forecaster.n_jobs, "periods": periods_of(forecaster)}
    panel = linked_for(forecaster, read_panel(read_values(y, "y"), X, forecaster.gaps, **options))
    learner.check_data(panel)
    first = step_from(panel, start, "start")
    origin = int(panel.first.min())
    end = int(panel.last.max()) + 1
    joint = isinstance(forecaster, VectorResultsMixin)
    replay = _Replay(learner, panel, seed_of(forecaster.clone()), level, joint)
    ensemble = replay.fit(first)
    summary = FitSummary.of_folds(ensemble, replay.baseline(first), 1, panel.is_single)[0]
    if refusal := learner.refusal(summary, panel.context):
        raise ValueError(f"The values before start={start!r} cannot be fitted. {refusal}")
    warn_about_fit(ensemble, None if panel.is_single else panel.labels)
    for number in range(_PAST_FITS):
        ensemble = replay.fit(first) if number else ensemble
        replay.run(ensemble, origin, first, thresholds=False)
        replay.review(first)
        replay.calibrate(first)
    now = first
    with progress(end - first, "Monitoring") as bar:
        while now < end:
            window = max(_WINDOW, int(_WINDOW_SHARE * (now - origin)))
            replay.accept_new_levels(now, window, ensemble.upper is not None)
            later = min(now + min(window, now - origin), end)
            replay.calibrate(now)
            replay.run(replay.fit(now), now, later)
            replay.review(later)
            bar.update(later - now)
            now = later
    return _table(replay, panel, np.flatnonzero(replay.step >= first))


def _table(replay: _Replay, panel: Panel, points: Array) -> pd.DataFrame:
    index = panel.calendar.times_at(replay.step[points])
    if not panel.is_single:
        labels = panel.labels[replay.owner[points]]
        ids = [labels.get_level_values(level) for level in range(labels.nlevels)]
        index = pd.MultiIndex.from_arrays([*ids, index])
    y = replay.batch.values[points]
    columns = {name: getattr(replay, name)[points] for name in ("mean", "threshold", "pvalue")}
    return pd.DataFrame({"y": y, **columns, "alarm": y > columns["threshold"]}, index)
