"""One forecast of a long frame."""

from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._fit import report
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._sktime.base import seed_of
from sk_rminar.panel import _histories
from sk_rminar.panel._arguments import read_quantiles, read_steps
from sk_rminar.panel._forecaster import PanelForecaster
from sk_rminar.panel._input import read_frame
from sk_rminar.panel._plans import Plan, plans_by_part
from sk_rminar.panel._predicting import PartForecast, Query, live_series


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

    To keep the fit, and for stock-outs, new items and reorder points, use :class:`PanelForecaster`.

    Parameters
    ----------
    forecaster : forecaster of this package
        It is not changed. Its ``n_jobs`` sets the threads, and its ``gaps`` what absent rows mean.
    frame : pandas, polars or Dask DataFrame
        A row for each id and time. The result for a Dask frame is a lazy Dask frame, with the same
        numbers however the rows are partitioned.
    fh : int or list of int
        A number of steps, or the steps, counted from each series' own last row.
    id_col, time_col, target_col : str
        The names of the columns.
    quantiles : list of float, optional
        Levels between 0 and 1.
    X_future : pandas, polars or Dask DataFrame, optional
        The id, the time and the regressors over the horizon. The columns of the same names in
        ``frame`` are their past values, and ``X_future`` may give those of times that have no row.
        Without an id, it has a row for each time and applies to every series; it then also gives
        the past of the columns that ``frame`` lacks, and is read into memory at once. It may list
        only the promotions, as in :meth:`PanelForecaster.predict`.
    freq : str, optional
        The frequency of the dates, where so few have a row that it cannot be inferred.
    explain : bool, default False
        Add the column ``fallback``, which says why a series got a constant mean, if it did.

    Returns
    -------
    pandas, polars or Dask DataFrame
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
    steps = read_steps(fh)
    levels = read_quantiles(quantiles)
    params = PanelForecaster(forecaster, id_col, time_col, target_col, freq).get_params(deep=False)
    source = read_frame(params, frame, X_future, one_off=True)
    backend = source.backend
    config = source.config
    X = source.X
    shared, pending, _ = _histories.merge_parts(source)
    histories = backend.map(_histories.complete, pending, X, config=config)
    fitted, check = FittedPanel.fit(config.learner, histories, seed_of(config.forecaster), backend)
    query = backend.submit(Query, config, shared, steps, levels)
    pieces = [X] if any(own is not None for own in X) else None
    is_common = isinstance(X[0], pd.DataFrame) and id_col not in X[0].columns
    plans = plans_by_part(backend, fitted.parts, pieces, id_col, list(X[0]) if is_common else [])
    tables = backend.map(_forecast_part, fitted.parts, plans, query=query, explain=explain)
    times = shared.calendar.times_at([]) if source.times is None else source.times
    columns = {time_col: times.dtype} | dict.fromkeys(["mean", *levels], float)
    columns |= {"fallback": pd.Series([""]).dtype} if explain else {}
    return config.layout.join(backend, tables, columns, check)


def _forecast_part(part: Part, plan: Plan, query: Query, explain: bool) -> pd.DataFrame | None:
    if sum(member.weight.any() for member in part.ensemble.members) > 1:
        part = part.with_cache(1, query.config.reader.n_jobs)  # the members are compared first
    forecast = PartForecast.of(part, query, live_series(part, query), plan)
    if forecast is None:
        return None
    report.warn_about_fit(part.ensemble, part.panel.labels)
    report.warn_about_values(part)
    columns = forecast.columns()
    if explain:
        reasons = report.reasons(part.ensemble)[forecast.series, None]
        columns["fallback"] = np.broadcast_to(reasons, columns["mean"].shape)
    return forecast.table(query.steps, columns)
