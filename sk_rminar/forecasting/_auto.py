"""The automatic forecaster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import ParameterGrid

from sk_rminar._common import MAX_HORIZON, MAX_TERMS, Array, check_option, check_whole
from sk_rminar._data.batch import Batch, frozen, survey
from sk_rminar._progress import progress
from sk_rminar.estimation._estimate import estimate
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._pooling import Pool, apply, start_pool
from sk_rminar.forecasting._base import BaseCountForecaster
from sk_rminar.forecasting._candidates import FAMILIES, Candidate, Space, build
from sk_rminar.forecasting._search import Search, rough
from sk_rminar.forecasting._season import season_options
from sk_rminar.forecasting._windows import BY_LENGTH, default_windows, score_model, splitter_windows
from sk_rminar.prediction._groups import Group, gather
from sk_rminar.prediction._paths import series_seeds
from sk_rminar.prediction._scores import DSS, LOG, QUANTILE

SCORES = {"log": LOG, "quantile": QUANTILE, "dss": DSS}
MIN_LENGTH, MIN_SERIES_TO_POOL = 12, 10
# Pooled models are compared on this many series, and against local ones on the first few of those.
POOL_SAMPLE, _LOCAL_SAMPLE = 300, 60
_LOCAL_LEAD = 2.0  # standard errors
_POINTS_PER_CHUNK = 400_000


class AutoRMINARForecaster(BaseCountForecaster):
    """Choose lags, feedback, season, errors, variance, law and pooling by out-of-sample score.

    The search refits each candidate on a few growing samples, and scores its forecasts from the
    points that follow. In a near tie the simpler model wins. On a
    panel a pooled model is used, unless each series' own forecasts clearly better. A series of fewer than
    12 points gets its mean, or the pooled model if there is one.

    Parameters
    ----------
    sp : float, default 1
        The seasonal period. A season is used only if it helps.
    max_p : int, default 5
        The highest order to try.
    families : tuple of str, default ("rminar",)
        Any of "rminar", "inar", "ingarch" and "mthingarch".
    pooling : {"auto", "local", "global", "partial"}, default "auto"
        "auto" considers pooling from 10 series on.
    horizon : int, optional
        Score forecasts up to this many steps ahead. By default one season, but at most 4 for a
        local model and 12 for a pooled one.
    scoring : {"auto", "log", "quantile", "dss"}, default "auto"
        The log score, the pinball loss at the deciles, or the Dawid-Sebastiani score. "auto" is
        the second for pooled models; for local ones it is the first, or from 200 points the last.
    candidates : dict or list of dict, optional
        A grid of :class:`RMINARForecaster` parameters to search in full, fitted locally, in place
        of the staged search. The key ``"model"`` picks another family.
    cv : sktime splitter, optional
        Refit at each of its windows and score its horizon, in place of the default windows.
    gaps, n_jobs, random_state
        As in :class:`RMINARForecaster`.

    Attributes
    ----------
    best_params_ : dict or pandas.DataFrame
        The chosen forecaster's parameters; on a panel, a row for each series.
    cv_results_ : pandas.DataFrame
        A row for each candidate, with its mean score and how many series tried and chose it.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import AutoRMINARForecaster, laws
    >>> from sk_rminar.process import RMINARProcess
    >>> process = RMINARProcess([laws.poisson(0.3), laws.poisson(0.3)], laws.poisson(2))
    >>> model = AutoRMINARForecaster().fit(pd.Series(process.simulate(1000, 0)))
    >>> model.best_params_["p"]
    2
    """

    _cost = 100

    def __init__(
        self,
        sp: float = 1,
        max_p: int = 5,
        families: Sequence[str] = ("rminar",),
        pooling: str = "auto",
        horizon: int | None = None,
        scoring: str = "auto",
        candidates: Any = None,
        cv: Any = None,
        gaps: str = "error",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.sp = sp
        self.max_p = max_p
        self.families = families
        self.pooling = pooling
        self.horizon = horizon
        self.scoring = scoring
        self.candidates = candidates
        self.cv = cv
        self.gaps = gaps
        self.n_jobs = n_jobs
        self.random_state = random_state
        super().__init__()

    @property
    def _space(self) -> Space:
        families = (self.families,) if isinstance(self.families, str) else tuple(self.families)
        for family in families or [None]:
            check_option("families", family, FAMILIES)
        check_option("pooling", self.pooling, ("auto", "local", "global", "partial"))
        check_option("scoring", self.scoring, ("auto", *SCORES))
        if self.pooling in ("global", "partial") and (
            self.candidates is not None or "rminar" not in families
        ):
            raise ValueError(
                f"pooling={self.pooling!r} needs the staged search over 'rminar'. Leave out candidates."
            )
        season_options(self.sp)
        return Space(self.sp or 1, check_whole("max_p", self.max_p, 0, MAX_TERMS), families)

    def _too_short(self, fit: Fitted) -> None:
        """Its mean is the right answer for a very short series."""

    def _start_search(
        self,
        batch: Batch,
        regressors: tuple[str, ...],
        together: bool,
        horizon: int | None = None,
        folds: int | None = None,
    ) -> Search:
        gaps = survey(batch).leading_gaps
        batch = batch.window(gaps, batch.length - gaps)
        # A panel has the data to judge long forecasts. One series does not, and needs the sharper score.
        usual = min(int(self._space.sp), 12 if together else 4)
        horizon = horizon or (usual if self.horizon is None else self.horizon)
        if self.cv is None:
            horizon = check_whole("horizon", horizon, 1, MAX_HORIZON)
            windows = default_windows(
                batch.length, self._space.sp, horizon, folds or (3 if together else 6)
            )
        else:
            windows = splitter_windows(batch.length, self.cv)
        kind = SCORES.get(self.scoring, QUANTILE if together else BY_LENGTH)
        return Search(batch, regressors, windows, kind, together, self.n_jobs)

    def _check_options(self) -> None:
        self._space.local()

    def _pools(self, n_series: int) -> bool:
        possible = (
            self.pooling == "auto" and self.candidates is None and "rminar" in self._space.families
        )
        return self.pooling in ("global", "partial") or (
            possible and n_series >= MIN_SERIES_TO_POOL
        )

    def _sample(self, batch: Batch) -> Batch:
        """A sample that depends on the series' values alone, not on their order or partition."""
        keys = series_seeds(frozen(batch.values), batch.start, batch.stop, 0)
        mean = np.nan_to_num(survey(batch).mean)
        return batch.take(np.lexsort((batch.phase, batch.length, mean, keys))[:POOL_SAMPLE])

    def _plan(self, batch: Batch, regressors: tuple[str, ...]) -> Pool | None:
        space, forced = self._space, self.pooling in ("global", "partial")
        if not self._pools(len(batch)):
            return None
        batch = self._sample(batch)
        if batch.length.max() <= space.sp:  # part of the season has never been seen
            space = replace(space, sp=1)
        poolings = (self.pooling,) if forced else ("partial", "global")
        pooled = self._start_search(batch, regressors, together=True)
        winners = pooled.run(space.pooled(bool(survey(batch).signed.any()), poolings), shapes=True)
        best = list(pooled.trials.values())[winners[0]]
        if not forced and self._better_apart(batch, best.model):
            return None
        return replace(start_pool(best.model), notes=(best.candidate, pooled.table(winners)))

    def _better_apart(self, batch: Batch, pooled: Model) -> bool:
        """Whether each series' own choice of model clearly beats the pooled one.

        The forecasts are one step ahead, so those that judge a choice are not those that made it.
        """
        everyone = self._start_search(batch, pooled.regressors, together=True, horizon=1)
        shared = score_model(rough(pooled), everyone.batch, everyone.windows, self.n_jobs)[0]
        local = self._start_search(
            batch.take(slice(_LOCAL_SAMPLE)), pooled.regressors, together=False, horizon=1, folds=3
        )
        local.run(self._space.local()[:1], shapes=False)
        alone = local.held_out_scores()
        with np.errstate(invalid="ignore"):
            lead = shared[QUANTILE, : len(alone), -alone.shape[1] :] - alone
        lead = lead[np.isfinite(lead).all(axis=1)]
        if not len(lead):
            return True
        # Series share shocks, so the lead must stand out across time as well as across series.
        noise = max(
            np.sqrt(len(sums) * sums.var()) for sums in (lead.sum(axis=0), lead.sum(axis=1))
        )
        return bool(lead.sum() > _LOCAL_LEAD * noise)

    def _fit_groups(
        self, batch: Batch, regressors: tuple[str, ...], pool: Pool | None
    ) -> list[Group]:
        if pool is not None:
            return [Group(np.arange(len(batch)), apply(pool, batch, self.n_jobs), pool.notes)]
        space, known = self._space, survey(batch).n_known
        stages = space.local()
        if self.candidates is not None:
            grid = [{"sp": space.sp} | candidate for candidate in ParameterGrid(self.candidates)]
            if any(candidate.get("pooling", "local") != "local" for candidate in grid):
                raise ValueError(
                    "candidates are fitted locally. Use the pooling parameter to pool."
                )
            stages = [lambda _: grid]
        searchable, tables = np.flatnonzero(known >= MIN_LENGTH), []
        chosen: dict[str, tuple[Candidate, list[Array]]] = {}

        def assign(candidate: Candidate, rows: Array) -> None:
            if len(rows):
                chosen.setdefault(repr(candidate), (candidate, []))[1].append(rows)

        assign(space.fallback, np.flatnonzero(known < MIN_LENGTH))
        chunk = np.cumsum(batch.length[searchable] + 100) // _POINTS_PER_CHUNK
        with progress(len(searchable), "Searching") as bar:
            for rows in (
                np.split(searchable, np.flatnonzero(np.diff(chunk)) + 1) if len(searchable) else ()
            ):
                search = self._start_search(batch.take(rows), regressors, together=False)
                winners = search.run(stages, shapes=self.candidates is None)
                for number, trial in enumerate(search.trials.values()):
                    usable = np.isfinite(trial.scores[search.kind]).all(axis=1) & search.counts.any(
                        axis=1
                    )
                    assign(trial.candidate, rows[(winners == number) & usable])
                    assign(space.fallback, rows[(winners == number) & ~usable])
                tables.append(search.table(winners))
                bar.update(len(rows))
        table = pd.concat(tables) if tables else None
        groups = []
        for candidate, pieces in chosen.values():
            rows = np.sort(np.concatenate(pieces))
            fit = estimate(build(candidate)._specify(regressors), batch.take(rows), self.n_jobs)
            groups.append(Group(rows, fit, (candidate, table)))
        return groups

    @property
    def best_params_(self) -> Any:
        groups, table = self._fit_result.groups, self._result.table
        if table.is_single:
            return dict(groups[0].notes[0])
        number = gather(groups, [np.full(len(group.rows), k) for k, group in enumerate(groups)])
        choices = pd.DataFrame([group.notes[0] for group in groups], dtype=object)
        return (
            choices.where(choices.notna(), None).iloc[number].set_axis(table.labels).infer_objects()
        )

    @property
    def cv_results_(self) -> pd.DataFrame:
        table = self._fit_result.groups[0].notes[1]
        if table is None:
            return pd.DataFrame(
                columns=["params", "mean_test_score", "rank_test_score", "n_series", "n_chosen"]
            )
        sums = {"params": "first", "score": "sum", "n_series": "sum", "n_chosen": "sum"}
        table = table.groupby("key", sort=False).agg(sums).reset_index(drop=True)
        score = table.pop("score") / table["n_series"].where(table["n_series"] > 0)
        table.insert(1, "mean_test_score", score)
        table.insert(2, "rank_test_score", score.rank(method="min", na_option="bottom").astype(int))
        return table

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [
            {"candidates": {"p": [0, 2], "variance": ["free"]}},
            {"max_p": 0, "sp": 4, "pooling": "global"},
        ]
