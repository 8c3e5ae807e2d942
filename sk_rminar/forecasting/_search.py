"""Choose among candidates by out-of-sample score, for each series or for a panel as one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._fit import fit_local
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._model import Model
from sk_rminar.forecasting._candidates import Candidate, Stage, build, reshape
from sk_rminar.forecasting._report import explosive
from sk_rminar.forecasting._windows import BY_LENGTH, N_BLOCKS, Windows, score_model
from sk_rminar.prediction._moments import SHORT_SERIES, forecast_moments
from sk_rminar.prediction._scores import QUANTILE

# An explosive model must lead the best other by this many standard errors.
STRONG_EVIDENCE = 3.0
# A panel's windows overlap and its series share shocks, so its standard errors are no guide.
# A pooled candidate displaces those tried before it if it lowers the score by this share.
POOLED_GAIN = 0.015
# What a parameter must gain, in nats. Within that it is a near tie, and the simpler model wins.
PRICE = 1.5
_MAX_GROWTH = 10.0


@dataclass
class Trial:
    """One candidate's record. Series that did not try it, or cannot have it, score infinity."""

    candidate: Candidate
    model: Model
    scores: Array
    tried: Array
    explosive: Array

    @property
    def size(self) -> float:
        """Parameters. Shrunken seasonal ones count half; feedback, which can mimic many lags, more."""
        model = self.model
        extras = 2 * (model.distribution == "empirical") + 2 * bool(model.feedback)
        return len(model.names) - model.n_waves / 2 - 2 * model.drifting + extras


def rough(model: Model) -> Model:
    """Candidates are ranked long before their last digits settle."""
    return replace(
        model, max_iter=min(model.max_iter, 4 if model.pooled else 2), tol=max(model.tol, 3e-3)
    )


def choose(scores: Array, used: Array, penalty: Array, risky: Array) -> Array:
    """The winner by series, from scores by candidate, series and block, plus a ``penalty``."""
    total = np.nan_to_num(scores.sum(axis=2), nan=np.inf, posinf=np.inf) + penalty
    safe = np.where(risky, np.inf, total)
    best, safest, series = total.argmin(axis=0), safe.argmin(axis=0), np.arange(total.shape[1])
    with np.errstate(invalid="ignore"):
        lead, n = scores[safest, series] - scores[best, series], np.maximum(used.sum(axis=1), 2)
        centred = (lead - (lead.sum(axis=1) / n)[:, None]) * used
        error = np.sqrt((centred**2).sum(axis=1) * n / (n - 1))
        convincing = lead.sum(axis=1) > STRONG_EVIDENCE * error
    return np.where(convincing | np.isinf(safe[safest, series]), best, safest)


