"""Fitting and updating, as all the forecasters do it."""

from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from holidays import HolidayBase
from skbase.base._clone_plugins import DEFAULT_CLONE_PLUGINS
from sklearn.utils import check_random_state
from sktime.forecasting.base import BaseForecaster

from sk_rminar._archive.versioned import FORMAT_VERSION, Versioned
from sk_rminar._atomic import Snapshot, atomic
from sk_rminar._data.arrays import continuation, is_unlabelled, label_columns
from sk_rminar._data.history import History
from sk_rminar._data.missing_codes import without_codes
from sk_rminar._data.panel import Panel
from sk_rminar._data.rows import place_name
from sk_rminar._data.time.seasons import named_periods
from sk_rminar._data.values import Frame, is_flat, tidy_target
from sk_rminar._fit.fitted_panel import FittedPanel, RefitPlan
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.report import warn_about_fit, warn_about_fractions, warn_about_values
from sk_rminar._sktime.containers import FRAMES, as_pandas, refuse_long_frame, refuse_row
from sk_rminar._sktime.predictions import PredictionsMixin
from sk_rminar._spec.families import Recipe
from sk_rminar._threads import thread_count
from sk_rminar._warnings import warn


class _CalendarCloner:
    """A plug-in for sktime's ``clone``, which would turn a calendar of holidays into a plain dictionary."""

    def __init__(self, **options: Any) -> None:
        pass

    def check(self, obj: Any) -> bool:
        return isinstance(obj, HolidayBase)

    def clone(self, obj: Any) -> Any:
        return deepcopy(obj)


# A pipeline clones its steps' parameters with its own plug-ins, so ours must be among the defaults.
DEFAULT_CLONE_PLUGINS.insert(0, _CalendarCloner)


