"""The distributions of the totals of groups of series."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import Array, check_memory
from sk_rminar._data.frames import in_memory
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._fit import report
from sk_rminar._fit.dependence import CorrelatedNoise
from sk_rminar._fit.part import Part
from sk_rminar._forecast.copula import arrange
from sk_rminar._progress import blocks
from sk_rminar._warnings import warn
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._plans import Plan
from sk_rminar.panel._predicting import PartForecast, Query, live_series

_TOTALS_AT_ONCE = 8_000_000  # by group, step and path
_DRAWS_AT_ONCE = 4_000_000  # by series, step and path
_BYTES_PER_DRAW = 48  # with its working copies
_FAN_IN = 4  # parts whose totals one task adds
_TOLERANCE = 0.01  # of a wide law's quantiles, in standard deviations


class Groups(NamedTuple):
    """Which series make each total: ``ids[k]`` is in the group of row ``number[k]`` of ``labels``."""

    labels: pd.DataFrame
    ids: pd.Index
    number: Array

    @classmethod
    def read(cls, given: Any, id_col: Any, taken: list[Any]) -> "Groups":
        """Check a user's frame of ids and grouping columns, and number its groups."""
        if isinstance(given, str | list):
            names = [id_col, *([given] if isinstance(given, str) else given[:3])]
            raise TypeError(
                "groups must be a frame, for the model keeps no column that only describes an id. "
                f"Pass the id with the columns to group by, as in frame[{names!r}]."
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
        for name in frame.columns[frame.isna().any()]:
            raise ValueError(
                f"groups has a missing value in column {name!r}. Fill it, or drop the row."
            )
        number = np.zeros(len(frame), dtype=np.int64)
        if names:
            number = frame.groupby(names, observed=True).ngroup().to_numpy()
        labels = frame[names].iloc[np.unique(number, return_index=True)[1]]
        return cls(labels.reset_index(drop=True), plain_ids(frame[id_col]), number)


def check_ids(catalogue: Catalogue, groups: Groups) -> None:
    """Refuse unknown ids in the groups, and warn of the series that the totals leave out."""
    held = catalogue.ids
    absent = groups.ids[~groups.ids.isin(held)].unique()
    unknown = absent[~absent.isin(list(catalogue.skipped))]
    if len(unknown) and (not catalogue.config.skips or len(absent) == groups.ids.nunique()):
        raise ValueError(
            f"groups has {len(unknown):,} ids that the model does not have (first "
            f"{unknown[:1].tolist()[0]!r}). Drop their rows, or add the series with update."
        )
    retired = np.concatenate(catalogue.map(attrgetter("history.retired")))
    unlisted = held[~held.isin(groups.ids) & ~retired]
    for ids, why in ((absent, "the model lacks"), (unlisted, "groups lacks")):
        if len(ids):
            warn(
                f"The totals leave out {len(ids):,} series that {why} (first {ids[:1].tolist()[0]!r})."
            )


def _part_totals(
    part: Part, plan: Plan, query: Query, groups: Groups, n_paths: int
) -> Array | None:
    """Add up a part's series by group and step: the total on each path and, last, its mean."""
    series = part.panel.labels.get_indexer(groups.ids)
    pairs = groups.number[series >= 0], series[series >= 0]
    membership = sparse.csc_array(
        (np.ones(len(pairs[0])), pairs), (len(groups.labels), len(part.late))
    )
    forecast = PartForecast.of(
        part, query, live_series(part, query) & (np.diff(membership.indptr) > 0), plan
    )
    if forecast is None:
        return None
    report.check_laws(part.ensemble, False)
    totals = np.zeros((len(groups.labels), len(query.steps), n_paths + 1))
    levels = (np.arange(n_paths) + 0.5) / n_paths
    for cases in blocks(len(forecast.series), _DRAWS_AT_ONCE // totals[0].size + 1, "Adding up"):
        block = forecast.predictive(query.steps, cases)
        series = forecast.series[cases]
        noise = CorrelatedNoise(part, series, forecast.origins[0])(block.request, n_paths)
        paths = arrange(block.quantiles(levels, _TOLERANCE), block.correlate(noise))
        draws = np.concatenate([paths, block.mean()[..., None]], axis=2).reshape(len(cases), -1)
        members = membership[:, series].tocsr()
        present = np.flatnonzero(np.diff(members.indptr))
        totals[present] += (members[present] @ draws).reshape(-1, *totals.shape[1:])
    return totals


def _summarise(totals: Array | None, query: Query, n_groups: int) -> Array:
    """Reduce the paths of totals to their mean and quantiles, by group, step and column."""
    levels = list(query.quantiles.values())
    if totals is None:
        return np.zeros((n_groups, len(query.steps), 1 + len(levels)))
    quantiles = np.quantile(totals[..., :-1], levels, axis=2, method="inverted_cdf")
    return np.concatenate([totals[..., -1:], np.moveaxis(quantiles, 0, 2)], axis=2)


def aggregate(
    catalogue: Catalogue, plans: list[Any], query: Query, groups: Groups, n_paths: int
) -> pd.DataFrame:
    """Forecast the totals, a row for each group and step. A few groups' paths are held at a time."""
    backend = catalogue.backend
    width = len(query.steps)
    n_groups = len(groups.labels)
    check_memory(_BYTES_PER_DRAW * width * n_paths, "The paths")
    size = max(_TOTALS_AT_ONCE // (width * n_paths), 1)
    summaries: list[Array] = []
    for first in range(0, n_groups, size):
        rows = (groups.number >= first) & (groups.number < first + size)
        some = Groups(
            groups.labels[first : first + size], groups.ids[rows], groups.number[rows] - first
        )
        totals = backend.map(
            _part_totals, catalogue.fitted.parts, plans, query=query, groups=some, n_paths=n_paths
        )
        while len(totals) > 1:
            totals = [
                backend.reduce(sum, totals[k : k + _FAN_IN]) for k in range(0, len(totals), _FAN_IN)
            ]
        summaries += backend.compute(backend.submit(_summarise, totals[0], query, len(some.labels)))
    values = np.concatenate(summaries).reshape(n_groups * width, -1)
    report.warn_if_not_finite(values, "totals")
    table = groups.labels.iloc[np.repeat(np.arange(n_groups), width)].reset_index(drop=True)
    table[query.config.time_col] = query.shared.calendar.times_at(
        np.tile(query.steps + query.origin, n_groups)
    )
    return table.assign(**dict(zip(query.columns, values.T, strict=True)))
