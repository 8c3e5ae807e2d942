"""The table that a vector model's ``summary()`` returns."""

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._fit.results import Summary
from sk_rminar._models.vector.implied import is_explosive, linear_form
from sk_rminar._models.vector.inference import VectorInference
from sk_rminar._models.vector.learner import EXPLOSIVE
from sk_rminar._spec.effects.season import Season

_COLUMNS = ["estimate", "std err", "lower", "upper"]
_METHODS = ("four-stage weighted least squares", "maximum likelihood")
_LISTED_ROWS = 60  # more estimates than this are shown by their spread over the series


def series_table(
    inference: VectorInference, errors: Array, row: int, labels: pd.Index, level: float
) -> pd.DataFrame:
    """Tabulate one series' parameters, with their errors and intervals."""
    fit = inference.fit
    values = fit.params[row]
    columns = np.column_stack([values, errors[row], inference.intervals(errors, row, level)])
    table = pd.DataFrame(columns, fit.spec.labelled_names(row, labels), _COLUMNS)
    has = fit.active[row]
    return table[has if has.any() else values != 0]


def _panel_table(inference: VectorInference, errors: Array, labels: pd.Index) -> pd.DataFrame:
    """Tabulate shared parameters once, and then each series' own, or their spread if they are many."""
    fit = inference.fit
    spec = fit.spec
    shared = fit.shared
    active = fit.active
    parts = {}
    for k in np.flatnonzero(shared & active.any(axis=0)):
        row = int(active[:, k].argmax())
        table = series_table(inference, errors, row, labels, 0.95)
        parts["all", spec.names[k].replace("[0]", "")] = table.iloc[active[row, :k].sum()]
    own = active & ~shared
    columns = _COLUMNS
    if own.sum() <= _LISTED_ROWS:
        for row in np.flatnonzero(own.any(axis=1)).tolist():
            table = series_table(inference, errors, row, labels, 0.95)[own[row, active[row]]]
            parts |= {(str(labels[row]), name): line for name, line in table.iterrows()}
    else:
        values = fit.params
        kinds = pd.Index(spec.names)
        if spec.links.network is None:
            kinds = kinds.str.replace("[0]", "").str.replace(r"\[\d+\]", "_others", regex=True)
        for kind in kinds[own.any(axis=0)].unique():
            low, middle, high = np.quantile(values[own & (kinds == kind)], [0, 0.5, 1])
            parts["spread", kind] = pd.Series({"estimate": middle, "min": low, "max": high})
        columns = [*_COLUMNS, "min", "max"]
    return pd.DataFrame(parts, index=columns).T


def summarise(
    title: str, fitted: Part, inference: VectorInference, errors: Array, row: int | None
) -> Summary:
    """The summary of the series in ``row``, or of all if that is None."""
    fit = inference.fit
    labels = fitted.panel.labels
    score = inference.criteria
    if row is None:
        table = _panel_table(inference, errors, labels)
    else:
        table = series_table(inference, errors, row, labels, 0.95)
    network = fit.spec.links.network
    seasons = [
        f"period {effect.period:g}, {effect.harmonics} harmonic{'s' * (effect.harmonics > 1)}"
        for effect in fit.spec.effects
        if isinstance(effect, Season)
    ]
    stops = "" if fit.centres.trend_end is None else ", and level after the sample"
    facts: dict[str, object] = {
        "Series": len(fit) if network is None else f"{len(fit)}, with {network.nnz} links",
        "Observations": f"{fit.n_known.sum()} ({score['n_rows']} in the fit, {fit.n_iter} passes)",
        "Variance": f"{fit.spec.variance_name}, by {_METHODS[fit.ml]}",
        "Season": "; ".join(seasons) or "none",
        "Trend": f"linear{stops}" if fit.spec.centred.any() else "none",
        "Log-likelihood": f"{score['log_likelihood']:.1f}",
        "AIC, BIC": f"{score['aic']:.1f}, {score['bic']:.1f}",
        "Spectral radius": linear_form(fit).mean_radius,
    }
    notes = report.fit_notes(fitted.ensemble, labels) + [EXPLOSIVE] * is_explosive(fit)
    notes += report.value_notes(fitted, row)
    spread = np.array([row is None and name[0] == "spread" for name in table.index], dtype=bool)
    if spread.any():
        notes.append(
            "Rows marked 'spread' give the median and the range of the series' own estimates, which is "
            "no confidence interval. summary(series) has those of one series."
        )
    if table["std err"][~spread].isna().any():
        notes.append(
            "A parameter has no standard error if other terms explain it, or if it rests on fewer "
            "than four times, whose residuals cannot show its error."
        )
    return Summary(title, table.rename(columns={"lower": "2.5%", "upper": "97.5%"}), facts, notes)
