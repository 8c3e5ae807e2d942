"""The direct forecaster's fit of a batch."""

from dataclasses import dataclass, replace
from typing import Self

from sk_rminar._common import Array
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.regression import Weights


@dataclass(frozen=True, eq=False)
class DirectFit:
    """The arrays have one row per series."""

    weights: Weights
    filters: Filters
    status: Array
    non_negative: Array
    is_integer: Array
    n_known: Array

    def __len__(self) -> int:
        return len(self.status)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            filters=self.filters.take(rows),
            status=self.status[rows],
            non_negative=self.non_negative[rows],
            is_integer=self.is_integer[rows],
            n_known=self.n_known[rows],
        )
