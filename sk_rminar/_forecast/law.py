"""A batch of predictive laws, each a finite mixture of two-moment laws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sk_rminar._common import Array, ragged_range
from sk_rminar._forecast.special import (
    BETA_BINOMIAL,
    BINOMIAL,
    GAMMA,
    ROUNDED,
    LawParts,
    draw_parts,
    part_cdf,
)
from sk_rminar._kernels import probabilities

_SLACK = 1e-12  # a level that the distribution function meets exactly must not be lost to rounding
_NODES = 4096  # at which a score evaluates the distribution function
_CELLS_SCORED = 256  # at once, each with that many nodes
_MAX_BISECTIONS = 200  # more than any bracket of floats needs
_SHORT_SUPPORT = 1000  # a law of counts that lies within it has quick quantiles
_CELLS_CONDENSED = 500  # at once, each with room for its longest possible mixture
_CHUNK = 200_000  # parts in one call of SciPy, which cannot be interrupted


class Piece(NamedTuple):
    """The mixtures of some cells: for each in turn, so many rows (weight, mean, variance)."""

    cells: Array
    counts: Array
    components: Array

    @property
    def filled(self) -> Array:
        return self.cells[self.counts > 0]


def condense(
    cells: Array,
    draws: Array,
    mean: Array,
    var: Array,
    non_negative: bool,
    is_integer: Array,
    step_var: Array | None = None,
) -> Piece:
    """Short mixtures with these moments, from a row of draws for each cell.

    With ``step_var``, each draw is instead the mean of a one-step law that has that variance.
    """
    counts = np.zeros(len(cells), dtype=np.int64)
    components = [np.empty((0, 3))]
    scratch = np.empty((min(_CELLS_CONDENSED, len(cells)) * probabilities.MAX_COMPONENTS, 3))
    for first in range(0, len(cells), _CELLS_CONDENSED):
        block = slice(first, first + _CELLS_CONDENSED)
        *moments, integers = (
            None if values is None else np.ascontiguousarray(values[block])
            for values in (draws, step_var, mean, var, is_integer)
        )
        used = probabilities.condense(*moments, non_negative, integers, scratch, counts[block])
        components.append(scratch[:used].copy())
    return Piece(cells, counts, np.concatenate(components))


@dataclass(frozen=True, eq=False)
class Law:
    """Cell ``c`` mixes the rows ``parts[first[c] : first[c] + count[c]]``: see ``LawParts``."""

    first: Array
    count: Array
    parts: Array
    mean: Array
    var: Array
    non_negative: Array
    is_integer: Array

    @classmethod
    def _expanded(cls, pieces: Sequence[Piece], non_negative: Array, is_integer: Array) -> "Law":
        """Build the laws of these pieces. A cell that none fills has NaN answers."""
        n = len(non_negative)
        parts = np.empty(
            (2 * sum(len(piece.components) for piece in pieces), len(LawParts._fields))
        )
        supports = (np.ascontiguousarray(flags, dtype=bool) for flags in (non_negative, is_integer))
        places = np.zeros((2, n), dtype=np.int64)
        moments = np.full((2, n), np.nan)
        law = cls(*places, parts, *moments, *supports)  # type: ignore[call-arg]
        used = 0
        for piece in pieces:
            packed = Piece(*map(np.ascontiguousarray, piece, (np.int64, np.int64, float)))
            used = probabilities.expand(packed, law, used)
        return replace(law, parts=parts[:used])

    @classmethod
    def of_runs(
        cls, counts: Array, components: Array, non_negative: Array, is_integer: Array
    ) -> "Law":
        """Build laws from rows (weight, mean, variance), ``counts`` of them for each cell."""
        return cls._expanded(
            [Piece(np.arange(len(counts)), counts, components)], non_negative, is_integer
        )

    @classmethod
    def of_moments(
        cls,
        mean: Array,
        var: Array,
        non_negative: Array,
        is_integer: Array,
        pieces: Sequence[Piece] = (),
    ) -> "Law":
        """One two-moment law in each cell that none of the pieces fills. A NaN mean gives NaN answers."""
        plain = ~np.isnan(mean)
        for piece in pieces:
            plain[piece.filled] = False
        ones = np.ones(plain.sum())
        rest = Piece(np.flatnonzero(plain), ones, np.column_stack([ones, mean[plain], var[plain]]))
        return cls._expanded([*pieces, rest], non_negative, is_integer)

    @classmethod
    def from_draws(
        cls, draws: Array, mean: Array, var: Array, non_negative: Array, is_integer: Array
    ) -> "Law":
        """In each cell, a short mixture that is shaped like its row of draws and has these moments."""
        pieces = []
        for flag in np.unique(non_negative):
            cells = np.flatnonzero((non_negative == flag) & (var > 0))
            pieces.append(
                condense(cells, draws[cells], mean[cells], var[cells], flag, is_integer[cells])
            )
        return cls.of_moments(mean, var, non_negative, is_integer, pieces)

    @classmethod
    def join(cls, laws: list["Law"], cells: Array, weights: Array | None = None) -> "Law":
        """One batch, in which the laws' cells take the places ``cells``.

        Those that take the same place are mixed with their ``weights``.
        """
        count, mean, var, non_negative, is_integer = (
            np.concatenate([getattr(law, name) for law in laws])
            for name in ("count", "mean", "var", "non_negative", "is_integer")
        )
        weights = np.ones(len(cells)) if weights is None else weights
        parts = np.concatenate([law.parts[ragged_range(law.first, law.count)] for law in laws])
        parts[:, 0] *= np.repeat(weights, count)
        order = np.argsort(cells, kind="stable")
        parts = parts[ragged_range((np.cumsum(count) - count)[order], count[order])]
        centre = np.bincount(cells, weights * mean)
        with np.errstate(over="ignore", invalid="ignore"):
            between = np.where(weights < 1, (mean - centre[cells]) ** 2, 0.0)
        count = np.bincount(cells, count).astype(np.int64)
        return cls(
            np.cumsum(count) - count,
            count,
            parts,
            centre,
            np.bincount(cells, weights * (var + between)),
            np.bincount(cells, ~non_negative) == 0,
            np.bincount(cells, ~is_integer) == 0,
        )

    def __len__(self) -> int:
        return len(self.first)

    def take(self, cells: Array) -> "Law":
        rest = (a[cells] for a in (self.mean, self.var, self.non_negative, self.is_integer))
        return Law(self.first[cells], self.count[cells], self.parts, *rest)

    def log_density(self, y: Array) -> Array:
        """Log probability for a law on whole numbers, log density otherwise."""
        out = np.empty(len(self))
        probabilities.log_densities(self, np.broadcast_to(y, out.shape).astype(float), out)
        return out

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws, in a row for each cell; NaN for a cell without a law."""
        out = np.full((len(self), size), np.nan)
        for cell in np.flatnonzero(self.count):
            parts = LawParts(*self.parts[self.first[cell] :][: self.count[cell]].T)
            times = rng.multinomial(size, parts.weight / parts.weight.sum())
            out[cell] = rng.permutation(draw_parts(parts, times, rng))
        return out

    def stratified_sample(self, size: int, rng: np.random.Generator) -> Array:
        """Increasing draws by cell: evenly spaced quantiles where those are quick to find."""
        is_short = self.mean + 10 * np.sqrt(self.var) < _SHORT_SUPPORT
        if not (self.non_negative & self.is_integer & is_short).all():
            return np.sort(self.sample(size, rng))
        draws = self.quantiles((np.arange(size) + 0.5) / size)
        draws[:, -1] += np.rint(size * self.mean - draws.sum(axis=1)).clip(0)  # the tail's mean
        return draws

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array, Array, Array]:
        """``(bounds, parts)`` of the spread-out parts, and ``(bounds, values, mass up to each)`` of atoms.

        An exact law has thousands of atoms, which a search finds far sooner than a sum does.
        """
        parts = self.parts[ragged_range(self.first, self.count)]
        cell = np.repeat(np.arange(len(self)), self.count)
        weight, kind, value, sd, _ = parts.T
        atom = (kind == ROUNDED) & (sd == 0) & (value == np.floor(value))
        order = np.flatnonzero(atom)[np.lexsort((value[atom], cell[atom]))]
        spread, atoms = (
            np.searchsorted(cell[kind], np.arange(len(self) + 1)) for kind in (~atom, atom)
        )
        mass = weight[order]
        probabilities.running_sums(atoms, mass)
        return spread, parts[~atom], atoms, value[order], mass

    def cdf(self, y: Array, cells: Array | None = None) -> Array:
        """P(Y ≤ y), for the given cells or for one ``y`` per cell."""
        cells = np.arange(len(self)) if cells is None else np.array(cells, dtype=np.int64)
        y = np.where(self.is_integer[cells], np.floor(y), y).astype(float)
        bounds, parts, *atoms = self._pieces
        out = np.empty(len(cells))
        counts = np.diff(bounds)[cells]
        probabilities.atom_cdf(*atoms, cells, y, out)
        cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _CHUNK)) + 1
        for block in np.split(np.arange(len(cells)), cuts):
            own = LawParts(*parts[ragged_range(bounds[cells[block]], counts[block])].T)
            owner = np.repeat(np.arange(len(block)), counts[block])
            below = part_cdf(y[block][owner], own)
            out[block] += np.bincount(owner, own.weight * below, len(block))
        return np.where(np.isnan(self.mean[cells]) | np.isnan(y), np.nan, np.clip(out, 0.0, 1.0))

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        """The least y with P(Y ≤ y) ≥ level, by cell; ``levels`` is one row, or one per cell.

        With a ``tolerance``, a wide law's may be off by about that many standard deviations.
        """
        levels = np.atleast_2d(np.asarray(levels, dtype=float))
        if (np.diff(levels) < 0).any() or (levels.shape[1] > 1 and np.isnan(levels).any()):
            order = np.argsort(levels, axis=1)
            found = self._ordered_quantiles(np.take_along_axis(levels, order, axis=1), tolerance)
            return np.take_along_axis(found, np.argsort(order, axis=1), axis=1)
        return self._ordered_quantiles(np.ascontiguousarray(levels), tolerance)

    def _ordered_quantiles(self, levels: Array, tolerance: float) -> Array:
        found, guess = np.full((2, len(self), levels.shape[1]), np.nan)
        probabilities.quick_quantiles(self, levels, tolerance, found, guess)
        if np.isnan(found).any():
            cells, columns = np.nonzero(np.isnan(found) & ~np.isnan(self.mean[:, None] + levels))
            wanted = np.broadcast_to(levels, found.shape)[cells, columns]
            found[cells, columns] = self._search(cells, wanted, guess[cells, columns])
            np.maximum.accumulate(found, axis=1, out=found)
        if ((levels <= 0) | (levels >= 1)).any():
            spread = (self.var > 0)[:, None]
            least = np.where(self.non_negative, 0, -np.inf)[:, None]
            found = np.where(spread & (levels <= 0), least, found)
            found = np.where(spread & (levels >= 1), self._largest()[:, None], found)
        return np.add(found, 0.0, out=found)  # no negative zeros

    def _largest(self) -> Array:
        """By cell, the end of the support."""
        _, kind, a, b, trials = self.parts[ragged_range(self.first, self.count)].T
        ends = np.select(
            [kind == BETA_BINOMIAL, kind == BINOMIAL, (kind == ROUNDED) & (b == 0)],
            [trials, a, np.ceil(a)],
            np.inf,
        )
        out = np.full(len(self), -np.inf)
        np.maximum.at(out, np.repeat(np.arange(len(self)), self.count), ends)
        return out

    def _search(self, cells: Array, level: Array, guess: Array) -> Array:
        """Find the quantiles that the kernel could not, from the distribution function."""
        _, kind, shape, scale, _ = self.parts[self.first[cells]].T
        gamma = (self.count[cells] == 1) & (kind == GAMMA)
        out = np.empty(len(cells))
        out[gamma] = scale[gamma] * special.gammaincinv(shape[gamma], level[gamma])
        out[~gamma] = self._bisect(cells[~gamma], level[~gamma], guess[~gamma])
        return out

    def _close_in(self, cells: Array, level: Array, guess: Array, low: Array, high: Array) -> None:
        """Narrow the brackets in place, by ever longer steps from a guess that is probably near."""
        step = np.where(self.is_integer[cells], 1.0, 1e-3 * np.sqrt(self.var[cells]))
        active = np.flatnonzero((guess > low) & (guess < high))
        x = guess[active]
        while len(active):
            enough = self.cdf(x, cells[active]) >= level[active]
            high[active[enough]] = x[enough]
            low[active[~enough]] = x[~enough]
            x = x + np.where(enough, -step[active], step[active])
            inside = (x > low[active]) & (x < high[active])
            active = active[inside]
            x = x[inside]
            step = 4 * step

    def _bisect(self, cells: Array, level: Array, guess: Array) -> Array:
        """Bisect for each quantile, on an asinh scale while its bracket is wide."""
        level = np.clip(level, 1e-15, 1 - 1e-15)
        mean = self.mean[cells]
        sd = np.sqrt(self.var[cells])
        is_integer = self.is_integer[cells]
        odds = np.sqrt(level / (1 - level))  # Cantelli's inequality brackets the quantile
        low = mean - 1.01 * sd / odds
        high = mean + 1.01 * sd * odds
        low = np.where(self.non_negative[cells], np.maximum(low, 0.0), low)
        low = np.where(is_integer, np.floor(low) - 1, low)
        high = np.where(is_integer, np.ceil(high), high)
        level = level - np.where(is_integer, _SLACK, 0.0)
        self._close_in(cells, level, guess, low, high)
        active = np.flatnonzero(high > low)
        for _ in range(_MAX_BISECTIONS):
            lo = low[active]
            hi = high[active]
            integer = is_integer[active]
            wide = np.arcsinh(hi) - np.arcsinh(lo) > 3
            middle = np.where(
                wide, np.sinh((np.arcsinh(lo) + np.arcsinh(hi)) / 2), lo + (hi - lo) / 2
            )
            middle = np.where(integer, np.maximum(np.floor(middle), lo + 1), middle)
            open_ = (middle > lo) & (middle < hi) & (integer | (hi - lo > 1e-14 * np.abs(hi)))
            active = active[open_]
            middle = middle[open_]
            if not len(active):
                break
            enough = self.cdf(middle, cells[active]) >= level[active]
            high[active[enough]] = middle[enough]
            low[active[~enough]] = middle[~enough]
        return high

    def distances(self, y: Array) -> tuple[Array, Array]:
        """``(ranked probability score at y, E|Y - Y'|)`` by cell.

        Both are sums over the distribution function: of every whole number where the law spans
        up to 4,096 of them, and otherwise of that many points, densest around the median.
        """
        score = np.empty(len(self))
        gini = np.empty(len(self))
        for lo in range(0, len(self), _CELLS_SCORED):
            cells = np.arange(lo, min(lo + _CELLS_SCORED, len(self)))
            score[cells], gini[cells] = self.take(cells)._distances(y[cells])
        return score, gini

    def _distances(self, y: Array) -> tuple[Array, Array]:
        levels = np.array([1e-11, 0.25, 0.5, 0.75, 1 - 1e-6])
        low, lower, median, upper, high = np.nan_to_num(self.quantiles(levels)).T
        every = self.is_integer & (high - low < _NODES)
        count = np.where(every, np.minimum(high - low, _NODES) + 1, _NODES).astype(np.int64)
        cell = np.repeat(np.arange(len(self)), count)
        step = ragged_range(np.zeros_like(count), count)
        unit = np.maximum(
            upper - lower, np.where(self.is_integer, 1.0, 1e-6 * (high - low) + 1e-300)
        )
        ends = np.arcsinh((low - median) / unit), np.arcsinh((high - median) / unit)
        angle = ends[0][cell] + (ends[1] - ends[0])[cell] * step / (_NODES - 1)
        x = np.where(every[cell], low[cell] + step, median[cell] + unit[cell] * np.sinh(angle))
        x = np.where(self.is_integer[cell], np.rint(x), x)
        # F is taken as constant from each node to the next, at its value half way.
        width = np.where(step < count[cell] - 1, np.diff(x, append=x[-1]), 0.0)
        middle = x + np.where(self.is_integer[cell], np.maximum(width - 1, 0) / 2, width / 2)
        below = self.cdf(middle, cell)
        before = np.clip(y[cell] - x, 0, width)
        inside = np.bincount(cell, before * below**2 + (width - before) * (1 - below) ** 2)
        score = inside + np.maximum(low - y, 0) + np.maximum(y - high, 0)
        # E|Y - Y'|/2 = ∫F(1 - F) = ∫(1 - F) - ∫(1 - F)², and the mean gives the first exactly.
        return score, 2 * np.maximum(
            self.mean - low - np.bincount(cell, width * (1 - below) ** 2), 0
        )
