"""The direct forecaster as a member of an ensemble."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.ensemble import Member, SharedSums, Upper
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.predictive import DirectFit, DirectPredictive
from sk_rminar._spec.effects import CalendarEffect


@dataclass(frozen=True, eq=False)
class DirectMember(Member):
    fit: DirectFit

    def _with(self, filters: Filters) -> Self:
        return replace(self, fit=replace(self.fit, filters=filters))

    def forecast(self, request: Request, upper: Upper) -> Predictive:
        return DirectPredictive(request, self.fit, upper)

    @property
    def calendar_effects(self) -> tuple[CalendarEffect, ...]:
        inputs = self.fit.filters.scaling.inputs
        return inputs.model.basis.calendar if inputs else ()

    def partial_sums(self, batch: Batch) -> SharedSums:
        filters = self.fit.filters
        if (filters.sample_key < 0).all():
            return {}
        return {filters.aggregate.key: [filters.step_sums(batch.take(self.rows))]}

    def apply_sums(self, old: Batch | None, new: Batch, sums: SharedSums) -> Self:
        filters = self.fit.filters
        if filters.aggregate.key in sums:
            filters = filters.with_aggregate(sums[filters.aggregate.key])
        if filters.cache is not None and old is not None:
            done = filters.cache.done * _continues(old.take(self.rows), new.take(self.rows))
            filters = replace(filters, cache=filters.cache._replace(done=done))
        return self._with(filters)

    def with_cache(self, batch: Batch, n_parts: int, n_jobs: int | None) -> Self:
        return self._with(self.fit.filters.with_cache(batch.take(self.rows), n_parts, n_jobs))

    def exclude_from_sums(self) -> Self:
        return self._with(replace(self.fit.filters, sample_key=np.full(len(self.rows), -1)))


def _continues(old: Batch, new: Batch) -> Array:
    """By series, whether no earlier value, regressor or neighbour's value was restated."""
    same = (new.first_step == old.first_step) & (new.length >= old.length)
    length = old.length * same
    same &= direct.same_runs(old.values, old.start, new.values, new.start, length)
    if old.neighbour_mean is not None:
        same &= direct.same_runs(
            old.neighbour_mean, old.start, new.neighbour_mean, new.start, length
        )
    if width := old.exog.shape[1]:
        same &= direct.same_runs(
            old.exog, old.exog_start * width, new.exog, new.exog_start * width, length * width
        )
    return same
