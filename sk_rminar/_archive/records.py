"""Our own dataclasses and named tuples, stored by the names of their fields.

To store a new class, add it to ``RECORDS``. Give a new field a default, which earlier files take.
"""

from dataclasses import fields, replace
from functools import cache, partial
from typing import Any

from pandas.tseries.offsets import BaseOffset

from sk_rminar._archive import parameters
from sk_rminar._archive.kind import Fields, Kind, Unstorable, require, unknown
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.state import write_freq
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.members import Averaged, Choice, Member, Record
from sk_rminar._models.auto.automatic import Plan
from sk_rminar._models.auto.averaging import Blend
from sk_rminar._models.catalogue.borrowing import Peers
from sk_rminar._models.catalogue.history import History
from sk_rminar._models.catalogue.marks import Marks
from sk_rminar._models.catalogue.shard import Commons, Shard
from sk_rminar._models.direct.common import Common
from sk_rminar._models.direct.copula import Copula
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.learner import Lesson
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.periods import Setup
from sk_rminar._models.direct.regression import Weights
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.vector.blocks import Sharing
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import Centres
from sk_rminar._models.vector.learner import VectorMember
from sk_rminar._models.vector.links import Links
from sk_rminar._models.vector.spec import VectorSpec
from sk_rminar._spec.dynamics import Dynamics
from sk_rminar._spec.effects import EFFECTS
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.observations import OBSERVATIONS
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._spec.variance import Structure

# A key is the name in files, and stays when its class is renamed.
RECORDS: dict[str, type] = {
    "Averaged": Averaged,
    "Blend": Blend,
    "CatalogueCommons": Commons,
    "CatalogueHistory": History,
    "CatalogueMarks": Marks,
    "CataloguePeers": Peers,
    "CatalogueShard": Shard,
    "Choice": Choice,
    "DirectCommon": Common,
    "DirectCopula": Copula,
    "DirectFilters": Filters,
    "DirectFit": DirectFit,
    "DirectLesson": Lesson,
    "DirectMember": DirectMember,
    "DirectScaling": Scaling,
    "DirectSetup": Setup,
    "DirectWeights": Weights,
    "Dynamics": Dynamics,
    "Encoder": Encoder,
    "Fitted": Fitted,
    "FittedPanel": FittedPanel,
    "Member": Member,
    "Method": Method,
    "Panel": Panel,
    "Plan": Plan,
    "Pool": Pool,
    "Record": Record,
    "Regressors": Regressors,
    "Spec": Spec,
    "Structure": Structure,
    "VectorCentres": Centres,
    "VectorFit": VectorFit,
    "VectorLinks": Links,
    "VectorMember": VectorMember,
    "VectorSharing": Sharing,
    "VectorSpec": VectorSpec,
}
_NAMES = "parameter_names"
_FILE_NAMES = {"non_negative": "positive", "is_integer": "whole"}


def field_names(cls: Any) -> tuple[str, ...]:
    return cls._fields if issubclass(cls, tuple) else tuple(f.name for f in fields(cls) if f.init)


def _in_file(cls: type, name: str) -> str:
    return name if cls is Structure else _FILE_NAMES.get(name, name)


def _write(record: Any) -> Fields:
    saved = {_in_file(type(record), n): getattr(record, n) for n in field_names(type(record))}
    if type(record) in parameters.ARRAYS:
        saved[_NAMES] = parameters.names_of(record.spec)
    return saved


def _read(cls: type, /, **saved: Any) -> Any:
    attribute = {_in_file(cls, name): name for name in field_names(cls)}
    saved = {attribute.get(name, name): value for name, value in saved.items()}
    if cls in parameters.ARRAYS:
        names = saved.pop(_NAMES)
        saved = parameters.matched(cls, saved, names)
    if extra := sorted(saved.keys() - set(field_names(cls))):
        raise unknown(f"the field {extra[0]!r} of {cls.__name__}")
    return cls(**saved)


def _write_calendar(calendar: Calendar) -> Fields:
    """Its own state has the times. The name and the offset are also kept exactly as they were."""
    try:
        grid = calendar.to_state() | {"name": None}
    except ValueError as error:
        raise Unstorable(f"a calendar that has no plain form ({error})") from None
    offset = calendar.freq if isinstance(calendar.freq, BaseOffset) else None
    return {"grid": grid, "name": calendar.anchor.name, "offset": offset}


def _read_calendar(grid: Fields, name: Any, offset: BaseOffset | None) -> Calendar:
    calendar = Calendar.from_state(grid)
    if offset is not None:
        require(write_freq(offset) == write_freq(calendar.freq), "a calendar has two frequencies")
        calendar = replace(calendar, freq=offset)
    return replace(calendar, anchor=calendar.anchor.set_names([name]))


@cache
def _kind(name: str, cls: type) -> Kind:
    return Kind(name, cls, _write, partial(_read, cls), shared=True)


def record_kinds() -> list[Kind]:
    """With the effects and laws that their tables hold now."""
    tables: dict[str, Any] = {"": RECORDS, "effect.": EFFECTS, "law.": OBSERVATIONS}
    return [
        Kind("Calendar", Calendar, _write_calendar, _read_calendar, shared=True),
        *(_kind(prefix + name, cls) for prefix in tables for name, cls in tables[prefix].items()),
    ]
