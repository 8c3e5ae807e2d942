"""A batch of predictive laws, each a finite mixture of the families in ``process._variates``."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._compile import kernel
from sk_rminar.process._variates import (
    BINOMIAL,
    GAMMA,
    NEGBIN,
    NORMAL,
    POISSON,
    ROUNDED,
    log_density,
    recurrence,
    split,
)

_SLACK = 1e-12  # a level that the distribution function meets exactly must not be lost to rounding
_LARGEST = 1e140
_NODES = 4096
_CHUNK = 2_000_000


@dataclass(frozen=True)
class Law:
    """Cell ``c`` mixes the rows ``parts[first[c] : first[c] + count[c]]``: (weight, family, a, b)."""

    first: Array
    count: Array
    parts: Array
    mean: Array
    var: Array
    positive: Array
    whole: Array

    @classmethod
    def mix(cls, cell: Array, components: Array, positive: Array, whole: Array) -> "Law":
        """From rows (weight, mean, variance), each of some ``cell``. NaN moments give NaN answers."""
        order = np.argsort(cell, kind="stable")
        cell, components = cell[order], np.clip(components[order], -_LARGEST, _LARGEST)
        count, parts, mean, var = _expand(cell, components, np.array(positive), np.array(whole))
        return cls(np.cumsum(count) - count, count, parts, mean, var, positive, whole)

    @classmethod
    def join(cls, laws: list["Law"], cells: Array) -> "Law":
        """One batch, in which the laws' cells take the places ``cells``."""
        order, count = np.argsort(cells), np.concatenate([law.count for law in laws])
        parts = np.concatenate([law.parts[ragged_range(law.first, law.count)] for law in laws])
        rest = [
            np.concatenate([getattr(law, name) for law in laws])
            for name in ("mean", "var", "positive", "whole")
        ]
        return cls(np.cumsum(count) - count, count, parts, *rest).take(order)

    def __len__(self) -> int:
        return len(self.first)

    def take(self, cells: Array) -> "Law":
        rest = (a[cells] for a in (self.mean, self.var, self.positive, self.whole))
        return Law(self.first[cells], self.count[cells], self.parts, *rest)

    def log_density(self, y: Array) -> Array:
        """Log probability for a law on whole numbers, log density otherwise."""
        return _log_densities(self.first, self.count, self.parts, np.array(y, dtype=float))

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array, Array, Array]:
        """``(bounds, parts)`` of the spread-out parts, and ``(bounds, values, mass up to each)`` of atoms.

        An exact law has thousands of atoms, which a search finds far sooner than a sum does.
        """
        parts = self.parts[ragged_range(self.first, self.count)]
        cell = np.repeat(np.arange(len(self)), self.count)
        atom = (
            (parts[:, 1] == ROUNDED) & (parts[:, 3] == 0) & (parts[:, 2] == np.floor(parts[:, 2]))
        )
        order = np.flatnonzero(atom)[np.lexsort((parts[atom, 2], cell[atom]))]
        spread, atoms = (
            np.searchsorted(cell[kind], np.arange(len(self) + 1)) for kind in (~atom, atom)
        )
        return spread, parts[~atom], atoms, parts[order, 2], _running_sums(atoms, parts[order, 0])

    def cdf(self, y: Array, cells: Array | None = None) -> Array:
        """P(Y ≤ y), for the given cells or for one ``y`` per cell."""
        cells = np.arange(len(self)) if cells is None else np.array(cells, dtype=np.int64)
        y = np.where(self.whole[cells], np.floor(y), y).astype(float)
        bounds, parts, *atoms = self._pieces
        out, counts = _atom_cdf(*atoms, cells, y), np.diff(bounds)[cells]
        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _CHUNK)) + 1
        for block in np.split(np.arange(len(cells)), cuts):
            weight, family, a, b = parts[ragged_range(bounds[cells[block]], counts[block])].T
            owner = np.repeat(np.arange(len(block)), counts[block])
            below = _family_cdf(y[block][owner], family, a, b)
            out[block] += np.bincount(owner, weight * below, len(block))
        return np.where(np.isnan(self.mean[cells]) | np.isnan(y), np.nan, np.clip(out, 0.0, 1.0))

    def quantiles(self, levels: Array) -> Array:
        """The least y with P(Y ≤ y) ≥ level, by cell; ``levels`` is one row, or one per cell."""
        levels = np.broadcast_to(np.asarray(levels, dtype=float), (len(self), np.shape(levels)[-1]))
        order = np.argsort(levels, axis=1)
        ordered = np.take_along_axis(levels, order, axis=1)
        found = np.full(ordered.shape, np.nan)
        _walk(self.first, self.count, self.parts, self.positive & self.whole, ordered, found)
        cells, columns = np.nonzero(np.isnan(found + 0 * ordered) & ~np.isnan(self.mean)[:, None])
        found[cells, columns] = self._bisect(cells, ordered[cells, columns])
        spread = (self.var > 0)[:, None]
        found = np.where((ordered >= 1) & spread, np.inf, found)
        found = np.where(
            (ordered <= 0) & spread, np.where(self.positive, 0, -np.inf)[:, None], found
        )
        out = np.empty_like(found)
        np.put_along_axis(out, order, np.maximum.accumulate(found, axis=1), axis=1)
        return out + 0.0  # no negative zeros

    def _bisect(self, cells: Array, level: Array) -> Array:
        level = np.clip(level, 1e-15, 1 - 1e-15)
        mean, sd, whole = self.mean[cells], np.sqrt(self.var[cells]), self.whole[cells]
        odds = np.sqrt(level / (1 - level))  # Cantelli's inequality brackets the quantile
        low, high = mean - 1.01 * sd / odds, mean + 1.01 * sd * odds
        low = np.where(self.positive[cells], np.maximum(low, 0.0), low)
        low, high = np.where(whole, np.floor(low) - 1, low), np.where(whole, np.ceil(high), high)
        level = level - np.where(whole, _SLACK, 0.0)
        active = np.flatnonzero(high > low)
        for _ in range(200):
            lo, hi, integer = low[active], high[active], whole[active]
            wide = np.arcsinh(hi) - np.arcsinh(lo) > 3
            middle = np.where(
                wide, np.sinh((np.arcsinh(lo) + np.arcsinh(hi)) / 2), lo + (hi - lo) / 2
            )
            middle = np.where(integer, np.maximum(np.floor(middle), lo + 1), middle)
            open_ = (middle > lo) & (middle < hi) & (integer | (hi - lo > 1e-14 * np.abs(hi)))
            active, middle = active[open_], middle[open_]
            if not len(active):
                break
            enough = self.cdf(middle, cells[active]) >= level[active]
            high[active[enough]], low[active[~enough]] = middle[enough], middle[~enough]
        return high

    def distances(self, y: Array) -> tuple[Array, Array]:
        """``(ranked probability score at y, E|Y - Y'|)`` by cell.

        Both are sums over the distribution function: of every whole number where the law spans
        up to 4,096 of them, and otherwise of that many points, densest around the median.
        """
        score, gini = np.empty(len(self)), np.empty(len(self))
        for lo in range(0, len(self), 256):
            cells = np.arange(lo, min(lo + 256, len(self)))
            score[cells], gini[cells] = self.take(cells)._distances(y[cells])
        return score, gini

    def _distances(self, y: Array) -> tuple[Array, Array]:
        levels = np.array([1e-11, 0.25, 0.5, 0.75, 1 - 1e-6])
        low, lower, median, upper, high = np.nan_to_num(self.quantiles(levels)).T
        every = self.whole & (high - low < _NODES)
        count = np.where(every, np.minimum(high - low, _NODES) + 1, _NODES).astype(np.int64)
        cell = np.repeat(np.arange(len(self)), count)
        step = ragged_range(np.zeros_like(count), count)
        unit = np.maximum(upper - lower, np.where(self.whole, 1.0, 1e-6 * (high - low) + 1e-300))
        ends = np.arcsinh((low - median) / unit), np.arcsinh((high - median) / unit)
        angle = ends[0][cell] + (ends[1] - ends[0])[cell] * step / (_NODES - 1)
        x = np.where(every[cell], low[cell] + step, median[cell] + unit[cell] * np.sinh(angle))
        x = np.where(self.whole[cell], np.rint(x), x)
        # F is taken as constant from each node to the next, at its value half way.
        width = np.where(step < count[cell] - 1, np.diff(x, append=x[-1]), 0.0)
        middle = x + np.where(self.whole[cell], np.maximum(width - 1, 0) / 2, width / 2)
        below = self.cdf(middle, cell)
        before = np.clip(y[cell] - x, 0, width)
        inside = np.bincount(cell, before * below**2 + (width - before) * (1 - below) ** 2)
        score = inside + np.maximum(low - y, 0) + np.maximum(y - high, 0)
        # E|Y - Y'|/2 = ∫F(1 - F) = ∫(1 - F) - ∫(1 - F)², and the mean gives the first exactly.
        return score, 2 * np.maximum(
            self.mean - low - np.bincount(cell, width * (1 - below) ** 2), 0
        )


