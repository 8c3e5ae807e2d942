"""Random panels with what real ones have: seasons, kinds of day, drift, shifts, surges and closures."""

from typing import NamedTuple

import numpy as np
from scipy import signal

DAILY = (7, 365.25, 365.25 / 12)
HOURLY = (24, 168)
HALF_HOURLY = (48, 336)
CALENDARS = [(1,), (4,), (12,), DAILY, (52,), HOURLY] * 2 + [HALF_HOURLY]
# Of panels whose level never moves, and of slow ones on a line. Without the first, a steady series
# is forecast to rise, for the mean of a wandering level does.
STEADY_SHARE = 0.2
LINE_SHARE = 0.1
# Of slow panels with spare parts and the like, which fade more often than they grow; and with epidemics.
ORDERS_SHARE = 0.17
CONTAGION_SHARE = 0.07
LINKED_CONTAGION_SHARE = 0.3  # who names neighbours often has an epidemic
STOCK_SHARE = 0.06  # of slow panels that count members, or all cases so far


class Simulated(NamedTuple):
    values: np.ndarray  # by time and series
    periods: tuple[float, ...]
    neighbours: np.ndarray | None  # weights whose rows add up to 1


def fade(x: np.ndarray, keep: float) -> np.ndarray:
    return signal.lfilter([1], [1, -keep], x, axis=0)


