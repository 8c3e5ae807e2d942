"""Seasons follow the local clock, and a calendar can say what its steps cover."""

from datetime import timedelta, timezone
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas import offsets

from sk_rminar import RMINARForecaster, load, save
from sk_rminar._archive.migrations import format1
from sk_rminar._data.time.calendar import Calendar
from tests.data.grids import HOLIDAYS, INFERRED, SIX_DAYS, STATED, bare, by_fit, name, series, times
from tests.helpers import ROOT
from tests.saved.values import holding


def reopened(calendar):
    with TemporaryDirectory() as folder:
        save(holding(calendar), f"{folder}/model")
        return load(f"{folder}/model")._held


def clock(index):
    calendar = Calendar.infer(index)
    return calendar.clock(calendar.steps(index))


@pytest.mark.parametrize("start", ["2023-09-20", "2023-10-10"], ids=["ahead", "in the history"])
@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin"])
def test_a_peak_stays_at_its_hour(start, zone):
    hours = times("h", start, 24 * 38, zone)
    found = by_fit(series(hours, np.where(hours.hour == 8, 80, 4)), 120, sp=24, harmonics=12)
    assert_allclose(found[found.index.hour == 8], 80, rtol=0.1)


def test_text_with_offsets_keeps_its_local_clock():
    hours = times("h", "2023-10-10", 24 * 38, "Europe/Berlin")
    y = series(hours, np.where(hours.hour == 8, 80, 4))
    expected, text = by_fit(y, 24, sp=24, harmonics=12), y.set_axis(hours.astype(str))
    model = RMINARForecaster(p=0, sp=24, harmonics=12)
    for found in (
        model.fit(text).predict(24),
        model.fit(text[:200]).update(text[200:]).predict(24),
    ):
        assert found.index.tolist() == expected.index.tolist()
        assert_allclose(found, expected)


@pytest.mark.parametrize("freq", ["h", "30min"])
@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata", "Australia/Lord_Howe"])
def test_the_clock_is_the_wall_clock(freq, zone):
    index, step = times(freq, "2023-03-01", 2000, zone), pd.Timedelta(times(freq).freq)
    wall = (index.tz_localize(None) - pd.Timestamp(0)) / step
    assert_allclose(clock(index), wall, rtol=0, atol=1e-6)


@pytest.mark.parametrize("freq", INFERRED + STATED, ids=name)
def test_separate_fits_share_the_clock(freq):
    index = times(freq, n=90)
    whole = clock(index)
    assert_allclose(clock(index[:50]), whole[:50], rtol=0, atol=1e-6)
    assert (np.diff(whole) > 0).all() and np.median(np.diff(whole)) == 1
    if any(freq is own for own in INFERRED):
        assert_array_equal(clock(bare(index[13:80])), whole[13:80])


def test_holidays_do_not_move_the_week():
    days = times(offsets.CustomBusinessDay(holidays=HOLIDAYS), n=200)
    assert_array_equal((clock(days) - 2) % 5, days.dayofweek)
    hours = times(offsets.CustomBusinessHour(holidays=HOLIDAYS), n=400)
    assert_array_equal((clock(hours) - 16) % 40, hours.dayofweek * 8 + hours.hour - 9)


@pytest.mark.parametrize(
    ("index", "last"),
    [
        (times("h", "1970-01-02", 5), 28),
        (times("h", "1970-01-02", 5, "UTC"), 28),
        (times("D", "1970-01-02", 5, "America/New_York"), 5),
        (times("B", "1970-01-02", 5), 5),
        (times("W-MON", "1970-01-02", 5), 4),
        (times("QE", "1970-01-02", 5), 4),
        (pd.period_range("1970-03", periods=5, freq="M"), 6),
        (pd.Index([1990, 1991, 1992, 1993, 1994]), 1994),
    ],
)
def test_plain_calendars_count_from_1970(index, last):
    assert_array_equal(Calendar.infer(index).steps(index), last + np.arange(-4, 1))
    assert_array_equal(clock(index), last + np.arange(-4, 1))


@pytest.mark.parametrize("freq", ["h", "D", "bh", SIX_DAYS, "SMS"], ids=name)
def test_format_1_keeps_its_steps_and_clock(freq):
    index = times(freq, "2023-03-20", 200, "Europe/Berlin")
    calendar = format1.calendar(index[99:100], 7, times(freq).freq)
    for found in (calendar, reopened(calendar)):
        steps = found.steps(bare(index))
        assert_array_equal(steps, np.arange(200) - 92)
        assert_array_equal(found.clock(steps), steps)
        assert found.times(steps).equals(index)
    plain = format1.calendar(pd.Index([20240131]), 20240131, None)
    assert plain.times(np.array([20240132]))[0] == 20240132


@pytest.mark.parametrize(
    ("freq", "expected"),
    [
        ("30min", (48, 336, 17532)),
        ("h", (24, 168, 8766)),
        ("D", (7, 365.25)),
        ("B", (5, 260.9)),
        (SIX_DAYS, (6, 313.1)),
        ("bh", (8, 40, 2087)),
        ("W", (52.18,)),
        ("SMS", (24,)),
        ("BME", (12,)),
        ("QS", (4,)),
        ("YE", ()),
    ],
    ids=str,
)
def test_seasons(freq, expected):
    assert Calendar.infer(times(freq)).seasons() == expected
    assert Calendar.infer(bare(times(freq))).seasons() == expected


