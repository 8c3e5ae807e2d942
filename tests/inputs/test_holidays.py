"""Holidays in the forms that people have them, and what they do to a forecast."""

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import SingleWindowSplitter

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    load,
    save,
)
from sk_rminar._spec.effects import holiday_lists

DAYS = pd.date_range("2019-01-01", "2024-12-31")
FAIR = (DAYS.day == 25) & (DAYS.month % 3 == 0)
TABLE = pd.DataFrame({"date": DAYS, "name": np.where(FAIR, "fair", None)})
US = holidays.US(years=range(2019, 2026))
LEARNERS = pytest.mark.parametrize("cls", [DirectRMINARForecaster, AutoRMINARForecaster])
BOTH = pytest.mark.parametrize("cls", [DirectRMINARForecaster, RMINARForecaster])


def counts(mean, index=DAYS):
    return pd.Series(np.random.default_rng(0).poisson(mean), index)


def days_of(given):
    found = holiday_lists.read_holidays(given, range(2019, 2025))
    return sorted(zip(found.days.astype("datetime64[D]").astype(str), found.names, strict=True))


@pytest.mark.parametrize(
    ("given", "name"),
    [
        (TABLE, "fair"),
        (TABLE.fillna(""), "fair"),
        (TABLE.set_index("date"), "fair"),
        (TABLE.set_index("date")["name"], "fair"),
        (TABLE[FAIR].set_index("name"), "fair"),
        (TABLE[FAIR].iloc[::-1, ::-1], "fair"),
        (pl.from_pandas(TABLE), "fair"),
        (pl.from_pandas(TABLE).lazy(), "fair"),
        (pl.from_pandas(TABLE[FAIR])["date"], ""),
        (TABLE[FAIR][["date"]], ""),
        (TABLE[FAIR]["date"], ""),
        (TABLE.assign(name=FAIR), ""),
        (TABLE.assign(name=1 * FAIR), ""),
    ],
)
def test_tables_are_read(given, name):
    assert days_of(given) == [(day, name) for day in DAYS[FAIR].astype(str)]


def test_windows_give_each_day_a_name():
    table = pd.DataFrame(
        {"holiday": "final", "ds": ["2024-02-11"], "lower_window": -1, "upper_window": 1}
    )
    assert days_of(table) == [
        ("2024-02-10", "final-1"),
        ("2024-02-11", "final"),
        ("2024-02-12", "final+1"),
    ]
    with pytest.raises(ValueError, match="lower_window must be 0 or less"):
        days_of(table.assign(lower_window=1))


def test_codes_and_objects_are_read():
    empty = holidays.US()
    assert days_of(empty) == days_of("us") and not empty
    both = {day for day, _ in days_of("US") + days_of("CA")}
    for given in (["US", "CA"], holidays.US() + holidays.CA(), [holidays.US(), "CA"]):
        assert {day for day, _ in days_of(given)} == both


@pytest.mark.parametrize("country", ["DE", "CH", "NZ"])
def test_every_region_is_read_in_any_case(country):
    region = max(holidays.country_holidays(country).subdivisions, key=len)
    expected = holidays.country_holidays(country, subdiv=region, years=2024)
    for code in (f"{country}-{region}", f"{country}-{region}".lower()):
        assert {day for day, _ in days_of(code) if day[:4] == "2024"} == set(map(str, expected))


@pytest.mark.parametrize(
    "given", [holidays.US(subdiv="NY"), holidays.US() + holidays.CN(), pl.from_pandas(TABLE)]
)
def test_they_are_saved(given, tmp_path):
    y = counts(100 + 50 * FAIR)[-400:]
    model = RMINARForecaster(holidays=given).fit(y)
    save(model, tmp_path / "model")
    again = load(tmp_path / "model")
    assert type(again.holidays) is type(given)
    assert again.clone().fit(y).predict([1, 20]).equals(model.predict([1, 20]))


@pytest.mark.parametrize("years", [None, 2023])
def test_a_pipeline_and_a_grid_search_keep_the_years_that_a_calendar_has_yet_to_fill(years):
    y = counts(np.where(DAYS.isin(pd.to_datetime(list(US))), 10, 100))["2022":"2024-12-23"]
    given = holidays.US(years=years)
    pipeline = TransformedTargetForecaster([RMINARForecaster(holidays=given)])
    search = ForecastingGridSearchCV(
        RMINARForecaster(), SingleWindowSplitter(1), {"holidays": [given]}
    )
    for model in (pipeline, search):
        assert model.clone().fit(y).predict([2]).iloc[0] == pytest.approx(10, rel=0.3)


