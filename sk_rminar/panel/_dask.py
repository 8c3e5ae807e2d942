"""The parts of a catalogue as the tasks of a Dask graph.

A series belongs to the part that a hash of its id names, so later rows find it. Results that are
kept stay on the workers with the tasks that made them, which is how a lost one is made again.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed
from dask.sizeof import sizeof

from sk_rminar._common import Array
from sk_rminar._data.frames import is_dask
from sk_rminar._data.long import LongReader
from sk_rminar._data.sales import Sales
from sk_rminar._fit.learner import Defer, Stepwise
from sk_rminar._models.catalogue.history import History
from sk_rminar._models.catalogue.shard import Shard
from sk_rminar._models.catalogue.streams import id_hashes
from sk_rminar.panel._site import Site

_PLACE = "__partition__"


@sizeof.register((History, Sales, Shard))
def _bytes_held(value: Any) -> int:
    """Dask spills and moves results by their size, and would take a record for a few bytes."""
    if is_dataclass(value):
        value = list(vars(value).values())
    return sum(map(_bytes_held, value)) if isinstance(value, list | tuple) else sizeof(value)


class _Sealed:
    """Dask would take a tuple or a dataclass apart, in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(sealed: _Sealed, *done: Any) -> Any:
    function, arguments = sealed.value
    results = iter(done)
    return function(*_replaced(arguments, _Sealed, lambda _: next(results)))


def _replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """With each item of this kind changed, in lists of any depth."""
    if type(value) is list:
        return [_replaced(item, kind, change) for item in value]
    return change(value) if isinstance(value, kind) else value


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    """The tasks that it waits for are passed one by one. Dask optimises the graph of each list."""
    waits: list[Delayed] = []
    blanks = _replaced(list(arguments), Delayed, lambda task: _Sealed(waits.append(task)))  # type: ignore[func-returns-value]
    name = getattr(function, "__name__", "task").strip("_")
    return delayed(_call, name=name, pure=False)(_Sealed((function, blanks)), *waits)


def _each(values: Any, work: Callable[..., Any]) -> Any:
    """``work`` on all the tasks among these values and lists of values, in one call."""
    tasks: list[Delayed] = []
    _replaced(list(values), Delayed, tasks.append)
    done = iter(work(*tasks))
    return tuple(_replaced(list(values), Delayed, lambda _: next(done)))


class DaskSite(Site):
    is_lazy = True

    def __init__(self, n_parts: int, indexed: bool = False) -> None:
        """``indexed`` says that the frame's divisions already keep each id in one partition."""
        self.n_parts = n_parts
        self.indexed = indexed

    @staticmethod
    def defer(function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(_task, function)

    @property
    def stepwise(self) -> Defer:
        return Stepwise(self.defer, lambda task: self.get(task)[0])

    def pieces(self, frame: Any) -> list[Any]:
        return list(frame.to_delayed())

    def split(self, frame: Any, id_col: Any) -> list[Any]:
        if frame is None or id_col not in frame.columns:
            return [frame] * self.n_parts
        if is_dask(frame):
            return self._shuffle(self.pieces(frame), frame._meta, id_col)
        place = _places(frame, id_col, self.n_parts)
        return [frame[place == k] for k in range(self.n_parts)]

    def whole_series(self, frame: Any, reader: LongReader, scattered: Any) -> list[Any]:
        """Only the rows of the ids that lie in more than one partition are moved."""
        pieces = self.pieces(frame)
        rows = self.defer(_rows)
        if self.indexed:
            return pieces
        moving = [rows(piece, reader.id_col, scattered, True) for piece in pieces]
        staying = [rows(piece, reader.id_col, scattered, False) for piece in pieces]
        return self._shuffle(moving, frame._meta, reader.id_col) + staying

    def _shuffle(self, pieces: list[Any], meta: pd.DataFrame, id_col: Any) -> list[Any]:
        """The place is the same for every frame, and does not rest on Dask's own hashing."""
        n = self.n_parts
        addressed = [delayed(_address)(piece, id_col, n) for piece in pieces]
        meta = meta.assign(**{_PLACE: np.int64(0)})
        frame = dd.from_delayed(addressed, meta=meta, verify_meta=False)
        if n == 1:
            return list(frame.repartition(npartitions=1).to_delayed())
        moved = frame.set_index(_PLACE, divisions=[*range(n), n - 1], shuffle_method="tasks")
        return [delayed(_unaddressed)(part) for part in moved.to_delayed()]

    def keep(self, *values: Any) -> tuple[Any, ...]:
        return _each(values, dask.persist)

    def get(self, *values: Any) -> tuple[Any, ...]:
        return _each(values, dask.compute)

    def frame(self, parts: list[Any], empty: Callable[[], pd.DataFrame], after: Any = None) -> Any:
        """Only the last partition waits for ``after``, so the others can be written and let go."""
        meta = empty()
        n = min(self.n_parts, len(parts))
        joined = [
            self.defer(_join)(meta, parts[k::n], after if k == n - 1 else None) for k in range(n)
        ]
        # Dask would turn objects into strings in the partitions, and so ids that are not text.
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(joined, meta=meta, verify_meta=False)


def _places(part: pd.DataFrame, id_col: Any, n: int) -> Array:
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    return (id_hashes(ids) % np.uint64(n)).astype(np.int64)[codes]


def _address(part: pd.DataFrame, id_col: Any, n: int) -> pd.DataFrame:
    return part.assign(**{_PLACE: _places(part, id_col, n)})


def _unaddressed(part: pd.DataFrame) -> pd.DataFrame:
    return part.reset_index(drop=True)


def _rows(part: pd.DataFrame, id_col: Any, scattered: Array, wanted: bool) -> pd.DataFrame:
    """The rows of the ids that lie in several partitions, or those of the rest."""
    if not len(scattered):
        return part.iloc[:0].copy() if wanted else part
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    # NumPy 2.0's look-up table, which it would choose for a single hash, overflows above 2**63.
    return part[np.isin(id_hashes(ids), scattered, kind="sort")[codes] == wanted]


def _join(empty: pd.DataFrame, frames: list[pd.DataFrame | None], after: Any) -> pd.DataFrame:
    found = [frame for frame in frames if frame is not None]
    if not found:
        return empty
    plain = {name: kind for name, kind in empty.dtypes.items() if kind != "category"}
    return dd.methods.concat(found, ignore_index=True).astype(plain)
