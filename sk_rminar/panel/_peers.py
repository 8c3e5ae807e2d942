"""What the items of a catalogue sell: their classes by level, and their common season."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar.panel._groups import Groups

LEVELS = 2.0 ** np.arange(-8, 24, 0.5)  # the middle of each class
# the longer of these is what an item is judged on
_RECENT_STEPS = 100
_RECENT_CYCLES = 4
OUTLIER_CHANCE = 0.02  # the chance that an item is far from all the others
# The powers by which that chance falls off with the level, above and below the catalogue's mean.
# High levels must be ever less likely, or they would decide the forecast's mean.
DECAY_ABOVE = 3.0
DECAY_BELOW = 0.5
LEAST_INDEX = 0.01  # of a phase of the season, so that no count is impossible
_PRIOR_SALES = 20.0  # by phase: with so many, an index is trusted by half


@dataclass(frozen=True, eq=False)
class Peers:
    """The levels and the season of a catalogue's items, as sums that add up over its parts."""

    classes: Array  # by class: the series, their levels, and the squared errors beyond Poisson's
    phases: Array  # by phase of the season: the sales, and those expected without a season
    exposure: str | None = None  # the regressor that means are proportional to
    exposures: Array | None = None  # by class, the sum of its series' means of that
    groups: Groups | None = None  # if items have attributes, or some were added

    @classmethod
    def of(cls, batch: Batch, period: int, exposure: str | None = None) -> Self:
        """Sum up the recent values of the series of counts in a batch."""
        length = np.minimum(batch.length, max(_RECENT_STEPS, _RECENT_CYCLES * period))
        batch = batch.window(batch.length - length, length)
        stats = series_stats(batch)
        batch = batch.take(np.flatnonzero(stats.is_integer & ~stats.signed & (stats.mean > 0)))
        owner, phase, y, size = _known_points(batch, period, exposure)

        def mean_of(values: Array) -> Array:
            count = np.bincount(owner, minlength=len(batch))
            return np.bincount(owner, values, len(batch)) / np.maximum(count, 1)

        level = mean_of(y)
        usual = mean_of(size)
        expected = level[owner] * size / usual[owner]
        phases = np.array([np.bincount(phase, own, period) for own in (y, expected)], float)
        kind = np.searchsorted(LEVELS[:-1] * 2**0.25, level)
        sold = level > 0
        excess = (mean_of((y - expected) ** 2) - level) / np.where(sold, mean_of(expected**2), 1)
        terms = (1, level, excess, usual)
        sums = np.array([np.bincount(kind, own * sold, len(LEVELS)) for own in terms], float)
        return cls(sums[:3], phases, exposure, None if exposure is None else sums[3])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        names = ["classes", "phases"] + ["exposures"] * (parts[0].exposure is not None)
        sums = {name: np.sum([getattr(part, name) for part in parts], 0) for name in names}
        return replace(parts[0], **sums)

    def __bool__(self) -> bool:
        return bool(self.classes[0].any())

    @property
    def indices(self) -> Array:
        """The seasonal index of each phase, shrunk toward 1."""
        sales, expected = self.phases + _PRIOR_SALES
        return np.maximum(sales / expected, LEAST_INDEX)

    def laws(self) -> tuple[Array, Array, Array]:
        """Give each class's prior probability, level per unit of exposure, and dispersion within a phase."""
        count, levels, excess = self.classes
        level = np.where(count > 0, levels / np.maximum(count, 1), LEVELS)
        excess = (excess + excess.sum() / count.sum()) / (count + 1)
        dispersion = np.maximum((1 + excess) / np.mean(self.indices**2) - 1, 0)
        apart = np.log(LEVELS * count.sum() / levels.sum())
        stray = np.exp(np.where(apart > 0, -DECAY_ABOVE, DECAY_BELOW) * apart)
        chance = (1 - OUTLIER_CHANCE) * count / count.sum() + OUTLIER_CHANCE * stray / stray.sum()
        if self.exposures is not None:
            usual = self.exposures.sum() / count.sum()
            level = level / np.where(count > 0, self.exposures / np.maximum(count, 1), usual)
        return chance, level, dispersion


def phases_of(batch: Batch, steps: Array, period: int) -> Array:
    """Give the phase of each of these steps in a season of this period."""
    distinct, which = np.unique(steps, return_inverse=True)
    clock = batch.context.calendar.clock(distinct) if len(distinct) else distinct
    return (np.floor(clock).astype(np.int64) % period)[which].reshape(steps.shape)


def _known_points(batch: Batch, period: int, exposure: str | None) -> tuple[Array, ...]:
    """List the known points as ``(series, phase, value, exposure)``."""
    y = np.maximum(batch.values[ragged_range(batch.start, batch.length)], 0)  # a return is no sale
    size = np.ones(len(y))
    owner = np.repeat(np.arange(len(batch)), batch.length)
    if exposure is not None:
        column = batch.context.regressors.index(exposure)
        size = batch.exog[ragged_range(batch.exog_start, batch.length), column]
    known = ~np.isnan(y) & (size > 0)
    steps = ragged_range(batch.first_step, batch.length)[known]
    return owner[known], phases_of(batch, steps, period), y[known], size[known]
