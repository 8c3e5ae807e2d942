"""The direct forecaster's kernel in plain NumPy, for a panel whose series all start at step 0.

It has the experts and features of format 2, whose formulas may never change. It leaves out known
factors and changes of the clock.
"""

from functools import partial

import numpy as np
from scipy import special, stats

from sk_rminar._archive.migrations.format2_direct import EXPERTS
from sk_rminar._kernels import direct

SHAPE = np.array([direct.SHAPES.index(name.split("/")[0]) for name in EXPERTS])
PLACES = [direct.EXPERTS.index(name) for name in EXPERTS]
LIFE = np.array([0, 1, 2, 3, 4, 5] * 7 + [1, 3] * 7 + [2, 3] * 2)
NOISE, FADE = [1, 3, 4], np.array([0.7, 0.98])
SLOW, FAST = 0.5 ** (1 / 10), 0.5 ** (1 / 1.5)
SHOWN = [0, 1, 2, 3, 4, 5, 12, 13, 14, 15, 16, 8, 20, 26, 32, 59, *range(60, 73)]
RECORDED, AROUND = [12, 17, 9, 60, 63, 68], [0, 1, 5]


class Filter:
    def __init__(self, setup, moments):
        self.setup, self.moments, self.signed = setup, moments, setup.signed
        self.n, self.keep = setup.seasons.n_phases, np.array(setup.discounts)
        self.none, self.join = (0.0, np.add) if self.signed else (1.0, np.multiply)
        self.x, self.age, self.gap, self.run, self.run_rate, self.last = [], 0, 0, 0, 0.0, 0.0
        self.index = [np.zeros((n, 2)) for n in self.n]
        self.recent, self.phase_error, self.phase_busy = np.zeros((3, self.n[0], 2))
        self.level, self.now, self.near, self.far = np.zeros((4, 73))
        self.top, self.bottom = np.zeros((2, 60))
        self.count, self.lag = np.zeros((2, 6))
        self.error, self.size, self.bias, self.busy = np.zeros((4, 3))
        self.analogue, self.like, self.squares = np.zeros(14), np.zeros((7, 14)), 0.0
        self.calm, self.neighbour_mean = np.zeros((2, 2, 3))
        self.logs, self.runs, self.signs = np.zeros(3), 0.0, 0.0

    def past(self, t):
        return np.array([self.x[u] if 0 <= u < len(self.x) else np.nan for u in t])

    def typical(self, mean):
        return 1.0 if self.signed else np.sqrt(mean + mean**2 / 25) + 0.05

    @property
    def noise(self):
        return (self.error + 1e-3) / (self.size + 1e-3)

    def scale(self, t, mean):
        sums = self.phase_error[self.moments[t, 0]] + 3 * self.size[2] / self.n_errors
        return self.typical(mean) * self.noise[1:].mean() * sums[0] / sums[1] + 0.02

    def evidence(self, j, value, index):
        base = np.nanmean(self.x[-self.n[j] :])
        if self.signed:
            return np.array([2 * (value - base - index), 2])
        return np.array([value * (base * index > 0), base * index]) / (1 + base * index / 10)

    def same_phase(self, h, n):
        return len(self.x) - 1 + h - n * -(-h // n)

    def indices(self, h, parent):
        t, out, recent = len(self.x) - 1, np.full((2, 3), self.none), None
        for j, n in enumerate(n for n in self.n if n):
            u, p, new = self.same_phase(h, n), self.moments[t + h, j], np.zeros(2)
            waiting = self.age and t - self.first + 1 >= n and u > t - n // 2
            if waiting and self.x[u] == self.x[u] and self.moments[u, j] == p:
                new = self.evidence(j, self.x[u], out[0, 0] if j else self.none)
            near = np.arange(-self.setup.seasons.smoothing[j], self.setup.seasons.smoothing[j] + 1)
            smoothed = (1 - abs(near) / (near[-1] + 1)) @ self.index[j][(p + near) % n]
            for k, (top, bottom) in enumerate([new + self.index[j][p], new + smoothed]):
                out[k, j] = (top + 3 * parent[k, j]) / (bottom + 3)
            if j == 0:
                recent = np.divide(*(self.recent[p] + new + [out[0, 0], 1]))
        return out, recent

    def median(self, h, lag, most, otherwise):
        values = self.past(self.same_phase(h, lag) - lag * np.arange(most))
        return otherwise if np.isnan(values).all() else np.median(values[~np.isnan(values)])

    def resembling(self, h, distance, otherwise):
        h = (h - 1) % (7 * self.n[0]) + 1
        values = self.past(len(self.x) - 1 + h - self.n[0] * np.arange(1, 15))
        used = ~np.isnan(values) & (distance > 0)
        return np.average(values[used], weights=distance[used] ** -4) if used.any() else otherwise

    def shapes(self, h, pooled):
        ((own, long, _), smoothed), recent = self.indices(h, pooled)
        two = self.join(own, [long, smoothed[1]]) if self.n[1] else [pooled[1, 0], smoothed[0]]
        third = self.join(two[0] if self.n[2] > self.n[1] else own, smoothed[2])
        indices = np.array([self.none, self.join(*pooled[0, :2]), own, recent, *two, third])
        indices = indices if self.signed else np.maximum(indices, 0.01)
        n, lag, day = self.n[0], self.setup.seasons.long_lag, self.moments[len(self.x) - 1 + h, 3]
        seven = self.median(h, n, 7, self.join(self.level[14], indices[2]))
        three = self.median(h, n, 3, seven)
        long = self.median(h, lag, 3, three)
        alike = [
            self.resembling(h, distance, seven) for distance in (self.like[day], self.analogue)
        ]
        profiles = [self.median(h, n, 1, three), three, seven, self.median(h, lag, 1, long), long]
        return np.r_[indices, profiles, alike][SHAPE]

    def projected(self, h):
        level, start = self.level.copy(), self.level[12:14]
        steps = (self.lag / self.count)[:2] + FADE * (1 - FADE**h) / (1 - FADE)
        level[67:69] = np.maximum(start + self.slope * steps, -np.inf if self.signed else start / 4)
        return level

    def begin(self, t, x):
        self.first, self.n_errors, self.trust = t, 1, np.full(73, 1 / 73)
        self.level = np.where(SHAPE < 7, x, self.none)
        self.stale, self.size[:] = self.level.copy(), self.typical(x)
        self.error[:] = 0.3 * abs(x) + 0.5 if self.signed else 0.7 * self.size

    def learn_errors(self, t, x, shape):
        forecasts = self.join(self.projected(1), shape)
        blend = self.trust @ forecasts
        error, size = x - blend, self.typical(blend)
        usual = abs(error) + size if self.age == 1 else self.scale(t, blend)
        misses = abs(x - np.array([forecasts, self.join(self.stale, shape)]))
        fresh, stale = np.minimum(misses, 4 * (usual + abs(error))) + 0.01 * usual
        keep = np.minimum(self.keep, self.age / (self.age + 2))
        self.now = self.keep[1] * self.now + fresh + 0.2 * usual
        self.near, self.far = keep[3] * self.near + fresh, keep[4] * self.far + stale
        self.trust = (self.near * self.far) ** -4 / ((self.near * self.far) ** -4).sum()
        for sums, new in ((self.error, abs(error)), (self.size, size), (self.bias, error)):
            sums[:] = keep[NOISE] * sums + new
        self.squares, self.n_errors = (
            keep[4] * self.squares + error**2 / size,
            keep[4] * self.n_errors + 1,
        )
        if t - self.first >= self.n[0]:
            sums = self.phase_error[self.moments[t, 0]]
            sums[:] = SLOW * sums + [abs(error) / self.noise[2], size]
        self.calm = keep[NOISE] * self.calm + [[np.log((abs(error) + usual / 10) / size)], [1]]
        sign, before = (e / (abs(e) + 0.3) for e in (error / usual, self.last))
        self.runs, self.signs = keep[4] * self.runs + sign * before, keep[4] * self.signs + sign
        self.last = error / usual
        return usual

    def learn_levels(self, x, shape, usual):
        values, shape, level = np.full(60, x), shape[:60], self.level
        if self.age > 3:
            expected = self.join(level[56:60], shape[56:])
            values[56:] = np.clip(x, expected - 2.5 * usual, expected + 2.5 * usual)
        self.lag, self.count = self.keep * (self.lag + self.count), self.keep * self.count + 1
        self.top = self.keep[LIFE] * self.top + (values - shape if self.signed else values)
        self.bottom = self.keep[LIFE] * self.bottom + (1 if self.signed else shape)
        level[:60] = self.top / self.bottom
        if not self.signed:
            fast = np.array([k for k in range(6, 42) if LIFE[k] < 3])
            level[fast] = (self.top[fast] + level[fast // 6 * 6 + 3] / 20) / (
                self.bottom[fast] + 0.05
            )
            pull = (0.5 + level[4] / 10) * self.count[LIFE[42:56]]
            level[42:56] = (self.top[42:56] + pull) / (self.bottom[42:56] + pull)
        lag = self.lag / self.count
        self.slope = (level[[12, 14]] - level[[13, 16]]) / (lag[[1, 4]] - lag[[0, 2]] + 0.5)

    def learn_habits(self, t, x, usual):
        miss = abs(x - self.past(t - self.n[0] * np.arange(1, 15))) + 0.1 * usual
        for old, keep in (
            (self.analogue, self.keep[2]),
            (self.like[self.moments[t, 3]], self.keep[4]),
        ):
            old[:] = np.where(np.isnan(miss), old, miss + np.where(old, keep * (old - miss), usual))
        self.logs = self.keep[NOISE] * self.logs + (0 if self.signed else np.log1p(x))
        if x:
            self.run, self.level[71] = 0, self.level[15]
        else:
            self.run_rate = self.run_rate if self.run else self.busy[1] / self.count[3]
            self.run += 1
        self.busy, sums = (
            self.keep[NOISE] * self.busy + (x != 0),
            self.phase_busy[self.moments[t, 0]],
        )
        sums[:] = SLOW * sums + [x != 0, 1]

    def learn_index(self, j, u):
        p, short = self.moments[u, j], self.index[0][self.moments[u, 0]]
        new = self.evidence(
            j, self.x[u], (short[0] + self.none) / (short[1] + 1) if j else self.none
        )
        sums = self.index[j][p]
        if j == 0:
            self.recent[p] = FAST * self.recent[p] + new
        if sums[1] > 0 and not self.signed:
            new[0] = min(new[0], 2.5 * new[1] * max((sums[0] + 1) / (sums[1] + 1), 1) + 3)
        sums[:] = SLOW * sums + new

    def step(self, x, pooled):
        t, self.gap = len(self.x), self.gap + 1
        if x == x:
            if not self.age:
                self.begin(t, x)
            shape = self.shapes(1, pooled)
            usual = self.learn_errors(t, x, shape) if self.age else 0.0
            self.learn_levels(x, shape, usual)
            self.learn_habits(t, x, usual)
            self.age, self.gap = self.age + 1, 0
        self.x.append(x)
        span = t - self.first + 1 if self.age else 0
        for j, n in enumerate(self.n):
            if 0 < n <= span:
                for u in range(self.first if span == n else t - n // 2, t - n // 2 + 1):
                    if self.x[u] == self.x[u]:
                        self.learn_index(j, u)
        if span == self.n[0] > 1:
            self.level[6:42] = np.nanmean(self.x[-span:])
            self.top[6:42] = self.level[6:42] * self.bottom[6:42]

    def follow(self, panel, mean):
        level, now, usual = self.level, panel.level[13], panel.level[15]
        level[69] = (
            level[15] + now - usual if self.signed else level[15] * (now + 0.5) / (usual + 0.5)
        )
        level[70] = (
            level[10] if self.signed else (self.top[10] + 5) / (self.bottom[10] + 5 / (mean + 1e-3))
        )
        if self.age < 3 or len(self.x) % self.setup.seasons.snapshot_interval == 0:
            self.stale, self.stale_slope = self.projected(0), self.slope
        self.stale_slope = self.stale_slope * FADE
        floor = -np.inf if self.signed else self.stale[12:14] / 4
        self.stale[67:69] = np.maximum(self.stale[67:69] + self.stale_slope, floor)

    def follow_neighbours(self, value):
        if value == value:
            self.neighbour_mean = self.keep[AROUND] * self.neighbour_mean + [[value], [1]]
        self.level[72] = self.level[1]
        if self.neighbour_mean[1, 0]:
            means, rare, own = (
                np.divide(*self.neighbour_mean),
                1 / self.neighbour_mean[1, 2],
                self.level[5],
            )
            now, usual = means[:2].mean(), means[2]
            self.level[72] = (
                own + now - usual if self.signed else now * (own + rare) / (usual + rare)
            )

    def row(self, h, panel, n_series):
        t, held = len(self.x) - 1 + h, min(h + self.gap, 2 * self.age + 2)
        pooled = panel.indices(h, np.full((2, 3), self.none))[0]
        shapes = self.shapes(h, pooled)
        forecasts = self.join(self.projected(held), shapes)
        blend = self.trust @ forecasts
        scale = self.scale(t, blend)
        gap, records = (forecasts - blend) / scale, np.array([self.near, self.far, self.now])
        records = np.log(records / (records @ self.trust)[:, None]) * [[4], [4], [2]]
        traits = np.vstack([records, np.log1p(abs(gap)), np.log1p(abs(gap)) * np.sign(gap)])
        surge = panel.level[13] - panel.level[15]
        inputs = [
            *self.setting(min(held, 6 * self.setup.seasons.snapshot_interval), n_series),
            *self.errors(blend, scale),
            *self.zeros(t),
            np.arcsinh(surge / (self.typical(panel.level[15]) * panel.noise[2] + 0.02)),
            *1.5 * traits[4, SHOWN],
            2 * np.log(traits[3].mean() + 0.1) + 2,
            traits[1, 3] - traits[1, 15],
            *self.spikes(),
            *0.7 * traits[:2, RECORDED].ravel(),
            self.n[0] > 1 and h % self.n[0] == 0,
            2 * max(1 - min(held, 6 * self.setup.seasons.snapshot_interval) / self.n[0], 0),
            *([0, 0] if self.signed else np.log(shapes[[12, 6]])),
            *self.others(panel),
            1,
        ]
        return {
            "blend": blend,
            "scale": scale,
            "gap": gap,
            "traits": traits,
            "inputs": np.clip(inputs, -5, 5),
            "tail_room": (0.2 + 10 / self.age) * np.exp(8 * np.clip(inputs[15] - 0.1, 0, 5)),
        }

    def setting(self, h, n_series):
        yield from (np.log(h) / 1.5 - 1.3, 2 / h, np.log(self.age) / 1.5 - 3)
        yield np.log(min(self.age / self.n[0], 30) + 0.25) - 1.5
        yield min(self.age / self.n[1], 4) / 2 if self.n[1] else 0
        yield from (
            np.log(self.n[0]) - 2.5,
            self.setup.seasons.n_day_kinds > 1,
            np.log(n_series) / 2 - 1,
            self.signed,
        )

    def errors(self, mean, scale):
        noise = self.noise
        yield np.log(min(scale, 100) + 0.05) / 2
        yield 0 if self.signed else np.log(min(mean, 1000) + 0.05) / 3
        yield 0 if self.signed else np.log(scale / (mean + scale) + 0.01) + 1.2
        yield from np.log(noise[:2] / noise[1:] + 0.1) * [2, 3]
        yield 2 * np.log(scale / (self.typical(mean) * noise[1] + 0.02))
        yield np.log(self.squares / self.size[2] / noise[2] ** 2 + 0.5) - 0.7
        yield 3 * np.log((self.trust @ self.far + 1e-3) / (self.error[2] + 1e-3) + 0.1)
        yield from (np.arcsinh(self.last), *(self.bias / (self.error + 1e-3))[:2] * [1, 3])

    def spikes(self):
        yield from 2 * (np.divide(*self.calm) - np.log(self.noise[1:].mean())) + 0.5
        geometric = (self.logs / self.count[NOISE])[1:]
        yield from [0, 0] if self.signed else 2 * (np.log1p(self.level[3:5]) - geometric)
        yield from np.array([5 * self.runs, 4 * self.signs]) / (self.n_errors + 3)

    def others(self, panel):
        has = self.neighbour_mean[1, 0] > 0
        if self.signed:
            return [0, 0, has, 0, 0, 0]
        last, now, flat, long = np.log1p(panel.level[[12, 13, 1, 5]])
        near = np.log(np.divide(*self.neighbour_mean) + 0.05) if has else np.zeros(3)
        own = np.log(self.level[1] + 0.05) * has
        return [
            3 * (last - now),
            flat - long,
            has,
            *(near[[0, 1, 1]] - [near[1], own, near[2]]) / [1, 2, 1],
        ]

    def zeros(self, t):
        busy, sums = self.busy / self.count[NOISE], self.phase_busy[self.moments[t, 0]]
        yield from 2 * (1 - np.r_[busy, (sums[0] + busy[2]) / (sums[1] + 1)])
        yield np.log1p(-self.run * np.log(1 - min(self.run_rate, 0.95)))


def panel_series(y, setup):
    """``(value, mean level)`` by time. Some series must be known at every time."""
    keep, sums, old, count = setup.discounts[4], np.zeros((2, y.shape[1])), 0.0, 0.0
    for values in y:
        seen = ~np.isnan(values)
        sums[:, seen] = keep * sums[:, seen] + [values[seen], np.ones(seen.sum())]
        usual, old, count = sums[0, seen] / sums[1, seen], keep * old, keep * count + 1
        value = values[seen].mean()
        if not setup.signed:
            value, base = [values[seen], usual] @ (1 + usual / 10) ** -0.5
            value = (
                value / base * old / max(count - value / base, count / 10)
                if old and base
                else value
            )
        old += value
        yield value, usual.mean()


def filter_panel(y, setup, moments, around=None):
    """The filters of the panel and of its series, after all of ``y``."""
    panel, *series = (Filter(setup, moments) for _ in range(y.shape[1] + 1))
    none = np.full((2, 3), panel.none)
    around = y * np.nan if around is None else around
    for values, nearby, (total, mean) in zip(y, around, panel_series(y, setup), strict=True):
        pooled = panel.indices(1, none)[0]
        panel.step(total, none)
        for own, x, near in zip(series, values, nearby, strict=True):
            own.step(x, pooled)
            if own.age:
                own.follow_neighbours(near)
                own.follow(panel, mean)
    return panel, series


def outputs(model, matrix, features, start="", end=""):
    """By row, the model's outputs whose names start and end so."""
    chosen = [name.startswith(start) and name.endswith(end) for name in model.outputs]
    return features.astype(float) @ matrix[:, chosen]


def zero_odds(model, matrix, rows, features):
    odds = np.exp(outputs(model, matrix, features, "zero/").clip(max=7)).sum(axis=1)
    return odds * (1 - rows["signed"])


def components(model, matrix, rows, features):
    """``(weights, means, variances)``, each by row and component, without the mass at zero."""
    named = partial(outputs, model, matrix, features)
    places = [direct.EXPERTS.index(name) for name in model.experts]
    shape, level = (
        [model.outputs.index(f"{kind}/{name.split('/')[k]}") for name in model.experts]
        for k, kind in enumerate(["shape", "level"])
    )
    logits = named()[:, shape] + named()[:, level]
    logits += np.einsum("rj,rjk->rk", named("trait/"), rows["traits"][..., places])
    blend, scale = rows["blend"][:, None], rows["scale"][:, None]
    gap = (special.softmax(logits, 1) * rows["gap"][:, places]).sum(1, keepdims=True)
    centre = blend + scale * gap
    slopes = named("signal/")
    common = (slopes * rows["signals"][:, : slopes.shape[1]]).sum(1, keepdims=True)
    weights = special.softmax(named(end="log_weight").clip(-12, 12), 1)
    shift = (named(end="/shift") + common).clip(-12, 12)
    spread = np.exp(named(end="log_spread").clip(-12, 8)) * scale**2
    if rows["signed"].all():
        return weights, centre + shift * scale, spread
    u = shift * scale / (blend + scale) * np.where(shift < 0, [1, 1, 1, 3], 1)
    mean = (centre + 0.003) * np.where(u < 0, np.exp(u), 1 + u + u * u / 2)
    mean *= 1 + zero_odds(model, matrix, rows, features)[:, None]
    least = mean * np.where([True, True, False, False], 3 / (mean + 3), 1)
    return weights, mean, least + spread * ((mean + 0.05) / (blend + 0.05)) ** 1.5


def with_limited_tail(rows, weights, mean, var):
    most = rows["tail_room"] * np.delete(weights * var, 2, 1).sum(1) / weights[:, 2]
    wide = np.minimum(var[:, 2], np.maximum(most, mean[:, 2] * (1 - rows["signed"])))
    return weights, mean, np.column_stack([var[:, :2], wide, var[:, 3]])


def log_likelihood(model, matrix, rows, features):
    """By row, less a constant."""
    (weights, mean, var), y = components(model, matrix, rows, features), rows["target"][:, None]
    if rows["signed"].all():
        wide, share = (
            stats.norm.pdf(y, mean, np.sqrt(np.maximum(var, 1) + 1 / 6)),
            np.minimum(var, 1),
        )
        return np.log(
            (weights * (share * wide + (1 - share) * np.maximum(1 - abs(y - mean), 0))).sum(1)
        )
    d, j = (var / mean - 1)[..., None], np.arange(y.max())
    terms = np.where(j < y[..., None], np.maximum(mean[..., None] + j * d, 1e-300) / (1 + d), 1)
    log_density = np.log(terms).sum(-1) - mean * (np.log1p(d) / d)[..., 0]
    odds = zero_odds(model, matrix, rows, features)
    others = special.logsumexp(log_density, 1, weights)
    return np.where(y[:, 0] == 0, np.log(odds + np.exp(others.clip(-700, 0))), others) - np.log1p(
        odds
    )
