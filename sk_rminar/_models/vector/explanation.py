"""The effects of a vector model, switched on one at a time."""

from collections.abc import Iterator

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast import stages
from sk_rminar._models.recursive.forecasting.explanation import columns_titled, one_cycle
from sk_rminar._models.vector.recursion import VectorRecursion


def staged_recursions(full: VectorRecursion, ends: Array) -> Iterator[tuple[int, VectorRecursion]]:
    """Each stage that has an effect, with a recursion that lacks the later ones from ``ends`` on."""
    fit = full.fit
    spec = fit.spec
    grid = full.grid
    given = grid.design(spec, fit.centres)
    times = np.arange(grid.y.shape[1])
    ahead = times >= ends[:, None]
    column = spec.regressors.exposure_column
    is_season = columns_titled(spec, "season")
    is_holiday = columns_titled(spec, "holidays")
    own = given._replace(regressors=given.regressors.copy(), calendar=given.calendar.copy())
    for series, end in enumerate(ends.tolist()):
        if end and own.regressors.shape[1]:
            past = given.regressors[series, :, min(grid.offset[series], end - 1) : end]
            median = np.quantile(past, 0.5, axis=1, method="lower", keepdims=True)
            own.regressors[series, :, end:] = median
    if column >= 0:
        usual = fit.centres.regressors[:, [column]] / fit.centres.exposure
        exposure = np.where(ahead, usual, own.exposure)
        own = own._replace(exposure=exposure, closed=own.closed & ~ahead)
    future = ends.max()  # the series share the calendar's columns
    own.calendar[is_season | is_holiday, future:] = 0.0
    mean_season = np.ones((len(fit), 1))
    if spec.non_negative and is_season.any():
        cycle = spec.columns(grid.calendar, one_cycle(spec, grid.calendar))[is_season]
        effect = fit.theta[:, spec.layout.calendar][:, is_season] @ cycle
        mean_season = np.exp(effect).mean(axis=1, keepdims=True)
    flat = own._replace(exposure=own.exposure * np.where(times >= future, mean_season, 1.0))
    yield stages.LEVEL, VectorRecursion(fit, grid, flat)
    own.calendar[is_season] = given.calendar[is_season]
    yield stages.SEASON, VectorRecursion(fit, grid, own)
    for k in range(own.regressors.shape[1]):
        own.regressors[:, k] = given.regressors[:, k]
        yield stages.FIRST_REGRESSOR + k + (0 <= column <= k), VectorRecursion(fit, grid, own)
    if is_holiday.any():
        yield stages.HOLIDAYS, VectorRecursion(fit, grid, own._replace(calendar=given.calendar))
    yield stages.EXPOSURE, full
