"""The same job as a lazy graph over the partitions of a Dask frame.

A first look at the ids and times alone gives the calendar, and the ids that lie in more than one
partition. Only the rows of those are shuffled. A pooled model then sums each partition's normal
equations for a fixed number of rounds, which cost nothing once it has converged.
"""

from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._data.calendar import Calendar
from sk_rminar._data.ids import warn_about_twins
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder, column_levels
from sk_rminar._data.values import is_plain
from sk_rminar.estimation._pooling import MAX_ROUNDS, Pool, Tally, add_tallies, advance, tally
from sk_rminar.panel._job import Job

_PLACE = "__partition__"


class _Glance(NamedTuple):
    ids: Array
    labels: pd.Index
    times: pd.Index
    seen: dict[Any, pd.Series]  # the distinct past values of the regressors that may be categories


class _Overview(NamedTuple):
    calendar: Calendar
    encoder: Encoder
    scattered: Array


class _Part(NamedTuple):
    table: Panel
    X_future: pd.DataFrame | None


def forecast_lazily(job: Job, frame: Any, X_future: Any, indexed: bool) -> Any:
    """``indexed`` says that the frame's divisions already keep each id in one partition."""
    ids, keys = frame._meta[job.id_col], [job.id_col, job.time_col]
    frame = frame[[*keys, job.target_col, *job.regressors]]
    doubtful = [name for name in job.regressors if not is_plain(frame._meta[name].dtype)]
    parts = frame.to_delayed()
    glances = [
        delayed(_glance)(job, part, doubtful) for part in frame[keys + doubtful].to_delayed()
    ]
    meta = frame._meta
    if X_future is not None:
        future = (
            X_future
            if hasattr(X_future, "dask")
            else dd.from_pandas(X_future, npartitions=1, sort=False)
        )
        future = future[keys + job.regressors]
    overview = delayed(_overview)(job, glances)

    if indexed and X_future is None:
        pieces = [[delayed(_read)(job, overview, part, None)] for part in parts]
    else:
        everything = X_future is not None  # past and future rows meet only after a shuffle
        strays = [
            part if everything else delayed(_rows)(job, overview, part, True) for part in parts
        ]
        moved = _shuffle(job, strays, meta, len(parts))
        futures = (
            _shuffle(job, future.to_delayed(), future._meta, len(parts))
            if everything
            else [None] * len(parts)
        )
        pieces = [
            [delayed(_read)(job, overview, *pair)] for pair in zip(moved, futures, strict=True)
        ]
        for own, part in zip(pieces, [] if everything else parts, strict=False):
            own.append(delayed(_read_settled)(job, overview, part))

    pool = None
    if job.forecaster._pools(np.iinfo(np.int64).max):
        flat = [piece for own in pieces for piece in own]
        pool = delayed(_plan)(job, overview, [delayed(_sample)(job, piece) for piece in flat])
        for _ in range(MAX_ROUNDS):
            pool = delayed(_advance)(pool, [delayed(_tally)(job, pool, own) for own in pieces])
    result = _empty_result(job, ids, meta[job.time_col])
    outputs = [
        delayed(_join)(result, [delayed(_predict)(job, pool, piece) for piece in own])
        for own in pieces
    ]
    return dd.from_delayed(outputs, meta=result, verify_meta=False)


