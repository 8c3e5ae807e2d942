"""Calendars for the tests, each as the times that pandas itself gives."""

import numpy as np
import pandas as pd
from pandas import offsets

from sk_rminar import RMINARForecaster, panel

HOLIDAYS = ["2023-01-16", "2023-02-20", "2023-04-07", "2023-05-29", "2023-07-04", "2023-09-04"]
SIX_DAYS = offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")
ZONES = [None, "UTC", "Europe/Berlin", "America/Sao_Paulo", "Asia/Kolkata", "Australia/Lord_Howe"]
# Those that a complete index shows without its freq.
INFERRED = [
    *("15min", "h", "D", "2D", "B", "W-MON", "2W-SUN", "MS", "ME", "BME", "BMS", "SMS", "SME"),
    *("QS", "QE", "BQE", "WOM-2TUE", "bh", "SMS-16"),
    offsets.LastWeekOfMonth(weekday=4),
    SIX_DAYS,
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    offsets.BusinessHour(start="08:00", end="20:00"),
    offsets.BusinessHour(start="22:00", end="02:00"),
    pd.DateOffset(months=1),
]
STATED = [
    *("5h", "24h", "2B", "3bh"),
    offsets.FY5253(weekday=4, startingMonth=12, variation="nearest"),
    offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4, variation="last"),
    offsets.CustomBusinessDay(holidays=HOLIDAYS),
    offsets.CustomBusinessHour(holidays=HOLIDAYS),
    offsets.BusinessHour(start="09:30", end="16:00"),
    offsets.BusinessHour(start=["09:00", "14:00"], end=["12:00", "18:00"]),
    offsets.CustomBusinessMonthEnd(holidays=["2023-05-31"]),
    pd.DateOffset(days=3),
    pd.DateOffset(years=1),
]


def name(freq):
    return freq if isinstance(freq, str) else repr(freq)[:50]


def times(freq, start="2023-01-09", n=60, zone=None):
    freq = pd.tseries.frequencies.to_offset(freq)
    if zone is None or (isinstance(freq, offsets.Tick) and not isinstance(freq, offsets.Day)):
        first = pd.Timestamp(start).tz_localize(zone, nonexistent="shift_forward")
        return pd.date_range(first, periods=n, freq=freq)
    summer = np.ones(n, dtype=bool)
    naive = pd.date_range(start, periods=n, freq=freq)
    return naive.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def bare(index):
    """Without a freq."""
    return pd.Index(list(index))


def series(index, mean=100, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean, len(index)), index, name="y")


def rows(y, label="a"):
    return pd.DataFrame({"unique_id": label, "ds": y.index, "y": y.to_numpy()})


def by_fit(y, fh=3, **options):
    return RMINARForecaster(**{"p": 0, **options}).fit(y).predict(fh)


def by_panel(y, fh=3, **options):
    return by_fit(pd.concat({"a": y}).to_frame(), fh, **options).loc["a", "y"]


def by_frame(y, fh=3, freq=None, **options):
    found = panel.forecast(RMINARForecaster(**{"p": 0, **options}), rows(y), fh, freq=freq)
    return found.set_index("ds")["mean"]


READERS = [by_fit, by_panel, by_frame]