def _ramp(z: Array) -> Array:
    return z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _rounded_cdf(y: Array, mean: Array, sd: Array) -> Array:
    gap = y + 0.5 - mean
    near = -np.abs(gap)  # work in the lower tail, where nothing cancels
    tail = sd * (_ramp((near + 0.5) / sd) - _ramp((near - 0.5) / sd))
    tail = np.where(sd > 200, special.ndtr(near / np.sqrt(sd * sd + 1 / 12)), tail)
    return np.where(sd > 0, np.where(gap > 0, 1 - tail, tail), np.clip(y - mean + 1, 0, 1))


def _negbin_cdf(y: Array, size: Array, mean: Array) -> Array:
    var = mean + mean * mean / size
    huge = (var > 1e13) & (y > 1e7)  # the gamma limit is then exact to rounding, and betainc is not
    out = np.empty_like(y)
    out[huge] = special.gammainc((mean * mean / var)[huge], ((y + 0.5) * mean / var)[huge])
    out[~huge] = special.betainc(size[~huge], y[~huge] + 1, (size / (size + mean))[~huge])
    return out


_CDFS = {
    POISSON: lambda y, a, b: special.gammaincc(y + 1, a),
    NEGBIN: _negbin_cdf,
    BINOMIAL: lambda y, a, b: np.where(y >= a, 1.0, special.betainc(a - y, y + 1, (a - b) / a)),
    ROUNDED: _rounded_cdf,
    GAMMA: lambda y, a, b: special.gammainc(a, y / b),
    NORMAL: lambda y, a, b: np.where(b > 0, special.ndtr((y - a) / b), y >= a),
}


