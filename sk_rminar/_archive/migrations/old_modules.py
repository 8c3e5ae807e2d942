"""The modules that the pickles of earlier releases name, made when pickle asks for one.

``import sk_rminar`` imports this file, so it imports nothing slow.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PUBLIC = "sk_rminar"
_FORMAT1 = "sk_rminar._archive.migrations.format1"
_INSTANCE = f"{_FORMAT1}:OldInstance"
_RESULTS = "sk_rminar._fit.results"
_LAW = f"{_FORMAT1}:OldLaw"
# By old module and name: the module that has it now, with its new name after a colon.
MOVED: dict[str, dict[str, str]] = {
    "_saving": {"check_format": "sk_rminar._archive.versioned"},
    "estimation": {},
    "estimation._fitted": {"Fitted": _INSTANCE},
    "estimation._model": {"Model": _INSTANCE},
    "estimation._pooling": {"Pool": _INSTANCE},
    "estimation._structures": {"Structure": _INSTANCE},
    "forecasting": {},
    "forecasting._auto": {"AutoRMINARForecaster": _PUBLIC},
    "forecasting._calendar": {"Calendar": _INSTANCE},
    "forecasting._distribution": {"PredictiveDistribution": "sk_rminar._sktime.distribution"},
    "forecasting._inar": {"INARForecaster": _PUBLIC},
    "forecasting._ingarch": {"INGARCHForecaster": _PUBLIC},
    "forecasting._mthingarch": {"MthINGARCHForecaster": _PUBLIC},
    "forecasting._regressors": {"Encoder": _INSTANCE},
    "forecasting._results": {"Result": _INSTANCE},
    "forecasting._rminar": {"RMINARForecaster": _PUBLIC},
    "forecasting._table": {"Table": _INSTANCE},
    "inference": {},
    "inference._hypotheses": {"Estimate": _RESULTS, "HypothesisResult": _RESULTS},
    "inference._summary": {"Summary": _RESULTS},
    "prediction": {},
    "prediction._groups": {"Group": _FORMAT1},
    "prediction._law": {"Law": _LAW},
    "_engine": {},
    "_engine.inference": {},
    "_engine.inference.hypotheses": {"Estimate": _RESULTS, "HypothesisResult": _RESULTS},
    "_engine.inference.summary": {"Summary": _RESULTS},
    "_engine.prediction": {},
    "_engine.prediction.law": {"Law": _LAW},
    # A result of ``interventions.detect`` holds its calendar.
    "_data.calendar": {"Calendar": "sk_rminar._archive.migrations.format2:OldCalendar"},
    "_data.grids": dict.fromkeys(["MonthDays", "Timetable"], "sk_rminar._data.time.grids"),
    "_data.notation": {"Notation": "sk_rminar._data.time.notation"},
}
_MODULES = {f"sk_rminar.{module}": names for module, names in MOVED.items()}


class _Importer:
    """A finder and loader that makes each old module from the table ``MOVED``."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=not _MODULES[name])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own kind of module will do."""

    def exec_module(self, module: ModuleType) -> None:
        for name, place in _MODULES[module.__name__].items():
            home, _, new_name = place.partition(":")
            setattr(module, name, getattr(import_module(home), new_name or name))


def install() -> None:
    """Put the importer first, so that files left over from an old release are never found."""
    if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Importer())
