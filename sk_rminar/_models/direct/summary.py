"""What a direct forecast is made of, as a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._fit.results import Summary, upper_facts
from sk_rminar._forecast.copula import component_correlations
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Cells
from sk_rminar._models.direct.predictive import DirectFit
from sk_rminar._models.inputs.days import ANY_DATE
from sk_rminar._threads import map_blocks

# The rows of the table, each with the shapes or levels that it adds up. Any other has its own row.
_ROWS = {
    "level": {
        "last value": ["last_value"],
        "last few values": ["few_values"],
        "recent": ["short_run", "medium_run"],
        "long run": ["long_run", "all_values", "with_leading_zeros"],
        "that of past cycles": [
            "fast_correction",
            "slow_correction",
            "robust_correction",
            "no_correction",
        ],
        "without spikes": ["robust_short", "robust_medium"],
        "trend": ["surge", "growth", "drift", "line"],
        "since a break": ["since_break"],
        "from the panel": ["panel_move", "panel_prior"],
        "before zeros": ["before_zeros"],
        "from neighbours": ["neighbours"],
    },
    "season": {
        "none": ["flat"],
        "the panel's": ["panel_index"],
        "own": ["own_index"],
        "own, recent": ["recent_index"],
        "with longer seasons": ["long_index", "smooth_index", "third_index"],
        "last cycle": ["last_cycle"],
        "median of cycles": ["median_of_3", "median_of_7", "trimmed_weeks"],
        "long cycles": ["last_long_cycle", "long_median"],
        "similar cycles": ["similar_days", "analogues"],
    },
}
# What those experts are where there is nothing to borrow from.
_WITHOUT_NEIGHBOURS = {"from neighbours": "last few values"}
_WITHOUT_PANEL = {"the panel's": "own", "from the panel": "long run"}
_MAX_SERIES = 500  # that the table averages over
_POINTS_AT_ONCE = 30_000
_MAX_EFFECTS = 12  # shown; a country has three for each holiday
_MIDDLE_HORIZON = 7  # of the table, where there is no season


def _mean_weights(fit: DirectFit, batch: Batch, horizons: Array) -> pd.DataFrame:
    """By expert and horizon, the mean weight over the series that have a value."""
    series = np.repeat(np.arange(len(batch)), len(horizons))
    known = batch.length[series]
    ahead = np.tile(horizons, len(batch))
    data = fit.filters.rows(
        batch, Cells(series, known, known + ahead - 1, np.ones(len(series))), None
    )
    weights = pd.DataFrame(fit.filters.model.gate().expert_weights(*data), dtype=float)
    weights[np.isnan(data.rows["blend"])] = np.nan
    return weights.groupby(ahead).mean().set_axis(direct.EXPERTS, axis=1).T.add_prefix("h=")


def weight_table(fit: DirectFit, batch: Batch) -> pd.DataFrame:
    """The experts' weights, which add up to 1 over the levels, and again over the seasons."""
    seasons = fit.filters.seasons
    period = seasons.n_phases[0] if seasons.n_phases[0] > 1 else _MIDDLE_HORIZON
    weights = _mean_weights(fit, batch, np.unique([1, period, seasons.horizon]))
    weights = weights.loc[list(fit.filters.model.experts)]
    merged = _WITHOUT_NEIGHBOURS if batch.neighbour_mean is None else {}
    merged = merged | (_WITHOUT_PANEL if fit.filters.aggregate.n_series == 1 else {})
    sums = {}
    for group, part in (("level", 1), ("season", 0)):
        row_of = {
            name: merged.get(row, row) for row, names in _ROWS[group].items() for name in names
        }
        names = [expert.split("/")[part] for expert in weights.index]
        sums[group] = weights.groupby([row_of.get(name, name) for name in names], sort=False).sum(
            min_count=1
        )
    return pd.concat(sums).round(2)


