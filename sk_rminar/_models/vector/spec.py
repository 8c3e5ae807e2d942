"""The vector model's ``Spec``: its terms, and how users see their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_cells
from sk_rminar._models.vector.columns import apply_feedback
from sk_rminar._models.vector.links import Links
from sk_rminar._spec.dynamics import Dynamics
from sk_rminar._spec.spec import Spec
from sk_rminar._spec.variance import STRUCTURES, Basis, Structure, basis_weights

VARIANCES = (*STRUCTURES, "negbin")
MAX_DECAY = 20.0  # second neighbours then weigh a millionth of the first
_SLOT = re.compile(r"^(lag\d+)\[(\d+)\]")


def structure_of(name: str, terms: Sequence[str]) -> Structure:
    """The variance structure of this name, over these terms. "negbin" is μ + ψμ²."""
    basis = Basis(terms)
    if name == "negbin":
        return Structure(basis.mean(), {"dispersion": basis.mean_squared()}, non_negative=True)
    return STRUCTURES[name](basis)


@dataclass(frozen=True, kw_only=True)
class VectorDynamics(Dynamics):
    """A recursion with a coefficient for each lag and slot, and perhaps a decay of the weights."""

    links: Links

    @property
    def lag_names(self) -> tuple[str, ...]:
        """By lag, then by slot. In full matrices, ``[k]`` stands for the series that slot k reads."""
        full = [f"[{slot}]" for slot in range(self.links.n_slots)]
        slots = full if self.links.network is None else ["", "_neighbours"]
        return tuple(f"lag{lag}{slot}" for lag in self.lags for slot in slots)

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ("decay",) * self.links.decays


@dataclass(frozen=True, eq=False, kw_only=True)
class VectorSpec(Spec):
    """The equation that every series has. Its dynamics and variance follow from the other fields."""

    dynamics: Dynamics = field(init=False)
    variance: Structure = field(init=False)
    links: Links
    lags: tuple[int, ...]
    feedback: tuple[int, ...]
    variance_name: str
    non_negative: bool  # no series can be negative, so effects multiply
    scales_mean: bool  # effects act on the whole mean, and not on the intercept alone
    size: Array  # by series, an exposure that is the same at all times

    def __post_init__(self) -> None:
        dynamics = VectorDynamics(self.lags, self.feedback, links=self.links)
        vars(self).update(
            dynamics=dynamics, variance=structure_of(self.variance_name, dynamics.names)
        )

    @property
    def decay_slice(self) -> slice:
        """Where the decay stands; empty unless it is fitted."""
        return slice(self.layout.calendar.stop, self.n_mean)

    @property
    def has_effects(self) -> bool:
        """Whether there is any regressor or effect of the calendar."""
        return self.layout.calendar.stop > self.n_terms

    @property
    def intercept_power(self) -> int:
        """Of its scale, in the intercept's variance. A count's grows with its mean, as a sum's does."""
        return 1 if self.non_negative else 2

    @cached_property
    def part_terms(self) -> Array:
        """By variance parameter, the one term that it belongs to, or -1."""
        found = []
        for part in self.variance.parts.values():
            rows = np.flatnonzero(part.any(axis=1))
            lone = len(rows) == 1 and rows[0] < 2 * self.n_terms
            found.append(rows[0] % self.n_terms if lone else -1)
        return np.array(found, dtype=np.int64)

    def labelled_names(self, series: int, labels: pd.Index) -> pd.Index:
        """``names`` as users see them in this series' equation, with a label in place of each slot."""
        if self.links.network is not None:
            return pd.Index(self.names)
        read = labels[self.links.reads[series]]
        return pd.Index([_SLOT.sub(lambda m: f"{m[1]}[{read[int(m[2])]}]", n) for n in self.names])

    def table(self, values: Array, labels: pd.Index, absent: float) -> pd.DataFrame:
        """Label values that are by series and parameter.

        Full matrices get a column for each lag and series, with ``absent`` where a mask has no
        link.
        """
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

    def fed_back(self, values: Array, theta: Array) -> Array:
        """Pass values through each series' feedback."""
        return apply_feedback(values, self.feedback, theta[:, self.layout.feedback])

    def variance_weights(self, theta: Array, lam: Array) -> Array:
        """By series, the weight of each term's square, of its size, and of the mean and its square."""
        return basis_weights(self.variance.table, theta[:, : self.n_terms], lam)

    def by_lag(self, values: Array) -> Array:
        """View the lags' columns of an array by series and term as (series, lag, slot)."""
        return values[:, self.layout.lags].reshape(len(values), len(self.lags), self.links.n_slots)
