"""Kinds of panel. Each function gives the values, by time and series."""

import numpy as np

from tools.train_prior.parts import Parts, fade


def steady(p: Parts) -> np.ndarray:
    """Without these a steady series is forecast to rise, for the mean of a wandering level does."""
    log = p.season() * (p.within_day or p.chance(0.5)) + p.sizes(-3, 6)
    return p.counts(np.exp(log), p.size(0.3, 5) if p.chance(0.15) else p.size(5, 50_000))


def line(p: Parts) -> np.ndarray:
    """Growth or decline with hardly any swings, by the same amount or the same share in each step."""
    ends = np.exp(p.mix(lambda n: p.rng.normal(0.4, 1, n)))
    log = np.log(1 + p.ramp * (ends - 1))
    if p.chance(0.35):
        log = p.ramp * np.log(ends) * p.size(1, 4)
    return p.counts(
        np.exp(log.clip(-8, 8) + p.season() * p.chance(0.5) + p.sizes(2, 8)), p.size(50, 50_000)
    )


def _wandering_mean(p: Parts) -> np.ndarray:
    log = (
        p.calm * p.level() + p.season() * p.calm ** (p.chance(0.5) / 2) + p.dates() + p.accidents()
    )
    return np.exp(log.clip(-8, 6) + p.sizes(-2.5 if p.calm == 1 else 3, 9))


def wandering(p: Parts) -> np.ndarray:
    """A level that drifts, shifts and surges, under seasons."""
    if p.chance(0.06):  # a stock, which is less noisy than Poisson's law
        return np.round(_wandering_mean(p))
    shape = p.size(0.2, 5) if p.chance(0.12) else p.size(5, 5000) / p.calm**2
    return p.counts(_wandering_mean(p), shape)


def fashion(p: Parts) -> np.ndarray:
    """A rate of growth that itself drifts, so that series rise and fall over many steps."""
    memory = p.length * p.size(0.05, 1)
    turns = p.swing(1 - 1 / (1 + memory)) + p.mix(lambda n: p.rng.normal(0, 0.7, n))
    slope = p.size(0.3, 4) / p.length * (turns - p.chance(0.4) * 2 * (p.ramp - 0.5))
    log = np.cumsum(slope, axis=0) + p.size(0.05, 0.7) * (p.level() + p.season() + p.dates())
    return p.counts(np.exp((log - log.max(axis=0)).clip(-8) + p.sizes(2, 9)), p.size(20, 5000))


def feasts(p: Parts) -> np.ndarray:
    """Gifts and the like: sales build up to a few dates of each year, and then stop short."""
    rng = p.rng
    year = 364 if p.period == 7 else p.period
    lift = np.zeros((p.length, p.n))
    height = p.size(0.5, 10)
    for _ in range(rng.integers(1, 6)):
        before = (rng.integers(year) - p.t[:, None]) % year
        lift += height * np.exp(-before / (year * p.size(0.005, 0.06))) * rng.lognormal(0, 0.3, p.n)
        height *= p.size(0.2, 0.9)
    log = p.size(0.1, 1) * p.level() + rng.random() * 0.5 * p.season() + p.sizes(0, 6)
    return p.counts(np.exp(log.clip(-8, 12)) * (1 + lift), p.size(5, 300))


def bursts(p: Parts) -> np.ndarray:
    """Attention: a quiet level, and frequent bursts of any size that soon fade."""
    rng = p.rng
    shape = (p.length, p.n)
    starts = rng.random(shape) < p.size(0.01, 0.15)
    sizes = np.minimum(rng.pareto(rng.uniform(0.9, 2.5), shape), 200) * p.size(0.3, 3)
    log = rng.random() * p.season() + 0.7 * p.level() + p.sizes(-1, 5)
    mean = np.exp(log.clip(-8, 12)) * (1 + fade(starts * sizes, rng.uniform(0, 0.85)))
    return p.counts(mean, p.size(3, 100))


