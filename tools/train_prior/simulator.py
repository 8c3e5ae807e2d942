"""Random panels of every kind, and what befalls real ones: launches, endings, closures and errors."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tools.train_prior import kinds
from tools.train_prior.parts import DAILY, SLOW, WITHIN_DAY, Parts


class Simulated(NamedTuple):
    values: np.ndarray  # by time and series
    periods: tuple[float, ...]
    neighbours: np.ndarray | None  # weights whose rows add up to 1
    changes: np.ndarray  # by series, the time of a lasting change; the panel's length for none


def _some_series(p: Parts) -> np.ndarray:
    return p.rng.random(p.n) < (p.rng.uniform(0.2, 1) if p.n > 3 else 1)


def _late_times(p: Parts) -> np.ndarray:
    """By series. Many are near the end, where the training rows are dense."""
    left = p.size(min(40, p.length / 2), p.length) * p.rng.uniform(0.5, 1, p.n)
    return (p.length - left).astype(np.int64)


def _thinned(p: Parts, y: np.ndarray, share: np.ndarray) -> np.ndarray:
    return p.rng.binomial(y.astype(np.int64), share.clip(0, 1)).astype(float)


def _launch(p: Parts, y: np.ndarray, age: np.ndarray) -> np.ndarray:
    """At once, or growing to its level, or falling to it."""
    settling = np.exp(-age.clip(0) / p.size(1, 20)) * p.rng.choice([0, 0, 0, -1, -1, 0.7], p.n)
    return _thinned(p, y, (age >= 0) * (1 + settling) / 1.7)


def _end(p: Parts, y: np.ndarray, age: np.ndarray) -> np.ndarray:
    fading = p.size(2, p.length) if p.chance(0.4) else 1
    return _thinned(p, y, -age / fading)


def _pause(p: Parts, y: np.ndarray, age: np.ndarray) -> np.ndarray:
    """A closure, drawn as a change so that its first zeros get as many rows as an ending's."""
    length = p.size(2, 12) if p.period == 7 else p.size(1, 2)
    return y * ((age < 0) | (age >= length * p.rng.lognormal(0, 0.5, p.n)))


def _close(p: Parts, y: np.ndarray) -> np.ndarray:
    """For a while, as when an item is out of stock."""
    length = p.size(1, 20 if p.period == 7 or p.within_day else 4)
    for _ in range(p.rng.integers(1, 5)):
        since = p.t[:, None] - p.rng.integers(p.length, size=p.n if p.chance(0.7) else 1)
        y = y * ((since < 0) | (since >= length * p.rng.lognormal(0, 0.7, since.shape[1])))
    return y


def _step(p: Parts, y: np.ndarray, age: np.ndarray) -> np.ndarray:
    """To another level, many times the first or a fraction of it."""
    is_low = (age < 0) ^ (p.rng.random(p.n) < 0.5)
    return _thinned(p, y, np.where(is_low, p.size(0.01, 0.6), 1))


def _spell(p: Parts, y: np.ndarray) -> np.ndarray:
    """To another level and back: a strike, a storm, a campaign or the year's end."""
    length = p.size(0.3, 5) * p.period if p.within_day else p.size(1, 15 if p.period == 7 else 5)
    for _ in range(p.rng.integers(1, 6)):
        since = p.t[:, None] - p.rng.integers(p.length, size=p.n if p.chance(0.4) else 1)
        is_on = (since >= 0) & (since < length * p.rng.lognormal(0, 0.5))
        y = np.round(y * np.where(is_on, p.rng.lognormal(-0.3, 0.7), 1))
    return y


def _outbreak(p: Parts, y: np.ndarray) -> np.ndarray:
    """Out of the blue: exponential growth, a turn, and a slower fall."""
    rise = p.size(0.15, 0.7) * (0.3 if p.period == 7 else 1)
    height = p.size(3, 200)
    peak = _late_times(p) if p.chance(0.4) else _late_times(p)[0] + p.rng.normal(0, 0.5 / rise, p.n)
    since = p.t[:, None] - peak
    bump = np.exp(-np.logaddexp(-rise * since, rise * p.size(0.3, 1) * since))
    cases = height * (y.mean(axis=0) + 0.5) * bump * np.exp(p.size(0.03, 0.3) * p.swing(0.5))
    return y + p.counts(cases, p.size(10, 300)) * _some_series(p) * (not p.within_day)


