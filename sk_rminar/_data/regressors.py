"""Regressors: from a frame of any columns to a matrix on the series' own time steps."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import MAX_TERMS, Array, check_cells, ragged_range
from sk_rminar._data.ids import in_order_of, listed
from sk_rminar._data.rows import RowMap
from sk_rminar._data.time.text import normalise
from sk_rminar._data.values import CODES, CURRENCY, first_too_large, to_amounts
from sk_rminar._warnings import warn

# Text with more than a few numbers, and mostly numbers, is a number column that was typed badly.
_NUMBER = (
    rf"[-−+(]?(?:(?:{CURRENCY}) ?)?[-−+]?[\d.,'’ ]*\d ?(?:{CURRENCY}|%)?\)?"
    r"|\d+[.,]\d+ ?\D{1,4}"  # a fraction with any short unit
)
_FEW_CODES = 3
_MOSTLY = 0.7
_TRUE = {"True", "np.True_"}


def distinct_names(regressors: Iterable[object]) -> tuple[str, ...]:
    """Regressors' names as text, with a prefix where the model's own parameters have them."""
    taken = r"intercept|dispersion|error|level(_squared)?|(lag|feedback|season_cos|season_sin)\d+|.*_var|var_ratio"
    names = map(str, regressors)
    return tuple(f"x_{name}" if re.fullmatch(taken, name) else name for name in names)


def column_levels(column: pd.Series) -> list[Any] | None:
    """The categories that a column uses, in a fixed order; None for numbers. A blank is the first."""
    has_blanks = column.dtype.kind in "Ob" and column.hasnans and column.count()
    if has_blanks and {*map(repr, column.dropna().unique())} <= _TRUE:
        return [None, True]  # a flag, as a left join leaves it
    if to_amounts(column) is not None:
        return None
    if column.dtype.kind in "mMc":
        raise TypeError(
            f"Column {column.name!r} of X has type {column.dtype}. Make it numbers or categories."
        )
    distinct = pd.Series(column.unique(), dtype=object)
    is_blank = _is_blank(distinct)
    labels = distinct[~is_blank]
    n_numbers = sum(bool(re.fullmatch(_NUMBER, normalise(str(label)))) for label in labels)
    if column.dtype != "category" and n_numbers > max(_FEW_CODES, _MOSTLY * len(labels)):
        raise ValueError(
            f"Column {column.name!r} of X looks like numbers, but {_why_not_numbers(labels)}, "
            "or if these are labels use astype('category')."
        )
    return _with_labels([], distinct, column.name)


def _why_not_numbers(cells: pd.Series) -> str:
    """For a message, what keeps these cells from being numbers, and how to convert them."""
    cells = cells[pd.to_numeric(cells.astype(object), errors="coerce").isna()].dropna().unique()
    odd = next((cell for cell in cells if to_amounts(pd.Series([cell])) is None), None)
    if odd is None:
        signs = sorted({sign for cell in cells for sign in re.findall(CURRENCY, str(cell))})
        return f"has amounts in {signs}. Convert them to numbers in one currency"
    fix = "Convert it with pd.to_numeric"
    if str(odd).strip().endswith("%"):
        fix = "As 10% may be 10 or 0.1, convert it with pd.to_numeric(column.str.rstrip('% '))"
    elif re.search(r"\d[.,]\d{3}\b", str(odd)):
        fix = "Its mark may be for thousands or for decimals, so convert it to plain numbers"
    return f"has text such as {odd!r}. {fix}"


def _without_codes(values: Array, column: pd.Series) -> Array:
    """Make codes for a missing value unknown, if the others are not negative or are far above them."""
    codes = CODES[1:]  # -9 may be a reading, as of a temperature
    if not np.fmin.reduce(values, initial=0.0) <= codes[0]:
        return values
    is_code = np.isin(values, codes)
    low = np.fmin.reduce(values[~is_code], initial=0.0)
    high = np.fmax.reduce(values[~is_code], initial=0.0)
    is_code &= (low == 0) | (values < low - (high - low))
    for at in np.flatnonzero(is_code)[:1]:
        warn(
            f"The regressor {column.name!r} has {values[at]:g} at {column.index[at]}. That looks like "
            "a code for a missing value, and is read as blank. Replace it with NaN."
        )
    return np.where(is_code, np.nan, values)


def _look(label: Any) -> Any:
    """Reduce a label to what a reader sees of it."""
    return normalise(label) if isinstance(label, str) else label


def _is_blank(labels: pd.Series) -> Array:
    return labels.isna().to_numpy() | np.array([_look(str(label)) == "" for label in labels], bool)


def _with_labels(known: list[Any], distinct: pd.Series, name: Any) -> list[Any]:
    """Add to the ``known`` levels the labels that look like none, and warn of variants in case."""
    is_blank = _is_blank(distinct)
    levels = [level for level in known if level is not None]
    seen = set(map(_look, levels))
    by_case = {_look(level).casefold(): level for level in levels if isinstance(level, str)}
    variants = []
    for label in sorted(distinct[~is_blank], key=str):
        if (look := _look(label)) in seen:
            continue
        seen.add(look)
        if not isinstance(label, str):
            levels.append(label)
            continue
        level = label if label.isprintable() and " ".join(label.split()) == label else look
        levels.append(level)
        if (twin := by_case.setdefault(look.casefold(), level)) != level:
            variants.append((twin, level))
    for twin, level in variants[:1]:
        warn(
            f"Column {name!r} of X has labels that differ only in case, such as {twin!r} and "
            f"{level!r}, and each gets its own effect. If they are one label, spell them alike, "
            "for example with .str.lower(), and fit again."
        )
    return [None] * bool(is_blank.any() or known[:1] == [None]) + sorted(levels, key=str)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Each column's levels if it is categorical. The first level is the baseline."""

    levels: dict[Any, list[Any] | None]

    @classmethod
    def learn(cls, X: pd.DataFrame | None) -> "Encoder":
        if X is not None and not X.columns.is_unique:
            raise ValueError("X has two columns of the same name. Rename one.")
        return cls({} if X is None else {name: column_levels(X[name]) for name in X.columns})

    @property
    def names(self) -> tuple[str, ...]:
        names: list[str] = []
        for name, levels in self.levels.items():
            names += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        if len(names) > MAX_TERMS:
            raise ValueError(
                f"X gives {len(names):,} regressors, one for each number or category, above the "
                f"limit of {MAX_TERMS}. Drop columns or merge categories."
            )
        return distinct_names(names)

    def encode(self, X: pd.DataFrame) -> Array:
        if set(X.columns) != set(self.levels):
            raise ValueError(
                f"X has the columns {list(X.columns)}, but the model was fitted with "
                f"{list(self.levels)}. Pass the same columns, in any order."
            )
        return self.encode_some(X)

    def encode_some(self, X: pd.DataFrame) -> Array:
        """With NaN for the columns that ``X`` lacks, and without those that the model does."""
        check_cells(float(len(X)) * len(self.names), "The regressors")
        matrix = np.empty((len(X), len(self.names)))
        for name, columns in self.places.items():
            matrix[:, columns] = self._column(X[name], self.levels[name]) if name in X else np.nan
        return matrix

    @property
    def places(self) -> dict[Any, slice]:
        """By column of X, its place in the matrix."""
        widths = [1 if levels is None else len(levels[1:]) for levels in self.levels.values()]
        places = map(slice, np.cumsum([0, *widths]), np.cumsum(widths))
        return dict(zip(self.levels, places, strict=True))

    def extended(self, X: pd.DataFrame) -> "Encoder":
        """With the columns and categories that only ``X`` has; itself if there are none."""
        levels = dict(self.levels)
        for name in X.columns:
            if name not in levels:
                levels[name] = column_levels(X[name])
            elif (known := levels[name]) not in (None, [None, True]):
                labels = pd.Series(X[name].unique(), dtype=object)
                levels[name] = _with_labels(known or [], labels, name)
        return self if levels == self.levels else Encoder(levels)

    def additions(self, old: "Encoder") -> list[str]:
        """For a message, the columns and labels that this extension of ``old`` adds."""
        found = []
        for name, levels in self.levels.items():
            if name not in old.levels:
                found.append(repr(name))
            elif new := [own for own in levels or [] if own not in (old.levels[name] or [])]:
                labels = listed(pd.Index(["" if own is None else own for own in new]))
                found.append(f"{name!r} (new labels: {labels})")
        return found

    def recode(self, matrix: Array, old: "Encoder") -> Array:
        """The matrix that ``old`` gave, in this extension's columns. Those that it lacks are NaN."""
        out = np.full((len(matrix), len(self.names)), np.nan)
        for name, columns in old.places.items():
            block = matrix[:, columns]
            if (levels := old.levels[name]) is not None:
                flags = pd.DataFrame(np.c_[1 - block.sum(axis=1), block])
                flags.columns = pd.Index(levels, object)
                block = flags.reindex(
                    columns=(self.levels[name] or [])[1:], fill_value=0
                ).to_numpy()
            out[:, self.places[name]] = block
        return out

    @staticmethod
    def _column(column: pd.Series, levels: list[Any] | None) -> Array:
        if levels is None:
            numbers = to_amounts(column)
            if numbers is None:
                is_text = column.dtype.kind in "OU" and column.dtype != "category"
                why = _why_not_numbers(column) if is_text else f"has type {column.dtype}"
                raise ValueError(f"Column {column.name!r} of X held numbers in fit, but now {why}.")
            values = numbers.to_numpy()
            if (at := first_too_large(values)) is not None:
                raise ValueError(
                    f"Column {column.name!r} of X has an infinite or huge value ({values[at]:g} at "
                    f"{column.index[at]}). Replace it, with NaN if it is unknown."
                )
            return _without_codes(values, column)[:, None]
        which, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
        is_blank = _is_blank(pd.Series(distinct, dtype=object))
        codes = pd.Index(levels, dtype=object).get_indexer(distinct)
        by_look = {_look(level): code for code, level in enumerate(levels)}
        codes[codes < 0] = [by_look.get(_look(label), -1) for label in distinct[codes < 0]]
        if levels == [None, True]:
            is_blank = is_blank | pd.Index(distinct, object).isin([False])
        codes[is_blank] = 0 if levels[:1] == [None] else -1
        for label in distinct[(codes < 0) & ~is_blank][:1]:
            raise ValueError(
                f"Column {column.name!r} of X has the category {label!r}, which the fit never saw. "
                f"Use one of {levels}, or first fit or update the model with rows that have it."
            )
        codes = codes[which, None]
        return np.where(codes < 0, np.nan, codes == np.arange(1, len(levels)))


