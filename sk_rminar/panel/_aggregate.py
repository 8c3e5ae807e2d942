"""The distributions of the totals of groups of series."""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import MAX_PATHS, Array, check_cells, check_memory, check_whole
from sk_rminar._data.frames import in_memory, library_of
from sk_rminar._data.ids import first_id, plain_ids, some_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._fit import report
from sk_rminar._fit.dependence import CorrelatedNoise, common_errors
from sk_rminar._fit.part import Part
from sk_rminar._forecast.copula import arrange
from sk_rminar._progress import blocks
from sk_rminar._warnings import warn
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._periods import Periods
from sk_rminar.panel._plan_frames import read_plans
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series

_TOTALS_AT_ONCE = 8_000_000  # by group, step and path
_DRAWS_AT_ONCE = 4_000_000  # by series, step and path
_BYTES_PER_DRAW = 48  # with its working copies
_FAN_IN = 4  # parts whose totals one task adds
_TOLERANCE = 0.01  # of a wide law's quantiles, in standard deviations


class Membership(NamedTuple):
    """Which series make each total: ``ids[k]`` is in the group of row ``number[k]`` of ``labels``."""

    labels: pd.DataFrame
    ids: pd.Index
    number: Array

    @classmethod
    def read(cls, given: Any, id_col: Any, taken: list[Any], allows_blanks: bool) -> Self:
        """Check a user's frame of ids and grouping columns, and number its groups."""
        if isinstance(given, str | list):
            names = [id_col, *([given] if isinstance(given, str) else given[:3])]
            raise TypeError(
                "groups must be a frame, unless it names columns of static_cols. "
                f"Pass the id with the columns to group by, as in frame[{names!r}], or None to keep "
                "the items apart."
            )
        advice = "Give it the id, and the columns to group by."
        frame = tidy_long(in_memory(given, "groups"), [id_col], "groups", advice).drop_duplicates()
        names = [name for name in frame.columns if name != id_col]
        if not len(frame):
            raise ValueError("groups has no rows. Give a row for each id, with its group.")
        if clashes := [name for name in names if name in taken]:
            raise ValueError(
                f"groups has the columns {clashes}, which the result has too. Pass only the id and "
                "the columns to group by."
            )
        for name in [] if allows_blanks else frame.columns[frame.isna().any()]:
            raise ValueError(
                f"groups has a missing value in column {name!r}. Fill it, or drop the row."
            )
        number = np.zeros(len(frame), dtype=np.int64)
        if names:
            number = frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
        labels = frame[names].iloc[np.unique(number, return_index=True)[1]]
        return cls(labels.reset_index(drop=True), plain_ids(frame[id_col]), number)


def _named_attributes(catalogue: Catalogue, groups: Any) -> pd.DataFrame | None:
    """Turn names of static columns into a frame of groups; None for anything else."""
    names = [groups] if isinstance(groups, str) else groups
    static = catalogue.config.static_cols
    if not (static and isinstance(names, list) and all(name in static for name in names)):
        return None
    table = catalogue.attributes[names].copy()
    for name in names:
        if table[name].dtype.kind == "f" and table[name].hasnans:  # blanks make floats of integers
            table[name] = table[name].convert_dtypes()
    return table.reset_index(names=catalogue.config.id_col)


def _check_ids(catalogue: Catalogue, groups: Membership) -> None:
    """Refuse unknown ids in the groups, and warn of the series that the totals leave out."""
    held = catalogue.ids
    absent = groups.ids[~groups.ids.isin(held)].unique()
    unknown = absent[~absent.isin(list(catalogue.skipped))]
    if len(unknown) and (not catalogue.config.skips or len(absent) == groups.ids.nunique()):
        raise ValueError(
            f"groups has {some_ids(unknown)} that the model does not have. Drop those rows, or add "
            "the series with update or add_items."
        )
    retired = np.concatenate(catalogue.map(attrgetter("history.retired")))
    unlisted = held[~held.isin(groups.ids) & ~retired]
    for ids, why in ((absent, "the model lacks"), (unlisted, "groups lacks")):
        if len(ids):
            warn(f"The totals leave out {len(ids):,} series that {why} (first {first_id(ids)!r}).")


class Totals(NamedTuple):
    """What is asked of ``aggregate``."""

    query: Query
    periods: Periods
    n_paths: int
    common: dict[int, Array] = {}  # the panel's ``common_errors``

    @classmethod
    def read(cls, query: Query, freq: Any, n_paths: Any) -> Self:
        n_paths = check_whole("n_paths", n_paths, 1, MAX_PATHS)
        check_memory(_BYTES_PER_DRAW * len(query.steps) * n_paths, "The paths")
        origin = query.shared.latest if query.origin is None else query.origin
        query = query._replace(origin=origin)
        periods = Periods.of(freq, query.shared.calendar, origin, query.steps)
        return cls(query, periods, n_paths)

    def with_common_errors(self, catalogue: Catalogue) -> Self:
        origin: Any = self.query.origin
        last_step = int(self.query.steps[-1])
        common = common_errors(catalogue.fitted.parts, origin, last_step, catalogue.backend)
        return self._replace(common=common)

    @property
    def columns(self) -> dict[str, type]:
        """The types of the result's columns after the time."""
        flags: dict[str, type] = {} if self.periods.is_partial is None else {"partial": bool}
        return dict.fromkeys(self.query.columns, float) | flags

    @property
    def shape(self) -> tuple[int, int]:
        """That of one series' or group's draws: by period, its total on each path and then its mean."""
        return len(self.periods.starts), self.n_paths + 1

    def draws(self, forecast: PartForecast) -> Iterator[tuple[Array, Array]]:
        """Simulate the joint paths in blocks, and yield each block's series and their draws."""
        part = forecast.part
        steps = self.query.steps
        report.check_laws(part.ensemble, False)
        levels = (np.arange(self.n_paths) + 0.5) / self.n_paths
        size = _DRAWS_AT_ONCE // (len(steps) * self.shape[1]) + 1
        for cases in blocks(len(forecast.series), size, "Adding up"):
            block = forecast.predictive(steps, cases)
            series = forecast.series[cases]
            noise = CorrelatedNoise(part, series, forecast.origins[0], self.common)
            scores = block.correlate(noise(block.request, self.n_paths))
            paths = arrange(block.quantiles(levels, _TOLERANCE), scores)
            draws = np.concatenate([paths, block.mean()[..., None]], axis=2)
            yield series, self.periods.add_up(draws)

    def summarise(self, draws: Array | None, n_groups: int) -> Array:
        """Reduce draws to their mean and quantiles, by group, period and column."""
        levels = list(self.query.quantiles.values())
        if draws is None:
            return np.zeros((n_groups, self.shape[0], 1 + len(levels)))
        quantiles = np.quantile(draws[..., :-1], levels, axis=2, method="inverted_cdf")
        return np.concatenate([draws[..., -1:], np.moveaxis(quantiles, 0, 2)], axis=2)


