"""The columns of ``explain``."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sk_rminar._common import Array, check_memory
from sk_rminar._data.regressors import distinct_names
from sk_rminar._fit import report
from sk_rminar._fit.part import Part
from sk_rminar._forecast import stages
from sk_rminar._forecast.predictive import Predictive
from sk_rminar._progress import blocks
from sk_rminar._spec.upper import exposure_of

_VALUES_AT_ONCE = 2_000_000  # of the stages, and of the history that gives the usual regressors
_BYTES_PER_VALUE = 24  # of the result, with its copies


def calendar_inputs(part: Part) -> set[str]:
    """Which of "holidays" and "dates" some member has."""
    titles = {e.title for member in part.ensemble.members for e in member.calendar_effects}
    return titles & stages.BY_TITLE.keys()


def column_stages(
    forecaster: Any, places: dict[Any, slice], calendar: Collection[str], keys: Collection[Any] = ()
) -> dict[Any, int]:
    """By column of the result, but for the mean, the stage that it ends with.

    ``places`` are the encoder's. A name that ``keys`` or the result itself has gets the prefix "x_".
    """
    exposure = exposure_of(*(getattr(forecaster, name, None) for name in ("exposure", "upper")))
    exposures = [name for name in places if np.isscalar(exposure) and _same(name, exposure)]
    first = {"level": stages.LEVEL, "season": stages.SEASON}
    last = {title: stage for title, stage in stages.BY_TITLE.items() if title in calendar}
    last |= {"exposure": stages.EXPOSURE} if exposures else {}
    reserved = {*first, *stages.BY_TITLE, "exposure", "mean", *keys}
    inputs = {
        _unused(name, reserved, places): stages.FIRST_REGRESSOR + int(place.stop) - 1
        for name, place in places.items()
        if name not in exposures
    }
    found = first | inputs | last
    return {_unused(name, keys, found): stage for name, stage in found.items()}


def _same(name: Any, other: Any) -> bool:
    return distinct_names([name]) == distinct_names([other])


def _unused(name: Any, taken: Collection[Any], others: Collection[Any]) -> Any:
    new = name
    while new in taken or (new != name and new in others):
        new = f"x_{new}"
    return new


def explain(
    part: Part,
    forecast: Predictive,
    series: Array,
    columns: dict[Any, int],
    borrows: Array | bool = False,
) -> dict[Any, Array]:
    """Each of the ``column_stages`` and then the mean, by case and step. ``series`` is by case."""
    n_cases, width = forecast.steps.shape
    batch = part.panel.batch
    check_memory(float(n_cases) * width * (len(columns) + 1) * _BYTES_PER_VALUE, "The explanations")
    adds = np.zeros(len(batch), dtype=bool)
    for member in part.ensemble.members:
        adds[member.rows] |= ~member.fit.non_negative
    is_quantity = stages.is_quantity(batch)
    out = np.empty((n_cases, width, len(columns) + 1))
    size = _VALUES_AT_ONCE // (stages.n_stages(batch) * (width + int(batch.length.max()))) + 1
    for cases in blocks(n_cases, size, "Explaining"):
        block = forecast if len(cases) == n_cases else forecast.take(cases)
        with np.errstate(over="ignore", invalid="ignore"):  # callers report what is not finite
            out[cases, :, -1] = block.mean()
            chosen = block.stages()[..., list(columns.values())]
            has_factors = is_quantity[series[cases]] & (chosen >= 0).all(axis=(1, 2))
            out[cases, :, :-1] = stages.shares(chosen, adds[series[cases]] & ~has_factors)
    report.warn_if_implausible(forecast, out[..., -1], "means", borrows)
    return {name: out[..., k] for k, name in enumerate([*columns, "mean"])}
