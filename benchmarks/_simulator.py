"""Random panels with what real ones have: seasons, kinds of day, drift, shifts, surges and closures."""

from typing import NamedTuple

import numpy as np
from scipy import signal

DAILY, HOURLY, HALF_HOURLY = (7, 365.25, 365.25 / 12), (24, 168), (48, 336)
CALENDARS = [(1,), (4,), (12,), DAILY, (52,), HOURLY] * 2 + [HALF_HOURLY]
# Of panels whose level never moves, and of slow ones on a line. Without the first, a steady series
# is forecast to rise, for the mean of a wandering level does.
STEADY_SHARE, LINE_SHARE = 0.25, 0.1


class Simulated(NamedTuple):
    values: np.ndarray  # by time and series
    periods: tuple[float, ...]


def fade(x: np.ndarray, keep: float) -> np.ndarray:
    return signal.lfilter([1], [1, -keep], x, axis=0)


class Simulator:
    """One panel. Its parts are added on the log scale, and each is partly common to the series."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.periods = rng, CALENDARS[rng.integers(len(CALENDARS))]
        self.period, self.within_day = int(self.periods[0]), self.periods in (HOURLY, HALF_HOURLY)
        self.length, self.n = int(self.draw_length()), rng.choice([1, 3, 10, 25])
        self.t, self.shared = np.arange(self.length), np.sqrt(rng.random())
        self.ramp = np.linspace(0, 1, self.length)[:, None]

    def draw_length(self) -> float:
        if self.within_day:
            return self.period * self.size(10, 70)
        return (
            self.size(60, 1200)
            if self.period == 7
            else 15 + max(self.period, 8) * self.size(1.5, 10)
        )

    def chance(self, p: float) -> bool:
        return self.rng.random() < p

    def size(self, low: float, high: float) -> float:
        return np.exp(self.rng.uniform(np.log(low), np.log(high)))

    def mix(self, draw) -> np.ndarray:
        return self.shared * draw(1) + np.sqrt(1 - self.shared**2) * draw(self.n)

    def wave(self, period: int, smoothness: float) -> np.ndarray:
        """A random cycle of unit variance, over the whole length."""
        k = np.arange(1, period // 2 + 1)[:, None]

        def draw(n: int) -> np.ndarray:
            spectrum = self.rng.normal(size=(len(k), n, 2)) @ [1, 1j] / k**smoothness
            cycle = np.fft.irfft(np.r_[np.zeros((1, n)), spectrum], period, axis=0)
            return cycle / (cycle.std(axis=0) + 1e-9)

        return self.mix(draw)[self.t % period] if period > 1 else np.zeros((self.length, self.n))

    def events(self, rate: float, centre: float) -> np.ndarray:
        rng, length = self.rng, self.length
        return self.mix(
            lambda n: (rng.random((length, n)) < rate) * rng.normal(centre, 1, (length, n))
        )

    def days_off(self) -> np.ndarray:
        """Weekends, and runs of holidays."""
        rng, day = self.rng, np.arange(self.length // self.period + 1)
        holiday = fade(rng.random(len(day)) < rng.uniform(0, 0.05), rng.uniform(0, 0.85)) > 0.5
        return (((day + rng.integers(7)) % 7 > 4) | holiday)[self.t // self.period, None]

    def season(self) -> np.ndarray:
        rng, period, hours = self.rng, self.period, self.within_day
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
            season += self.size(0.02, 0.2) * self.wave(7 * period, 0.5)
        return season

    def long_seasons(self) -> np.ndarray:
        log = np.zeros((self.length, self.n))
        if self.period == 7 and self.chance(0.6):
            log += self.size(0.03, 0.5) * self.wave(365, self.rng.uniform(0.5, 2))
        if self.period == 7 and self.chance(0.3):
            log += self.size(0.03, 0.3) * self.wave(31, 1)[(self.t % DAILY[2]).astype(int)]
        return log

    def level(self) -> np.ndarray:
        rng, length, log = self.rng, self.length, self.long_seasons()
        for keep in rng.uniform(0, 0.9), 1 - self.size(0.002, 0.1):
            swing = fade(self.mix(lambda n: rng.standard_t(5, (length, n))), keep)
            log += self.chance(0.8) * self.size(0.01, 0.5) * np.sqrt(1 - keep**2) * swing
        log += self.chance(0.4) * self.ramp * self.mix(lambda n: rng.normal(0.1, 0.6, n))
        if self.period in (1, 4, 12) and self.chance(
            0.45
        ):  # slow data often grow by more than their noise
            slope = self.mix(
                lambda n: rng.normal(0.4, 1, n) + 0.2 * fade(rng.normal(size=(length, n)), 0.95)
            )
            pace = min(self.size(0.01, 0.08) / self.period, 1.5 / length)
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
        rng, kind = self.rng, self.rng.random()
        if kind < STEADY_SHARE:
            log = self.season() * (self.within_day or self.chance(0.5)) + rng.uniform(-3, 6)
        elif kind < STEADY_SHARE + LINE_SHARE and self.period in (1, 4, 12):
            log = self.line() + self.season() * self.chance(0.5) + rng.uniform(3, 9)
        else:
            log = np.clip(self.level() + self.season(), -8, 5) + rng.uniform(-2, 9)
            if self.chance(0.15):
                closed = (
                    fade(rng.random(log.shape) < 2 / self.length, rng.uniform(0.5, 0.98)) >= 0.5
                )
                log[closed] = -np.inf
        return np.exp(log + rng.normal(0, rng.uniform(0, 1.2), self.n))

    def values(self) -> np.ndarray:
        rng, mean, kind = self.rng, self.mean(), self.rng.random()
        if kind < 0.1:  # a stock, which is less noisy than Poisson's law
            return np.round(mean)
        size = self.size(0.2, 5) if kind < 0.2 else self.size(5, 5000)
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
    return Simulated(simulator.values(), simulator.periods)
