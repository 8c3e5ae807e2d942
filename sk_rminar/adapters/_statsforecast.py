"""This package's forecasters as models of statsforecast."""

from copy import copy
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_number
from sk_rminar._sktime.base import require_ours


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
    prediction_intervals : statsforecast.utils.ConformalIntervals, optional
        Take the intervals of forecasts from the errors of past windows, as statsforecast's own
        models do, and not from the forecaster's distribution. ``StatsForecast`` sets this too.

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

    def __init__(
        self, forecaster: Any, alias: str | None = None, prediction_intervals: Any = None
    ) -> None:
        require_ours(forecaster)
        self.forecaster = forecaster
        self.prediction_intervals = prediction_intervals
        name = type(forecaster).__name__.removesuffix("Forecaster")
        self.alias = name if alias is None else alias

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
        self._view = y
        self._errors = None if self.prediction_intervals is None else self._past_errors(y, X)
        return self

    def predict(self, h: int, X: Array | None = None, level: Any = None) -> dict[str, Array]:
        """Forecast ``h`` steps: ``mean``, and ``lo-80`` and ``hi-80`` for a ``level`` of 80."""
        steps = np.arange(1, h + 1)
        future = _frame(X, self._start + len(self._fitted_to))
        if self.prediction_intervals is None or level is None:
            return self._answers(steps, future, level, "mean", "")
        found = self._answers(steps, future, None, "mean", "")
        return found | self._conformal_intervals(found["mean"], _shares(level))

    def predict_in_sample(self, level: Any = None) -> dict[str, Array]:
        """Give the one-step forecasts of the series, as ``fitted``, ``fitted-lo-80`` and so on."""
        steps = np.arange(1 - len(self._fitted_to), 1)
        return self._answers(steps, None, level, "fitted", "fitted-")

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
        old = self._fitted_to
        start = _window_start(old, np.asarray(y, dtype=float), _offset(self._view, y))
        moved.model_ = copy(self.model_)
        moved._y = np.array(y, dtype=float)
        moved._start = start
        series = pd.Series(np.array(y), pd.RangeIndex(start, start + len(y)))
        # The steps between two windows that do not meet are unknown.
        steps = pd.RangeIndex(min(start, len(old)), start + len(y))
        past = _frame(X, start)
        past = None if past is None else past.reindex(steps)
        moved.model_.update(series.reindex(steps), past, update_params=False)
        if self.prediction_intervals is not None and level is not None:
            moved._errors = self._past_errors(y, X)
        return moved._both(h, X_future, level, fitted)

    @property
    def _fitted_to(self) -> Array:
        if not hasattr(self, "model_"):
            raise ValueError(f"{self.alias} has not been fitted yet. Call fit first.")
        return self._y

    def _past_errors(self, y: Array, X: Array | None) -> Array:
        """Compute the absolute errors of forecasts of the last windows, by window and step."""
        h = self.prediction_intervals.h
        n_windows = min(self.prediction_intervals.n_windows, (len(y) - 1) // h)
        if n_windows < 2:
            raise ValueError(
                f"Conformal intervals with h={h} need {2 * h + 1} values, but a series has {len(y)}."
            )
        plain = type(self)(self.forecaster)
        errors = []
        for end in len(y) - h * np.arange(n_windows, 0, -1):
            regressors = (None, None) if X is None else (X[:end], X[end : end + h])
            errors.append(plain.forecast(y[:end], h, *regressors)["mean"] - y[end : end + h])
        return np.abs(errors)

    def _conformal_intervals(self, mean: Array, shares: list[float]) -> dict[str, Array]:
        if self._errors is None or len(mean) > self._errors.shape[1]:
            raise ValueError(
                f"Conformal intervals for {len(mean)} steps need a fit with prediction_intervals "
                f"whose h is at least {len(mean)}."
            )
        errors = self._errors[:, : len(mean)]
        if self.prediction_intervals.method == "conformal_error":
            margins = np.nanquantile(errors, np.divide(shares, 100), axis=0)
        else:
            margins = np.nanquantile(np.r_[-errors, errors], 0.5 + np.divide(shares, 200), axis=0)
        pairs = list(zip(shares, margins, strict=True))
        lower = {f"lo-{share}": mean - margin for share, margin in reversed(pairs)}
        return lower | {f"hi-{share}": mean + margin for share, margin in pairs}

    def _both(self, h: int, X: Array | None, level: Any, fitted: bool) -> dict[str, Array]:
        return self.predict(h, X, level) | (self.predict_in_sample(level) if fitted else {})

    def _answers(
        self, steps: Array, X: Any, level: Any, name: str, prefix: str
    ) -> dict[str, Array]:
        found = {name: self.model_.predict(steps, X).to_numpy()}
        shares = _shares(level)
        ends = {f"{prefix}lo-{share}": (100 - share) / 200 for share in reversed(shares)}
        ends |= {f"{prefix}hi-{share}": (100 + share) / 200 for share in shares}
        if not ends:
            return found
        quantiles = self.model_.predict_quantiles(steps, X, alpha=list(ends.values()))
        return found | dict(zip(ends, quantiles.to_numpy().T, strict=True))


def _shares(level: Any) -> list[float]:
    shares = sorted(set([] if level is None else level))
    for share in shares:
        check_number("each level", share, 1e-9, 100 - 1e-9)
    return shares


def _frame(X: Array | None, start: int) -> pd.DataFrame | None:
    if X is None or not np.size(X):
        return None
    return pd.DataFrame(np.array(X, dtype=float), pd.RangeIndex(start, start + len(X)))


def _offset(old: Any, new: Any) -> int | None:
    """Count the steps by which one view of an array starts after another; None for other arrays.

    statsforecast passes no times, but its windows of a series are such views.
    """
    base = getattr(old, "base", None)
    if base is None or getattr(new, "base", None) is not base or old.strides != new.strides:
        return None
    steps, rest = divmod(new.ctypes.data - old.ctypes.data, old.strides[0] or 1)
    return None if rest or steps < 0 else steps


def _window_start(old: Array, new: Array, offset: int | None) -> int:
    """Find where ``new`` begins, counted from the start of ``old``, to keep the seasons in step.

    That is at the ``offset``, or else where their values overlap, or else at the end of ``old``.
    """
    for start in chain([] if offset is None else [offset], range(len(old))):
        shared = max(min(len(old) - start, len(new)), 0)
        if np.array_equal(old[start : start + shared], new[:shared], equal_nan=True):
            return start
    return len(old)
