"""The baseline of a monitored panel: what is tested against it, kept out of it, or accepted as new."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import Learner
from sk_rminar._forecast import surprise
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Request

_SUSPECT = 0.01  # a value with a smaller p-value leaves the baseline until the next fit,
_SUSPECT_RUN = 0.005  # as does one that ends a run with a smaller p-value,
_OUTBREAK = 0.001  # and for good if its p-value, or that of a run that it is in, is below this
_RUNS = (2, 3, 4)  # their lengths; a forecast that follows the cases hides a gradual outbreak
_RECORD = 1.5  # times the recent peak's excess over the mean: a value beyond it is suspect too
_FAR_RECORD = 2.5  # the same for the whole baseline: a value beyond it alarms under any model
_TAIL_INDEX = 2.0  # of Pareto's law beyond a record: the edge of the tails that have a variance
_YEARS = 5  # to either side, in which outbreaks at the same time of year are counted
_LEAST_YEARS = 2  # of the others, with such an outbreak, that make it a seasonal epidemic
_SEASON_REACH = 1 / 12  # of a year: by so much an epidemic may be early or late
_YOUNG = (1, 2, 4, 8, 16)  # numbers of known values at which a new series is fitted at once
WINDOW = 26  # steps between fits, and that a new level must last: half a year of weeks
_SHIFT = 0.75  # the mean normal score, in each quarter of a window, that makes a new level
_STEADY = 3.0  # the most by which the quarters' shifts may differ, as a factor; epidemics' do more
_LARGEST_SCORE = 3.0  # so that no one value decides a mean of scores
_CALIBRATION_STEPS = 104  # enough to measure their spread to within 7%
_BIAS_STEPS = 52  # fewer, since the bias on a growing series grows too
_CLEAR_BIAS = 2.0  # in standard errors; a smaller one would only widen steady series
_USUAL_SCORE = 2.33  # that of a 99% threshold, where a bias is made up for exactly
_ONSET_STEPS = 13  # before the start, in which an outbreak may have begun: a quarter of weeks
_CASES_AT_ONCE = 50_000


@dataclass(eq=False)
class _State:
    """What a replay has made of each point of the panel's batch."""

    values: Array  # on the scale of today's level
    fitted: Array  # their forecasts, on that scale too
    score: Array
    pvalue: Array
    excluded: Array
    outbreak: Array  # whether a review has ever found it clearly high