def test_seasons_of_periods_and_numbers():
    for freq, expected in {"h": (24, 168, 8766), "W": (52.18,), "M": (12,), "Y": ()}.items():
        assert Calendar.infer(pd.period_range("2020", periods=9, freq=freq)).seasons() == expected
    assert Calendar.infer(pd.Index([202311, 202312, 202401])).seasons() == (12,)
    plain = Calendar.infer(pd.RangeIndex(9))
    assert plain.seasons() == () and plain.spans(np.arange(3)) is None


@pytest.mark.parametrize(
    ("index", "first", "last"),
    [
        (times("h", "2024-02-09 23:00", zone="America/New_York"), "02-09", "02-09"),
        (times("5h", "2024-02-09 23:00"), "02-09", "02-10"),
        (times("D", "2024-02-09 06:00", zone="Asia/Tokyo"), "02-09", "02-09"),
        (times("B", "2024-02-09"), "02-09", "02-09"),
        (times("bh", "2024-02-09 16:00"), "02-09", "02-09"),
        (times("W-MON", "2024-02-05"), "02-05", "02-11"),
        (times("W-SUN", "2024-02-05"), "02-05", "02-11"),
        (pd.Index(["2024-EW06", "2024-EW07"]), "02-04", "02-10"),
        (times("SMS", "2024-02-15"), "02-15", "02-29"),
        (times("SME", "2024-02-15"), "02-01", "02-15"),
        (times("BME", "2024-03-01"), "03-01", "03-31"),
        (times("QS", "2024-01-01"), "01-01", "03-31"),
        (pd.Index([202402, 202403]), "02-01", "02-29"),
        (pd.period_range("2024-04", periods=3, freq="2M"), "04-01", "05-31"),
    ],
)
def test_spans(index, first, last):
    calendar = Calendar.infer(index)
    found = calendar.spans(calendar.steps(index))
    assert [str(days[0]) for days in found] == [f"2024-{first}", f"2024-{last}"]
    assert found[0].dtype == found[1].dtype == "datetime64[D]"


ZONES = [ZoneInfo("Europe/Berlin"), dateutil.tz.tzutc()]
ZONES += [timezone(timedelta(hours=5, minutes=30)), dateutil.tz.tzoffset(None, -3600), "UTC"]
SAVED = [
    *(times(freq) for freq in INFERRED + STATED),
    *(bare(times(freq)) for freq in INFERRED),
    *(times(freq, "2023-03-10", zone=zone) for zone in ZONES for freq in ("h", "D")),
    *(pd.period_range("2020", periods=9, freq=freq) for freq in ("2W", "M", "Q-NOV", "Y", "5min")),
    pd.Index(times("h", "2023-03-25", zone="Europe/Berlin").astype(str), name="ds"),
    times("D", "2023-03-01", zone="Europe/Berlin").astype(str),
    times("D", "2023-03-01", zone="UTC").tz_convert("Europe/Berlin"),
    times("D").strftime("%d/%m/%Y"),
    times("W-MON").strftime("%G%V").astype(int),
    times("MS", n=20).append(times("MS", n=20) + pd.Timedelta(days=9)).sort_values()
    + offsets.Day(4),
    pd.RangeIndex(5, name=("a", 1)),
    pd.Index(np.arange(1950, 2025, 5)),
]


@pytest.mark.parametrize("index", SAVED)
def test_state(index):
    calendar = Calendar.infer(index)
    found, steps = reopened(calendar), calendar.anchor_step + np.arange(-40, 130)
    assert found.freq == calendar.freq and found.notation == calendar.notation
    assert found.seasons() == calendar.seasons()
    assert [str(t) for t in found.times(steps)] == [str(t) for t in calendar.times(steps)]
    assert found.times(steps).name == index.name
    assert_array_equal(found.clock(steps), calendar.clock(steps))
    assert_array_equal(found.steps(index[-5:]), calendar.steps(index)[-5:])


@pytest.mark.parametrize("library", ["dateutil.tz:gettz", "pytz:timezone"])
def test_zones_of_other_libraries(library):
    module, function = library.split(":")
    zone = getattr(pytest.importorskip(module), function)("America/New_York")
    try:
        index = times("h", "2023-03-10", zone=zone)
    except AttributeError:
        pytest.skip("this pandas cannot use this version of the library")
    assert str(reopened(Calendar.infer(index)).anchor.tz) == "America/New_York"
    test_state(index)


def test_calendars_of_format_2_keep_their_times():
    """The file has the calendars of ``SAVED``, with the answers of the release that wrote it."""
    rows = load(ROOT / "tests" / "saved" / "format2_calendars.zip")._held
    assert len(rows) == 86
    for row in rows:
        steps = np.array(row["steps"])
        for calendar in (row["calendar"], reopened(row["calendar"])):
            assert [str(time) for time in calendar.times(steps)] == row["times"]
            assert calendar.times(steps).name == row["name"]
            assert calendar.clock(steps).tolist() == row["clock"]
