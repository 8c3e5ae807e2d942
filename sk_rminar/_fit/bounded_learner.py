"""Counts out of so many, for any learner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.panel import Panel
from sk_rminar._fit.learner import Defer, Learner, Wrapper
from sk_rminar._fit.members import Averaged, Members
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.upper import read_upper


def check_counts(panel: Panel, parameter: str) -> None:
    values = panel.values.reshape(-1)
    for at in np.flatnonzero((values < 0) | (values > np.floor(values)))[:1]:
        raise ValueError(
            f"y has a value that is no count ({panel.value_at(at)}), but {parameter} is for counts. "
            f"Correct the value, or leave out {parameter}."
        )


def check_upper(panel: Panel, upper: float | str | None) -> None:
    if upper is None:
        return
    check_counts(panel, "upper")
    if isinstance(upper, str):
        limit = panel.exog[:, panel.context.regressors.index(upper)]
        for at in np.flatnonzero((limit < 0) | (limit > np.floor(limit)))[:1]:
            raise ValueError(
                f"The column {upper!r} of upper is {limit[at]:g} where y is {panel.value_at(at)}. "
                "Use whole numbers from 0 up, or NaN where it is unknown."
            )
    else:
        limit = np.full(panel.values.shape[1], upper)
    for at in np.flatnonzero(panel.values > limit)[:1]:
        raise ValueError(
            f"y has a value ({panel.value_at(at)}) above its upper bound of {limit[at % len(limit)]:.15g}. "
            "Correct the value, or raise upper."
        )


@dataclass(frozen=True, eq=False)
class BoundedLearner(Wrapper):
    """Marks the members of ``inner`` with the bound, which their forecasts then keep.

    If ``upper`` is a column, ``inner`` must have it as its exposure. A recursive model needs no
    mark, since its ``Spec`` has the bound.
    """

    upper: float | str

    def start(self, context: Context) -> Any:
        return self.inner.start(context)

    def is_settled(self, state: Any) -> bool:
        return self.inner.is_settled(state)

    def tally(self, state: Any, batch: Batch) -> Any:
        return self.inner.tally(state, batch)

    def advance(self, state: Any, tallies: Sequence[Any]) -> Any:
        return self.inner.advance(state, tallies)

    def fit(self, state: Any, batch: Batch) -> Members:
        return self._marked(self.inner.fit(state, batch))

    def lasting(self, state: Any) -> Any:
        return self.inner.lasting(state)

    def relearn(self, state: Any, context: Context, parts: Sequence[Any], defer: Defer) -> Any:
        return self.inner.relearn(state, context, parts, defer)

    def refit(self, state: Any, batch: Batch, old: Members) -> Members:
        return self._marked(self.inner.refit(state, batch, old))

    def _marked(self, members: Members) -> Members:
        if isinstance(members, Averaged):  # its own members are recursive
            return replace(members, partners=list(self._marked(members.partners)))
        return [replace(member, upper=self.upper) for member in members]

    def screen(self, panel: Panel) -> None:
        Regressors.from_options({"upper": self.upper}, panel.context)
        check_upper(panel, self.upper)
        self.inner.screen(panel)


def with_upper(learner: Learner, upper: Any) -> Learner:
    """The learner under a forecaster's parameter ``upper``."""
    bound = read_upper(upper)
    return learner if bound is None else BoundedLearner(learner, bound)
