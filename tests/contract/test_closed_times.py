"""A season that counts closed times keeps them as steps, as if they had rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster, panel
from sk_rminar.evaluation import backtest, compare
from tests.data.grids import READERS, bare, by_fit, rows, series

DAYS = pd.date_range("2024-01-01", "2024-04-26")
LOCAL = DAYS.tz_localize("Europe/Berlin")
HOURS = pd.date_range("2024-03-04 09:00", "2024-04-12 16:00", freq="h", tz="Europe/Berlin")
OPEN = (HOURS.hour >= 9) & (HOURS.hour <= 16)
STRAYS = np.isin(np.arange(len(DAYS)), [0, 30, 116])
CASES = {
    "mostly Saturdays": (DAYS, (DAYS.dayofweek == 5) | STRAYS, {"sp": 7}),
    "mostly every seventh": (pd.RangeIndex(117), (DAYS.dayofweek == 5) | STRAYS, {"sp": 7}),
    "six days": (DAYS, DAYS.dayofweek < 6, {"sp": 7}),
    "local": (LOCAL, DAYS.dayofweek < 6, {"sp": 7}),
    "three days": (DAYS, DAYS.dayofweek.isin([0, 2, 4]), {"sp": 7}),
    "a weekly lag": (DAYS, DAYS.dayofweek < 6, {"p": [7]}),
    "opening hours": (HOURS, OPEN, {"sp": 24}),
    "business hours": (HOURS.tz_localize(None), OPEN & (HOURS.dayofweek < 5), {"sp": 168}),
    "every seventh step": (pd.RangeIndex(141), np.arange(141) % 7 == 0, {"sp": 7}),
}


def both(case, gaps):
    """Without the closed times, and with them."""
    index, is_open, options = CASES[case]
    y = series(index)
    filled = y.where(is_open, 0 if gaps == "zero" else np.nan)
    return y[is_open].set_axis(bare(index[is_open])), filled, options | {"gaps": gaps}


@pytest.mark.filterwarnings("ignore:.*sum to 1 or more")
@pytest.mark.parametrize("gaps", ["zero", "unknown"])
@pytest.mark.parametrize("case", CASES)
def test_forecasts_are_on_the_plain_grid(case, gaps):
    y, filled, options = both(case, gaps)
    expected = by_fit(filled, 30, **options)
    for read in READERS:
        found = read(y, 30, **options)
        assert found.index.tolist() == expected.index.tolist()
        assert_allclose(found, expected)


@pytest.mark.parametrize("case", ["six days", "opening hours", "mostly Saturdays"])
def test_every_entry_point_agrees(case):
    y, filled, options = both(case, "zero")
    model, metric = RMINARForecaster(**options), MeanAbsoluteError()
    cv = ExpandingWindowSplitter([1, 2, 3], len(filled) - 20, 5)

    def results(data):
        two = pd.concat({"a": data, "b": 2 * data}).to_frame()
        yield model.clone().fit(data[:-9]).update(data[-9:]).predict(9)
        yield model.clone().pretrain(two).fit(data).predict(9)
        yield backtest(model, cv, data, scoring=metric).iloc[:, 0]
        yield compare({"ours": model}, cv, data, scoring=metric).iloc[:, 0]

    for found, expected in zip(results(y), results(filled), strict=True):
        assert_allclose(found, expected)
    frame = pytest.importorskip("dask.dataframe").from_pandas(rows(y), npartitions=2)
    found = panel.forecast(model, frame, 9).compute(scheduler="sync")
    assert_allclose(found["mean"], model.fit(filled).predict(9))


def test_weekly_buyers_in_a_daily_panel_are_named():
    frame = pd.concat([rows(series(DAYS[k::7]), k) for k in range(7)])
    with pytest.warns(UserWarning, match="7 of the series keep to a coarser grid"):
        found = panel.forecast(RMINARForecaster(p=0, sp=7, gaps="zero"), frame, 7)
    assert (found["mean"] > 50).sum() == 7


def test_a_season_does_not_excuse_a_change_of_frequency():
    with pytest.raises(ValueError, match="in doubt"):
        by_fit(series(DAYS[:98:7].append(DAYS[98:])), sp=7, gaps="zero")


@pytest.mark.parametrize(("last_open", "sp", "next_day"), [(5, 6, "Monday"), (4, 7, "Tuesday")])
def test_other_seasons_and_business_days_skip_closed_days(last_open, sp, next_day):
    y = series(DAYS[DAYS.dayofweek <= last_open])
    assert by_fit(y, 2, sp=sp, gaps="zero").index[-1].day_name() == next_day
