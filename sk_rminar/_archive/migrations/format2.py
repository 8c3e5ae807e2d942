"""From format 2, which held the attributes of estimators and of private classes, to format 3.

Each step changes one node in place, after the steps of the nodes within it.
"""

from collections.abc import Callable
from typing import Any
from zlib import crc32

import numpy as np

from sk_rminar._archive.estimators import STATE
from sk_rminar._archive.kind import KIND, Fields, node
from sk_rminar._archive.migrations import format2_direct, format2_inputs
from sk_rminar._data.time.calendar import Calendar

_KINDS = {
    "CatalogueMarks": "Marks",
    "CataloguePeers": "Peers",
    "DirectCopula": "Copula",
    "Member": "RecursiveMember",
    "Plan": "Selection",
    "Record": "CandidateScore",
}
# By old kind, the new names of its fields.
_FIELDS = {
    "Fitted": {"positive": "non_negative", "whole": "is_integer", "parameter_names": "stamp"}
    | {"dim_scale": "near_closed_threshold"},
    "Pool": {"whole": "is_integer", "parameter_names": "stamp"},
    "VectorFit": {"whole": "is_integer", "of_mean": "mean_roles", "of_variance": "variance_roles"}
    | {"evidence": "intercept_rows", "seen": "intercept_weight"},
    "VectorSharing": {"pull": "precision", "common_pull": "common_precision"},
    "VectorSpec": {"positive": "non_negative", "variance": "variance_name"},
}
_CLOSED_SHARE = 0.005  # of an open step's mean, which every closed phase had
# By attribute, its name among an estimator's state.
_STATE = {attribute: name for name, (attribute, _) in STATE.items()}


class OldCalendar:
    """Stands in for the calendar of a pickled result of ``detect``, and becomes today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_without(state, "settled"), clock_known=state["settled"])
        self.__class__ = Calendar  # type: ignore[assignment]


def upgrade(old: Fields) -> None:
    """Convert one node in place: its structure, then the names of its fields and of its kind."""
    kind = old[KIND]
    new = _STEPS[kind](old) if kind in _STEPS else old
    new = {_FIELDS.get(kind, {}).get(name, name): value for name, value in new.items()}
    new = new | {KIND: _KINDS.get(new[KIND], new[KIND])}
    old.clear()
    old.update(new)


def _without(old: Fields, *names: str) -> Fields:
    return {name: value for name, value in old.items() if name not in names}


def _calendar(old: Fields) -> Fields:
    """Split a calendar's one dictionary of JSON, whose anchor is a number, into records."""
    grid = old["grid"]
    freq = old["offset"] or grid["freq"]
    anchor: Any = np.array([grid["anchor"]], dtype=np.int64)
    if grid["kind"] == "datetime":
        anchor = node("pandas.datetimes", utc=anchor.view(f"M8[{grid['unit']}]"), zone=grid["zone"])
    elif grid["kind"] == "period":
        anchor = node("pandas.periods", ordinals=anchor, freq=freq)
    if isinstance(freq, dict) and KIND not in freq:
        freq = node(freq["kind"], **_with_tuples(_without(freq, "kind")))
    return node(
        "Calendar",
        **_without(grid, "kind", "name", "unit", "zone", "anchor", "freq", "notation", "settled"),
        clock_known=grid["settled"],
        anchor=node("pandas.Index", values=anchor, name=old["name"]),
        freq=freq,
        notation=node("Notation", **_with_tuples(grid["notation"])),
    )


def _with_tuples(value: Any) -> Any:
    """The same JSON, with a tuple for each list."""
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _fitted(old: Fields) -> Fields:
    """Add the fields that an old fit lacks. These values leave its forecasts as they were."""
    neutral = {
        "length": old["skip"].copy(),  # no sample to check the law against
        "n_nonzero": old["n_known"].copy(),
        "dim_scale": np.zeros(len(old["skip"])),
        "closed_share": np.full(len(old["skip"]), _CLOSED_SHARE),
    }
    return old | {name: value for name, value in neutral.items() if old.get(name) is None}


def _ensemble(members: Any) -> Fields:
    """Make an ensemble of a list of members, or of the two weighted lists of an average."""
    if isinstance(members, list):
        n_series = sum(len(member["rows"]) for member in members)
        members = {"own": members, "partners": [], "weight": np.ones(n_series)}
    weighted = [
        _without(member, "upper") | {"weight": weight[member["rows"]]}
        for side, weight in (("own", members["weight"]), ("partners", 1 - members["weight"]))
        for member in members[side]
    ]
    first = members["own"][0]
    holder = first["fit"]["spec"] if first[KIND] == "RecursiveMember" else first
    return node("Ensemble", members=weighted, upper=holder.get("upper"))


