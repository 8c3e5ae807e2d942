"""The panel as one series, whose level and seasonal indices the others lean on."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._kernels import direct
from sk_rminar._models.direct.periods import Setup
from sk_rminar._models.direct.stretches import Stretches


class _Questions(NamedTuple):
    known: Array
    ahead: Array
    means: Array
    moments: Array


def add_up(setup: Setup, stretches: Stretches, running: Array) -> Array:
    """Sums over the series by step. ``running`` is each one's discounted mean, and is moved on."""
    sums = np.zeros((len(stretches.steps), 4))
    direct.add_up(setup, stretches, running, sums)
    return sums


@dataclass(frozen=True, eq=False)
class Common:
    """Its value at a step rests on values up to that step alone."""

    steps: Array
    values: Array
    means: Array  # the usual level of a series, by step
    running: Array  # its own discounted mean
    state: Array  # of its filters,
    done: int  # which have taken in this many values

    @classmethod
    def empty(cls, setup: Setup) -> Self:
        steps = np.zeros(0, dtype=np.int64)
        state = np.zeros(direct.state_size(setup))
        return cls(steps, np.zeros(0), np.zeros(0), np.zeros(2), state, 0)

    def extended(self, setup: Setup, steps: Array, sums: Array) -> Self:
        """With these later steps."""
        running = self.running.copy()
        values = np.empty(len(steps))
        *_, levels, n_series = sums.T
        direct.chain(setup, sums, running, values)
        means = np.r_[self.means[-1] if len(self.means) else np.nan, levels / n_series.clip(1)]
        last_seen = np.maximum.accumulate(np.arange(1, len(means)) * (n_series > 0))
        return replace(
            self,
            steps=np.r_[self.steps, steps],
            values=np.r_[self.values, values],
            means=np.r_[self.means, means[last_seen]],
            running=running,
        )

    def outlooks(
        self, setup: Setup, calendar: Calendar, origins: Array, targets: Array, moments: Array
    ) -> tuple[Array, Self]:
        """What it knew of each target's step at the origin's; and itself, filtered to its end."""
        known = np.searchsorted(self.steps, origins, "right")
        order = np.argsort(known, kind="stable")
        last = known[order] - 1
        known = known[order]
        ahead = np.ones_like(known)
        means = np.full(len(known), np.nan)
        seen = last >= 0
        ahead[seen] = targets[order][seen] - self.steps[last[seen]]
        means[seen] = self.means[last[seen]]
        begin = self.done if known.min(initial=self.done) >= self.done else 0
        state = self.state.copy() if begin else np.zeros_like(self.state)
        earliest = max(begin - setup.lookback, 0)
        found = np.empty((len(known), direct.OUTLOOK_LENGTH))
        own = setup.moments(calendar, self.steps[earliest:])
        questions = _Questions(known, ahead, means, moments[order])
        direct.run_panel(setup, self.values, own, earliest, begin, state, questions, found)
        out = np.empty_like(found)
        out[order] = found
        return out, replace(self, state=state, done=len(self.steps))