@dataclass
class Search:
    """With ``together``, the panel's scores are summed and one candidate wins for all series."""

    batch: Batch
    regressors: tuple[str, ...]
    windows: Windows
    kind: int
    together: bool
    n_jobs: int | None
    trials: dict[str, Trial] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.counts = np.zeros((len(self.batch), N_BLOCKS), dtype=np.int64)

    def run(self, stages: Sequence[Stage], shapes: bool) -> Array:
        """The number of each series' winning trial. With ``shapes``, the law is chosen last."""
        n = len(self.batch)
        winners = np.zeros(n, dtype=np.int64)
        for stage in stages:
            leaders = [trial.candidate for trial in self.trials.values()] or [{}]
            wanted: dict[str, tuple[Candidate, Array]] = {}
            for leader in np.unique(winners):
                for candidate in stage(leaders[leader]):
                    wanted.setdefault(_key(candidate), (candidate, np.zeros(n, dtype=bool)))[1][
                        winners == leader
                    ] = True
            for candidate, rows in wanted.values():
                self._try(candidate, rows)
            winners = self.winners()
        return self._choose_law(winners) if shapes else winners

    def _try(self, candidate: Candidate, wanted: Array) -> Trial:
        n = len(self.batch)
        if _key(candidate) not in self.trials:
            model, flags = build(candidate)._specify(self.regressors), np.zeros((2, n), dtype=bool)
            self.trials[_key(candidate)] = Trial(
                candidate, model, np.full((BY_LENGTH + 1, n, N_BLOCKS), np.inf), *flags
            )
        trial = self.trials[_key(candidate)]
        rows = np.flatnonzero(wanted & ~trial.tried)
        if len(rows):
            batch, trial.tried[rows] = self.batch.take(rows), True
            trial.scores[:, rows], self.counts[rows] = score_model(
                rough(trial.model), batch, self.windows.take(rows), self.n_jobs
            )
            if not trial.model.pooled:
                final = fit_local(rough(trial.model), batch, self.n_jobs)
                trial.explosive[rows] = explosive(final)
                trial.scores[:, rows[self._unfit(final, batch, trial.explosive[rows])]] = np.inf
        return trial

    def _unfit(self, final: Fitted, batch: Batch, grows: Array) -> Array:
        """Where the fit to the whole series rules a candidate out, whatever its score."""
        unfit = (final.status > Status.CONSTANT) | (grows & (final.n_known < SHORT_SERIES))
        if final.model.n_mean > final.model.n_dynamic:  # an effect near zero can inflate the level
            horizon = int(self.windows.steps[-1])
            future = np.full((len(batch), horizon, len(self.regressors)), np.nan)
            ahead = np.abs(forecast_moments(final, batch, horizon, future, self.n_jobs).mean).max(
                axis=1
            )
            values = np.abs(batch.values[ragged_range(batch.start, batch.length)])
            unfit |= ~(
                ahead
                <= _MAX_GROWTH * np.fmax.reduceat(values, np.cumsum(batch.length) - batch.length)
            )
        return unfit

    def _choose(self, trials: Sequence[Trial], kind: int, rows: Array, blocks: slice) -> Array:
        scores = np.array([trial.scores[kind, rows, blocks] for trial in trials])
        used, sizes = self.counts[rows, blocks] > 0, np.array([trial.size for trial in trials])
        if not self.together:
            # The quantile score is in the data's units: one nat is about half of one origin's score.
            origins = np.maximum(self.counts[rows, blocks].sum(axis=1), 1)
            typical = np.nan_to_num(scores.sum(axis=2).min(axis=0), posinf=0.0) / origins
            nat = (
                typical / 2
                if kind == QUANTILE
                else np.full(len(rows), np.sqrt(len(self.windows.steps)))
            )
            return choose(
                scores,
                used,
                PRICE * np.outer(sizes, nat),
                np.array([trial.explosive[rows] for trial in trials]),
            )
        totals, best = np.nan_to_num(scores.sum(axis=(1, 2)), nan=np.inf, posinf=np.inf), 0
        for number, total in enumerate(totals):
            best = number if total < (1 - POOLED_GAIN) * totals[best] else best
        return np.full(len(rows), best)

    def winners(self, blocks: slice = slice(None)) -> Array:
        return self._choose(
            list(self.trials.values()), self.kind, np.arange(len(self.batch)), blocks
        )

    def _choose_law(self, winners: Array) -> Array:
        """Only the quantile score sees the shape of the law."""
        leaders, final = list(self.trials.values()), winners.copy()
        for leader in np.unique(winners):
            for candidate in reshape(leaders[leader].candidate):
                rows, rival = (
                    np.flatnonzero(winners == leader),
                    self._try(candidate, winners == leader),
                )
                better = self._choose([leaders[leader], rival], QUANTILE, rows, slice(None)) == 1
                final[rows[better]] = list(self.trials).index(_key(candidate))
        return final

    def held_out_scores(self) -> Array:
        """By series and block: the last third's quantile scores of what the first two thirds would choose."""
        split = 2 * N_BLOCKS // 3
        winners = self.winners(slice(split))
        scores = np.array([trial.scores[QUANTILE, :, split:] for trial in self.trials.values()])
        return scores[winners, np.arange(len(winners))]

    def table(self, winners: Array) -> pd.DataFrame:
        """By candidate: the summed score per origin and step, and how many series had and chose it."""
        records, cells = [], np.maximum(self.counts.sum(axis=1) * len(self.windows.steps), 1)
        for number, (key, trial) in enumerate(self.trials.items()):
            score = trial.scores[self.kind].sum(axis=1) / cells
            scored = np.isfinite(score) & self.counts.any(axis=1)
            records.append(
                (key, trial.candidate, score[scored].sum(), scored.sum(), (winners == number).sum())
            )
        return pd.DataFrame(records, columns=["key", "params", "score", "n_series", "n_chosen"])


def _key(candidate: Candidate) -> str:
    return repr(sorted(candidate.items()))
