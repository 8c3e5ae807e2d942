"""This package's forecasters in other libraries."""

from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_number
from sk_rminar._sktime.base import require_ours

__all__ = ["StatsForecastModel"]


class StatsForecastModel:
    """One of this package's forecasters, as a model for ``StatsForecast(models=[...])``.

    statsforecast gives a model one series at a time, as an array without dates. So state the season
    as a number, such as ``sp=7``. To pool across series, or for holidays, use
    :class:`sk_rminar.panel.PanelForecaster`, which is also far quicker on many series.

    Parameters
    ----------
    forecaster : forecaster of this package
        It is not changed. Regressors come to it as the columns 0, 1, and so on.
    alias : str, optional
        The name of its columns. By default that of its class, less "Forecaster".

    Examples
    --------
    >>> import numpy as np
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.adapters import StatsForecastModel
    >>> model = StatsForecastModel(RMINARForecaster(p=0))
    >>> model.forecast(np.array([3, 1, 4, 1, 5, 9, 2, 6]), h=2, level=[80])
    {'mean': array([3.875, 3.875]), 'lo-80': array([0., 0.]), 'hi-80': array([8., 8.])}
    """

    uses_exog = True

    def __init__(self, forecaster: Any, alias: str | None = None) -> None:
        require_ours(forecaster)
        self.forecaster = forecaster
        self.alias = (
            type(forecaster).__name__.removesuffix("Forecaster") if alias is None else alias
        )

    def __repr__(self) -> str:
        return self.alias

    def new(self) -> Self:
        """Copy the model, as statsforecast does for each series."""
        return copy(self)

    def fit(self, y: Array, X: Array | None = None) -> Self:
        """Fit a clone of the forecaster, which becomes ``model_``."""
        self._y = np.array(y, dtype=float)
        self.model_ = self.forecaster.clone().fit(pd.Series(np.array(y)), _frame(X, 0))
        self._start = 0
        return self

    def predict(self, h: int, X: Array | None = None, level: Any = None) -> dict[str, Array]:
        """Forecast ``h`` steps: ``mean``, and ``lo-80`` and ``hi-80`` for a ``level`` of 80."""
        steps = np.arange(1, h + 1)
        return self._answers(
            steps, _frame(X, self._start + len(self._fitted_to)), level, "mean", ""
        )

    def predict_in_sample(self, level: Any = None) -> dict[str, Array]:
        """Give the one-step forecasts of the series, as ``fitted``, ``fitted-lo-80`` and so on."""
        return self._answers(
            np.arange(1 - len(self._fitted_to), 1), None, level, "fitted", "fitted-"
        )

    def forecast(
        self,
        y: Array,
        h: int,
        X: Array | None = None,
        X_future: Array | None = None,
        level: Any = None,
        fitted: bool = False,
    ) -> dict[str, Array]:
        """Fit and predict in one call, keeping nothing."""
        return self.new().fit(y, X)._both(h, X_future, level, fitted)

    def forward(
        self,
        y: Array,
        h: int,
        X: Array | None = None,
        X_future: Array | None = None,
        level: Any = None,
        fitted: bool = False,
    ) -> dict[str, Array]:
        """Forecast from a later window of the fitted series, with the estimates of ``fit``."""
        moved = self.new()
        start = _overlap_start(self._fitted_to, np.asarray(y, dtype=float))
        moved.model_ = copy(self.model_)
        moved._y = np.array(y, dtype=float)
        moved._start = start
        series = pd.Series(np.array(y), pd.RangeIndex(start, start + len(y)))
        moved.model_.update(series, _frame(X, start), update_params=False)
        return moved._both(h, X_future, level, fitted)

    @property
    def _fitted_to(self) -> Array:
        if not hasattr(self, "model_"):
            raise ValueError(f"{self.alias} has not been fitted yet. Call fit first.")
        return self._y

    def _both(self, h: int, X: Array | None, level: Any, fitted: bool) -> dict[str, Array]:
        return self.predict(h, X, level) | (self.predict_in_sample(level) if fitted else {})

    def _answers(
        self, steps: Array, X: Any, level: Any, name: str, prefix: str
    ) -> dict[str, Array]:
        found = {name: self.model_.predict(steps, X).to_numpy()}
        shares = sorted(set([] if level is None else level))
        for share in shares:
            check_number("each level", share, 1e-9, 100 - 1e-9)
        ends = {f"{prefix}lo-{share}": (100 - share) / 200 for share in reversed(shares)}
        ends |= {f"{prefix}hi-{share}": (100 + share) / 200 for share in shares}
        if not ends:
            return found
        quantiles = self.model_.predict_quantiles(steps, X, alpha=list(ends.values()))
        return found | dict(zip(ends, quantiles.to_numpy().T, strict=True))


def _frame(X: Array | None, start: int) -> pd.DataFrame | None:
    if X is None or not np.size(X):
        return None
    return pd.DataFrame(np.array(X, dtype=float), pd.RangeIndex(start, start + len(X)))


def _overlap_start(old: Array, new: Array) -> int:
    """Find where ``new`` begins in ``old``, to keep the seasons in step; its end if nowhere."""
    for start in range(len(old)):
        shared = min(len(old) - start, len(new))
        if np.array_equal(old[start : start + shared], new[:shared], equal_nan=True):
            return start
    return len(old)
