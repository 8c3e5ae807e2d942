"""The values of sktime that a forecaster holds. Its modules are imported only to read one."""

from importlib import import_module
from typing import Any

from sk_rminar._archive.kind import Fields, Kind, require

_SPLITTERS = (
    *("CutoffSplitter", "CutoffFhSplitter", "ExpandingCutoffSplitter", "ExpandingGreedySplitter"),
    *("ExpandingWindowSplitter", "ExpandingSlidingWindowSplitter", "ForecastingHorizonSplitter"),
    *("InstanceSplitter", "SameLocSplitter", "SingleWindowSplitter", "SlidingGreedySplitter"),
    *("SlidingWindowSplitter", "TemporalTrainTestSplitter", "TestPlusTrainSplitter"),
)


def _is_one_of(*names: str) -> Any:
    """A test for sktime's classes of these names, which needs no import of them."""
    return lambda v: type(v).__name__ in names and type(v).__module__.startswith("sktime.")


def _read_splitter(name: str, params: Fields) -> Any:
    require(name in _SPLITTERS, f"{name!r} is not a splitter")
    return getattr(import_module("sktime.split"), name)(**params)


def _write_horizon(fh: Any) -> Fields:
    # The public ``freq`` is text, which has lost a custom offset's holidays.
    freq = getattr(fh, "_freq", fh.freq)
    return {"values": fh.to_pandas(), "is_relative": fh.is_relative, "freq": freq}


def _read_horizon(values: Any, is_relative: bool, freq: Any) -> Any:
    return import_module("sktime.forecasting.base").ForecastingHorizon(values, is_relative, freq)


KINDS = (
    Kind(
        "sktime.splitter",
        _is_one_of(*_SPLITTERS),
        lambda cv: {"name": type(cv).__name__, "params": cv.get_params(deep=False)},
        _read_splitter,
    ),
    Kind("sktime.horizon", _is_one_of("ForecastingHorizon"), _write_horizon, _read_horizon),
    # sktime notes the kind of each column as a member of a private IntEnum, which equals its number.
    Kind("sktime.column", _is_one_of("DtypeKind"), lambda v: {"code": int(v)}, lambda code: code),
)
