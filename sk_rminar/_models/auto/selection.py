"""The learner that chooses its model: one for the whole panel, or one for each series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, fingerprints, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._data.time.closed_times import check_season
from sk_rminar._fit.backend import LOCAL, Backend, Handle
from sk_rminar._fit.by_support import split_counts
from sk_rminar._fit.checks import check_counts, check_regressors, check_upper
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.windows import Windows, default_windows, splitter_windows
from sk_rminar._models.auto.candidates import Candidate, Space, Stage, is_for_signed
from sk_rminar._models.auto.scores import N_BLOCKS, Scorer
from sk_rminar._models.auto.search import POOLED_GAIN, Search, key_of, leads_clearly
from sk_rminar._models.direct.sampling import first_series, sample_of
from sk_rminar._models.recursive.fitting import pooling
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.recursive.learners import ensemble_of, estimate_pool
from sk_rminar._models.recursive.member import CandidateScore, Choice
from sk_rminar._progress import progress
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.effects.season import is_list, read_periods
from sk_rminar._spec.families import Options, Recipe
from sk_rminar._spec.observations.base import AVERAGED_PATHS
from sk_rminar._spec.upper import read_upper

MIN_LENGTH = 12
MIN_SERIES_TO_POOL = 10
# Pooled models are compared on this many series, and against local ones on the first few of those.
POOL_SAMPLE = 300
_LOCAL_SAMPLE = 60
# And on about so many points and forecasts: more would not change the choice.
_POOL_POINTS = 50_000
_LOCAL_POINTS = 10_000
_POOL_CELLS = 10_000
_MEMBER_POINTS = 200_000  # give the shared coefficients of an average's member to about 0.003
_CYCLES_TO_LEARN = 3  # with fewer, a pretrained season beats a series' own
_OPENING_TOL = 0.02  # a further pass would gain under 0.1%
_POINTS_PER_CHUNK = 400_000  # that are searched together, which bounds the memory
_POINTS_PER_SERIES = 100  # what a series' own arrays weigh beside its points


class Selection(NamedTuple):
    """The model that was chosen for all series, with its pool if it is a pooled one."""

    pool: Pool | None
    choice: Choice


@dataclass(frozen=True, eq=False)
class SelectionLearner(Learner):
    """Its state is the ``Selection`` for a sample of the series, or None if each chooses its own model."""

    space: Space  # without its periods, which wait for the calendar
    sp: Any
    defaults: Mapping[str, Options]  # by family
    pooling: str
    horizon: int | None
    scoring: str
    grid: list[Candidate] | None
    cv: Any
    n_jobs: int | None
    longer_seasons: bool = False  # one period also brings in the calendar's longer ones
    pretrained: Selection | None = None  # for series too short to learn their seasons from
    # For a member of an average: pooled models are compared on few series and one refit, and so by
    # the sharper scores of local ones.
    quick: bool = False
    cost = 100

    @property
    def _must_pool(self) -> bool:
        return self.pooling in ("global", "partial")

    def space_for(self, batch: Batch) -> Space:
        periods = read_periods(self.sp, batch.context.calendar)
        if self.longer_seasons and len(periods) == 1 and periods[0] > 1 and not is_list(self.sp):
            periods += [p for p in batch.context.calendar.seasons() if p >= 2 * periods[0]]
        return self.space.with_periods(periods, int(batch.length.max()))

    def recipe_of(self, candidate: Candidate) -> Recipe:
        options = dict(candidate)
        family = options.pop("model", "rminar")
        if self.defaults[family]["zero_inflated"] and options.get("distribution") == "empirical":
            del options["distribution"]  # the extra zeros are the law's shape
        return Recipe(family, {**self.defaults[family], **options})

    def check_options(self) -> None:
        for candidate in self.grid or [{"sp": self.sp}]:
            self.recipe_of(candidate).check()

    def check_data(self, panel: Panel) -> None:
        check_season(panel.calendar, self.sp)
        check_regressors(panel, Regressors.from_options(self.defaults["rminar"], panel.context))
        if self.defaults["rminar"]["zero_inflated"]:
            check_counts(panel, "zero_inflated")
        check_upper(panel, read_upper(self.defaults["rminar"]["upper"]))

    def pools(self, n_series: int) -> bool:
        possible = self.pooling == "auto" and self.grid is None and "rminar" in self.space.families
        return self._must_pool or (possible and n_series >= MIN_SERIES_TO_POOL)

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        if not self.pools(MIN_SERIES_TO_POOL):
            return None
        selection = backend.reduce(self._select_among, backend.map(sample_copy, batches))
        return self.estimate(selection, batches, backend)

    def _select_among(self, samples: list[Batch]) -> Selection | None:
        return self.select(search_sample(Batch.join(samples)))

    def estimate(self, selection: Handle, batches: Sequence[Handle], backend: Backend) -> Handle:
        """Estimate the pool of a selection, which may be None."""
        selections = [backend.fetch(selection)]
        pool = backend.map(attrgetter("pool"), selections)[0]
        pool = estimate_pool(
            pool, batches, backend, self.n_jobs, _pool_sample if self.quick else None
        )
        return backend.map(Selection._replace, selections, pool=pool)[0]

    def fit(self, state: Selection | None, batch: Batch) -> Ensemble:
        if state is None:
            return self._fit_apart(batch)
        if state.pool is None:
            return self._fit_choice(state.choice, batch)
        return ensemble_of(state.pool, batch, self.n_jobs, state.choice)

    def relearn(
        self, state: Selection | None, batches: Sequence[Handle], backend: Backend
    ) -> Handle:
        if state is None:
            return None
        selections = backend.map(self.selection_of, batches, choice=state.choice)
        return self.estimate(backend.reduce(itemgetter(0), selections), batches, backend)

    def refit(self, state: Selection | None, batch: Batch, old: Ensemble) -> Ensemble:
        if state is not None:
            return self.fit(state, batch)
        members: list[Any] = list(old.members)
        parts = [
            self._fit_choice(member.choice, batch.take(member.rows))
            if member.choice and not member.fit.method.pooled
            else self.fit(self.pretrained, batch.take(member.rows))
            for member in members
        ]
        return Ensemble.join([member.rows for member in members], parts)

    def _search(
        self, batch: Batch, together: bool, horizon: int | None = None, folds: int | None = None
    ) -> Search:
        gaps = series_stats(batch).leading_gaps
        batch = batch.window(gaps, batch.length - gaps)
        period = self.space_for(batch).sp
        # A panel has the data to judge long forecasts. One series does not, and needs the sharper score.
        horizon = horizon or self.horizon or min(int(period), 12 if together else 4)
        if self.cv is None:
            is_quick = self.quick and (together or folds)
            folds = 2 if is_quick else folds or (3 if together else 6)
            windows = default_windows(batch.length, period, horizon, folds)
            if is_quick:
                windows = Windows._make([*(part[:, 1:] for part in windows[:3]), windows.steps])
            if together:
                most = _POOL_CELLS // (len(batch) * len(windows.steps))
                windows = windows.thinned(max(most, N_BLOCKS))
        else:
            windows = splitter_windows(batch.length, self.cv)
        default = "quantile" if together and not self.quick else "by_length"
        kind = default if self.scoring == "auto" else self.scoring
        # A score averages many forecasts, so each needs fewer paths than one that a user reads.
        scorer = Scorer(batch, windows, AVERAGED_PATHS if self.cv is None else None)
        return Search(scorer, self.recipe_of, kind, together, self.n_jobs)

    def select(self, sample: Batch) -> Selection | None:
        """One model for all the series of the sample, or None if each should choose its own."""
        if not self.pools(len(sample)) or self._leans_on_pretraining(sample).all():
            return None
        few = _few(sample) if self.quick else first_series(sample, _POOL_POINTS, MIN_SERIES_TO_POOL)
        search = self._search(few, together=True)
        winners = search.run(self._pooled_stages(sample))
        if not self.quick:  # simulating the other laws would take a third of the time
            winners = search.choose_laws(winners, thin=self.cv is None)
        best = list(search.trials.values())[winners[0]].candidate
        # A search of each series costs a hundred fits, which is too much for a large panel's member.
        searches_each = not self.quick or len(sample) <= _LOCAL_SAMPLE
        local = None if self._must_pool else self._better_apart(few, best, searches_each)
        if local and searches_each:
            return None
        if local:
            search = local
            winners = local.winners()
            best = list(local.trials.values())[np.bincount(winners).argmax()].candidate
        return self.selection_of(sample, Choice(best, tuple(search.records(winners))))

    def pretrain(self, panel: Panel) -> Selection | None:
        """The best pooled model of the panel's counts, or of its other series if it has none."""
        if "rminar" not in self.space.families:
            return None
        rows = next(rows for rows in split_counts(panel.batch, self.n_jobs) if len(rows))
        kind = self.pooling if self._must_pool else "partial"
        return replace(self, pooling=kind, pretrained=None).learn([panel.batch.take(rows)], LOCAL)

    def _leans_on_pretraining(self, batch: Batch) -> Array:
        pool = self.pretrained and self.pretrained.pool
        if pool is None or pool.spec.regressors.labels != batch.context.regressors:
            return np.zeros(len(batch), dtype=bool)
        facts = series_stats(batch)
        enough = max(MIN_LENGTH, _CYCLES_TO_LEARN * self.space_for(batch).sp)
        return (facts.n_known < enough) & ~(facts.signed & pool.spec.variance.non_negative)

    def _pooled_space(self, sample: Batch) -> Space:
        """A season cannot be tried while part of it has never been seen."""
        space = self.space_for(sample)
        return space if sample.length.max() > space.sp else replace(space, sp=1, nested=())

    def _pooled_stages(self, sample: Batch) -> list[Stage]:
        poolings = (self.pooling,) if self._must_pool else ("partial", "global")
        return self._pooled_space(sample).pooled(bool(series_stats(sample).signed.any()), poolings)

    def selection_of(self, batch: Batch, choice: Choice) -> Selection:
        """With a pool that is yet to be estimated."""
        model = self.recipe_of(choice.params).build_for(batch)
        return Selection(pooling.start_pool(model) if model.method.pooled else None, choice)

    def opening(self, sample: Batch, nested: bool = True) -> Selection:
        """The autoregression that nests most candidates, and so shows what a search could reach."""
        space = self._pooled_space(sample)
        params = (space if nested else replace(space, nested=())).autoregression
        params["tol"] = _OPENING_TOL
        if self.pools(len(sample)):
            params |= {"pooling": self.pooling if self._must_pool else "partial", "max_iter": 1}
        return self._untried(sample, params)

    def _untried(self, sample: Batch, params: Candidate) -> Selection:
        score = CandidateScore(params, 0.0, 0, len(sample))
        return self.selection_of(sample, Choice(params, (score,)))

    def stand_in(self, sample: Batch) -> Selection:
        """A model that has no weight and is only described. In a large panel it is not worth any lags."""
        if len(sample) < POOL_SAMPLE or self._must_pool:
            return self.opening(sample, nested=False)
        return self._untried(sample, self.space.fallback | {"tol": _OPENING_TOL, "max_iter": 1})

    def _better_apart(self, sample: Batch, pooled: Candidate, tries_all: bool) -> Search | None:
        """The search of each series' own model, if its choices clearly beat the pooled one.

        The forecasts are one step ahead, so those that judge a choice are not those that made it.
        """
        few = _few(sample)
        local = self._search(few, together=False, horizon=1, folds=3)
        everyone = self._search(sample, together=False, horizon=1, folds=3)
        shared = everyone.score(pooled, everyone.scorer, "quantile")[0, : len(few)]
        space = self.space_for(sample)
        opening = space.local()[0]
        # One model shows whether the many are worth a try, beside those that cannot be pooled.
        trial = [space.autoregression, *filter(is_for_signed, opening({}))]
        stages: list[Stage] = [lambda _: trial]
        if tries_all:
            stages.append(opening)
        for stage in stages:
            local.run([stage])
            alone = local.held_out_scores()
            with np.errstate(invalid="ignore"):
                lead = shared[:, -alone.shape[1] :] - alone
            is_known = np.isfinite(lead).all(axis=1)
            lead = lead[is_known]
            if lead.sum() < (0 if tries_all else POOLED_GAIN * alone[is_known].sum()):
                return None
        return local if not len(lead) or leads_clearly(lead) else None

    def _choose_each(self, batch: Batch) -> tuple[list[Candidate], list[CandidateScore]]:
        search = self._search(batch, together=False)
        grid = self.grid
        if grid is None:
            winners = search.choose_laws(
                search.run(self.space_for(batch).local()), thin=self.cv is None
            )
        else:
            winners = search.run([lambda _: grid], staged=False)
        trials = list(search.trials.values())
        scored = np.any(search.counts, axis=1)
        chosen = [
            trials[number].candidate
            if scored[i] and np.isfinite(trials[number].scores[i]).all()
            else self.space.fallback
            for i, number in enumerate(winners)
        ]
        return chosen, search.records(winners)

    def _fit_apart(self, batch: Batch) -> Ensemble:
        leans = self._leans_on_pretraining(batch)
        if not leans.any():
            return self._search_each(batch)
        short = np.flatnonzero(leans)
        rest = np.flatnonzero(~leans)
        parts = [self.fit(self.pretrained, batch.take(short))]
        parts += [self._search_each(batch.take(rest))] if len(rest) else []
        return Ensemble.join([short, rest][: len(parts)], parts)

    def _search_each(self, batch: Batch) -> Ensemble:
        chosen = np.full(len(batch), self.space.fallback)
        records: list[CandidateScore] = []
        searchable = np.flatnonzero(series_stats(batch).n_known >= MIN_LENGTH)
        chunk = np.cumsum(batch.length[searchable] + _POINTS_PER_SERIES) // _POINTS_PER_CHUNK
        with progress(len(searchable), "Searching") as bar:
            for rows in (searchable[chunk == number] for number in np.unique(chunk)):
                chosen[rows], new_records = self._choose_each(batch.take(rows))
                records += new_records
                bar.update(len(rows))
        groups = list(
            pd.Series(chosen).groupby(list(map(key_of, chosen)), sort=False).indices.values()
        )
        scores = _merged(records)
        parts = [self._fit_choice(Choice(chosen[r[0]], scores), batch.take(r)) for r in groups]
        return Ensemble.join(groups, parts)

    def _fit_choice(self, choice: Choice, batch: Batch) -> Ensemble:
        model = self.recipe_of(choice.params).build_for(batch)
        return ensemble_of(model, batch, self.n_jobs, choice)


