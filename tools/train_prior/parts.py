"""The random parts of a simulated panel: its calendar and size, seasons, drift, shifts and surges."""

import numpy as np
from scipy import signal

DAILY = (7, 365.25, 365.25 / 12)
HOURLY = (24, 168)
WITHIN_DAY = [HOURLY, HOURLY, HOURLY, (48, 336), (28, 140)]
SLOW = [(1,), (1,), (4,), (12,), (12,), (12,), (52,), (52,), DAILY, DAILY, DAILY]
MOST_VALUES = 6000  # in a panel, unless it has just a few series


def fade(x: np.ndarray, keep: float) -> np.ndarray:
    return signal.lfilter([1], [1, -keep], x, axis=0)


class Parts:
    """One panel. Its parts are added on the log scale, and each is partly common to the series."""

    def __init__(
        self, rng: np.random.Generator, calendars: list[tuple[float, ...]], linked: float
    ) -> None:
        self.rng = rng
        self.periods = calendars[rng.integers(len(calendars))]
        self.period = int(self.periods[0])
        self.within_day = self.periods in WITHIN_DAY
        self.length = int(self.draw_length())
        self.n = min(rng.choice([1, 1, 3, 10, 25, 80]), max(MOST_VALUES // self.length, 5))
        self.t = np.arange(self.length)
        self.shared = np.sqrt(rng.random())
        self.ramp = np.linspace(0, 1, self.length)[:, None]
        self.neighbours = self.draw_neighbours() if self.n >= 10 and self.chance(linked) else None
        self.spill = rng.uniform(0, 1.2) * (self.neighbours is not None)
        # Large totals move little.
        self.calm = self.size(0.05, 1) if self.chance(0.5 if self.within_day else 0.35) else 1.0

    def draw_neighbours(self) -> np.ndarray:
        places = self.rng.random((self.n, 2))
        rank = np.linalg.norm(places[:, None] - places, axis=-1).argsort(axis=1).argsort(axis=1)
        near = (rank > 0) & (rank <= self.rng.integers(2, 7))
        return near / near.sum(axis=1, keepdims=True)

    def draw_length(self) -> float:
        if self.within_day:
            return self.period * self.size(10, 70)
        if self.period == 7:
            return self.size(60, 1500)
        return 12 + max(self.period, 8) * self.size(1, 60 if self.period == 1 else 14)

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

    def holidays(self, n_days: int) -> np.ndarray:
        starts = self.rng.random(n_days) < self.rng.uniform(0, 0.04)
        lengths = self.rng.choice([1, 1, 1, 1, 2, 2, 4, 9], n_days)
        days = np.arange(n_days)
        return np.maximum.accumulate(starts * (days + lengths)) > days

    def days_off(self) -> np.ndarray:
        """Weekends, and runs of holidays."""
        week = self.periods[1] // self.period
        day = np.arange(self.length // self.period + 1)
        is_off = ((day + self.rng.integers(7)) % week > 4) | self.holidays(len(day))
        return is_off[self.t // self.period, None]

    def season(self) -> np.ndarray:
        rng = self.rng
        period = self.period
        hours = self.within_day
        strength = self.size(0.3, 1.5) if hours else self.size(0.03, 1.2) * self.chance(0.85)
        shape = self.wave(period, rng.uniform(1 if hours else 0, 2))
        season = strength * (
            shape + self.ramp * self.chance(0.4) * rng.random() * self.wave(period, 1)
        )
        if period == 7 and self.chance(0.5):  # a holiday is like a Sunday
            sunday = season[:7].mean(axis=1).argmin()
            season = np.where(self.holidays(self.length)[:, None], season[sunday], season)
        if hours and self.chance(0.85):
            other = 0.7 * shape[(self.t - period // 16) % period] + rng.uniform(
                0.2, 0.7
            ) * self.wave(period, 1.5)
            season = np.where(self.days_off(), strength * other + rng.normal(-0.3, 0.4), season)
            season += self.size(0.02, 0.4) * self.wave(self.periods[1], rng.uniform(0.3, 1))
        return season * rng.lognormal(0, self.chance(0.4) * 0.5, self.n)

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
        if year is None or not self.chance(0.5):
            return np.zeros((self.length, 1))
        special = (rng.random(366) < self.size(1, 10) / year) * rng.normal(
            rng.choice([-1, 1]), 0.6, 366
        )
        way = rng.choice([-1, 1])  # it fades after the day, or builds up to it
        special = fade(special[::way], rng.uniform(0, 0.7))[::way][
            (self.t % year).astype(int), None
        ]
        return self.size(0.15, 1.5) * special * (1 + 0.3 * rng.normal(size=self.n))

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

    def swing(self, keep: float) -> np.ndarray:
        shocks = self.mix(lambda n: self.rng.standard_t(5, (self.length, n)))
        return np.sqrt(1 - keep**2) * fade(shocks, keep)

    def sizes(self, low: float, high: float) -> np.ndarray:
        """By series, the log of a usual mean."""
        return self.rng.uniform(low, high) + self.rng.normal(0, self.rng.uniform(0, 1.2), self.n)

    def counts(self, mean: np.ndarray, shape: float) -> np.ndarray:
        """Negative binomial, or with noise of that size whose log has heavy tails."""
        rng = self.rng
        noise = rng.gamma(shape, 1 / shape, mean.shape)
        if shape > 3 and self.chance(0.3):
            noise = np.exp((rng.standard_t(4, mean.shape) * 0.7 / shape**0.5).clip(-4, 3))
        return rng.poisson(np.minimum(mean * noise, 1e12)).astype(float)
