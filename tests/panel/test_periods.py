"""Totals over weeks and months."""

import doctest

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import signal

from sk_rminar import DirectRMINARForecaster, INARForecaster, RMINARForecaster
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, item, sales, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = sales(4, 59)  # to Wednesday 28 February
GROUPS = pd.DataFrame({"unique_id": FRAME["unique_id"].unique(), "store": [0, 0, 1, 1]})


@pytest.mark.parametrize("forecaster", [RMINARForecaster(), DirectRMINARForecaster()], ids=repr)
def test_days_periods_and_groups_are_sums_of_the_same_paths(forecaster):
    model = PanelForecaster(forecaster).fit(FRAME)
    daily = model.aggregate(None, 35, [0.5], n_paths=1).merge(GROUPS)
    assert_allclose(daily["mean"], model.predict(35)["mean"])
    for freq, partial in [("W", [1, 0, 0, 0, 0, 1]), ("MS", [1, 0, 1])]:
        for groups, key in [(None, "unique_id"), (GROUPS, "store")]:
            found = model.aggregate(groups, 35, [0.5], n_paths=1, freq=freq)
            sums = daily.groupby([key, pd.Grouper(key="ds", freq=freq)])[["mean", "q0.5"]].sum()
            assert_frame_equal(found.drop(columns="partial"), sums.reset_index())
            assert found["partial"].tolist() == partial * found[key].nunique()


def test_a_weeks_quantiles_allow_for_the_dependence_of_its_days():
    rng = np.random.default_rng(0)
    y = [10]
    for _ in range(70_000):
        y.append(rng.binomial(y[-1], 0.7) + rng.poisson(3))
    y = np.array(y)
    frame = pd.DataFrame({"unique_id": "a", "ds": range(3000), "y": y[:3000]})
    found = PanelForecaster(INARForecaster()).fit(frame).aggregate(None, 28, [0.05, 0.95], freq=7)
    assert found["ds"].tolist() == [3006, 3013, 3020, 3027] and not found["partial"].any()
    wanted = np.quantile(y[1:].reshape(-1, 7).sum(axis=1), [0.05, 0.95])
    assert_allclose(found[["q0.05", "q0.95"]].iloc[-1], wanted, atol=4)  # independent days: 13 off


@pytest.mark.parametrize(
    ("times", "freq", "fh", "labels", "partial"),
    [
        (DAYS[:28], "W", [1, 2, 3, 5, 6, 7], [DAYS[34]], [True]),
        (DAYS[:31], "M", 29, [DAYS[59]], [False]),
        (DAYS[:31].to_period("D"), "MS", 29, [pd.Period("2024-02")], [False]),
        (DAYS[:28].strftime("%Y%m%d").astype(int), "W", 8, [20240204, 20240211], [False, True]),
        (pd.bdate_range("2024-01-01", periods=20), "W", 5, [DAYS[34]], [False]),
        (
            pd.date_range("2024-03-29", periods=48, freq="h", tz="Europe/Paris"),
            "D",
            23,  # the clocks go forward
            [pd.Timestamp("2024-03-31", tz="Europe/Paris")],
            [False],
        ),
    ],
)
def test_periods_follow_the_calendar(times, freq, fh, labels, partial):
    frame = pd.DataFrame({"unique_id": "a", "ds": times, "y": np.arange(len(times)) % 3})
    found = PanelForecaster(RMINARForecaster(p=0)).fit(frame).aggregate(None, fh, freq=freq)
    assert (found["ds"].tolist(), found["partial"].tolist()) == (labels, partial)


def test_periods_that_make_no_sense_are_refused():
    frame = item("a", 0, [1, 2, 4] * 5)
    model = PanelForecaster(RMINARForecaster(p=0)).fit(frame)
    for freq, text in [("2W", "one period"), ("week", "one period"), ("h", "shorter"), (0, "freq")]:
        with pytest.raises(ValueError, match=text):
            model.aggregate(None, 7, freq=freq)
    with pytest.raises(ValueError, match="plain steps"):
        model.fit(frame.assign(ds=range(15))).aggregate(None, 7, freq="W")