def _item_totals(part: Part, plan: Plan, totals: Totals) -> pd.DataFrame | None:
    """Forecast the totals of each series of a part, in a row for each series and period."""
    query = totals.query
    forecast = PartForecast.of(part, query, live_series(part, query), plan)
    if forecast is None:
        return None
    check_cells(float(len(forecast.series)) * totals.shape[0] * len(query.columns), "The totals")
    values = np.concatenate([totals.summarise(own, len(own)) for _, own in totals.draws(forecast)])
    report.warn_if_not_finite(values, "totals")
    columns = dict(zip(query.columns, np.moveaxis(values, 2, 0), strict=True))
    table = forecast.table(query.steps[totals.periods.starts], columns)
    return totals.periods.label(table, query.config.time_col)


def _part_totals(part: Part, plan: Plan, totals: Totals, groups: Membership) -> Array | None:
    """Add up the draws of a part's series by group."""
    series = part.panel.labels.get_indexer(groups.ids)
    pairs = groups.number[series >= 0], series[series >= 0]
    shape = (len(groups.labels), len(part.late))
    membership = sparse.csc_array((np.ones(len(pairs[0])), pairs), shape)
    live = live_series(part, totals.query) & (np.diff(membership.indptr) > 0)
    forecast = PartForecast.of(part, totals.query, live, plan)
    if forecast is None:
        return None
    sums = np.zeros((len(groups.labels), *totals.shape))
    for series, draws in totals.draws(forecast):
        members = membership[:, series].tocsr()
        present = np.flatnonzero(np.diff(members.indptr))
        added = members[present] @ draws.reshape(len(series), -1)
        sums[present] += added.reshape(-1, *totals.shape)
    return sums


def _group_totals(
    catalogue: Catalogue, plans: list[Any], totals: Totals, groups: Membership
) -> pd.DataFrame:
    """Forecast the totals, a row for each group and period. A few groups' paths are held at a time."""
    backend = catalogue.backend
    query = totals.query
    width = totals.shape[0]
    n_groups = len(groups.labels)
    size = max(_TOTALS_AT_ONCE // (width * totals.n_paths), 1)
    summaries: list[Array] = []
    for first in range(0, n_groups, size):
        rows = (groups.number >= first) & (groups.number < first + size)
        labels = groups.labels[first : first + size]
        some = Membership(labels, groups.ids[rows], groups.number[rows] - first)
        sums = backend.map(_part_totals, catalogue.fitted.parts, plans, totals=totals, groups=some)
        while len(sums) > 1:
            starts = range(0, len(sums), _FAN_IN)
            sums = [backend.reduce(sum, sums[k : k + _FAN_IN]) for k in starts]
        summaries += backend.compute(backend.submit(totals.summarise, sums[0], len(some.labels)))
    values = np.concatenate(summaries).reshape(n_groups * width, -1)
    report.warn_if_not_finite(values, "totals")
    table = groups.labels.iloc[np.repeat(np.arange(n_groups), width)].reset_index(drop=True)
    table[query.config.time_col] = 0  # its place among the columns
    table = table.assign(**dict(zip(query.columns, values.T, strict=True)))
    return totals.periods.label(table, query.config.time_col)


def aggregate(catalogue: Catalogue, totals: Totals, groups: Any, X_future: Any) -> Any:
    """Answer ``aggregate``. The arguments are all read before the panel's errors are computed."""
    config = catalogue.config
    backend = catalogue.backend
    if groups is None:
        plans = read_plans(X_future, catalogue)
        totals = totals.with_common_errors(catalogue)
        tables = backend.map(_item_totals, catalogue.fitted.parts, plans, totals=totals)
        times = {config.time_col: totals.periods.times.dtype}
        return config.layout.join(backend, tables, times | totals.columns)
    named = _named_attributes(catalogue, groups)
    groups = groups if named is None else named
    taken = [config.time_col, *totals.columns]
    members = Membership.read(groups, config.id_col, taken, named is not None)
    _check_ids(catalogue, members)
    plans = read_plans(X_future, catalogue)
    table = _group_totals(catalogue, plans, totals.with_common_errors(catalogue), members)
    layout = config.layout
    if config.library and (library := library_of(groups)):
        types = config.library["types"] | library["types"]
        layout = replace(layout, library=config.library | {"types": types})
    return layout.to_user(backend.concat([table], table.iloc[:0]), *members.labels.columns)
