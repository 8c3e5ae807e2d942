"""The number of the format, and the base class that makes an estimator pickle as plain state."""

from copy import deepcopy
from typing import Any, Self

import sk_rminar
from sk_rminar._archive import estimators
from sk_rminar._archive.codec import Reader, Writer, link, visit
from sk_rminar._archive.kind import KIND, Fields, Unreadable, node, reporting_damage
from sk_rminar._archive.migrations import format1, format2
from sk_rminar._atomic import LOCKS

FORMAT_VERSION = 3
# Keys of a pickle. The first release would accept any state with its own key, so that is not reused.
_FORMAT1_KEY = "_format"
_NUMBER = "_format_number"
_PARAMETERS = "_format_parameters"
_STATE = "_format_state"


def check_format(version: int) -> int:
    """Return a format's number, or refuse one that is newer than this release's."""
    if version > FORMAT_VERSION:
        raise Unreadable(
            f"This model was saved in format {version}, by a newer sk-rminar; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade sk-rminar to load it."
        )
    return version


def format_of(model: Any) -> int:
    """The number of the format to write for this estimator."""
    return max(vars(model).get("format_version_", FORMAT_VERSION), FORMAT_VERSION)


def upgrade(estimator: Fields, version: int) -> Fields:
    """Bring an estimator's linked node from this format to today's, in place."""
    if version < 3:
        visit(estimator, format2.upgrade)
    return estimator


class Versioned:
    """Makes an estimator pickle as plain state, which passes the same checks as a file.

    A pickle has a key for each attribute that is not state, so that a subclass can drop its own.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("sk_rminar.") and cls.__name__ in sk_rminar.__all__:
            cls.__module__ = "sk_rminar"  # the name that pickle writes

    def __getstate__(self) -> dict[str, Any]:
        with LOCKS.of(self):
            saved = estimators.describe(self)
        writer = Writer(for_pickle=True)
        items = {_PARAMETERS: saved["parameters"], _STATE: saved["state"], **saved["attributes"]}
        written = {key: writer.write(value) for key, value in items.items()}
        return {_NUMBER: format_of(self)} | written

    def __setstate__(self, state: dict[str, Any]) -> None:
        items = dict(state)
        with reporting_damage(f"this pickle of a {type(self).__name__}"):
            version = check_format(items.pop(_NUMBER, 1))
            if version == 1:
                del items[_FORMAT1_KEY]
            attributes = format1.upgrade(items) if version == 1 else link(items)
            saved = node(estimators.KIND.name, attributes=attributes)
            if version > 2:
                saved["parameters"] = saved["attributes"].pop(_PARAMETERS)
                saved["state"] = saved["attributes"].pop(_STATE)
            del upgrade(saved, version)[KIND]
            estimators.restore(self, **Reader().read(saved))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the attributes directly, unless a subclass has its own way with plain state."""
        cls = type(self)
        memo[id(self)] = copy = object.__new__(cls)
        if (cls.__getstate__, cls.__setstate__) == (Versioned.__getstate__, Versioned.__setstate__):
            vars(copy).update(deepcopy(vars(self.__copy__()), memo))
        else:
            copy.__setstate__(deepcopy(self.__getstate__(), memo))
        return copy

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        with LOCKS.of(self):
            vars(copy).update(vars(self))
        return copy
