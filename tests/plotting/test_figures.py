import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    interventions,
    laws,
    plotting,
)
from sk_rminar.process import INARProcess
from tests.helpers import RECURSIVE, counts, wide


def heights(ax):
    return [bar.get_height() for bar in ax.containers[0]]


def test_correlograms_and_pit_of_a_known_process():
    y = pd.Series(INARProcess([0.5], laws.poisson(1)).simulate(20000, 0))
    assert_allclose(heights(plotting.plot_acf(y, 3)), [0.5, 0.25, 0.125], atol=0.03)
    assert_allclose(heights(plotting.plot_pacf(y, 3)), [0.5, 0, 0], atol=0.03)
    assert_allclose(heights(plotting.plot_pit(INARForecaster().fit(y))), 1, atol=0.06)


def test_the_fan_shows_the_intervals_on_the_given_axes():
    model, ax = RMINARForecaster().fit(counts()), plt.subplots()[1]
    assert plotting.plot_forecast(model, 4, coverage=[0.8], ax=ax) is ax
    drawn = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(drawn) == set(model.predict_interval(4, coverage=0.8).to_numpy().ravel())


@pytest.mark.parametrize("kind", RECURSIVE)
def test_the_sheet_of_a_panel_member_with_a_gap(kind):
    frame = wide(2).set_axis(pd.period_range("2000", periods=120, freq="M")).astype(float)
    frame.iloc[30, 1] = np.nan
    axes = plotting.plot_diagnostics(kind(sp=12).fit(frame), series="s1")
    assert_allclose(axes[0, 0].lines[0].get_ydata(), frame["s1"])
    assert all(ax.has_data() for ax in axes.flat)
    axes[0, 0].figure.canvas.draw()


@pytest.mark.parametrize(
    "kind", [DirectRMINARForecaster, AutoRMINARForecaster, VectorRMINARForecaster]
)
def test_the_sheet_shows_the_forecasts_that_are_made(kind):
    frame = wide(2).astype(float)
    frame.iloc[30, 1] = np.nan
    model = kind().fit(frame)
    axes = plotting.plot_diagnostics(model, series="s1")
    last = np.arange(-49, 1)
    assert_allclose(axes[0, 0].lines[1].get_ydata()[-50:], model.predict(last)["s1"], rtol=1e-6)
    variances = model.predict_var(last)["s1"]
    assert_allclose(axes[0, 1].lines[1].get_ydata()[-50:] ** 2, variances, rtol=1e-6)
    assert np.isnan(axes[0, 0].lines[1].get_ydata()[[0, 30]]).all()
    assert all(ax.has_data() for ax in axes.flat)


def test_the_pit_is_of_the_bounded_law():
    y = pd.Series(np.random.default_rng(0).binomial(4, 0.7, 3000))
    assert_allclose(heights(plotting.plot_pit(RMINARForecaster(p=0, upper=4).fit(y))), 1, atol=0.15)


def test_the_pit_of_the_direct_forecaster_is_that_of_randomised_outcomes():
    y = counts()
    model = DirectRMINARForecaster().fit(y)
    law, seen = model.predict_proba(np.arange(2 - len(y), 1)), y.to_numpy()[1:, None]
    draws = np.random.default_rng(0).uniform(law.cdf(seen - 1), law.cdf(seen), (len(seen), 2000))
    expected = np.histogram(draws, 10, (0, 1), density=True)[0]
    assert_allclose(heights(plotting.plot_pit(model)), expected, atol=0.02)


@pytest.mark.parametrize("long", [False, True])
def test_the_fan_takes_its_outcomes_from_a_panel(long):
    frame = wide(2)
    train, test = (
        part.unstack().to_frame("y") if long else part for part in (frame[:-3], frame[-3:])
    )
    model = RMINARForecaster().fit(train)
    ax = plotting.plot_forecast(model, 3, actual=test, series="s1")
    assert_allclose(ax.lines[-1].get_xydata(), frame["s1"][-3:].reset_index())
    others = test.rename(index={"s1": "s2"}, columns={"s1": "s2"})
    with pytest.raises(ValueError, match="none is 's1'"):
        plotting.plot_forecast(model, 3, actual=others, series="s1")


def test_an_intervention_is_labelled_at_its_date():
    y = pd.Series(np.random.default_rng(0).poisson(np.repeat([5, 25], 40)))
    y.index = pd.period_range("2000", periods=80, freq="M")
    found = interventions.detect(RMINARForecaster(p=0).fit(y), n_boot=39)
    top = plotting.plot_interventions(found)[0]
    top.figure.canvas.draw()
    assert top.bbox.containsx(top.texts[0].get_window_extent().x1)


def test_the_history_shows_an_outlier_that_the_forecast_leaves_out():
    y = pd.Series(np.r_[np.resize([28, 31, 35, 26], 60), 900, 30])
    with pytest.warns(UserWarning, match="outlier"):
        model = RMINARForecaster().fit(y)
    assert (
        max(np.nanmax(line.get_ydata()) for line in plotting.plot_forecast(model, fh=3).lines)
        == 900
    )
