"""The regressor with its whole predictive distribution, for skpro."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted
from skpro.regression.base import BaseProbaRegressor

from sk_rminar._atomic import atomic
from sk_rminar._forecast.small_samples import final_prediction_error
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._sktime.distribution import PredictiveDistribution
from sk_rminar._warnings import warn
from sk_rminar.regression._point import BaseRegressor, RMINARRegressor, forecast_law


# sktime takes any subclass of scikit-learn's BaseEstimator for a point regressor, whatever its tags.
# make_reduction would then accept strategies that return the means as intervals.
class RMINARProbaRegressor(BaseRegressor, BaseProbaRegressor):
    """:class:`RMINARRegressor` as an skpro regressor, with the whole distribution of each outcome.

    It adds skpro's ``predict_proba``, ``predict_quantiles``, ``predict_interval`` and
    ``predict_var``. The distribution is the forecasters' two-moment law, on whole numbers if ``y``
    is. Its variance allows for the error in the estimates.

    Give sktime's ``make_reduction`` the ``strategy="direct"``. Its other strategies never ask a
    regressor for its distribution, so it refuses them, as it does for any skpro regressor.

    Parameters
    ----------
    errors, variance, support, method, max_iter, tol
        As in :class:`RMINARRegressor`, whose attributes it has too. Here ``variance`` is "auto" by
        default, so that the spread of counts can follow their mean.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_rminar import RMINARProbaRegressor
    >>> rng = np.random.default_rng(0)
    >>> price = rng.integers(1, 6, size=(5000, 1))
    >>> model = RMINARProbaRegressor().fit(price, rng.poisson(32 - 6 * price[:, 0]))
    >>> model.predict_interval([[1], [5]], coverage=0.8).to_numpy()
    array([[20., 33.],
           [ 0.,  4.]])
    """

    _tags = {
        "authors": "sk-rminar developers",
        "maintainers": "sk-rminar developers",
        "capability:missing": False,
    }

    def __init__(
        self,
        *,
        errors: str = "additive",
        variance: str = "auto",
        support: str = "auto",
        method: str = "4swls",
        max_iter: int = 100,
        tol: float = 1e-4,
    ) -> None:
        BaseProbaRegressor.__init__(self)
        super().__init__(
            errors=errors,
            variance=variance,
            support=support,
            method=method,
            max_iter=max_iter,
            tol=tol,
        )

    def __sklearn_tags__(self) -> Any:
        return RMINARRegressor(**self.get_params()).__sklearn_tags__()

    @atomic
    def fit(self, X: Any, y: Any, sample_weight: Any = None, C: Any = None) -> Self:
        """As :meth:`RMINARRegressor.fit`. ``y`` may be a frame of one column.

        ``C`` is skpro's mark of censored outcomes, which is ignored with a warning.
        """
        if C is not None and np.asarray(C).any():
            warn("C marks censored outcomes, but this model takes every outcome as exact.")
        is_frame = isinstance(y, pd.DataFrame) and y.shape[1] == 1
        target = y.iloc[:, 0] if is_frame else y
        super().fit(_with_text_names(X), target, sample_weight)
        name = getattr(target, "name", None)
        mtype = "pd_Series_Table" if isinstance(y, pd.Series) else "numpy1D"
        self._y_metadata = {
            "mtype": "pd_DataFrame_Table" if is_frame else mtype,
            "feature_names": [0 if name is None else name],
        }
        self._is_fitted = True
        return self

    def _keep_variance(self, fit: Fitted, is_integer: bool, n_rows: float) -> None:
        widening = final_prediction_error(np.array(n_rows), fit.freedom, pooled=False)
        self._basis = fit.basis[0] * widening
        self._extra_variance = float(is_integer / (n_rows + 1))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """As :meth:`RMINARRegressor.predict`, but in a Series or a frame if ``y`` was."""
        moments = super().predict(_with_text_names(X), return_std=True)
        if self._y_metadata["mtype"] != "numpy1D":
            frames = (pd.DataFrame(m, _index(X), self._get_varnames()) for m in moments)
            is_series = self._y_metadata["mtype"] == "pd_Series_Table"
            moments = tuple(frame.iloc[:, 0] if is_series else frame for frame in frames)
        return moments if return_std else moments[0]

    def _check_X(self, X: Any) -> Any:
        """Leave ``X`` to scikit-learn's checks, since skpro's refuse a sparse matrix."""
        check_is_fitted(self)
        return X

    def _predict_proba(self, X: Any) -> PredictiveDistribution:
        mean, sd = super().predict(_with_text_names(X), return_std=True)
        law = forecast_law(mean, sd**2, self._least_mean >= 0, self._extra_variance)
        index = pd.RangeIndex(len(law)) if _index(X) is None else X.index
        cells = np.arange(len(law))[:, None]
        return PredictiveDistribution(law, cells, index, pd.Index(self._get_varnames()))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for skpro's conformance suite."""
        return [{}, {"variance": "constant", "method": "2sls"}]


def _index(X: Any) -> pd.Index | None:
    return X.index if isinstance(X, pd.DataFrame) else None


def _with_text_names(X: Any) -> Any:
    """skpro allows columns named by both text and numbers, which scikit-learn refuses."""
    has_text = isinstance(X, pd.DataFrame) and any(isinstance(name, str) for name in X.columns)
    return X.rename(columns=str) if has_text else X