class BaseCountForecaster(Versioned, PredictionsMixin):
    """A subclass says which learner its parameters stand for; everything else is here."""

    _tags = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "y_inner_mtype": [FRAMES["Series"], "pd.Series", FRAMES["Panel"], FRAMES["Hierarchical"]],
        "X_inner_mtype": list(FRAMES.values()),
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:update": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
    }
    gaps: str
    random_state: Any

    def _learner(self) -> Learner:
        raise NotImplementedError

    def _recipe(self, family: str) -> Recipe:
        """A user's subclass may take other parameters, so ours are read from attributes."""
        ours = next(
            cls for cls in type(self).__mro__ if cls.__module__.split(".")[0] == "sk_rminar"
        )
        return Recipe(family, {name: getattr(self, name) for name in _parameters_of(ours)})

    def _keep(self, fitted: FittedPanel) -> None:
        self._fitted_panel = fitted
        self.format_version_ = FORMAT_VERSION
        self._cutoff = self._fitted.panel.calendar.times(self._fitted.panel.last.max(keepdims=True))

    def _neighbours(self) -> Any:
        """The matrix of neighbours, if the learner reads their mean from the panel."""
        return None

    def _fit(self, y: Frame, X: pd.DataFrame | None, fh: Any) -> "BaseCountForecaster":
        learner = learner_of(self)
        panel = linked_for(self, read_for(self, y, X))
        self._series_name = y.name if isinstance(y, pd.Series) else None
        self._fit_panel(learner, panel)
        warn_about_values(self._fitted)
        return self

    def _fit_panel(self, learner: Learner, panel: Panel) -> None:
        learner.check_data(panel)
        fitted = FittedPanel.fit(learner, [History.of(panel)], seed_of(self))[0]
        warn_about_fit(fitted.parts[0].ensemble, None if panel.is_single else panel.labels)
        if getattr(self, "support", "auto") == "auto":
            warn_about_fractions(fitted.parts[0])
        self._keep(fitted.with_caches(self.n_jobs))

    def _update(self, y: Frame, X: pd.DataFrame | None = None, update_params: bool = True) -> Any:
        before = self._fitted.panel
        self._take_rows(y, X, update_params)
        _warn_if_rewound(before, self._fitted.panel)
        return self

    def _take_rows(self, y: Frame, X: pd.DataFrame | None, update_params: bool) -> None:
        """Add or revise values, and move their series' cutoffs to the ends of ``y``."""
        learner = learner_of(self)
        before = self._fitted
        old = before.panel
        if update_params and X is not None and set(X.columns) == set(old.encoder.levels):
            old = old.recoded(old.encoder.extended(X))
        new = Panel.from_sktime(y, X, self.gaps, old, self.n_jobs, periods=periods_of(self))
        panel = decoded_for(self, old.append(new, self.gaps))
        if update_params:
            self._fit_panel(learner, linked_for(self, panel))
            warn_about_values(self._fitted, before)
            return
        learner.check_data(new)
        self._fitted.check_support(panel)
        plan = RefitPlan.keep_all(len(self._fitted.late))
        fitted = self._fitted_panel.update(learner, [History.of(panel)], [plan])
        part = replace(fitted.parts[0], earlier=self._fitted.sample)
        self._keep(replace(fitted, parts=[part]).with_caches(self.n_jobs))
        warn_about_values(self._fitted, before)

    def _update_predict_single(
        self, y: Frame, fh: Any, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Frame:
        return self._update(y, X, update_params)._predict(fh, X)

    def _predict_moving_cutoff(
        self,
        y: Frame,
        cv: Any,
        X: pd.DataFrame | None = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Frame:
        """sktime's loop, on times as the calendar reads them. ``update_predict`` resets."""
        y = y.set_axis(self._fitted.panel.calendar.relabel(y.index)).sort_index()
        fh = self._check_fh(cv.get_fh())
        forecasts = []
        cutoffs = []
        for window, _ in cv.split(y.index):
            if len(window):
                self._take_rows(y.iloc[window], X, update_params)
            forecasts.append(self._predict(fh, X))
            cutoffs.append(self.cutoff[0])
        if not forecasts:
            return pd.DataFrame()
        if len(forecasts[0]) == 1:
            return pd.concat(forecasts).sort_index()
        return pd.concat(forecasts, axis=1, keys=cutoffs, sort=False).sort_index()

    fit = atomic(BaseForecaster.fit)
    update = atomic(BaseForecaster.update)
    update_predict_single = atomic(BaseForecaster.update_predict_single)

    @atomic
    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """``fit``, then ``predict`` with the regressors ``X_pred``, or else ``X``."""
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    @atomic
    def update_predict(
        self,
        y: Any,
        cv: Any = None,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Update with each window of ``cv`` in turn, and forecast its horizon, as in sktime.

        With ``reset_forecaster`` the forecaster is afterwards as it was before.
        """
        before = Snapshot(self)
        forecasts = super().update_predict(y, cv, X, update_params, False)
        if reset_forecaster:
            before.restore()
        return forecasts

    @atomic
    def pretrain(self, y: Any, X: Any = None, fh: Any = None) -> Any:
        """Learn from a panel, indexed by ids and time, before ``fit``.

        The RMINAR, direct and automatic forecasters learn from it. The others warn, and ignore it.
        """
        if is_flat(y) and y.index.nlevels == 1:
            raise TypeError(
                "pretrain requires Panel or Hierarchical data, but y has only a time index. Use fit "
                "for a single Series. For the columns of a wide frame, pass y.unstack()."
            )
        if not self.get_tag("capability:pretrain", False, raise_error=False):
            warn(
                f"{type(self).__name__} learns nothing from pretrain. RMINARForecaster, "
                "DirectRMINARForecaster and AutoRMINARForecaster do."
            )
        if self.is_fitted:
            self._reset_at("pretrained")
        return super().pretrain(y, X, fh)

    # sktime's own checks of the input

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple[Any, ...]:
        """Leave pandas objects to ``Panel``, which accepts more than sktime's checks, and sooner."""
        if self.is_fitted and isinstance(y, pd.Series):
            refuse_row(y, self._fitted.panel.columns)
        y = tidy_target(y, times=False)
        X = X.to_frame() if isinstance(X, pd.Series) else X
        follows = self.is_fitted and is_unlabelled(y)
        bare = is_unlabelled(X)
        if is_flat(y):
            self._y_metadata = _metadata(y)
            self._y_mtype_last_seen = self._y_metadata["mtype"]
        elif y is not None:
            refuse_long_frame(y, "y")
            y = super()._check_X_y(y=y, **options)[1]
        if X is not None and not is_flat(X):
            X = as_pandas(X, "X")
        if bare and self.is_fitted:
            X = label_columns(X, self._fitted.panel)
        if follows:
            y, X = continuation(self._fitted.panel, pd.DataFrame(y), X, bare)
        return X, y, None, None

    def _set_cutoff_from_y(self, y: Any) -> None:
        """``_keep`` sets the cutoff, from the panel."""


def _warn_if_rewound(before: Panel, after: Panel) -> None:
    """The cutoff cannot stay instead: sktime's pipelines move theirs, and count on ours to follow."""
    for instance in np.flatnonzero(after.last[: len(before.last)] < before.last)[:1]:
        old = place_name(None, after.calendar, instance, before.last[instance])
        new = place_name(after.keys, after.calendar, instance, after.last[instance])
        warn(
            f"The update moves the cutoff back from {old} to {new}, where y ends, so forecasts now "
            "start there. To revise older values, pass every row from the first revised one to the "
            "latest; a NaN keeps the value that the model has."
        )


@cache
def _parameters_of(cls: Any) -> list[str]:
    return cls.get_param_names()


def _metadata(y: Frame) -> dict[str, Any]:
    """What sktime's own checks would record about ``y``."""
    lone = isinstance(y, pd.Series)
    if not lone and not (len(y.columns) and y.columns.is_unique):
        raise ValueError("y must have at least one column, and no two of the same name.")
    names = [0 if y.name is None else y.name] if lone else y.columns.tolist()
    scitype = list(FRAMES)[min(y.index.nlevels, len(FRAMES)) - 1]
    mtype = "pd.Series" if lone else FRAMES[scitype]
    return {"mtype": mtype, "scitype": scitype, "feature_names": names, "n_features": len(names)}


def require_ours(forecaster: Any) -> None:
    if not isinstance(forecaster, BaseCountForecaster):
        raise TypeError(
            f"forecaster must be one from sk_rminar, such as RMINARForecaster(); got {forecaster!r}."
        )


def learner_of(forecaster: BaseCountForecaster) -> Learner:
    """What the forecaster's parameters stand for, which is all that backtests and long frames need."""
    thread_count(forecaster.n_jobs)
    return forecaster._learner()


def read_for(forecaster: BaseCountForecaster, y: Frame, X: pd.DataFrame | None) -> Panel:
    """Read first data as this forecaster's parameters say."""
    periods = periods_of(forecaster)
    panel = Panel.from_sktime(y, X, forecaster.gaps, n_jobs=forecaster.n_jobs, periods=periods)
    return decoded_for(forecaster, panel)


def reads_codes(forecaster: BaseCountForecaster) -> bool:
    """Whether codes for a missing value are unknown to it, or ``support`` says what they are."""
    return getattr(forecaster, "support", "auto") == "auto"


def decoded_for(forecaster: BaseCountForecaster, panel: Panel) -> Panel:
    return without_codes(panel) if reads_codes(forecaster) else panel


def linked_for(forecaster: BaseCountForecaster, panel: Panel) -> Panel:
    return panel.with_neighbours(forecaster._neighbours())


def periods_of(forecaster: BaseCountForecaster) -> tuple[float, ...]:
    """The lengths in steps that the forecaster's parameters name, if it fills gaps."""
    return () if forecaster.gaps == "error" else named_periods(vars(forecaster))


def seed_of(forecaster: BaseCountForecaster) -> int:
    """Without a ``random_state`` the seed is fixed, so quantiles are repeatable regardless."""
    state = forecaster.random_state
    if isinstance(state, np.random.Generator):
        return int(state.integers(2**31))
    return 0 if state is None else int(check_random_state(state).randint(2**31))
