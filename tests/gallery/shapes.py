"""Series that a person could forecast at a glance, each with draws of its true future.

``SHAPES`` names the generators, ``make(name, seed)`` runs one, and ``losses(model, case)`` fits a
forecaster to it and gives its losses over those of the true law. The true law scores 1.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd

LENGTH = 364
HORIZON = 14
N_DRAWS = 2000
LEVELS = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
REORDER_LEVEL = 0.95
WEEK = np.array([1, 1, 1, 1.2, 1.5, 2, 0.5])
STEPS = np.arange(LENGTH + HORIZON)


@dataclass(frozen=True)
class Case:
    history: pd.DataFrame  # the first column is scored, and any others are its neighbours
    future: np.ndarray  # draws of the first column, by draw and step
    sp: int = 1  # the period that a user would tell a forecaster which does not look for one
    slack: float = 0.0  # added to both sides of a ratio of losses, where the true law's is zero
    odd_step: int | None = None  # the position of the wild value or the return


class Losses(NamedTuple):
    """A forecaster's expected losses over those of the true law."""

    quantiles: float  # pinball, at LEVELS and every step
    reorder_point: float  # pinball, of the horizon's total at REORDER_LEVEL
    mean: float  # root mean squared error


def from_paths(paths, horizon=HORIZON, freq="D", **fields):
    """A case from independent paths without memory: the first is the history. Days start on a Monday."""
    index = pd.date_range("2021-01-04", periods=paths.shape[1] - horizon, freq=freq)
    history = pd.DataFrame({"y": paths[0, :-horizon]}, index, dtype=float)
    return Case(history, paths[1:, -horizon:], **fields)


def poisson_paths(rng, mean, horizon=HORIZON):
    """Draw only what ``from_paths`` reads."""
    paths = np.zeros((1 + N_DRAWS, len(mean)))
    paths[0] = rng.poisson(mean)
    paths[1:, -horizon:] = rng.poisson(mean[-horizon:], (N_DRAWS, horizon))
    return paths


def poisson(rng, mean, horizon=HORIZON, **fields):
    return from_paths(poisson_paths(rng, mean, horizon), horizon, **fields)


def flat(rng, level=30.0):
    return poisson(rng, np.full(len(STEPS), level))


def weekly(rng, level=30.0):
    return poisson(rng, level * WEEK[STEPS % 7], sp=7)


def line(rng, first, last):
    return poisson(rng, first + (last - first) * STEPS / LENGTH)


def trending(rng, level=30.0):
    return line(rng, level / 2, level)


def sparse(rng):
    return flat(rng, 0.3)


def with_value(rng, base, value, position):
    case = base(rng)
    history = case.history.copy()
    history.iloc[position, 0] = value
    return replace(case, history=history, odd_step=position)


def step(rng, before, after, age):
    return poisson(rng, np.repeat([before, after], [LENGTH - age, age + HORIZON]))


def launch(rng, age, rise):
    """Zeros, then a rise to 50 a day over ``rise`` days, which began ``age`` days ago."""
    return poisson(rng, 50 * np.clip((STEPS - (LENGTH - age) + 1) / rise, 0, 1))


def ending(rng, level, n_selling, n_zeros, freq):
    mean = np.r_[np.full(n_selling, level), np.zeros(n_zeros + HORIZON)]
    return poisson(rng, mean, freq=freq, slack=0.01 * level)


def closed_sundays(rng, level):
    return poisson(rng, np.where(STEPS % 7 == 6, 0.0, level), sp=7)


def packs(rng):
    return from_paths(12 * poisson_paths(rng, np.full(len(STEPS), 2.0)))


def lumpy(rng, chance, spread):
    """Orders on some days, of lognormal sizes."""
    size = (1 + N_DRAWS, len(STEPS))
    return from_paths((rng.random(size) < chance) * np.ceil(rng.lognormal(2, spread, size)))


def outbreak(rng):
    """Five cases a week, then six weeks of growth by half. The growth goes on, or slows and turns."""
    horizon = 4
    mean = 5 * 1.5 ** np.maximum(np.arange(150) - 143, 0)
    slowing = rng.uniform(0, 0.2, (N_DRAWS, 1)) * np.arange(1, horizon + 1)
    growth = np.log(1.5) - slowing + rng.normal(0, 0.1, (N_DRAWS, horizon))
    case = poisson(rng, np.r_[mean, np.zeros(horizon)], horizon, freq="W-SAT")
    return replace(case, future=rng.poisson(mean[-1] * np.exp(growth.cumsum(axis=1))))


def hidden_period(rng, has_dates):
    """A tenfold peak every 24 steps, on an index that is plain numbers or suggests a week."""
    horizon = 24
    case = poisson(rng, np.where(np.arange(480 + horizon) % 24 == 2, 100.0, 10.0), horizon)
    return case if has_dates else replace(case, history=case.history.reset_index(drop=True))


def huge_neighbour(rng):
    case = weekly(rng, 10.0)
    peers = {f"peer {k}": weekly(rng, 10.0).history["y"] for k in range(5)}
    huge = 1e6 + rng.integers(-1000, 1001, LENGTH).cumsum()
    return replace(case, history=case.history.assign(**peers, huge=huge))


BASES = {"flat": flat, "weekly": weekly, "trending": trending, "sparse": sparse}
POSITIONS = {"new": LENGTH - 1, "recent": LENGTH - 4, "old": LENGTH - 60, "first": 0}
# Multiples of 30, the dense bases' level. The last value of the weekly one is a Sunday's, of 15.
HIGH_VALUES = {"x6": 180, "x30": 900, "x300": 9000}

SHAPES = dict(BASES)
for (name, base), (age, position) in product(BASES.items(), POSITIONS.items()):
    for size, value in HIGH_VALUES.items():
        SHAPES[f"wild {size} {age} {name}"] = partial(
            with_value, base=base, value=value, position=position
        )
    if base is not sparse:  # where a zero is usual
        SHAPES[f"wild zero {age} {name}"] = partial(
            with_value, base=partial(base, level=300.0), value=0, position=position
        )
SHAPES |= {
    "step up": partial(step, before=30, after=150, age=5),
    "step down": partial(step, before=150, after=30, age=5),
    "old step up": partial(step, before=30, after=150, age=60),
    "old step down": partial(step, before=150, after=30, age=60),
    "fast launch": partial(launch, age=7, rise=1),
    "slow launch": partial(launch, age=42, rise=28),
    "daily ending": partial(ending, level=30.0, n_selling=300, n_zeros=60, freq="D"),
    "monthly ending": partial(ending, level=500.0, n_selling=48, n_zeros=18, freq="MS"),
    "rising line": partial(line, first=20, last=2000),
    "falling line": partial(line, first=2000, last=300),
    "closed sundays": partial(closed_sundays, level=500.0),
    "closed sundays small": partial(closed_sundays, level=8.0),
    "packs": packs,
    "lumpy": partial(lumpy, chance=0.3, spread=1.0),
    "very lumpy": partial(lumpy, chance=0.15, spread=1.6),
    "outbreak": outbreak,
    "new return": partial(with_value, base=partial(flat, level=2.0), value=-1, position=LENGTH - 1),
    "old return": partial(with_value, base=sparse, value=-2, position=LENGTH - 60),
    "large return": partial(with_value, base=weekly, value=-200, position=LENGTH - 4),
    "hidden period": partial(hidden_period, has_dates=False),
    "misleading dates": partial(hidden_period, has_dates=True),
    "huge neighbour": huge_neighbour,
}


def make(name, seed):
    return SHAPES[name](np.random.default_rng([seed, crc32(name.encode())]))


def pinball(draws, quantiles, levels):
    gap = draws[..., None] - quantiles
    return np.mean(levels * gap.mean(axis=0)) - np.minimum(gap, 0).mean()


def quantile_ratio(draws, quantiles, levels, slack):
    """The pinball loss of these quantiles, over that of the draws' own."""
    best = np.moveaxis(np.quantile(draws, levels, axis=0, method="inverted_cdf"), 0, -1)
    return (pinball(draws, quantiles, levels) + slack) / (pinball(draws, best, levels) + slack)


def fitted_losses(model, case):
    """The losses of a forecaster that has seen the whole history."""
    steps = np.arange(case.future.shape[1]) + 1
    quantiles = model.predict_quantiles(steps, alpha=list(LEVELS)).to_numpy()[:, : len(LEVELS)]
    reorder_point = model.predict_total(steps).ppf(REORDER_LEVEL).to_numpy()[0, :1]
    errors = [
        np.sqrt(np.mean((case.future - mean) ** 2)) + case.slack
        for mean in (model.predict(steps).to_numpy()[:, 0], case.future.mean(axis=0))
    ]
    totals = case.future.sum(axis=1)
    return Losses(
        quantile_ratio(case.future, quantiles, LEVELS, case.slack),
        quantile_ratio(totals, reorder_point, np.array([REORDER_LEVEL]), case.slack * len(steps)),
        errors[0] / errors[1],
    )


def losses(model, case, n_updated=0):
    """Fit and score. The last ``n_updated`` values come through ``update``, which keeps the estimates."""
    split = len(case.history) - n_updated
    model.fit(case.history[:split])
    if n_updated:
        model.update(case.history[split:], update_params=False)
    return fitted_losses(model, case)
