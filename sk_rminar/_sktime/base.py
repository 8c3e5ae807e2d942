"""Fitting and updating, as all the forecasters do it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from sk_rminar._archive.versioned import FORMAT_VERSION, Versioned
from sk_rminar._data.panel import Panel
from sk_rminar._data.regular import as_panel
from sk_rminar._data.values import Frame, is_flat, tidy_target
from sk_rminar._engine.fitted_panel import FittedPanel
from sk_rminar._engine.learner import Learner
from sk_rminar._model.families import Recipe
from sk_rminar._sktime.predictions import PredictionsMixin
from sk_rminar._threads import thread_count

_PANDAS = ["pd.DataFrame", "pd.Series", "pd-multiindex", "pd_multiindex_hier"]
_ARRAYS = ("np.ndarray", "numpy3D")


class BaseCountForecaster(Versioned, PredictionsMixin):
    """A subclass says which learner its parameters stand for; everything else is here."""

    _tags = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "y_inner_mtype": _PANDAS,
        "X_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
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
    n_jobs: int | None
    random_state: Any

    def _learner(self) -> Learner:
        raise NotImplementedError

    def _recipe(self, family: str) -> Recipe:
        return Recipe(family, self.get_params(deep=False))

    def _keep(self, fitted: FittedPanel) -> None:
        self._fitted_panel, self.format_version_ = fitted, FORMAT_VERSION
        self._cutoff = fitted.panel.calendar.times(fitted.panel.last.max(keepdims=True))

    def _fit(self, y: Frame, X: pd.DataFrame | None, fh: Any) -> "BaseCountForecaster":
        self._series_name = y.name if isinstance(y, pd.Series) else None
        learner, panel = learner_of(self), Panel.from_sktime(y, X, self.gaps, n_jobs=self.n_jobs)
        self._keep(FittedPanel.fit(learner, panel, seed_of(self)))
        return self

    def _update(self, y: Frame, X: pd.DataFrame | None = None, update_params: bool = True) -> Any:
        learner, old = learner_of(self), self._fitted.panel
        new = Panel.from_sktime(y, X, self.gaps, old, self.n_jobs)
        if self._y_metadata["mtype"] in _ARRAYS:  # an array has no times of its own: it continues
            new = replace(new, first=old.last + 1)
        panel = old.append(new, self.gaps)
        if update_params:
            self._keep(FittedPanel.fit(learner, panel, seed_of(self)))
        else:
            learner.screen(new)
            self._keep(self._fitted.update(panel))
        return self

    def pretrain(self, y: Any, X: Any = None, fh: Any = None) -> Any:
        """Learn from a panel, or from the columns of a wide frame, before ``fit``."""
        return super().pretrain(*as_panel(y, X), fh)

    # sktime's own checks of the input

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple[Any, ...]:
        """Leave pandas objects to ``Panel``, which accepts more than sktime's checks, and sooner."""
        y, X = tidy_target(y, times=False), X.to_frame() if isinstance(X, pd.Series) else X
        if is_flat(y):
            self._y_metadata = _metadata(y)
            self._y_mtype_last_seen = self._y_metadata["mtype"]
        elif y is not None:
            y = super()._check_X_y(y=y, **options)[1]
        if X is not None and not is_flat(X):
            X = super()._check_X_y(X=X)[0]
        return X, y, None, None

    def _set_cutoff_from_y(self, y: Any) -> None:
        """``_keep`` sets the cutoff, from the panel."""


def _metadata(y: Frame) -> dict[str, Any]:
    """What sktime's own checks would record about ``y``."""
    lone, depth = isinstance(y, pd.Series), min(y.index.nlevels, 3)
    if not lone and not (len(y.columns) and y.columns.is_unique):
        raise ValueError("y must have at least one column, and no two of the same name.")
    names = [0 if y.name is None else y.name] if lone else y.columns.tolist()
    mtype = (
        "pd.Series" if lone else ("pd.DataFrame", "pd-multiindex", "pd_multiindex_hier")[depth - 1]
    )
    scitype = ("Series", "Panel", "Hierarchical")[depth - 1]
    return {"mtype": mtype, "scitype": scitype, "feature_names": names, "n_features": len(names)}


def learner_of(forecaster: BaseCountForecaster) -> Learner:
    """What the forecaster's parameters stand for, which is all that backtests and long frames need."""
    thread_count(forecaster.n_jobs)
    return forecaster._learner()


def seed_of(forecaster: BaseCountForecaster) -> int:
    """Without a ``random_state`` the seed is fixed, so quantiles are repeatable regardless."""
    state = forecaster.random_state
    if isinstance(state, np.random.Generator):
        return int(state.integers(2**31))
    return 0 if state is None else int(check_random_state(state).randint(2**31))