def _empty_result(job: Job, ids: pd.Series, times: pd.Series) -> pd.DataFrame:
    exact = isinstance(times.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or times.dtype.kind == "M"
    dtype = times.dtype if exact else "int64" if times.dtype.kind in "iuf" else "datetime64[ns]"
    columns = {job.id_col: ids.reset_index(drop=True), job.time_col: pd.Series(dtype=dtype)}
    columns |= {name: pd.Series(dtype=float) for name in job.outputs}
    return pd.DataFrame(columns | ({"fallback": pd.Series(dtype=object)} if job.explain else {}))


def _hashes(ids: Any) -> Array:
    """Equal for equal ids, whatever their integer, string or categorical type."""
    return pd.util.hash_array(np.asarray(pd.Index(ids).astype(object).infer_objects())).view(
        np.int64
    )


def _glance(job: Job, part: pd.DataFrame, doubtful: list[Any]) -> _Glance:
    seen = {name: part[name].drop_duplicates() for name in doubtful}
    labels = pd.Index(part[job.id_col].unique())
    return _Glance(_hashes(labels), labels, pd.Index(part[job.time_col].unique()), seen)


def _overview(job: Job, glances: list[_Glance]) -> _Overview:
    filled = [glance for glance in glances if len(glance.ids)]
    if not filled:
        raise ValueError("frame has no rows. Pass at least a few observations.")
    times = filled[0].times.append([glance.times for glance in filled[1:]]).unique()
    warn_about_twins(filled[0].labels.append([glance.labels for glance in filled[1:]]).unique())
    levels: dict[Any, Any] = dict.fromkeys(job.regressors)
    for name, first in filled[0].seen.items():
        values = pd.concat([glance.seen[name].astype(object) for glance in filled])
        levels[name] = column_levels(
            values.astype("category") if first.dtype == "category" else values
        )
    ids, count = np.unique(np.concatenate([glance.ids for glance in filled]), return_counts=True)
    return _Overview(Calendar.infer(times, job.freq), Encoder(levels), ids[count > 1])


def _rows(job: Job, overview: _Overview, part: pd.DataFrame, scattered: bool) -> pd.DataFrame:
    """The rows of the ids that lie in several partitions, or those of the rest."""
    if not len(overview.scattered):
        return part.iloc[:0].copy() if scattered else part
    codes, ids = pd.factorize(part[job.id_col], use_na_sentinel=False)
    return part[np.isin(_hashes(ids), overview.scattered)[codes] == scattered]


def _address(part: pd.DataFrame, id_col: Any, n: int) -> pd.DataFrame:
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    return part.assign(**{_PLACE: (_hashes(ids) % n)[codes]})


def _shuffle(job: Job, parts: list[Any], meta: pd.DataFrame, n: int) -> list[Any]:
    """Bring together the rows of each id. Past and future rows of an id get the same place."""
    addressed = [delayed(_address)(part, job.id_col, n) for part in parts]
    frame = dd.from_delayed(addressed, meta=meta.assign(**{_PLACE: np.int64(0)}), verify_meta=False)
    return frame.shuffle(_PLACE, npartitions=n, shuffle_method="tasks").to_delayed()


def _read(job: Job, overview: _Overview, part: pd.DataFrame, X_future: Any) -> _Part | None:
    return (
        _Part(job.read(part, overview.calendar, overview.encoder), X_future) if len(part) else None
    )


def _read_settled(job: Job, overview: _Overview, part: pd.DataFrame) -> _Part | None:
    return _read(job, overview, _rows(job, overview, part, False), None)


def _sample(job: Job, part: _Part | None) -> Batch | None:
    return None if part is None else Batch.join([job.forecaster._sample(part.table.batch)])


def _plan(job: Job, overview: _Overview, samples: list[Batch | None]) -> Pool | None:
    batch = Batch.join([sample for sample in samples if sample is not None])
    return job.forecaster._plan(batch, overview.encoder.names)


def _tally(job: Job, pool: Pool | None, parts: list[_Part | None]) -> Tally:
    found = [
        tally(pool, part.table.batch, job.forecaster.n_jobs) for part in parts if pool and part
    ]
    return add_tallies(*found)


def _advance(pool: Pool | None, tallies: list[Tally]) -> Pool | None:
    return pool and advance(pool, add_tallies(*tallies))


def _predict(job: Job, pool: Pool | None, part: _Part | None) -> pd.DataFrame | None:
    return part and job.predict(part.table, job.fit(part.table, pool), part.X_future)


def _join(empty: pd.DataFrame, frames: list[pd.DataFrame | None]) -> pd.DataFrame:
    found = [frame for frame in frames if frame is not None]
    return dd.methods.concat(found, ignore_index=True) if found else empty
