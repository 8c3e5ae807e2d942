"""The direct forecaster as a member of a fitted panel."""

from dataclasses import dataclass, replace
from typing import Any, Self
from zlib import crc32

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.members import BaseMember
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._kernels import direct
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.predictive import DirectPredictive


@dataclass(frozen=True, eq=False)
class DirectMember(BaseMember):
    """It keeps the state of its filters, so that only new points cost time."""

    fit: DirectFit

    def forecast(self, request: Request, series: Array) -> Predictive:
        """The batch may run on beyond the fit, as in a backtest. No case sees past its own origin."""
        fit = self.fit if len(series) == len(self.rows) else self.select(series).fit
        fit = replace(fit, filters=fit.filters.extended(request.batch))
        return DirectPredictive(request, fit, self.upper)

    def update(self, old: Batch, new: Batch) -> Self:
        old = old.take(self.rows)
        new = new.take(self.rows)
        filters = self.fit.filters
        filters = filters if _continues(old, new) else filters.restarted()
        return replace(
            self, fit=replace(self.fit, filters=filters.extended(new).advanced(new, None))
        )

    @property
    def _lesson(self) -> tuple[bool, int]:
        """Equal for the fits that were made from one lesson, in any part of the panel."""
        return self.fit.filters.setup.signed, crc32(self.fit.weights.matrix.tobytes())

    def news(self, batch: Batch) -> dict[Any, Any]:
        return {self._lesson: self.fit.filters.common_sums(batch.take(self.rows))}

    def follow(self, batch: Batch, restated: Array, news: dict[Any, list[Any]]) -> Self:
        batch = batch.take(self.rows)
        sums = news[self._lesson]
        filters = self.fit.filters.following(batch, restated[self.rows], sums)
        filters = filters if filters.states is None else filters.advanced(batch, None)
        return replace(self, fit=replace(self.fit, filters=filters))

    def lean(self, batch: Batch, n_parts: int) -> Self:
        filters = self.fit.filters.affordable(batch.take(self.rows), n_parts)
        return replace(self, fit=replace(self.fit, filters=filters))

    def latecomer(self) -> Self:
        filters = replace(self.fit.filters, key=np.full(len(self.rows), -1), done=0 * self.rows)
        return replace(self, fit=replace(self.fit, filters=filters))


def _continues(old: Batch, new: Batch) -> bool:
    """Whether no earlier value, regressor or neighbour's value was restated."""
    if (new.first_step != old.first_step).any() or (new.length < old.length).any():
        return False
    width = old.exog.shape[1]
    columns = (
        old.exog,
        old.exog_start * width,
        new.exog,
        new.exog_start * width,
        old.length * width,
    )
    values = (old.values, old.start, new.values, new.start, old.length)
    if old.neighbour_mean is not None and not direct.all_same(
        old.neighbour_mean, old.start, new.neighbour_mean, new.start, old.length
    ):
        return False
    return direct.all_same(*values) and (not width or direct.all_same(*columns))