def _fitted_panel(old: Fields) -> Fields:
    """Make a forecaster's panel and members the one part of a fitted panel."""
    panel = old["panel"]
    ensemble = _ensemble(old["members"])
    for number, member in enumerate(ensemble["members"]):
        if member[KIND] == "DirectMember":  # each had an aggregate of its own
            member["fit"]["filters"]["aggregate"]["key"] = number
    steps, kinds, values = (np.zeros(0, kind) for kind in (np.int64, np.int8, float))
    marks = node("Marks", series=steps, step=steps, kind=kinds, sold=values, available=values)
    history = node(
        "History",
        panel=panel,
        last_row=panel["first"] + panel["known"] - 1,
        marks=marks,
        restated=np.zeros(len(panel["first"]), bool),
    )
    late = np.zeros(len(panel["first"]) * len(panel["values"]), bool)
    earlier = None if old["sample"] is panel else old["sample"]
    part = node(
        "Part", history=history, ensemble=ensemble, seed=old["seed"], late=late, earlier=earlier
    )
    return node("FittedPanel", state=None, parts=[part], seed=old["seed"])


def _aggregate(old: Fields, weights: Fields) -> Fields:
    """Make a panel aggregate, with one key for the fits of the same sign and weights, which shared it."""
    common = old["common"]
    return node(
        "PanelAggregate",
        key=2 * crc32(weights["weights"].tobytes()) + bool(old["setup"]["signed"]),
        n_series=old["n_series"],
        steps=common["steps"],
        values=common["values"],
        series_mean=common["means"],
    )


def _direct_fit(old: Fields) -> Fields:
    """Regroup a direct fit, and drop its filter states, which are a cache."""
    filters = node(
        "Filters",
        model=old["weights"],
        seasons=node("Seasons", periods=old["filters"]["setup"]["periods"]),
        scaling=old["filters"]["scaling"],
        aggregate=_aggregate(old["filters"], old["weights"]),
        sample_key=old["filters"]["key"],
    )
    return node(
        "DirectFit",
        filters=filters,
        status=old["status"],
        is_integer=old["whole"],
        n_known=old["n_known"],
    )


def _shared_fit(old: Fields) -> Fields:
    """Regroup what the series of a catalogue's direct fit share."""
    return node(
        "SharedFit",
        signed=old["setup"]["signed"],
        model=old["weights"],
        seasons=node("Seasons", periods=old["setup"]["periods"]),
        effects=format2_inputs.shared_effects(old["effects"]),
        aggregate=_aggregate(old, old["weights"]),
        last_key=old["last_key"],
    )


def _catalogue(form: Fields, commons: Fields, shards: list[Any], attributes: Fields) -> Fields:
    """Gather a ``PanelForecaster``'s shards and private attributes in a catalogue."""
    seed = commons["seed"]
    parts = [
        shard
        and node(
            "Part",
            history=shard["history"] | {KIND: "History", "restated": shard["restated"]},
            ensemble=_ensemble(shard["members"]),
            seed=seed,
            late=shard["late"],
        )
        for shard in shards
    ]
    state = commons["state"]
    if isinstance(state, dict) and state[KIND] == "dict":  # the direct forecaster's, by sign
        state = state["values"]
    return node(
        "Catalogue",
        config=node("PanelConfig", **_without(form, "origin"), library=form["origin"]),
        shared=_without(commons, "seed", "state") | {KIND: "SharedState"},
        fitted=node("FittedPanel", state=state, parts=parts, seed=seed),
        skipped=attributes.pop("_skipped"),
        part_files=attributes.pop("_part_names") or [] if "_part_names" in attributes else None,
    )


def _estimator(old: Fields) -> Fields:
    """Split an estimator's attributes into parameters, state and the rest."""
    attributes = _without(old["attributes"], "_folder")
    parameters = attributes.pop("_format_parameters", [])
    state = {new: attributes.pop(name) for name, new in _STATE.items() if name in attributes}
    if "format" in state:
        state["format"] = 3
    if "_commons" in attributes:
        held = [attributes.pop(name) for name in ("_form", "_commons", "_shards")]
        state["catalogue"] = _catalogue(held[0], held[1], held[2], attributes)
    return old | {"parameters": parameters, "attributes": attributes, "state": state}


_STEPS: dict[str, Callable[[Fields], Fields]] = {
    "Blend": lambda old: node(
        "Blend",
        direct=old["lessons"]["values"],
        selection=old["plan"],
        weight=old["weight"],
        n_origins=0,
    ),
    "Calendar": _calendar,
    "DirectCopula": lambda old: _without(old, "common"),
    "DirectFit": _direct_fit,
    "DirectLesson": _shared_fit,
    "DirectScaling": format2_inputs.scaling,
    "effect.holidays": format2_inputs.holidays,
    "DirectWeights": format2_direct.model,
    "Fitted": _fitted,
    "FittedPanel": _fitted_panel,
    "VectorSharing": lambda old: _without(old, "centre"),
    "estimator": _estimator,
}
