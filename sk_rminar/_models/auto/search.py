"""Choose among candidates by out-of-sample score, for each series or for a panel as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import Request
from sk_rminar._forecast.small_samples import SHORT_SERIES
from sk_rminar._models.auto.candidates import Candidate, Stage, is_for_signed, laws, without_paths
from sk_rminar._models.auto.scores import N_BLOCKS, Scorer, influence
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._models.recursive.fitting.sample import residual_sums
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._models.recursive.forecasting.repair import widening
from sk_rminar._models.recursive.learners import learner_for
from sk_rminar._models.recursive.member import CandidateScore, explosive
from sk_rminar._spec.families import Recipe
from sk_rminar._spec.observations import TwoMoment
from sk_rminar._spec.spec import Spec

# An explosive model must lead the best other by this many standard errors.
STRONG_EVIDENCE = 3.0
# A pooled candidate displaces those tried before it if it leads by so many standard errors. Where the
# windows are too few to show that, it must lower the score by this share. A simpler one need only lead.
CLEAR_LEAD = 2.0
POOLED_GAIN = 0.015
# What a parameter must add to the log-likelihood. Within that it is a near tie, and the simpler model wins.
PRICE = 1.5
_POOLED_PRICE = 2 * PRICE  # since series share shocks
_MAX_RESCALING = 10.0  # that forecasts need of a fixed variance, which is then no model of the data
_MAX_GROWTH = 10.0  # of a forecast, over the largest value seen
# Laws that need paths are compared on this many origins of a series, or of a whole panel.
_LAW_ORIGINS = 36
_POOLED_LAW_ORIGINS = 300
# passes, and the tolerance
_ROUGH_LOCAL = (2, 3e-3)
_ROUGH_POOLED = (4, 2e-2)
_NEGLIGIBLE_GAIN = 0.002  # however sure, it is not worth a less familiar model


def rough(recipe: Recipe) -> Recipe:
    """Candidates are ranked long before their last digits settle."""
    options = recipe.options
    passes, tol = _ROUGH_LOCAL if options.get("pooling", "local") == "local" else _ROUGH_POOLED
    return recipe.varied(
        {"max_iter": min(options["max_iter"], passes), "tol": max(options["tol"], tol)}
    )


def size_of(spec: Spec) -> float:
    """Parameters. Shrunken ones count half; feedback, which can mimic many lags, and a law, more."""
    extras = 2 * (spec.observation != TwoMoment()) + 2 * bool(spec.dynamics.feedback)
    return len(spec.names) - spec.n_shrunk / 2 - spec.dynamics.n_fixed + extras


@dataclass
class Trial:
    """One candidate's record, by series. Those that did not try it, or cannot have it, score infinity."""

    candidate: Candidate
    size: float
    scores: Array  # by block
    tried: Array
    explosive: Array


def choose(scores: Array, used: Array, penalty: Array, risky: Array) -> Array:
    """The winner by series, from scores by candidate, series and block, plus a ``penalty``."""
    total = np.nan_to_num(scores.sum(axis=2), nan=np.inf, posinf=np.inf) + penalty
    safe = np.where(risky, np.inf, total)
    best = total.argmin(axis=0)
    safest = safe.argmin(axis=0)
    series = np.arange(total.shape[1])
    with np.errstate(invalid="ignore"):
        lead = scores[safest, series] - scores[best, series]
        n = np.maximum(used.sum(axis=1), 2)
        centred = (lead - (lead.sum(axis=1) / n)[:, None]) * used
        error = np.sqrt((centred**2).sum(axis=1) * n / (n - 1))
        convincing = lead.sum(axis=1) > STRONG_EVIDENCE * error
    return np.where(convincing | np.isinf(safe[safest, series]), best, safest)


def leads_clearly(lead: Array) -> bool:
    """From gains by series and block. Series share shocks, so the lead must stand out both ways."""
    sums = [lead.sum(axis=axis) for axis in (0, 1)]
    return bool(lead.sum() > CLEAR_LEAD * max(np.sqrt(len(own) * own.var()) for own in sums))


def _displaces(new: Array, old: Array, price: float) -> bool:
    """Whether the new scores are lower by more than the price, by a large share, or clearly."""
    if not (np.isfinite(new).all() and np.isfinite(old).all()):
        return bool(np.isfinite(new).all())
    lead = (old - new).sum()
    gain = lead / max(abs(old.sum()), 1e-300)
    if lead > price or gain > POOLED_GAIN:
        return True
    return bool(gain > _NEGLIGIBLE_GAIN and leads_clearly(old - new))


