"""The grid is the one that the data have, or the cause is named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sktime.forecasting.base import ForecastingHorizon

from sk_rminar import RMINARForecaster, panel
from tests.data.grids import (
    INFERRED,
    READERS,
    SIX_DAYS,
    STATED,
    ZONES,
    bare,
    by_fit,
    by_frame,
    by_panel,
    name,
    rows,
    series,
    times,
)

seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)
DAYS = times("D", n=123)


def continues(index, expected, holes=(), n=3):
    """All readers go on with the last ``n`` times, and add no row but the ``holes``."""
    y = series(index[:-n], mean=3)  # so that a zero is no outlier, which forecasts would leave out
    keep = ~np.isin(np.arange(len(y)), holes)
    for read in READERS:
        found = read(y[keep], n, gaps="zero")
        assert found.index.tolist() == list(expected[-n:]), read.__name__
        assert_allclose(found, (y * keep).mean())


@pytest.mark.parametrize("holes", [(), (7, 30)])
@pytest.mark.parametrize("freq", INFERRED, ids=name)
def test_frequencies_are_inferred(freq, holes):
    index = times(freq, n=83)
    continues(bare(index), index, holes)


@pytest.mark.parametrize("days", [(1, 11, 21), (5, 20), (15, 30), (30,)])
def test_any_days_of_the_month(days):
    months = pd.period_range("2022-01", periods=27, freq="M")
    index = pd.DatetimeIndex([f"{m}-{min(d, m.days_in_month)}" for m in months for d in days])
    continues(index, index, [5])


def test_opening_hours_in_half_hours():
    halves = times("30min", n=48 * 20)
    index = halves[halves.indexer_between_time("09:30", "15:30")]
    index = index[index.dayofweek < 5][:131]
    continues(index, index, [20])


@pytest.mark.parametrize("freq", ["D", "B", "W-MON", "MS", SIX_DAYS], ids=name)
@pytest.mark.parametrize(("row", "minutes"), [(10, 60), (59, 60), (0, -60), (59, -7)])
def test_one_stamp_early_or_late(freq, row, minutes):
    index = times(freq, n=63)
    continues(index + pd.to_timedelta(minutes * (np.arange(63) == row), "min"), index)


def test_a_panel_with_a_late_stamp_in_each_series():
    frame = pd.concat([rows(series(moved(DAYS[:30], k, hours=1)), k) for k in range(30)])
    model, mean = RMINARForecaster(p=0, gaps="zero"), series(DAYS[:30]).mean()
    found = panel.forecast(model, frame, 1)
    assert (found["ds"] == DAYS[30]).all()
    assert_allclose(found["mean"], mean)
    assert_allclose(model.fit(frame.set_index(["unique_id", "ds"])).predict(1), mean)
    frame = pd.concat([rows(series(moved(DAYS[:30], k, hours=12)), k) for k in range(30)])
    with pytest.raises(ValueError, match="in doubt"):
        panel.forecast(model, frame, 1)


def test_regressors_may_cover_closed_days():
    X = series(DAYS, seed=1).to_frame("x").rename_axis("ds")
    is_open = DAYS.dayofweek < 6
    y, model = series(DAYS[is_open][:90]), RMINARForecaster()
    expected = model.fit(y, X[is_open]).predict(8, X[is_open])
    assert model.fit(y, X).predict(8, X).equals(expected)
    frame, future = rows(y).join(X, on="ds"), X.reset_index().assign(unique_id="a")
    assert_allclose(panel.forecast(model, frame, 8, X_future=future)["mean"], expected)
    with pytest.raises(ValueError, match="not on the series' grid.*fit again"):
        model.update(series(DAYS[104:106]), X)


def test_stamps_of_a_nightly_job():
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 1800, 60), "s")
    y = series(DAYS[:60] + late)
    found = by_fit(y, gaps="zero")
    assert found.index.normalize().tolist() == DAYS[60:63].tolist()
    assert_allclose(found, y.mean())


@pytest.mark.parametrize("freq", ["D", "W-MON", "MS", "6h", "bh"])
def test_local_times_across_a_clock_change(freq):
    index = times(freq, "2023-03-13", 83).tz_localize("Europe/Berlin")
    continues(bare(index), index)
    y = series(index.astype(str)[:-1])
    for read in READERS:
        found = read(y, 1, gaps="zero")
        assert found.index.tz_localize(None)[0] == index[-1].tz_localize(None)
        assert_allclose(found, y.mean())


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Europe/London"])
@pytest.mark.parametrize("freq", ["D", "B", "MS"])
def test_days_of_utc_in_local_time(zone, freq):
    index = times(freq, "2023-01-02", 120, "UTC").tz_convert(zone)
    continues(bare(index), index, [9])
    y = series(index)
    model = RMINARForecaster().fit(y[:30]).update(y[30:-1])
    assert model.cutoff[0] == index[-2] and model.predict(1).index[0] == index[-1]


@pytest.mark.parametrize("n", [45, 46, 47])
def test_a_day_without_a_midnight(n):
    index = times("D", "2018-09-20", n + 3, "America/Sao_Paulo")
    continues(index, index)
    assert by_fit(series(index.astype(str))).index[-1].hour == 0


def test_local_midnights_held_in_utc():
    index = times("D", "2023-02-01", 63, "Europe/Berlin").tz_convert("UTC")
    continues(index, index)


def test_the_last_nanosecond_of_a_day():
    index = times("ME").as_unit("ns") + pd.Timedelta(86_400 * 10**9 - 1, "ns")
    continues(index, index)


@pytest.mark.parametrize("n", [3, 6])
def test_short_series_of_two_calendars(n):
    parts = [rows(series(times(day, n=n)), k) for k, day in enumerate(["W-MON", "W-SUN", "W-MON"])]
    with pytest.raises(ValueError, match="in doubt.*Monday.*Sunday"):
        panel.forecast(RMINARForecaster(p=0, gaps="zero"), pd.concat(parts), 1)


def test_an_update_shows_which_clock_the_grid_follows():
    for index in (times("6h", "2023-03-13", 90), times("D", "2023-02-13 01:00", 90)):
        y = series(bare(index.tz_localize("Europe/Berlin")))
        model = RMINARForecaster().fit(y[:30]).update(y[30:-1])
        assert model.predict(1).index[0] == y.index[-1]


def moved(index, row, **by):
    return index + pd.Timedelta(**by) * (np.arange(len(index)) == row)


@pytest.mark.parametrize(
    "index",
    [
        moved(DAYS[:60], 10, hours=9),
        moved(times("h"), 10, minutes=5),
        moved(times("bh"), 10, minutes=5),
        moved(times("W-MON"), 10, days=1),
        moved(times("W-MON"), 10, days=1)[np.arange(60) % 3 != 2],
        moved(times("MS"), 10, days=2),
        moved(times("MS"), 10, days=2)[np.arange(60) % 3 != 2],
        moved(DAYS[:7], 3, hours=9),
        times("W-MON", "2022-08-01", 20).append(DAYS),
        times("W-SAT", n=160)[np.cumsum([4, 4, 5] * 12)],
        times("W-MON", n=30).append(times("W-SUN", "2023-08-10", 30)),
        DAYS[:60] + pd.to_timedelta(np.random.default_rng(0).integers(8, 19, 60), "h"),
        pd.Index((times("MS") - pd.Timestamp("1899-12-30")).days),
    ],
)
@pytest.mark.parametrize("read", READERS)
def test_a_grid_in_doubt_is_refused(read, index):
    with pytest.raises(ValueError, match="frequency is in doubt.*such as"):
        read(series(index), gaps="zero")


def test_a_stated_frequency_settles_the_doubt():
    y = series(moved(times("W-MON"), 10, days=1))
    assert_allclose(by_frame(y, freq="D", gaps="zero"), y.asfreq("D", fill_value=0).mean())


@pytest.mark.parametrize("share", [1.0, 0.6])
@pytest.mark.parametrize(
    ("one", "other", "message"),
    [("W-MON", "W-SUN", "Monday.*Sunday"), ("MS", "ME", "'a'"), ("W-MON", "D", "")],
)
def test_a_panel_of_two_calendars_is_refused(one, other, message, share):
    frame = pd.concat([rows(series(times(one)), "a"), rows(series(times(other)), "b")])
    frame = frame.sample(frac=share, random_state=0)
    model = RMINARForecaster(gaps="zero")
    with pytest.raises(ValueError, match=f"in doubt.*{message}"):
        panel.forecast(model, frame, 1)
    with pytest.raises(ValueError, match=f"in doubt.*{message}"):
        model.fit(frame.set_index(["unique_id", "ds"]))


def test_one_weekly_series_among_daily_ones_is_named():
    frame = pd.concat([*(rows(series(DAYS), k) for k in "abc"), rows(series(DAYS[::7]), "week")])
    with pytest.warns(UserWarning, match="1 of the series.*'week'"):
        panel.forecast(RMINARForecaster(p=0, gaps="zero"), frame, 1)


@pytest.mark.parametrize("freq", ["D", "h", "W-MON"])
@pytest.mark.parametrize("share", [0.05, 0.15, 0.4, 0.7])
def test_sparse_sales_keep_the_fine_grid(freq, share):
    index = times(freq, n=500)
    for seed in range(15):
        y = series(index[np.random.default_rng(seed).random(500) < share])
        assert by_fit(y, gaps="zero").equals(by_fit(y.asfreq(freq, fill_value=0)))


def test_a_season_that_counts_closed_days_is_questioned():
    with pytest.warns(UserWarning, match=r"sp=7 counts.*\(6.0, 313.1\)"):
        by_fit(series(bare(times(SIX_DAYS))), sp=7)


@pytest.mark.parametrize("freq", STATED, ids=name)
def test_the_frequency_of_a_time_level_counts(freq):
    index = times(freq, n=63)
    y = series(index[:60])
    frame = pd.concat([y, y]).set_axis(pd.MultiIndex.from_product([["a", "b"], y.index]))
    for part in (frame, frame.drop(index[[7, 8]], level=1)):
        assert by_fit(part, gaps="unknown").loc["b"].index.tolist() == index[60:].tolist()
    assert by_fit(y[::-1]).index.tolist() == index[60:].tolist()


def test_a_level_that_kept_dropped_times_does_not_count():
    y = pd.concat({"a": series(DAYS)})
    y.index = y.index.set_levels(DAYS, level=1)
    found = by_fit(y[DAYS.dayofweek < 5], 5).loc["a"].index
    assert (found.dayofweek < 5).all()


@st.composite
def indexes(draw):
    """A complete index, and whether its frequency can be told without its freq."""
    freq = draw(st.sampled_from(INFERRED + STATED))
    start = draw(st.sampled_from(["2018-09-20", "2023-03-14", "2023-10-18", "1969-11-03"]))
    kind = draw(st.sampled_from(["dates", "dates", "dates", "bare", "text", "periods", "numbers"]))
    if kind == "periods":
        return pd.period_range(start, periods=64, freq=draw(st.sampled_from(["h", "2W", "M", "Q"])))
    if kind == "numbers":
        freq, form = draw(st.sampled_from([("D", "%Y%m%d"), ("MS", "%Y%m"), ("W-MON", "%G%V")]))
        return times(freq, start, 64).strftime(form).astype(np.int64)
    zoned = any(freq is own for own in INFERRED[:-2]) and not start.startswith("1969")
    index = times(freq, start, 64, draw(st.sampled_from(ZONES)) if zoned else None)
    if kind == "dates" or not zoned:
        return index.as_unit(draw(st.sampled_from(["s", "us", "ns"])))
    return bare(index) if kind == "bare" else index.astype(str)


@seeded
@given(index=indexes(), h=st.integers(1, 70))
def test_whatever_is_forecast_is_accepted(index, h):
    y = series(index)
    model = RMINARForecaster(p=0).fit(y)
    ahead = model.predict(h + 1).index
    assert model.predict(ForecastingHorizon(ahead, is_relative=False)).index.equals(ahead)
    new = series(ahead[:-1], seed=1)
    for part in (new.iloc[:1], new.iloc[1:])[:h]:
        model.update(part.set_axis(bare(part.index)))
    found = model.predict(1)
    assert found.index[0] == ahead[-1]
    assert_allclose(found, np.r_[y, new].mean())


@seeded
@given(index=indexes())
def test_a_panel_of_one_is_the_series(index):
    y = series(index)
    alone = by_fit(y, 9, p=1, sp=4)
    level = pd.MultiIndex([["a"], index], [np.zeros(64, int), np.arange(64)])
    found = by_fit(y.set_axis(level), 9, p=1, sp=4).loc["a", "y"]
    assert found.index.tolist() == alone.index.tolist()
    assert_array_equal(found, alone)


@settings(seeded, max_examples=60)
@given(freq=st.sampled_from(INFERRED), seasons=st.integers(1, 9), zone=st.sampled_from(ZONES[:2]))
def test_a_shift_by_whole_seasons_shifts_the_forecast(freq, seasons, zone):
    index = times(freq, n=64 + 5 * seasons + 5, zone=zone)
    y = series(index[:64], 20 + 10 * (np.arange(64) % 5))
    found = by_panel(y.set_axis(index[5 * seasons : -5]), 5, p=1, sp=5)
    assert found.index.tolist() == index[-5:].tolist()
    assert_allclose(found, by_fit(y, 5, p=1, sp=5))


@pytest.mark.parametrize("seed", range(10))
def test_rare_sales_in_two_adjacent_hours_are_hourly(seed):
    hours = pd.date_range("2024-01-01", periods=24 * 150, freq="h")
    sold = np.isin(hours.hour, [12, 13]) & (np.random.default_rng(seed).random(len(hours)) < 0.12)
    y = pd.Series(1, pd.DatetimeIndex(hours[sold].to_numpy()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        index = RMINARForecaster(p=0, sp=24, gaps="zero").fit(y).predict([1, 2]).index
    assert index[1] - index[0] == pd.Timedelta("1h")
