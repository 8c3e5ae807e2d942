"""Turn control series into the regressors of an effect's model."""

from dataclasses import replace
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.panel import Panel
from sk_rminar.interventions._design import Control, Observed
from sk_rminar.interventions._screening import screened
from sk_rminar.interventions._structural import Structural

_CONTROL_CHANCE = 0.5  # that any of the controls matters
_LEAST_CHANCE = 1e-200  # keeps its log finite
_SAME_SHARE = 0.9  # of the times, at which a copy of y is the same multiple of it
_SAME_RATIO = 1e-3  # the relative tolerance of that multiple


def _is_copy(control: Array, y: Array) -> bool:
    """Whether a control is y, in any unit and but for a few values."""
    both = (control > 0) & (y > 0)
    if len(np.unique(y[both])) < 2:
        return False
    same = np.isclose(control, y * np.median(control[both] / y[both]), rtol=_SAME_RATIO, atol=0)
    return bool(same[control + y > 0].mean() > _SAME_SHARE)


def _control(panel: Panel, row: int, like: Panel, known: Array, after: Array) -> Array:
    """Split a control, at the times of y, into its smoothed level and the noise about that."""
    name = f"The control {panel.columns.tolist()[row]!r}"
    steps = like.first[0] + np.arange(len(after))
    values = pd.Series(panel.values[row], panel.first[0] + np.arange(panel.known[0])).reindex(steps)
    for side, rows in {"before": known & ~after, "after": known & after}.items():
        if values[rows].count() < rows.sum() / 2:
            raise ValueError(
                f"{name} is unknown at most of y's times {side} the change. Extend it, or leave it out."
            )
    batch = replace(like.batch, values=values.to_numpy(copy=True), exog=np.empty((0, 0)))
    if _is_copy(batch.values, like.values[0]):
        raise ValueError(
            f"{name} is y itself, or a multiple of it, so it would hide the effect. Leave it out."
        )
    model = Structural.fit(Observed.of(screened(batch, name)))
    coef = model.posterior.weight @ model.posterior.coef
    level = model.predictor - model.design.columns @ (coef * (model.design.harmonic > 0))
    return np.array([level - level.mean(), model.response - model.predictor])


def control_sets(given: Any, like: Panel, data: Observed, after: Array) -> list[Control]:
    """List the alternatives: the means of the 1, 2, 4 and so on best matches, and of all.

    The prior chance of each allows for the number of such sets that it was chosen from.
    """
    panel = Panel.from_sktime(given, None, "unknown", calendar=like.calendar)
    if panel.keys is not None:
        raise ValueError("controls must be indexed by time alone, with a column for each series.")
    count = len(panel.columns)
    parts = np.array([_control(panel, row, like, data.known, after) for row in range(count)])
    before = data.known & ~after
    start = replace(data, y=np.where(after, np.nan, data.y)).start
    mismatch = (parts[:, 0] - start)[:, before].var(axis=1)
    ranked = parts[np.argsort(mismatch)]
    sizes = sorted({count, *(2**k for k in range(count.bit_length()))})
    controls = []
    for size in sizes:
        level, noise = ranked[:size].mean(axis=0)
        chance = _CONTROL_CHANCE / len(sizes) * max(1 / comb(count, size), _LEAST_CHANCE)
        controls.append(Control(level, noise, chance))
    return controls
