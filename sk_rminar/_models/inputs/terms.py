"""The terms of an input model, and their values."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sk_rminar._common import Array, covered_steps, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._kernels import direct
from sk_rminar._models.inputs.sources import TRANSFORMS, Source
from sk_rminar._spec.effects import CalendarEffect

# What a term may be multiplied by. The log ratio to this time's season of: the same time on another
# day, or the day's first step. Or a harmonic of the time of day.
OTHER_DAYS = ("day_off", "other_day_off", "workday")
HARMONICS = tuple(f"{wave}{k}" for k in range(1, 5) for wave in ("cos", "sin"))
MODIFIERS = (*OTHER_DAYS, "midnight", *HARMONICS)


class Term(NamedTuple):
    """A source, or its mean over some lags, or its part beyond a knot; times a modifier."""

    source: int  # among the regressors' sources, and then the calendar's columns
    knot: float | None = None
    first_lag: int = 0
    last_lag: int = 0
    modifier: str | None = None


@dataclass(frozen=True)
class Week:
    """The season that is taken out before effects are estimated. Often that is a week of days."""

    n_days: int = 1
    day: int = 1  # its steps
    other_days: tuple[int, ...] = ()  # those of OTHER_DAYS, if it is a week

    @property
    def period(self) -> int:
        return self.n_days * self.day

    def modifier(self, name: str) -> tuple[Array, Array]:
        """By phase: a number, and the phase whose log season less this one's is added to that."""
        phase = np.arange(self.period)
        hour = phase % self.day
        if name in HARMONICS:
            return getattr(np, name[:3])(2 * np.pi * int(name[3]) * hour / self.day), phase
        if name == "midnight":
            return np.zeros(self.period), phase - hour
        return np.zeros(self.period), self.other_days[OTHER_DAYS.index(name)] * self.day + hour


class Runs(NamedTuple):
    """Runs of positions, each in one series of a batch. Their points are numbered in this order."""

    series: Array
    first: Array
    end: Array

    @classmethod
    def of(cls, batch: Batch, first: Array | int = 0) -> Self:
        """From ``first`` to the end of each series."""
        return cls(np.arange(len(batch)), first + np.zeros_like(batch.length), batch.length)

    @property
    def length(self) -> Array:
        return self.end - self.first

    def points(self) -> tuple[Array, Array]:
        """The series and position of each point."""
        return np.repeat(self.series, self.length), ragged_range(self.first, self.length)


@dataclass(frozen=True)
class Basis:
    """The terms of a model, with all that they read."""

    sources: tuple[Source, ...] = ()
    calendar: tuple[CalendarEffect, ...] = ()
    terms: tuple[Term, ...] = ()
    week: Week = Week()

    @cached_property
    def input_of(self) -> Array:
        """By source, the number of its input: the regressors in order, then each calendar effect."""
        columns = np.unique([source.column for source in self.sources], return_inverse=True)[1]
        sizes = [len(effect.names) for effect in self.calendar]
        effects = np.repeat(np.arange(len(sizes)), sizes) + columns.max(initial=-1) + 1
        return np.r_[columns, effects].astype(np.int64)

    @property
    def source_of(self) -> Array:
        """By term."""
        return np.array([term.source for term in self.terms], dtype=np.int64)

    @property
    def first_sources(self) -> Array:
        """By input, its first source: the regressor itself, or any holiday."""
        return np.unique(self.input_of, return_index=True)[1]


class _Job(NamedTuple):
    """What the kernel's ``add_terms`` reads."""

    sources: Array
    terms: Array
    rows: Array  # by term, where it is added
    coef: Array  # by series and term
    centre: Array
    profile: Array
    weekly: Array  # by source and phase
    waves: Array  # by modifier and phase
    like: Array
    days: sparse.csr_array  # the calendar's columns, by step of the timeline
    phases: Array  # likewise
    place: Array  # by run, of its first point in the timeline
    future: Array
    lookback: int


