"""Predictive laws as skpro distributions."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar
from skpro.distributions.base import BaseDistribution

from sk_rminar._common import Array, check_cells, ragged_range
from sk_rminar._data.ids import joined
from sk_rminar._forecast.law import Law

_DRAW_BYTES = 80  # the working memory of one draw, with its level and its row labels
_EXACT = ["mean", "var", "energy", "pmf", "log_pmf", "pdf", "log_pdf", "cdf", "ppf"]


class PredictiveDistribution(BaseDistribution):
    """The marginal law of each forecast; discrete where the series is whole numbers.

    ``predict_proba`` and ``predict_total`` return one. Entry (i, j) is ``cells[i, j]`` of ``law``.
    """

    _tags = {
        "capabilities:approx": ["pdfnorm"],
        "capabilities:exact": _EXACT,
        "distr:measuretype": "discrete",
        "distr:paramtype": "nonparametric",
    }

    def __init__(self, law: Law, cells: Any, index: Any = None, columns: Any = None) -> None:
        self.law = law
        self.cells = cells
        super().__init__(index=index, columns=columns)
        self._own = law.take(np.ravel(cells).astype(np.int64))
        is_integer = self._own.is_integer if len(self._own) else law.is_integer
        if not is_integer.all():
            self.set_tags(**{"distr:measuretype": "mixed" if is_integer.any() else "continuous"})

    def __eq__(self, other: object) -> bool:
        """Equal labels and equal laws, whatever forecasts they were cut from."""
        if not isinstance(other, PredictiveDistribution) or self.shape != other.shape:
            return False
        if self.ndim and not (
            self.index.equals(other.index) and self.columns.equals(other.columns)
        ):
            return False
        pairs = zip(_contents(self._own), _contents(other._own), strict=True)
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def __repr__(self) -> str:
        return f"<{self.get_tag('distr:measuretype')} PredictiveDistribution of shape {self.shape}>"

    def _subset_params(
        self, rowidx: Any, colidx: Any, coerce_scalar: bool = False
    ) -> dict[str, Any]:
        """The constructor's arguments for some rows and columns. The law is shared, not copied."""
        cells = np.asarray(self.cells)
        cells = cells if rowidx is None else cells[np.atleast_1d(rowidx)]
        cells = cells if colidx is None else cells[:, np.atleast_1d(colidx)]
        return {"law": self.law, "cells": cells[0, 0] if coerce_scalar else cells}

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> Any:
        """Select by position, after turning slices and masks into the positions that skpro expects."""
        rows, columns = (
            key if key is None or is_scalar(key) else np.arange(size)[_as_positions(key)]
            for key, size in zip((rowidx, colidx), self.shape, strict=True)
        )
        return super()._iloc(rows, columns)

    def _loc(self, rowidx: Any = None, colidx: Any = None) -> Any:
        """Select by label as pandas does, raising for a label that is not there."""
        if colidx is None and self._ends_in_columns(rowidx):
            rowidx, colidx = rowidx
        labels = all(key is not None and is_scalar(key) for key in (rowidx, colidx))
        if labels and self.index.nlevels == self.columns.nlevels == 1:
            rows = _positions_of(self.index, rowidx)
            columns = _positions_of(self.columns, colidx)
            if len(rows) == len(columns) == 1:
                return self._iat(rows[0], columns[0])
        return self._iloc(_positions_of(self.index, rowidx), _positions_of(self.columns, colidx))

    def _ends_in_columns(self, key: Any) -> bool:
        """Whether a row key is really ``(rows, columns)``, as skpro hands over ``loc`` on a panel."""
        if not isinstance(key, tuple) or len(key) != 2 or self.index.nlevels == 1:
            return False
        names = key[1] if isinstance(key[1], list) else [key[1]]
        if not all(is_scalar(name) and name in self.columns for name in names):
            return False
        all_rows = isinstance(key[0], slice) and key[0] == slice(None) and names is key[1]
        return all_rows or not all(name in self.index.levels[1] for name in names)

    def _at(self, rowidx: Any = None, colidx: Any = None) -> Any:
        """Select one entry by its labels."""
        if rowidx is None or colidx is None:
            return super()._at(rowidx, colidx)
        rows = _positions_of(self.index, [rowidx])
        columns = _positions_of(self.columns, [colidx])
        if len(rows) > 1 or len(columns) > 1:
            raise KeyError(f"{(rowidx, colidx)!r} names several entries. Use loc for those.")
        return self._iat(rows[0], columns[0])

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self.shape)

    def _log_density_where(self, x: Any, applies: Array) -> Array:
        """The log density or probability at ``x`` in the cells where it ``applies``; -inf in the others."""
        return self._shaped(np.where(applies, self._own.log_density(np.ravel(x)), -np.inf))

    def _mean(self) -> Array:
        return self._shaped(self._own.mean)

    def _var(self) -> Array:
        return self._shaped(self._own.var)

    def _log_pmf(self, x: Any) -> Array:
        return self._log_density_where(x, self._own.is_integer)

    def _pmf(self, x: Any) -> Array:
        return np.exp(self._log_pmf(x))

    def _log_pdf(self, x: Any) -> Array:
        return self._log_density_where(x, ~self._own.is_integer)

    def _pdf(self, x: Any) -> Array:
        return np.exp(self._log_pdf(x))

    def _cdf(self, x: Any) -> Array:
        return self._shaped(self._own.cdf(np.ravel(x).astype(float)))

    def ppf(self, p: Any) -> Any:
        """The quantile of each entry, at one level or at a level of its own."""
        try:
            return super().ppf(p)
        except ValueError as error:
            if "broadcast" not in str(error):
                raise
            raise ValueError(
                f"ppf takes one level, or one for each entry of the shape {self.shape}. "
                "For several levels of every entry, use quantile([...])."
            ) from None

    def _ppf(self, p: Any) -> Array:
        return self._shaped(self._own.quantiles(np.reshape(p, (-1, 1))))

    def _row_sums(self, values: Array) -> Array:
        """Sum values by cell over the columns, as skpro's energy does."""
        return self._shaped(values).sum(axis=1) if self.ndim else self._shaped(values)

    def _energy_self(self) -> Array:
        return self._row_sums(self._own.distances(self._own.mean)[1])

    def _energy_x(self, x: Any) -> Array:
        score, gini = self._own.distances(np.ravel(x).astype(float))
        return self._row_sums(score + gini / 2)

    def _sample(self, n_samples: int | None = None) -> Any:
        """Draw by inversion, in skpro's layout: a first index level numbers the draws."""
        if n_samples is None:
            return super()._sample()
        check_cells(float(len(self._own)) * n_samples, "The samples", _DRAW_BYTES)
        # skpro's convention is NumPy's global generator.
        draws = self._own.quantiles(np.random.uniform(size=(len(self._own), n_samples))).T  # noqa: NPY002
        if not self.ndim:
            return pd.DataFrame(draws)
        rows = self.index[np.tile(np.arange(len(self.index)), n_samples)]
        index = joined(pd.Index(np.repeat(np.arange(n_samples), len(self.index))), rows)
        return pd.DataFrame(draws.reshape(len(index), len(self.columns)), index, self.columns)

    def _pmf_support(self, lower: float, upper: float, max_points: int = 100) -> Array:
        return np.arange(np.floor(lower), min(np.ceil(upper) + 1, np.floor(lower) + max_points))