def effect_table(fit: DirectFit, batch: Batch) -> pd.DataFrame:
    """By series, the mean effect of a unit of each regressor, and of each kind of day."""
    scaling = fit.filters.scaling
    regressors = batch.context.regressors
    table = pd.DataFrame(
        0.0, range(len(batch)), [n for j, n in enumerate(regressors) if j != scaling.exposure]
    )
    if scaling.inputs is None:
        return table
    inputs = scaling.inputs

    basis = inputs.model.basis
    names = [regressors[s.column] + "[blank]" * (s.transform == "blank") for s in basis.sources]
    names += [name for effect in basis.calendar for name in effect.names]
    lagged = sorted({term.source for term in basis.terms if term.last_lag})

    def slopes(lo: int, hi: int) -> Array:
        own, block = inputs.take(slice(lo, hi)), batch.take(slice(lo, hi))
        return np.c_[own.slopes(block), own.slopes(block, later=True)[:, lagged]]

    found = pd.DataFrame(
        np.concatenate(map_blocks(slopes, batch.length + 1, None, _POINTS_AT_ONCE)),
        columns=names + [f"{names[source]}[later]" for source in lagged],
    ).drop(columns=ANY_DATE, errors="ignore")
    return found.reindex(columns=table.columns.union(found.columns, sort=False), fill_value=0.0)


def _facts(fit: DirectFit, batch: Batch) -> dict[str, object]:
    model = fit.filters.model
    exposure = fit.filters.scaling.exposure
    next_step = component_correlations(np.array(1), np.array(2)) @ model.copula.shares
    facts: dict[str, object] = {
        "Periods": ", ".join(f"{p:.5g}" for p in fit.filters.seasons.periods if p > 1) or "none",
        "Learned from": f"{model.n_values:,} values",
        "Error correlation, steps 1 and 2": f"{next_step:.2f}",
    }
    if exposure is not None:
        facts["Exposure"] = batch.context.regressors[exposure]
    effects = effect_table(fit, batch).median()
    # A named holiday's coefficient is its difference from all holidays'.
    for name, coef in effects.copy().items():
        kind, _, own = str(name).partition("[")
        if (
            own
            and not re.search(r"[+-]\d+\]$", own)
            and (kind == "holiday" or (coef and kind.endswith("_holiday")))
        ):
            effects[name] += effects.get(kind, 0.0)
    for name, coef in effects[effects.abs().rank(ascending=False) <= _MAX_EFFECTS].items():
        if coef:
            size = (
                f"{coef:+.3g}" if fit.filters.scaling.signed else f"x {np.exp(min(coef, 99)):.3g}"
            )
            is_regressor = str(name).removesuffix("[later]") in batch.context.regressors
            facts[f"Effect of {name}"] = size + " per unit" * is_regressor
    return facts


def summarise(title: str, fitted: Part, series: Any) -> Summary:
    """Of the named series, or of the most common kind of series in the panel."""
    members = fitted.ensemble.members
    labels = None if fitted.panel.is_single else fitted.panel.labels
    if series is None and labels is not None:
        member = max(members, key=lambda member: len(member.rows))
        rows = member.rows[:: -(-len(member.rows) // _MAX_SERIES)]
        facts: dict[str, object] = {"Series": len(labels)}
    else:
        rows = np.array([fitted.position(series)])
        member = next(member for member in members if rows[0] in member.rows)
        facts = {"Observations": int(member.select(rows).fit.n_known[0])}
    fit = member.select(rows).fit
    batch = fitted.panel.batch.take(rows)
    notes = ["Each forecast is a level times a season. The table gives their weights at horizon h."]
    if fit.filters.scaling.signed:
        notes = [notes[0].replace("times", "plus")]
    notes += report.fit_notes(fitted.ensemble, labels)
    notes += report.value_notes(fitted, None if series is None else rows[0])
    return Summary(
        title,
        weight_table(fit, batch),
        facts | _facts(fit, batch) | upper_facts(fitted.ensemble.upper),
        notes,
    )
