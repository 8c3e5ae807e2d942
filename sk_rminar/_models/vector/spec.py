"""What a vector model is: its terms, where their parameters stand, and their names."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import (
    Array,
    check_cells,
)
from sk_rminar._models.vector.links import (
    Links,
)
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.variance import STRUCTURES, Basis, Structure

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
    non_negative: bool  # no series can be negative, so effects multiply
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
        n = len(labels)
        used = self.links.used
        blocks = []
        names = []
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
