"""The random-coefficient model as a scikit-learn regressor."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from sk_rminar._archive.versioned import FORMAT_VERSION, Versioned
from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_VALUE, Array
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.regressors import distinct_names
from sk_rminar._fit.status import Status
from sk_rminar._models.recursive.fitting.covariance import parameter_errors
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._spec.families import Model, regression, signed_data_fix
from sk_rminar._spec.support import check_support
from sk_rminar._warnings import warn

__all__ = ["RMINARRegressor"]


class RMINARRegressor(Versioned, RegressorMixin, BaseEstimator):
    """Regression with random coefficients: mean ``θ'x`` and variance ``Λ'x²``.

    On a matrix of lags it gives the estimates of :class:`RMINARForecaster`.

    Parameters
    ----------
    errors : {"additive", "multiplicative"}, default "additive"
        With "multiplicative" the mean is ``1 + θ'x``, and a random count of mean 1 multiplies it.
    variance : str, default "free"
        The variance structure, as in :class:`RMINARForecaster`.
    support : {"auto", "counts", "integers", "real"}, default "auto"
        "counts" keeps the coefficients non-negative. "auto" chooses it when both ``X`` and ``y``
        are counts, as a matrix of lags is. Use "integers" to allow negative effects there.
    method : {"4swls", "2sls"}, default "4swls"
        Four-stage weighted least squares, or two unweighted stages.
    max_iter : int, default 100
        The most passes of the four stages.
    tol : float, default 1e-4
        Passes stop when means and variances change by less than this, relative to the noise.

    Attributes
    ----------
    intercept_, coef_ : float and numpy.ndarray
        The means of the random intercept and coefficients.
    intercept_var_, coef_var_ : float and numpy.ndarray
        Their variances.
    error_var_ : float
        The variance of a multiplicative error; 0 for additive errors.
    params_, stderr_ : pandas.Series
        The estimated parameters by name, and their sandwich standard errors.
    n_iter_ : int
        The passes made.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_rminar import RMINARRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(5, size=(20000, 1))
    >>> y = rng.poisson(2, 20000) + rng.poisson(0.5, 20000) * X[:, 0]
    >>> model = RMINARRegressor().fit(X, y)
    >>> model.coef_.round(1), model.coef_var_.round(1)
    (array([0.5]), array([0.5]))
    >>> mean, sd = model.predict([[10]], return_std=True)
    """

    def __init__(
        self,
        *,
        errors: str = "additive",
        variance: str = "free",
        support: str = "auto",
        method: str = "4swls",
        max_iter: int = 100,
        tol: float = 1e-4,
    ) -> None:
        self.errors = errors
        self.variance = variance
        self.support = support
        self.method = method
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError, TypeError):  # ``fit`` reports a wrong option
            spec = regression(self.get_params(), Context())[0]
            tags.input_tags.positive_only = bool(spec.variance.non_negative)
            tags.target_tags.positive_only = spec.variance.non_negative or self.support == "counts"
        return tags

    @atomic
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "RMINARRegressor":
        """Estimate the means and variances of the coefficients.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            A weight of 2 counts as the row twice.

        Returns
        -------
        self
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
        X, y, weights = (np.asarray(a, dtype=float)[weights > 0] for a in (X, y, weights))
        if max(np.abs(X).max(), np.abs(y).max()) > MAX_VALUE:
            raise ValueError(f"The data have values above {MAX_VALUE:g}. Rescale them.")
        given = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        spec, method = regression(self.get_params(), Context(distinct_names(given)))
        check_support(y, self.support, lambda row: f"{y[row]:g} in row {row}")
        if spec.variance.non_negative and min(X.min(), y.min()) < 0:
            raise ValueError(
                f"Negative values in data passed to {type(self).__name__}: X or y has a negative value, "
                f"but {signed_data_fix(self.get_params())}"
            )
        if self.support == "auto" and ((X < 0) | (X % 1 > 0)).any():
            spec = replace(spec, support="real")

        batch = replace(Batch.from_rows(y, X), weights=np.ascontiguousarray(weights))
        fit = fit_local(Model(spec, method), batch)
        if fit.status[0] == Status.FAILED:
            raise ValueError("The fit is not finite. Rescale X and y.")
        if fit.status[0] == Status.NOT_CONVERGED:
            message = f"The fit did not converge in {self.max_iter} passes. Raise max_iter or tol."
            warn(message, ConvergenceWarning)
        variances = fit.basis[0, : spec.n_terms] / (1 + fit.error_var[0])
        self.intercept_ = float(fit.theta[0, 0])
        self.coef_ = fit.theta[0, 1:]
        self.intercept_var_ = float(variances[0])
        self.coef_var_ = variances[1:]
        self.error_var_ = float(fit.error_var[0])
        self.n_iter_ = int(fit.n_iter[0])
        self.params_ = pd.Series(fit.params[0], spec.names)
        self.stderr_ = pd.Series(parameter_errors(fit, batch)[0], spec.names)
        self.format_version_ = FORMAT_VERSION
        self._base = spec.dynamics.base
        self._basis = fit.basis[0]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The conditional mean, and on request the conditional standard deviation.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        return_std : bool, default False

        Returns
        -------
        mean : numpy.ndarray
        std : numpy.ndarray
            Only with ``return_std``.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = self._base + self.intercept_ + X @ self.coef_
        if not return_std:
            return mean
        terms = np.column_stack([np.ones(len(X)), X])
        var = np.column_stack([terms**2, np.abs(terms), mean, mean**2]) @ self._basis
        return mean, np.sqrt(np.maximum(var, 0.0))
