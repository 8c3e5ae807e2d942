"""Scores of predictive distributions, as sktime metrics."""

from typing import Any

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting.probabilistic import _BaseProbaForecastingErrorMetric

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law
from sk_rminar._sktime.distribution import law_of

_MAX_SUMMED = 2000  # whole numbers, each of which costs a call of a foreign law's cdf


class _ForeignLaw:
    """Gives any skpro distribution the methods of ``Law`` that the scores use."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.discrete = distribution.get_tag("distr:measuretype") == "discrete"

    @property
    def mean(self) -> Array:
        return self.distribution.mean().to_numpy(dtype=float).ravel()

    @property
    def var(self) -> Array:
        return self.distribution.var().to_numpy(dtype=float).ravel()

    def log_density(self, y: Array) -> Array:
        method = self.distribution.log_pmf if self.discrete else self.distribution.log_pdf
        return method(y.reshape(self.distribution.shape)).to_numpy(dtype=float).ravel()

    def distances(self, y: Array) -> tuple[Array]:
        """Compute the ranked probability score by a sum, or else the CRPS from the energies."""
        law = self.distribution
        y = y.reshape(self.distribution.shape)
        exact = law.get_tag("capabilities:exact", [], raise_error=False)
        if self.discrete and "energy" not in exact:
            low, high = (law.ppf(level).to_numpy(dtype=float) for level in (1e-9, 1 - 1e-9))
            if (high - low).max() < _MAX_SUMMED and (low == np.floor(low)).all():
                ladder = (low + k for k in range(int((high - low).max()) + 1))
                inside = sum((law.cdf(x).to_numpy() - (y <= x)) ** 2 * (x < high) for x in ladder)
                return ((inside + np.maximum(low - y, 0) + np.maximum(y - high, 0)).ravel(),)
        columns = [law.iloc[:, [j]] for j in range(y.shape[1])]
        scores = [one.energy(y[:, [j]]) - one.energy() / 2 for j, one in enumerate(columns)]
        return (np.hstack(scores).astype(float).ravel(),)


class Score(_BaseProbaForecastingErrorMetric):  # sktime exports it, underscore and all
    """A loss for each forecast, averaged over those whose outcome is known."""

    _tags = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "scitype:y_pred": "pred_proba",
    }

    def __init__(self, multioutput: Any = "uniform_average") -> None:
        super().__init__(multioutput=multioutput)

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        raise NotImplementedError

    def _table(self, y_true: Any, y_pred: Any) -> pd.DataFrame:
        if not hasattr(y_pred, "ppf"):
            raise TypeError(f"{self.name} scores a distribution. Pass the result of predict_proba.")
        if isinstance(y_true, pd.Series | pd.DataFrame):
            y_true = y_true[y_pred.columns] if y_pred.shape[1] > 1 else y_true
            y_pred = y_pred if y_pred.index.equals(y_true.index) else y_pred.loc[y_true.index]
        y = np.asarray(y_true, dtype=float).reshape(y_pred.shape).ravel()
        law = law_of(y_pred) or _ForeignLaw(y_pred)
        losses = np.where(np.isnan(y), np.nan, self._finite_losses(np.nan_to_num(y), law))
        return pd.DataFrame(losses.reshape(y_pred.shape), y_pred.index, y_pred.columns)

    def _finite_losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            losses = self._losses(y, law)
        return np.where(np.isnan(losses), np.inf, losses)  # a mean must not skip a failed forecast

    def _combine(self, losses: Any, multioutput: Any) -> Any:
        multioutput = self.multioutput if multioutput is None else multioutput
        if not isinstance(multioutput, str):
            return losses @ (np.asarray(multioutput) / np.sum(multioutput))
        return losses if multioutput == "raw_values" else losses.mean(axis=losses.ndim - 1)

    def evaluate(self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any) -> Any:
        """Average the loss of the distribution ``y_pred`` at ``y_true``."""
        return self._combine(self._table(y_true, y_pred).mean(), multioutput)

    def evaluate_by_index(
        self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any
    ) -> Any:
        """Give the loss at each time."""
        return self._combine(self._table(y_true, y_pred), multioutput)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"multioutput": "raw_values"}]


def _squared_pearson(y: Array, mean: Array, var: Array) -> Array:
    return np.where(y == mean, 0.0, (y - mean) ** 2 / var)


class MSPFE(Score):
    """Mean squared Pearson forecast error, ``(y - mean)**2 / variance``.

    It checks the variance: 1 is right. It is not a proper score, since a wider forecast always
    lowers it, so do not search on it.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import MSPFE
    >>> float(MSPFE()([6], Poisson([[4.0]])))
    1.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return _squared_pearson(y, law.mean, law.var)


class DawidSebastiani(Score):
    """The proper score of a mean and a variance: ``(y - mean)**2 / variance + log(variance)``.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import DawidSebastiani
    >>> float(DawidSebastiani()([3], Poisson([[1.0]])))
    4.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        var = law.var
        return _squared_pearson(y, law.mean, var) + np.log(np.maximum(var, 1e-300))


class LogScore(Score):
    """Minus the log probability of the outcome. sktime's ``LogLoss`` is infinite on discrete laws.

    A continuous law is scored by its density, which is not comparable with a probability.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import LogScore
    >>> float(LogScore()([0], Poisson([[2.0]])))
    2.0
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return -law.log_density(y)


class RankedProbabilityScore(Score):
    """The sum over all whole k of ``(P(Y <= k) - [y <= k])**2``; for a continuous law, the CRPS.

    It is in the units of the data, and compares discrete and continuous forecasts fairly.

    Parameters
    ----------
    multioutput : "uniform_average", "raw_values" or array of weights
        How to combine the columns.

    Examples
    --------
    >>> from skpro.distributions import Poisson
    >>> from sk_rminar.evaluation import RankedProbabilityScore
    >>> round(float(RankedProbabilityScore()([1], Poisson([[1.0]]))), 4)
    0.212
    """

    def _losses(self, y: Array, law: Law | _ForeignLaw) -> Array:
        return law.distances(y)[0]
