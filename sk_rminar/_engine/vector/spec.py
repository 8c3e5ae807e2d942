"""The vector model that a forecaster's parameters stand for."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import (
    MAX_TERMS,
    Array,
    check_cells,
    check_lags,
    check_number,
    check_option,
    check_whole,
)
from sk_rminar._data.batch import Context
from sk_rminar._data.neighbours import read_neighbours, without_diagonal
from sk_rminar._engine.vector.links import (
    NORMALISATIONS,
    Links,
    holds_orders,
    neighbourhood_orders,
)
from sk_rminar._model.effects import CalendarEffect, calendar_effects
from sk_rminar._model.effects.holidays import Holidays
from sk_rminar._model.effects.regressors import Regressors
from sk_rminar._model.effects.season import Season
from sk_rminar._model.support import SUPPORTS
from sk_rminar._model.variance import STRUCTURES, Basis, Structure
from sk_rminar._warnings import warn

Options = Mapping[str, Any]

VARIANCES = (*STRUCTURES, "negbin")
MAX_DECAY = 20.0  # second neighbours then weigh a millionth of the first
_SLOT = re.compile(r"(lag\d+)\[(\d+)\]")


def _negbin(basis: Basis) -> Structure:
    return Structure(basis.mean(), {"dispersion": basis.mean_squared()}, non_negative=True)


def structure_of(name: str, terms: list[str]) -> Structure:
    return (_negbin if name == "negbin" else STRUCTURES[name])(Basis(terms))


class Layout(NamedTuple):
    """Where each kind of mean parameter stands, after the intercept."""

    lags: slice  # by lag, then by slot
    feedback: slice
    regressors: slice
    calendar: slice
    decay: slice

    @property
    def effects(self) -> slice:
        return slice(self.regressors.start, self.calendar.stop)


@dataclass(frozen=True, eq=False)
class VectorSpec:
    links: Links
    lags: tuple[int, ...]
    feedback: tuple[int, ...]
    variance: str
    positive: bool  # no series can be negative, so effects multiply
    scales_mean: bool  # effects act on the whole mean, and not on the intercept alone
    regressors: Regressors
    effects: tuple[CalendarEffect, ...]
    size: Array  # by series, an exposure that is the same at all times

    @cached_property
    def layout(self) -> Layout:
        sizes = (
            len(self.lags) * self.links.n_slots,
            len(self.feedback),
            len(self.regressors.names),
            len(self.calendar_names),
            int(self.links.decays),
        )
        ends = (1 + np.cumsum(sizes)).tolist()
        return Layout._make(slice(end - n, end) for n, end in zip(sizes, ends, strict=True))

    @property
    def calendar_names(self) -> list[str]:
        return [name for effect in self.effects for name in effect.names]

    @property
    def n_terms(self) -> int:
        return self.layout.feedback.stop

    @property
    def n_mean(self) -> int:
        return self.layout.decay.stop

    @property
    def has_effects(self) -> bool:
        return self.layout.effects.stop > self.layout.effects.start

    @property
    def may_be_brief(self) -> Array:
        """By mean parameter, whether it belongs to a regressor or a holiday."""
        found = np.zeros(self.n_mean, dtype=bool)
        found[self.layout.regressors] = True
        found[self.layout.calendar] = [
            isinstance(e, Holidays) for e in self.effects for _ in e.names
        ]
        return found

    @cached_property
    def terms(self) -> list[str]:
        """In full matrices, ``[k]`` stands for the series that slot k reads."""
        full = [f"[{slot}]" for slot in range(self.links.n_slots)]
        slots = full if self.links.network is None else ["", "_neighbours"]
        lags = (f"lag{lag}{slot}" for lag in self.lags for slot in slots)
        return ["intercept", *lags, *(f"feedback{lag}" for lag in self.feedback)]

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.variance, self.terms)

    @cached_property
    def names(self) -> list[str]:
        """Of the mean's parameters, and then the variance's."""
        timed = [*self.calendar_names, *["decay"] * self.links.decays]
        regressors = self.regressors.names_beside([*self.terms, *timed])
        return [*self.terms, *regressors, *timed, *self.structure.parts]

    @cached_property
    def part_terms(self) -> Array:
        """By variance parameter, the one term that it belongs to, or -1."""
        found = []
        for part in self.structure.parts.values():
            rows = np.flatnonzero(part.any(axis=1))
            lone = len(rows) == 1 and rows[0] < 2 * self.n_terms
            found.append(rows[0] % self.n_terms if lone else -1)
        return np.array(found, dtype=np.int64)

    def label(self, name: str, series: int, labels: pd.Index) -> str:
        """One of ``names`` as users see it, in the equation of this series."""
        if self.links.network is not None or not (slot := _SLOT.match(name)):
            return name
        return f"{slot[1]}[{labels[self.links.reads[series, int(slot[2])]]}]{name[slot.end() :]}"

    def table(self, values: Array, labels: pd.Index, absent: float) -> pd.DataFrame:
        """From a column for each of ``names``. Full matrices get a column for each lag and series."""
        if self.links.network is not None:
            return pd.DataFrame(values, labels, self.names)
        n, used, blocks, names = len(labels), self.links.used, [], []
        check_cells(float(n) * n * len(self.names) / self.links.n_slots, "A table of full matrices")
        for name, column in zip(self.names, values.T, strict=True):
            if not (slot := _SLOT.match(name)):
                blocks.append(column[:, None])
                names.append(name)
            elif not int(slot[2]):
                others = [
                    self.names.index(f"{slot[1]}[{k}]{name[slot.end() :]}")
                    for k in range(used.shape[1])
                ]
                blocks.append(np.full((n, n), absent))
                blocks[-1][np.nonzero(used)[0], self.links.reads[used]] = values[:, others][used]
                names += [f"{slot[1]}[{label}]{name[slot.end() :]}" for label in labels]
        return pd.DataFrame(np.hstack(blocks), labels, names)

    def by_lag(self, values: Array) -> Array:
        """From a column for each term to (series, lag, slot)."""
        return values[:, self.layout.lags].reshape(len(values), len(self.lags), self.links.n_slots)


def check_options(o: Options) -> None:
    """Refuse what no data could mend."""
    if not check_lags("p", o["p"]) and (check_lags("q", o["q"]) or o["neighbours"] is not None):
        raise ValueError(
            "With p=0 no series reads the past. With q or neighbours, use p=1 or more."
        )
    for name, options in {
        "variance": VARIANCES,
        "support": SUPPORTS,
        "method": ("4swls", "ml"),
        "distribution": ("moment", "marginal"),
        "pooling": ("auto", "local", "global", "partial"),
        "shared_intercept": (False, True),
        "normalise": NORMALISATIONS,
        "effects_on": ("intercept", "mean"),
        "trend": (None, "linear"),
        "parameter_uncertainty": ("auto", True, False),
    }.items():
        check_option(name, o[name], options)
    check_whole("max_iter", o["max_iter"], 1, 1_000_000)
    check_whole("max_order", o["max_order"], 1, 10_000)
    check_number("tol", o["tol"])
    for name, word, most in (("shrinkage", "auto", 1e12), ("decay", "fit", MAX_DECAY)):
        if isinstance(o[name], str | bool):
            if o[name] != word:
                raise ValueError(f"{name}={o[name]!r} is not an option. Use {word!r}, or a number.")
        elif o[name] is not None:
            check_number(name, o[name], high=most)
    if o["method"] == "ml" and o["variance"] != "negbin":
        raise ValueError(
            "method='ml' maximises a negative binomial likelihood. Use it with variance='negbin'."
        )
    given = [name for name in ("decay", "normalise") if o[name] is not None]
    if o["neighbours"] is None and given:
        raise ValueError(f"{given[0]} acts on the weights of a network. Pass neighbours too.")
    if o["neighbours"] is not None and (o["mask"] is not None or o["shrinkage"]):
        raise ValueError(
            "mask and shrinkage are for full matrices, and neighbours gives the network form. "
            "Leave out one or the other; in a network, pooling does the shrinking."
        )


def _links(o: Options, labels: pd.Index) -> Links:
    if o["neighbours"] is None:
        mask = None if o["mask"] is None else read_neighbours(o["mask"], labels, "mask")
        widest = len(labels) if mask is None else np.diff(mask.indptr).max()
        if (n_terms := widest * len(check_lags("p", o["p"]))) > MAX_TERMS:
            raise ValueError(
                f"An equation would have {n_terms:,} coefficients, above the limit of {MAX_TERMS}. "
                "Pass neighbours for the network form, or a mask, or lower p."
            )
        return Links.full(len(labels), mask)
    network = without_diagonal(read_neighbours(o["neighbours"], labels))
    if o["decay"] is None:
        if holds_orders(network):
            warn(
                "neighbours looks like a matrix of neighbourhood orders, but is read as weights, so "
                "the furthest series count the most. Pass orders == 1, and decay='fit' to reach further."
            )
        return Links.of_network(network, o["normalise"], False)
    if len(np.unique(network.data)) > 1:
        raise ValueError(
            "With decay, neighbours says only which series are adjacent, but its weights differ. "
            "Pass neighbours > 0, or for a matrix of orders, orders == 1."
        )
    orders = neighbourhood_orders(network, o["max_order"])
    if not isinstance(o["decay"], str):
        orders.data **= -float(o["decay"])
        return Links.of_network(orders, o["normalise"], False)
    if orders.data.max(initial=0) < 2:
        raise ValueError(
            "decay='fit' needs series that are two or more links apart, within max_order, and "
            "there are none. Use decay=None."
        )
    return Links.of_network(orders, o["normalise"], True)


def by_label(given: Any, labels: pd.Index, name: str) -> Array:
    """The numbers of a dict or a pandas Series, in the order of the series."""
    given = pd.Series(given)
    if not given.index.is_unique:
        raise ValueError(f"{name} repeats a label. Give each series one number.")
    places = given.index.to_flat_index().get_indexer(labels.to_flat_index())
    if (places < 0).any():
        raise ValueError(
            f"{name} has no value for the series {labels[places < 0].tolist()[0]!r}. "
            "Label it as the series are."
        )
    return given.to_numpy()[places]


def is_by_series(value: Any) -> bool:
    return isinstance(value, Mapping | pd.Series)


def _sizes(given: Any, labels: pd.Index) -> Array:
    sizes = pd.to_numeric(pd.Series(by_label(given, labels, "exposure")), errors="coerce")
    values = sizes.to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~(np.isfinite(values) & (values > 0))).any():
        raise ValueError(
            f"The exposure of {labels[wrong].tolist()[0]!r} is not a positive number. "
            "Correct it, or leave that series out."
        )
    return values


def build(o: Options, context: Context, labels: pd.Index, counts: bool) -> tuple[VectorSpec, Array]:
    """``(spec, active)``, where ``active`` says by series which mean parameters it has."""
    harmonics = np.full(len(labels), MAX_TERMS)
    if is_by_series(o["harmonics"]):
        wanted = by_label(o["harmonics"], labels, "harmonics").tolist()
        harmonics = np.array([check_whole("harmonics", n, 0, MAX_TERMS // 2) for n in wanted])
        o = {**o, "harmonics": int(harmonics.max())}
    fixed = is_by_series(o["exposure"])
    spec = VectorSpec(
        _links(o, labels),
        check_lags("p", o["p"]),
        check_lags("q", o["q"]),
        o["variance"],
        positive=counts or structure_of(o["variance"], ["intercept"]).non_negative,
        scales_mean=False,
        regressors=Regressors.from_options({} if fixed else o, context),
        effects=tuple(calendar_effects(o, context)),
        size=_sizes(o["exposure"], labels) if fixed else np.ones(len(labels)),
    )
    spec = replace(spec, scales_mean=spec.positive and o["effects_on"] == "mean")
    active = np.ones((len(labels), spec.n_mean), dtype=bool)
    active[:, spec.layout.lags] = np.tile(spec.links.used, len(spec.lags))
    orders = [e.orders if isinstance(e, Season) else np.zeros(len(e.names)) for e in spec.effects]
    active[:, spec.layout.calendar] = np.concatenate([[], *orders]) <= harmonics[:, None]
    return spec, active
