import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sk_rminar import RMINARForecaster, VectorRMINARForecaster
from tests.vector.data import negbin_network, poisson_process, ring, three

POOLED = {"variance": "negbin", "pooling": "global", "shared_intercept": True}


def test_errors_are_the_sandwich_summed_over_series_at_each_time():
    y = negbin_network(ring(8), 200, shocks=0.1).to_numpy()
    model = VectorRMINARForecaster(1, ring(8), **POOLED).fit(pd.DataFrame(y))
    *theta, psi = model.params_.iloc[0]
    x = np.stack([np.ones((199, 8)), y[:-1], y[:-1] @ ring(8)], axis=2)
    mean = x @ theta
    weighted = x / (mean + psi * mean**2)[..., None]
    scores = np.einsum("tip,ti->tp", weighted, y[1:] - mean)
    influence = np.linalg.solve(np.einsum("tip,tiq->pq", weighted, x), scores.T)
    assert_allclose(model.stderr_.iloc[0, :3], np.linalg.norm(influence, axis=1), rtol=0.01)


def test_intervals_cover_when_series_share_shocks():
    found = []
    for seed in range(40):
        y = negbin_network(ring(20), 120, 0.3, 0.1, 5, seed, shocks=0.15)
        model = VectorRMINARForecaster(1, ring(20), tol=0.01, **POOLED).fit(y)
        found.append(((model.params_ - [5, 0.3, 0.1, 0.265]) / model.stderr_).iloc[0])
    assert ((np.abs(found) < 1.96).mean(axis=0) >= 0.85).all()
    assert (np.std(found, axis=0) > 0.7).all()


def test_errors_allow_for_the_bias_of_many_short_series():
    y = negbin_network(ring(1000), 60, 0.5, 0.05, 5)[30:]
    model = VectorRMINARForecaster(1, ring(1000), variance="negbin", pooling="global").fit(y)
    bias, error = model.params_["lag1"][0] - 0.5, model.stderr_["lag1"][0]
    assert bias < -0.03 and 0.5 < -bias / error < 1.96


@pytest.mark.parametrize("pooling", ["local", "global"])
def test_no_error_is_given_where_the_data_cannot_show_one(pooling):
    x = np.random.default_rng(0).normal(size=(2, 300))
    X = pd.DataFrame({"week": np.arange(300) == 100, "x": x[0], "twin": x[0], "fine": x[1]})
    model = VectorRMINARForecaster(pooling=pooling, support="integers").fit(three(), X)
    assert model.stderr_[["week", "x", "twin"]].isna().all(axis=None)
    assert (model.stderr_["fine"] > 0).all()
    assert "no standard error" in str(model.summary())


@pytest.mark.filterwarnings("ignore:.*explosive")
def test_the_test_of_causality_has_its_size_and_power_without_a_mean():
    found = []
    for values in poisson_process([[1.1, 0], [0.15, 0.3]]).simulate(300, 0, n_paths=50, burn_in=20):
        model = VectorRMINARForecaster(variance="free", tol=0.01).fit(pd.DataFrame(values))
        found.append([model.test_causality(*pair).pvalue for pair in ((1, 0), (0, 1))])
    null, driven = np.transpose(found)
    assert (null < 0.05).mean() <= 0.1 and 0.4 < null.mean() < 0.6 and (driven < 0.05).mean() > 0.9


def test_any_pair_of_a_network_can_be_tested():
    weights = ring(6)
    weights[0, 3] = 2
    model = VectorRMINARForecaster(2, ring(6), variance="negbin").fit(negbin_network(weights, 1500))
    assert model.test_causality(3, 0).pvalue < 1e-3 > model.test_causality(1, 0).pvalue
    joint = model.test_causality([4, 5], [2])
    assert joint.df == 4 and joint.pvalue > 0.01
    with pytest.raises(ValueError, match="different ones"):
        model.test_causality([1, 2], 2)


