import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import INARProcess, INGARCHProcess
from tests import reference
from tests.helpers import counts, stacked, wide


def scaled_panel(effect, n_series=40, seed=0):
    """Poisson counts around ``effect`` times a level that follows 4 + 0.3·u + 0.4·m."""
    rng, level, rows = np.random.default_rng(seed), np.full(n_series, 4 / 0.3), []
    for scale in effect:
        rows.append(rng.poisson(scale * level))
        level = 4 + 0.3 * rows[-1] / scale + 0.4 * level
    return pd.DataFrame(rows)


@pytest.mark.parametrize("sp", [12, 52, 365.25])
def test_recovers_feedback_season_and_regressors(sp):
    rng, angle = np.random.default_rng(1), 2 * np.pi * np.arange(1500) / sp
    X = pd.DataFrame({"promo": rng.random(1500) < 0.2, "price": 10 + rng.normal(size=1500)})
    centred = X - X.mean()
    frame = scaled_panel(
        np.exp(
            0.4 * np.cos(angle) - 0.3 * np.sin(2 * angle) + centred.to_numpy(float) @ [0.5, -0.2]
        )
    )
    model = RMINARForecaster(q=1, sp=sp, variance="level").fit(frame, X)
    truth = {
        "lag1": 0.3,
        "feedback1": 0.4,
        "promo": 0.5,
        "price": -0.2,
        "season_cos1": 0.4,
        "season_sin2": -0.3,
        "season_cos3": 0,
    }
    assert_allclose(model.params_.mean()[list(truth)], list(truth.values()), atol=0.03)
    for name in ("lag1", "promo", "price", "season_cos1"):
        assert_allclose(model.stderr_[name].mean(), model.params_[name].std(), rtol=0.35)
    assert (model.predict([1], pd.DataFrame({"price": [60.0], "promo": [False]}, [1500])) >= 0).all(
        axis=None
    )


def test_signed_data_get_additive_effects():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=2000)})
    y = pd.Series(
        np.rint(3 * np.cos(np.pi * np.arange(2000) / 2) - 2 * X["x"] + 2 * rng.normal(size=2000))
    )
    assert_allclose(
        RMINARForecaster(sp=4).fit(y, X).params_[["x", "season_cos1", "lag1"]],
        [-2, 3, 0],
        atol=0.15,
    )


def test_drifting_is_exponential_smoothing():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.poisson(300 + np.cumsum(4 * rng.normal(size=600))))
    model = RMINARForecaster(
        q=1, drifting=True, parameter_uncertainty=False, variance="constant"
    ).fit(y)
    gain = model.coef_[0]
    assert 0.1 < gain < 0.4
    assert_allclose(model.predict(5), y.ewm(alpha=gain, adjust=False).mean().iloc[-1])
    assert_allclose(model.predict_var(5)[0], model.intercept_var_ * (1 + gain**2 * np.arange(5)))
    assert model.set_params(max_coef=0.05).fit(y).coef_[0] == pytest.approx(0.05)


def test_rows_that_need_a_missing_value_drop_out():
    y = counts(500).astype(float)
    y[[40, 41, 200]] = np.nan
    x, target = reference.lag_matrix(y, [1, 2])
    keep = ~np.isnan(x.sum(axis=1) + target)
    model = RMINARForecaster(2, support="integers", method="2sls").fit(y)
    assert_allclose(model.params_[:3], np.linalg.lstsq(x[keep], target[keep])[0])


def test_trailing_gaps_are_forecast_steps():
    y = counts()
    ended = RMINARForecaster(2, q=1).fit(y.reindex(range(202)))
    plain = RMINARForecaster(2, q=1).fit(y)
    assert_allclose(ended.predict([1, 2]), plain.predict([3, 4]))
    assert_allclose(ended.predict_var([1, 2]), plain.predict_var([3, 4]))


def test_global_pooling_shares_dynamics_but_not_levels():
    levels = np.geomspace(1, 100, 300)
    frame = pd.DataFrame(
        {i: INARProcess([0.5], laws.poisson(m)).simulate(60, i) for i, m in enumerate(levels)}
    )
    model = RMINARForecaster(pooling="global", variance="level").fit(frame)
    assert np.ptp(model.coef_) == 0 and abs(model.coef_[0, 0] - 0.5) < 0.025
    assert_allclose(model.predict([50]).iloc[0], frame.mean())
    assert_allclose(np.median(model.predict_var([1]).iloc[0] / levels), 1.5, rtol=0.15)
    assert 0.003 < model.stderr_["lag1"].iloc[0] < 0.012


def test_global_pooling_recovers_feedback():
    frame = pd.DataFrame(INGARCHProcess(1, [0.3], [0.5]).simulate(400, 0, n_paths=100).T)
    model = RMINARForecaster(q=1, pooling="global", variance="level").fit(frame)
    assert_allclose(model.params_.iloc[0][["lag1", "feedback1"]], [0.3, 0.5], atol=0.03)


def test_partial_pooling_beats_both_extremes():
    truth = np.random.default_rng(0).uniform(0.25, 0.65, 300)
    frame = pd.DataFrame(
        {i: INARProcess([a], laws.poisson(5)).simulate(80, i) for i, a in enumerate(truth)}
    )
    error = {
        how: np.mean((RMINARForecaster(pooling=how).fit(frame).coef_[:, 0] - truth) ** 2)
        for how in ("local", "global", "partial")
    }
    stderr = RMINARForecaster(pooling="partial").fit(frame).stderr_["lag1"].mean()
    assert_allclose(stderr, np.sqrt(error["partial"]), rtol=0.25)
    assert error["partial"] < 0.75 * min(error["local"], error["global"])


def test_pretraining_forecasts_a_new_item():
    frame = scaled_panel(np.exp(0.5 * np.cos(2 * np.pi * np.arange(96) / 12)), 60)
    options = {"q": 1, "sp": 12, "variance": "level", "pooling": "global"}
    model = RMINARForecaster(**options).pretrain(stacked(frame))
    new = model.clone().fit(pd.Series([165, 152, 130], [96, 97, 98]))
    assert_allclose(
        new.predict(12), 100 * np.exp(0.5 * np.cos(2 * np.pi * np.arange(99, 111) / 12)), rtol=0.1
    )
    assert new.predict_interval([1]).diff(axis=1).iloc[0, 1] > 15
    halves = (
        RMINARForecaster(**options)
        .pretrain(stacked(frame.iloc[:, :30]))
        .pretrain(stacked(frame.iloc[:, 30:]))
    )
    assert_allclose(halves.pool_.theta, model.pool_.theta, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"q": 1, "sp": 12}])
def test_update(options):
    y = counts()
    first, whole = (RMINARForecaster(2, **options).fit(part) for part in (y[:150], y))
    before = first.params_
    first.update(y[150:], update_params=False)
    assert first.params_.equals(before) and first.cutoff[0] == 199
    if not options:
        assert first.predict([1]).iloc[0] == pytest.approx(before[:3] @ [1, y[199], y[198]])
    assert first.update(y[190:]).predict_quantiles(3).equals(whole.predict_quantiles(3))


def test_update_of_a_panel():
    frame = stacked(wide())
    early = frame.index.get_level_values(1) < 100
    model = RMINARForecaster().fit(frame[early].drop("s5"))
    with pytest.raises(ValueError, match="not seen"):
        model.update(frame, update_params=False)
    assert model.update(frame).predict(2).equals(RMINARForecaster().fit(frame).predict(2))
