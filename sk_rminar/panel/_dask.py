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
from sk_rminar._data.batch import Context
from sk_rminar._data.calendar import Calendar
from sk_rminar._data.ids import warn_about_twins
from sk_rminar._data.long import LongReader
from sk_rminar._data.panel import Panel
from sk_rminar._data.regressors import Encoder, column_levels
from sk_rminar._data.rows import calendar_for
from sk_rminar._data.values import is_plain
from sk_rminar._engine.learner import run
from sk_rminar._engine.members import Members
from sk_rminar.panel._job import Job

_PLACE = "__partition__"


class _Keys(NamedTuple):
    ids: Array
    labels: pd.Index
    times: pd.Index
    seen: dict[Any, pd.Series]  # the distinct past values of the regressors that may be categories


class _Overview(NamedTuple):
    calendar: Calendar
    encoder: Encoder
    scattered: Array


def forecast_lazily(job: Job, frame: Any, X_future: Any, indexed: bool) -> Any:
    """``indexed`` says that the frame's divisions already keep each id in one partition."""
    reader, keys = job.reader, [job.reader.id_col, job.reader.time_col]
    frame = frame[[*keys, reader.target_col, *reader.regressors]]
    doubtful = [name for name in reader.regressors if not is_plain(frame._meta[name].dtype)]
    surveys = [
        delayed(_keys_of)(reader, part, doubtful) for part in frame[keys + doubtful].to_delayed()
    ]
    overview, n = delayed(_overview)(reader, surveys), frame.npartitions
    parts, futures = _whole_series(reader, overview, frame, X_future, indexed)
    panels = [delayed(_read)(reader, overview, *part) for part in parts]
    members, verdict = run(job.learner, delayed(_context)(reader, overview), panels, delayed)
    forecasts = [delayed(_predict)(job, *own) for own in zip(panels, members, futures, strict=True)]
    result = _empty_result(job, frame._meta[reader.id_col], frame._meta[reader.time_col])
    # Only the last partition waits for the verdict on the whole, so the others can be written and let go.
    outputs = [
        delayed(_join)(result, forecasts[k::n], verdict if k == n - 1 else None) for k in range(n)
    ]
    return dd.from_delayed(outputs, meta=result, verify_meta=False)


def _whole_series(
    reader: LongReader, overview: Any, frame: Any, X_future: Any, indexed: bool
) -> tuple[list[tuple[Any, bool]], list[Any]]:
    """Parts that share no id, each with whether to leave out its scattered ids; and their future regressors."""
    parts, n = frame.to_delayed(), frame.npartitions
    if X_future is not None:  # past and future rows meet only after a shuffle
        future = (
            X_future
            if hasattr(X_future, "dask")
            else dd.from_pandas(X_future, npartitions=1, sort=False)
        )
        future = future[[reader.id_col, reader.time_col, *reader.regressors]]
        moved = _shuffle(reader, parts, frame._meta, n)
        return [(part, False) for part in moved], _shuffle(
            reader, future.to_delayed(), future._meta, n
        )
    if indexed:
        return [(part, False) for part in parts], [None] * n
    moved = _shuffle(
        reader, [delayed(_rows)(reader, overview, part, True) for part in parts], frame._meta, n
    )
    return [(part, False) for part in moved] + [(part, True) for part in parts], [None] * 2 * n


def _empty_result(job: Job, ids: pd.Series, times: pd.Series) -> pd.DataFrame:
    reader = job.reader
    exact = isinstance(times.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or times.dtype.kind == "M"
    dtype = times.dtype if exact else "int64" if times.dtype.kind in "iuf" else "datetime64[ns]"
    columns = {reader.id_col: ids.reset_index(drop=True), reader.time_col: pd.Series(dtype=dtype)}
    columns |= {name: pd.Series(dtype=float) for name in job.outputs}
    return pd.DataFrame(columns | ({"fallback": pd.Series(dtype=object)} if job.explain else {}))


def _hashes(ids: Any) -> Array:
    """Equal for equal ids, whatever their integer, string or categorical type."""
    return pd.util.hash_array(np.asarray(pd.Index(ids).astype(object).infer_objects())).view(
        np.int64
    )


def _keys_of(reader: LongReader, part: pd.DataFrame, doubtful: list[Any]) -> _Keys:
    seen = {name: part[name].drop_duplicates() for name in doubtful}
    labels = pd.Index(part[reader.id_col].unique())
    return _Keys(_hashes(labels), labels, pd.Index(part[reader.time_col].unique()), seen)


def _overview(reader: LongReader, surveys: list[_Keys]) -> _Overview:
    filled = [found for found in surveys if len(found.ids)]
    if not filled:
        raise ValueError("frame has no rows. Pass at least a few observations.")
    times = filled[0].times.append([found.times for found in filled[1:]]).unique()
    warn_about_twins(filled[0].labels.append([found.labels for found in filled[1:]]).unique())
    levels: dict[Any, Any] = dict.fromkeys(reader.regressors)
    for name, first in filled[0].seen.items():
        values = pd.concat([found.seen[name].astype(object) for found in filled])
        levels[name] = column_levels(
            values.astype("category") if first.dtype == "category" else values
        )
    ids, count = np.unique(np.concatenate([found.ids for found in filled]), return_counts=True)
    calendar = calendar_for(reader.periods, times, reader.freq)
    return _Overview(calendar, Encoder(levels), ids[count > 1])


def _rows(
    reader: LongReader, overview: _Overview, part: pd.DataFrame, scattered: bool
) -> pd.DataFrame:
    """The rows of the ids that lie in several partitions, or those of the rest."""
    if not len(overview.scattered):
        return part.iloc[:0].copy() if scattered else part
    codes, ids = pd.factorize(part[reader.id_col], use_na_sentinel=False)
    return part[np.isin(_hashes(ids), overview.scattered)[codes] == scattered]


def _address(part: pd.DataFrame, id_col: Any, n: int) -> pd.DataFrame:
    codes, ids = pd.factorize(part[id_col], use_na_sentinel=False)
    return part.assign(**{_PLACE: (_hashes(ids) % n)[codes]})


def _shuffle(reader: LongReader, parts: list[Any], meta: pd.DataFrame, n: int) -> list[Any]:
    """Bring together the rows of each id. Past and future rows of an id get the same place."""
    addressed = [delayed(_address)(part, reader.id_col, n) for part in parts]
    frame = dd.from_delayed(addressed, meta=meta.assign(**{_PLACE: np.int64(0)}), verify_meta=False)
    return frame.shuffle(_PLACE, npartitions=n, shuffle_method="tasks").to_delayed()


def _context(reader: LongReader, overview: _Overview) -> Context:
    return Context(reader.with_common(overview.encoder).names, overview.calendar)


def _read(
    reader: LongReader, overview: _Overview, part: pd.DataFrame, settled_only: bool
) -> Panel | None:
    part = _rows(reader, overview, part, False) if settled_only else part
    return reader.read(part, overview.calendar, overview.encoder) if len(part) else None


def _predict(job: Job, panel: Panel | None, members: Members, X_future: Any) -> pd.DataFrame | None:
    return panel and job.predict(panel, members, X_future)


def _join(empty: pd.DataFrame, frames: list[pd.DataFrame | None], verdict: None) -> pd.DataFrame:
    found = [frame for frame in frames if frame is not None]
    return dd.methods.concat(found, ignore_index=True) if found else empty