def test_the_summary_and_intervals_name_the_series():
    model = VectorRMINARForecaster().fit(three())
    ends, row = model.conf_int(0.9, "b").loc["lag1[a]"], ("b", "lag1[a]")
    assert_allclose(
        ends, model.params_.loc[row] + model.stderr_.loc[row] * np.array([-1.645, 1.645]), rtol=1e-3
    )
    assert model.summary().table.loc[row, "estimate"] == model.params_.loc[row]
    assert model.summary("b").table.loc["lag1[a]", "std err"] == model.stderr_.loc[row]
    assert_allclose(np.diag(cov := model.cov_params("b")), model.stderr_.loc["b", cov.index] ** 2)


def test_a_model_that_shares_everything_needs_no_series_named():
    model = VectorRMINARForecaster(1, ring(4), **POOLED).fit(negbin_network(ring(4), 80))
    assert model.conf_int().equals(model.conf_int(series=2))
    assert max(map(len, str(model.summary()).splitlines())) <= 100
    with pytest.raises(ValueError, match="Name it"):
        model.set_params(shared_intercept=False).fit(negbin_network(ring(4), 80)).cov_params()


def test_one_series_has_the_intervals_and_diagnostics_of_rminar():
    y = three()["a"]
    vector, alone = VectorRMINARForecaster(tol=1e-8).fit(y), RMINARForecaster(tol=1e-8).fit(y)
    assert_allclose(vector.conf_int(), alone.conf_int(), rtol=0.02)
    assert_allclose(vector.diagnostics(series="a"), alone.diagnostics()[:-1], rtol=1e-4)


def test_diagnostics_are_those_of_the_one_step_errors():
    y = three().astype(float).mask(lambda y: (y.index == 50)[:, None] & (y.columns == "c"))
    model = VectorRMINARForecaster().fit(y)
    errors = (y - model.intercept_ - y.shift().to_numpy() @ model.coef_[0].T).abs()
    assert_allclose(model.diagnostics()["MAR"], errors.mean())


def test_a_brief_event_has_students_interval():
    y = pd.Series(np.random.default_rng(0).normal(size=2000))
    X = pd.DataFrame({"event": y.index < 6})
    model = VectorRMINARForecaster(0, variance="constant").fit(y, X)
    lower, upper = model.conf_int().loc["event"]
    assert_allclose((upper - lower) / 2, stats.t.ppf(0.975, 5) * y[:6].sem(), rtol=0.01)


def test_a_series_without_cases_is_neither_driven_nor_correlated():
    y = negbin_network(ring(4), 100, 0.2, 0.05, 10, shocks=0.1)
    y[2] = 0
    model = VectorRMINARForecaster(1, ring(4), variance="negbin", pooling="global").fit(y)
    assert_allclose(model.shock_correlation_[2], [0, 0, 1, 0], atol=1e-12)
    assert model.shock_correlation_.loc[0, 1] > 0.2
    with pytest.raises(ValueError, match="nothing to test"):
        model.test_causality(1, 2)


def test_partial_pooling_allows_for_a_spread_that_it_cannot_see():
    own = np.linspace(0.25, 0.35, 30)
    y = negbin_network(ring(30), 150, own, 0.1, 5)
    model = VectorRMINARForecaster(1, ring(30), variance="negbin", tol=0.01).fit(y)
    assert model.params_["lag1"].std() < own.std() / 2 < model.stderr_["lag1"].min()
    assert ((model.params_["lag1"] - own).abs() < 1.96 * model.stderr_["lag1"]).mean() >= 0.9


def test_a_dispersion_that_is_too_high_has_an_error_of_its_own_size():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.negative_binomial(1, 1 / 6, (70, 15)))
    y[0] = rng.binomial(2, 0.3, 70)  # whose dispersion is 0
    model = VectorRMINARForecaster(1, ring(15), variance="negbin").fit(y)
    assert_allclose(model.stderr_["dispersion"][0], model.params_["dispersion"][0], rtol=0.25)
