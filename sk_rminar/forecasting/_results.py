"""What a fitted forecaster shows: estimates, intervals, tests, diagnostics and the summary."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sktime.exceptions import NotFittedError

from sk_rminar._common import Array, check_number, check_option, check_whole
from sk_rminar._data.batch import Batch
from sk_rminar._data.panel import Panel
from sk_rminar.estimation._estimate import parameter_covariance, parameter_errors, parameters
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.forecasting import _report
from sk_rminar.inference import _hypotheses, _implied
from sk_rminar.inference._diagnostics import likelihood, residual_diagnostics
from sk_rminar.inference._summary import Summary
from sk_rminar.prediction._groups import Group, gather, select
from sk_rminar.prediction._inputs import explain_impossible, impossible_inputs, input_moments
from sk_rminar.process._base import Process


@dataclass(frozen=True, eq=False)
class Result:
    """A fit. ``table`` is the data up to now, and ``sample`` the data that the estimates came from."""

    table: Panel
    sample: Panel
    groups: list[Group]
    seed: int

    def frame(self, each: Callable[[Fitted, Batch], pd.DataFrame]) -> pd.DataFrame:
        """A row per series, from each group's own columns."""
        batch = self.sample.batch
        parts = [each(fit, batch.take(rows)).set_axis(rows) for rows, fit, _ in self.groups]
        return pd.concat(parts).sort_index().set_axis(self.sample.labels)

    @cached_property
    def stderr(self) -> pd.DataFrame:
        return self.frame(
            lambda fit, batch: pd.DataFrame(parameter_errors(fit, batch), columns=fit.model.names)
        )

    @cached_property
    def likelihood(self) -> pd.DataFrame:
        return self.frame(lambda fit, batch: likelihood(fit, batch, None))


def _block(fit: Fitted, values: Array, kind: str, labels: list[Any]) -> Array:
    """The columns of the lags, the feedback or the regressors, with zeros for those not in ``fit``."""
    model = fit.model
    first = {"lags": 1, "feedback": 1 + len(model.lags), "regressors": model.n_dynamic}[kind]
    own, out = getattr(model, kind), np.zeros((len(fit), len(labels)))
    out[:, [labels.index(label) for label in own]] = values[:, first : first + len(own)]
    return out