@pytest.mark.parametrize("cls", [RMINARForecaster, INGARCHForecaster, VectorRMINARForecaster])
@pytest.mark.parametrize(
    ("combine", "factor"), [(np.minimum, 0.5), (np.minimum, 0.1), (np.multiply, 0.5)]
)
def test_a_holiday_on_a_quiet_sunday_counts_as_the_past_ones_did(cls, combine, factor):
    holiday = np.where(DAYS.isin(pd.to_datetime(list(US))), factor, 1.0)
    mean = pd.Series(1000 * combine(holiday, np.where(DAYS.dayofweek >= 5, 0.5, 1.0)), DAYS)
    model = cls(sp=7, holidays="US").fit(counts(mean)[:"2022-12-18"])
    assert_allclose(model.predict([7, 8]), mean["2022-12-25":"2022-12-26"], rtol=0.12)


@pytest.mark.parametrize("pooling", ["local", "partial"])
def test_each_series_has_its_own_overlap_of_holidays_and_weekends(pooling):
    holiday = np.where(DAYS.isin(pd.to_datetime(list(US))), 0.5, 1.0)
    is_weekend = DAYS.dayofweek >= 5
    quiet = np.minimum(holiday, np.where(is_weekend, 0.5, 1.0))
    busy = holiday * np.where(is_weekend, 2.0, 1.0)
    mean = 1000 * pd.DataFrame({"quiet": quiet, "busy": busy}, DAYS)
    y = mean.apply(counts)[:"2022-12-18"]
    model = RMINARForecaster(sp=7, holidays="US", pooling=pooling)
    together = model.fit(y).predict([7, 8])
    assert_allclose(together, mean["2022-12-25":"2022-12-26"], rtol=0.12)
    for name in y if pooling == "local" else ():
        assert_allclose(model.fit(y[name]).predict([7, 8]), together[name], rtol=1e-9)


@BOTH
def test_a_saved_model_does_not_ask_the_package_again(cls, tmp_path, monkeypatch):
    y = counts(np.where(DAYS.isin(pd.to_datetime(US.get_named("Thanksgiving"))), 10, 100))
    save(cls(holidays="US").fit(y[:"2024-11-25"]), tmp_path / "model")
    monkeypatch.setattr(holiday_lists, "_from_package", None)
    assert load(tmp_path / "model").predict([3]).iloc[0] < 20


@BOTH
def test_a_list_that_stops_short_gets_a_warning(cls, recwarn):
    model = cls(holidays=DAYS[FAIR]).fit(counts(100 + 50 * FAIR))
    model.predict([30])
    assert not recwarn.list
    with pytest.warns(UserWarning, match="holidays ends on 2024-12-25"):
        model.predict([120])


@LEARNERS
def test_a_closure_leaves_the_level_and_the_observed_day_alone(cls):
    y = counts(100 * ~((DAYS.month == 12) & (DAYS.day == 25)))
    model = cls(holidays="US").fit(y[:"2022-12-20"])  # that Christmas was observed on the 26th
    eve, closed, observed = model.predict([4, 5, 6])
    assert closed < 5 and min(eve, observed) > 85
    model.update(y["2022-12-21":"2022-12-25"], update_params=False)
    assert_allclose(model.predict([2, 7]), 100, rtol=0.05)


@LEARNERS
@pytest.mark.parametrize("weekend", [(5, 6), (4, 5)])
def test_a_holiday_on_a_day_off_is_not_counted_twice(cls, weekend):
    listed = DAYS[DAYS.dayofyear % 45 == 3]
    mean = np.where(DAYS.isin(listed) | DAYS.dayofweek.isin(weekend), 200, 1000)
    assert listed[listed > "2024-03-01"].dayofweek.isin(weekend).any()
    found = cls(holidays=listed).fit(counts(mean)[:-306]).predict(np.arange(1, 307))
    assert_allclose(found, mean[-306:], rtol=0.1)


@pytest.mark.parametrize("like_sunday", [True, False])
def test_a_holiday_has_its_own_hours(like_sunday):
    hours = pd.date_range("2024-01-01", periods=24 * 74, freq="h")
    listed = pd.date_range("2024-01-10", periods=9, freq="8D")

    def bump(centre, width):
        return np.exp(-(((hours.hour - centre) / width) ** 2)).to_numpy()

    usual = np.where(hours.dayofweek > 4, bump(14, 4), bump(8, 1.5) + bump(17, 1.5))
    mean = 50 + 500 * np.where(
        hours.normalize().isin(listed), bump(14 if like_sunday else 20, 4), usual
    )
    model = DirectRMINARForecaster(holidays=listed).fit(counts(mean, hours)[:-24])
    assert np.abs(model.predict(np.arange(1, 25)) / mean[-24:] - 1).mean() < 0.15


