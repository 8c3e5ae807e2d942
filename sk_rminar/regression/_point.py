"""The random-coefficient model as a scikit-learn regressor."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from sk_rminar._archive.versioned import FORMAT_VERSION, Versioned
from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_VALUE, Array, check_cells
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.regressors import distinct_names
from sk_rminar._fit.status import Status
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.small_samples import least_mean
from sk_rminar._models.recursive.fitting.covariance import parameter_errors, reported_slopes
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._spec.families import Model, regression, signed_data_fix
from sk_rminar._spec.spec import Spec
from sk_rminar._spec.support import check_support
from sk_rminar._spec.variance import MEAN_FEATURE, SQUARE_FEATURE
from sk_rminar._warnings import warn
from sk_rminar.regression._softplus import CountRows, softplus

_LONGEST_SHIFT = 400  # in rows, at which a column is recognised as a lag: over a year of days
_ROW_BYTES = 48  # of one entry of X in a fit: itself, its square, its size and their copies


class BaseRegressor(Versioned, RegressorMixin):
    """The fit and the moments, for scikit-learn's base class and for skpro's."""

    get_params: Callable[..., dict[str, Any]]
    _least_mean = -np.inf
    _softness = 0.0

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

    @property
    def softness_(self) -> float:
        """The scale of the softplus that bends the mean; 0 if the mean is a straight line."""
        check_is_fitted(self)
        return self._softness

    def _models(self, context: Context) -> list[Model]:
        """Build a model for each variance that may be chosen."""
        options = self.get_params()
        if not isinstance(self.variance, str) or self.variance != "auto":
            return [regression(options, context)]
        free = regression(options | {"variance": "free"}, context)
        if self.errors != "additive":
            return [free]
        spec, method = regression(options | {"variance": "level"}, context)
        # Without a constant, the weights do not settle where a linear mean crosses zero.
        parts = {"intercept_var": free.spec.variance.parts["intercept_var"]} | spec.variance.parts
        with_constant = replace(spec, variance=replace(spec.variance, parts=parts))
        return [free, Model(spec, method), Model(with_constant, method)]

    @atomic
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the means and variances of the coefficients.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            A weight of 2 counts as the row twice.

        Returns
        -------
        self
        """
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        check_cells(float(X.shape[1]) * sum(X.shape), "The fit, which is dense,", _ROW_BYTES)
        X = X.toarray() if sparse.issparse(X) else X
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
        is_bounded = self.support == "counts" or _are_lags(X, y)
        X, y, weights = (np.asarray(a, dtype=float)[weights > 0] for a in (X, y, weights))
        if max(np.abs(X).max(), np.abs(y).max()) > MAX_VALUE:
            raise ValueError(f"The data have values above {MAX_VALUE:g}. Rescale them.")
        given = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        models = self._models(Context(distinct_names(given)))
        spec = models[0].spec
        check_support(y, self.support, lambda row: f"{y[row]:g} in row {row}")
        if (spec.variance.non_negative and y.min() < 0) or (_is_tied(spec) and X.min() < 0):
            raise ValueError(
                f"Negative values in data passed to {type(self).__name__}: X or y has a negative value, "
                f"but {signed_data_fix(self.get_params())}"
            )
        is_integer = self.support != "real" and not (y % 1).any()
        is_count = is_integer and y.min() >= 0 and self.support != "integers"
        n_rows = max(float(weights.sum()), len(y))  # weights may have been scaled to sum to 1
        self._least_mean = 0.0 if spec.variance.non_negative else -np.inf
        if is_count:
            self._least_mean = float(least_mean(np.array(n_rows)))

        batch = replace(Batch.from_rows(y, X), weights=np.ascontiguousarray(weights))
        models = models if is_count else models[:1]
        fits = [fit_local(model if is_bounded else _unbounded(model), batch) for model in models]
        self._softness = 0.0
        fit = self._best(fits, X, y, weights)
        rows = CountRows(np.column_stack([np.ones(len(y)), X]), y, weights, self._least_mean)
        may_bend = is_count and not (is_bounded or _is_tied(spec)) and fit.modelled[0]
        if may_bend and any(rows.refute(_line(each, X)) for each in {fit, fits[0]}):
            self._softness, theta = rows.fit_mean()
            fits = [rows.with_mean(fit, theta, self._softness) for fit in fits]
            fit = self._best(fits, X, y, weights)
            slopes = reported_slopes(fit)[0]
            errors = np.sqrt(np.diag(slopes @ rows.covariance(fit, self._softness) @ slopes.T))
        else:
            errors = parameter_errors(fit, batch)[0]
        spec = fit.spec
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
        self.stderr_ = pd.Series(errors, spec.names)
        self.format_version_ = FORMAT_VERSION
        self._base = spec.dynamics.base
        self._keep_variance(fit, is_integer, n_rows)
        return self

    def _keep_variance(self, fit: Fitted, is_integer: bool, n_rows: float) -> None:
        self._basis = fit.basis[0]

    def _best(self, fits: list[Fitted], X: Array, y: Array, weights: Array) -> Fitted:
        return min(fits, key=lambda fit: self._aic(fit, X, y, weights)) if fits[1:] else fits[0]

    def _aic(self, fit: Fitted, X: Array, y: Array, weights: Array) -> float:
        """Akaike's criterion under the two-moment law of counts; infinite for a fit that did not settle."""
        if fit.status[0] in (Status.FAILED, Status.NOT_CONVERGED):
            return np.inf
        mean = np.maximum(softplus(_line(fit, X), self._softness), self._least_mean)
        law = forecast_law(mean, _variance(X, mean, fit.basis[0]), True, 1 / (weights.sum() + 1))
        return 2 * (fit.lam.size - weights @ law.log_density(y))

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The conditional mean, and on request the conditional standard deviation.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
        return_std : bool, default False

        Returns
        -------
        mean : numpy.ndarray
        std : numpy.ndarray
            Only with ``return_std``.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        line = self._base + self.intercept_ + X @ self.coef_
        mean = np.maximum(softplus(line, self._softness), self._least_mean)
        return (mean, np.sqrt(_variance(X, mean, self._basis))) if return_std else mean


