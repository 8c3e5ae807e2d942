import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.monitoring import quiet_weeks
from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    plotting,
)
from sk_rminar.interventions import monitor
from tests.helpers import real_data


def weeks(factor=1.0, n_series=2, length=240):
    """Overdispersed counts near 30."""
    rng = np.random.default_rng(0)
    rate = rng.gamma(50, 0.6, (length, n_series)) * np.reshape(factor, (-1, 1))
    return pd.DataFrame(rng.poisson(rate), pd.date_range("2001", periods=length, freq="W-MON"))


def raised(first, end, size=3.0, length=240):
    return np.where((np.arange(length) >= first) & (np.arange(length) < end), size, 1.0)


@pytest.mark.parametrize("name", ["overdispersed", "sparse", "seasonal", "drifting", "growing"])
@pytest.mark.filterwarnings("ignore:In .* of 30 series")
def test_quiet_weeks_seldom_alarm_and_the_columns_agree(name):
    Y = quiet_weeks(name, 30, 0)
    found = monitor(RMINARForecaster(sp=52), Y, Y.index[260])
    assert 0.005 < found["alarm"].mean() < 0.02
    assert found["alarm"].equals(found["y"] > found["threshold"])
    assert found["alarm"].equals(found["pvalue"] <= 0.01)


@pytest.mark.parametrize(
    "model",
    [
        AutoRMINARForecaster(sp=1, max_p=1),
        DirectRMINARForecaster(),
        RMINARForecaster(sp=52),
        INGARCHForecaster(sp=52),
        MthINGARCHForecaster(),
        VectorRMINARForecaster(),
    ],
    ids=repr,
)
def test_a_long_outbreak_keeps_alarming_after_an_earlier_one_and_nothing_looks_ahead(model):
    Y = weeks(raised(100, 110, 4) * raised(220, 234))
    before = pickle.dumps(model)
    found = monitor(model, Y, Y.index[205])
    assert pickle.dumps(model) == before
    alarms = found["alarm"].unstack(0).to_numpy()
    assert alarms[15:29].mean() > 0.9 and alarms[:15].sum() + alarms[29:].sum() <= 2
    assert found["threshold"].unstack(0)[:15].mean().max() < 55
    early = monitor(model, Y[:224], Y.index[205])
    assert_frame_equal(early, found.loc[early.index])


@pytest.mark.parametrize("model", [RMINARForecaster(sp=52), DirectRMINARForecaster()], ids=repr)
@pytest.mark.parametrize("size", [3.0, 0.3])
def test_a_lasting_level_is_accepted(model, size):
    y = weeks(raised(170, 300, size, 300) * raised(290, 291, 3, 300), 1, 300)[0]
    found = monitor(model, y, y.index[160])
    assert found["alarm"].iloc[10:30].mean() > 0.8 or size < 1
    assert found["alarm"].iloc[130] and found["alarm"].iloc[65:].sum() <= 4
    assert_allclose(found["mean"].iloc[65:].mean(), 30 * size, rtol=0.15)


def test_the_level_is_followed_up_and_down_again():
    y = weeks(raised(60, 160, 4.0), 1)[0]
    found = monitor(RMINARForecaster(0), y, y.index[52])
    assert_allclose(found["mean"].iloc[[100, -1]], [120, 30], rtol=0.15)
    assert found["threshold"].iloc[-1] < 60


@pytest.mark.parametrize("start", [165, 178])
def test_a_fading_outbreak_is_no_new_level(start):
    fading = np.r_[np.ones(180), 1.5 + 20 * 0.8 ** np.arange(26), np.ones(34)]
    y = weeks(fading * raised(220, 223), 1)[0]
    found = monitor(INGARCHForecaster(), y, y.index[start])
    assert found["alarm"].iloc[-20:-17].all() and found["threshold"].iloc[-25:].max() < 60


def test_a_level_is_dropped_when_the_old_one_is_back():
    y = weeks(raised(156, 195), 1)[0]
    found = monitor(RMINARForecaster(0), y, y.index[130])
    assert_allclose(found["mean"].iloc[[55, 80]], [90, 30], rtol=0.15)


