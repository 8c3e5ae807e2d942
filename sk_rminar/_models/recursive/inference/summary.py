"""The table that ``summary()`` returns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sk_rminar._data.batch import Batch
from sk_rminar._data.outliers import find_returns, without_outliers
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._fit.results import Summary, upper_facts
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.recursive.estimates import estimates_table, fit_of, member_with, parameters
from sk_rminar._models.recursive.fitting.inputs import explain_impossible, impossible_inputs
from sk_rminar._models.recursive.forecasting.correction import find_shifts
from sk_rminar._models.recursive.forecasting.safeguards import Safeguards
from sk_rminar._models.recursive.inference.diagnostics import likelihood, residual_diagnostics
from sk_rminar._models.recursive.inference.effect_facts import effect_facts
from sk_rminar._models.recursive.inference.implied import has_random_coefficients, implied_moments
from sk_rminar._models.recursive.inference.intervals import error_notes, errors_and_intervals
from sk_rminar._models.recursive.member import RecursiveMember

_TESTED_LAGS = 10  # as in diagnostics(), by default
_UNIT_ROOT = 1e-4  # a sum of coefficients so near 1 has been stopped by its bound


def summarise_panel(title: str, fitted: Part) -> Summary:
    described = estimates_table(fitted, parameters).describe().T
    spread = described.drop(columns=["mean", "std"]).astype({"count": int})
    why = report.reasons(fitted.ensemble)
    labels = fitted.panel.labels
    facts: dict[str, object] = {"Series": len(labels), "Fell back": int((why != "").sum())}
    if exposure := fitted.ensemble.members[0].fit.spec.regressors.exposure:
        facts["Exposure"] = exposure
    notes = report.fit_notes(fitted.ensemble, labels) + report.value_notes(fitted)
    return Summary(title, spread, facts | upper_facts(fitted.ensemble.upper), notes)


def summarise_series(title: str, fitted: Part, series: object) -> Summary:
    fit, batch = fit_of(fitted, series)
    row = fitted.position(series)
    member = member_with(fitted, row).select(np.array([row]))
    errors, ends = errors_and_intervals(fitted, series, 0.95)
    columns = ["estimate", "std err", "2.5%", "97.5%"]
    table = pd.DataFrame(np.column_stack([fit.params[0], errors, ends]), fit.spec.names, columns)
    found = residual_diagnostics(fit, batch, _TESTED_LAGS).iloc[0]
    ljung_box = f"{found.ljung_box_pvalue:.3f}; of squares {found.ljung_box_squared_pvalue:.3f}"
    score = likelihood(fit, batch).iloc[0]
    facts: dict[str, object] = {
        "Observations": f"{fit.n_known[0]} ({score.n_obs} in the fit, {fit.n_iter[0]} passes)",
        "Log-likelihood": f"{score.log_likelihood:.1f} ({score.law} law)",
        "AIC, BIC": f"{score.aic:.1f}, {score.bic:.1f}",
        "MAR, MSR, MSPR": f"{found.MAR:.4g}, {found.MSR:.4g}, {found.MSPR:.4g}",
        f"Ljung-Box({_TESTED_LAGS}) p-value": ljung_box,
    }
    facts |= effect_facts(fit, batch) | upper_facts(fitted.ensemble.upper)
    if member.choice is not None:
        chosen = member.choice.params.items()
        facts["Chosen"] = ", ".join(f"{name}={value!r}" for name, value in chosen)
    is_integrated = fit.modelled[0] and abs(fit.persistence[0] - 1) < _UNIT_ROOT
    if fit.spec.has_moments and fit.modelled[0] and not is_integrated:
        implied = implied_moments(fit)
        facts["Model mean, variance"] = f"{implied['mean']:.4g}, {implied['variance']:.4g}"
    notes = report.fit_notes(fitted.ensemble.take(member.rows), None)
    notes += report.value_notes(fitted, row)
    if is_integrated and not fit.spec.dynamics.drifting:
        notes.append(
            "The coefficients sum to 1, so the level drifts and has no long-run mean. Errors and "
            "intervals of the intercept and the coefficients do not hold at that bound."
        )
    if has_random_coefficients(fit) and impossible_inputs(fit).any():
        notes.append(
            f"{explain_impossible(fit, 0)} The forecast means and variances hold regardless."
        )
    if fit.spec.variance.garch and ends[fit.spec.layout.variance][-1].tolist() == [0, 1]:
        notes.append(
            "The intervals of the lags' variances reach 0, where any variance_feedback fits, so its "
            "interval is 0 to 1. That is cautious: see conf_int(method='bootstrap')."
        )
    notes += error_notes(fit, batch)
    notes += _forecast_notes(member, batch, fitted.panel.batch.take(member.rows))
    return Summary(title, table, facts, notes)


def _forecast_notes(member: RecursiveMember, sample: Batch, history: Batch) -> list[str]:
    """Say where the forecasts of a lone series do not follow from its estimates."""
    used = member.robust or member.fit
    outliers = member.outliers(sample)
    notes = Safeguards(used, without_outliers(sample, outliers)).notes()
    is_explained = len(outliers.window) or len(find_returns(sample, used.non_negative).window)
    if not (is_explained or np.allclose(used.params, member.fit.params, equal_nan=True)):
        notes.append("A few values sway these estimates, so forecasts use others that resist them.")
    if member.robust and member.weight[0] == 1:
        request = Request.from_ends(history, np.ones((1, 1), dtype=np.int64))
        request = replace(request, batch=without_outliers(history, member.screen(request)))
        beyond = ", beyond what X explains" if used.spec.regressors.names else ""
        notes += [
            f"The level of the last {rows:.0f} values has shifted{beyond}, so forecasts follow those."
            for rows in find_shifts(used, request)[1].rows
        ]
    return notes
