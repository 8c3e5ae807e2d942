"""Calls that run one at a time on an estimator, and either finish or leave it as it was."""

import os
import threading
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])

# What sktime changes in place.
_EDITED = {"_converter_store_y", "_pretrained_attrs"}


class _Locks:
    """A lock for each estimator that is in use. It is kept outside, since estimators are copied."""

    def __init__(self) -> None:
        self.guard = threading.Lock()
        self.by_id: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def of(self, estimator: Any) -> Any:
        with self.guard:
            return self.by_id.setdefault(id(estimator), threading.RLock())


LOCKS = _Locks()
if hasattr(os, "register_at_fork"):  # a child has none of the threads that held a lock
    os.register_at_fork(after_in_child=partial(_Locks.__init__, LOCKS))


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
    """Make other threads wait for the method, and undo it if it raises or is interrupted."""

    @wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        with LOCKS.of(self):
            before = Snapshot(self)
            try:
                return method(self, *args, **kwargs)
            except BaseException:
                before.restore()
                raise

    return cast(Method, guarded)
