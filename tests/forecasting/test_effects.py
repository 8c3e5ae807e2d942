"""Seasons, trends, holidays and exposure, on data simulated with plain NumPy."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

import sk_rminar
from sk_rminar import INARForecaster, INGARCHForecaster, MthINGARCHForecaster, RMINARForecaster
from sk_rminar.evaluation import backtest

LOCAL = {
    "rminar": RMINARForecaster,
    "inar": INARForecaster,
    "ingarch": INGARCHForecaster,
    "mthingarch": MthINGARCHForecaster,
}
POOLED = {name: partial(RMINARForecaster, pooling=name) for name in ("global", "partial")}
LOG_LINK = {"log": partial(INGARCHForecaster, link="log")}
MODELS = LOCAL | POOLED | LOG_LINK
every_model = pytest.mark.parametrize("name", MODELS)
every_damped_model = pytest.mark.parametrize("name", [*LOCAL, *POOLED])


def days(n):
    return pd.date_range("2021-01-04", periods=n)


def simulate(factor, index, name, size=40.0, seed=0):
    """Poisson counts around ``factor`` times an autoregressive level; four series if pooled."""
    rng, sizes = np.random.default_rng(seed), size * np.arange(1, 5 if name in POOLED else 2)
    values, last = np.empty((len(index), len(sizes))), sizes
    for t in range(len(index)):
        level = 0.7 * sizes + 0.3 * last
        values[t] = rng.poisson(factor[t] * level)
        last = values[t] / factor[t] if factor[t] else level
    return pd.DataFrame(values, index).add_prefix("s")


def around(mean, name, seed=0):
    draws = np.random.default_rng(seed).poisson(mean, (4 if name in POOLED else 1, len(mean)))
    return pd.DataFrame(draws.T, days(len(mean))).add_prefix("s")


def estimates(model):
    """Of the first series."""
    return model.params_ if model.params_.ndim == 1 else model.params_.iloc[0]


def ahead(model, n, X=None):
    return model.predict(np.arange(1, n + 1), X)["s0"].to_numpy()


# Seasons


@every_model
def test_two_seasons_are_recovered(name):
    t = np.arange(1200 + 61)
    factor = np.exp(0.3 * np.cos(2 * np.pi * t / 7) + 0.2 * np.sin(2 * np.pi * t / 30.5))
    model = MODELS[name](sp=[7, 30.5]).fit(simulate(factor, pd.RangeIndex(1200), name))
    found = estimates(model).filter(like="season")
    assert_allclose(found[["season7_cos1", "season30.5_sin1"]], [0.3, 0.2], atol=0.025)
    assert found.drop(["season7_cos1", "season30.5_sin1"]).abs().max() < 0.025
    assert_allclose(ahead(model, 61)[5:], 40 * factor[1205:], rtol=0.06)


@every_model
def test_a_weekend_has_its_own_day(name):
    hours = pd.date_range("2024-01-01", periods=11 * 168, freq="h")
    peak = np.where(hours.dayofweek < 5, 8, 14)
    factor = np.exp(0.8 * np.cos(2 * np.pi * (hours.hour.to_numpy() - peak) / 24))
    model = MODELS[name](sp="auto").fit(simulate(factor, hours[:-168], name))
    assert_allclose(ahead(model, 168)[5:], 40 * factor[-163:], rtol=0.12)


# Trends


@every_model
def test_a_linear_trend_is_a_growth_rate(name):
    factor = np.exp(0.002 * np.arange(650))
    model = MODELS[name](trend="linear").fit(simulate(factor, days(600), name))
    assert estimates(model)["trend"] == pytest.approx(0.002, rel=0.06)
    assert ahead(model, 50)[-1] == pytest.approx(40 * factor[-1], rel=0.05)


def test_effects_add_on_signed_data():
    t = np.arange(700)
    mean = -20 + 0.05 * t + 4 * np.cos(2 * np.pi * t / 7) + 15 * (t % 30 == 9)
    y = pd.Series(np.random.default_rng(0).normal(mean, 2).round(), days(700))
    model = RMINARForecaster(sp=7, trend="linear", holidays=y.index[9::30]).fit(y)
    found = model.params_
    assert_allclose(found[["trend", "holiday"]], [0.05, 15], rtol=0.08)
    assert np.hypot(found["season_cos1"], found["season_sin1"]) == pytest.approx(4, rel=0.08)


@cache
def fit_to_a_wandering_slope(name):
    rng, n = np.random.default_rng(0), 4 if name in POOLED else 1
    values, level, slope = np.empty((4000, n)), np.full(n, 20_000.0), np.zeros(n)
    for t in range(len(values)):
        values[t] = rng.poisson(level)
        error = values[t] - level
        slope = 0.9 * slope + 0.08 * error
        level = level + slope + 0.3 * error
    lags = {"p": 0} | ({"q": 0} if "garch" in name else {})
    return MODELS[name](trend="damped", **lags).fit(pd.DataFrame(values).add_prefix("s"))


@every_damped_model
def test_a_damped_trend_recovers_its_gains(name):
    found = estimates(fit_to_a_wandering_slope(name))
    assert found["trend_level_gain"] == pytest.approx(0.3, abs=0.06)
    assert found["trend_slope_gain"] == pytest.approx(0.08, abs=0.025)
    assert found["trend_damping"] == pytest.approx(0.9, abs=0.04)


@every_damped_model
def test_a_damped_trend_follows_linear_growth_and_no_more(name):
    line = 50 + 4.0 * np.arange(650)
    y = around(line[:150], name)
    model = MODELS[name](trend="damped").fit(y)
    forecast, noise = ahead(model, 500), (y["s0"] - line[:150])[50:].std()
    assert model.predict_residuals()["s0"][50:].std() < 1.2 * noise  # a random walk has 1.41
    assert_allclose(forecast[:12], line[150:162], rtol=0.05)
    assert forecast[23] - forecast[3] > 0.6 * 4 * 20
    assert (forecast < 1.05 * line[150:]).all()
    assert forecast[-1] - forecast[-2] < 0.1 * 4


@every_damped_model
def test_steady_growth_gets_the_interval_of_its_noise(name):
    model = MODELS[name](trend="damped").fit(around(500 + 4.0 * np.arange(150), name))
    low, high = model.predict_interval([1], coverage=0.8)["s0"].iloc[0]
    assert high - low == pytest.approx(2 * 1.2816 * np.sqrt(1100), rel=0.2)


@every_damped_model
def test_a_damped_trend_follows_decline_and_stays_above_zero(name):
    line = 700 - 4.0 * np.arange(160)
    model = MODELS[name](trend="damped").fit(around(line[:150], name))
    forecast = ahead(model, 200)
    assert_allclose(forecast[:10], line[150:], atol=20)
    assert forecast[9] < forecast[0] - 20
    assert forecast.min() > 0
    assert model.predict_quantiles([1, 30, 200], alpha=[0.01]).min().min() >= 0
    assert model.sample_paths(np.arange(1, 201), 200, series="s0").min() >= 0


@every_damped_model
def test_a_damped_trend_widens_intervals_as_the_true_process_does(name):
    model, responses = fit_to_a_wandering_slope(name), 0.3 + 0.08 * np.cumsum(0.9 ** np.arange(39))
    low, high = model.predict_interval([1, 40], coverage=0.8)["s0"].to_numpy().T
    growth = (high[1] - low[1]) / (high[0] - low[0])
    assert growth == pytest.approx(np.sqrt(1 + np.sum(responses**2)), rel=0.15)
    paths = model.sample_paths([1, 40], 4000, series="s0")
    assert_allclose(paths.var(axis=0), model.predict_var([1, 40])["s0"], rtol=0.12)


@pytest.mark.parametrize(
    "model",
    [INGARCHForecaster(link="log"), RMINARForecaster(distribution="structural")],
    ids=["log", "structural"],
)
def test_a_damped_trend_is_refused_where_it_has_no_meaning(model):
    with pytest.raises(ValueError, match="damped.*Use"):
        model.set_params(trend="damped").fit(around(np.full(50, 5), "rminar"))


# Holidays


@every_model
def test_holidays_and_the_days_beside_them(name):
    index, phase = days(1030), np.arange(1030) % 40
    factor = np.select([phase == 19, phase == 20, phase == 21], [1.4, 2.0, 0.6], 1.0)
    model = MODELS[name](holidays=index[phase == 20]).fit(simulate(factor, index[:1000], name))
    found = estimates(model)[["before_holiday", "holiday", "after_holiday"]]
    assert_allclose(np.exp(found), [1.4, 2.0, 0.6], rtol=0.1)
    assert_allclose(ahead(model, 30)[5:], 40 * factor[1005:], rtol=0.1)


@every_model
def test_a_holiday_seen_once_or_never_is_of_use(name):
    index, factor = days(330), np.ones(330)
    events = {40: "a", 80: "b", 120: "c", 160: "d", 200: "odd", 305: "a", 315: "odd", 325: "new"}
    factor[list(events)] = [0.4 if event == "odd" else 2.0 for event in events.values()]
    table = pd.DataFrame({"date": index[list(events)], "name": list(events.values())})
    model = MODELS[name](holidays=table).fit(simulate(factor, index[:300], name, size=200))
    once, odd, new, plain = ahead(model, 30)[[5, 15, 25, 10]] / 200
    assert_allclose([once, odd, plain], [2.0, 0.4, 1.0], rtol=0.2)
    assert 1.2 < new < 2.2


def test_a_country_has_its_moving_holidays():
    index = pd.date_range("2021-01-01", "2024-12-31")
    thanksgiving = (index.month == 11) & (index.dayofweek == 3) & ((index.day - 1) // 7 == 3)
    y = simulate(np.where(thanksgiving, 3.0, 1.0), index[index < "2024-11-01"], "rminar")
    forecast = RMINARForecaster(holidays="US").fit(y).predict(np.arange(1, 61))["s0"]
    assert forecast["2024-11-28"] == pytest.approx(120, rel=0.15)
    assert forecast["2024-12-25"] == pytest.approx(40, rel=0.25)


# Exposure


def opening_hours(n, closed=0.0):
    rng = np.random.default_rng(1)
    return pd.DataFrame({"hours": rng.uniform(2, 12, n) * (rng.random(n) >= closed)}, days(n))


@every_model
def test_exposure_scales_the_forecast(name):
    X = opening_hours(810)
    y = simulate(X["hours"].to_numpy(), X.index[:800], name, size=10)
    model = MODELS[name](exposure="hours").fit(y, X)
    assert "hours" not in estimates(model)
    assert estimates(model)["lag1"] == pytest.approx(0.3, abs=0.1)
    assert_allclose(ahead(model, 10, X)[4:], 10 * X["hours"].iloc[804:], rtol=0.04)
    assert_allclose(ahead(model, 1, 3 * X), 3 * ahead(model, 1, X))
    other_units = MODELS[name](exposure="hours").fit(y, 60 * X)
    assert_allclose(ahead(other_units, 1, 60 * X), ahead(model, 1, X), rtol=1e-5)


@every_model
def test_zero_exposure_is_a_certain_zero_and_tells_nothing(name):
    X = opening_hours(403, closed=0.15)
    X.iloc[400:, 0] = [5, 0, 5]
    y = simulate(X["hours"].to_numpy(), X.index[:400], name, size=10)
    model = MODELS[name](exposure="hours", tol=1e-9).fit(y, X)
    assert ahead(model, 3, X)[1] == model.predict_var([2], X).iloc[0, 0] == 0
    assert ahead(model, 3, X)[2] == pytest.approx(50, rel=0.1)
    assert not model.predict_quantiles([2], X, [0.001, 0.999]).to_numpy().any()
    assert not model.sample_paths([1, 2, 3], 200, X, series="s0")[:, 1].any()
    assert model.predict_proba([2], X).cdf(0).iloc[0, 0] == 1
    without = model.clone().fit(y.mask(X["hours"].iloc[:400] == 0, axis=0), X)
    assert_allclose(model.params_, without.params_, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_the_day_after_a_weekly_closure_is_learned(name):
    index = days(707)
    X = pd.DataFrame({"hours": np.where(index.dayofweek == 6, 0.0, 8.0)}, index)
    factor = X["hours"].to_numpy() * np.where(index.dayofweek == 0, 2.0, 1.0)
    model = MODELS[name](sp=7, exposure="hours").fit(simulate(factor, index[:700], name, 5), X)
    assert_allclose(ahead(model, 7, X), 5 * factor[700:], rtol=0.12)


@pytest.mark.parametrize(
    ("hours", "message"), [(-1.0, "'hours' is negative"), (0.0, "exposure 'hours' is zero")]
)
def test_an_impossible_exposure_is_refused(hours, message):
    X = opening_hours(50)
    X.iloc[7] = hours
    with pytest.raises(ValueError, match=message):
        RMINARForecaster(exposure="hours").fit(around(np.full(50, 30), "rminar"), X)


# All together

N, STEPS = 300, np.arange(1, 9)
HOURS, FAIRS = opening_hours(N + 20, closed=0.03), days(N + 20)[3::25]
every_whole_model = pytest.mark.parametrize(
    ("name", "trend"),
    [(n, t) for n in MODELS for t in ("linear", "damped") if (n, t) != ("log", "damped")],
)


@cache
def history(name):
    t = np.arange(N + 20)
    eta = 0.3 * np.cos(2 * np.pi * t / 7) + 0.2 * np.sin(2 * np.pi * t / 30.5) + 0.7 * (t % 25 == 3)
    factor = np.exp(eta) * (1 + t / 300) * HOURS["hours"].to_numpy()
    return simulate(factor, HOURS.index, name, size=10), 10 * factor


def whole_model(name, trend):
    return MODELS[name](sp=[7, 30.5], trend=trend, holidays=FAIRS, exposure="hours")


@every_whole_model
def test_every_predict_method_has_the_effects(name, trend):
    y, truth = history(name)
    model = whole_model(name, trend).fit(y[:N], HOURS)
    mean, var = ahead(model, 8, HOURS), model.predict_var(STEPS, HOURS)["s0"].to_numpy()
    assert_allclose(mean, truth[N : N + 8], rtol=0.15)
    law, paths = model.predict_proba(STEPS, HOURS), model.sample_paths(STEPS, 4000, HOURS, "s0")
    assert_allclose(law.mean()["s0"], mean, rtol=1e-3)
    assert_allclose(paths.mean(axis=0), mean, rtol=0.02)
    assert_allclose(paths.var(axis=0), var, rtol=0.15)
    ends = model.predict_interval(STEPS, HOURS, 0.8)["s0"].to_numpy()
    assert_array_equal(ends, model.predict_quantiles(STEPS, HOURS, [0.1, 0.9])["s0"])
    assert_allclose(ends, np.quantile(paths, [0.1, 0.9], axis=0).T, rtol=0.05, atol=1.5)
    total = model.predict_total(STEPS, HOURS)
    assert total.mean().iloc[0, 0] == pytest.approx(mean.sum(), rel=1e-3)
    assert total.var().iloc[0, 0] == pytest.approx(paths.sum(axis=1).var(), rel=0.15)
    assert model.predict_residuals()["s0"].std() < 1.3 * np.sqrt(truth.mean())


@every_whole_model
def test_updates_and_backtests_equal_fits_by_hand(name, trend):
    y, truth = history(name)
    fits = [whole_model(name, trend).fit(y[:end], HOURS) for end in (N, N + 10)]
    forecasts = [fit.predict(STEPS, HOURS) for fit in fits]
    cv = ExpandingWindowSplitter(STEPS, N, 10)
    table = backtest(whole_model(name, trend), cv, y, HOURS, scoring=MeanAbsoluteError())
    errors = [(forecast - y).abs().mean().mean() for forecast in forecasts]
    assert_allclose(table["test_MeanAbsoluteError"], errors, rtol=1e-6)
    model = fits[0].update(y[N : N + 10], HOURS, update_params=False)
    assert_allclose(ahead(model, 8, HOURS), truth[N + 10 : N + 18], rtol=0.15)
    model.update(y[N : N + 10], HOURS)
    assert_allclose(model.predict(STEPS, HOURS), forecasts[1], rtol=1e-9)


@every_whole_model
def test_saving_keeps_the_effects_and_the_summary_shows_them(name, trend, tmp_path):
    model = whole_model(name, trend).fit(history(name)[0][:N], HOURS)
    sk_rminar.save(model, tmp_path / "model.zip")
    for copy in (sk_rminar.load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(STEPS, HOURS), model.predict(STEPS, HOURS))
        assert copy.predict_interval([4], HOURS).equals(model.predict_interval([4], HOURS))
    summary = model.summary(series="s0")
    facts = summary.facts
    assert "<13 dates>" in summary.title
    assert facts["Trend"].startswith(trend)
    assert facts["Exposure"].startswith("hours")
    assert float(facts["Holidays"].split(",")[0][1:]) == pytest.approx(np.exp(0.7), rel=0.12)
    for title, size in [("Season 7", 0.3), ("Season 30.5", 0.2)]:
        found = [float(end[1:]) for end in facts[title].split(" to ")]
        assert_allclose(found, np.exp([-size, size]), rtol=0.1)
    assert summary.table.loc["holiday", "std err"] < 0.1


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("trend", {"trend": "linear"}),
        ("trend_damping", {"trend": "damped"}),
        ("holiday", {"holidays": FAIRS}),
        ("season7_cos1", {"sp": [7, 30.5]}),
    ],
)
def test_a_regressor_may_have_the_name_of_a_parameter(label, options):
    x = np.random.default_rng(2).integers(0, 2, (N, 2))
    y, X = around(50 * np.exp(x @ [0.5, -0.3]), "rminar"), pd.DataFrame(x, days(N))
    found = RMINARForecaster(**options).fit(y, X.set_axis([label, f"x_{label}"], axis=1)).params_
    assert found.index.is_unique
    assert_allclose(found[[f"x_x_{label}", f"x_{label}"]], [0.5, -0.3], atol=0.05)
    alone = RMINARForecaster().fit(y, X.set_axis([label, "other"], axis=1)).params_
    assert alone[label] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("name", MODELS)
def test_the_day_after_a_weekly_gap_is_learned(name):
    index = days(707)
    y = pd.Series(np.random.default_rng(0).poisson(np.where(index.dayofweek == 0, 80, 40)), index)
    model = MODELS[name](sp=7).fit(y.where(index.dayofweek != 6))
    forecast = model.predict(range(1, 8))
    assert forecast[forecast.index.dayofweek == 0].item() == pytest.approx(80, rel=0.1)


def test_a_holiday_that_leaves_the_night_alone_empties_the_working_hours():
    hours = pd.date_range("2024-01-01", periods=24 * 71, freq="h")
    dates = ["2024-01-17", "2024-02-13", "2024-03-11"]
    working = (hours.hour >= 7) & (hours.hour < 19)
    rng = np.random.default_rng(0)
    mood = np.exp(np.convolve(rng.normal(0, 0.08, len(hours)), np.ones(12), "same"))
    factor = np.where(hours.normalize().isin(pd.to_datetime(dates)) & working, 0.2, 1)
    y = pd.Series(rng.poisson(np.where(working, 900, 300) * mood * factor), hours)
    params = RMINARForecaster(sp=24, harmonics=12, holidays=dates).fit(y[:-24]).params_
    assert_allclose(np.exp(params[["holiday", "holiday_night"]]), [0.2, 1], rtol=0.25)