def _few(sample: Batch) -> Batch:
    return first_series(sample.take(slice(_LOCAL_SAMPLE)), _LOCAL_POINTS, MIN_SERIES_TO_POOL)


def _pool_sample(batches: Sequence[Handle], backend: Backend) -> Handle:
    """The series that the pool of an average's member is estimated on."""
    return backend.reduce(_member_sample, backend.map(sample_of, batches))


def _member_sample(samples: list[Batch]) -> Batch:
    return first_series(sample_of(Batch.join(samples)), _MEMBER_POINTS, _LOCAL_SAMPLE)


def sample_copy(batch: Batch) -> Batch:
    """A compact copy of the ``search_sample``, which is cheap to send to another worker."""
    return Batch.join([search_sample(batch)])


def search_sample(batch: Batch) -> Batch:
    """The series that models are compared on, chosen by their values and not by order or partition."""
    keys = (
        batch.first_step,
        batch.length,
        np.nan_to_num(series_stats(batch).mean),
        fingerprints(batch, 0),
    )
    return batch.take(np.lexsort(keys)[:POOL_SAMPLE])


def _merged(records: Sequence[CandidateScore]) -> tuple[CandidateScore, ...]:
    totals: dict[str, CandidateScore] = {}
    for new in records:
        old = totals.get(key_of(new.params), CandidateScore(new.params, 0.0, 0, 0))
        sums = old.score + new.score, old.n_series + new.n_series, old.n_chosen + new.n_chosen
        totals[key_of(new.params)] = CandidateScore(new.params, *sums)
    return tuple(totals.values())