@dataclass
class Search:
    """With ``together``, the panel's scores are summed and one candidate wins for all series.

    Every score is that of the law which the candidate would ship. Simulating that for each one
    would be slow, so the stages rank models under the law that needs no paths, and the leader then
    tries the other laws.
    """

    scorer: Scorer
    recipe_of: Callable[[Candidate], Recipe]
    kind: str
    together: bool
    n_jobs: int | None
    trials: dict[str, Trial] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.counts = self.scorer.counts
        self.n_series = len(self.scorer.batch)
        self.several_steps = bool(self.scorer.windows.steps[-1] > 1)

    def run(self, stages: Sequence[Stage], staged: bool = True) -> Array:
        """The number of each series' winning trial. Unless ``staged``, candidates are taken as they are."""
        winners = np.zeros(self.n_series, dtype=np.int64)
        signed = series_stats(self.scorer.batch).signed
        for stage in stages:
            leaders = [trial.candidate for trial in self.trials.values()] or [{}]
            wanted: dict[str, tuple[Candidate, Array]] = {}
            for leader in np.unique(winners):
                for candidate in stage(leaders[leader]):
                    takers = winners == leader
                    if staged and is_for_signed(candidate):
                        takers &= signed
                    if not takers.any():
                        continue
                    candidate = (
                        without_paths(candidate) if staged and self.several_steps else candidate
                    )
                    rows = wanted.setdefault(
                        key_of(candidate), (candidate, np.zeros(self.n_series, bool))
                    )[1]
                    rows |= takers
            for candidate, rows in wanted.values():
                self._try(candidate, rows)
            winners = self.winners()
        return winners

    def _trial(self, candidate: Candidate) -> Trial:
        if (key := key_of(candidate)) not in self.trials:
            size = size_of(self.recipe_of(candidate).build(self.scorer.batch.context).spec)
            scores = np.full((self.n_series, N_BLOCKS), np.inf)
            flags = np.zeros((2, self.n_series), bool)
            self.trials[key] = Trial(candidate, size, scores, *flags)
        return self.trials[key]

    def score(self, candidate: Candidate, scorer: Scorer, *kinds: str) -> Array:
        return scorer.score(learner_for(rough(self.recipe_of(candidate)), self.n_jobs), *kinds)

    def _try(self, candidate: Candidate, wanted: Array) -> None:
        trial = self._trial(candidate)
        rows = np.flatnonzero(wanted & ~trial.tried)
        if not len(rows):
            return
        scorer = self.scorer.take(rows)
        trial.tried[rows] = True
        trial.scores[rows] = self.score(candidate, scorer, self.kind)[0]
        if not self.together:
            model = rough(self.recipe_of(candidate)).build_for(scorer.batch)
            final = fit_local(model, scorer.batch, self.n_jobs)
            trial.explosive[rows] = explosive(final)
            trial.scores[rows[self._ruled_out(final, scorer.batch, trial.explosive[rows])]] = np.inf

    def _ruled_out(self, final: Fitted, batch: Batch, grows: Array) -> Array:
        """Where the fit to the whole series rules a candidate out, whatever its score."""
        out = (final.status > Status.CONSTANT) | (grows & (final.n_known < SHORT_SERIES))
        if final.spec.n_mean > final.spec.n_dynamic:  # an effect near zero can inflate the level
            steps = np.tile(np.arange(1, self.scorer.windows.steps[-1] + 1), (len(batch), 1))
            ahead = RecursivePredictive(
                Request.from_ends(batch, steps, n_jobs=self.n_jobs), final
            ).mean()
            values = np.abs(batch.values[ragged_range(batch.start, batch.length)])
            largest = np.fmax.reduceat(values, np.cumsum(batch.length) - batch.length)
            out |= ~(np.abs(ahead).max(axis=1) <= _MAX_GROWTH * largest)
            sums = residual_sums(final, batch, self.n_jobs)
            out |= widening(final, sums) < 1 / _MAX_RESCALING
        return out

    def _best(
        self, trials: Sequence[Trial], scores: Array, counts: Array, rows: Array, kind: str
    ) -> Array:
        """From scores by trial, series of ``rows``, and block."""
        unit = np.full(len(rows), np.sqrt(len(self.scorer.windows.steps)))
        if self.together:
            price = _POOLED_PRICE * unit[0]
            if kind == "quantile":
                scores = scores * influence(self.scorer.batch)[:, None]
                price = np.inf
            best = 0
            for number in range(1, len(scores)):
                extra = trials[number].size - trials[best].size
                needed = 0 if extra < 0 else price * max(extra, 1)
                best = number if _displaces(scores[number], scores[best], needed) else best
            return np.full(len(rows), best)
        # In the data's units, where half of one origin's score is worth about 1.
        if kind == "quantile":
            lowest = np.nan_to_num(scores.sum(axis=2).min(axis=0), posinf=0.0)
            unit = lowest / np.maximum(counts.sum(axis=1), 1) / 2
        penalty = PRICE * np.outer([trial.size for trial in trials], unit)
        return choose(
            scores, counts > 0, penalty, np.array([trial.explosive[rows] for trial in trials])
        )

    def winners(self, blocks: slice = slice(None)) -> Array:
        trials = list(self.trials.values())
        scores = np.array([trial.scores[:, blocks] for trial in trials])
        return self._best(
            trials, scores, self.counts[:, blocks], np.arange(self.n_series), self.kind
        )

    def choose_laws(self, winners: Array, thin: bool) -> Array:
        """By the quantile score, which alone sees a law's shape where it matters."""
        leaders = list(self.trials.values())
        final = winners.copy()
        scorer = self.scorer
        if thin and self.several_steps:
            most = max(_POOLED_LAW_ORIGINS // self.n_series, 3) if self.together else _LAW_ORIGINS
            scorer = scorer._replace(windows=scorer.windows.thinned(most))
        for number in np.unique(winners):
            rows = np.flatnonzero(winners == number)
            leader = leaders[number]
            rivals = [
                self._trial(candidate) for candidate in laws(leader.candidate, self.several_steps)
            ]
            if len(rivals) > 1:
                best = self._compare_laws(leader, rivals, scorer.take(rows), rows)
                final[rows] = np.array(
                    [list(self.trials).index(key_of(r.candidate)) for r in rivals]
                )[best]
        return final

    def _compare_laws(
        self, leader: Trial, rivals: list[Trial], scorer: Scorer, rows: Array
    ) -> Array:
        """A rival's record is the leader's, moved by their difference on these fewer origins."""
        kinds = list(dict.fromkeys(["quantile", self.kind]))
        counts = scorer.counts
        scores = np.array([self.score(rival.candidate, scorer, *kinds) for rival in rivals])
        own = scores[[rival is leader for rival in rivals].index(True), -1]
        base = leader.scores[rows]
        weight = self.counts[rows].sum(axis=1, keepdims=True) / np.maximum(
            counts.sum(axis=1, keepdims=True), 1
        )
        for rival, found in zip(rivals, scores[:, -1], strict=True):
            with np.errstate(invalid="ignore"):
                rival.scores[rows] = np.where(np.isfinite(own), base + weight * (found - own), base)
            rival.tried[rows] = True
            rival.explosive[rows] = leader.explosive[rows]
        return self._best(rivals, scores[:, 0], counts, rows, "quantile")

    def held_out_scores(self) -> Array:
        """By series and block: the last third's quantile scores of what the first two thirds would choose."""
        split = 2 * N_BLOCKS // 3
        trials = list(self.trials.values())
        winners = self.winners(slice(split))
        out = np.empty((self.n_series, N_BLOCKS - split))
        for number in np.unique(winners):
            rows = np.flatnonzero(winners == number)
            found = self.score(trials[number].candidate, self.scorer.take(rows), "quantile")[0]
            out[rows] = np.where(np.isfinite(trials[number].scores[rows]), found, np.inf)[:, split:]
        return out

    def records(self, winners: Array) -> list[CandidateScore]:
        """A series' score is per origin and step."""
        found = []
        cells = np.maximum(self.counts.sum(axis=1) * len(self.scorer.windows.steps), 1)
        for number, trial in enumerate(self.trials.values()):
            score = trial.scores.sum(axis=1) / cells
            scored = np.isfinite(score) & self.counts.any(axis=1)
            totals = float(score[scored].sum()), int(scored.sum()), int((winners == number).sum())
            found.append(CandidateScore(trial.candidate, *totals))
        return found


def key_of(candidate: Candidate) -> str:
    return repr(sorted(candidate.items()))
