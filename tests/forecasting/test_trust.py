"""Awkward but ordinary series must never get a confidently wrong forecast, from any forecaster."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
)

N, AHEAD, SP = 96, 12, 12
T = np.arange(N + AHEAD)
DECILES = np.arange(1, 10) / 10

FORECASTERS = {
    "rminar": RMINARForecaster(),
    "seasonal": RMINARForecaster(sp=SP),
    "feedback": RMINARForecaster(q=1, sp=SP, variance="level"),
    "trend": RMINARForecaster(q=1, drifting=True, variance="level", trend="damped"),
    "multiplicative": RMINARForecaster(errors="multiplicative"),
    "pooled": RMINARForecaster(q=1, sp=SP, variance="level", pooling="partial"),
    "inar": INARForecaster(sp=SP),
    "ingarch": INGARCHForecaster(sp=SP),
    "log link": INGARCHForecaster(link="log", family="negbin", sp=SP),
    "mthingarch": MthINGARCHForecaster(sp=SP),
    "direct": DirectRMINARForecaster(sp=SP),
    "auto": AutoRMINARForecaster(sp=SP),
}
MEANS = {
    "steady": 5 + 0 * T,
    "rare": 0.05 + 0 * T,
    "large": 1e6 + 0 * T,
    "dead season": 50 * (T % SP < 3),
    "one month closed": 20 * (T % SP != 7),
    "old outlier": np.where(T == 20, 100, 3),
    "long stock-out": np.where((T > 30) & (T < 60), 0, 66),
    "faded outbreak": np.where(T == N + 3, 3, 200 * np.exp(-(((T - 25) / 4) ** 2))),
    "first case ever": np.where(T == N + 1, 5, 0),
    "late launch": np.where(T > 70, 12, 0),
    "growth": 2 + T,
    "decline": np.maximum(90 - T, 0.2),
    "step up": np.where(T > 60, 40, 4),
    "two spikes": np.where(np.isin(T, [40, 41, N + 5]), 30, 0),
    "lumpy orders": np.select([T == 50, T == 51, T % 3 == 2], [4, 900, 3]),
    "a small order, then a large": np.select([T == 30, T == 31, T == 70], [3, 50, 30]),
    "bursts": 20 * np.cumprod(np.where(T % 16 < 4, 3, np.where(T % 16 < 6, 1 / 9, 1))),
}


def series(shape):
    return pd.Series(np.random.default_rng(len(shape)).poisson(MEANS[shape]))


def fitted(name, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return FORECASTERS[name].clone().fit(y)


def quantile_loss(actual, quantiles):
    errors = np.asarray(actual)[..., None] - quantiles
    return np.maximum(DECILES * errors, (DECILES - 1) * errors).mean()


@pytest.mark.parametrize("shape", MEANS)
@pytest.mark.parametrize("name", FORECASTERS)
@pytest.mark.filterwarnings("ignore")
def test_no_forecast_is_confidently_wrong(name, shape):
    y = series(shape)
    past, future = y[:N], y[N:]
    model = fitted(name, past)
    law = model.predict_proba(range(1, AHEAD + 1))
    deciles = model.predict_quantiles(range(1, AHEAD + 1), alpha=DECILES).to_numpy()
    low, high = model.predict_interval(range(SP + 1 - N, 1), coverage=0.8).to_numpy().T
    assert ((low <= past[SP:]) & (past[SP:] <= high)).mean() >= 0.6
    assert np.isfinite(law.log_pmf(future.to_frame()).to_numpy()).all()
    # A tenth of a count is allowed for a series of zeros, whose mean has next to no loss.
    assert quantile_loss(future, deciles) <= 2 * quantile_loss(future, past.mean()) + 0.1


def net_flows(seed):
    """Signed: quiet but for a daily rush, which builds up from one hour to the next."""
    rng = np.random.default_rng(seed)
    rush = np.tile(np.r_[np.zeros(7), 1, 8, 30, 6, np.zeros(5), -1, -6, -15, np.zeros(5)], 42)
    return pd.Series(np.rint(rush * rng.gamma(8, 1 / 8, len(rush)) + rng.normal(0, 0.7, len(rush))))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"p": 2}, {"q": 1}, {"pooling": "global"}], ids=str)
@pytest.mark.filterwarnings("ignore")
def test_signed_flows_are_forecast_at_their_own_size(options, seed):
    past, future = net_flows(seed)[:-48], net_flows(seed)[-48:]
    deciles = RMINARForecaster(**options).fit(past).predict_quantiles(range(1, 49), alpha=DECILES)
    assert quantile_loss(future, deciles.to_numpy()) <= 1.5 * quantile_loss(future, past.mean())


@pytest.mark.filterwarnings("ignore")
def test_a_refuted_fit_keeps_its_estimates_while_its_forecasts_stay_small():
    y = series("a small order, then a large")[:N]
    model = RMINARForecaster().fit(y)
    assert model.coef_[0] > 3
    assert model.predict([48]).iloc[0] < 2 * y.mean()
    paths = model.sample_paths(range(1, 49), 1000)
    assert np.quantile(paths.sum(axis=1), 0.9) < 3 * y.sum()


@pytest.mark.filterwarnings("ignore")
def test_steady_growth_is_not_taken_for_an_explosion():
    y = pd.Series(np.random.default_rng(0).poisson(50 * 1.08**T))
    median = RMINARForecaster().fit(y[:N]).predict_quantiles([AHEAD], alpha=[0.5]).iloc[0, 0]
    assert median == pytest.approx(y.iloc[-1], rel=0.15)


TOO_WIDE = pytest.mark.xfail(strict=True, reason="four cycles leave its lower tail too long")


@pytest.mark.parametrize(
    "name",
    [
        "seasonal",
        "feedback",
        "pooled",
        "inar",
        "mthingarch",
        pytest.param("direct", marks=TOO_WIDE),
    ],
)
def test_a_dead_season_leaves_the_level_and_the_spread_of_the_live_one(name):
    items = pd.DataFrame(
        np.random.default_rng(0).poisson(MEANS["dead season"][:48, None], (48, 40))
    )
    model = fitted(name, items)
    assert model.predict([1, 2, 3]).mean(axis=1).to_numpy() == pytest.approx(50, rel=0.05)
    low, high = np.median(
        model.predict_interval([1, 2, 3], coverage=0.8).to_numpy().reshape(-1, 2), axis=0
    )
    assert 25 < low < 45 and 55 < high < 75  # a Poisson law has 41 and 59


@pytest.mark.parametrize("shape", ["old outlier", "long stock-out"])
@pytest.mark.parametrize("name", ["rminar", "feedback", "direct", "auto"])
def test_one_odd_stretch_does_not_collapse_the_law(name, shape):
    model = fitted(name, series(shape)[:N])
    median = model.predict_quantiles(range(1, SP + 1), alpha=[0.5]).to_numpy().mean()
    assert median == pytest.approx(MEANS[shape][N], rel=0.35)


@pytest.mark.parametrize("shape", ["old outlier", "rare", "dead season"])
@pytest.mark.parametrize("name", FORECASTERS)
def test_the_three_means_agree(name, shape):
    model, fh = fitted(name, series(shape)[:N]), [1, 3]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean, paths = model.predict(fh).to_numpy(), model.sample_paths(fh, 20_000)
        law = model.predict_proba(fh)
        of_law = law.mean().to_numpy().ravel()
        error = np.sqrt(law.var().to_numpy().ravel() / 20_000)
    assert (np.abs(paths.mean(axis=0) - mean) <= 5 * error + 0.01 * mean).all()
    assert of_law == pytest.approx(mean, rel=0.02, abs=0.005)


@pytest.mark.parametrize(
    "method", ["predict", "predict_quantiles", "predict_proba", "sample_paths"]
)
def test_a_forecast_far_beyond_the_data_is_said_to_be(method):
    x = pd.DataFrame({"price": np.random.default_rng(0).normal(size=N + 1)})
    y = pd.Series(np.random.default_rng(1).poisson(np.exp(2 + 0.5 * x["price"][:N])))
    ask = getattr(INGARCHForecaster(link="log").fit(y, x[:N]), method)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask([1], X=x[N:])
    with pytest.warns(UserWarning, match="times the largest value seen"):
        ask([1], X=x[N:] + 20)


@pytest.mark.parametrize("name", ["pooled", "direct", "auto"])
def test_one_signed_series_changes_nothing_for_the_other_series(name):
    y = pd.DataFrame(np.random.default_rng(0).poisson(0.7, (40, 14)))
    mixed = y.copy()
    mixed[13] -= 1
    alone, beside = (fitted(name, data).predict([1, 2]) for data in (y.iloc[:, :13], mixed))
    pd.testing.assert_frame_equal(beside.iloc[:, :13], alone)


def lumpy_sales(seed):
    """Closed on the sixth day of each week."""
    sales = np.random.default_rng(seed).negative_binomial(0.6, 0.6 / 30.6, 364)
    sales[[100, 101, -1]] = 3, 3000, 120
    return pd.Series(sales * (np.arange(364) % 7 != 5))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "name", ["seasonal", "feedback", "inar", "ingarch", "log link", "mthingarch"]
)
@pytest.mark.filterwarnings("ignore")
def test_lumpy_sales_are_not_forecast_on_a_closed_day(name, seed):
    model = FORECASTERS[name].clone().set_params(sp=7).fit(lumpy_sales(seed))
    week = model.predict(range(1, 8)).to_numpy()
    assert 0 < week[5] < 0.03 * np.median(week)
    assert model.predict_quantiles([1], alpha=[0.9]).iloc[0, 0] > 30


def test_zeros_that_fall_at_random_close_no_day():
    sales = pd.DataFrame(np.random.default_rng(0).poisson(0.4, (70, 300)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert RMINARForecaster(sp=7).fit(sales)._fitted.ensemble.members[0].fit.closed is None


def test_a_law_from_paths_gives_every_count_a_chance():
    sales = pd.DataFrame(np.random.default_rng(0).poisson(0.1, (39, 300)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        law = INARForecaster().fit(sales).predict_proba(range(1, AHEAD + 1))
    assert np.isfinite(law.log_pmf(pd.DataFrame(9, law.index, law.columns))).all(axis=None)


@pytest.mark.parametrize("name", ["seasonal", "feedback"])
def test_sparse_series_with_their_own_seasons_stay_near_their_data(name):
    rng = np.random.default_rng(0)
    sales = pd.DataFrame(rng.poisson(np.linspace(0, 0.6, 30)[:, None] ** 3 * 3, (30, 400)))
    model = fitted(name, sales)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (model.predict(range(1, AHEAD + 1)).max() <= 10 * sales.max().clip(lower=1)).all()


@pytest.mark.parametrize("name", ["seasonal", "inar", "ingarch", "mthingarch"])
def test_a_closed_day_of_a_busy_shop_has_no_sale(name):
    y = pd.Series(np.random.default_rng(0).poisson(np.where(np.arange(364) % 7 == 6, 0, 50_000)))
    model = FORECASTERS[name].clone().set_params(sp=7).fit(y)
    assert model.predict_quantiles([7], alpha=[0.95]).iloc[0, 0] == 0


@pytest.mark.parametrize("kind", [RMINARForecaster, MthINGARCHForecaster])
@pytest.mark.filterwarnings("ignore")
def test_the_means_of_lumpy_demand_stay_of_its_size(kind):
    rng = np.random.default_rng(0)
    sales = pd.DataFrame(
        (rng.random((250, 200)) < 0.25) * np.ceil(rng.lognormal(2, 1.5, (250, 200)))
    )
    model = kind().fit(sales)
    assert (model.coef_.sum(axis=1) + model.feedback_coef_.sum(axis=1) > 1.2).any()
    assert (model.predict(range(1, 29)).max() < sales.max()).all()
