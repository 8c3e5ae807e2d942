"""Forecasts as the model-output table of the epidemic forecasting hubs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from sk_rminar._common import MAX_HORIZON, check_option, check_whole
from sk_rminar._data.forecast_columns import HUB_LEVELS, LEVEL_DIGITS, quantile_of
from sk_rminar._data.frames import in_memory
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._data.time.notation import PLAIN, closing_dates
from sk_rminar._sktime.base import BaseCountForecaster, require_ours
from sk_rminar._sktime.results import part_of
from sk_rminar._warnings import warn
from sk_rminar.panel._forecaster import PanelForecaster, calendar_of

_DAYS = {"day": 1, "week": 7}
_FLUSIGHT = "wk inc flu hosp"
_US_WEEKLY = "wk "  # starts the targets of the CDC's hubs, whose weeks are epidemiological ones
_KEYS = ["reference_date", "location", "horizon"]
_COLUMNS = [
    *("reference_date", "target", "horizon", "target_end_date", "location"),
    *("output_type", "output_type_id", "value"),
]


def to_hubverse(
    forecast: Any,
    reference_date: Any = None,
    target: str = _FLUSIGHT,
    location: Any = None,
    time_unit: str | None = None,
    fh: int = 4,
    X: Any = None,
    n_paths: int | None = None,
    id_col: Any = "unique_id",
    time_col: Any = "ds",
) -> pd.DataFrame:
    """Make the table that a hubverse hub, such as the CDC's FluSight, takes as a submission.

    Parameters
    ----------
    forecast : DataFrame, or a fitted forecaster or PanelForecaster
        The result of ``predict_quantiles``, or of a ``PanelForecaster``'s ``predict`` or
        ``cross_validate`` with quantiles. A forecaster is asked for the hubs' 23 quantiles.
        Each date must be the last day of its week; periods, months and a forecaster's numbered
        weeks are moved to theirs.
    reference_date : date, optional
        The date of horizon 0. By default the first date that is forecast, as in FluSight; of series
        that end at different times, the latest such date. Give it if the data lag or a frame skips
        the first step. Each window of ``cross_validate`` has the step after its cutoff.
    target : str, default "wk inc flu hosp"
        The hub's name for what is forecast. The default is FluSight's weekly admissions.
    location : str, dict or function, optional
        The hub's code for a lone series, or a map from each series' label to its code. By default
        the labels are the codes. Codes must be text, since a number loses the zero of "01".
    time_unit : {"day", "week", "month"}, optional
        What the horizon counts. By default the dates decide, and a lone date is a week's.
    fh, X : int and DataFrame
        For a forecaster, the number of steps and the future regressors. In this package's
        forecasters, the steps of every series count from the latest date of any.
    n_paths : int, optional
        Give this many sample paths of each series in place of quantiles, from one of this package's
        sktime forecasters. The rows of a path share an ``output_type_id``, such as "01-7".
    id_col, time_col : str
        The names of the columns in a long frame.

    Returns
    -------
    pandas.DataFrame
        The columns ``reference_date``, ``target``, ``horizon``, ``target_end_date``, ``location``,
        ``output_type``, ``output_type_id`` and ``value``. Write it with ``to_csv(path, index=False)``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.adapters import to_hubverse
    >>> weeks = pd.date_range(end="2023-11-11", periods=8, freq="W-SAT")
    >>> model = RMINARForecaster(p=0).fit(pd.Series([3, 1, 4, 1, 5, 9, 2, 6], weeks))
    >>> print(to_hubverse(model, location="01").iloc[[11, 34]].to_csv(index=False))
    reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value
    2023-11-18,wk inc flu hosp,0,2023-11-18,01,quantile,0.5,3
    2023-11-18,wk inc flu hosp,1,2023-11-25,01,quantile,0.5,3
    """
    check_option("time_unit", time_unit, (None, *_DAYS, "month"))
    if not isinstance(target, str) or not target:
        raise ValueError(f"target must be the hub's name for what is forecast, got {target!r}.")
    steps: Any = list(range(1, check_whole("fh", fh, 1, MAX_HORIZON) + 1))
    notation = PLAIN  # a frame does not say how its times were written
    if n_paths is not None:
        require_ours(forecast)
    if isinstance(forecast, BaseCountForecaster):
        panel = part_of(forecast).panel
        notation = panel.calendar.notation
        if np.ptp(panel.last):
            times = panel.calendar.times(panel.last.max() + np.array(steps))
            steps = ForecastingHorizon(times, is_relative=False)
    if isinstance(forecast, PanelForecaster):
        notation = calendar_of(forecast).notation
        table = forecast.predict(steps, HUB_LEVELS, X, origin="latest")
        rows = _long_rows(table, forecast.id_col, forecast.time_col)
    elif isinstance(forecast, BaseForecaster):
        rows = _quantile_rows(forecast.predict_quantiles(steps, X, list(HUB_LEVELS)))
    elif isinstance(forecast, pd.DataFrame) and forecast.columns.nlevels > 1:
        rows = _quantile_rows(forecast)
    else:
        rows = _long_rows(forecast, id_col, time_col)
    if rows.empty:
        raise ValueError("The forecast has no rows.")
    rows["time"] = closing_dates(pd.Index(rows["time"]), notation)
    rows = _with_horizons(rows, reference_date, time_unit, target)
    codes = _codes(rows["series"], location)
    rows = rows.assign(location=codes, target=target, output_type="quantile")
    if (repeated := rows.duplicated([*_KEYS, "output_type_id"])).any():
        raise ValueError(
            f"There are several forecasts for {_place(rows[repeated])}. Give each series a location "
            "of its own, and one forecast for each date."
        )
    rows = rows.sort_values([*_KEYS, "output_type_id"], ignore_index=True)
    if n_paths is not None:
        rows = _sample_rows(rows.drop_duplicates(_KEYS), forecast, steps, X, n_paths)
    if (missing := ~np.isfinite(rows["value"])).any():
        raise ValueError(f"The forecast for {_place(rows[missing])} is not finite. Leave it out.")
    if not (rows["value"] % 1).any() and rows["value"].abs().max() < 2.0**63:
        rows["value"] = rows["value"].astype(np.int64)
    return rows[_COLUMNS]


def _place(rows: pd.DataFrame) -> str:
    return f"{rows['location'].iloc[0]!r} on {rows['target_end_date'].iloc[0]:%Y-%m-%d}"


def _rows(values: pd.DataFrame, levels: Any, **by_row: Any) -> pd.DataFrame:
    """Stack a frame with a column for each level, repeating the labels of its rows."""
    rows = pd.DataFrame({name: pd.Index(own).repeat(len(levels)) for name, own in by_row.items()})
    return rows.assign(
        output_type_id=np.tile(np.round(list(levels), LEVEL_DIGITS), len(values)),
        value=values.to_numpy(dtype=float, na_value=np.nan).ravel(),
    )


def _quantile_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Read the result of ``predict_quantiles``, whose series are its variables or else its ids."""
    levels = frame.columns.get_level_values(-1)
    are_levels = levels.dtype.kind == "f" and 0 < levels.min() <= levels.max() < 1
    if frame.columns.nlevels != 2 or not are_levels:
        raise ValueError(
            "The frame's columns are not quantiles. Pass the result of predict_quantiles."
        )
    variables = frame.columns.unique(0)
    is_panel = frame.index.nlevels > 1
    if is_panel and len(variables) > 1:
        raise ValueError(
            f"The panel has the variables {variables.tolist()}, but a table has one target. Pass "
            "each in turn, as forecast[[name]]."
        )
    time = frame.index.get_level_values(-1)
    ids = plain_ids(frame.index.droplevel(-1).to_flat_index()) if is_panel else None
    parts = []
    for name in variables:
        series = ids if is_panel else [name] * len(time)
        parts.append(_rows(frame[name], frame[name].columns, series=series, time=time))
    return pd.concat(parts, ignore_index=True)