@dataclass(frozen=True, eq=False)
class Design:
    """A basis over some runs of a batch. ``future`` has the regressors beyond the batch's end."""

    basis: Basis
    centre: Array  # by series and source, its usual value
    profile: Array  # by series and phase, the season on the scale of the effects
    batch: Batch
    runs: Runs
    future: Array | None = None

    def sums(self, coef: Array, rows: Array, n_rows: int) -> tuple[Array, Array]:
        """By row and point, the sum of the terms that have that row, times their coefficients.

        Also by point, for each regressor outside the range that was seen, up to 1.
        """
        n_points = int(self.runs.length.sum())
        out = np.zeros((n_rows, n_points))
        beyond = np.zeros(n_points)
        if n_points:
            coef = np.ascontiguousarray(np.broadcast_to(coef, (len(self.batch), len(rows))), float)
            direct.add_terms(self._job(coef, rows), self.batch, self.runs, out, beyond)
        return out, beyond

    def total(self, coef: Array) -> Array:
        """By point, the sum of the terms times these coefficients."""
        return self.sums(coef, np.zeros_like(self.basis.source_of), 1)[0][0]

    def matrix(self) -> Array:
        """By term and point."""
        n = len(self.basis.terms)
        return self.sums(np.ones(n), np.arange(n), n)[0]

    def along(self, directions: Array) -> Array:
        """By direction and point, the sum of the terms times that direction's coefficients."""
        rows, used = np.nonzero(directions)
        repeated = replace(self.basis, terms=tuple(self.basis.terms[k] for k in used))
        design = replace(self, basis=repeated)
        return design.sums(directions[rows, used], np.ascontiguousarray(rows), len(directions))[0]

    def sources(self, numbers: Array) -> Array:
        """These sources themselves, by point."""
        plain = replace(self.basis, terms=tuple(map(Term, numbers.tolist())))
        return replace(self, basis=plain).matrix()

    def _job(self, coef: Array, rows: Array) -> _Job:
        basis = self.basis
        period = basis.week.period
        lookback = max((term.last_lag for term in basis.terms), default=0)
        start = self.batch.first_step[self.runs.series]
        steps = covered_steps(start + self.runs.first - lookback, start + self.runs.end)
        used = sorted({term.modifier for term in basis.terms if term.modifier})
        modifiers = [basis.week.modifier(name) for name in used]
        sources = [
            (s.column, TRANSFORMS.index(s.transform), s.offset, s.scale, s.low, s.high)
            for s in basis.sources
        ]
        terms = [(*t[:-1], used.index(t.modifier) if t.modifier else -1) for t in basis.terms]
        days, clock = _timeline(basis.calendar, self.batch.context.calendar, steps.tobytes())
        return _Job(
            sources=np.array(sources, dtype=float),
            terms=np.array(terms, dtype=float),
            rows=rows,
            coef=coef,
            centre=np.ascontiguousarray(self.centre),
            profile=np.ascontiguousarray(self.profile),
            weekly=np.array([s.weekly or [0] * period for s in basis.sources], dtype=float),
            waves=np.array([wave for wave, _ in modifiers], dtype=float),
            like=np.array([like for _, like in modifiers], dtype=np.int64),
            days=days,
            phases=clock % period,
            place=np.searchsorted(steps, start + self.runs.first),
            future=np.zeros((0, 0)) if self.future is None else np.ascontiguousarray(self.future),
            lookback=lookback,
        )


@lru_cache(maxsize=2)  # the blocks of a panel mostly have the same steps
def _timeline(
    effects: tuple[CalendarEffect, ...], calendar: Calendar, key: bytes
) -> tuple[sparse.csr_array, Array]:
    """The effects' columns and the calendar's clock, at the steps that have these bytes."""
    steps = np.frombuffer(key, np.int64)
    columns = [np.zeros((0, len(steps))), *(effect.columns(calendar, steps) for effect in effects)]
    return sparse.csr_array(np.vstack(columns)), calendar.clock(steps).astype(np.int64)
