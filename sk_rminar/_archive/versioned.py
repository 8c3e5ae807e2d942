"""The number of the format, and the base class that makes an estimator pickle as plain state."""

from copy import deepcopy
from typing import Any, Self

import sk_rminar
from sk_rminar._archive import format1
from sk_rminar._archive.codec import Reader, Writer
from sk_rminar._archive.estimators import attributes_of, restore
from sk_rminar._archive.kind import Unreadable

FORMAT_VERSION = 2
# The first release would accept any state that has its own key for the number, so that is not reused.
_KEY = "_format_number"
_FORMAT1_KEY = "_format"


def check_format(version: int) -> int:
    if version > FORMAT_VERSION:
        raise Unreadable(
            f"This model was saved in format {version}, by a newer sk-rminar; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade sk-rminar to load it."
        )
    return version


def format_of(model: Any) -> int:
    return max(vars(model).get("format_version_", FORMAT_VERSION), FORMAT_VERSION)


class Versioned:
    """The state has a key for each attribute, so that a subclass can drop or add its own."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("sk_rminar.") and cls.__name__ in sk_rminar.__all__:
            cls.__module__ = "sk_rminar"  # the name that pickle writes

    def __getstate__(self) -> dict[str, Any]:
        writer = Writer(for_pickle=True)
        state = {name: writer.write(value) for name, value in attributes_of(self).items()}
        return {_KEY: format_of(self), **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if _KEY not in state:
            del state[_FORMAT1_KEY]
            state = format1.convert(state)
        else:
            check_format(state.pop(_KEY))
            state = Reader().read(state)
        if "format_version_" in state:
            state["format_version_"] = FORMAT_VERSION
        restore(self, state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy needs no plain state, unless a subclass has its own way with that."""
        cls = type(self)
        memo[id(self)] = copy = object.__new__(cls)
        if (cls.__getstate__, cls.__setstate__) == (Versioned.__getstate__, Versioned.__setstate__):
            vars(copy).update(deepcopy(vars(self), memo))
        else:
            copy.__setstate__(deepcopy(self.__getstate__(), memo))
        return copy

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy
