"""Forecast integer-valued time series with RMINAR models and their relatives."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sk_rminar._sktime.auto import AutoRMINARForecaster
    from sk_rminar._sktime.inar import INARForecaster
    from sk_rminar._sktime.ingarch import INGARCHForecaster
    from sk_rminar._sktime.mthingarch import MthINGARCHForecaster
    from sk_rminar._sktime.rminar import RMINARForecaster
    from sk_rminar.regression import RMINARRegressor

__version__ = version("sk-rminar")
__all__ = [
    "AutoRMINARForecaster",
    "INARForecaster",
    "INGARCHForecaster",
    "MthINGARCHForecaster",
    "RMINARForecaster",
    "RMINARRegressor",
]

_SUBMODULES = ("evaluation", "laws", "panel", "plotting", "process")


def __getattr__(name: str) -> Any:
    """Import on first use, so that the laws and processes do not wait for sktime."""
    if name in _SUBMODULES:
        return import_module(f"sk_rminar.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'sk_rminar' has no attribute {name!r}")
    stem = "auto" if name.startswith("Auto") else name.removesuffix("Forecaster").lower()
    home = "regression" if name.endswith("Regressor") else f"_sktime.{stem}"
    return getattr(import_module(f"sk_rminar.{home}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
