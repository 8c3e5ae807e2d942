"""Forecast integer-valued time series with RMINAR models and their relatives."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from sk_rminar._archive.migrations import old_modules as _old_modules

if TYPE_CHECKING:
    from sk_rminar._archive.files import load, save
    from sk_rminar._sktime.auto import AutoRMINARForecaster
    from sk_rminar._sktime.direct import DirectRMINARForecaster
    from sk_rminar._sktime.inar import INARForecaster
    from sk_rminar._sktime.ingarch import INGARCHForecaster
    from sk_rminar._sktime.mthingarch import MthINGARCHForecaster
    from sk_rminar._sktime.rminar import RMINARForecaster
    from sk_rminar._sktime.vector import VectorRMINARForecaster
    from sk_rminar.regression import RMINARRegressor
    from sk_rminar.regression._proba import RMINARProbaRegressor

__version__ = version("sk-rminar")
__all__ = [
    "AutoRMINARForecaster",
    "DirectRMINARForecaster",
    "INARForecaster",
    "INGARCHForecaster",
    "MthINGARCHForecaster",
    "RMINARForecaster",
    "RMINARProbaRegressor",
    "RMINARRegressor",
    "VectorRMINARForecaster",
    "load",
    "save",
]

_SUBMODULES = ("adapters", "evaluation", "interventions", "laws", "panel", "plotting", "process")
# The module of each public name.
_HOMES = {
    "AutoRMINARForecaster": "_sktime.auto",
    "DirectRMINARForecaster": "_sktime.direct",
    "INARForecaster": "_sktime.inar",
    "INGARCHForecaster": "_sktime.ingarch",
    "MthINGARCHForecaster": "_sktime.mthingarch",
    "RMINARForecaster": "_sktime.rminar",
    "RMINARProbaRegressor": "regression._proba",
    "RMINARRegressor": "regression",
    "VectorRMINARForecaster": "_sktime.vector",
    "load": "_archive.files",
    "save": "_archive.files",
}

_old_modules.install()


def __getattr__(name: str) -> Any:
    """Import on first use, so that the laws and processes do not wait for sktime."""
    if name in _SUBMODULES:
        return import_module(f"sk_rminar.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'sk_rminar' has no attribute {name!r}")
    return getattr(import_module(f"sk_rminar.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