def _family_cdf(y: Array, family: Array, a: Array, b: Array) -> Array:
    out = np.where(np.isnan(y), np.nan, y == np.inf)
    possible = np.isfinite(y) & ((y >= 0) | (family == ROUNDED) | (family == NORMAL))
    with np.errstate(all="ignore"):
        for code, function in _CDFS.items():
            rows = np.flatnonzero((family == code) & possible)
            if len(rows):
                out[rows] = function(y[rows], a[rows], b[rows])
    return out


@kernel
def _running_sums(bounds: Array, weights: Array) -> Array:
    for c in range(len(bounds) - 1):
        for k in range(bounds[c] + 1, bounds[c + 1]):
            weights[k] += weights[k - 1]
    return weights


@kernel
def _atom_cdf(bounds: Array, values: Array, mass: Array, cells: Array, y: Array) -> Array:
    out = np.zeros(len(y))
    for i in range(len(y)):
        first = bounds[cells[i]]
        reached = np.searchsorted(values[first : bounds[cells[i] + 1]], y[i], side="right")
        out[i] = mass[first + reached - 1] if reached else 0.0
    return out


@kernel
def _expand(
    cell: Array, components: Array, positive: Array, whole: Array
) -> tuple[Array, Array, Array, Array]:
    n = len(positive)
    count, parts, used = np.zeros(n, dtype=np.int64), np.empty((2 * len(cell), 4)), 0
    mass, mean, var = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(len(cell)):
        c, weight, centre = cell[k], components[k, 0], components[k, 1]
        centre = 0.0 if positive[c] and centre < 0 else centre
        mass[c] += weight
        step = centre - mean[c]
        mean[c] += step * (weight / mass[c]) if weight else 0.0
        fraction = (centre - np.floor(centre)) * whole[c]
        width = (
            max(components[k, 2], fraction * (1 - fraction)) if centre or not positive[c] else 0.0
        )
        var[c] += weight * (width + step * (centre - mean[c]))
    for k in range(len(cell)):
        c, centre = cell[k], components[k, 1]
        family, a, b, share, wide = split(centre, components[k, 2], positive[c], whole[c])
        for part in ((1 - share, float(family), a, b), (share, float(wide), centre, 1.0)):
            if part[0] * components[k, 0] > 0:
                parts[used, 0] = part[0] * components[k, 0] / mass[c]
                parts[used, 1], parts[used, 2], parts[used, 3] = part[1], part[2], part[3]
                used, count[c] = used + 1, count[c] + 1
    for c in range(n):
        mean[c], var[c] = (mean[c], var[c] / mass[c]) if mass[c] else (np.nan, np.nan)
    return count, parts[:used], mean, var