class Replay:
    """A panel's baseline, as it is tested and fitted from step to step."""

    def __init__(
        self, learner: Learner, panel: Panel, seed: int, level: float, joint: bool
    ) -> None:
        """``joint`` says that the model forecasts all the series together or none."""
        self.learner = learner
        self.seed = seed
        self.level = level
        self.batch = batch = panel.batch
        size = len(batch.values)
        self.group = np.zeros(len(batch), dtype=int) if joint else np.arange(len(batch))
        self.joint = joint
        self.owner = np.repeat(np.arange(len(batch)), batch.length)
        self.step = ragged_range(batch.first_step, batch.length)
        is_known = ~np.isnan(batch.values)
        count = np.r_[0, np.cumsum(is_known)]
        self.is_young = is_known & np.isin(count[1:] - count[batch.start[self.owner]], _YOUNG)
        fitted, score, pvalue = np.full((3, size), np.nan)
        self.state = _State(batch.values.copy(), fitted, score, pvalue, *np.zeros((2, size), bool))
        self.spread = np.ones(len(batch))  # by series, of its recent scores
        self.ceiling = np.full(len(batch), np.inf)  # by series, what makes a clear record
        self.records = np.full((3, len(batch)), np.nan)  # the ``_peaks`` of the whole baseline
        self.report = {name: np.full(size, np.nan) for name in ("mean", "threshold", "pvalue")}

    def baseline(self, end: int) -> Batch:
        """Give the series before this step, without their outbreaks."""
        batch = replace(self.batch, values=np.where(self.state.excluded, np.nan, self.state.values))
        return batch.window(0, (end - batch.first_step).clip(0, batch.length))

    def _with_groups(self, rows: Array | None) -> Array:
        """Flag these series, or by default all, and those that are forecast together with them."""
        return np.isin(self.group, self.group if rows is None else self.group[rows])

    def fit(self, end: int, rows: Array | None = None) -> Ensemble:
        """Fit the baseline before this step, of all the series or of those flagged in ``rows``."""
        baseline = self.baseline(end)
        return self.learner.fit_alone(baseline.window(0, baseline.length * self._with_groups(rows)))

    def _forecast(self, ensemble: Ensemble, baseline: Batch, points: Array) -> tuple[Law, Array]:
        """Give the one-step laws and means of these points.

        A joint model is asked once, for every series. Points of several steps then get its fitted
        laws, which cost no simulation, but whose screen for outliers has seen all those steps.
        """
        owner = self.owner[points]
        known = points - baseline.start[owner]
        steps = np.ones((len(points), 1), dtype=np.int64)
        cells = np.arange(len(points))
        if self.joint:
            times, column = np.unique(self.step[points], return_inverse=True)
            cells = owner * len(times) + column
            owner = np.arange(len(baseline))
            positions = times - baseline.first_step[:, None]
            known = positions[:, -1].clip(0, baseline.length)
            steps = positions - known[:, None] + 1
        request = Request(baseline, owner, known, steps, None, self.seed, self.learner.n_jobs)
        forecast = ensemble.forecast(replace(request, follows_shifts=False))
        law = forecast.law()
        return law.take(cells) if self.joint else law, forecast.mean().ravel()[cells]

    def _test(self, ensemble: Ensemble, baseline: Batch, points: Array, report: bool) -> None:
        """Compare these values with their one-step forecasts."""
        owner = self.owner[points]
        law, mean = self._forecast(ensemble, baseline, points)
        y = self.state.values[points]
        n_known = ensemble.n_known[owner].clip(1)
        spread = self.spread[owner]
        tail = surprise.mid_tail(law, y)
        self.state.score[points] = -special.ndtri(tail)
        self.state.pvalue[points] = surprise.upper_pvalues(tail, law, y, n_known, spread)
        self.state.fitted[points] = mean
        if report:
            thresholds = surprise.upper_thresholds(self.level, law, n_known, spread)
            bounds, pvalues = self._test_records(owner, y, mean)
            bounds = np.where(law.is_integer, np.floor(bounds), bounds)
            self.report["mean"][points] = mean
            self.report["threshold"][points] = np.fmin(thresholds, bounds)
            self.report["pvalue"][points] = np.fmin(self.state.pvalue[points], pvalues)

    def _test_records(self, owner: Array, y: Array, mean: Array) -> tuple[Array, Array]:
        """Give thresholds and p-values that need no model. A value that is no far record gets NaN.

        One value in n + 1 passes the peak of n others, and its excess has at most Pareto's tail.
        """
        centre, reach, count = self.records[:, owner]
        if self.batch.exog.size:  # regressors can foretell a record
            reach = np.fmax(reach, mean - centre)
        chance = 1 / (count + 1)
        least = np.maximum((chance / (1 - self.level)) ** (1 / _TAIL_INDEX), _FAR_RECORD)
        excess = (y - centre) / reach
        return centre + least * reach, np.where(
            excess > _FAR_RECORD, chance / excess**_TAIL_INDEX, np.nan
        )

    def _run_pvalues(self, points: Array, length: int) -> Array:
        """Test whether the run of values that ends at each of these points is high throughout."""
        run = points[:, None] - np.arange(length)
        scores = -special.ndtri(self.state.pvalue[run.clip(0)])
        is_inside = run[:, -1] >= self.batch.start[self.owner[points]]
        return np.where(is_inside, surprise.streak_pvalues(scores.clip(0)), 1.0)

    def run(
        self,
        ensemble: Ensemble,
        first: int,
        end: int,
        rows: Array | None = None,
        report: bool = True,
    ) -> None:
        """Test the values from step ``first`` to before ``end``, and exclude the suspect ones."""
        baseline = self.baseline(end)
        ensemble = ensemble.apply_sums(None, baseline, ensemble.partial_sums(baseline))
        is_due = (self.step >= first) & (self.step < end) & (ensemble.n_known > 0)[self.owner]
        is_due &= self._with_groups(rows)[self.owner]
        is_due[self.batch.start[self.batch.length > 0]] = False
        points = np.flatnonzero(is_due)
        rounds = self.step[points] * (self.joint and report)  # so that no row sees a later one
        for number in np.unique(rounds):
            self._exclude_suspects(ensemble, baseline, points[rounds == number], report)

    def _exclude_suspects(
        self, ensemble: Ensemble, baseline: Batch, points: Array, report: bool
    ) -> None:
        """Test these points at once, and then those after a change of the baseline, until it stands.

        That gives what a loop over the steps would.
        """
        for _ in range(WINDOW):
            if not len(points):
                break
            n_blocks = 1 if self.joint else len(points) // _CASES_AT_ONCE + 1
            for own in np.array_split(points, n_blocks):
                with np.errstate(all="ignore"):  # a law that is not finite gives no p-value
                    self._test(ensemble, baseline, own, report)
            is_suspect = self.state.pvalue[points] < _SUSPECT
            is_suspect |= self.state.values[points] > self.ceiling[self.owner[points]]
            for length in _RUNS:
                is_suspect |= self._run_pvalues(points, length) < _SUSPECT_RUN
            changed = points[is_suspect != self.state.excluded[points]]
            self.state.excluded[changed] ^= True
            is_out = self.state.excluded[changed]
            baseline.values[changed] = np.where(is_out, np.nan, self.state.values[changed])
            earliest = np.full(len(baseline), self.step.max())
            np.minimum.at(earliest, self.group[self.owner[changed]], self.step[changed])
            points = points[self.step[points] > earliest[self.group[self.owner[points]]]]

    def run_young(self, first: int, end: int) -> None:
        """Fit and test new series again each time that their known values double."""
        points = np.flatnonzero(self.is_young & (self.step >= first) & (self.step < end - 1))
        for step in np.unique(self.step[points]):
            rows = np.zeros(len(self.batch), dtype=bool)
            rows[self.owner[points[self.step[points] == step]]] = True
            self.run(self.fit(step + 1, rows), step + 1, end, rows)

    def review(self, end: int) -> None:
        """Return lone, mild alarms and seasonal epidemics to the baseline.

        Without its own tail it would be too narrow, and no model could learn the season.
        """
        is_clear = (self.state.pvalue < _OUTBREAK) | (self.step == end - 1)
        points = np.flatnonzero((self.step < end) & (self.state.pvalue < 0.5))
        for length in _RUNS:
            last = points[self._run_pvalues(points, length) < _OUTBREAK]
            is_clear[last[:, None] - np.arange(length)] = True
        self.state.excluded &= is_clear
        self.state.outbreak |= self.state.excluded
        points = np.flatnonzero(self.state.excluded)
        self.state.excluded[points] = ~self._in_season(points, end)

    def _in_season(self, points: Array, end: int) -> Array:
        """Flag the points at whose time of year half of the other years so far had an outbreak."""
        year = max(self.batch.context.calendar.seasons(), default=0)
        if not year:
            return np.zeros(len(points), dtype=bool)
        owner = self.owner[points, None]
        start = self.batch.start[owner]
        stop = start + (end - self.batch.first_step).clip(0, self.batch.length)[owner]
        others = points[:, None] + np.rint(year * np.r_[-_YEARS:0, 1 : _YEARS + 1]).astype(int)
        reach = round(year * _SEASON_REACH)
        count = np.r_[0, np.cumsum(self.state.outbreak)]
        high, low = (count[(others + shift).clip(start, stop)] for shift in (reach + 1, -reach))
        n_years = ((others >= start) & (others < stop)).sum(axis=1)
        return (high > low).sum(axis=1) >= np.maximum(_LEAST_YEARS, n_years / 2)

    def _recent(self, end: int, values: Array) -> Array:
        """Flag the last points of the baseline before this step, where these values are known."""
        is_recent = (self.step >= end - _CALIBRATION_STEPS) & (self.step < end)
        return is_recent & ~(self.state.excluded | np.isnan(values))

    def calibrate(self, end: int) -> None:
        """Measure by how much each series' recent values, outbreaks apart, have outrun their laws."""
        # A seasonal epidemic is back in the baseline, but was scored by forecasts that could not see it.
        used = self._recent(end, self.state.score) & ~self.state.outbreak
        scores = pd.Series(self._scores(used), self.owner[used])
        # A forecast that lags behind growth moves the whole tail, which the scores' size understates.
        latest = scores[self.step[used] >= end - _BIAS_STEPS].groupby(level=0)
        bias = latest.mean().where(latest.mean() > _CLEAR_BIAS * latest.sem())
        shifted = scores.groupby(level=0).std(ddof=0) + bias / _USUAL_SCORE
        spread = np.sqrt((scores**2).groupby(level=0).mean()).clip(lower=shifted)
        self.spread = np.fmax(spread.reindex(range(len(self.batch))).to_numpy(), 1)

    def exclude_last_records(self, end: int) -> None:
        """Take the clear records of the last steps out of the baseline, until the next review.

        An outbreak that is under way would otherwise shape the model and carry its forecasts along.
        """
        ceiling = self._ceilings(end - _ONSET_STEPS)
        is_last = (self.step >= end - _ONSET_STEPS) & (self.step < end)
        self.state.excluded |= is_last & (self.state.values > ceiling[self.owner])

    def _ceilings(self, end: int) -> Array:
        """By series, the bound of a clear record: far above its recent baseline, whatever is forecast."""
        centre, reach, _ = self._peaks(self._recent(end, self.state.values))
        return np.nan_to_num(centre + _RECORD * reach, nan=np.inf)

    def set_records(self, end: int) -> None:
        """Take the bounds of records from the baseline before this step.

        The far records of its last steps set none, or an outbreak under way would raise its own bound.
        """
        self.ceiling = self._ceilings(end)
        used = (self.step < end) & ~self.state.excluded
        is_last = self.step >= end - _ONSET_STEPS
        centre, reach, _ = self._peaks(used & ~is_last)
        is_far = self.state.values > (centre + _FAR_RECORD * reach)[self.owner]
        self.records = self._peaks(used & ~is_far)

    def _peaks(self, used: Array) -> Array:
        """By series, the mean of these points, their peak's excess over it, and their number.

        They are NaN without more than a window of values.
        """
        values = pd.Series(self.state.values[used]).groupby(self.owner[used])
        table = values.agg(["mean", "max", "count"]).reindex(range(len(self.batch)))
        centre, peak, count = table.where(table["count"] > WINDOW).to_numpy(float).T
        # Whole numbers, and a constant, may yet vary by 1.
        is_coarse = (peak == np.floor(peak)) | np.isclose(peak, centre, atol=0)
        return np.array([centre, np.maximum(peak - centre, is_coarse), count])

    def _quarters(self, end: int, window: int) -> tuple[Array, list[Array], Array]:
        """Find the series that span this window, and by quarter of it their points and mean scores."""
        batch = self.batch
        known = end - batch.first_step
        rows = np.flatnonzero((known > window) & (known <= batch.length))
        points = (batch.start + known)[rows, None] - window + np.arange(window)
        quarters = np.array_split(points, 4, axis=1)
        return rows, quarters, np.array([self._scores(own).mean(axis=1) for own in quarters])

    def _scores(self, points: Array) -> Array:
        return np.nan_to_num(self.state.score[points]).clip(-_LARGEST_SCORE, _LARGEST_SCORE)

    def accept_new_levels(self, end: int, window: int, is_bounded: bool) -> Array:
        """Move the past of series whose last window is steady at another level, and flag them."""
        rows, quarters, scores = self._quarters(end, window)
        signs = (scores.min(axis=0) > _SHIFT) * 1 - (scores.max(axis=0) < -_SHIFT)
        facts = series_stats(self.baseline(end))
        accepted = np.zeros(len(self.batch), dtype=bool)
        for k in np.flatnonzero(signs):
            row = rows[k]
            parts = [own[k][~np.isnan(self.state.score[own[k]])] for own in quarters]
            points = np.arange(self.batch.start[row], quarters[-1][k, -1] + 1)
            typical = np.abs(scores[:, k].mean())
            cusum = np.cumsum((signs[k] * self._scores(points) - typical / 2)[::-1])
            old, new = np.split(points, [len(points) - 1 - cusum.argmax()])
            spans = [*parts, new[~np.isnan(self.state.score[new])]]
            seen = np.array([self.state.values[own].mean() for own in spans])
            expected = np.array([self.state.fitted[own].mean() for own in spans])
            is_ratio = not facts.signed[row] and expected.min() > 0
            *shifts, overall = (seen - expected) / (expected if is_ratio else 1)
            sizes = signs[k] * np.array(shifts)
            if not sizes.max() < _STEADY * sizes.min():
                continue
            recent = np.concatenate(parts)
            if not is_bounded:  # or the moved values might pass the bound
                # Too high a level hides outbreaks, so the lowest estimate is taken.
                shift = min(np.median(shifts), shifts[-1], overall)
                self._move(points, old, recent, shift, is_ratio)
                moved = self.state.values[old]
                moved = np.rint(moved) if facts.is_integer[row] else moved
                self.state.values[old] = moved if facts.signed[row] else moved.clip(0)
            self.state.excluded[recent] = False
            self.state.score[points] = np.nan
            accepted[row] = True
        return accepted

    def _move(self, points: Array, old: Array, recent: Array, shift: float, is_ratio: bool) -> None:
        """Shift a series' forecasts, and give its ``old`` values the ``recent`` spread about them."""
        errors = self.state.values[old] - self.state.fitted[old]
        usual = errors[~(self.state.excluded[old] | np.isnan(errors))]
        if len(usual) < 2:
            return
        self.state.fitted[points] += shift * (self.state.fitted[points] if is_ratio else 1)
        spread = np.std(self.state.values[recent] - self.state.fitted[recent])
        spread /= usual.std() or np.inf
        if is_ratio:  # the variance of counts grows at most as the square of their mean
            spread = min(spread, max(1 + shift, np.sqrt(1 + shift)))
        self.state.values[old] = self.state.fitted[old] + spread * errors

    def revert(self, former: "Replay", accepted: Array, end: int, window: int) -> None:
        """Undo the ``accepted`` levels where the ``former`` replay fits the last quarter better."""
        rows, _, scores = self._quarters(end, window)
        is_over = np.abs(former._quarters(end, window)[2][-1]) < np.abs(scores[-1])
        points = np.isin(self.owner, rows[is_over & accepted[rows]])
        for name, values in vars(former.state).items():
            getattr(self.state, name)[points] = values[points]
