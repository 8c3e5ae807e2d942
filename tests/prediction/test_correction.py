"""The intercept correction follows a shift of the level, and leaves right models alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    laws,
)
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.recursive.forecasting import correction
from sk_rminar.interventions import monitor
from sk_rminar.process import INARProcess, INGARCHProcess, MthINGARCHProcess, RMINARProcess
from tests.helpers import real_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEEK = np.array([1, 1, 1, 1.2, 1.5, 2, 0.5])
FH = np.arange(1, 15)
EACH = pytest.mark.parametrize(
    "cls",
    [
        RMINARForecaster,
        INARForecaster,
        INGARCHForecaster,
        MthINGARCHForecaster,
        VectorRMINARForecaster,
    ],
)


def stepped(after=90):
    """A weekly series whose level steps 30 days before its end, and one that stays."""
    week = np.tile(WEEK, 30)
    means = {"moved": np.repeat([30, after], [180, 30]) * week, "flat": 30 * week}
    rng = np.random.default_rng(0)
    days = pd.date_range("2021-01-04", periods=210)
    return pd.DataFrame({name: rng.poisson(mean) for name, mean in means.items()}, days)


def switch_off(monkeypatch):
    monkeypatch.setattr(correction.Shifts, "is_clear", False)


@EACH
@pytest.mark.parametrize("after", [10, 90])
def test_a_step_in_an_update_is_followed_with_the_season(cls, after):
    y = stepped(after)[["moved"]]
    model = cls(sp=7).fit(y[:180]).update(y[180:], update_params=False)
    truth = after * np.tile(WEEK, 2)
    assert_allclose(model.predict(FH)["moved"], truth, rtol=0.2)
    assert 0.7 < (model.predict_var(FH).iloc[:, 0] / truth).mean() < 2
    assert_allclose(model.explain(FH)["mean"], model.predict(FH)["moved"])
    totals = model.sample_paths(FH, 4000).reshape(4000, -1).sum(axis=1)
    assert totals.mean() == pytest.approx(model.predict(FH)["moved"].sum(), rel=0.01)
    assert totals.var() == pytest.approx(model.predict_total(FH).var().iloc[0, 0], rel=0.1)


@EACH
def test_the_sample_and_the_monitor_are_not_corrected(cls, monkeypatch):
    y = stepped()
    model = cls(sp=7).fit(y)

    def answers():
        alarms = monitor(model, y, y.index[-20])
        return model.predict([-40, -3, 0, 7])[:3], model.predict_var([-3, 7])[:1], alarms

    found = answers()
    switch_off(monkeypatch)
    for own, plain in zip(found, answers(), strict=True):
        pd.testing.assert_frame_equal(own, plain)


@EACH
def test_the_plug_in_forecast_is_not_corrected(cls, monkeypatch):
    model = cls(sp=7, parameter_uncertainty=False).fit(stepped())
    found = model.predict(FH)
    switch_off(monkeypatch)
    assert_allclose(found, model.predict(FH))


def test_a_neighbour_in_the_panel_keeps_its_own_paths():
    y = stepped()
    together, alone = (RMINARForecaster(sp=7, random_state=0).fit(own) for own in (y, y[["flat"]]))
    assert_allclose(together.sample_paths(FH, 20, series="flat"), alone.sample_paths(FH, 20))


def test_a_signed_series_can_cross_zero():
    y = pd.Series(np.random.default_rng(0).normal(np.repeat([5, -5], [200, 40])))
    assert_allclose(RMINARForecaster().fit(y).predict(FH), -5, atol=0.5)


@pytest.mark.parametrize(
    ("cls", "process"),
    [
        (RMINARForecaster, RMINARProcess([laws.poisson(0.9)], laws.poisson(1))),
        (INARForecaster, INARProcess([0.8], laws.poisson(2))),
        (INGARCHForecaster, INGARCHProcess(1, [0.3], [0.6], dispersion=0.2)),
        (MthINGARCHForecaster, MthINGARCHProcess(2.0, [0.3], [0.4], laws.poisson(1))),
    ],
)
def test_a_right_model_is_seldom_corrected(cls, process, monkeypatch):
    model = cls().fit(pd.DataFrame(process.simulate(300, 1, n_paths=400).T))
    found = model.predict([1])
    switch_off(monkeypatch)
    assert (found != model.predict([1])).to_numpy().mean() <= 0.005


def test_waves_of_covid_cost_little(monkeypatch):
    y = real_data("panels/covid_nyc", ".csv.gz").iloc[:800, 1:]
    ends = range(260, 780, 18)
    models = [RMINARForecaster(sp=7).fit(y[:end]) for end in ends]

    def error():
        return np.nansum(
            [abs(m.predict(FH) - y[e : e + 14]) for m, e in zip(models, ends, strict=True)]
        )

    found = error()
    switch_off(monkeypatch)
    assert found < 1.02 * error()


@pytest.mark.parametrize("cls", [RMINARForecaster, INGARCHForecaster])
def test_the_search_skips_only_what_it_does_not_need(cls):
    y = pd.Series(np.random.default_rng(0).poisson(np.repeat([20, 60], [1500, 40])))
    model = cls(p=3).fit(y[:1500]).update(y[1500:], update_params=False)
    assert_allclose(model.predict(FH), 60, rtol=0.1)
    part = model._fitted
    # A case from an early origin makes the search read the whole series.
    both = Request(part.panel.batch, np.zeros(2, int), np.array([20, 1540]), np.tile(FH, (2, 1)))
    assert_allclose(model.predict(FH), part.ensemble.forecast(both).mean()[1])
    assert_allclose(model.predict_var(FH).iloc[:, 0], part.ensemble.forecast(both).var()[1])


@pytest.mark.parametrize(("noise", "days"), [(0.5, 6), (0.8, 14), (1.0, 25)])
def test_a_fall_in_noisy_counts_is_followed_as_soon_as_their_likelihood_shows_it(noise, days):
    """A gamma law's log-likelihood ratio gains 0.81 / noise² a day, so by then it is about 20."""
    rng = np.random.default_rng(0)
    means = np.repeat([100, 20], [400, days])[:, None]
    y = pd.DataFrame(rng.poisson(means * rng.gamma(noise**-2, noise**2, (len(means), 100))))
    assert (RMINARForecaster().fit(y).predict([14]) < 40).to_numpy().mean() > 0.9


