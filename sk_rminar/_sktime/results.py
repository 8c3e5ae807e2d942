"""What a fitted forecaster shows: estimates, intervals, tests, diagnostics and the summary."""

from collections.abc import Callable, Mapping, Sized
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sktime.exceptions import NotFittedError

from sk_rminar._common import MAX_LAG, Array, check_number, check_option, check_whole
from sk_rminar._data.batch import Batch
from sk_rminar._fit import report
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._fit.results import Summary
from sk_rminar._models.recursive import estimates
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import input_moments
from sk_rminar._models.recursive.inference import implied
from sk_rminar._models.recursive.inference.bootstrap import bootstrap_intervals
from sk_rminar._models.recursive.inference.diagnostics import likelihood, residual_diagnostics
from sk_rminar._models.recursive.inference.intervals import errors_and_intervals, withheld_notes
from sk_rminar._models.recursive.inference.summary import summarise_panel, summarise_series
from sk_rminar._models.recursive.member import RecursiveMember
from sk_rminar._warnings import warn
from sk_rminar.process._base import Process

_MIN_TAIL = 1e-9  # a confidence level of 0 or 1 has no interval
_MAX_BOOTSTRAPS = 1_000_000


def _labels(fit: Fitted, kind: str) -> tuple[Any, ...]:
    """The lags, the lags of the feedback or the regressors' names, as ``kind`` says."""
    return fit.spec.regressors.names if kind == "regressors" else getattr(fit.spec.dynamics, kind)


def _block(fit: Fitted, values: Array, kind: str, labels: list[Any]) -> Array:
    """Select the columns of one ``kind`` of term, in the order of ``labels``, with zeros for absent ones."""
    out = np.zeros((len(fit), len(labels)))
    places = [labels.index(label) for label in _labels(fit, kind)]
    out[:, places] = values[:, getattr(fit.spec.layout, kind)]
    return out


def check_level(level: Any, name: str = "level") -> float:
    """Return a confidence level, or that of a quantile, as a float strictly between 0 and 1."""
    return check_number(name, level, _MIN_TAIL, 1 - _MIN_TAIL)


def part_of(forecaster: "ResultsMixin") -> Part:
    """A fitted forecaster's data and ensemble, for the layers above this one."""
    return forecaster._fitted


def title_of(forecaster: Any) -> str:
    """A forecaster's ``repr`` on one line, with tables and lists of holidays named and not spelled out."""
    params = forecaster.get_params(deep=False)
    if isinstance(dates := params.get("holidays"), Sized) and not isinstance(dates, str):
        params["holidays"] = f"<{len(dates)} dates>"
    for name, value in params.items():
        if name in ("neighbours", "mask") and value is not None:
            params[name] = "<matrix>"
        elif name in ("exposure", "harmonics") and isinstance(value, Mapping | pd.Series):
            params[name] = "<by series>"
    return " ".join(repr(type(forecaster)(**params)).split())


class ResultsMixin:
    """What every fitted forecaster shows. Attributes are computed when read, so a fit pays for none."""

    _fitted_panel: FittedPanel
    n_jobs: int | None

    @property
    def _fitted(self) -> Part:
        """The only part of the fitted panel."""
        if "_fitted_panel" not in vars(self):
            raise NotFittedError(
                f"This {type(self).__name__} has not been fitted yet. Call fit first."
            )
        return self._fitted_panel.parts[0]

    @property
    def _described(self) -> Ensemble:
        """The members that the fitted attributes describe."""
        return self._fitted.ensemble

    def _per_series(self, each: Callable[[Fitted], Array]) -> Any:
        """Gather an array by series from the fits; for a lone series, without that axis."""
        values = self._described.by_series(each).copy()
        if not self._fitted.panel.is_single:
            return values
        return values[0] if values.ndim > 1 else values[0].item()

    def _labelled(self, frame: pd.DataFrame) -> Any:
        """A copy of a table by series; for a lone series, its one row."""
        return frame.iloc[0].rename(None) if self._fitted.panel.is_single else frame.copy()

    @property
    def support_(self) -> Any:
        """The support that was read from the values."""
        return self._per_series(
            lambda f: np.where(f.is_integer, np.where(f.non_negative, "counts", "integers"), "real")
        )

    @property
    def fallbacks_(self) -> pd.DataFrame:
        """The series that got a constant mean in place of the model, and why."""
        return report.fallback_table(self._described, self._fitted.panel.labels)

    @property
    def outliers_(self) -> pd.DataFrame:
        """The series that have lone outliers: how many, and the time and the value of the latest."""
        table = report.outlier_table(self._fitted)
        kept = table[table["n_outliers"] > 0]
        return kept.astype({"last_outlier": self._fitted.panel.calendar.anchor.dtype})