def test_bridge_days_and_the_end_of_the_year():
    calendar = holidays.DE(years=range(2019, 2026))
    off = DAYS.isin(pd.to_datetime(list(calendar))) | (DAYS.dayofweek > 4)
    slow = (np.roll(off, 1) & np.roll(off, -1)) | ((DAYS.month == 12) & (DAYS.day > 25))
    mean = pd.Series(np.where(off, 200, np.where(slow, 500, 1000)), DAYS)
    found = (
        DirectRMINARForecaster(holidays="DE")
        .fit(counts(mean)[:"2024-09-30"])
        .predict(np.arange(1, 93))
    )
    asked = ["2024-10-02", "2024-10-03", "2024-10-04", "2024-12-30"]
    assert_allclose(found[asked], mean[asked], rtol=0.15)


@BOTH
def test_a_make_up_day_is_a_working_day(cls):
    china = holidays.CN(years=range(2019, 2025))
    y = counts([100 if china.is_working_day(day) else 20 for day in DAYS])
    saturday, sunday = cls(holidays="CN", sp=7).fit(y[:"2024-09-26"]).predict([2, 3])
    assert_allclose([saturday, sunday], [20, 100], rtol=0.2)


@pytest.mark.parametrize("weekend", [(5, 6), (4, 5), (4,), (0, 6)])
def test_the_weekend_is_that_of_the_data(weekend):
    hours = pd.date_range("2024-01-01", periods=168 * 9, freq="h")
    peak = np.where(hours.dayofweek.isin(weekend), 15, 9)
    mean = 20 + 100 * np.exp(-(((hours.hour - peak) / 3.0) ** 2)).to_numpy()
    found = (
        RMINARForecaster(sp=[24, 168]).fit(counts(mean, hours)[:-168]).predict(np.arange(1, 169))
    )
    assert np.abs(found - mean[-168:]).mean() < 3


@BOTH
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("freq", ["W-SUN", "W-MON"])
def test_a_date_may_start_or_end_its_week(cls, freq, side):
    events = pd.to_datetime([easter(year) for year in range(2019, 2026)]) - pd.Timedelta(days=2)
    y = counts(100 + 700 * DAYS.isin(events)).resample(freq, label=side, closed=side).sum()[1:-1]
    found = cls(holidays=events).fit(y[:"2024-02-20"]).predict(np.arange(1, 11))
    assert_allclose(found, y[found.index], rtol=0.15)


@pytest.mark.parametrize("n_years", [2, 4, 6])
def test_a_holiday_that_has_kept_its_week_is_not_taken_for_the_season(n_years):
    weeks = pd.date_range(end="2024-11-25", periods=52 * n_years + 4, freq="W-MON")
    feasts = pd.to_datetime(holidays.US(years=range(2017, 2025)).get_named("Thanksgiving"))
    y = counts(100 + 100 * weeks.isin(feasts - pd.Timedelta(days=3)), weeks)
    found = DirectRMINARForecaster(holidays="US").fit(y[:-3]).predict([2, 3])
    assert_allclose(found, [100, 200], rtol=0.2)


def test_the_days_of_a_window_are_not_holidays():
    feasts = pd.to_datetime([easter(year) for year in range(2019, 2025)]) + pd.Timedelta(days=1)
    others = DAYS[(DAYS.day == 3) & DAYS.month.isin([1, 6, 10])]
    table = pd.DataFrame({"ds": feasts.append(others), "holiday": ["Easter"] * 6 + ["other"] * 18})
    closed = DAYS.isin(table["ds"]) | (DAYS.dayofweek == 6)
    mean = ~closed * np.where((DAYS.dayofweek == 5) | np.roll(DAYS.isin(table["ds"]), -1), 600, 200)
    model = DirectRMINARForecaster(holidays=table.assign(lower_window=-1, upper_window=1))
    found = model.fit(counts(mean)[:"2024-03-29"]).predict([1, 2, 3, 4])
    assert_allclose(found, [600, 0, 0, 200], rtol=0.15, atol=10)


def test_a_yearly_list_that_lacks_this_year_gets_a_warning():
    listed = DAYS[(DAYS.day == 1) & DAYS.month.isin([1, 12]) & (DAYS.year < 2024)]
    model = DirectRMINARForecaster(holidays=listed).fit(
        counts(100 + 50 * DAYS.isin(listed))[:"2023-12-28"]
    )
    with pytest.warns(UserWarning, match="holidays ends on 2023-12-01"):
        model.predict([7])


def test_dates_that_are_not_year_first_are_named():
    with pytest.raises(ValueError, match="not dates, such as among .'25/12/2022'"):
        days_of(pd.DataFrame({"ds": ["25/12/2022", "25/12/2023"], "holiday": "x"}))
