"""Format 1, which was a pickle of private classes, converted to today's.

Each function sets by name exactly the fields that format 1 had, so later ones take their defaults.
"""

from functools import cache
from typing import Any, NamedTuple

from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.members import Choice, Member, Record
from sk_rminar._forecast.law import Law
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._spec.dynamics import Dynamics
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.observations import OBSERVATIONS
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._spec.variance import Structure

_WEIGHTINGS = ("efficient", "ratio", "pearson")  # which format 1 numbered


class Bag:
    """Stands in for a dataclass of format 1, and receives its attributes."""


class Group(NamedTuple):
    rows: Any
    fit: Any
    notes: Any = None  # of a search: the candidate that it chose, and the table of all


class OldLaw:
    """Stands in for the ``Law`` of a pickled distribution, and becomes today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = ("first", "count", "parts", "mean", "var", "positive", "whole")
        vars(self).update(vars(Law(*(state[name] for name in names))))
        self.__class__ = Law  # type: ignore[assignment]


def convert(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an estimator."""
    state = dict(state)
    if "_result" in state:
        state["_fitted_panel"] = _fitted_panel(state.pop("_result"))
    if "pool_" in state:
        state["pool_"] = _pool(state["pool_"])
    return state


def _pick(old: Any, names: str, **renamed: str) -> dict[str, Any]:
    """The fields that kept their names, and those that are now known by the keywords."""
    sources = {name: name for name in names.split()} | renamed
    return {new: getattr(old, name) for new, name in sources.items()}


def _fitted_panel(old: Any) -> FittedPanel:
    panel = cache(_panel)
    table = old.groups[0].notes and old.groups[0].notes[1]
    records = () if table is None else _records(table)  # all groups had the same table
    members = [
        Member(
            rows=rows, fit=_fitted(fit), choice=notes and Choice(params=notes[0], records=records)
        )
        for rows, fit, notes in old.groups
    ]
    return FittedPanel(
        panel=panel(old.table), sample=panel(old.sample), members=members, seed=old.seed
    )


def _records(table: Any) -> tuple[Record, ...]:
    """The table had a row for each candidate in each chunk of series."""
    sums = {"params": "first", "score": "sum", "n_series": "sum", "n_chosen": "sum"}
    return tuple(
        Record(**row) for row in table.groupby("key", sort=False).agg(sums).to_dict("records")
    )


def _panel(old: Any) -> Panel:
    return Panel(
        **_pick(old, "keys columns first offsets known values exog"),
        calendar=Calendar.from_format1(**_pick(old.calendar, "anchor anchor_step freq")),
        encoder=Encoder(levels=old.encoder.levels),
    )


def _spec(old: Any) -> Spec:
    dynamics = "lags feedback operator multiplicative log_link marginal_start drifting"
    return Spec(
        dynamics=Dynamics(**_pick(old, f"{dynamics} max_intercept max_coef")),
        variance=Structure(
            **_pick(old.variance, "tied parts scale non_negative carry"),
            weighting=_WEIGHTINGS[old.variance.weighting],
        ),
        regressors=Regressors(labels=old.regressors, inner=old.inner_regressors),
        effects=(Season(**_pick(old, "period harmonics")),) if old.harmonics else (),
        observation=OBSERVATIONS[old.distribution](),
        support=old.support,
    )


def _method(old: Any) -> Method:
    kept = "max_iter tol pooling parameter_uncertainty underdetermined"
    return Method(**_pick(old, kept, name="method"))


def _fitted(old: Any) -> Fitted:
    return Fitted(
        spec=_spec(old.model),
        method=_method(old.model),
        **_pick(old, "theta lam basis prior centre skip floor mean n_known"),
        **_pick(old, "", non_negative="positive", is_integer="whole"),
        **_pick(old, "freedom n_iter status dropped likelihood_cov"),
        **_pick(old, "", start_level="init", n_rows="rows", law_statistics="shape"),
    )


def _pool(old: Any) -> Pool:
    return Pool(
        spec=_spec(old.model),
        method=_method(old.model),
        **_pick(
            old, "theta lam precision last_step stage signed steps damping", is_integer="whole"
        ),
        **_pick(old, "converged dropped totals", law_statistics="shape"),
    )