@pytest.fixture(scope="module")
def lulls():
    """Series whose level holds for 60 steps at a time. The last 14 follow a lull, at any level."""
    rng = np.random.default_rng(0)
    levels = np.where(np.arange(10)[:, None] == 8, 25, rng.uniform(30, 90, (10, 60)))
    means = levels.repeat(60, axis=0)[:554]
    return pd.DataFrame(rng.poisson(means * rng.gamma(6, 1 / 6, means.shape)))


def test_a_lull_may_end_where_the_level_has_wandered_before(lulls):
    total = RMINARForecaster(random_state=0).fit(lulls[:540]).predict_total(FH)
    low, high = total.quantile([0.025, 0.975]).to_numpy().reshape(-1, 2).T
    assert lulls[540:].sum().between(low, high).mean() > 0.7


def test_the_paths_of_a_shift_that_may_not_last_have_its_moments(lulls):
    model = RMINARForecaster(random_state=0).fit(lulls.iloc[:540, :4])
    paths = model.sample_paths(FH, 4000, series=2).reshape(4000, -1)
    assert_allclose(paths.mean(axis=0), model.predict(FH)[2], rtol=0.05)
    total_var = np.ravel(model.predict_total(FH).var())[2]
    assert paths.sum(axis=1).var() == pytest.approx(total_var, rel=0.1)
    alone = model.clone().fit(lulls.iloc[:540, [2]])
    assert_allclose(model.sample_paths(FH, 20, series=2), alone.sample_paths(FH, 20))


@pytest.mark.parametrize(("after", "is_noted"), [(30, False), (90, True)])
def test_the_summary_says_that_forecasts_follow_a_shift(after, is_noted):
    y = pd.Series(np.random.default_rng(0).poisson([30] * 200 + [after] * 12))
    model = RMINARForecaster().fit(y[:200]).update(y[200:], update_params=False)
    assert ("last 12 values has shifted" in str(model.summary())) == is_noted


def test_a_corrected_total_has_the_error_of_a_recent_effect():
    X = pd.DataFrame({"law": np.arange(192) >= 176}, dtype=float)
    mean = np.where(X.index < 69, 1000, 790) * np.exp(-0.3 * X["law"].to_numpy())
    y = pd.DataFrame(np.random.default_rng(0).normal(1, 0.07, (192, 100)) * mean[:, None]).round()
    total = RMINARForecaster().fit(y[:180], X[:180]).predict_total(12, X)
    low, high = total.quantile([0.025, 0.975]).to_numpy().reshape(-1, 2).T
    assert y[180:].sum().between(low, high).mean() > 0.9
