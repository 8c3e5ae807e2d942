"""What a direct forecast is made of, as a table."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit import report
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.results import Summary
from sk_rminar._kernels import direct
from sk_rminar._models.direct.copula import correlations
from sk_rminar._models.direct.filters import Cells
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.recursive.inference.summary import upper_facts

# In the order of the kernel's shapes and kinds of level.
_SHAPES = (
    ["none", "the panel's", "own", "own, recent"]
    + ["with longer seasons"] * 3
    + ["last cycle", "median of cycles", "median of cycles", "long cycles", "long cycles"]
    + ["similar cycles"] * 2
)
_LEVELS = (
    ["last value", "last few values", "recent", "recent", "long run", "long run"]
    + ["that of past cycles"] * 2
    + ["without spikes"] * 2
    + ["that of past cycles", "trend", "trend", "from the panel", "from the panel", "before zeros"]
    + ["from neighbours"]
)
# What those forecasts are where there is nothing to borrow from.
_WITHOUT_NEIGHBOURS = {"from neighbours": "last few values"}
_WITHOUT_PANEL = {"the panel's": "own", "from the panel": "long run"}
_MAX_SERIES = 500  # that the table averages over
_MAX_EFFECTS = 12  # shown; a country has three for each holiday


def _mean_weights(fit: DirectFit, batch: Batch, horizons: Array) -> Array:
    """By horizon and simple forecast, over the series that have a value."""
    series = np.repeat(np.arange(len(batch)), len(horizons))
    known = batch.length[series]
    cells = Cells(series, known, known + np.tile(horizons, len(batch)) - 1, np.ones(len(series)))
    rows = fit.filters.rows(batch, cells, None)
    rows = rows[~np.isnan(rows["blend"])]
    weights = np.empty((len(rows), len(direct.SHAPES)), dtype=np.float32)
    direct.forecast_weights(fit.weights.matrix, rows, weights)
    by_series = weights.reshape(-1, len(horizons), weights.shape[1]).astype(float)
    return by_series.mean(axis=0) if len(rows) else np.full(by_series.shape[1:], np.nan)


def weight_table(fit: DirectFit, batch: Batch) -> pd.DataFrame:
    """The weights add up to 1 over the levels, and again over the seasons."""
    setup = fit.filters.setup
    horizons = np.unique([1, setup.phases[0] if setup.phases[0] > 1 else 7, setup.horizon])
    weights = pd.DataFrame(
        _mean_weights(fit, batch, horizons).T, columns=[f"h={h}" for h in horizons]
    )
    groups = {"level": np.array(_LEVELS)[direct.KINDS], "season": np.array(_SHAPES)[direct.SHAPES]}
    absent = (_WITHOUT_NEIGHBOURS if batch.neighbour_mean is None else {}) | (
        _WITHOUT_PANEL if fit.filters.n_series == 1 else {}
    )
    sums = {
        name: weights.groupby(pd.Series(own).replace(absent), sort=False).sum(min_count=1)
        for name, own in groups.items()
    }
    return pd.concat(sums).round(2)


def effect_table(fit: DirectFit, batch: Batch) -> pd.DataFrame:
    """By series, the coefficient of each regressor and holiday."""
    scaling = fit.filters.scaling
    names = [name for j, name in enumerate(batch.context.regressors) if j != scaling.exposure]
    names += [name for effect in scaling.holidays for name in effect.names]
    return pd.DataFrame(scaling.coef, columns=names)


def _facts(fit: DirectFit, batch: Batch) -> dict[str, object]:
    setup = fit.filters.setup
    copula = fit.weights.copula
    exposure = fit.filters.scaling.exposure
    next_step = correlations(np.array(1), np.array(2)) @ copula.shares
    facts: dict[str, object] = {
        "Periods": ", ".join(f"{p:.5g}" for p in setup.periods if p > 1) or "none",
        "Learned from": f"{fit.weights.n_values:,} values",
        "Error correlation, steps 1 and 2": f"{next_step:.2f}",
    }
    if fit.filters.n_series > 1:
        facts["Error correlation between series"] = f"{copula.common.sum():.2f}"
    if exposure is not None:
        facts["Exposure"] = batch.context.regressors[exposure]
    effects = effect_table(fit, batch).median()
    # A named holiday's coefficient is its difference from all holidays'.
    for effect in fit.filters.scaling.holidays:
        for name in (own for own in effect.names if "[" in own and effects[own]):
            effects[name] += effects[name.partition("[")[0]]
    for name, coef in effects[effects.abs().rank(ascending=False) <= _MAX_EFFECTS].items():
        if coef:
            size = f"{coef:+.3g}" if setup.signed else f"x {np.exp(min(coef, 99)):.3g}"
            facts[f"Effect of {name}"] = size
    return facts


def summarise(title: str, fitted: FittedPanel, series: Any) -> Summary:
    """Of the named series, or of the most common kind of series in the panel."""
    members = [member for member in fitted.members if isinstance(member, DirectMember)]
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
    if fit.filters.setup.signed:
        notes = [notes[0].replace("times", "plus")]
    notes += report.fit_notes(fitted.members, labels)
    return Summary(
        title, weight_table(fit, batch), facts | _facts(fit, batch) | upper_facts(fitted), notes
    )
