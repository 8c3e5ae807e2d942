"""An estimator as its parameters, its state, and any attributes that the user gave it."""

import inspect
from copy import deepcopy
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._archive.kind import Fields, Kind, require, unknown
from sk_rminar._archive.record import has_type
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._models.direct.model import DirectModel
from sk_rminar._models.recursive.fitting.pooling import Pool

PUBLIC_MODULES = ("sk_rminar", "sk_rminar.panel")
# By its name in a file: the attribute, and its type. An estimator has some of these.
STATE: dict[str, tuple[str, Any]] = {
    "fit": ("_fitted_panel", FittedPanel),
    "catalogue": ("_catalogue", Any),
    "pool": ("pool_", Pool | None),
    "pool_params": ("pool_params_", dict),
    "prior": ("prior_", DirectModel),
    "series_name": ("_series_name", Any),
    "format": ("format_version_", int),
    # What sktime keeps in a forecaster
    "stage": ("_state", str),
    "pretrained": ("_pretrained_attrs", Any),
    "horizon": ("_fh", Any),
    "cutoff": ("_cutoff", Any),
    "tags": ("_tags_dynamic", dict),
    "config": ("_config_dynamic", dict),
    "container": ("_y_metadata", dict),
    "last_container": ("_y_mtype_last_seen", str),
    "conversions": ("_converter_store_y", dict),
    "is_vectorized": ("_is_vectorized", bool),
    "y": ("_y", Any),
    "X": ("_X", Any),
    # The regressors
    **{name: (f"{name}_", float) for name in ("intercept", "intercept_var", "error_var")},
    **{name: (f"{name}_", np.ndarray) for name in ("coef", "coef_var", "feature_names_in")},
    **{name: (f"{name}_", pd.Series) for name in ("params", "stderr")},
    **{name: (f"{name}_", int) for name in ("n_iter", "n_features_in")},
    **{name: (f"_{name}", float) for name in ("base", "least_mean", "extra_variance", "softness")},
    "basis": ("_basis", np.ndarray),
}


def is_public(cls: Any) -> bool:
    """Whether it is one of our estimators, and not a user's subclass."""
    return isinstance(cls, type) and cls.__module__ in PUBLIC_MODULES


def public_class(name: str) -> Any:
    """Find one of our estimators by its public name."""
    for module in map(import_module, PUBLIC_MODULES):
        if name in module.__all__ and is_public(cls := getattr(module, name)):
            return cls
    raise unknown(f"the class {name!r}")


@cache
def _signature(cls: Any) -> dict[str, Any]:
    """The constructor's parameters, with their defaults."""
    given = list(inspect.signature(cls.__init__).parameters.values())[1:]
    return {p.name: p.default for p in given if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


@cache
def _default_attributes(cls: type) -> Fields:
    """The attributes of a new instance; or its defaults alone, if it needs an argument."""
    defaults = {k: v for k, v in _signature(cls).items() if v is not inspect.Parameter.empty}
    return vars(cls()) if len(defaults) == len(_signature(cls)) else defaults


def _our_base(model: Any) -> Any:
    """The nearest of our public classes that an estimator derives from."""
    return next(filter(is_public, type(model).__mro__), object)


def describe(model: Any) -> Fields:
    """Split an estimator's attributes into its state and the rest.

    The names of the parameters are listed too, so that a release can notice one that it lacks.
    """
    attributes = dict(vars(model))
    state = {name: attributes.pop(key) for name, (key, _) in STATE.items() if key in attributes}
    parameters = list(_signature(_our_base(model)))
    return {"parameters": parameters, "attributes": attributes, "state": state}


def restore(model: Any, parameters: list[str], attributes: Fields, state: Fields) -> Any:
    """Fill an empty estimator. What its constructor has gained since it was saved takes its default."""
    base = _our_base(model)
    for name in sorted(set(parameters) - _signature(base).keys()):
        raise unknown(f"the parameter {name!r}")
    for name, value in state.items():
        if name not in STATE:
            raise unknown(f"the state {name!r}")
        require(has_type(value, STATE[name][1]), f"{name} has a wrong type")
    if "coef" in state:
        fits = state["coef"].shape == (state["n_features_in"],)
        require(fits, "coef_ does not have an entry for each feature")
    saved = attributes | {STATE[name][0]: value for name, value in state.items()}
    defaults = {} if base is object else _default_attributes(base)
    vars(model).update(deepcopy({k: v for k, v in defaults.items() if k not in saved}) | saved)
    return model


def _read(name: str, parameters: list[str], attributes: Fields, state: Fields) -> Any:
    """Build an estimator of the public class with this name."""
    cls = public_class(name)
    for key in attributes:
        require(not inspect.isroutine(getattr(cls, key, None)), f"{key!r} would hide a method")
    return restore(cls.__new__(cls), parameters, attributes, state)


KIND = Kind(
    "estimator",
    lambda value: is_public(type(value)),
    lambda model: {"name": type(model).__name__, **describe(model)},
    _read,
    shared=True,
)
