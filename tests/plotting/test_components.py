import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    AutoRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    plotting,
)

DAYS, RNG = pd.date_range("2022-01-03", periods=700), np.random.default_rng(0)
WEEK = np.exp(0.4 * np.sin(2 * np.pi * np.arange(700) / 7))
HOLIDAY = np.arange(700) % 45 == 20
X = pd.DataFrame({"promo": RNG.integers(0, 2, 700), "hours": RNG.uniform(4, 12, 700)}, DAYS)
TRUTH = {
    "Level": 200 * WEEK.mean() * np.exp(0.001 * np.arange(700)),
    "Season 7": WEEK / WEEK.mean(),
    "Holidays": np.where(HOLIDAY, 2.0, 1.0),
    "Regressors": np.exp(0.3 * (X["promo"] - X["promo"].mean())).to_numpy(),
    "Exposure": (X["hours"] / X["hours"].mean()).to_numpy(),
}
Y = pd.Series(RNG.poisson(np.prod(list(TRUTH.values()), axis=0)), DAYS)
EFFECTS = {"sp": 7, "trend": "linear", "holidays": DAYS[HOLIDAY], "exposure": "hours"}


def drawn(ax):
    return ax.lines[ax.get_title("left") == "Level"].get_ydata()


def test_the_components_are_those_simulated():
    axes = plotting.plot_components(RMINARForecaster(**EFFECTS).fit(Y, X))
    assert [ax.get_title("left") for ax in axes] == list(TRUTH)
    assert [len(drawn(ax)) for ax in axes] == [700, 21, 700, 700, 700]
    for ax, truth in zip(axes, TRUTH.values(), strict=True):
        assert_allclose(drawn(ax), truth[-len(drawn(ax)) :], rtol=0.05)
    axes[0].figure.canvas.draw()


@pytest.mark.parametrize(
    ("model", "offset"),
    [
        (RMINARForecaster(**EFFECTS), -300),
        (RMINARForecaster(**EFFECTS | {"trend": "damped"}), 0),
        (RMINARForecaster(**EFFECTS, pooling="partial"), 0),
        (INARForecaster(**EFFECTS), 0),
        (INGARCHForecaster(**EFFECTS), 0),
        (INGARCHForecaster(**EFFECTS, link="log"), 0),
        (MthINGARCHForecaster(**EFFECTS), 0),
    ],
)
def test_the_components_make_up_the_fitted_mean(model, offset):
    frame = pd.DataFrame({"a": Y // 2, "b": (Y + offset).where(DAYS[9] < DAYS)})
    level, *effects = plotting.plot_components(model.fit(frame, X), series="b")
    added = sum(drawn(ax)[-21:] for ax in effects if ax.get_ylabel() == "Added")
    factors = [drawn(ax)[-21:] for ax in effects if ax.get_ylabel() == "Factor"]
    mean = model.predict(np.arange(-20, 1), X)["b"]
    assert_allclose((drawn(level)[-21:] + added) * np.prod(factors, axis=0), mean, rtol=1e-8)


def test_given_axes_and_refusals():
    model, axes = RMINARForecaster(sp=7).fit(Y), plt.subplots(2)[1]
    assert list(plotting.plot_components(model, axes)) == list(axes)
    with pytest.raises(ValueError, match=r"2 components \(level, season 7\)"):
        plotting.plot_components(model, axes[0])
    with pytest.raises(TypeError, match="vector model"):
        plotting.plot_components(
            VectorRMINARForecaster().fit(pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()})),
            series="a",
        )


def test_the_automatic_forecaster_shows_the_member_that_forecasts():
    model = AutoRMINARForecaster(holidays=DAYS[HOLIDAY], exposure="hours").fit(Y, X)
    assert model.weights_["recursive"] == 0
    axes = {ax.get_title("left"): drawn(ax) for ax in plotting.plot_components(model)}
    assert_allclose(axes["Season, in the forecast"][:21], TRUTH["Season 7"][:21], rtol=0.08)
    assert_allclose(axes["Holidays"], TRUTH["Holidays"], rtol=0.1)
    assert_allclose(axes["Exposure"], TRUTH["Exposure"])
    assert_allclose(
        (axes["Level"] * axes["Regressors"])[50:-3],
        (TRUTH["Level"] * TRUTH["Regressors"])[50:-3],
        rtol=0.1,
    )
    direct = plotting.plot_components(model.direct_forecaster_)
    assert_allclose(axes["Level"], drawn(direct[0]))


def test_hourly_data_get_one_weekly_profile_and_a_level_through_the_data():
    hours = pd.date_range("2024-01-01", periods=12 * 168, freq="h")
    peak = np.where(hours.dayofweek < 5, 8, 14)
    mean = (5 + 200 * np.exp(-((hours.hour - peak) ** 2) / 8)).to_numpy()
    y = pd.Series(np.random.default_rng(0).poisson(mean), hours)
    level, week = plotting.plot_components(RMINARForecaster(p=0, sp=[24, 168]).fit(y))
    assert week.get_title("left") == "Season 168"
    assert_allclose(drawn(level), mean.mean(), rtol=0.02)
    assert_allclose(drawn(week), mean[-3 * 168 :] / mean.mean(), rtol=0.1, atol=0.05)