class Simulator:
    """One panel. Its parts are added on the log scale, and each is partly common to the series."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.periods = CALENDARS[rng.integers(len(CALENDARS))]
        self.period = int(self.periods[0])
        self.within_day = self.periods in (HOURLY, HALF_HOURLY)
        self.length = int(self.draw_length())
        self.n = rng.choice([1, 3, 10, 25])
        self.n = min(self.n, 10) if self.length > 600 else self.n
        self.t = np.arange(self.length)
        self.shared = np.sqrt(rng.random())
        self.ramp = np.linspace(0, 1, self.length)[:, None]
        self.neighbours = self.draw_neighbours() if self.n >= 10 and self.chance(0.4) else None
        self.spill = rng.uniform(0, 1.2) * (self.neighbours is not None)
        self.calm = self.size(0.05, 1) if self.chance(0.3) else 1.0  # large totals move little

    def draw_neighbours(self) -> np.ndarray:
        places = self.rng.random((self.n, 2))
        rank = np.linalg.norm(places[:, None] - places, axis=-1).argsort(axis=1).argsort(axis=1)
        near = (rank > 0) & (rank <= self.rng.integers(2, 7))
        return near / near.sum(axis=1, keepdims=True)

    def draw_length(self) -> float:
        if self.within_day:
            return self.period * self.size(10, 70)
        return (
            self.size(60, 1200) if self.period == 7 else 12 + max(self.period, 8) * self.size(1, 12)
        )

    def chance(self, p: float) -> bool:
        return self.rng.random() < p

    def size(self, low: float, high: float) -> float:
        return np.exp(self.rng.uniform(np.log(low), np.log(high)))

    def mix(self, draw) -> np.ndarray:
        own = draw(self.n)
        if self.spill:
            own = (own + 2 * self.spill * own @ self.neighbours.T) / np.hypot(1, self.spill)
        return self.shared * draw(1) + np.sqrt(1 - self.shared**2) * own

    def wave(self, period: int, smoothness: float) -> np.ndarray:
        """A random cycle of unit variance, over the whole length."""
        k = np.arange(1, period // 2 + 1)[:, None]

        def draw(n: int) -> np.ndarray:
            spectrum = self.rng.normal(size=(len(k), n, 2)) @ [1, 1j] / k**smoothness
            cycle = np.fft.irfft(np.r_[np.zeros((1, n)), spectrum], period, axis=0)
            return cycle / (cycle.std(axis=0) + 1e-9)

        return self.mix(draw)[self.t % period] if period > 1 else np.zeros((self.length, self.n))

    def events(self, rate: float, centre: float) -> np.ndarray:
        rng = self.rng
        length = self.length
        return self.mix(
            lambda n: (rng.random((length, n)) < rate) * rng.normal(centre, 1, (length, n))
        )

    def days_off(self) -> np.ndarray:
        """Weekends, and runs of holidays."""
        rng = self.rng
        day = np.arange(self.length // self.period + 1)
        holiday = fade(rng.random(len(day)) < rng.uniform(0, 0.05), rng.uniform(0, 0.85)) > 0.5
        return (((day + rng.integers(7)) % 7 > 4) | holiday)[self.t // self.period, None]

    def season(self) -> np.ndarray:
        rng = self.rng
        period = self.period
        hours = self.within_day
        strength = self.size(0.3, 1.5) if hours else self.size(0.03, 1.2) * self.chance(0.85)
        shape = self.wave(period, rng.uniform(1 if hours else 0, 2))
        season = strength * (
            shape + self.ramp * self.chance(0.4) * rng.random() * self.wave(period, 1)
        )
        if hours and self.chance(0.85):
            other = 0.7 * shape[(self.t - period // 16) % period] + rng.uniform(
                0.2, 0.7
            ) * self.wave(period, 1.5)
            season = np.where(self.days_off(), strength * other + rng.normal(-0.3, 0.4), season)
            season += self.size(0.02, 0.4) * self.wave(7 * period, rng.uniform(0.3, 1))
        return season

    def long_seasons(self) -> np.ndarray:
        log = np.zeros((self.length, self.n))
        if self.period == 7 and self.chance(0.6):
            log += self.size(0.03, 0.5) * self.wave(365, self.rng.uniform(0.5, 2))
        if self.period == 7 and self.chance(0.3):
            log += self.size(0.03, 0.3) * self.wave(31, 1)[(self.t % DAILY[2]).astype(int)]
        return log

    def dates(self) -> np.ndarray:
        """Days or weeks of the year that stand out each time: feasts, sales and closures."""
        rng = self.rng
        year = {7: self.rng.choice([364, 365.25]), 52: 52}.get(self.period)
        if year is None or not self.chance(0.4):
            return np.zeros((self.length, 1))
        special = (rng.random(366) < self.size(1, 10) / year) * rng.normal(
            rng.choice([-1, 1]), 0.6, 366
        )
        special = fade(special, rng.uniform(0, 0.6))[(self.t % year).astype(int), None]
        return self.size(0.15, 1) * special * (1 + 0.3 * rng.normal(size=self.n))

    def accidents(self) -> np.ndarray:
        """Rare and large, and soon over: bursts of attention, promotions, storms and outages."""
        rng = self.rng
        log = np.zeros((self.length, self.n))
        width = self.n if self.chance(0.6) else 1
        if self.chance(0.25):
            starts = rng.random((self.length, width)) < self.size(0.003, 0.08)
            sizes = np.minimum(rng.pareto(rng.uniform(0.8, 2.5), starts.shape), 100)
            log += np.log1p(fade(starts * sizes * self.size(0.3, 3), rng.uniform(0, 0.8)))
        if self.chance(0.25):
            span = self.size(0.5, 1.5) * self.period if self.within_day else self.size(1, 4)
            starts = rng.random((self.length, width)) < self.size(0.5, 5) / self.length
            lull = signal.lfilter(np.hanning(int(span) + 2)[1:-1], [1], starts, axis=0)
            log -= self.size(0.3, 5) * lull
        return log

    def level(self) -> np.ndarray:
        rng = self.rng
        length = self.length
        log = self.long_seasons()
        for keep in rng.uniform(0, 0.9), 1 - self.size(0.002, 0.1):
            log += self.chance(0.8) * self.size(0.01, 0.5) * self.swing(keep)
        log += self.chance(0.4) * self.ramp * self.mix(lambda n: rng.normal(0.1, 0.6, n))
        if self.period in (1, 4, 12) and self.chance(
            0.45
        ):  # slow data often grow by more than their noise
            slope = self.mix(
                lambda n: rng.normal(0.4, 1, n) + 0.2 * fade(rng.normal(size=(length, n)), 0.95)
            )
            pace = min(self.size(0.01, 0.1) / self.period, 1.5 / length)
            log = log * self.size(0.1, 1) + np.cumsum(slope, axis=0) * pace
        log += (
            self.chance(0.3)
            * self.size(0.1, 0.7)
            * self.events(self.size(0.5, 4) / length, 0).cumsum(axis=0)
        )
        surges = self.events(self.size(0.003, 0.04), rng.choice([-1, 1, 1.5]))
        return log + self.chance(0.4) * self.size(0.2, 1) * fade(surges, rng.uniform(0, 0.9))

    def line(self) -> np.ndarray:
        """Growth or decline with hardly any swings."""
        ends = np.exp(self.mix(lambda n: self.rng.normal(0.2, 0.6, n)))
        return np.log(1 + self.ramp * (ends - 1))

    def mean(self) -> np.ndarray:
        rng = self.rng
        kind = self.rng.random()
        if kind < STEADY_SHARE:
            log = self.season() * (self.within_day or self.chance(0.5)) + rng.uniform(-3, 6)
        elif kind < STEADY_SHARE + LINE_SHARE and self.period in (1, 4, 12):
            log = self.line() + self.season() * self.chance(0.5) + rng.uniform(3, 9)
        else:
            log = (
                self.calm * self.level()
                + self.season() * self.calm**0.5
                + self.dates()
                + self.accidents()
            )
            log = np.clip(log, -8, 6) + rng.uniform(-2 if self.calm == 1 else 3, 10)
            if self.chance(0.1):  # launches, and items that fade away
                age = (self.ramp - rng.random(self.n)) * rng.choice([-1, 1, 1, 1], self.n)
                log -= np.logaddexp(0, age * self.size(3, 40)) * (rng.random(self.n) < 0.5)
            if self.chance(0.15):
                closed = (
                    fade(rng.random(log.shape) < 2 / self.length, rng.uniform(0.5, 0.98)) >= 0.5
                )
                log[closed] = -np.inf
        return np.exp(log + rng.normal(0, rng.uniform(0, 1.2), self.n))

    def contagion(self) -> np.ndarray:
        """Cases that cause cases, here and next door, until few are left to catch it."""
        rng = self.rng
        n = self.n
        people = self.size(30, 1e5) * rng.lognormal(0, 0.8, n)
        imported = self.size(0.003, 3) * people / people.mean()
        forcing = self.chance(0.7) * self.size(0.1, 0.6) * self.wave(self.period, 3)
        rate = self.size(0.5, 1.5) * np.exp(forcing + self.size(0.02, 0.2) * self.swing(0.9))
        links = np.full((n, n), 1 / n) if self.neighbours is None else self.neighbours
        away = self.size(0.03, 0.9)
        shape = self.size(1, 20)
        delay = rng.uniform(0, 0.5)
        waning = self.size(0.005, 0.1)
        noise = rng.gamma(shape, 1 / shape, rate.shape)
        y = np.empty(rate.shape)
        infectious = np.zeros(n)
        immune = np.zeros(n)
        for t in self.t:
            force = (1 - away) * infectious + away * links @ infectious + imported
            y[t] = rng.poisson(
                np.minimum(rate[t] * force * np.exp(-immune / people), people) * noise[t]
            )
            infectious += (1 - delay) * (y[t] - infectious)
            immune += y[t] - waning * immune
        return y

    def swing(self, keep: float) -> np.ndarray:
        shocks = self.mix(lambda n: self.rng.standard_t(5, (self.length, n)))
        return np.sqrt(1 - keep**2) * fade(shocks, keep)

    def orders(self) -> np.ndarray:
        """A few orders a step, of very different sizes."""
        rng = self.rng
        log = self.chance(0.5) * self.size(0.1, 1) * (self.level() + self.season())
        log = log - self.chance(0.6) * self.ramp * rng.exponential(self.size(0.1, 1.5), self.n)
        rate = self.size(0.05, 5) * rng.lognormal(0, rng.uniform(0.2, 1), self.n)
        count = rng.poisson(rate * np.exp(log.clip(-8, 2)))
        spread = self.size(0.2, 1.3)
        sizes = rng.lognormal(0, spread / np.maximum(count, 1) ** 0.25)
        sizes *= self.size(0.5, 10) * rng.lognormal(0, rng.random(), self.n)
        return np.ceil(count * sizes) if self.chance(0.7) else count.astype(float)

    def stock(self) -> np.ndarray:
        """The running sum of a net inflow, which changes slowly."""
        rng = self.rng
        pace = self.size(1, 300) * self.rng.lognormal(0, 0.7, self.n)
        inflow = self.mix(lambda n: rng.normal(0.8, 0.7, n)) + self.size(0.02, 0.5) * self.swing(
            0.95
        )
        inflow += self.size(0.01, 1) * rng.normal(size=inflow.shape)
        total = np.cumsum(inflow, axis=0)
        return np.round(pace * (total - total.min(axis=0) + self.size(3, 200)))

    def values(self) -> np.ndarray:
        if not self.within_day and self.chance(ORDERS_SHARE):
            return self.orders()
        if not self.within_day and self.chance(
            CONTAGION_SHARE if self.neighbours is None else LINKED_CONTAGION_SHARE
        ):
            return self.contagion()
        if self.period in (1, 4, 12) and self.chance(STOCK_SHARE):
            return self.stock()
        rng = self.rng
        mean = self.mean()
        kind = self.rng.random()
        if kind < 0.1:  # a stock, which is less noisy than Poisson's law
            return np.round(mean)
        size = self.size(0.2, 5) if kind < 0.2 else self.size(5, 5000) / self.calm**2
        y = rng.poisson(mean * rng.gamma(size, 1 / size, mean.shape)).astype(float)
        if kind > 0.88:  # a net flow
            out = (
                np.roll(mean, rng.integers(self.period), axis=0)
                if self.chance(0.5)
                else mean.mean(axis=0)
            )
            y -= rng.poisson(out, mean.shape)
        return y


def simulate(rng: np.random.Generator) -> Simulated:
    simulator = Simulator(rng)
    return Simulated(simulator.values(), simulator.periods, simulator.neighbours)
