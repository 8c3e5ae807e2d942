"""The panel as one series, whose level and seasonal indices the others lean on."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._kernels import direct
from sk_rminar._models.direct.seasons import FilterSetup

_ROUNDING = 1e-11  # by which sums may differ when series are added in another order


class StepSums(NamedTuple):
    """Sums over some series at each of these steps, as the kernel's ``step_sums`` gives them."""

    steps: Array
    sums: Array


class _Queries(NamedTuple):
    known: Array
    ahead: Array
    series_mean: Array
    positions: Array


@dataclass(frozen=True, eq=False)
class PanelAggregate:
    """Its value at a step rests on values up to that step alone."""

    key: int  # the same in all the parts of a panel that add to it
    n_series: int
    steps: Array
    values: Array
    series_mean: Array  # by step, the usual level of one series

    @classmethod
    def empty(cls, key: int, n_series: int) -> Self:
        return cls(key, n_series, np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    def rebuilt(self, setup: FilterSetup, parts: list[StepSums]) -> Self:
        """The aggregate of these parts' sums over their whole histories."""
        steps = np.unique(np.concatenate([part.steps for part in parts]))
        sums = np.zeros((len(steps), parts[0].sums.shape[1]))
        for part in parts:
            sums[np.searchsorted(steps, part.steps)] += part.sums
        *_, levels, n_series = sums.T
        last_seen = np.maximum.accumulate(np.arange(1, len(steps) + 1) * (n_series > 0))
        series_mean = np.r_[np.nan, levels / n_series.clip(1)][last_seen]
        return replace(
            self, steps=steps, values=direct.aggregate(setup, sums), series_mean=series_mean
        )

    def continues(self, old: Self) -> bool:
        """Whether it only adds later steps to the old one."""
        n = len(old.steps)
        return np.array_equal(self.steps[:n], old.steps) and np.allclose(
            self.values[:n], old.values, _ROUNDING, 0, equal_nan=True
        )

    def features(
        self,
        setup: FilterSetup,
        calendar: Calendar,
        origins: Array,
        targets: Array,
        positions: Array,
        resume: tuple[Array, int] | None,
    ) -> tuple[Array, Array]:
        """What it knew of each target's step at the origin's, and its filters' state at its end.

        ``positions`` are the targets' in the season. ``resume`` is an earlier state, and the number
        of values that it has taken in.
        """
        known = np.searchsorted(self.steps, origins, "right")
        order = np.argsort(known, kind="stable")
        known = known[order]
        ahead = np.where(known > 0, targets[order] - np.r_[0, self.steps][known], 1)
        queries = _Queries(known, ahead, np.r_[np.nan, self.series_mean][known], positions[order])
        if resume is None or (known < resume[1]).any():
            resume = np.zeros(direct.state_size(setup)), 0
        state = resume[0].copy()
        earliest = max(resume[1] - setup.seasons.lookback, 0)
        own_positions = setup.seasons.positions(calendar, self.steps[earliest:])
        features = direct.run_aggregate(
            setup, self.values, self.n_series, own_positions, earliest, resume[1], state, queries
        )
        return features[np.argsort(order)], state
