"""A ragged batch of series, and what one scan of its values tells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._kernels import scans
from sk_rminar._threads import map_blocks


class Context(NamedTuple):
    """What a model must know of the data to name its terms: regressors, calendar and series."""

    regressors: tuple[str, ...] = ()
    calendar: Calendar = Calendar(pd.Index([0]), 0)
    labels: pd.Index = pd.Index([])  # of the whole panel's series, whichever a batch has taken


@dataclass(frozen=True)
class Batch:
    """Windows ``values[start[i]:stop[i]]``. They may overlap, so a backtest copies nothing.

    NaN is an unknown value. ``first_step`` is the time step of each window's first point, and
    ``exog_start`` its first row in ``exog``. ``weights``, if any, are aligned with ``values``, and so
    is ``neighbour_mean``, the mean of each series' neighbours at the same time.
    """

    values: Array
    start: Array
    stop: Array
    first_step: Array
    exog: Array
    exog_start: Array
    weights: Array | None = None
    context: Context = Context()
    neighbour_mean: Array | None = None

    def __post_init__(self) -> None:
        """Kernels take contiguous arrays of one type."""
        for name in ("values", "exog", "start", "stop", "exog_start"):
            kind = np.float64 if name in ("values", "exog") else np.int64
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))

    @classmethod
    def from_rows(cls, rows: Array, exog: Array | None = None) -> "Batch":
        """Make a batch with a series for each row of a matrix, all with the same regressors."""
        rows = np.atleast_2d(np.asarray(rows, dtype=np.float64))
        start = np.arange(len(rows)) * rows.shape[1]
        zero = np.zeros_like(start)
        exog = np.empty((0, 0)) if exog is None else exog
        return cls(rows.ravel(), start, start + rows.shape[1], zero, exog, zero)

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        """Copy the windows of several batches into one compact batch."""
        length = np.concatenate([batch.length for batch in batches])
        points = [(batch, ragged_range(batch.start, batch.length)) for batch in batches]
        values = [batch.values[at] for batch, at in points]
        neighbour_mean = [b.neighbour_mean[at] for b, at in points if b.neighbour_mean is not None]
        exog = [
            b.exog[ragged_range(b.exog_start, b.length)] if b.exog.shape[1] else b.exog[:0]
            for b in batches
        ]
        start = np.cumsum(length) - length
        first_step = np.concatenate([batch.first_step for batch in batches])
        return cls(
            np.concatenate(values),
            start,
            start + length,
            first_step,
            np.concatenate(exog),
            start,
            context=batches[0].context,
            neighbour_mean=np.concatenate(neighbour_mean) if neighbour_mean else None,
        )

    def __len__(self) -> int:
        return len(self.start)

    @property
    def length(self) -> Array:
        return self.stop - self.start

    def take(self, rows: Array | slice) -> "Batch":
        """Select some windows, without copying their values."""
        return replace(
            self,
            start=self.start[rows],
            stop=self.stop[rows],
            first_step=self.first_step[rows],
            exog_start=self.exog_start[rows],
        )

    def regressors_at(
        self,
        series: Array,
        position: Array,
        future: Array | None,
        column: int | slice = slice(None),
    ) -> Array:
        """Look up the regressors at these positions of these windows; NaN where unknown.

        ``future`` has those beyond the windows' ends, by window, step and column.
        """
        series = np.broadcast_to(series, position.shape)
        table = self.exog[:, column]
        out = np.full((*position.shape, *table.shape[1:]), np.nan)
        if out.size:
            beyond = position - self.length[series]
            inside = (position >= 0) & (beyond < 0)
            out[inside] = table[(self.exog_start[series] + position)[inside]]
            if future is not None:
                out[beyond >= 0] = future[series[beyond >= 0], beyond[beyond >= 0], column]
        return out

    def window(self, skip: Array | int, length: Array) -> "Batch":
        """Narrow each window to the ``length`` points that follow its first ``skip``."""
        start = self.start + skip
        return replace(
            self,
            start=start,
            stop=start + length,
            first_step=self.first_step + skip,
            exog_start=self.exog_start + skip,
        )


class Support(IntEnum):
    """The narrowest kind of number that all of a series' values are, apart from returns."""

    COUNTS = 0
    NON_NEGATIVE = 1  # not all whole
    SIGNED = 2


class SeriesStats(NamedTuple):
    """Facts about the known values of each window.

    Rare, scattered negative values among counts are *returns*. They do not make a series
    ``signed``, and ``mean`` reads them as zero, as a model of counts does.
    """

    n_known: Array
    n_nonzero: Array
    n_negative: Array
    leading_gaps: Array
    leading_zeros: Array
    mean: Array
    typical: Array  # a size that heavy tails do not inflate; 1 for whole numbers
    signed: Array
    constant: Array
    is_integer: Array

    @property
    def support(self) -> Array:
        """By window, its ``Support``."""
        return np.where(self.signed, Support.SIGNED, ~self.is_integer)


def series_stats(batch: Batch, n_jobs: int | None = None) -> SeriesStats:
    """Compute the ``SeriesStats`` of every window in one pass."""
    n = len(batch)
    out = SeriesStats(*np.empty((5, n), np.int64), *np.empty((2, n)), *np.empty((3, n), bool))
    map_blocks(lambda lo, hi: scans.series_stats(batch, lo, hi, out), batch.length + 50, n_jobs)
    return out


def fingerprints(batch: Batch, seed: int) -> Array:
    """Hash each window's recent values, for a seed that does not depend on the other windows."""
    out = np.empty(len(batch), dtype=np.int64)
    scans.fingerprints(batch, seed, out)
    return out
