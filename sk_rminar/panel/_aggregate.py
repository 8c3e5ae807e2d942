"""The distributions of the totals of groups of series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import Array, check_memory
from sk_rminar._data.frames import in_memory
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._fit import report
from sk_rminar._models.catalogue.shard import Commons, Shard
from sk_rminar._models.catalogue.totals import group_totals
from sk_rminar._warnings import warn
from sk_rminar.panel._answers import Question
from sk_rminar.panel._outlook import live_series, outlook_of
from sk_rminar.panel._results import times_at
from sk_rminar.panel._rules import Rules
from sk_rminar.panel._site import Site

_TOTALS_AT_ONCE = 8_000_000  # by group, step and path
_FAN_IN = 4  # parts whose totals one task adds


class Groups(NamedTuple):
    """Series ``ids[k]`` is in the group of row ``number[k]`` of ``labels``."""

    labels: pd.DataFrame
    ids: pd.Index
    number: Array

    @classmethod
    def read(cls, given: Any, id_col: Any, taken: list[Any]) -> "Groups":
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


def ids_of(shard: Shard | None) -> pd.Index | None:
    return None if shard is None else shard.history.panel.labels


def check_ids(rules: Rules, groups: Groups, held: pd.Index, skipped: list[Any]) -> None:
    absent = groups.ids[~groups.ids.isin(held)].unique()
    unknown = absent[~absent.isin(skipped)]
    if len(unknown) and (not rules.skip or len(absent) == groups.ids.nunique()):
        raise ValueError(
            f"groups has {len(unknown):,} ids that the model does not have (first "
            f"{unknown[:1].tolist()[0]!r}). Drop their rows, or add the series with update."
        )
    for ids, why in ((absent, "the model lacks"), (held[~held.isin(groups.ids)], "groups lacks")):
        if len(ids):
            warn(
                f"The totals leave out {len(ids):,} series that {why} (first {ids[:1].tolist()[0]!r})."
            )


def _part_totals(
    rules: Rules,
    question: Question,
    groups: Groups,
    n_paths: int,
    shard: Shard | None,
    commons: Commons,
    X: Any,
) -> Array | None:
    if shard is None or question.origin is None:
        return None
    series = shard.history.panel.labels.get_indexer(groups.ids)
    n = len(shard.late)
    pairs = groups.number[series >= 0], series[series >= 0]
    membership = sparse.csc_array((np.ones(len(pairs[0])), pairs), (len(groups.labels), n))
    live = live_series(shard, commons, question.origin) & (np.diff(membership.indptr) > 0)
    outlook = outlook_of(rules, shard, commons, live, question.origin, question.wanted, X)
    if outlook is None:
        return None
    report.check_laws(shard.members, False)
    return group_totals(
        shard, outlook.forecast(question.steps), question.origin, membership, n_paths
    )


def _added(parts: list[Array | None]) -> Array | None:
    found = [part for part in parts if part is not None]
    return sum(found[1:], found[0]) if found else None


def _summary(totals: Array | None, question: Question, n_groups: int) -> Array:
    """By group, step and column."""
    levels = list(question.quantiles.values())
    if totals is None:
        return np.zeros((n_groups, len(question.steps), 1 + len(levels)))
    quantiles = np.quantile(totals[..., :-1], levels, axis=2, method="inverted_cdf")
    return np.concatenate([totals[..., -1:], np.moveaxis(quantiles, 0, 2)], axis=2)


def aggregate(
    site: Site,
    rules: Rules,
    question: Question,
    groups: Groups,
    n_paths: int,
    commons: Commons,
    parts: list[tuple[Any, Any]],
) -> pd.DataFrame:
    """``parts`` pairs each shard with its future regressors. A few groups are held at a time."""
    width = len(question.steps)
    n = len(groups.labels)
    found: list[Array] = []
    check_memory(48.0 * width * n_paths, "The paths")
    size = max(_TOTALS_AT_ONCE // (width * n_paths), 1)
    for first in range(0, n, size):
        own = (groups.number >= first) & (groups.number < first + size)
        some = Groups(
            groups.labels[first : first + size], groups.ids[own], groups.number[own] - first
        )
        totals = [
            site.defer(_part_totals)(rules, question, some, n_paths, shard, commons, X)
            for shard, X in parts
        ]
        while len(totals) > 1:
            totals = [
                site.defer(_added)(totals[k : k + _FAN_IN]) for k in range(0, len(totals), _FAN_IN)
            ]
        found += site.get(site.defer(_summary)(totals[0], question, len(some.labels)))
    values = np.concatenate(found).reshape(n * width, -1)
    report.warn_if_not_finite(values, "totals")
    table = groups.labels.iloc[np.repeat(np.arange(n), width)].reset_index(drop=True)
    steps = np.tile(question.steps + (question.origin or 0), n)
    table[rules.reader.time_col] = times_at(commons.calendar, steps)
    return table.assign(**dict(zip(question.columns, values.T, strict=True)))
