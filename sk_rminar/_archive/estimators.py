"""An estimator as its attributes. The public classes are found by name, when they are needed."""

import inspect
from copy import deepcopy
from functools import cache
from typing import Any

import sk_rminar
from sk_rminar._archive.kind import Fields, Kind, require, unknown

# The names of the constructor's parameters, by which a release notices one that it lacks.
_PARAMETERS = "_format_parameters"


def is_public(cls: Any) -> bool:
    """Whether it is one of our estimators, and not a user's subclass."""
    return isinstance(cls, type) and cls.__module__ in ("sk_rminar", "sk_rminar.panel")


@cache
def _signature(cls: Any) -> dict[str, Any]:
    """The constructor's parameters, with their defaults."""
    given = list(inspect.signature(cls.__init__).parameters.values())[1:]
    return {p.name: p.default for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


@cache
def _blank(cls: type) -> Fields:
    """The attributes of a new instance; or its defaults alone, if it needs an argument."""
    defaults = {k: v for k, v in _signature(cls).items() if v is not inspect.Parameter.empty}
    return vars(cls()) if len(defaults) == len(_signature(cls)) else defaults


def attributes_of(model: Any) -> Fields:
    ours = next(filter(is_public, type(model).__mro__), None)
    return {_PARAMETERS: list(_signature(ours)) if ours else [], **vars(model)}


def restore(model: Any, saved: Fields) -> None:
    """What the constructor has gained since the model was saved takes its default."""
    saved = dict(saved)
    parameters = saved.pop(_PARAMETERS, ())
    if ours := next(filter(is_public, type(model).__mro__), None):
        if extra := [name for name in parameters if name not in _signature(ours)]:
            raise unknown(f"the parameter {extra[0]!r}")
        saved |= deepcopy({k: v for k, v in _blank(ours).items() if k not in saved})
    vars(model).update(saved)


def _read(name: str, attributes: Fields) -> Any:
    cls: Any = getattr(sk_rminar, name) if name in sk_rminar.__all__ else None
    cls = sk_rminar.panel.PanelForecaster if name == "PanelForecaster" else cls
    if not is_public(cls):
        raise unknown(f"the class {name!r}")
    for key in attributes:
        require(not inspect.isroutine(getattr(cls, key, None)), f"{key!r} would hide a method")
    if "n_features_in_" in attributes and "coef_" in attributes:
        agree = attributes["coef_"].shape == (attributes["n_features_in_"],)
        require(agree, "coef_ does not have an entry for each feature")
    model = cls.__new__(cls)
    restore(model, attributes)
    return model


KIND = Kind(
    "estimator",
    lambda value: is_public(type(value)),
    lambda model: {"name": type(model).__name__, "attributes": attributes_of(model)},
    _read,
    shared=True,
)
