"""The hubs' table, against FluSight's rules for a submission."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from sk_rminar import RMINARForecaster
from sk_rminar.adapters import to_hubverse
from sk_rminar.evaluation import LogScore, WeightedIntervalScore
from sk_rminar.panel import PanelForecaster

LEVELS = [0.01, 0.025, *np.arange(0.05, 0.96, 0.05).tolist(), 0.975, 0.99]
WEEKS = pd.date_range(end="2023-11-11", periods=40, freq="W-SAT", name="ds")
WIDE = pd.DataFrame(np.random.default_rng(0).poisson([90, 9], (40, 2)), WEEKS, ["US", "01"])
LONG = WIDE.reset_index().melt("ds", var_name="unique_id", value_name="y")
MODEL = RMINARForecaster().fit(WIDE)
QUANTILES = MODEL.predict_quantiles([1, 2, 3, 4], alpha=LEVELS)


def quantiles_of(y, fh=(1, 2, 3, 4)):
    return RMINARForecaster().fit(y).predict_quantiles(list(fh), alpha=LEVELS)


def test_the_file_meets_the_hubs_rules():
    text = to_hubverse(QUANTILES).to_csv(index=False)
    file = pd.read_csv(io.StringIO(text), dtype=str)
    assert {name: set(file[name]) for name in file.columns.drop("value")} == {
        "reference_date": {"2023-11-18"},
        "target": {"wk inc flu hosp"},
        "horizon": {"0", "1", "2", "3"},
        "target_end_date": {"2023-11-18", "2023-11-25", "2023-12-02", "2023-12-09"},
        "location": {"01", "US"},
        "output_type": {"quantile"},
        "output_type_id": {f"{level:.3f}".rstrip("0") for level in LEVELS},
    }
    assert len(file) == 2 * 4 * 23 and file["value"].str.isdigit().all()
    for (place, horizon, date), own in file.groupby(["location", "horizon", "target_end_date"]):
        assert pd.Timestamp(date) == pd.Timestamp("2023-11-18") + pd.Timedelta(weeks=int(horizon))
        assert_array_equal(own["value"].astype(int), QUANTILES.loc[date, place])


def test_every_form_gives_the_same_table():
    catalogue = PanelForecaster(RMINARForecaster()).fit(LONG)
    frame = catalogue.predict(4, LEVELS)
    forms = [
        MODEL,
        quantiles_of(WIDE.to_period()),
        quantiles_of(WIDE.tz_localize("US/Eastern")),
        quantiles_of(LONG.set_index(["unique_id", "ds"])),
        catalogue,
        frame[::-1],
        frame.astype({"ds": str, "unique_id": "category"}),
    ]
    expected = to_hubverse(QUANTILES)
    for form in forms:
        assert_frame_equal(to_hubverse(form), expected)
    assert_frame_equal(to_hubverse(quantiles_of(WIDE["01"])), expected[:92])
    assert_frame_equal(
        to_hubverse(quantiles_of(WIDE["01"].rename(None)), location="01"), expected[:92]
    )
    numbered = QUANTILES.rename(columns={"US": 0, "01": 1}, level=0)
    assert_frame_equal(to_hubverse(numbered, location={0: "US", 1: "01"}), expected)
    polars = pytest.importorskip("polars")
    assert_frame_equal(to_hubverse(polars.DataFrame(frame.to_dict("list"))), expected)


def test_data_that_lag_give_negative_horizons():
    assert set(to_hubverse(QUANTILES, "2023-11-25")["horizon"]) == {-1, 0, 1, 2}
    frame = PanelForecaster(RMINARForecaster()).fit(LONG[:-1]).predict(4, LEVELS)
    with pytest.warns(UserWarning, match=r"1 series \(first '01'\) begin before"):
        table = to_hubverse(frame)
    assert table.groupby("location")["horizon"].min().to_dict() == {"01": -1, "US": 0}


@pytest.mark.parametrize(
    "times", [WEEKS, WEEKS.to_period(), [f"2023-EW{k:02}" for k in range(6, 46)]]
)
def test_a_series_that_reports_late_is_forecast_for_the_same_weeks(times):
    late = LONG.assign(ds=[*times, *times])[:-2]
    model = RMINARForecaster().fit(late.set_index(["unique_id", "ds"]))
    expected = to_hubverse(MODEL).drop(columns="value")
    further = quantiles_of(WIDE["01"][:-2], [3, 4, 5, 6]).to_numpy().ravel()
    for fitted in (model, PanelForecaster(RMINARForecaster()).fit(late)):
        table = to_hubverse(fitted)
        assert_frame_equal(table.drop(columns="value"), expected)
        assert np.abs(table["value"][:92] - further).max() <= 1
    assert set(to_hubverse(model, n_paths=2)["horizon"]) == {0, 1, 2, 3}


def test_mmwr_weeks_as_numbers_are_refused_with_advice_that_works():
    y = pd.Series(np.arange(40) % 5, [*range(202330, 202353), *range(202401, 202418)])
    with pytest.raises(ValueError, match="as 2023-EW52.*taken for ISO weeks"):
        to_hubverse(RMINARForecaster().fit(y), location="01")
    y.index = [f"{week // 100}-EW{week % 100:02}" for week in y.index]
    table = to_hubverse(RMINARForecaster().fit(y), location="01")
    assert table["reference_date"][0] == pd.Timestamp("2024-05-04")  # the end of MMWR week 18


def test_each_window_has_its_own_reference_date():
    frame = PanelForecaster(RMINARForecaster()).cross_validate(LONG, [2], 2, [0.5], step_size=1)
    table = to_hubverse(frame)
    assert set(table["reference_date"]) == set(WEEKS[-3:-1]) and set(table["horizon"]) == {1}
    with pytest.raises(ValueError, match="several cutoffs"):
        to_hubverse(frame, "2023-11-04")


@pytest.mark.parametrize(
    ("freq", "last"), [("D", "2020-02-13"), ("MS", "2023-08-31"), ("ME", "2023-08-31")]
)
def test_days_and_months(freq, last):
    y = WIDE.set_axis(pd.date_range("2020-01-01", periods=40, freq=freq))
    table = to_hubverse(quantiles_of(y, [1, 4]))
    assert set(table["horizon"]) == {0, 3} and table["target_end_date"].max() == pd.Timestamp(last)


def test_samples_are_whole_paths():
    table = to_hubverse(MODEL, fh=3, n_paths=5)
    assert set(table["output_type"]) == {"sample"} and table["output_type_id"].nunique() == 10
    for place, own in table.groupby("location"):
        paths = own.pivot(index="output_type_id", columns="horizon", values="value")
        assert_array_equal(paths, MODEL.sample_paths(3, 5, series=place))
    assert len(to_hubverse(RMINARForecaster().fit(WIDE["US"]), n_paths=2)) == 8


@pytest.mark.parametrize(
    ("forecast", "options", "message"),
    [
        (QUANTILES, {"reference_date": "2023-11-15"}, "whole number of weeks"),
        (QUANTILES, {"location": "US"}, "several forecasts"),
        (QUANTILES, {"location": {"US": "US"}}, "'01' has the location None"),
        (QUANTILES.rename(columns={"01": 1}, level=0), {}, "not text"),
        (QUANTILES.reset_index(drop=True), {}, "must be in dates"),
        (QUANTILES.where(QUANTILES < 100), {}, "not finite"),
        (QUANTILES[:0], {}, "no rows"),
        (pd.concat({"a": QUANTILES}), {}, "one target"),
        (MODEL.predict_interval([1]), {}, "not quantiles"),
        (MODEL.predict([1]), {}, "no quantiles"),
        (RMINARForecaster(), {}, "not been fitted"),
    ],
)
def test_refusals(forecast, options, message):
    with pytest.raises(ValueError, match=message):
        to_hubverse(forecast, **options)


@pytest.mark.parametrize(
    ("label", "target", "end"),
    [
        ("2023-EW{:02}".format, "wk inc flu hosp", "2024-01-06"),
        ("2023-EW{}".format, "wk inc covid hosp", "2024-01-06"),
        ("2023-W{:02}".format, "ILI incidence", "2024-01-07"),
        (lambda week: 202300 + week, "ILI incidence", "2024-01-07"),
    ],
)
def test_numbered_weeks_get_their_last_days(label, target, end):
    y = pd.Series(np.arange(50) % 5, [label(week) for week in [*range(1, 9), *range(11, 53)]])
    long = pd.DataFrame({"unique_id": "01", "ds": y.index, "y": y.to_numpy()})
    model = RMINARForecaster(gaps="unknown")
    for fitted in (PanelForecaster(model).fit(long), model.fit(y)):
        table = to_hubverse(fitted, target=target, location="01")
        assert table["target_end_date"][0] == table["reference_date"][0] == pd.Timestamp(end)


def test_a_submission_is_scored_as_it_is_against_the_whole_truth():
    score = WeightedIntervalScore()
    models = [RMINARForecaster().fit(WIDE[:n]) for n in (30, 38)]
    table = pd.concat(map(to_hubverse, models))[: -4 * 23]  # the last lacks "US"
    rows = table.merge(LONG, left_on=["location", "target_end_date"], right_on=["unique_id", "ds"])
    error = rows["y"] - rows["value"]
    losses = 2 * error * (rows["output_type_id"] - (error < 0))
    expected = losses.groupby(rows["location"]).mean().mean()
    written = pd.read_csv(io.StringIO(table.to_csv(index=False)), dtype={"location": str})
    weeks = WIDE.set_axis([f"2023-EW{week}" for week in range(6, 46)])
    for truth in (WIDE, weeks, LONG.set_index(["unique_id", "ds"])):
        assert score(truth, table) == score(truth, written) == pytest.approx(expected)
    law = models[0].predict_proba([1, 2])
    assert score(WIDE, law) == score(WIDE[30:32], law)
    assert LogScore()(WIDE, law) == LogScore()(WIDE[30:32], law)
    with pytest.raises(ValueError, match="no row that is forecast"):
        score(WIDE[:30], table)
    with pytest.raises(ValueError, match="no column for '01'.*dtype=str"):
        score(WIDE.set_axis(["US", 1], axis=1), law)


def test_weeks_that_do_not_end_on_saturday_are_not_flusights():
    y = pd.Series(np.arange(40) % 5, [f"2023-EW{week}" for week in range(10, 50)])
    model = RMINARForecaster().fit(y)
    with pytest.raises(ValueError, match="end on Saturday.*Sunday 2023-12-10"):
        to_hubverse(model.predict_quantiles([1]), target="wk inc covid hosp", location="01")
    assert len(to_hubverse(model, location="01", target="ILI incidence")) == 4 * 23
    with pytest.raises(ValueError, match="written as 2023-12-09"):
        to_hubverse(model, "09/12/2023", "ILI incidence", "01")