def _close_phases(p: Parts, y: np.ndarray) -> np.ndarray:
    """Sundays, nights, or the months out of season."""
    closed = max(int(p.period * p.rng.uniform(0.05, 0.45)), p.period > 1)
    return y * ((p.t[:, None] + p.rng.integers(p.period)) % p.period >= closed * _some_series(p))


def _pack(p: Parts, y: np.ndarray) -> np.ndarray:
    """Most are sold by the pack, and a few may be sold singly."""
    packs = _thinned(p, y, p.size(0.3, 6) / (y.mean(axis=0) + 1))
    singles = p.rng.poisson(p.chance(0.4) * p.size(0.02, 1), y.shape)
    return packs * p.rng.choice([2, 3, 4, 6, 10, 12, 24, 50, 100], p.n) + singles


def _disturb(p: Parts, y: np.ndarray) -> np.ndarray:
    """Lone values that are off by a factor, and too little so to be rejected for certain."""
    is_odd = p.rng.random(y.shape) < p.size(0.5, 4) / max(p.length, 60)
    return np.round(y * np.where(is_odd, p.rng.lognormal(0, 0.9, y.shape), 1))


class Kind(NamedTuple):
    share: float  # of the panels
    values: Callable[[Parts], np.ndarray]
    calendars: list[tuple[float, ...]]
    linked: float = (
        0.2  # the chance that a large panel has neighbours; who names them often has an epidemic
    )


KINDS = {
    "steady": Kind(12, kinds.steady, SLOW + WITHIN_DAY[2:]),
    "line": Kind(5, kinds.line, SLOW),
    "wandering": Kind(27, kinds.wandering, SLOW),
    "within a day": Kind(14, kinds.wandering, WITHIN_DAY),
    "fashion": Kind(12, kinds.fashion, SLOW),
    "feasts": Kind(5, kinds.feasts, [(52,), (52,), (52,), (12,), DAILY]),
    "bursts": Kind(4, kinds.bursts, SLOW[6:] + WITHIN_DAY),
    "waves": Kind(8, kinds.waves, [(52,), (52,), (52,), (52,), (12,), (1,), DAILY]),
    "contagion": Kind(8, kinds.contagion, SLOW, linked=0.9),
    "orders": Kind(10, kinds.orders, SLOW),
    "stock": Kind(2, kinds.stock, SLOW[:6]),
    "ticks": Kind(2, kinds.ticks, [(1,), (1,), (1,), DAILY, (12,)]),
    "net flow": Kind(4, kinds.net_flow, SLOW + WITHIN_DAY),
}
# What may befall a panel of counts, each with its chance; and the lasting changes, of which it has one at most.
MISHAPS = {
    _spell: 0.13,
    _outbreak: 0.03,
    _pack: 0.06,
    _close_phases: 0.06,
    _close: 0.08,
    _disturb: 0.15,
}
CHANGES = {_launch: 0.06, _step: 0.07, _end: 0.07, _pause: 0.03}


def _one_of(options: Iterable, shares: list[float], rng: np.random.Generator) -> Any:
    return list(options)[rng.choice(len(shares), p=np.divide(shares, sum(shares)))]


def simulate(rng: np.random.Generator, kind: Kind | None = None) -> Simulated:
    kind = kind or _one_of(KINDS.values(), [each.share for each in KINDS.values()], rng)
    p = Parts(rng, kind.calendars, kind.linked)
    y = kind.values(p)
    changes = np.full(p.n, p.length)
    if y.min() >= 0:
        for mishap, chance in MISHAPS.items():
            y = mishap(p, y) if p.chance(chance) else y
    if y.min() >= 0 and not p.within_day and p.chance(sum(CHANGES.values())):
        changes = np.where(_some_series(p), _late_times(p), p.length)
        changed = _one_of(CHANGES, list(CHANGES.values()), rng)(p, y, p.t[:, None] - changes)
        y = np.where(changes < p.length, changed, y)
    return Simulated(y, p.periods, p.neighbours, changes)