@pytest.mark.parametrize("model", [INGARCHForecaster(sp=52), DirectRMINARForecaster()], ids=repr)
def test_a_gradual_outbreak_does_not_carry_its_threshold_along(model):
    rng = np.random.default_rng(0)
    epidemics = 40 * np.exp(np.sin(np.arange(130) / 8) + rng.normal(0, 0.5, 130))
    rise = [1, 5, 11, 11, 11, 24, 27, 49, 88, 106, 138, 165]
    y = pd.Series(np.r_[rng.poisson(epidemics), rng.poisson(0.6, 132), rise])
    assert monitor(model, y, 260)["alarm"].iloc[-4:].all()


def test_yearly_epidemics_are_usual_in_their_season_alone():
    peaks = 52.18 * np.arange(7) + np.random.default_rng(0).normal(8, 2, 7)
    sizes = [20, 40, 90, 40, 100, 80, 120]
    waves = np.exp(-(((np.arange(364)[:, None] - peaks) / 5) ** 2)) @ sizes
    y = weeks((0.5 + waves + 40 * (np.arange(364) == 345)) / 30, 1, 364)[0]
    found = monitor(DirectRMINARForecaster(), y, y.index[260])
    assert found["alarm"].iloc[85] and found["alarm"].sum() <= 3
    assert 0.7 < found["mean"].sum() / waves[260:].sum() < 1.4


def test_a_series_that_starts_late_is_tested_from_its_second_value():
    Y = weeks(raised(220, 223, 6)).astype(float)
    Y.iloc[:207, 1] = np.nan
    with pytest.warns(UserWarning, match="monitor fits them again"):
        found = monitor(INGARCHForecaster(), Y, Y.index[205]).loc[1]
    assert found["pvalue"].iloc[3:].notna().all() and found["alarm"].iloc[15]
    assert found["mean"].iloc[15:].max() < 45 and found["threshold"].iloc[-5:].max() < 65


@pytest.mark.filterwarnings("ignore:.*monitor fits them again")
@pytest.mark.parametrize("is_long", [False, True])
def test_a_vector_model_has_series_that_start_late_and_end_early(is_long):
    Y = weeks(raised(86, 88, 6, 90), 3, 90).astype(float)
    Y.iloc[:72, 1] = np.nan
    Y.iloc[80:, 2] = np.nan
    found = monitor(VectorRMINARForecaster(), Y.unstack().dropna() if is_long else Y, Y.index[70])
    assert found["pvalue"].unstack(0).count().tolist() == [20, 17, 10]
    assert found["alarm"].loc[0].iloc[16:18].all()
    assert_allclose(found["mean"].dropna().groupby(level=0).median(), 30, rtol=0.25)


def test_an_outbreak_that_begins_as_a_short_baseline_ends_alarms():
    y = pd.Series(np.random.default_rng(0).poisson(0.5, 60))
    y[15:24] = [8, 4, 2, 1, 3, 4, 6, 3, 2]
    y[45:] = [1, 2, 3, 5, 12, 26, 28, 35, 32, 40, 36, 45, 38, 33, 41]
    assert monitor(INGARCHForecaster(), y, 53)["alarm"].all()


def test_week_numbers_are_drawn_as_dates():
    numbers = [year * 100 + week for year in (2010, 2011, 2012) for week in range(1, 53)]
    y = weeks(1, 1, len(numbers))[0].set_axis(numbers)
    model = RMINARForecaster().fit(y)
    for ax in plotting.plot_alarms(monitor(model, y, 201110)), plotting.plot_forecast(model, 1):
        assert (np.diff(ax.lines[0].get_xdata()) == np.timedelta64(7, "D")).all()


