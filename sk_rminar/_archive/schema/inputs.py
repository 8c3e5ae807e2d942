"""The records of the model of known inputs."""

from typing import get_type_hints

import numpy as np

from sk_rminar._archive.kind import require, unknown
from sk_rminar._archive.record import check_range, record
from sk_rminar._models.direct.seasons import MAX_PERIOD
from sk_rminar._models.inputs.days import DaySets
from sk_rminar._models.inputs.model import ErrorModel, InputFit, InputModel
from sk_rminar._models.inputs.sources import TRANSFORMS, Source
from sk_rminar._models.inputs.terms import MODIFIERS, OTHER_DAYS, Basis, Term, Week


def _check_basis(basis: Basis) -> None:
    week = basis.week
    check_range("the week", np.array([week.day, week.n_days, week.period]), 1, MAX_PERIOD)
    check_range("a day off", np.array(week.other_days), 0, week.n_days - 1)
    check_range("a term's source", basis.source_of, 0, len(basis.input_of) - 1)
    for source in basis.sources:
        if source.transform not in TRANSFORMS:
            raise unknown(f"the transform {source.transform!r}")
        is_inside = source.column >= 0 and len(source.weekly) in (0, week.period)
        require(is_inside, "a source is out of range")
    for term in basis.terms:
        if term.modifier not in (None, *MODIFIERS):
            raise unknown(f"the modifier {term.modifier!r}")
        require(0 <= term.first_lag <= term.last_lag <= MAX_PERIOD, "a lag is out of range")
        require(term.modifier not in OTHER_DAYS[len(week.other_days) :], "a day off is missing")


def _sizes(model: InputModel) -> dict[str, int]:
    basis = model.basis
    sizes = {"term": len(basis.terms), "source": len(basis.sources), "phase": basis.week.period}
    return sizes | {"feature": 2 * len(basis.first_sources), "direction": len(model.directions)}


for cls in (Source, Term, Week, ErrorModel):
    record(f"Input{cls.__name__}", cls, get_type_hints(cls))
record("InputBasis", Basis, get_type_hints(Basis), check=_check_basis)
record(
    "DaySets",
    DaySets,
    {name: get_type_hints(DaySets)[name] for name in ("kinds", "days", "holidays", "n_rules")},
    check=lambda own: require(
        len(own.kinds) == len(own.days) == len(own.n_rules or own.days) > 0, "days is not by kind"
    ),
)
record(
    "InputModel",
    InputModel,
    get_type_hints(InputModel)
    | {"coef": "float64[term]", "covariance": "float64[term, term]", "season": "float64[phase]"}
    | {"directions": "float64[direction, term]", "between_series": "float64[direction]"}
    | {"between_times": "float64[feature]"},
    sizes=_sizes,
)
record(
    "InputFit",
    InputFit,
    {"model": InputModel, "centre": "float64[series, source]", "profile": "float64[series, phase]"}
    | {
        "coef": "float64[series, term]",
        "variance": "float64[series, direction]",
        "size": "float64[series]",
    },
    sizes=lambda fit: _sizes(fit.model),
)
