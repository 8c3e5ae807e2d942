"""Fitting and updating, as all the forecasters do it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, survey
from sk_rminar._data.panel import Panel
from sk_rminar._data.regular import as_panel
from sk_rminar._data.values import Frame, is_flat, tidy_target
from sk_rminar._saving import FORMAT_VERSION, Versioned
from sk_rminar.estimation._estimate import estimate
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._options import outside_support
from sk_rminar.estimation._pooling import Pool, apply, complete
from sk_rminar.forecasting import _report
from sk_rminar.forecasting._predictions import PredictionsMixin
from sk_rminar.forecasting._results import Result
from sk_rminar.prediction._groups import Group

_PANDAS = ["pd.DataFrame", "pd.Series", "pd-multiindex", "pd_multiindex_hier"]
_ARRAYS = ("np.ndarray", "numpy3D")


class BaseCountForecaster(Versioned, PredictionsMixin):
    """A subclass says which ``Model`` its parameters stand for; everything else is here."""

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
    _cost = 1  # of fitting a series, relative to one model

    # What a subclass defines. These work on arrays, so backtests and Dask use them too.

    def _specify(self, regressors: tuple[str, ...]) -> Model:
        """Check the parameters, and return the model that they stand for."""
        raise NotImplementedError

    def _signed_data_fix(self) -> str:
        name = type(self).__name__
        return f"{name} is for non-negative data. Use RMINARForecaster for signed data."

    def _check_values(self, table: Panel) -> None:
        """Refuse data that the options rule out, whatever the fit."""

    def _check_options(self) -> None:
        self._specify(())

    def _pools(self, n_series: int) -> bool:
        """Whether the fit of one among this many series may depend on the others."""
        return False

    def _sample(self, batch: Batch) -> Batch:
        """The series that ``_plan`` needs to see."""
        return batch.take(slice(0))

    def _plan(self, batch: Batch, regressors: tuple[str, ...]) -> Pool | None:
        """The pool to fit, if series are to share parameters."""
        return None

    def _fit_groups(
        self, batch: Batch, regressors: tuple[str, ...], pool: Pool | None
    ) -> list[Group]:
        if pool is not None:
            return [Group(np.arange(len(batch)), apply(pool, batch, self.n_jobs))]
        return [
            Group(np.arange(len(batch)), estimate(self._specify(regressors), batch, self.n_jobs))
        ]

    # Fitting

    def _estimate(self, batch: Batch, regressors: tuple[str, ...]) -> list[Group]:
        pool = self._plan(batch, regressors)
        return self._fit_groups(batch, regressors, pool and complete(pool, batch, self.n_jobs))

    def _check_fit(self, table: Panel, groups: Sequence[Group]) -> None:
        """Raise where no series could be fitted for a reason that the user can mend."""
        status, fit = _report.statuses(groups), groups[0].fit
        if (status == Status.EMPTY).all():
            raise ValueError(
                "y has no known values: all are NaN. Pass at least a few observations."
            )
        if (status == Status.SIGNED).all():
            place = table.value_at(int(np.argmax(table.values < 0)))
            raise ValueError(f"y has a negative value ({place}), but {self._signed_data_fix()}")
        if table.is_single and status[0] == Status.TOO_SHORT:
            self._too_short(fit)

    def _too_short(self, fit: Fitted) -> None:
        model = fit.model
        raise ValueError(
            f"y is too short for this model: it has {fit.n_known[0]} known values, and the model needs "
            f"at least {model.min_length} observations, {model.min_rows} of them with all their lags known. "
            "Lower p, q or sp, pass more data, or use AutoRMINARForecaster."
        )

    def _seed(self) -> int:
        """Without a ``random_state`` the seed is fixed, so quantiles are repeatable regardless."""
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31))
        return (
            0
            if self.random_state is None
            else int(check_random_state(self.random_state).randint(2**31))
        )

    def _fit_table(self, table: Panel) -> None:
        self._check_values(table)
        groups = self._estimate(table.batch, table.encoder.names)
        self._check_fit(table, groups)
        table.calendar.check_season(getattr(self, "sp", None))
        _report.warn_about_fit(groups, None if table.is_single else table.labels)
        self._keep(Result(table, table, groups, self._seed()))

    def _keep(self, result: Result) -> None:
        self._result, self.format_version_ = result, FORMAT_VERSION
        self._cutoff = result.table.calendar.times(result.table.last.max(keepdims=True))

    def _fit(self, y: Frame, X: pd.DataFrame | None, fh: Any) -> "BaseCountForecaster":
        self._series_name = y.name if isinstance(y, pd.Series) else None
        self._fit_table(Panel.from_sktime(y, X, self.gaps, n_jobs=self.n_jobs))
        return self

    def _update(self, y: Frame, X: pd.DataFrame | None = None, update_params: bool = True) -> Any:
        old = self._result
        new = Panel.from_sktime(y, X, self.gaps, old.table, self.n_jobs)
        if self._y_metadata["mtype"] in _ARRAYS:  # an array has no times of its own: it continues
            new = replace(new, first=old.table.last + 1)
        table = old.table.append(new, self.gaps)
        if update_params:
            self._fit_table(table)
            return self
        if len(table.first) > len(old.table.first):
            raise ValueError("y has series that the fit has not seen. Use update_params=True.")
        self._check_values(new)
        check_same_support(table, old.groups)
        self._keep(replace(old, table=table))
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
        """``_keep`` sets the cutoff, from the table."""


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


def leaves_support(batch: Batch, groups: Sequence[Group]) -> Array:
    """The series that now hold values which their fitted model cannot have."""
    facts, leaves = survey(batch), np.zeros(len(batch), dtype=bool)
    for rows, fit, _ in groups:
        leaves[rows] = (fit.positive & facts.signed[rows]) | (fit.whole & ~facts.whole[rows])
    return leaves


def check_same_support(table: Panel, groups: Sequence[Group]) -> None:
    batch = table.batch
    for i in np.flatnonzero(leaves_support(batch, groups))[:1]:
        values = batch.values[batch.start[i] : batch.stop[i]]
        at = batch.start[i] + np.flatnonzero((values < 0) | (values > np.floor(values)))[-1]
        raise ValueError(
            f"y has a value ({table.value_at(at)}) outside the support that the model was fitted on. "
            "Use update_params=True, or fit with a wider support."
        )


def check_support(table: Panel, support: str) -> None:
    if problem := outside_support(table.values.reshape(-1), support):
        raise ValueError("y " + problem[1].format(table.value_at(problem[0])))
