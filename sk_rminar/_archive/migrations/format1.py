"""From format 1, which was a pickle of private classes, to the linked state of format 2.

Each function sets by name exactly the fields that format 1 had, so later ones take their defaults.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._archive.codec import OBJECT
from sk_rminar._archive.kind import Fields, node
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.grids import is_fixed, micros
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.special import BETA_BINOMIAL

_WEIGHTINGS = ("efficient", "ratio", "pearson")  # which format 1 numbered


class OldInstance:
    """Stands in for a dataclass of format 1, and receives its attributes."""


class Group(NamedTuple):
    rows: Any
    fit: Any
    notes: Any = None  # of a search: the candidate that it chose, and the table of all


class OldLaw:
    """Stands in for the ``Law`` of a pickled distribution, and becomes today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = ("first", "count", "parts", "mean", "var", "positive", "whole")
        weight, kind, a, b = state["parts"].T
        trials = np.maximum(-kind, 0)  # a beta-binomial part had minus its trials as its kind
        parts = np.column_stack([weight, np.where(kind < 0, BETA_BINOMIAL, kind), a, b, trials])
        vars(self).update(vars(replace(Law(*(state[name] for name in names)), parts=parts)))
        self.__class__ = Law  # type: ignore[assignment]


def upgrade(attributes: Fields) -> Fields:
    """The attributes of an estimator."""
    new = {name: node(OBJECT, value=value) for name, value in attributes.items()}
    if new.pop("_result", None):
        new["_fitted_panel"] = _fitted_panel(attributes["_result"])
    if "pool_" in new:
        new["pool_"] = _pool(attributes["pool_"])
    return new


def calendar(anchor: pd.Index, anchor_step: int, freq: Any) -> Calendar:
    """A calendar whose seasons count steps, even across a change of the clocks."""
    is_dated = isinstance(anchor, pd.DatetimeIndex)
    utc = is_dated and is_fixed(freq)
    origin = int(micros(anchor, utc)[0]) if is_dated else 0
    return Calendar(anchor, int(anchor_step), freq, origin, utc, counting=True)


def _pick(old: Any, names: str, **renamed: str) -> Fields:
    """The fields that kept their names, and those that are now known by the keywords."""
    sources = {name: name for name in names.split()} | renamed
    return {new: getattr(old, name) for new, name in sources.items()}


def _fitted_panel(old: Any) -> Fields:
    panel = cache(_panel)
    table = old.groups[0].notes and old.groups[0].notes[1]  # all groups had the same table
    records = node("tuple", items=[] if table is None else _records(table))
    members = [
        node(
            "Member",
            rows=rows,
            fit=_fitted(fit),
            choice=notes and node("Choice", params=notes[0], records=records),
        )
        for rows, fit, notes in old.groups
    ]
    panels = {"panel": panel(old.table), "sample": panel(old.sample)}
    return node("FittedPanel", **panels, members=members, seed=old.seed)


def _records(table: Any) -> list[Fields]:
    """The table had a row for each candidate in each chunk of series."""
    sums = {"params": "first", "score": "sum", "n_series": "sum", "n_chosen": "sum"}
    rows = table.groupby("key", sort=False).agg(sums).to_dict("records")
    return [node("Record", **row) for row in rows]


def _panel(old: Any) -> Fields:
    return node(
        "Panel",
        **_pick(old, "keys columns first offsets known values exog"),
        calendar=calendar(**_pick(old.calendar, "anchor anchor_step freq")),
        encoder=node("Encoder", levels=node(OBJECT, value=old.encoder.levels)),
    )


def _spec(old: Any) -> Fields:
    dynamics = "lags feedback operator multiplicative log_link marginal_start drifting max_intercept max_coef"
    variance = _pick(old.variance, "tied parts scale non_negative carry")
    seasons = [node("effect.season", **_pick(old, "period harmonics"))] if old.harmonics else []
    return node(
        "Spec",
        dynamics=node("Dynamics", **_pick(old, dynamics)),
        variance=node("Structure", **variance, weighting=_WEIGHTINGS[old.variance.weighting]),
        regressors=node("Regressors", labels=old.regressors, inner=old.inner_regressors),
        effects=node("tuple", items=seasons),
        observation=node(f"law.{old.distribution}"),
        support=old.support,
    )


def _method(old: Any) -> Fields:
    kept = "max_iter tol pooling parameter_uncertainty underdetermined"
    return node("Method", **_pick(old, kept, name="method"))


def _fitted(old: Any) -> Fields:
    return node(
        "Fitted",
        spec=_spec(old.model),
        method=_method(old.model),
        **_pick(old, "theta lam basis prior centre skip positive whole floor mean n_known"),
        **_pick(old, "freedom n_iter status dropped likelihood_cov"),
        **_pick(old, "", start_level="init", n_rows="rows", law_statistics="shape"),
    )


def _pool(old: Any) -> Fields:
    return node(
        "Pool",
        spec=_spec(old.model),
        method=_method(old.model),
        **_pick(old, "theta lam precision last_step stage signed whole steps damping"),
        **_pick(old, "converged dropped totals", law_statistics="shape"),
    )