@pytest.mark.parametrize("groups", [None, GROUPS[["unique_id"]]], ids=["items", "total"])
def test_polars_and_dask_give_what_pandas_gives(groups):
    pl = pytest.importorskip("polars")

    def weeks(frame):
        model = PanelForecaster(RMINARForecaster()).fit(frame)
        return model.aggregate(groups, 12, [0.9], n_paths=50, freq="W")

    wanted = weeks(FRAME)
    assert_frame_equal(weeks(pl.from_pandas(FRAME)).to_pandas(), wanted, check_dtype=False)
    with dask.config.set(scheduler="sync"):
        found = weeks(dd.from_pandas(FRAME, 3)).compute()
    assert_frame_equal(tidy(found) if groups is None else found, wanted, check_dtype=False)


@pytest.mark.parametrize("method", ["predict", "retire", "aggregate"])
def test_the_methods_examples_run(method):
    """pytest passes over them, since their class names another module."""
    text = getattr(PanelForecaster, method).__doc__
    found = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, method, "", 0)
    )
    assert found.attempted and not found.failed


def test_a_slow_shared_swing_widens_a_groups_week():
    """Each item's days are mostly noise, while the total's move together for a week or so."""
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(3):
        swing = signal.lfilter([0.15 * np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=364))
        wide = pd.DataFrame(rng.poisson(2 * np.exp(swing), (150, 364)).T)
        wide.index = pd.date_range("2024-01-01", periods=364, name="ds")
        rows = wide.rename_axis(columns="unique_id").unstack().rename("y").reset_index()
        model = PanelForecaster(RMINARForecaster(p=0)).fit(rows)
        ids = rows[["unique_id"]]
        days, week = (model.aggregate(ids, 7, quantiles=[0.1, 0.9], freq=f) for f in (None, "W"))
        ratios.append((week["q0.9"] - week["q0.1"]).item() / (days["q0.9"] - days["q0.1"]).mean())
    lags = np.abs(np.subtract.outer(range(7), range(7)))
    shared = (300 * 0.15) ** 2
    truth = np.sqrt((shared * (0.8**lags).sum() + 7 * 300) / (shared + 300))
    assert 1.3 * np.sqrt(7) < np.mean(ratios) < 1.2 * truth  # independent days would give √7


@pytest.mark.parametrize("swing_sd", [0.15, 0])
def test_a_groups_weeks_hold_under_a_swing_that_the_past_shows_only_a_few_times(swing_sd):
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=224, name="ds")
    held = []
    for _ in range(30):
        swing = signal.lfilter([swing_sd * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=224))
        wide = pd.DataFrame(rng.poisson(3 * np.exp(swing), (20, 224)).T, days)
        rows = wide[:-28].rename_axis(columns="unique_id").unstack().rename("y").reset_index()
        model = PanelForecaster(RMINARForecaster()).fit(rows)
        found = model.aggregate(rows[["unique_id"]], 28, [0.05, 0.95], n_paths=200, freq="W")
        y = wide[-28:].sum(axis=1).resample("W").sum().to_numpy()
        held += list((found["q0.05"] <= y) & (y <= found["q0.95"]))
    assert 0.86 < np.mean(held) < 0.97


def test_sparse_items_that_had_no_sale_do_not_move_as_one():
    """Nearly all their past errors are small and negative, whether or not they are related."""
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.poisson(0.03, (84, 150)) * rng.geometric(0.1, (84, 150)))
    rows = wide.rename_axis(index="ds", columns="unique_id").unstack().rename("y").reset_index()
    model = PanelForecaster(RMINARForecaster(p=0)).fit(rows)
    total = model.aggregate(rows[["unique_id"]], 12, [0.05, 0.95], freq=12)
    truth = (rng.poisson(0.03, (4000, 1800)) * rng.geometric(0.1, (4000, 1800))).sum(axis=1)
    ratio = (total["q0.95"] - total["q0.05"]).item() / np.ptp(np.quantile(truth, [0.05, 0.95]))
    assert 0.8 < ratio < 1.4
