"""Calls that either finish or leave their estimator as it was."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])

# What sktime changes in place.
_EDITED = {"_converter_store_y", "_pretrained_attrs"}


class Snapshot:
    """An estimator's attributes. Fits are replaced and never edited, so a shallow copy will do."""

    def __init__(self, estimator: Any) -> None:
        self.held = vars(estimator)
        self.saved = self.held.copy()
        for name in _EDITED & self.held.keys():
            self.saved[name] = self.held[name].copy()
        self.random = self.held.get("random_state")
        self.position = cast(Any, None)
        if isinstance(self.random, np.random.Generator):
            self.position = self.random.bit_generator.state
        elif isinstance(self.random, np.random.RandomState):
            self.position = self.random.get_state(legacy=False)

    def restore(self) -> None:
        self.held.update(self.saved)
        for name in self.held.keys() - self.saved.keys():
            del self.held[name]
        if isinstance(self.random, np.random.Generator):
            self.random.bit_generator.state = self.position
        elif isinstance(self.random, np.random.RandomState):
            self.random.set_state(self.position)


def atomic(method: Method) -> Method:
    """Undo what the method did to its estimator if it raises or is interrupted."""

    @wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = Snapshot(self)
        try:
            return method(self, *args, **kwargs)
        except BaseException:
            before.restore()
            raise

    return cast(Method, guarded)