def waves(p: Parts) -> np.ndarray:
    """Epidemics that return, each year or at any time, with another date, pace and height."""
    rng = p.rng
    is_yearly = p.period in (12, 52) and p.chance(0.85)
    cycle = p.period if is_yearly else p.size(25, 70) * (4 if p.period == 7 else 1)
    pace = p.size(10, 28) / cycle
    jitter = cycle * (p.size(0.03, 0.1) if is_yearly else 0.25)
    apart = cycle * p.size(0.01, 0.05)
    unevenness = p.size(0.2, 1)
    mean = p.size(0.001, 0.2) * np.exp(p.size(0.1, 0.6) * p.swing(0.95))
    for middle in np.arange(-rng.random() * cycle, p.length + cycle, cycle):
        peak = middle + jitter * rng.normal()
        height = rng.lognormal(0, unevenness)
        for _ in range(rng.integers(1, 4)):  # other strains follow
            since = p.t[:, None] - peak - apart * rng.normal(size=p.n)
            rise = pace * rng.lognormal(0, 0.3) * rng.lognormal(0, 0.15, p.n)
            fall = rise * p.size(0.35, 1.2)
            bump = np.exp(-np.logaddexp(-rise * since, fall * since))
            mean += height * rng.lognormal(0, unevenness / 2, p.n) * bump
            peak += cycle * rng.uniform(0.08, 0.25)
            height *= p.size(0.15, 1.2)
    log = p.size(0.04, 0.3) * p.swing(rng.uniform(0.3, 0.9)) + p.sizes(0.5, 8)
    if p.period == 7:
        log += p.size(0.03, 0.5) * p.wave(7, 1)
    return p.counts(mean * np.exp(log), p.size(4, 300))


def ticks(p: Parts) -> np.ndarray:
    """Changes of a price, whose volatility comes in spells, and which bounce between bid and ask."""
    rng = p.rng
    log = p.size(0.1, 0.8) * p.swing(1 - p.size(0.005, 0.3)) + 0.3 * p.season() + p.sizes(-1, 4)
    shocks = np.exp(log) * rng.standard_t(p.size(3, 20), log.shape)
    shocks[1:] -= p.chance(0.5) * rng.uniform(0, 0.6) * shocks[:-1]
    return np.round(fade(shocks, p.chance(0.4) * (1 - p.size(0.005, 0.8))))


def net_flow(p: Parts) -> np.ndarray:
    """Arrivals less departures."""
    mean = _wandering_mean(p) if p.chance(0.6) else np.exp(p.season() + p.sizes(-1, 4))
    out = np.roll(mean, p.rng.integers(p.period), axis=0) if p.chance(0.6) else mean.mean(axis=0)
    return p.counts(mean, p.size(5, 5000)) - p.rng.poisson(out, mean.shape)


def contagion(p: Parts) -> np.ndarray:
    """Cases that cause cases, here and next door, until few are left to catch it."""
    rng = p.rng
    n = p.n
    people = p.size(30, 1e5) * rng.lognormal(0, 0.8, n)
    imported = p.size(0.003, 3) * people / people.mean()
    forcing = p.chance(0.7) * p.size(0.1, 0.6) * p.wave(p.period, 3)
    rate = p.size(0.5, 1.5) * np.exp(forcing + p.size(0.02, 0.2) * p.swing(0.9))
    links = np.full((n, n), 1 / n) if p.neighbours is None else p.neighbours
    away = p.size(0.03, 0.9)
    shape = p.size(1, 20)
    delay = rng.uniform(0, 0.5)
    waning = p.size(0.005, 0.1)
    noise = rng.gamma(shape, 1 / shape, rate.shape)
    y = np.empty(rate.shape)
    infectious = np.zeros(n)
    immune = np.zeros(n)
    for t in p.t:
        force = (1 - away) * infectious + away * links @ infectious + imported
        y[t] = rng.poisson(
            np.minimum(rate[t] * force * np.exp(-immune / people), people) * noise[t]
        )
        infectious += (1 - delay) * (y[t] - infectious)
        immune += y[t] - waning * immune
    return y


def orders(p: Parts) -> np.ndarray:
    """A few orders a step, of very different sizes."""
    rng = p.rng
    log = p.chance(0.5) * p.size(0.1, 1) * (p.level() + p.season())
    log = log - p.chance(0.6) * p.ramp * rng.exponential(p.size(0.1, 1.5), p.n)
    rate = p.size(0.05, 5) * rng.lognormal(0, rng.uniform(0.2, 1), p.n)
    count = rng.poisson(rate * np.exp(log.clip(-8, 2)))
    spread = p.size(0.2, 1.3)
    sizes = rng.lognormal(0, spread / np.maximum(count, 1) ** 0.25)
    sizes *= p.size(0.5, 10) * rng.lognormal(0, rng.random(), p.n)
    return np.ceil(count * sizes) if p.chance(0.7) else count.astype(float)


def stock(p: Parts) -> np.ndarray:
    """The running sum of a net inflow, which changes slowly."""
    rng = p.rng
    pace = p.size(1, 300) * p.rng.lognormal(0, 0.7, p.n)
    inflow = p.mix(lambda n: rng.normal(0.8, 0.7, n)) + p.size(0.02, 0.5) * p.swing(0.95)
    inflow += p.size(0.01, 1) * rng.normal(size=inflow.shape)
    total = np.cumsum(inflow, axis=0)
    return np.round(pace * (total - total.min(axis=0) + p.size(3, 200)))
