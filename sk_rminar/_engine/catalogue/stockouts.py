"""Demand at the times when an item sold out, by stochastic EM on each series alone.

A model with a drifting level is fitted, and each censored value is drawn from its one-step law,
given that demand was at least the sales. That is repeated with the same random numbers until the
draws settle. Draws, unlike their means, keep the spread that a forecaster must learn.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, survey
from sk_rminar._data.panel import Panel
from sk_rminar._engine.catalogue.marks import Marks
from sk_rminar._engine.catalogue.streams import id_hashes, uniforms
from sk_rminar._engine.fitting.fitted import Status
from sk_rminar._engine.fitting.local import fit_local
from sk_rminar._engine.fitting.sample import run_filter
from sk_rminar._engine.prediction.law import Law
from sk_rminar._model.families import Recipe

_OPTIONS = {
    "p": 1,
    "q": 1,
    "drifting": True,
    "errors": "additive",
    "variance": "level",
    "support": "auto",
    "max_coef": 0.5,
    "pooling": "local",
    "parameter_uncertainty": False,
    "max_iter": 3,
    "tol": 3e-3,
}
_MAX_ROUNDS = 15
_SETTLED = 1e-3  # the change in a series' draws, as a share of its demand
_WINDOW = 730  # points before a series' first open stock-out that its model is fitted on
_POINTS_AT_ONCE = 1_000_000
_FAR_TAIL = 1 - 1e-6  # sales beyond this level of the law are left as they are


@dataclass(frozen=True, eq=False)
class Imputer:
    period: float
    holidays: Any
    exposure: Any
    n_jobs: int | None

    def settle(self, panel: Panel, marks: Marks) -> None:
        """Write demand at the ``marks`` into the panel's values."""
        if not len(marks):
            return
        marks = marks.take(np.lexsort((marks.step, marks.series)))
        at = panel.positions(marks.series, marks.step)
        series, starts, count = np.unique(marks.series, return_index=True, return_counts=True)
        owner = np.repeat(np.arange(len(series)), count)
        skip = np.maximum(marks.step[starts] - panel.first[series] - _WINDOW, 0)
        panel.values[0, at] = marks.sold
        batch = panel.batch.take(series).window(skip, panel.known[series] - skip)
        chance = uniforms(id_hashes(panel.keys[series])[owner], marks.step)
        chunk = np.cumsum(batch.length) // _POINTS_AT_ONCE
        for number in np.unique(chunk):
            moving = chunk == number
            for turn in range(_MAX_ROUNDS):
                if not len(rows := np.flatnonzero(moving & (count > turn))):
                    break
                own = np.flatnonzero(np.isin(owner, rows))
                part, which = batch.take(rows), np.searchsorted(rows, owner[own])
                facts = survey(part, self.n_jobs)
                mean, var = self._moments(part, which, at[own] - part.start[which])
                mean = np.where(np.isfinite(mean), mean, facts.mean[which])
                supports = ~facts.signed[which], facts.whole[which]
                drawn = _draw(marks.take(own), mean, var, *supports, chance[own])
                change = np.bincount(which, np.abs(drawn - panel.values[0, at[own]]))
                panel.values[0, at[own]] = drawn
                moving[rows] = change > _SETTLED * np.abs(facts.mean) * facts.n_known

    def _moments(self, batch: Batch, series: Array, position: Array) -> tuple[Array, Array]:
        """One step ahead of each point. A series too short for the season goes without it."""
        mean, var = np.full((2, len(series)), np.nan)
        left, options = (
            np.arange(len(batch)),
            {"holidays": self.holidays, "exposure": self.exposure},
        )
        for period in dict.fromkeys([self.period, 1]):
            part = batch.take(left)
            model = Recipe("rminar", _OPTIONS | options | {"sp": period}).build(batch.context)
            fit = fit_local(model, part, self.n_jobs)
            seen = run_filter(fit, part, self.n_jobs)
            own = np.flatnonzero(np.isin(series, left))
            row = np.searchsorted(left, series[own])
            at = np.searchsorted(seen.series, row) + np.maximum(position[own] - fit.skip[row], 0)
            mean[own], var[own] = seen.mean.take(at, mode="clip"), seen.var.take(at, mode="clip")
            if not len(left := left[fit.status == Status.TOO_SHORT]):
                break
        return mean, var


def _draw(
    marks: Marks, mean: Array, var: Array, positive: Array, whole: Array, chance: Array
) -> Array:
    """Where the share of the step in stock is known, the sales plus the demand of the rest of it."""
    mean = np.where(positive, np.maximum(mean, 1e-9), mean)
    # Sales that a fixed stock cuts off look steadier than any demand is.
    var = np.fmax(var, np.where(whole, np.abs(mean), 1e-12 * mean**2))
    marks = replace(marks, available=marks.available * positive)
    share, timed = marks.available, marks.available > 0
    # A gamma law for the step's own rate, with this squared coefficient of variation.
    spread = np.maximum(var - whole * mean, 0) / np.maximum(mean**2, 1e-300)
    learned = 1 + spread * marks.sold
    rest = (1 - share) * mean * learned / (1 + spread * share * mean)
    mean = np.where(timed, rest, mean)
    var = np.where(timed, rest + rest**2 * spread / learned, var)
    law = Law.of_moments(mean, var, positive, whole)
    below = np.where(timed, 0.0, law.cdf(marks.sold - whole))
    level = np.minimum(below + (1 - below) * chance, _FAR_TAIL)
    drawn = law.quantiles(level[:, None])[:, 0]
    return np.fmax(drawn + timed * marks.sold, marks.sold)
