"""Arrays of parameters, matched by name to the order in which this release lays them out."""

from typing import Any

import numpy as np

from sk_rminar._archive.kind import Fields, require
from sk_rminar._common import Array
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._spec.spec import Spec

# The fields whose last axis runs over the parameters of the mean, or of the variance.
ARRAYS: dict[type, dict[str, str]] = {
    Fitted: {"theta": "mean", "prior": "mean", "lam": "variance"},
    Pool: {"theta": "mean", "precision": "mean", "last_step": "mean", "lam": "variance"},
}
# A pool's sums of equations: a square matrix, and below it the right side.
EQUATIONS = {"mean": "mean", "excess": "mean", "variance": "variance"}


def names_of(spec: Spec) -> dict[str, list[str]]:
    return {"mean": spec.names[: spec.n_mean], "variance": spec.names[spec.layout.variance]}


def _order(saved: list[str], wanted: list[str]) -> Array:
    if saved == wanted:  # even if two regressors print alike
        return np.arange(len(saved))
    require(
        sorted(saved) == sorted(set(wanted)) and len(saved) == len(wanted),
        f"the parameters are named {saved}, but their model has {wanted}",
    )
    return np.array([saved.index(name) for name in wanted])


def _taken(name: str, values: Array, *orders: Array) -> Array:
    """With its last axes in these orders."""
    shape = tuple(map(len, orders))
    require(values.shape[-len(shape) :] == shape, f"{name} does not match its names")
    for axis, order in enumerate(orders, -len(orders)):
        values = values.take(order, axis)
    return values


def matched(cls: type, saved: Fields, names: dict[str, list[str]]) -> Fields:
    """The fields of a record, whose arrays are in the order of ``names``, in its spec's order."""
    wanted = names_of(saved["spec"])
    if names == wanted:
        return saved
    order = {part: _order(names[part], wanted[part]) for part in wanted}
    moved: dict[str, Any] = {
        name: _taken(name, saved[name], order[part])
        for name, part in ARRAYS[cls].items()
        if saved.get(name) is not None
    }
    if (cov := saved.get("likelihood_cov")) is not None:
        both = np.r_[order["mean"], len(order["mean"]) + order["variance"]]
        moved["likelihood_cov"] = _taken("likelihood_cov", cov, both, both)
    if totals := saved.get("totals"):
        moved["totals"] = totals | {
            name: _taken(name, totals[name], np.r_[order[part], len(order[part])], order[part])
            for name, part in EQUATIONS.items()
            if name in totals
        }
    return saved | moved
