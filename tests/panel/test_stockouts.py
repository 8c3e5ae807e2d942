import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from sk_rminar import DirectRMINARForecaster, RMINARForecaster
from sk_rminar.panel import PanelForecaster
from sk_rminar.panel._stockouts import _Censored, _chance_of_no_sale
from tests.panel.catalogues import POOLED, days, item, means, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG, MEAN = np.random.default_rng(0), means(30, 210)
DEMAND = RNG.poisson(MEAN * RNG.gamma(10, 0.1, MEAN.shape))
OPEN = (RNG.random(MEAN.shape) > 0.2) & (np.arange(210) < 200)
SHARE = np.where(RNG.random(MEAN.shape) < 0.4, RNG.random(MEAN.shape), 1.0)
STOCK = np.ceil(MEAN.mean(axis=1, keepdims=True))
LEFT = np.ceil(3 * STOCK * np.random.default_rng(1).random(MEAN.shape))
CASES = {
    "whole days": rows(DEMAND * OPEN, in_stock=OPEN),
    "sold out": rows(np.minimum(DEMAND, STOCK), in_stock=DEMAND < STOCK),
    "share of the day": rows(RNG.binomial(DEMAND, SHARE), in_stock=SHARE),
    "outages": rows(RNG.binomial(DEMAND, SHARE), in_stock=SHARE == 1),
    "random stock": rows(np.minimum(DEMAND, LEFT), in_stock=DEMAND < LEFT),
}


def test_censored_moments_match_enumeration():
    mean, dispersion, sold = (
        np.array([3.0, 8, 20]),
        np.array([0.5, 1e-6, 0.1]),
        np.array([1.0, 11, 15]),
    )
    k = np.arange(600)[:, None]
    chance = stats.nbinom.pmf(k, 1 / dispersion, 1 / (1 + dispersion * mean))
    for share in (0.0, 0.4):
        weight = chance * (stats.binom.pmf(sold, k, share) if share else k >= sold)
        weight /= weight.sum(axis=0)
        wanted = (weight * k).sum(axis=0)
        found = _Censored(None, None, sold, np.full(3, share)).expected(mean, dispersion)
        assert_allclose(found, [wanted, (weight * (k - wanted) ** 2).sum(axis=0)], rtol=1e-5)
    assert_allclose(_chance_of_no_sale(mean, dispersion), (chance / (k + 1)).sum(axis=0), rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("forecaster", [POOLED, DirectRMINARForecaster()], ids=repr)
def test_the_forecast_is_of_demand(case, forecaster):
    model = PanelForecaster(forecaster, available_col="in_stock").fit(CASES[case])
    assert abs(model.predict(14)["mean"].mean() / MEAN.mean() - 1) < 0.05
    assert CASES[case]["y"].mean() < 0.87 * MEAN.mean()
    assert model.report_["n_stockouts"].sum() == (CASES[case]["in_stock"] < 1).sum()


def test_nightly_stockouts_are_demand_too_and_may_be_sent_twice():
    frame = CASES["sold out"]
    model = PanelForecaster(POOLED, available_col="in_stock").fit(days(frame, 0, 189))
    for first in range(190, 210, 2):
        model.update(days(frame, first, first + 1))
    history = model._catalogue.fitted.parts[0].history.panel.values.reshape(MEAN.shape)
    assert abs(history[:, 190:].mean() / DEMAND[:, 190:].mean() - 1) < 0.05
    before = model.predict(3)
    assert_frame_equal(model.update(days(frame, 200, 209)).predict(3), before)
    fresh = PanelForecaster(POOLED, available_col="in_stock").fit(frame)
    assert_frame_equal(model.update(frame[:0], refit=True).predict(3), fresh.predict(3))


def test_nightly_outages_are_judged_with_the_earlier_ones():
    frame = CASES["outages"]
    model = PanelForecaster(POOLED, available_col="in_stock").fit(days(frame, 0, 205))
    for night in range(206, 210):
        model.update(days(frame, night, night))
    history = model._catalogue.fitted.parts[0].history.panel.values.reshape(MEAN.shape)
    unknown = np.isnan(history[:, 206:])
    assert unknown[SHARE[:, 206:] < 1].mean() > 0.6 and not unknown[SHARE[:, 206:] == 1].any()


def test_a_promotion_that_sells_out_keeps_its_effect():
    rng = np.random.default_rng(1)
    promo = rng.random(MEAN.shape) < 0.2
    demand, stock = rng.poisson(MEAN * (1 + promo)), 2 * STOCK
    frame = rows(np.minimum(demand, stock), promo=promo, in_stock=demand < stock)
    model = PanelForecaster(POOLED, available_col="in_stock").fit(days(frame, 0, 202))
    on, off = (model.predict(7, X_future=frame.assign(promo=k))["mean"].mean() for k in (1, 0))
    assert abs(on / off - 2) < 0.1


def test_a_day_can_be_restated_as_out_of_stock():
    model = PanelForecaster(RMINARForecaster(p=0), available_col="in_stock")
    model.fit(item("a", 0, [4, 6, 0, 5, 3, 7, 5, 5], in_stock="yes"))
    model.update(item("a", 2, [0], in_stock="No"), refit=True)
    assert_allclose(model.predict(1)["mean"], 5)
    with pytest.raises(ValueError, match="'in_stock'.*2024-01-09 in series 'a'.*units in stock"):
        model.update(item("a", 8, [1], in_stock=12))


def test_an_item_that_always_sells_out_is_named_and_stays_bounded():
    frame = pd.concat(
        [item("a", 0, [5] * 90, in_stock=False), item("b", 0, [2.5] * 3, in_stock=False)]
    )
    with pytest.warns(UserWarning, match="2 series .first 'a'. it sold out"):
        found = PanelForecaster(POOLED, available_col="in_stock").fit(frame).predict(7)
    assert found["mean"].between(2.4, 20).all()