def blank_note(row: Array, encoder: Encoder) -> str:
    """For a message, the regressors that a row of the matrix lacks."""
    return f" in {[name for name, blank in zip(encoder.names, np.isnan(row), strict=True) if blank]}, or they are blank"


def align(
    rows: RowMap, matrix: Array, keys: pd.Index | None, first: Array, length: Array
) -> tuple[Array, Array]:
    """``(regressors, given)`` for ``length[i]`` steps from ``first[i]`` of each series, NaN if absent.

    Rows that have a time and no id apply to every series.
    """
    if rows.keys is None and keys is not None:
        return _broadcast(rows, matrix, first, length)
    if rows.keys is not None and keys is None:
        raise ValueError(
            "X has ids in its index, but y has none. Give both the same index levels, or index X by time alone."
        )
    instance = rows.instance
    if keys is not None:
        instance = keys.get_indexer(in_order_of(rows.keys, keys))[instance]
    offset = rows.steps - first[instance]
    inside = (instance >= 0) & (offset >= 0) & (offset < length[instance])
    place = ((np.cumsum(length) - length)[instance] + offset)[inside]
    out = np.full((length.sum(), matrix.shape[1]), np.nan)
    given = np.zeros(length.sum(), dtype=bool)
    out[place] = rows.ordered(matrix)[inside]
    given[place] = True
    return out, given


def _broadcast(rows: RowMap, matrix: Array, first: Array, length: Array) -> tuple[Array, Array]:
    check_cells(length.sum(dtype=float) * matrix.shape[1], "The regressors of all the series")
    held = rows.steps
    wanted = ragged_range(first, length)
    place = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
    out = rows.ordered(matrix).astype(float)[place]
    given = held[place] == wanted
    out[~given] = np.nan
    return out, given
