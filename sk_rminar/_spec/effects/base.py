"""What an effect is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.time.calendar import Calendar

_SERIES_TO_LOOK_AT = 200  # to find the weekend, say


class Prior(NamedTuple):
    """By coefficient, a normal prior around zero."""

    precision: Array  # on the log scale, or for signed data in units of the series' variance
    group: Array  # neighbours with one number are also shrunk by their own evidence; -1 is not
    most: Array  # the precision that such shrinkage may reach
    pooled: Array  # the precision of a coefficient that a panel shares

    @classmethod
    def of(
        cls, precision: Array, group: Any = -1, most: Any = np.inf, pooled: Any = 0.0
    ) -> "Prior":
        size = len(precision)
        rest = (np.full(size, group, np.int64), np.full(size, most), np.full(size, pooled))
        return cls(np.array(precision, float), *rest)


@dataclass(frozen=True)
class CalendarEffect(ABC):
    """Columns that depend on the time alone, so that all series share them, with a coefficient each.

    With η their weighted sum, the mean is the level times exp(η) on non-negative data, and otherwise
    the level plus η. An effect is a frozen dataclass of numbers, text and tuples, which is all that
    saving needs.
    """

    centred: ClassVar[bool] = False  # each series takes off the columns' means over its own sample

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""

    @property
    def prior(self) -> Prior:
        return Prior.of(np.zeros(len(self.names)))

    @classmethod
    @abstractmethod
    def from_options(cls, options: Mapping[str, Any], context: Context) -> Sequence[Self]:
        """The effects of this kind that a forecaster's parameters ask for, checked."""

    @abstractmethod
    def columns(self, calendar: Calendar, steps: Array) -> Array:
        """A row for each coefficient, over these increasing steps of the past or the future."""

    def adapted(self, batch: Batch) -> Self:
        """With what only the values can tell, such as which days are the weekend."""
        return self

    def check_horizon(self, calendar: Calendar, step: int) -> None:
        """Warn if the columns may be wrong as far out as this step."""
        return None

    @property
    def min_length(self) -> int:
        """The steps that must have been seen before it can be estimated."""
        return 0

    @property
    def optional(self) -> bool:
        """Whether a shorter series goes without this effect. Otherwise it cannot have the model."""
        return False

    @property
    def title(self) -> str:
        """Of its component in a plot. Effects of one title are drawn as one."""
        return self.names[0]


def panel_mean(batch: Batch) -> tuple[Array, Array]:
    """The steps that have a value, and there the mean of the series, each on its own asinh scale."""
    batch = batch.take(slice(_SERIES_TO_LOOK_AT))
    values = batch.values[ragged_range(batch.start, batch.length)]
    mean = np.repeat(series_stats(batch).mean, batch.length)
    known = ~np.isnan(values)
    steps = ragged_range(batch.first_step, batch.length)[known]
    steps, which = np.unique(steps, return_inverse=True)
    scaled = np.arcsinh((values - mean) / (np.abs(mean) + 1))[known]
    return steps, np.bincount(which, scaled) / np.bincount(which)