class RMINARRegressor(BaseRegressor, BaseEstimator):
    """Regression with random coefficients: mean ``θ'x`` and variance ``Λ'x²``.

    A coefficient can have either sign, but the predicted mean of counts is always positive. If
    every column of ``X`` is a lag of ``y``, as in sktime's reduction, it gives the estimates of
    :class:`RMINARForecaster`, which for counts are non-negative.

    Counts can refute a straight line: one occurs where the line is not positive, or they curve
    clearly upward. The mean is then ``s·log(1 + exp(θ'x / s))``, fitted by Poisson
    quasi-likelihood, with ``s`` in ``softness_``. Any ``support`` but "auto" keeps the line.

    Parameters
    ----------
    errors : {"additive", "multiplicative"}, default "additive"
        With "multiplicative" the mean is ``1 + θ'x``, and a random count of mean 1 multiplies it.
    variance : str, default "free"
        The variance structure, as in :class:`RMINARForecaster`. Those that tie a coefficient's
        variance to its mean keep it non-negative. For counts, "auto" chooses by AIC among
        "free", "level", and "level" with a constant.
    support : {"auto", "counts", "integers", "real"}, default "auto"
        The values that ``y`` can have; "auto" reads them from the data. An explicit "counts" also
        keeps every coefficient non-negative, and "integers" frees even those of lags.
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
    softness_ : float
        0 for a straight line. Otherwise the coefficients are the slopes where the mean is far above
        it, and ``coef_ / softness_`` those of the log mean where it is far below.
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with suppress(ValueError, TypeError):  # ``fit`` reports a wrong option
            spec = self._models(Context())[0].spec
            tags.input_tags.positive_only = _is_tied(spec)
            tags.target_tags.positive_only = spec.variance.non_negative or self.support == "counts"
        return tags


def _line(fit: Fitted, X: Array) -> Array:
    return fit.spec.dynamics.base + fit.theta[0, 0] + X @ fit.theta[0, 1:]


def _variance(X: Any, mean: Array, basis: Array) -> Array:
    """Weigh the features of the variance's basis, for a dense or a sparse ``X``."""
    on_squares, on_sizes = basis[:MEAN_FEATURE].reshape(2, -1)
    squares = X.multiply(X) if sparse.issparse(X) else X**2
    var = on_squares[0] + on_sizes[0] + squares @ on_squares[1:] + abs(X) @ on_sizes[1:]
    return np.maximum(var + mean * (basis[MEAN_FEATURE] + mean * basis[SQUARE_FEATURE]), 0.0)


def forecast_law(mean: Array, var: Array, non_negative: bool, extra_variance: float) -> Law:
    """Build two-moment laws: of whole numbers if there is ``extra_variance``, as in ``Floors``."""
    if extra_variance:
        extra = extra_variance * (np.minimum(mean, 1) if non_negative else 1)
        var = np.maximum(var, mean % 1 * (1 - mean % 1) + extra)
    is_integer = np.full(len(mean), extra_variance > 0)
    return Law.of_moments(mean, var, np.full(len(mean), non_negative), is_integer)


def _are_lags(X: Array, y: Array) -> bool:
    """Whether every column repeats ``y`` some rows later."""
    shifts = range(1, min(len(y) // 2, _LONGEST_SHIFT) + 1)
    return all(any(np.array_equal(x[k:], y[:-k]) for k in shifts) for x in X.T)


def _is_tied(spec: Spec) -> bool:
    """Whether a coefficient's variance follows from its mean, which then cannot be negative."""
    return bool(spec.variance.table[..., 1:].any())


def _unbounded(model: Model) -> Model:
    """Let the coefficients be negative, if the variance allows."""
    spec = model.spec
    variance = replace(spec.variance, non_negative=_is_tied(spec))
    return model._replace(spec=replace(spec, variance=variance, support="real"))
