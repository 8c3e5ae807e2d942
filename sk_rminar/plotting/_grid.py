"""A grid of the items of a long frame."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from sk_rminar._common import check_option, check_whole
from sk_rminar._data.forecast_columns import LEVEL_DIGITS, quantile_of
from sk_rminar._data.frames import as_table, in_memory, is_dask
from sk_rminar._data.ids import argsort_ids, plain_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._data.time.notation import parse_times
from sk_rminar._data.values import read_shares, target_numbers
from sk_rminar.plotting._axes import DATA, GUIDE, MODEL, default_history, prepare, time_axis

_SHOWN = 6
_MOST = 100
_LEAST_TOP = 1.05  # of the axis of a count


def plot_panel(
    frame: Any,
    forecasts: Any = None,
    ids: Any = None,
    history: int | None = None,
    n_columns: int = 2,
    id_col: Any = "unique_id",
    time_col: Any = "ds",
    target_col: Any = "y",
    available_col: Any = None,
    mean_col: Any = None,
    gaps: str = "unknown",
    ax: Any = None,
) -> Any:
    """Draw some items of a long frame side by side, each with its forecast.

    Parameters
    ----------
    frame : pandas, polars or Dask DataFrame
        The history. Of a Dask frame, only the chosen items are gathered.
    forecasts : pandas, polars or Dask DataFrame, optional
        From ``predict`` or ``cross_validate``. Pairs of quantiles are shaded; a lone one is a line.
    ids : list, optional
        The items to draw. By default the first six in the order of the ids.
    history : int, optional
        How many past rows to show. By default all, or five times as many as are forecast.
    n_columns : int, default 2
    id_col, time_col, target_col, available_col : str
        The names of the columns. Stock-outs are marked if ``available_col`` is given.
    mean_col : str, optional
        The forecast to draw. By default "mean", or the only model that ``forecasts`` has.
    gaps : {"unknown", "zero"}, default "unknown"
        Whether a time without a row is passed over, or drawn as a zero.
    ax : array of matplotlib axes, optional
        One for each item.

    Returns
    -------
    numpy.ndarray of matplotlib axes
        One for each item.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import RMINARForecaster, panel
    >>> from sk_rminar.plotting import plot_panel
    >>> sales = pd.DataFrame({"unique_id": "a", "ds": range(8), "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    >>> forecasts = panel.forecast(RMINARForecaster(p=0), sales, 3, quantiles=[0.1, 0.9])
    >>> axes = plot_panel(sales, forecasts)
    """
    keys = [id_col, time_col]
    marks = [] if available_col is None else [available_col]
    frame = tidy_long(as_table(frame, "frame"), [*keys, target_col, *marks])
    if forecasts is not None:
        forecasts = tidy_long(as_table(forecasts, "forecasts"), keys, "forecasts")
        mean_col = _mean_column(forecasts, mean_col, [*keys, target_col, "cutoff"])
    if ids is None:
        distinct = (frame if forecasts is None else forecasts)[id_col].drop_duplicates()
        ids = plain_ids(distinct.compute() if is_dask(distinct) else distinct).dropna()
        ids = ids[argsort_ids(ids)[:_SHOWN]].tolist()
    ids = list(ids) if pd.api.types.is_list_like(ids) else [ids]
    check_whole("the number of ids", len(ids), 1, _MOST)
    history = history if history is None else check_whole("history", history, 1, 2**62)
    check_option("gaps", gaps, ("unknown", "zero"))
    past = _items(frame, ids, id_col, time_col)
    if gaps == "zero" and past:
        past = _with_zeros(past, target_col)
    ahead = {} if forecasts is None else _items(forecasts, ids, *keys)
    if absent := [label for label in ids if label not in past and label not in ahead]:
        raise ValueError(f"There is no series {absent[0]!r} in column {id_col!r}.")
    axes = _axes(ax, len(ids), check_whole("n_columns", n_columns, 1, _MOST))
    for label, own in zip(ids, axes, strict=True):
        prepare(own, str(label))
        if label in past:
            default = default_history(len(ahead[label])) if label in ahead else len(past[label])
            _draw_history(own, past[label].tail(history or default), target_col, available_col)
        if label in ahead:
            rows = ahead[label]
            for _, window in rows.groupby("cutoff") if "cutoff" in rows else [(None, rows)]:
                _draw_forecast(own, window, mean_col)
        if _is_counts(past.get(label), target_col) and own.get_ylim()[1] < _LEAST_TOP:
            own.set_ylim(1 - _LEAST_TOP, _LEAST_TOP)  # or a mean of 0.01 would look like a surge
        own.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    entries = {k: h for own in axes for h, k in zip(*own.get_legend_handles_labels(), strict=True)}
    place = "outside upper right" if ax is None else "upper right"
    axes[0].figure.legend(entries.values(), entries, loc=place, ncols=7, frameon=False, fontsize=9)
    return axes


def _mean_column(forecasts: Any, given: Any, others: list[Any]) -> Any:
    models = [name for name in forecasts.columns if name not in others and not quantile_of(name)]
    name = given if given is not None else models[0] if len(models) == 1 else "mean"
    if name not in forecasts.columns:
        raise ValueError(
            f"forecasts has no column {name!r}. Name the one to draw with mean_col, among {models}."
        )
    return name


def _is_counts(rows: pd.DataFrame | None, target_col: Any) -> bool:
    y = pd.Series([-1]) if rows is None else target_numbers(rows[target_col]).dropna()
    return bool(((y >= 0) & (y % 1 == 0)).all())


def _items(frame: Any, ids: list[Any], id_col: Any, time_col: Any) -> dict[Any, pd.DataFrame]:
    """Split these ids' rows by id, sorted by time. Text is parsed as one column, to show its format."""
    rows = in_memory(frame[frame[id_col].isin(ids)], "frame")
    if not len(rows):
        return {}
    which, distinct = pd.factorize(rows[time_col])
    rows = rows.set_axis(parse_times(distinct)[0][which].rename(None)).sort_index(kind="stable")
    return dict(list(rows.groupby(plain_ids(rows[id_col]).to_numpy(), sort=False)))


def _with_zeros(items: dict[Any, pd.DataFrame], target_col: Any) -> dict[Any, pd.DataFrame]:
    """Fill absent times with zeros, from each item's first row to the last that any has."""
    first, *rest = (rows.index for rows in items.values())
    distinct = first.append(rest).unique()
    calendar, steps = Calendar.infer(distinct).place(distinct)
    grid = calendar.times(np.arange(steps.min(), steps.max() + 1))
    filled = {}
    for label, rows in items.items():
        times = grid[grid >= rows.index[0]].union(rows.index)
        zeros = target_numbers(rows[target_col]).reindex(times, fill_value=0)
        filled[label] = rows.reindex(times)
        filled[label][target_col] = zeros
    return filled


def _axes(given: Any, n: int, n_columns: int) -> Any:
    if given is not None:
        if (axes := np.ravel(given)).size < n:
            raise ValueError(f"ax has {axes.size} axes for {n} items. Pass one for each.")
        return axes[:n]
    shape = -(-n // n_columns), min(n, n_columns)
    size = 5 * shape[1], 2.2 * shape[0] + 0.4
    axes = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in axes[n:]:
        spare.remove()
    return axes[:n]


def _draw_history(ax: Any, rows: pd.DataFrame, target_col: Any, available_col: Any) -> None:
    x = time_axis(ax, rows.index)
    y = target_numbers(rows[target_col]).to_numpy()
    ax.plot(x, y, color=DATA, lw=1, drawstyle="steps-mid", label="Observed")
    if available_col is not None and (out := read_shares(rows[available_col]) < 1).any():
        ax.plot(x[out], y[out], "x", color=GUIDE, ms=4, label="Out of stock")


def _draw_forecast(ax: Any, rows: pd.DataFrame, mean_col: Any) -> None:
    x = time_axis(ax, rows.index)
    levels = {}
    for name in rows.columns:
        if (found := quantile_of(name)) and found.model in (None, mean_col):
            levels[found.level] = rows[name]
    for level, values in sorted(levels.items()):
        other = round(1 - level, LEVEL_DIGITS)
        if other == level or other not in levels:
            style = {"color": MODEL, "lw": 0.8, "ls": "--", "drawstyle": "steps-mid"}
            ax.plot(x, values, label=f"q{level:g}", **style)
        elif level < other:
            style = {"color": MODEL, "alpha": 0.2, "lw": 0, "step": "mid"}
            ax.fill_between(x, values, levels[other], label=f"{other - level:.0%}", **style)
    ax.plot(x, rows[mean_col], color=MODEL, lw=1.5, marker="." * (len(x) == 1), label="Mean")
