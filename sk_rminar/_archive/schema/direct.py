"""The records of the direct forecaster."""

from dataclasses import astuple
from typing import get_type_hints

import numpy as np

from sk_rminar._archive.kind import require, unknown
from sk_rminar._archive.record import check_range, record
from sk_rminar._archive.schema.fit import check_member, member_record
from sk_rminar._fit.part import Part
from sk_rminar._forecast.copula import ERROR_COMPONENTS, Copula
from sk_rminar._kernels import direct
from sk_rminar._models.auto.averaging import Blend
from sk_rminar._models.auto.selection import Selection
from sk_rminar._models.direct.aggregate import PanelAggregate
from sk_rminar._models.direct.filters import FilterCache, Filters, cache_layout
from sk_rminar._models.direct.learner import SharedFit
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.model import CONSTANT, DirectModel, FilterSettings
from sk_rminar._models.direct.predictive import DirectFit
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import MAX_PERIOD, N_PERIODS, Seasons
from sk_rminar._models.inputs.model import InputFit, InputModel


def _check_seasons(seasons: Seasons) -> None:
    n = len(seasons.periods)
    check_range("the number of periods", n, 1, N_PERIODS)
    check_range("a period", np.array(seasons.periods), 1 if n == 1 else 2, MAX_PERIOD)


def _check_model(model: DirectModel) -> None:
    tables = {"expert": direct.EXPERTS, "feature": direct.FEATURES, "output": direct.OUTPUTS}
    for what, table in tables.items():
        for name in sorted(set(getattr(model, f"{what}s")) - set(table)):
            raise unknown(f"the {what} {name!r}")
    is_whole = model.experts and CONSTANT in model.features
    require(is_whole, "the model lacks its experts or intercepts")
    for name in ("hidden", "weights", "calibration", "centre", "scale"):
        require(np.isfinite(getattr(model, name)).all(), f"{name} is not finite")
    require((model.scale > 0).all(), "scale is not positive")
    require(len(model.weights) == sum(model.hidden.shape), "weights is not by feature and unit")
    model.gate()  # which refuses any other shape that the kernel cannot read


def _check_scaling(scaling: Scaling) -> None:
    require((scaling.unit > 0).all() and (scaling.usual > 0).all(), "a unit is not positive")
    fits = scaling.inputs is None or len(scaling.inputs.size) == len(scaling.unit)
    require(fits, "inputs is not by series")


def _check_filters(filters: Filters) -> None:
    size = direct.state_size(filters.setup)  # which fails on settings of a wrong length
    if cache := filters.cache:
        require(cache.states.shape == (len(filters.sample_key), size), "states is of a wrong shape")
        check_range("aggregate_done", cache.aggregate_done, 0, len(filters.aggregate.steps))


@check_member.register
def _check_member(member: DirectMember, part: Part) -> None:
    filters = member.fit.filters
    inputs = filters.scaling.inputs
    columns = [source.column for source in inputs.model.basis.sources] if inputs else []
    columns += [] if filters.scaling.exposure is None else [filters.scaling.exposure]
    check_range("a regressor's column", np.array(columns), 0, len(part.panel.encoder.names) - 1)
    if filters.cache:
        check_range("done", filters.cache.done, 0, part.panel.batch.length[member.rows])


record(
    "FilterSettings",
    FilterSettings,
    get_type_hints(FilterSettings),
    check=lambda settings: require(
        (np.hstack(astuple(settings)) >= 0).all(), "a setting is negative"
    ),
)
record(
    "Copula",
    Copula,
    {"shares": f"float64[{len(ERROR_COMPONENTS)}]"},
    check=lambda c: require(
        c.shares.min() >= 0 and np.isclose(c.shares.sum(), 1), "the shares are wrong"
    ),
)
record(
    "DirectModel",
    DirectModel,
    {
        "filters": FilterSettings,
        **dict.fromkeys(["experts", "features", "outputs"], tuple[str, ...]),
        **dict.fromkeys(["centre", "scale"], "float64[feature]"),
        "hidden": "float32[feature, unit]",
        "weights": "float32[input, output]",
        "calibration": "float32[output]",
        "copula": Copula,
        "n_values": int,
        "effects": InputModel | None,
    },
    sizes=lambda model: {"feature": len(model.features), "output": len(model.outputs)},
    check=_check_model,
)
record("Seasons", Seasons, {"periods": tuple[float, ...]}, check=_check_seasons)
record(
    "Scaling",
    Scaling,
    {
        "signed": bool,
        "exposure": int | None,
        "inputs": InputFit | None,
        **dict.fromkeys(["unit", "usual"], "float64[series]"),
    },
    check=_check_scaling,
)
record(
    "PanelAggregate",
    PanelAggregate,
    {"key": int, "n_series": int, "steps": "int64[step]"}
    | dict.fromkeys(["values", "series_mean"], "float64[step]"),
    check=lambda own: require((np.diff(own.steps) > 0).all(), "the steps do not increase"),
)
record(
    "FilterCache",
    FilterCache,
    {"states": "float64[series, state]", "done": "int64[series]"}
    | {"aggregate_state": "float64[state]", "aggregate_done": int},
    stamp=lambda _: cache_layout(),
    is_cache=True,
)
record(
    "Filters",
    Filters,
    {"model": DirectModel, "seasons": Seasons, "scaling": Scaling, "aggregate": PanelAggregate}
    | {"sample_key": "int64[series]", "cache": FilterCache | None},
    sizes=lambda filters: {"series": len(filters.scaling.unit)},
    check=_check_filters,
)
record(
    "DirectFit",
    DirectFit,
    {
        "filters": Filters,
        "status": "int8[series]",
        "is_integer": "bool[series]",
        "n_known": "int64[series]",
    },
    sizes=lambda fit: {"series": len(fit.filters.sample_key)},
)
record(
    "SharedFit",
    SharedFit,
    {"signed": bool, "model": DirectModel, "seasons": Seasons, "effects": InputModel | None}
    | {"aggregate": PanelAggregate, "last_key": int},
)
record(
    "Blend",
    Blend,
    {"direct": list[SharedFit], "selection": Selection | None, "weight": float, "n_origins": int},
)
member_record("DirectMember", DirectMember, fit=DirectFit)
