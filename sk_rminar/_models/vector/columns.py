"""The design of a regression for each series, with the lags held once for all the equations."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse

from sk_rminar._common import Array, check_memory

_MIN_READ_SHARE = 1 / 8  # of the sources; from here a full matrix product beats gathering them
_WIDE = 25  # slots, beyond which conjugate gradients beat forming each equation's X'WX


def apply_feedback(values: Array, lags: tuple[int, ...], coefs: Array) -> Array:
    """Filter ``out[t] = values[t] + Σ coef·out[t - lag]``, looping over the shorter of series and times."""
    if not lags:
        return values
    if len(values) < values.shape[-1]:
        poly = np.zeros((len(values), lags[-1] + 1))
        poly[:, 0] = 1.0
        poly[:, lags] = -coefs
        return np.array([signal.lfilter([1.0], *pair) for pair in zip(poly, values, strict=True)])
    out = values.T.copy()
    for t in range(lags[0], len(out)):
        for lag, coef in zip(lags, coefs.T, strict=True):
            if t >= lag:
                out[t] += coef * out[t - lag]
    return np.ascontiguousarray(out.T)


def _scaled(values: Array, factor: Array | None) -> Array:
    """Multiply by a factor by series and time, which may be None for 1."""
    if factor is None:
        return values
    return values * (factor if values.ndim == 2 else factor[:, None])


class LagColumns(NamedTuple):
    """The columns of one lag: series i has ``factor[i] * values[reads[i, slot]]`` in each slot."""

    values: Array  # by source and time
    reads: Array
    factor: Array | None  # by series and time; None for 1

    @property
    def is_shared(self) -> bool:
        """Whether each equation reads so many of the sources that all are best multiplied at once."""
        return self.reads.shape[1] >= _MIN_READ_SHARE * len(self.values)

    def power(self, exponent: int) -> "LagColumns":
        """The columns' absolute values to this power."""
        factor = None if self.factor is None else self.factor**exponent
        return LagColumns(np.abs(self.values) ** exponent, self.reads, factor)

    def take(self, rows: Array) -> "LagColumns":
        """Select some series."""
        factor = None if self.factor is None else self.factor[rows]
        return LagColumns(self.values, self.reads[rows], factor)

    def times(self, coefs: Array) -> Array:
        """Sum the columns with these coefficients, which are by series and slot."""
        n = len(coefs)
        width = len(self.values)
        if not self.is_shared:
            parts = coefs.ravel(), self.reads.ravel(), coefs.shape[1] * np.arange(n + 1)
            return _scaled(sparse.csr_array(parts, (n, width)) @ self.values, self.factor)
        places = self.reads + width * np.arange(n)[:, None]
        matrix = np.bincount(places.ravel(), coefs.ravel(), n * width).reshape(n, width)
        return _scaled(matrix @ self.values, self.factor)

    def dot(self, values: Array) -> Array:
        """By series and slot, the product of the column with the series' row of ``values``."""
        return np.take_along_axis(_scaled(values, self.factor) @ self.values.T, self.reads, axis=1)


@dataclass(frozen=True, eq=False)
class Columns:
    """A column for each series and parameter. The lags pass through the feedback, and all are scaled."""

    own: Array  # by series, column and time: those that are not among ``lags``
    scale: Array | None = None  # by series and time
    lags: dict[int, LagColumns] = field(default_factory=dict)  # by their first parameter
    feedback: tuple[tuple[int, ...], Array] = ((), np.empty(0))  # its lags and coefficients

    @cached_property
    def _blocks(self) -> list[tuple[slice, LagColumns]]:
        return [(slice(k, k + lag.reads.shape[1]), lag) for k, lag in self.lags.items()]

    @cached_property
    def _is_own(self) -> Array:
        found = np.ones(self.own.shape[1] + sum(b.reads.shape[1] for b in self.lags.values()), bool)
        for place, _ in self._blocks:
            found[place] = False
        return found

    @property
    def is_wide(self) -> bool:
        """Whether the equations share so many columns that they are best never written out."""
        return any(lag.is_shared and lag.reads.shape[1] > _WIDE for lag in self.lags.values())

    @cached_property
    def dense(self) -> Array:
        """The columns written out, by series, parameter and time."""
        n, _, length = self.own.shape
        check_memory(40.0 * n * len(self._is_own) * length, "The equations of all series together")
        out = np.empty((n, len(self._is_own), length))
        out[:, self._is_own] = self.own
        for place, lag in self._blocks:
            values = _scaled(lag.values[lag.reads], lag.factor)
            out[:, place] = apply_feedback(values, *self.feedback)
        return out if self.scale is None else np.multiply(out, self.scale[:, None], out=out)

    def take(self, rows: Array) -> "Columns":
        """Select some series, without the scale."""
        lags = {first: lag.take(rows) for first, lag in self.lags.items()}
        feedback = (self.feedback[0], self.feedback[1][rows]) if self.feedback[0] else self.feedback
        return Columns(self.own[rows], None, lags, feedback)

    def times(self, coefs: Array) -> Array:
        """Xb, by series and time."""
        out = np.einsum("ip,ipt->it", coefs[:, self._is_own], self.own)
        for place, lag in self._blocks:
            out += apply_feedback(lag.times(coefs[:, place]), *self.feedback)
        return _scaled(out, self.scale)

    def dot(self, values: Array) -> Array:
        """X'v, by series and parameter. The transpose of the feedback runs backward in time."""
        if not self.is_wide:
            return (self.dense @ values[..., None])[..., 0]
        values = _scaled(values, self.scale)
        out = np.empty((len(values), len(self._is_own)))
        out[:, self._is_own] = (self.own @ values[..., None])[..., 0]
        values = apply_feedback(values[:, ::-1], *self.feedback)[:, ::-1]
        for place, lag in self._blocks:
            out[:, place] = lag.dot(values)
        return out

    def squared(self) -> "Columns":
        """The squares of the columns, as they would be without the feedback and the scale."""
        lags = {first: lag.power(2) for first, lag in self.lags.items()}
        return Columns(self.own**2, None, lags)