@kernel
def _log_densities(first: Array, count: Array, parts: Array, y: Array) -> Array:
    out = np.empty(len(y))
    for c in range(len(y)):
        total = -np.inf if count[c] else np.nan
        for k in range(first[c], first[c] + count[c]):
            one = log_density(y[c], int(parts[k, 1]), parts[k, 2], parts[k, 3])
            total = np.logaddexp(total, math.log(parts[k, 0]) + one)
        out[c] = total
    return out


@kernel
def _walk(
    first: Array, count: Array, parts: Array, counts: Array, levels: Array, out: Array
) -> None:
    """Quantiles of narrow laws of counts, by adding probabilities from below. Others stay NaN."""
    reach, room = 4000, 512
    atoms, prob, slope, lift = np.zeros(reach + 1), np.empty(room), np.empty(room), np.empty(room)
    for c in range(len(first)):
        mixture = parts[first[c] : first[c] + count[c]]
        low = np.inf
        for part in mixture:
            family, a, b = part[1], part[2], part[3]
            mean = a if family in (POISSON, ROUNDED) else b
            var = mean + (mean * mean / a if family == NEGBIN else 0.0)
            low = min(low, np.floor(mean - (0.0 if family == ROUNDED else 9 * math.sqrt(var) + 25)))
        if not (counts[c] and low < 1e9):
            continue
        low, n, top, usable = max(low, 0.0), 0, 0, True
        for part in mixture:
            weight, family, a, b = part[0], int(part[1]), part[2], part[3]
            if family == ROUNDED:
                usable &= b == 0
                if a - low < reach:
                    slot = int(a - low)
                    atoms[slot] += weight * (1 - (a - low - slot))
                    atoms[slot + 1] += weight * (a - low - slot)
                    top = max(top, slot + 2)
            elif n < room:
                start = log_density(low, family, a, b)
                usable &= start > -600
                prob[n] = weight * math.exp(start)
                slope[n], lift[n] = recurrence(family, a, b)
                n += 1
            else:
                usable = False
        total, done = 0.0, 0
        for step in range(reach if usable else 0):
            total += atoms[step]
            inverse = 1 / (low + step + 1)
            for k in range(n):
                total += prob[k]
                prob[k] *= max(slope[k] + lift[k] * inverse, 0.0)
            while done < levels.shape[1] and total >= max(levels[c, done] - _SLACK, 1e-300):
                out[c, done], done = low + step, done + 1
            if done == levels.shape[1]:
                break
        atoms[:top] = 0.0
