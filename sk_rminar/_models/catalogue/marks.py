"""The points of a history whose value or regressors are not those that came in."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array


class Mark(IntEnum):
    STOCKOUT = 0
    RETURN = 1  # a negative value that was clipped to zero
    CARRIED = 2  # a zero without a row, whose regressors come from the rows around it


@dataclass(frozen=True, eq=False)
class Marks:
    series: Array
    step: Array
    kind: Array
    sold: Array
    available: Array

    @classmethod
    def of(
        cls, kind: Mark, series: Array, step: Array, sold: Any = 0.0, available: Any = 1.0
    ) -> Self:
        sold, available = (np.zeros(len(series)) + own for own in (sold, available))
        return cls(series, step, np.full(len(series), kind, np.int8), sold, available)

    @classmethod
    def none(cls) -> Self:
        return cls.of(Mark.STOCKOUT, *np.zeros((2, 0), dtype=np.int64))

    def __len__(self) -> int:
        return len(self.series)

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return type(self)(*map(np.concatenate, pairs)) if len(other) else self

    def take(self, kept: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[kept] for field in fields(self)))

    def count(self, kind: Mark, n_series: int) -> Array:
        return np.bincount(self.series[self.kind == kind], minlength=n_series)

    @property
    def informative(self) -> Array:
        """The stock-outs that say something of demand. The others are unknown values."""
        told = (self.sold > 0) | ((self.sold == 0) & (self.available > 0))
        return (self.kind == Mark.STOCKOUT) & told
