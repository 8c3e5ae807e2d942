"""The entry point for long frames."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from sk_rminar._common import MAX_HORIZON, Array, check_number, check_whole
from sk_rminar._data.long import LongReader
from sk_rminar._data.tables import by_time_alone, other_names, tidy_long
from sk_rminar._engine.learner import run
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, periods_of, seed_of
from sk_rminar._warnings import warn
from sk_rminar.panel._job import Job


def forecast(
    forecaster: Any,
    frame: Any,
    fh: Any,
    id_col: Any = "unique_id",
    time_col: Any = "ds",
    target_col: Any = "y",
    quantiles: Any = None,
    X_future: Any = None,
    freq: Any = None,
    explain: bool = False,
) -> Any:
    """Fit and forecast every series of a long frame, whose rows may come in any order.

    Parameters
    ----------
    forecaster : forecaster of this package
        It is not changed. Its ``n_jobs`` sets the threads, and its ``gaps`` what absent rows mean.
    frame : pandas.DataFrame or dask.dataframe.DataFrame
        A row for each id and time. The result for a Dask frame is a lazy Dask frame, with the same
        numbers however the rows are partitioned.
    fh : int or list of int
        A number of steps, or the steps, counted from each series' own last row.
    id_col, time_col, target_col : str
        The names of the columns.
    quantiles : list of float, optional
        Levels between 0 and 1.
    X_future : pandas.DataFrame or dask.dataframe.DataFrame, optional
        The id, the time and the regressors over the horizon. The columns of the same names in
        ``frame`` are their past values. Without an id, it has a row for each time and applies to
        every series; it then also gives the past of the columns that ``frame`` lacks, and is read
        into memory at once.
    freq : str, optional
        The frequency of the dates, where so few have a row that it cannot be inferred.
    explain : bool, default False
        Add the column ``fallback``, which says why a series got a constant mean, if it did.

    Returns
    -------
    pandas.DataFrame or dask.dataframe.DataFrame
        The id, the time, ``mean``, and a column such as ``q0.9`` for each quantile.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import RMINARForecaster, panel
    >>> frame = pd.DataFrame({"unique_id": "a", "ds": range(8), "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    >>> panel.forecast(RMINARForecaster(p=0), frame, fh=2, quantiles=[0.5])
      unique_id  ds   mean  q0.5
    0         a   8  3.875   3.0
    1         a   9  3.875   3.0
    """
    if not isinstance(forecaster, BaseCountForecaster):
        raise TypeError(
            f"forecaster must be one from sk_rminar, such as RMINARForecaster(); got {forecaster!r}."
        )
    lazy = type(frame).__module__.startswith("dask")
    if not (lazy or isinstance(frame, pd.DataFrame)):
        raise TypeError(f"frame must be a pandas or Dask DataFrame, got {type(frame).__name__}.")
    indexed = lazy and frame.index.name == id_col and frame.known_divisions
    keys, regressors = [id_col, time_col], []
    common = by_time_alone(X_future, id_col, time_col)
    if common is not None:
        names = other_names(common.columns, [target_col])
        absent = other_names(names, frame.columns)
        regressors = [name for name in names if name not in absent]
        X_future, common = None, common[names] if names else None
    elif X_future is not None:
        X_future = tidy_long(X_future, keys, "X_future")
        regressors = other_names(X_future.columns, [*keys, target_col])
    frame = tidy_long(frame, [*keys, target_col, *regressors])
    regressors = [column for column in frame.columns if column in regressors]
    if unused := [c for c in frame.columns if c not in (id_col, time_col, target_col, *regressors)]:
        warn(
            f"The columns {unused} are not used. To use them as regressors, pass their future values as X_future."
        )
    levels = tuple(
        check_number("each quantile", q, 1e-15, 1 - 1e-15)
        for q in np.atleast_1d([] if quantiles is None else quantiles)
    )
    forecaster = forecaster.clone()
    reader = LongReader(
        id_col,
        time_col,
        target_col,
        regressors,
        freq,
        forecaster.gaps,
        forecaster.n_jobs,
        periods_of(forecaster),
        common,
    )
    job = Job(
        learner_of(forecaster),
        reader,
        _steps(fh),
        tuple(dict.fromkeys(levels)),
        seed_of(forecaster),
        explain,
    )
    job.learner.check_options()
    X_future = X_future if regressors else None
    if lazy:
        from sk_rminar.panel._dask import forecast_lazily

        return forecast_lazily(job, frame, X_future, indexed)
    if not len(frame):
        raise ValueError("frame has no rows. Pass at least a few observations.")
    panel = reader.read(frame)
    members = run(job.learner, panel.context, [panel])[0][0]
    return job.predict(
        panel, members, X_future.compute() if hasattr(X_future, "dask") else X_future
    )


def _steps(fh: Any) -> Array:
    if isinstance(fh, ForecastingHorizon) and fh.is_relative:
        fh = fh.to_numpy()
    if isinstance(fh, Integral):
        return np.arange(1, check_whole("fh", fh, 1, MAX_HORIZON) + 1)
    if isinstance(fh, ForecastingHorizon) or np.ndim(fh) != 1 or not len(fh):
        raise ValueError(f"fh must be a number of steps ahead, or a list of them; got {fh!r}.")
    return np.unique([check_whole("each step of fh", step, 1, MAX_HORIZON) for step in fh])