@pytest.mark.filterwarnings("ignore:In 1 of 3 series")
def test_a_panel_is_its_series_one_by_one():
    Y = weeks(raised(220, 223)).set_axis(["a", "b"], axis=1).astype(float)
    Y.iloc[210, 0] = np.nan
    model = INGARCHForecaster()
    wide = monitor(model, Y, "2005-01", 0.9)
    assert wide["alarm"].equals(wide["pvalue"] <= 0.1) and wide["pvalue"].isna().sum() == 1
    assert_frame_equal(wide.loc["b"], monitor(model, Y["b"], "2005-01", 0.9), check_freq=False)
    long = pd.concat({"a": Y["a"], "b": Y["b"][:-5], "c": Y["b"][-3:]}, names=["id", "week"])
    found = monitor(model, long, "2005-01", 0.9)
    assert_allclose(found.iloc[:-3].astype(float), wide.iloc[:-5].astype(float))
    assert found.index.names == ["id", "week"] and not found.loc["c", "alarm"].any()
    ax = plotting.plot_alarms(wide, "b")
    assert_allclose(ax.lines[-1].get_ydata(), wide.loc["b"].query("alarm")["y"])
    assert plotting.plot_alarms(found.loc[["b", "c"]]).get_title("left") == "Alarms: b"


def test_regressors_and_series_without_cases():
    X = pd.DataFrame({"fair": np.arange(240) % 10 == 0}, weeks().index)
    y = weeks(1 + 2.0 * X["fair"].to_numpy(), 1)[0]
    found = monitor(RMINARForecaster(), y, y.index[200], X=X)
    assert found["alarm"].sum() <= 1 and found["mean"].iloc[0] > 70
    rare = monitor(RMINARForecaster(), pd.Series([0] * 30 + [1, 0, 0, 6]), 29)
    assert rare["alarm"].tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: monitor("auto", y, "2004"), "must be one from sk_rminar"),
        (lambda y: monitor(RMINARForecaster(), y, "2001"), "no value before"),
        (lambda y: monitor(RMINARForecaster(), y, "2004", 0.01), "level must be between"),
        (lambda y: monitor(RMINARForecaster(), y.drop(y.index[9]), "2004"), "gap in time"),
        (
            lambda y: monitor(RMINARForecaster(), y.mask(y.index < "2004"), "2004"),
            "cannot be fitted",
        ),
        (plotting.plot_alarms, "Call that first"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(weeks()[0])


@pytest.mark.filterwarnings("ignore:.*explosive")
@pytest.mark.parametrize(("start", "unit"), [(365, 1), (460, 1), (440, 1e-5)])
def test_the_pandemic_of_2009_alarms_under_a_wide_forecast(start, unit):
    y = real_data("influenza")["cases"][:470] * unit
    y.index = pd.date_range("2001-01-06", periods=len(y), freq="W-SAT")
    found = monitor(RMINARForecaster(), y, y.index[start])
    assert found.loc[found["y"] > 8 * y[:440].max(), "alarm"].all()
    assert found["alarm"].equals(found["pvalue"] <= 0.01)


@pytest.mark.parametrize("cls", [RMINARForecaster, INGARCHForecaster])
def test_the_pandemic_of_2009_alarms_throughout_under_a_season(cls):
    y = real_data("influenza")["cases"][:470]
    y.index = pd.date_range("2001-01-01", periods=len(y), freq="W-MON")
    assert monitor(cls(sp=52), y, "2007-01").loc["2009-05-25":"2009-12-21", "alarm"].all()


def test_past_seasonal_epidemics_do_not_hide_the_pandemic_of_2009():
    y = real_data("influenza")["cases"][:461]
    y.index = pd.date_range("2001-01-01", periods=len(y), freq="W-MON")
    assert monitor(AutoRMINARForecaster(), y, "2009-01").loc["2009-06-08":, "alarm"].all()


def test_a_record_that_the_exposure_foretells_is_no_alarm():
    X = pd.DataFrame({"tests": raised(220, 240, 10)}, weeks().index)
    y = weeks(X["tests"].to_numpy(), 1)[0]
    assert monitor(RMINARForecaster(exposure="tests"), y, y.index[210], X=X)["alarm"].sum() <= 1
