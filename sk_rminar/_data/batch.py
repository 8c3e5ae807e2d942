"""A ragged batch of series, and what one scan of its values tells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._compile import kernel, map_blocks, vectorised
from sk_rminar._data.calendar import Calendar


def frozen(array: Array) -> Array:
    """A read-only view: kernels cannot change the data, and compile for one type of array."""
    view = np.ascontiguousarray(array, dtype=np.float64).view()
    view.flags.writeable = False
    return view


class Context(NamedTuple):
    """What a model must know of the data to name its effects: the regressors, and the calendar."""

    regressors: tuple[str, ...] = ()
    calendar: Calendar = Calendar(pd.Index([0]), 0)


@dataclass(frozen=True)
class Batch:
    """Windows ``values[start[i]:stop[i]]``. They may overlap, so a backtest copies nothing.

    NaN is an unknown value. ``phase`` is the time step of each window's first point, and
    ``exog_start`` its first row in ``exog``. ``weights`` is empty, or aligned with ``values``.
    """

    values: Array
    start: Array
    stop: Array
    phase: Array
    exog: Array
    exog_start: Array
    weights: Array = field(default_factory=lambda: np.empty(0))
    context: Context = Context()

    @classmethod
    def from_rows(cls, rows: Array, exog: Array | None = None) -> "Batch":
        """One series per row of a matrix, all with the same regressors."""
        rows = np.atleast_2d(np.asarray(rows, dtype=np.float64))
        start = np.arange(len(rows)) * rows.shape[1]
        zero = np.zeros_like(start)
        exog = np.empty((0, 0)) if exog is None else exog
        return cls(rows.ravel(), start, start + rows.shape[1], zero, exog, zero)

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """A compact copy of all these batches' windows."""
        length = np.concatenate([batch.length for batch in batches])
        values = [batch.values[ragged_range(batch.start, batch.length)] for batch in batches]
        exog = [
            b.exog[ragged_range(b.exog_start, b.length)] if b.exog.shape[1] else b.exog[:0]
            for b in batches
        ]
        start, phase = (
            np.cumsum(length) - length,
            np.concatenate([batch.phase for batch in batches]),
        )
        return cls(
            np.concatenate(values),
            start,
            start + length,
            phase,
            np.concatenate(exog),
            start,
            context=batches[0].context,
        )

    def __len__(self) -> int:
        return len(self.start)

    @property
    def length(self) -> Array:
        return self.stop - self.start

    def take(self, rows: Array | slice) -> "Batch":
        """The chosen windows, over the same values."""
        return replace(
            self,
            start=self.start[rows],
            stop=self.stop[rows],
            phase=self.phase[rows],
            exog_start=self.exog_start[rows],
        )

    def window(self, skip: Array | int, length: Array) -> "Batch":
        """The ``length`` points of each window that follow its first ``skip``."""
        start = self.start + skip
        return replace(
            self,
            start=start,
            stop=start + length,
            phase=self.phase + skip,
            exog_start=self.exog_start + skip,
        )


class Survey(NamedTuple):
    """Facts about the known values of each window."""

    n_known: Array
    mean: Array
    signed: Array
    constant: Array
    whole: Array
    leading_gaps: Array
    leading_zeros: Array
    typical: Array


def survey(batch: Batch, n_jobs: int | None = None) -> Survey:
    """Scan every window once."""
    out = np.empty((len(batch), len(Survey._fields)))
    values, weights = frozen(batch.values), frozen(batch.weights)

    def work(lo: int, hi: int) -> None:
        _survey(values, weights, batch.start[lo:hi], batch.stop[lo:hi], out[lo:hi])

    map_blocks(work, batch.length + 50, n_jobs)
    count, mean, signed, constant, whole, gaps, zeros, typical = np.ascontiguousarray(out.T)
    count, gaps, zeros = (column.astype(np.int64) for column in (count, gaps, zeros))
    return Survey(count, mean, signed > 0, constant > 0, whole > 0, gaps, zeros, typical)


@vectorised
def _tally(y: Array, first: float) -> tuple[int, float, int, int, int]:
    count = negative = fractional = different = 0
    total = 0.0
    for t in range(len(y)):
        known = y[t] == y[t]
        value = y[t] if known else first
        count += known
        total += y[t] if known else 0.0
        negative += value < 0.0
        fractional += value != np.floor(value)
        different += value != first
    return count, total, negative, fractional, different


@kernel
def _survey(values: Array, weights: Array, start: Array, stop: Array, out: Array) -> None:
    for i in range(len(start)):
        y = values[start[i] : stop[i]]
        gaps = 0
        while gaps < len(y) and np.isnan(y[gaps]):
            gaps += 1
        zeros = gaps
        while zeros < len(y) and not abs(y[zeros]) > 0.0:
            zeros += 1
        count, total, negative, fractional, different = _tally(y, y[gaps] if gaps < len(y) else 0.0)
        logs = mass = 0.0
        if fractional:  # the geometric mean is a scale that heavy tails do not inflate
            for t in range(len(y)):
                if abs(y[t]) > 0.0:
                    weight = weights[start[i] + t] if len(weights) else 1.0
                    logs += weight * np.log(abs(y[t]))
                    mass += weight
        out[i, 0] = count
        out[i, 1] = total / count if count else np.nan
        out[i, 2] = negative > 0
        out[i, 3] = different == 0
        out[i, 4] = fractional == 0
        out[i, 5] = gaps
        out[i, 6] = zeros
        out[i, 7] = np.exp(logs / mass) if mass else 1.0
