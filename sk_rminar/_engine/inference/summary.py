"""The table that ``summary()`` returns."""

from dataclasses import dataclass
from html import escape
from textwrap import wrap

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._engine import report
from sk_rminar._engine.fitted_panel import FittedPanel
from sk_rminar._engine.fitting.covariance import parameter_covariance, pool_errors
from sk_rminar._engine.fitting.inputs import explain_impossible, impossible_inputs
from sk_rminar._engine.inference.diagnostics import likelihood, residual_diagnostics
from sk_rminar._engine.inference.effect_facts import effect_facts
from sk_rminar._engine.inference.implied import has_random_coefficients, implied_moments
from sk_rminar._engine.inference.intervals import error_notes, intervals
from sk_rminar._engine.members import Averaged, member_of, recursive, upper_of
from sk_rminar._engine.prediction.repair import repair_notes

_TITLE_WIDTH = 100  # a longer title takes several lines


def _number(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.4g}" if abs(value) < 100 else f"{value:.6g}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit at a glance, which prints as text and shows as HTML in a notebook."""

    title: str
    table: pd.DataFrame
    facts: dict[str, object]
    notes: list[str]

    def __repr__(self) -> str:
        body = self.table.to_string(float_format=_number, na_rep="-").splitlines()
        width = max(map(len, self.facts))
        facts = [f"{name:<{width}}  {_number(value)}" for name, value in self.facts.items()]
        title = wrap(self.title, _TITLE_WIDTH, subsequent_indent="    ")
        rule = max(map(len, [*title, *body]))
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*title, "=" * rule, *body, "-" * rule, *facts, *notes])

    def _repr_html_(self) -> str:
        facts = pd.Series({name: _number(value) for name, value in self.facts.items()}).to_frame()
        return (
            f"<p><strong>{escape(self.title)}</strong></p>"
            + self.table.to_html(float_format=_number, na_rep="-")
            + facts.to_html(header=False)
            + "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        )


def errors_and_intervals(fitted: FittedPanel, series: object, level: float) -> tuple[Array, Array]:
    """``(errors, ends)`` of one series' parameters."""
    fit, batch = fitted.one(series)
    place = fitted.position(series)
    pool = None
    if fit.method.pooled and fit.modelled[0]:
        member = next(member for member in fitted.members if place in member.rows)
        pool = pool_errors(member.fit, fitted.sample.batch.take(member.rows))
    errors = np.sqrt(np.maximum(np.diag(parameter_covariance(fit, batch, pool=pool)[0]), 0.0))
    return errors, intervals(fit, batch, errors, level, pool)


def _weighted(title: str, fitted: FittedPanel, rows: Array | slice) -> str:
    if not isinstance(fitted.members, Averaged):
        return title
    return f"{title}: the recursive model, of weight {fitted.members.weight[rows].mean():.2f}"


def _averaging_notes(fitted: FittedPanel) -> list[str]:
    note = "The direct forecaster has the rest of the weight. See direct_forecaster_.summary()."
    return [note] * isinstance(fitted.members, Averaged)


def upper_facts(fitted: FittedPanel) -> dict[str, object]:
    if (upper := upper_of(fitted.members)) is None:
        return {}
    return {"Counts out of": upper if isinstance(upper, str) else f"{upper:.0f}"}


def summarise_panel(title: str, fitted: FittedPanel) -> Summary:
    spread = fitted.params.describe().T.drop(columns=["mean", "std"]).astype({"count": int})
    why = report.reasons(fitted.members)
    labels = fitted.panel.labels
    facts: dict[str, object] = {"Series": len(labels), "Fell back": int((why != "").sum())}
    for member in recursive(fitted.members)[:1]:
        if exposure := member.fit.spec.regressors.exposure:
            facts["Exposure"] = exposure
    notes = report.fit_notes(fitted.members, labels) + _averaging_notes(fitted)
    return Summary(
        _weighted(title, fitted, slice(None)), spread, facts | upper_facts(fitted), notes
    )


def summarise_series(title: str, fitted: FittedPanel, series: object) -> Summary:
    fit, batch = fitted.one(series)
    member = member_of(fitted.members, fitted.position(series))
    errors, ends = errors_and_intervals(fitted, series, 0.95)
    columns = ["estimate", "std err", "2.5%", "97.5%"]
    table = pd.DataFrame(np.column_stack([fit.params[0], errors, ends]), fit.spec.names, columns)
    found = residual_diagnostics(fit, batch, 10, None).iloc[0]
    score = likelihood(fit, batch).iloc[0]
    facts: dict[str, object] = {
        "Observations": f"{fit.n_known[0]} ({score.n_obs} in the fit, {fit.n_iter[0]} passes)",
        "Log-likelihood": f"{score.log_likelihood:.1f} ({score.law} law)",
        "AIC, BIC": f"{score.aic:.1f}, {score.bic:.1f}",
        "MAR, MSR, MSPR": f"{found.MAR:.4g}, {found.MSR:.4g}, {found.MSPR:.4g}",
        "Ljung-Box(10) p-value": f"{found.ljung_box_pvalue:.3f}; of squares {found.ljung_box_squared_pvalue:.3f}",
    }
    facts |= effect_facts(fit, batch) | upper_facts(fitted)
    if member.choice is not None:
        facts["Chosen"] = ", ".join(
            f"{name}={value!r}" for name, value in member.choice.params.items()
        )
    if fit.spec.has_moments and fit.modelled[0]:
        implied = implied_moments(fit)
        facts["Model mean, variance"] = f"{implied['mean']:.4g}, {implied['variance']:.4g}"
    notes = report.fit_notes([member], None) + _averaging_notes(fitted)
    title = _weighted(title, fitted, member.rows)
    if has_random_coefficients(fit) and impossible_inputs(fit).any():
        notes.append(
            f"{explain_impossible(fit, 0)} The forecast means and variances hold regardless."
        )
    return Summary(title, table, facts, notes + error_notes(fit, batch) + repair_notes(fit, batch))
