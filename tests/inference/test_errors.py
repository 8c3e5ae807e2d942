"""Intervals hold their level, or are withheld with a reason."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.coverage import covered, shocked_panel
from sk_rminar import INGARCHForecaster, RMINARForecaster, RMINARRegressor
from tests.helpers import counts, poisson_process
from tests.simulated import ingarch


def event(n, steps):
    return pd.DataFrame({"event": (np.arange(n) >= n // 2) & (np.arange(n) < n // 2 + steps)})


@pytest.mark.parametrize("steps", [1, 3, 10])
@pytest.mark.parametrize(
    "model",
    [INGARCHForecaster(q=0, link="log"), RMINARForecaster(variance="level")],
    ids=["a family that is too narrow", "rminar"],
)
@pytest.mark.filterwarnings("ignore:In . of 400 series")
def test_a_brief_event_is_seldom_falsely_significant(model, steps):
    model.fit(ingarch(150, 400, 6, 0.4, 0, dispersion=0.05), event(150, steps))
    assert 0.91 < covered(model, "event", 0).mean() < 0.98


def test_the_error_of_a_spike_is_that_of_one_count_in_every_method():
    y = ingarch(2000, 1, 20, 0, 0)[0]
    model = INGARCHForecaster(0, 0, link="log").fit(y, event(2000, 1))
    assert_allclose(model.stderr_["event"], y[1000] ** -0.5, rtol=0.03)
    assert_allclose(
        model.conf_int(method="bootstrap", n_boot=30).loc["event"], model.conf_int().loc["event"]
    )
    assert "most of the evidence on event" in str(model.summary())
    assert "A few rows" not in str(model.fit(y, event(2000, 100)).summary())
    regressor = RMINARRegressor(variance="constant").fit(event(2000, 1), y)
    assert_allclose(regressor.stderr_["event"], y.std(), rtol=0.01)


def test_a_holiday_that_was_seen_once_is_not_certain():
    frame = ingarch(200, 200, 20, 0, 0).set_axis(pd.date_range("2024-01-01", periods=200))
    model = RMINARForecaster(0, variance="level", holidays=["2024-03-15"]).fit(frame)
    assert covered(model, "holiday", 0).mean() > 0.9


def test_pooled_errors_allow_for_shared_shocks():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        model = RMINARForecaster(variance="level", pooling="global")
        model.fit(shocked_panel(rng, 20, 80, 0.3), event(80, 1))
        found.append([table.iloc[0][["lag1", "event"]] for table in (model.params_, model.stderr_)])
    estimates, errors = np.swapaxes(found, 0, 1)
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.25)


def test_a_copy_of_a_series_adds_no_information():
    y, model = counts(2000), RMINARForecaster(pooling="global")
    alone = model.fit(y).stderr_["lag1"]
    assert_allclose(
        model.fit(pd.DataFrame(dict.fromkeys(range(9), y))).stderr_["lag1"], alone, rtol=0.05
    )


def test_pooled_intervals_allow_for_the_bias_of_short_series():
    model = RMINARForecaster(pooling="global")
    model.fit(pd.DataFrame(poisson_process(4, 0.3).simulate(100, 0, n_paths=1500).T))
    with pytest.warns(UserWarning, match="no interval for lag1_var"):
        ends = model.conf_int(series=0)
    assert not covered(model, "lag1", 0.3).any()
    assert 0.25 < ends.loc["lag1", "lower"] < 0.3 < ends.loc["lag1", "upper"] < 0.36
    assert ends.loc["lag1_var"].isna().all() and "no interval" in str(model.summary(0))


def test_too_few_times_give_no_pooled_errors():
    model = RMINARForecaster(variance="level", pooling="global")
    model.fit(shocked_panel(np.random.default_rng(0), 200, 6, 0.3))
    with pytest.warns(UserWarning, match="5 times are too few"):
        assert model.stderr_["lag1"].isna().all()


def test_intervals_of_variances_reach_the_truth_in_short_samples():
    model = RMINARForecaster(2).fit(
        pd.DataFrame(poisson_process(2, 0.3, 0.1).simulate(200, 0, n_paths=200).T)
    )
    ends, truth = np.array([model.conf_int(series=i)[3:] for i in range(200)]), [2, 0.3, 0.1]
    held = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=0)
    assert held.min() > 0.92 and held.mean() < 0.99
    assert covered(model, "lag2_var", 0.1).mean() < 0.85


def test_intervals_of_variances_become_the_normal_ones():
    model = RMINARForecaster().fit(pd.Series(poisson_process(4, 0.3).simulate(100_000, 0)))
    assert_allclose(model.conf_int()["upper"] - model.params_, 1.96 * model.stderr_, rtol=0.1)


def test_one_wild_value_does_not_blow_up_the_interval_of_a_likelihoods_dispersion():
    y = ingarch(150, 1, 3, 0.3, 0, dispersion=0.3)[0]
    y[70] = 60
    model = INGARCHForecaster(q=0, family="negbin", method="ml").fit(y)
    reach = (model.conf_int()["upper"] - model.params_) / model.stderr_
    assert 1.96 < reach["dispersion"] < 4


def declining(n_series):
    """Poisson counts whose slow decline drives INGARCH's coefficients to a sum of 1."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"law": (np.arange(192) >= 169) * 1.0, "x": rng.normal(size=192)})
    mean = 12 * np.exp(-0.003 * np.arange(192) - 0.3 * X["law"].to_numpy())
    return pd.DataFrame(rng.poisson(mean[:, None], (192, n_series))), X


@pytest.mark.parametrize(("method", "n_series"), [("4swls", 200), ("ml", 30)])
@pytest.mark.filterwarnings("ignore:In .* series")
def test_errors_at_a_unit_root_match_the_spread_of_the_estimates(method, n_series):
    options = {"method": "ml"} if method == "ml" else {}
    model = INGARCHForecaster(**options).fit(*declining(n_series))
    assert (model.params_["lag1"] + model.params_["feedback1"] > 0.9999).mean() > 0.5
    assert np.isfinite(model.stderr_).all(axis=None)
    effects = ["law", "x", "dispersion"]
    assert (model.stderr_[effects].max() < 4 * model.params_[effects].std()).all()
    assert_allclose(model.stderr_["x"].median(), model.params_["x"].std(), rtol=0.25)


def test_a_summary_names_an_effect_that_is_held_at_zero():
    X = event(200, 60) * 1.0
    for change, is_held in ((-8, True), (8, False)):
        y = pd.Series(np.random.default_rng(0).poisson(20 + change * X["event"]))
        text = str(INGARCHForecaster(q=0, link="identity").fit(y, X).summary())
        assert ("event is at its bound" in text) == is_held


def test_the_ordinary_sandwich_is_that_of_a_glm():
    y, X = declining(1)
    X = X.assign(law=np.arange(192) >= 96) * 1.0
    model = INGARCHForecaster(p=0, q=0, family="poisson", link="log").fit(y[0], X)
    design = np.column_stack([np.ones(192), X])
    mean = np.exp(design @ model.params_.to_numpy())
    influence = np.linalg.solve(design.T * mean @ design, design.T * (y[0].to_numpy() - mean))
    ends = model.conf_int(method="uncorrelated")
    errors = (ends["upper"] - ends["lower"]) / (2 * 1.959964)
    assert_allclose(errors, np.linalg.norm(influence, axis=1), rtol=1e-3)
    assert model.stderr_["law"] > errors["law"]
    assert "method='uncorrelated'" in str(model.summary())