class ResultsMixin:
    """Fitted attributes are computed when read, so a fit pays for none that it does not show."""

    _result: Result
    n_jobs: int | None

    @property
    def _fit_result(self) -> Result:
        if "_result" not in vars(self):
            raise NotFittedError(
                f"This {type(self).__name__} has not been fitted yet. Call fit first."
            )
        return self._result

    def _per_series(self, each: Callable[[Fitted], Array]) -> Any:
        result = self._fit_result
        values = gather(result.groups, [each(fit) for _, fit, _ in result.groups]).copy()
        if not result.table.is_single:
            return values
        return values[0] if values.ndim > 1 else values[0].item()

    def _coefficients(self, kind: str, each: Callable[[Fitted], Array]) -> Any:
        found = [
            label for _, fit, _ in self._fit_result.groups for label in getattr(fit.model, kind)
        ]
        labels = list(dict.fromkeys(found if kind == "regressors" else sorted(found)))
        return self._per_series(lambda fit: _block(fit, each(fit), kind, labels))

    def _labelled(self, frame: pd.DataFrame) -> Any:
        return frame.iloc[0].rename(None) if self._fit_result.table.is_single else frame.copy()

    def _position(self, series: Any) -> int:
        labels = self._fit_result.table.labels
        if series is None and len(labels) > 1:
            raise ValueError(
                f"This is for one series of the {len(labels):,}. Name it, as in series={labels[0]!r}."
            )
        place = 0 if series is None else labels.get_indexer([series])[0]
        if place < 0:
            raise ValueError(f"There is no series {series!r}. The first is {labels[0]!r}.")
        return int(place)

    def _one(self, series: Any) -> tuple[Fitted, Batch]:
        rows = np.array([self._position(series)])
        return select(self._result.groups, rows)[0].fit, self._result.sample.batch.take(rows)

    @property
    def intercept_(self) -> Any:
        """The mean of the random intercept."""
        return self._per_series(lambda fit: fit.theta[:, 0])

    @property
    def coef_(self) -> Array:
        """The mean coefficient of each lag, from the smallest lag to the largest."""
        return self._coefficients("lags", lambda fit: fit.theta)

    @property
    def feedback_coef_(self) -> Array:
        """The coefficient of each lag of the conditional mean."""
        return self._coefficients("feedback", lambda fit: fit.theta)

    @property
    def exog_coef_(self) -> Array:
        """The effect of each regressor."""
        return self._coefficients("regressors", lambda fit: fit.theta)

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
    def support_(self) -> Any:
        """The support that was read from the values."""
        return self._per_series(
            lambda f: np.where(f.whole, np.where(f.positive, "counts", "integers"), "real")
        )

    @property
    def params_(self) -> Any:
        """The estimated parameters by name. Variances tied to the means are not among them."""
        return self._labelled(
            self._fit_result.frame(
                lambda fit, _: pd.DataFrame(parameters(fit), columns=fit.model.names)
            )
        )

    @property
    def stderr_(self) -> Any:
        """Standard errors of ``params_``; NaN for a parameter that the data do not identify."""
        return self._labelled(self._fit_result.stderr)

    @property
    def fallbacks_(self) -> pd.DataFrame:
        """The series that got a constant mean in place of the model, and why."""
        return _report.fallback_table(self._fit_result.groups, self._result.table.labels)

    def _likelihood(self, name: str) -> Any:
        values = self._fit_result.likelihood[name].to_numpy(copy=True)
        return float(values[0]) if self._result.table.is_single else values

    @property
    def log_likelihood_(self) -> Any:
        """The conditional log-likelihood under the one-step law; ``summary()`` says which law."""
        return self._likelihood("log_likelihood")

    @property
    def aic_(self) -> Any:
        """Akaike's information criterion."""
        return self._likelihood("aic")

    @property
    def bic_(self) -> Any:
        """The Bayesian information criterion."""
        return self._likelihood("bic")

    def cov_params(self, series: Any = None) -> pd.DataFrame:
        """The joint covariance matrix of ``params_``; on a panel, that of the named ``series``."""
        fit, batch = self._one(series)
        if fit.model.pooled:
            everything = parameter_covariance(self._result.groups[0].fit, self._result.sample.batch)
            return pd.DataFrame(
                everything[self._position(series)], fit.model.names, fit.model.names
            )
        return pd.DataFrame(parameter_covariance(fit, batch)[0], fit.model.names, fit.model.names)

    def conf_int(
        self, level: float = 0.95, method: str = "sandwich", n_boot: int = 999, series: Any = None
    ) -> pd.DataFrame:
        """Confidence intervals of ``params_``, cut at 0 for variances.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"sandwich", "bootstrap"}
            Normal intervals, or percentiles of refits under random row weights. The
            bootstrap is the alternative for a variance near 0, whose estimate is not normal.
        n_boot : int
            The number of refits.
        series : label, optional
            On a panel, the series.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``.
        """
        check_option("method", method, ("sandwich", "bootstrap"))
        half = check_number("level", level, 1e-9, 1 - 1e-9) / 2
        fit, batch = self._one(series)
        names, tails = fit.model.names, np.array([0.5 - half, 0.5 + half])
        if method == "bootstrap":
            n_boot = check_whole("n_boot", n_boot, 2, 1_000_000)
            refits = _hypotheses.bootstrap(fit, batch, n_boot, self._result.seed, self.n_jobs)
            ends = np.quantile(refits, tails, axis=0).T
        else:
            ends = parameters(fit).T + self._errors(series)[:, None] * stats.norm.ppf(tails)
            ends[fit.model.n_mean :] = np.maximum(ends[fit.model.n_mean :], 0.0)
        return pd.DataFrame(ends, names, ["lower", "upper"])

    def _errors(self, series: Any) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov_params(series)), 0.0))

    def implied_moments(self, series: Any = None) -> pd.Series:
        """The model's stationary mean and variance, and whether they are finite.

        Each is finite when its radius is below 1. Seasons and regressors are left at their
        averages. With feedback, or lags beyond 60, the variance's radius is not computed.
        """
        return _implied.implied_moments(self._one(series)[0])

    def to_process(self, series: Any = None) -> Process:
        """The process with the fitted moments, or an error naming the input that has no law."""
        return _implied.to_process(self._one(series)[0])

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
        lags = check_whole("lags", lags, 1, 10_000)
        if series is None and not self._fit_result.table.is_single:
            return self._result.frame(
                lambda fit, batch: residual_diagnostics(fit, batch, lags, self.n_jobs)
            )
        fit, batch = self._one(series)
        found = residual_diagnostics(fit, batch, lags, None).iloc[0].rename(None)
        found["tail_index_model"] = np.nan
        with suppress(ValueError):
            found["tail_index_model"] = _implied.rminar_process(fit).tail_index()
        return found

    def summary(self, series: Any = None) -> Summary:
        """Estimates, errors, intervals and diagnostics, as text or in a notebook.

        On a panel it shows how the estimates spread over the series, or the named ``series``.
        """
        result = self._fit_result
        title = " ".join(repr(self).split())
        if series is None and not result.table.is_single:
            spread = self.params_.describe().T.drop(columns=["mean", "std"]).astype({"count": int})
            counts: dict[str, object] = {
                "Series": len(result.table.labels),
                "Fell back": len(self.fallbacks_),
            }
            return Summary(
                title, spread, counts, _report.fit_notes(result.groups, result.table.labels)
            )
        fit, batch = self._one(series)
        table = pd.DataFrame(
            {"estimate": parameters(fit)[0], "std err": self._errors(series)}, fit.model.names
        )
        table[["2.5%", "97.5%"]] = self.conf_int(series=series).to_numpy()
        found, score = (
            residual_diagnostics(fit, batch, 10, None).iloc[0],
            likelihood(fit, batch, None).iloc[0],
        )
        facts: dict[str, object] = {
            "Observations": f"{fit.n_known[0]} ({score.n_obs} in the fit, {fit.n_iter[0]} passes)",
            "Log-likelihood": f"{score.log_likelihood:.1f} ({score.law} law)",
            "AIC, BIC": f"{score.aic:.1f}, {score.bic:.1f}",
            "MAR, MSR, MSPR": f"{found.MAR:.4g}, {found.MSR:.4g}, {found.MSPR:.4g}",
            "Ljung-Box(10) p-value": f"{found.ljung_box_pvalue:.3f}; of squares {found.ljung_box_squared_pvalue:.3f}",
        }
        for rows, _, chosen in result.groups:
            if chosen and self._position(series) in rows:
                facts["Chosen"] = ", ".join(
                    f"{name}={value!r}" for name, value in chosen[0].items()
                )
        if not fit.model.log_link and fit.modelled[0]:
            implied = _implied.implied_moments(fit)
            facts["Model mean, variance"] = f"{implied['mean']:.4g}, {implied['variance']:.4g}"
        notes = _report.fit_notes([Group(np.zeros(1, dtype=int), fit)], None)
        if _implied.has_random_coefficients(fit) and impossible_inputs(fit).any():
            notes.append(
                f"{explain_impossible(fit, 0)} The forecast means and variances hold regardless."
            )
        return Summary(title, table, facts, notes)
