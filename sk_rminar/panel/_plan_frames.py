"""Read a frame of ``X_future``: which series it is for, and which regressors it gives."""

from typing import Any

import pandas as pd

from sk_rminar._data.frames import as_table, in_memory
from sk_rminar._data.ids import some_ids
from sk_rminar._data.tables import filled_rows, has_name, other_names, read_labels, tidy_long
from sk_rminar._fit.backend import Handle
from sk_rminar._warnings import warn
from sk_rminar.panel._arguments import read_regressors, with_columns
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._columns import labels_like
from sk_rminar.panel._plans import plans_by_part


def read_plans(X_future: Any, catalogue: Catalogue) -> list[Handle]:
    """Read ``X_future`` as each part's ``Plan``."""
    backend = catalogue.backend
    id_col = catalogue.config.id_col
    given = X_future if isinstance(X_future, list | tuple) else [X_future]
    if not catalogue.shared.encoder.levels and X_future is not None:
        warn("X_future is not used, since the model was fitted without regressors.")
    tables = [as_table(X, "X_future") for X in given if X is not None]
    pieces = None
    if catalogue.shared.encoder.levels:
        pieces = [backend.split(_read_plan(X, catalogue), id_col) for X in tables]
    return plans_by_part(backend, catalogue.fitted.parts, pieces, id_col)


def _read_plan(X: Any, catalogue: Catalogue) -> Any:
    """Reduce a frame to its ids, times and regressors."""
    config = catalogue.config
    keys = [config.id_col, config.time_col]
    regressors = list(catalogue.shared.encoder.levels)
    if not has_name(X, config.id_col):
        X = _without_ids(in_memory(X, "X_future"), catalogue)
    known = [config.target_col, config.available_col, *config.static_cols]
    names = read_regressors(X, "X_future", keys, [*known, *catalogue.shared.dormant])[1]
    absent = other_names(regressors, names)
    if absent and (unknown := other_names(names, regressors)):
        raise ValueError(
            f"X_future has the columns {unknown}, which the model does not know. As it lacks the "
            f"regressors {absent}, they may be those under another name. Rename them if so, and "
            "otherwise drop them."
        )
    return with_columns(X, "X_future", keys, other_names(regressors, absent) or regressors)


def _may_be_labels(column: pd.Series) -> bool:
    """Whether a column could name series, as fractions, dates and blanks cannot."""
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        return False
    return column.dtype.kind not in "mM" and bool(column.notna().any())


def _without_ids(X: pd.DataFrame, catalogue: Catalogue) -> pd.DataFrame:
    """Give ids to a plan that has static columns, and refuse other columns that may narrow it."""
    config = catalogue.config
    shared = catalogue.shared
    if not has_name(X, config.time_col):
        if not isinstance(X.index, pd.DatetimeIndex | pd.PeriodIndex):
            return X  # refused later, for its lack of times
        X = X.rename_axis(config.time_col)
    levels = other_names([name for name in X.index.names if name is not None], X.columns)
    X = X.reset_index(levels) if levels else X
    static = [name for name in config.static_cols if has_name(X, name)]
    alike = [name for name, values in shared.dormant.items() if values.nunique() <= 1]
    understood = [config.time_col, config.target_col, *shared.encoder.levels, *static, *alike]
    if unknown := [name for name in other_names(X.columns, understood) if _may_be_labels(X[name])]:
        raise ValueError(
            f"X_future has no column {config.id_col!r}, and the model does not know its columns "
            f"{unknown}. To plan for some series, name them by {config.id_col!r} or by static_cols "
            f"{config.static_cols}. To plan for all, keep only {config.time_col!r} and the "
            f"regressors {list(shared.encoder.levels)}."
        )
    return _by_labels(tidy_long(X, static, "X_future"), static, catalogue) if static else X


def _by_labels(X: pd.DataFrame, static: list[Any], catalogue: Catalogue) -> pd.DataFrame:
    """Repeat each row for every series that has all its labels."""
    id_col = catalogue.config.id_col
    attributes = catalogue.attributes[static]
    X = X[filled_rows(X)].reset_index(drop=True)
    if blank := [name for name in static if read_labels(X[name]).isna().any()]:
        raise ValueError(
            f"X_future has blanks in the static columns {blank}. Fill them, or pass the rows for "
            "all series as another frame in a list, without those columns."
        )
    labels = labels_like(X, attributes).astype(object)
    members = attributes.astype(object).reset_index(names=id_col)
    matches = labels.drop_duplicates().merge(members, how="left", on=static)
    if len(unmatched := matches.loc[matches[id_col].isna(), static]):
        rows = pd.Index(unmatched.to_dict("records"), dtype=object)
        found = f"X_future has {some_ids(rows, 'group')} with no series"
        advice = "Check the spelling of the labels."
        if len(unmatched) == len(matches):
            raise ValueError(f"{found}, and no others. {advice}")
        warn(f"{found}, so those rows are not used. {advice}")
    return pd.concat([X.drop(columns=static), labels], axis=1).merge(members, on=static)
