"""Values that a model's parameters rule out, whatever the model."""

import numpy as np

from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Upper
from sk_rminar._spec.effects.regressors import Regressors


def check_counts(panel: Panel, parameter: str) -> None:
    values = panel.values.reshape(-1)
    for at in np.flatnonzero((values < 0) | (values > np.floor(values)))[:1]:
        raise ValueError(
            f"y has a value that is no count ({panel.value_at(at)}), but {parameter} is for counts. "
            f"Correct the value, or leave out {parameter}."
        )


def check_upper(panel: Panel, upper: Upper) -> None:
    if upper is None:
        return
    check_counts(panel, "upper")
    if isinstance(upper, str):
        limit = panel.exog[:, panel.context.regressors.index(upper)]
        for at in np.flatnonzero((limit < 0) | (limit > np.floor(limit)))[:1]:
            raise ValueError(
                f"The column {upper!r} of upper is {limit[at]:g} where y is {panel.value_at(at)}. "
                "Use whole numbers from 0 up, or NaN where it is unknown."
            )
    else:
        limit = np.full(panel.values.shape[1], upper)
    for at in np.flatnonzero(panel.values > limit)[:1]:
        raise ValueError(
            f"y has a value ({panel.value_at(at)}) above its upper bound of {limit[at % len(limit)]:.15g}. "
            "Correct the value, or raise upper."
        )


def check_exposure(panel: Panel, regressors: Regressors) -> None:
    if regressors.exposure is None:
        return
    exposure = panel.exog[:, regressors.exposure_column]
    name = regressors.exposure
    for at in np.flatnonzero(exposure < 0)[:1]:
        raise ValueError(
            f"The exposure {name!r} is negative ({exposure[at]:g}) where y is {panel.value_at(at)}. "
            "Use 0 where nothing could be counted, or NaN where it is unknown."
        )
    for at in np.flatnonzero((exposure == 0) & (np.abs(panel.values) > 0))[:1]:
        raise ValueError(
            f"y is not zero ({panel.value_at(at)}) where the exposure {name!r} is zero. "
            "Correct one of them, or set the exposure to NaN if it is unknown."
        )