class LikelihoodMixin(ResultsMixin):
    """The likelihood of a model that has one, and the criteria that follow from it."""

    def _likelihood(self, name: str) -> Any:
        """The value of "log_likelihood", "aic" or "bic"."""
        raise NotImplementedError

    @property
    def log_likelihood_(self) -> Any:
        """The conditional log-likelihood under the one-step law.

        That of a vector model is the sum over all its series, as in hhh4.
        """
        return self._likelihood("log_likelihood")

    @property
    def aic_(self) -> Any:
        """Akaike's information criterion.

        It also scores the values that the likelihood is conditional on, so that any lags can be
        compared. A vector model leaves out the first time, and counts a shrunken parameter as
        less than 1.
        """
        return self._likelihood("aic")

    @property
    def bic_(self) -> Any:
        """The Bayesian information criterion, of the same values as ``aic_``."""
        return self._likelihood("bic")


class EstimatesMixin(LikelihoodMixin):
    """What only a recursive model has: coefficients, their errors, a likelihood and a process."""

    @property
    def _described(self) -> Ensemble:
        return self._fitted.ensemble.of_kind(RecursiveMember)

    def _one(self, series: Any) -> tuple[Fitted, Batch]:
        """The recursive fit of the named series, and its sample."""
        return estimates.fit_of(self._fitted, series)

    def _coefficients(self, kind: str, each: Callable[[Fitted], Array]) -> Any:
        """Gather the values of one ``kind`` of term, with a column for each term that any series has."""
        found = [label for member in self._described.members for label in _labels(member.fit, kind)]
        labels = list(dict.fromkeys(found if kind == "regressors" else sorted(found)))
        return self._per_series(lambda fit: _block(fit, each(fit), kind, labels))

    @property
    def intercept_(self) -> Any:
        """The mean of the random intercept."""
        return self._per_series(lambda fit: fit.coefficients[:, 0])

    @property
    def coef_(self) -> Array:
        """The mean coefficient of each lag, from the smallest lag to the largest."""
        return self._coefficients("lags", lambda fit: fit.coefficients)

    @property
    def feedback_coef_(self) -> Array:
        """The coefficient of each lag of the conditional mean."""
        return self._coefficients("feedback", lambda fit: fit.theta)

    @property
    def exog_coef_(self) -> Array:
        """The effect of each regressor."""
        return self._coefficients("regressors", lambda fit: fit.coefficients)

    @property
    def intercept_var_(self) -> Any:
        """The variance of the random intercept."""
        return self._per_series(lambda fit: input_moments(fit)[1][:, 0])

    @property
    def coef_var_(self) -> Array:
        """The variance of each lag's coefficient."""
        return self._coefficients("lags", lambda fit: input_moments(fit)[1])

    @property
    def error_var_(self) -> Any:
        """The variance of a multiplicative error; 0 for additive errors."""
        return self._per_series(lambda fit: fit.error_var)

    @property
    def n_iter_(self) -> Any:
        """The passes that the fit took."""
        return self._per_series(lambda fit: fit.n_iter)

    @property
    def params_(self) -> Any:
        """The estimated parameters by name. Variances tied to the means are not among them."""
        return self._labelled(estimates.estimates_table(self._fitted, estimates.parameters))

    @property
    def stderr_(self) -> Any:
        """Standard errors of ``params_``; NaN for a parameter that the data do not identify."""
        return self._labelled(estimates.estimates_table(self._fitted, estimates.standard_errors))

    def _likelihood(self, name: str) -> Any:
        values = estimates.estimates_table(self._fitted, likelihood)[name].to_numpy(copy=True)
        return float(values[0]) if self._fitted.panel.is_single else values

    def cov_params(self, series: Any = None) -> pd.DataFrame:
        """The joint covariance matrix of ``params_``; on a panel, that of the named ``series``."""
        return estimates.covariance(self._fitted, series)

    def conf_int(
        self, level: float = 0.95, method: str = "sandwich", n_boot: int = 999, series: Any = None
    ) -> pd.DataFrame:
        """Confidence intervals of ``params_``.

        Those of regressors, holidays and a linear trend allow for serial dependence, a drifting
        level and seasons that the model lacks. That of a variance is cut at 0, and reaches further
        above the estimate than below it. Those of a pooled fit allow for the bias that short series
        give it, and are NaN for a shared variance.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"sandwich", "bootstrap", "uncorrelated"}
            From the standard errors, or percentiles of refits under random row weights. Those
            are widened to the first method's for an effect, and at the upper end of a variance.
            "uncorrelated" is the ordinary sandwich of a local fit, which assumes that the model
            leaves no serial dependence.
        n_boot : int
            The number of refits.
        series : label, optional
            On a panel, the series.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``.
        """
        check_option("method", method, ("sandwich", "bootstrap", "uncorrelated"))
        level = check_level(level)
        fit, batch = self._one(series)
        ends = errors_and_intervals(self._fitted, series, level, method != "uncorrelated")[1]
        if method == "bootstrap":
            n_boot = check_whole("n_boot", n_boot, 2, _MAX_BOOTSTRAPS)
            seed = self._fitted.seed
            ends = bootstrap_intervals(fit, batch, ends, level, n_boot, seed, self.n_jobs)
        for note in withheld_notes(fit):
            warn(note)
        return pd.DataFrame(ends, fit.spec.names, ["lower", "upper"])

    def implied_moments(self, series: Any = None) -> pd.Series:
        """The model's stationary mean and variance, and whether they are finite.

        Each is finite when its radius is below 1. Seasons and regressors are left at their
        averages. With feedback, or lags beyond 60, the variance's radius is not computed.
        """
        return implied.implied_moments(self._one(series)[0])

    def to_process(self, series: Any = None) -> Process:
        """The process with the fitted moments, or an error naming the input that has no law."""
        return implied.to_process(self._one(series)[0])

    def diagnostics(self, lags: int = 10, series: Any = None) -> Any:
        """Residual summaries, Ljung-Box tests and tail indices.

        Parameters
        ----------
        lags : int
            The lags in the tests of the Pearson residuals and of their squares.
        series : label, optional
            On a panel, one series. Without it there is a row for each.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``MAR``, ``MSR`` and ``MSPR`` are the mean absolute, squared and squared Pearson
            residuals. ``tail_index_data`` is Hill's estimate. For one series,
            ``tail_index_model`` is that of the RMINAR process, or NaN if there is none.
        """
        lags = check_whole("lags", lags, 1, MAX_LAG)
        if series is None and not self._fitted.panel.is_single:
            tabulate = partial(residual_diagnostics, n_lags=lags, n_jobs=self.n_jobs)
            return self._fitted.table(tabulate, RecursiveMember)
        fit, batch = self._one(series)
        found = residual_diagnostics(fit, batch, lags).iloc[0].rename(None)
        found["tail_index_model"] = np.nan
        with suppress(ValueError):
            found["tail_index_model"] = implied.rminar_process(fit).tail_index()
        return found

    def summary(self, series: Any = None) -> Summary:
        """Estimates, errors, intervals and diagnostics, as text or in a notebook.

        On a panel it shows how the estimates spread over the series, or the named ``series``.
        """
        fitted = self._fitted
        if series is None and not fitted.panel.is_single:
            return summarise_panel(title_of(self), fitted)
        return summarise_series(title_of(self), fitted, series)