def _long_rows(frame: Any, id_col: Any, time_col: Any) -> pd.DataFrame:
    """Read a frame with a row for each series and time, and a column for each quantile."""
    frame = in_memory(frame, "forecast, if it is not a fitted forecaster,")
    levels = {name: found.level for name in frame.columns if (found := quantile_of(name))}
    if not levels:
        raise ValueError(
            "The frame has no quantiles. Pass the result of predict_quantiles, or of a "
            "PanelForecaster's predict with quantiles, or the fitted forecaster."
        )
    frame = tidy_long(frame, [id_col, time_col], "forecast")
    cutoff = {"cutoff": frame["cutoff"]} if "cutoff" in frame else {}
    ids = plain_ids(frame[id_col])
    return _rows(frame[list(levels)], levels.values(), series=ids, time=frame[time_col], **cutoff)


def _sample_rows(tasks: pd.DataFrame, model: Any, steps: Any, X: Any, n_paths: int) -> pd.DataFrame:
    """Draw paths of each series. ``tasks`` has a row for each series and step, in order."""
    is_single = len(tasks) == len(steps)
    parts = []
    for code, own in tasks.groupby("location"):
        paths = model.sample_paths(steps, n_paths, X, None if is_single else own["series"].iloc[0])
        names = np.repeat([f"{code}-{k + 1}" for k in range(n_paths)], len(steps))
        repeated = own.iloc[np.tile(np.arange(len(steps)), n_paths)]
        parts.append(repeated.assign(output_type_id=names, value=paths.ravel()))
    return pd.concat(parts, ignore_index=True).assign(output_type="sample")


