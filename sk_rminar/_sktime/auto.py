"""The automatic forecaster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.model_selection import ParameterGrid

from sk_rminar._common import MAX_HORIZON, MAX_TERMS, Array, check_option, check_whole
from sk_rminar._data.batch import Batch, Context
from sk_rminar._fit.by_support import BySupport
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.results import Summary
from sk_rminar._forecast.predictive import Request, gather
from sk_rminar._models.auto.averaging import AveragingLearner
from sk_rminar._models.auto.candidates import Candidate, Space
from sk_rminar._models.auto.scores import SCORES
from sk_rminar._models.auto.selection import Selection, SelectionLearner
from sk_rminar._models.direct.learner import DirectLearner
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.seasons import MAX_PERIOD
from sk_rminar._models.direct.summary import effect_table
from sk_rminar._models.recursive.estimates import parameters
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.forecasting.explanation import columns_titled
from sk_rminar._models.recursive.member import CandidateScore, Choice, RecursiveMember
from sk_rminar._sktime.base import BaseCountForecaster, read_for
from sk_rminar._sktime.direct import DirectRMINARForecaster
from sk_rminar._sktime.inar import INARForecaster
from sk_rminar._sktime.ingarch import INGARCHForecaster
from sk_rminar._sktime.mthingarch import MthINGARCHForecaster
from sk_rminar._sktime.results import EstimatesMixin, title_of
from sk_rminar._sktime.rminar import RMINARForecaster
from sk_rminar._spec.effects.season import is_list, read_periods
from sk_rminar._spec.upper import read_upper

_FAMILIES: dict[str, Any] = {
    "rminar": RMINARForecaster,
    "inar": INARForecaster,
    "ingarch": INGARCHForecaster,
    "mthingarch": MthINGARCHForecaster,
}
_DEFAULTS = {family: cls.get_param_defaults() for family, cls in _FAMILIES.items()}
# What sktime's fit leaves in a forecaster, beside the fit itself.
_FITTED_STATE = (
    "_state",
    "_fh",
    "_is_vectorized",
    "_y_metadata",
    "_y_mtype_last_seen",
    "_series_name",
)


class AutoRMINARForecaster(EstimatesMixin, BaseCountForecaster):
    """The direct forecaster and the best recursive model, averaged with weights earned out of sample.

    A search chooses the recursive model's lags, feedback, seasons, trend, errors, variance, law and
    pooling. It refits each candidate on a few growing samples, and scores its forecasts from the
    points that follow. In a near tie the simpler model wins. On a panel a pooled model is used,
    unless each series' own forecasts clearly better. The search is skipped where a full
    autoregression earns little weight beside the direct forecaster. The recursive model loses its
    weight while its forecast is far from the direct one, as after a launch or a mistyped value.
    With regressors, holidays or special dates the direct forecaster has all the weight.

    ``summary()`` and ``plot_components`` describe the member with the larger weight.
    ``best_params_``, ``params_`` and the like describe the recursive model, whatever its weight.

    Parameters
    ----------
    sp : "auto", float or list of float, default "auto"
        The seasonal periods. "auto" takes them from the calendar. A number also brings in the
        calendar's longer seasons, and 1 means none. A season is used only if it helps. With
        ``candidates`` or ``cv``, "auto" means 1 and a number means that period alone.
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
        the first, or from 200 points the last; for pooled models that forecast alone, the second.
    candidates : dict or list of dict, optional
        A grid of :class:`RMINARForecaster` parameters to search in full, fitted locally, in place
        of the staged search. The key ``"model"`` picks another family.
    cv : sktime splitter, optional
        Refit at each of its windows and score its horizon, in place of the default windows.
    gaps, n_jobs, random_state, exposure
        As in :class:`RMINARForecaster`.
    trend : {"auto", None, "damped", "linear"}, default "auto"
        The recursive model's trend. "auto" tries a damped one.
    holidays
        As in :class:`DirectRMINARForecaster`.
    combine : bool, default True
        With False, forecast with the best recursive model alone. That is also what happens with
        ``candidates``, ``cv`` or ``pooling="local"``.
    upper, zero_inflated
        As in :class:`RMINARForecaster`. The direct forecaster learns the zeros by itself.
    neighbours : pandas.DataFrame, array or SciPy sparse matrix, optional
        As in :class:`DirectRMINARForecaster`, which is the member that uses it.

    Attributes
    ----------
    best_params_ : dict or pandas.DataFrame
        The chosen forecaster's parameters; on a panel, a row for each series.
    cv_results_ : pandas.DataFrame
        A row for each candidate, with its mean score and how many series tried and chose it.
    weights_ : pandas.Series or pandas.DataFrame
        The weights of "direct" and "recursive" in the next forecast; on a panel, a row for each series.
    effects_ : pandas.Series or pandas.DataFrame
        As in :class:`DirectRMINARForecaster`; or the recursive model's, where that has most weight.
    best_forecaster_ : forecaster
        The recursive model, fitted. On a panel it exists if all the series chose the same one.
    direct_forecaster_ : DirectRMINARForecaster
        The other member, fitted.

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

    _tags = {"capability:pretrain": True}

    def __init__(
        self,
        sp: Any = "auto",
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
        trend: str | None = "auto",
        holidays: Any = None,
        exposure: Any = None,
        combine: bool = True,
        upper: Any = None,
        zero_inflated: bool = False,
        neighbours: Any = None,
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
        self.trend = trend
        self.holidays = holidays
        self.exposure = exposure
        self.combine = combine
        self.upper = upper
        self.zero_inflated = zero_inflated
        self.neighbours = neighbours
        super().__init__()

    @property
    def _by_hand(self) -> bool:
        return self.candidates is not None or self.cv is not None

    def _learner(self) -> Learner:
        search = self._search()
        if self._by_hand or not self.combine or self.pooling == "local":
            if self.neighbours is not None:
                raise ValueError(
                    "neighbours are used by the direct forecaster, which combine=False, candidates, cv "
                    "and pooling='local' leave out. Drop those, or use VectorRMINARForecaster."
                )
            return BySupport(search)
        search = replace(search, quick=True)
        return BySupport(AveragingLearner(search, self._direct_learner(), self.n_jobs))

    def _neighbours(self) -> Any:
        return self.neighbours

    def _search(self) -> SelectionLearner:
        families = (self.families,) if isinstance(self.families, str) else tuple(self.families)
        for family in families or [None]:
            check_option("families", family, _DEFAULTS)
        check_option("pooling", self.pooling, ("auto", "local", "global", "partial"))
        check_option("scoring", self.scoring, ("auto", *SCORES))
        can_pool = self.candidates is None and "rminar" in families
        if self.pooling in ("global", "partial") and not can_pool:
            raise ValueError(
                f"pooling={self.pooling!r} needs the staged search over 'rminar'. Leave out candidates."
            )
        check_option("trend", self.trend, ("auto", None, "damped", "linear"))
        read_periods(self.sp, Context().calendar)
        max_p = check_whole("max_p", self.max_p, 0, MAX_TERMS)
        space = Space(1, max_p, families, trend=self.trend == "auto" and self.cv is None)
        defaults = {family: options | self._given_effects for family, options in _DEFAULTS.items()}
        horizon = self.horizon
        if horizon is not None:
            horizon = check_whole("horizon", horizon, 1, MAX_HORIZON)
        check_option("combine", self.combine, (True, False))
        sp = 1 if self.sp is None or (self._by_hand and isinstance(self.sp, str)) else self.sp
        grid = None if self.candidates is None else _read_grid(self.candidates, sp)
        options = (self.pooling, horizon, self.scoring, grid, self.cv, self.n_jobs)
        pool = getattr(self, "pool_", None)
        pretrained = None if pool is None else Selection(pool, Choice(self.pool_params_))
        return SelectionLearner(space, sp, defaults, *options, not self._by_hand, pretrained)

    def _direct_learner(self) -> DirectLearner:
        sp = self.sp
        if not isinstance(sp, str):  # a longer season is left to the recursive model
            periods = [p for p in read_periods(sp, Context().calendar) if p <= MAX_PERIOD]
            sp = periods if is_list(sp) or not periods else periods[0]
        pretrained = getattr(self, "prior_", None)
        upper = read_upper(self.upper)
        return DirectLearner(sp, self.holidays, self.exposure, upper, self.n_jobs, pretrained)

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        """Learn a pooled model for short series, and the direct forecaster's starting weights."""
        search = self._search()
        panel = read_for(self, y, X)
        search.check_data(panel)
        self.prior_ = self._direct_learner().pretrain(panel)
        selection = None if self._by_hand else search.pretrain(panel)
        if selection is not None:
            self.pool_ = selection.pool
            self.pool_params_ = selection.choice.params
        return self

    @property
    def _recursive_weight(self) -> Array:
        """By series, in the forecasts from the end of its history."""
        labels = self._fitted.panel.labels
        ensemble = self._fitted.ensemble
        request = Request.from_ends(self._fitted.panel.batch, np.ones((len(labels), 1), np.int64))
        weight = np.zeros(len(labels))
        weights = ensemble.case_weights(request)
        for member, (rows, own) in zip(ensemble.members, weights, strict=True):
            weight[rows] += own * isinstance(member, RecursiveMember)
        return weight

    @property
    def weights_(self) -> Any:
        weight = self._recursive_weight
        shares = {"direct": 1 - weight, "recursive": weight}
        return self._labelled(pd.DataFrame(shares, self._fitted.panel.labels))

    @property
    def effects_(self) -> Any:
        """The coefficient of each regressor and holiday, in the member that forecasts with them."""
        found = []
        is_recursive = self._recursive_weight > 0.5
        if not is_recursive.all():
            found.append(self._fitted.table(effect_table, DirectMember)[~is_recursive])
        if is_recursive.any():
            found.append(self._fitted.table(_input_coefficients, RecursiveMember)[is_recursive])
        return self._labelled(pd.concat(found).reindex(self._fitted.panel.labels).fillna(0.0))

    @property
    def fallbacks_(self) -> pd.DataFrame:
        """The series whose forecast rests, at least in part, on a constant mean, and why."""
        table = super().fallbacks_
        weight = pd.Series(self._recursive_weight, self._fitted.panel.labels)[table.index]
        return table[(weight > 0) | (table["n_obs"] == 0)]

    def summary(self, series: Any = None) -> Summary:
        """The summary of the member with the larger weight, and a note on the other.

        On a panel it goes by the mean weight, or by that of the named ``series``.
        """
        fitted = self._fitted
        if not fitted.ensemble.of_kind(DirectMember).members:
            return super().summary(series)
        rows = slice(None) if series is None else fitted.position(series)
        weight = self._recursive_weight[rows].mean()
        if weight > 0.5:
            found = super().summary(series)
            title = f"the recursive model, of weight {weight:.2f}"
            note = "The direct forecaster has the rest. See direct_forecaster_.summary()."
        else:
            found = self.direct_forecaster_.summary(series)
            title = f"the direct forecaster, of weight {1 - weight:.2f}"
            note = "The recursive model has the rest. See best_params_ and params_."
        notes = [*found.notes, note] if 0 < weight < 1 else found.notes
        return replace(found, title=f"{title_of(self)}: {title}", notes=notes)

    @property
    def best_forecaster_(self) -> BaseCountForecaster:
        params = [choice.params for choice in self._choices]
        if any(other != params[0] for other in params):
            raise AttributeError(
                "The series chose different models, so there is no one best_forecaster_. "
                "See best_params_, or use pooling='partial'."
            )
        options = params[0] | self._given_effects
        options |= {"gaps": self.gaps, "n_jobs": self.n_jobs, "random_state": self.random_state}
        best = _FAMILIES[options.pop("model", "rminar")](**options)
        members: list[Any] = list(self._described.members)
        plain = [RecursiveMember(m.rows, m.fit, robust=m.robust) for m in members]
        return self._fitted_as(best, replace(self._described, members=plain))

    @property
    def direct_forecaster_(self) -> Any:
        ensemble = self._fitted.ensemble.of_kind(DirectMember)
        if not ensemble.members:
            raise AttributeError(
                "There is no direct_forecaster_ with combine=False, candidates, cv or pooling='local'."
            )
        options = {name: getattr(self, name) for name in DirectRMINARForecaster.get_param_names()}
        direct = DirectRMINARForecaster(**options | {"sp": self._direct_learner().sp})
        return self._fitted_as(direct, ensemble)

    def _fitted_as(self, other: BaseCountForecaster, ensemble: Ensemble) -> BaseCountForecaster:
        for name in vars(self).keys() & _FITTED_STATE:
            setattr(other, name, getattr(self, name))
        part = replace(self._fitted, ensemble=ensemble)
        other._keep(FittedPanel(None, [part], part.seed))
        return other

    @property
    def _given_effects(self) -> Candidate:
        """Those that every candidate has."""
        trend = None if self.trend == "auto" else self.trend
        given = {"trend": trend, "holidays": self.holidays, "exposure": self.exposure}
        given |= {"upper": self.upper, "zero_inflated": self.zero_inflated or None}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def _choices(self) -> list[Choice]:
        return [cast(RecursiveMember, m).choice or Choice({}) for m in self._described.members]

    @property
    def best_params_(self) -> Any:
        fitted = self._fitted
        params = [choice.params | self._given_effects for choice in self._choices]
        if fitted.panel.is_single:
            return dict(params[0])
        rows = [member.rows for member in self._described.members]
        number = gather(rows, [np.full(len(own), k) for k, own in enumerate(rows)])
        table = pd.DataFrame(params, dtype=object)
        table = table.where(table.notna(), None).iloc[number]
        return table.set_axis(fitted.panel.labels).infer_objects()

    @property
    def cv_results_(self) -> pd.DataFrame:
        table = pd.DataFrame(list(self._choices[0].records), columns=CandidateScore._fields)
        score = table.pop("score") / table["n_series"].where(table["n_series"] > 0)
        table.insert(1, "mean_test_score", score)
        table.insert(2, "rank_test_score", score.rank(method="min", na_option="bottom").astype(int))
        return table.assign(params=table["params"].map(dict))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [
            {"candidates": {"p": [0, 2], "variance": ["free"]}},
            {"max_p": 0, "sp": 4, "pooling": "global"},
        ]


def _input_coefficients(fit: Fitted, batch: Batch) -> pd.DataFrame:
    spec = fit.spec
    holidays = np.arange(spec.n_mean)[spec.layout.calendar][columns_titled(spec, "holidays")]
    return parameters(fit, batch).iloc[:, np.r_[spec.layout.regressors, holidays]]


def _read_grid(candidates: Any, sp: Any) -> list[Candidate]:
    grid = [{"sp": sp} | candidate for candidate in ParameterGrid(candidates)]
    for candidate in grid:
        family = candidate.get("model", "rminar")
        check_option("model", family, _DEFAULTS)
        if unknown := sorted(set(candidate) - {"model", *_DEFAULTS[family]}):
            raise TypeError(f"candidates has {unknown}, which the family {family!r} does not take.")
        if candidate.get("pooling", "local") != "local":
            raise ValueError("candidates are fitted locally. Use the pooling parameter to pool.")
    return grid
