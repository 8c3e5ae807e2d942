"""Phases of the shortest season at which a series has never had a count, such as a shop's closed day.

A season cannot learn them from lumpy data, whose variance makes any run of zeros look like chance.
"""

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, SeriesStats
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._forecast.small_samples import least_mean
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.spec import Spec

_MOST_CLOSED_SHARE = 0.005  # of an open step's mean: a closed day may still see a sale
_MAX_PERIOD = 62  # phases are the bits of one integer
_FEWEST_CYCLES = 8
_FALSE_ALARM = 1e-4  # the chance that zeros which fall at random fill some phase


def closure_period(spec: Spec) -> int:
    """Return the shortest season's period, or 0 if it is not whole or is too long."""
    period = min((e.period for e in spec.effects if isinstance(e, Season)), default=0)
    return int(period) if period <= _MAX_PERIOD and period % 1 == 0 else 0


def phases_of(spec: Spec, calendar: Calendar, steps: Array) -> Array:
    return np.mod(calendar.clock(steps), max(closure_period(spec), 1)).astype(np.int64)


def closed_shares(spec: Spec, facts: SeriesStats) -> Array:
    """By series, the share of its mean that a phase is expected to have after nothing but zeros."""
    expected = least_mean(facts.n_known // closure_period(spec))
    return expected / np.fmax(facts.mean, expected / _MOST_CLOSED_SHARE)


def find_closures(spec: Spec, batch: Batch, facts: SeriesStats) -> Array | None:
    """Find each series' closed phases, as bits. None if no series has one."""
    if not (period := closure_period(spec)):
        return None
    zeros = facts.n_known - facts.n_nonzero + facts.n_negative
    cycles = facts.n_known // period
    others = (zeros - cycles + 1) / (facts.n_known - cycles + 2)  # the share of zeros elsewhere
    possible = facts.is_integer & ~facts.signed & (cycles >= _FEWEST_CYCLES) & (zeros >= cycles)
    rows = np.flatnonzero(possible & (period * np.abs(others) ** cycles < _FALSE_ALARM))
    if not len(rows) or spec.support in ("integers", "real"):
        return None
    own = batch.take(rows)
    values = own.values[ragged_range(own.start, own.length)]
    steps = np.arange(own.first_step.min(), (own.first_step + own.length).max())
    phase = phases_of(spec, batch.context.calendar, steps)
    slot = phase[ragged_range(own.first_step - steps[0], own.length)]
    slot += period * np.repeat(np.arange(len(rows)), own.length)
    empty, busy = (
        np.bincount(slot, chosen, len(rows) * period).reshape(-1, period)
        for chosen in (values <= 0, values > 0)
    )
    certain = period * others[rows, None] ** empty < _FALSE_ALARM
    closed = np.zeros(len(batch), dtype=np.int64)
    closed[rows] = ((busy == 0) & (empty >= _FEWEST_CYCLES) & certain) @ (1 << np.arange(period))
    return closed if closed.any() else None