def _codes(series: pd.Series, location: Any) -> pd.Series:
    """Give each row the hub's code of its series."""
    places, labels = pd.factorize(series, use_na_sentinel=False)
    if isinstance(location, Mapping | pd.Series):
        location = location.get
    if callable(location):
        codes = [location(label) for label in labels]
    else:
        codes = [label if location is None else location for label in labels]
    for label, code in zip(labels.tolist(), codes, strict=True):
        if not isinstance(code, str):
            raise ValueError(
                f"The series {label!r} has the location {code}, which is not text. Pass the hub's code, "
                'as location="01", or a dict or a function of the labels, as location="{:02}".format.'
            )
    return pd.Series(np.array(codes, dtype=object)[places], series.index)


def _dates(times: Any, name: str) -> pd.DatetimeIndex:
    """Read times as plain dates, and a period or a numbered week as its last day."""
    times = closing_dates(pd.Index(times))
    if times.dtype.kind in "iufb" or times.hasnans:
        raise ValueError(
            f"{name} must be in dates, with none missing; got {times[:1].tolist()[0]!r}."
        )
    dates = pd.to_datetime(times, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise ValueError(f"{name} must be written as 2023-12-09; got {times[dates.isna()][0]!r}.")
    return dates.tz_localize(None).normalize().as_unit("s")


def _time_unit(dates: pd.DatetimeIndex) -> str:
    """Infer what the horizon counts from distinct, increasing dates."""
    if (np.diff(dates) < np.timedelta64(_DAYS["week"], "D")).any():
        return "day"
    is_monthly = dates.is_month_start.all() or dates.is_month_end.all()
    return "month" if is_monthly and len(dates) > 1 else "week"


def _with_horizons(
    rows: pd.DataFrame, reference_date: Any, unit: str | None, target: str
) -> pd.DataFrame:
    """Add each row's reference date, its own date, and the steps between them."""
    end = _dates(rows["time"], "The forecast's time")
    cutoff = _dates(rows["cutoff"], "cutoff") if "cutoff" in rows else end[:0]
    unit = unit or _time_unit(end.append(cutoff).unique().sort_values())
    others = end[end.day_name() != "Saturday"]
    if target.startswith(_US_WEEKLY) and unit == "week" and len(others):
        raise ValueError(
            f"The weeks of {target!r} end on Saturday, but a forecast is for {others[0]:%A %Y-%m-%d}. "
            "Label the data's weeks by their Saturdays, or label them as 2023-EW52 and pass the "
            "forecaster. 202352 and 2023-W52 are taken for ISO weeks, which end on Sunday, unless only "
            "MMWR weeks fit. For another hub, pass its target."
        )
    step = pd.offsets.MonthEnd() if unit == "month" else pd.Timedelta(days=_DAYS[unit])
    firsts = pd.Series(end).groupby(rows["series"], sort=False, dropna=False, observed=True).min()
    if not len(cutoff) and (late := firsts.index[firsts < firsts.max()].tolist()):
        warn(
            f"The forecasts of {len(late):,} series (first {late[0]!r}) begin before the others', so they "
            "have other horizons. Pass a forecaster of this package, or forecast the same dates for all."
        )
    if reference_date is not None:
        reference = _dates([reference_date], "reference_date").repeat(len(rows))
    elif len(cutoff):
        reference = (cutoff + 0 * step) + step  # no steps move a date to the end of its month
    else:
        reference = pd.DatetimeIndex([firsts.max() + 0 * step]).repeat(len(rows))
    if reference_date is not None and cutoff.nunique() > 1:
        raise ValueError(
            "The frame has several cutoffs, each with its own reference_date. Leave that out."
        )
    if unit == "month":
        end += pd.offsets.MonthEnd(0)
        horizon = 12 * (end.year - reference.year) + end.month - reference.month
    else:
        horizon, rest = np.divmod((end - reference).days.to_numpy(), _DAYS[unit])
        if rest.any():
            first = rest.argmax()
            raise ValueError(
                f"The forecast for {end[first]:%A %Y-%m-%d} is not a whole number of weeks from the "
                f"reference_date, {reference[first]:%A %Y-%m-%d}. Label each week by its last day, or "
                "pass another reference_date or time_unit."
            )
    horizon = np.asarray(horizon, dtype=np.int64)
    return rows.assign(reference_date=reference, horizon=horizon, target_end_date=end)
