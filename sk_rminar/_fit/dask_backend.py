"""The parts of a panel as the tasks of a Dask graph. Dask is optional, so import this late.

Results that are persisted stay on the workers with the tasks that made them, which is how a lost
one is made again.
"""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from typing import Any

import dask
from dask.delayed import Delayed
from dask.sizeof import sizeof

from sk_rminar._data.history import History
from sk_rminar._data.long import Sales
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.part import Part


@sizeof.register((History, Sales, Part))
def _bytes_held(value: Any) -> int:
    """Dask spills and moves results by their size, and would take a record for a few bytes."""
    if is_dataclass(value):
        value = list(vars(value).values())
    return sum(map(_bytes_held, value)) if isinstance(value, list | tuple) else sizeof(value)


class _Placeholder:
    """Stands in a call for a task that it waits for."""


class _Call:
    """A function with its arguments, which Dask would otherwise take apart in search of tasks."""

    def __init__(self, function: Callable[..., Any], arguments: list[Any], keywords: list[str]):
        self.function = function
        self.arguments = arguments  # those by position, and those by keyword
        self.keywords = keywords

    def __call__(self, *results: Any) -> Any:
        args, values = _substitute(self.arguments, _Placeholder, iter(results))
        return self.function(*args, **dict(zip(self.keywords, values, strict=True)))


def _find_tasks(value: Any) -> list[Delayed]:
    if type(value) is list:
        return [task for item in value for task in _find_tasks(item)]
    return [value] if isinstance(value, Delayed) else []


def _substitute(value: Any, kind: type, replacements: Any) -> Any:
    """Put the next of the replacements for each item of this kind, in lists of any depth."""
    if type(value) is list:
        return [_substitute(item, kind, replacements) for item in value]
    return next(replacements) if isinstance(value, kind) else value


@dataclass(frozen=True)
class DaskBackend(Backend):
    is_lazy: bool = False

    def submit(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Handle:
        arguments = [list(args), list(kwargs.values())]
        call = _Call(function, _substitute(arguments, Delayed, iter(_Placeholder, None)), [*kwargs])
        named = args[0] if args and callable(args[0]) else function
        name = named.__name__.strip("_") if hasattr(type(named), "__code__") else "task"
        # The tasks are passed one by one, since Dask would optimise the graph of each list.
        return dask.delayed(call, name=name, pure=False)(*_find_tasks(arguments))

    def persist(self, *handles: Handle) -> tuple[Handle, ...]:
        return handles if self.is_lazy else self._run(dask.persist, list(handles))

    def compute(self, *handles: Handle) -> tuple[Any, ...]:
        return self._run(dask.compute, list(handles))

    def _run(self, run: Callable[..., Any], handles: list[Handle]) -> tuple[Any, ...]:
        return tuple(_substitute(handles, Delayed, iter(run(*_find_tasks(handles)))))
