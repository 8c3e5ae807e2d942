"""Times as numbers and as text."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import RMINARForecaster, panel
from sk_rminar.interventions import monitor
from tests.data.grids import READERS, by_fit, by_frame, rows, series, times
from tests.data.test_grids import continues


@pytest.mark.parametrize(
    ("freq", "form"),
    [
        *((freq, "%Y%m%d") for freq in ("D", "B", "W-MON", "ME")),
        *((freq, "%Y%m") for freq in ("MS", "QE")),
        ("W-MON", "%G%V"),
        ("D", "%Y%j"),
        ("h", "%Y%m%d%H"),
        ("15min", "%Y%m%d%H%M"),
    ],
)
@pytest.mark.parametrize("kind", [np.int64, float])
def test_dates_as_numbers(freq, form, kind):
    index = times(freq, "2020-11-30", 63).strftime(form).astype(np.int64)
    continues(index.astype(kind), index, [9])


def test_the_end_of_the_only_month_or_year():
    assert by_fit(series(pd.Index(np.arange(20240101, 20240132))), 1).index[0] == 20240201
    assert by_fit(series(pd.Index(np.arange(202401, 202413))), 1).index[0] == 202501
    quarters = pd.Index([year * 10 + q for year in range(2019, 2024) for q in (1, 2, 3, 4)])
    continues(quarters, quarters)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(1990, 2021)),
        pd.Index(np.arange(202380, 202460)),
        pd.Index(np.arange(20240101, 20240171)),
        pd.Index(np.arange(2024001, 2024040)),
        pd.RangeIndex(202401, 202413),
        pd.RangeIndex(20240101, 20240132),
    ],
)
def test_plain_steps_stay_plain(index):
    assert by_fit(series(index), 2).index.tolist() == [index[-1] + 1, index[-1] + 2]


def test_plain_steps_are_not_padded_up_to_a_date():
    model = RMINARForecaster(gaps="zero").fit(series(pd.RangeIndex(20240101, 20240132)))
    with pytest.raises(ValueError, match="20240131 and 20240201 look like YYYYMMDD"):
        model.update(series(pd.Index([20240201])))


def test_evenly_spaced_numbers():
    for index in (pd.Index(np.arange(1900, 2025, 5)), pd.Index(1704067200 + 86400 * np.arange(30))):
        continues(index, index, [4])


@pytest.mark.parametrize("form", ["%G-W%V", "%GW%V", "%G-W%V-1", "%G-%V"])
def test_iso_weeks_come_back_as_mondays(form):
    mondays = times("W-MON", "2020-06-01")
    continues(mondays.strftime(form), mondays)
    y = series(mondays.strftime(form))
    assert RMINARForecaster().fit(y[:20]).update(y[20:]).cutoff[0] == mondays[-1]


@pytest.mark.parametrize(("year", "weeks"), [(2014, 53), (2015, 52), (2025, 53)])
def test_epidemiological_weeks(year, weeks):
    index = pd.Index(
        [*(year * 100 + np.arange(20, weeks + 1)), *(year * 100 + np.arange(101, 120))]
    )
    continues(index, index)
    labels = pd.Index([f"{n // 100}-W{n % 100:02}" for n in index])
    assert (by_fit(series(labels)).index.day_name() == "Sunday").all()


def test_the_system_of_weeks_can_be_stated():
    y = series(pd.Index(np.arange(202510, 202553)))
    assert by_frame(y, 1).index[0] == 202601
    assert by_frame(y, 1, freq="W-SAT").index[0] == 202553


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([*range(202230, 202254), *range(202301, 202320)], "week 53 of 2022"),
        (times("W-MON", "2021-06-01").strftime("%Y%W").astype(int) - 1, "week 0 of"),
        ([y * 100 + p for y in (2022, 2023, 2024) for p in range(1, 14)], "years of 13 periods"),
        (times("D").strftime("%y%m%d").astype(int), "YYMMDD"),
        (times("D").strftime("%d%m%Y").astype(int), "year last"),
        (times("MS").strftime("%m%Y").astype(int), "year last"),
        ([pd.Period("2020", "W-SUN"), pd.Period("2021", "W-SAT")], "mix periods"),
        ([*times("D").strftime("%Y%m%d").astype(int), 20230230], "20230230 is not a date"),
        ([*times("D").astype(str), "Total"], "'Total' is not a date"),
    ],
)
@pytest.mark.parametrize("read", READERS)
def test_what_cannot_be_read_is_named(read, index, message):
    with pytest.raises(ValueError, match=message):
        read(series(pd.Index(index)), gaps="zero")


@pytest.mark.parametrize(
    ("freq", "form"),
    [
        *(("D", form) for form in ("%d/%m/%y", "%m/%d/%y", " %Y-%m-%d ", "%d %b %Y", "%Y%m%d")),
        ("MS", "%b-%y"),
        ("MS", "%b %Y"),
        ("MS", "%m.%Y"),
    ],
)
def test_dates_as_text(freq, form):
    index = times(freq, "2023-05-01")
    continues(index.strftime(form), index)


def test_an_unknown_format_is_not_blamed_on_one_time():
    with pytest.raises(ValueError, match="their format is not known"):
        by_fit(series(times("MS", "2023-05-01").strftime("%m|%Y")), 1)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_later_rows_are_read_as_the_first(form):
    days = times("D", "2024-01-01", 40)
    y = series(days.strftime(form))
    X = y.to_frame("x") % 7
    model = RMINARForecaster().fit(y[:33], X[:33]).update(y[33:36], X[33:36])
    assert model.predict(4, X[36:]).index.tolist() == days[36:].tolist()
    assert model.predict_residuals(y[33:36]).notna().all()


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%Y%m%d"])
def test_a_partition_is_read_as_the_whole(form):
    index = times("D", "2024-01-01", 43).strftime(form)
    index = index if "/" in form else index.astype(int)
    frame = pd.concat([rows(series(index), "a"), rows(series(index[31:]), "b")], ignore_index=True)
    expected = panel.forecast(RMINARForecaster(p=0), frame, 20)
    found = panel.forecast(RMINARForecaster(p=0), dd.from_pandas(frame, chunksize=43), 20).compute()
    assert found["ds"].tolist() == expected["ds"].tolist()
    assert_allclose(found["mean"], expected["mean"])


def numbered_weeks(form):
    weeks = pd.date_range("2007-01-01", periods=150, freq="W-MON")
    return pd.Series(np.random.default_rng(0).poisson(20, len(weeks)), weeks.strftime(form))


@pytest.mark.parametrize(
    ("form", "time", "first"),
    [
        ("%G-W%V", "2008-10", "2008-10-06"),
        ("%G-W%V", "2008-6", "2008-06-02"),
        ("%G-W%V", "2008-13", "2008-03-24"),
        ("%G-W%V", "2008-W10", "2008-03-03"),
        ("%G-%V", "2008-10", "2008-03-03"),
        ("%G-%V", "2008-10-01", "2008-10-06"),
    ],
)
def test_a_year_and_a_number_are_a_month_unless_the_weeks_are_written_so(form, time, first):
    alarms = monitor(RMINARForecaster(p=0), numbered_weeks(form), time)
    assert alarms.index[0] == pd.Timestamp(first)


def test_a_saved_model_knows_how_its_weeks_were_written(tmp_path):
    RMINARForecaster(p=0).fit(numbered_weeks("%G-%V")[:108]).save(tmp_path / "model")
    model = RMINARForecaster.load_from_path(tmp_path / "model.zip")
    assert model.update(pd.Series([5], ["2009-05"])).cutoff[0] == pd.Timestamp("2009-01-26")