def _contents(law: Law) -> tuple[Array, ...]:
    """The arrays that decide whether two laws are equal."""
    parts = law.parts[ragged_range(law.first, law.count)]
    return law.count, law.mean, law.var, law.non_negative, law.is_integer, parts


def _as_positions(key: Any) -> Any:
    """A slice, or an array that NumPy can index with even if it is empty."""
    if isinstance(key, slice):
        return key
    return np.asarray(key) if len(key) else np.zeros(0, dtype=np.int64)


def _positions_of(held: pd.Index, key: Any) -> Any:
    """Find labels in an index, or raise. skpro would read one that it cannot find as the last."""
    if key is None:
        return None
    places = pd.Series(np.arange(len(held)), held)
    if isinstance(key, slice) or is_scalar(key) or isinstance(key, tuple):
        if isinstance(key, tuple) and held.nlevels > 1:
            found = held.get_locs(key)
        else:
            found = np.atleast_1d(places.loc[[key] if isinstance(key, tuple) else key])
        if not len(found) and not isinstance(key, slice):
            raise KeyError(f"The distribution has no entry for {key!r}.")
        return found
    if not len(key):
        return np.zeros(0, dtype=np.int64)
    if isinstance(next(iter(key)), bool | np.bool_) and held.dtype != bool:
        return places.loc[key].to_numpy()
    if held.nlevels > 1 and getattr(key, "nlevels", 1) != held.nlevels:
        return np.concatenate([_positions_of(held, one) for one in key])
    if isinstance(key, pd.Index) and held.equals(key):
        return places.to_numpy()
    found = held.get_indexer_for(key)
    if (found < 0).any():
        absent = next(one for one in key if held.get_indexer_for([one])[0] < 0)
        raise KeyError(f"The distribution has no entry for {absent!r}.")
    return found


def law_of(distribution: Any) -> Law | None:
    """The cells of one of our distributions, row by row; None for any other."""
    return distribution._own if isinstance(distribution, PredictiveDistribution) else None
