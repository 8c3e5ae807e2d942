import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from scipy.sparse import csgraph

from benchmarks import surveillance
from sk_rminar import RMINARForecaster, VectorRMINARForecaster, laws
from sk_rminar._models.vector import columns as shared_columns
from sk_rminar._models.vector.blocks import BlockSystem, ParameterRoles
from sk_rminar.process import VectorRMINARProcess
from tests.helpers import ROOT, real_data, stacked
from tests.vector.data import MATRIX, negbin_network, poisson_process, ring, three

ML = {"variance": "negbin", "method": "ml"}
SHARED = {"pooling": "global", "shared_intercept": True}


def test_each_row_is_the_plain_four_stage_regression():
    y = three()
    model, past = VectorRMINARForecaster(tol=1e-9).fit(y), np.c_[np.ones(299), y[:-1]]
    for i, target in enumerate(y[1:].to_numpy().T):
        lam = np.ones(4)
        for _ in range(100):
            var = past**2 @ lam
            theta = optimize.nnls(past / np.sqrt(var)[:, None], target / np.sqrt(var))[0]
            lam = optimize.nnls(past**2 / var[:, None], (target - past @ theta) ** 2 / var)[0]
        assert_allclose(np.r_[model.intercept_[i], model.coef_[0][i]], theta, atol=1e-6)
        assert_allclose(np.r_[model.intercept_var_[i], model.coef_var_[0][i]], lam, atol=1e-6)


@pytest.mark.parametrize("variance", ["free", "poisson", "geometric", "nb2", "level", "mixed"])
def test_one_series_is_rminar(variance):
    y, options = three()["a"], {"p": [1, 5], "variance": variance, "tol": 1e-8}
    options["parameter_uncertainty"] = False
    ours, theirs = VectorRMINARForecaster(**options).fit(y), RMINARForecaster(**options).fit(y)
    assert_allclose(ours.params_.iloc[0], theirs.params_, atol=2e-4)
    assert_allclose(ours.stderr_.iloc[0, :3], theirs.stderr_[:3], rtol=0.06)
    assert_allclose(ours.predict_var([1, 5]), theirs.predict_var([1, 5]), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*explosive")
@pytest.mark.parametrize(
    "matrix", [MATRIX, np.array([[0.7, 0.4], [0.5, 0.6]])], ids=["light", "no mean"]
)
def test_the_truth_is_recovered(matrix):
    y = poisson_process(matrix, common=laws.poisson(2)).simulate(8000, 1)
    model = VectorRMINARForecaster().fit(pd.DataFrame(y))
    assert_allclose(model.coef_[0], matrix, atol=0.06)
    assert_allclose(model.coef_var_[0], matrix, atol=0.1)
    assert abs(model.shock_correlation_.iloc[0, 1] - 0.5) < 0.25


def test_explosive_coefficients_are_kept_with_a_warning():
    y = pd.DataFrame(poisson_process([[0.7, 0.6], [0.6, 0.7]]).simulate(500, 0))
    with pytest.warns(UserWarning, match="explosive"):
        moments = VectorRMINARForecaster().fit(y).implied_moments()
    assert (moments["mean_radius"] > 1).all() and np.isinf(moments["mean"]).all()


def test_fixed_coefficients_give_the_var_of_statsmodels():
    api = pytest.importorskip("statsmodels.tsa.api")
    y = three(401).diff().dropna().reset_index(drop=True)
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=403)})
    ours = VectorRMINARForecaster(2, variance="constant", parameter_uncertainty=False).fit(
        y, X[:400]
    )
    theirs = api.VAR(y, X[:400]).fit(2)
    assert_allclose(ours.coef_, theirs.coefs, atol=1e-8)
    assert_allclose(
        ours.predict(3, X), theirs.forecast(y.to_numpy(), 3, X[400:].to_numpy()), atol=1e-7
    )
    found = ours.predict_covariance([1, 2, 3], X).to_numpy().reshape(3, 3, 3)
    assert_allclose(found, theirs.mse(3) * theirs.df_resid / theirs.nobs, rtol=1e-6)
    assert_allclose(ours.impulse_response(4, "b"), theirs.irf(4).irfs[:, :, 1], atol=1e-8)


def test_a_mask_is_matched_by_label_and_leaves_exact_zeros():
    mask = pd.DataFrame(MATRIX > 0, [*"abc"], [*"abc"]).iloc[::-1, [1, 2, 0]]
    model = VectorRMINARForecaster(mask=mask).fit(three(2000))
    assert_array_equal(model.coef_[0] > 0, MATRIX > 0)
    assert model.params_.loc["b", "lag1[a]"] == model.coef_[0][1, 0]
    assert np.isnan(model.stderr_.loc["a", "lag1[b]"]) and model.stderr_.loc["b", "lag1[a]"] > 0


def test_shrinkage_helps_many_series_and_spares_strong_links():
    y = negbin_network(np.zeros((20, 20)), 81, background=20).diff().dropna()
    off = ~np.eye(20, dtype=bool)
    sizes = [
        np.abs(VectorRMINARForecaster(variance="constant", shrinkage=s).fit(y).coef_[0][off]).mean()
        for s in (0, 100, "auto")
    ]
    assert sizes[1] < 0.6 * sizes[0] and sizes[2] < 0.3 * sizes[0]
    assert_allclose(
        VectorRMINARForecaster(shrinkage="auto").fit(three(2000)).coef_[0], MATRIX, atol=0.06
    )


def test_the_network_form_has_one_random_coefficient_on_the_neighbours():
    weights = np.roll(np.eye(40), 1, axis=1) + 2 * np.roll(np.eye(40), 5, axis=1)
    process = VectorRMINARProcess(laws.poisson(0.3), laws.poisson(2), weights, laws.geometric(0.05))
    y = pd.DataFrame(process.simulate(2000, 0)).add_prefix("s")
    frame = pd.DataFrame(weights, y.columns, y.columns)
    model = VectorRMINARForecaster(neighbours=frame, pooling="global").fit(y)
    assert_allclose(model.coef_[0].toarray(), 0.3 * np.eye(40) + 0.05 * weights, atol=0.015)
    assert_allclose(model.coef_var_[0].toarray(), 0.3 * np.eye(40) + 0.0525 * weights**2, atol=0.03)
    panel = model.clone().fit(stacked(y))  # whose series are in another order
    assert_allclose(panel.params_.loc[y.columns], model.params_, rtol=1e-6)


def test_partial_pooling_follows_the_spread_that_there_is():
    for own in (np.linspace(0.1, 0.7, 40), np.full(40, 0.4)):
        y, errors = negbin_network(ring(40), 150, own, 0.05), {}
        for pooling in ("local", "global", "partial"):
            model = VectorRMINARForecaster(1, ring(40), pooling=pooling, **ML).fit(y)
            errors[pooling] = np.sqrt(np.mean((model.params_["lag1"] - own) ** 2))
        assert errors["partial"] < (1.0 if np.ptp(own) else 0.5) * errors["local"]
        assert errors["partial"] < 0.5 * errors["global"] or not np.ptp(own)


def test_the_decay_is_recovered():
    orders = csgraph.shortest_path(ring(30))
    weights = np.where((orders > 0) & (orders <= 4), np.maximum(orders, 1) ** -1.5, 0)
    y = negbin_network(weights / weights.sum(axis=0), 800, 0.2, 0.7, background=0.3)
    model = VectorRMINARForecaster(
        1, ring(30), decay="fit", max_order=4, normalise="source", **ML, **SHARED
    )
    assert abs(model.fit(y).params_["decay"][0] - 1.5) < 3 * model.stderr_["decay"][0] < 0.4
    given = model.clone().set_params(decay=model.params_["decay"][0]).fit(y)
    assert_allclose(given.log_likelihood_, model.log_likelihood_, atol=1e-3)


def test_maximum_likelihood_with_feedback_and_effects_is_that_of_a_plain_search():
    t, size, weights = np.arange(120), np.array([1.0, 2, 3, 2]), ring(4)
    wave = np.c_[np.cos(2 * np.pi * t / 12), np.sin(2 * np.pi * t / 12)]
    y = negbin_network(weights, 120, background=np.outer(np.exp(wave[:, 0]), size)).to_numpy()

    def log_likelihood(values):
        c, own, spread, feedback, cos, sin, psi = values
        level, total = y[:10].mean(axis=0), 0
        for k in t:
            last = y[k - 1] if k else y[:10].mean(axis=0)
            background = c * size / 2 * np.exp(wave[k] @ [cos, sin])
            level = background + own * last + spread * weights @ last + feedback * level
            total += k and stats.nbinom.logpmf(y[k], 1 / psi, 1 / (1 + psi * level)).sum()
        return total

    options = {"sp": 12, "harmonics": 1, "exposure": dict(enumerate(size))}
    model = VectorRMINARForecaster(1, weights, 1, **ML, **SHARED, **options).fit(pd.DataFrame(y))
    ours, bounds = (
        model.params_.iloc[0].to_numpy(),
        [(0, None)] * 4 + [(None, None)] * 2 + [(1e-3, 1)],
    )
    assert_allclose(model.log_likelihood_, log_likelihood(ours))
    assert (
        -optimize.minimize(lambda v: -log_likelihood(v), ours, bounds=bounds).fun
        < model.log_likelihood_ + 1e-3
    )


@pytest.mark.parametrize("effects_on", ["intercept", "mean"])
def test_the_derivatives_are_those_of_the_means(effects_on):
    y = negbin_network(ring(6), 40).set_axis(pd.date_range("2021-12-10", periods=40))
    X = pd.DataFrame(1 + np.random.default_rng(0).random((40, 2)), y.index, ["x", "size"])
    model = VectorRMINARForecaster(
        [1, 3], ring(6), [2], decay="fit", normalise="target", max_iter=1
    )
    model.set_params(
        sp=7, trend="linear", holidays="US", exposure="size", effects_on=effects_on
    ).fit(y, X)
    sample, theta = model._inference().stages.sample, model._vector.theta + 0.05
    found = sample.jacobian(theta, sample.at(theta)).dense
    for k, step in enumerate(1e-6 * np.eye(theta.shape[1])):
        slope = (sample.at(theta + step).mean - sample.at(theta - step).mean) / 2e-6
        assert_allclose(found[:, k], slope, rtol=1e-5, atol=1e-5)


def test_effects_on_the_mean_are_those_of_rminar():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=1003), "size": 1 + rng.random(1003)})
    y = pd.Series(rng.poisson((three(1000)["a"] + 5) * (np.exp(0.3 * X["x"]) * X["size"])[:1000]))
    options = {"variance": "level", "exposure": "size", "tol": 1e-7}
    ours = VectorRMINARForecaster(effects_on="mean", **options).fit(y, X[:1000])
    theirs = RMINARForecaster(**options).fit(y, X[:1000])
    assert_allclose(ours.params_.iloc[0], theirs.params_, rtol=0.01, atol=1e-3)
    assert_allclose(ours.predict(3, X), theirs.predict(3, X), rtol=0.01)


def test_the_block_solver_is_a_bounded_quadratic_programme():
    rng = np.random.default_rng(0)
    columns, score = rng.normal(size=(5, 3, 8)), 3 * rng.normal(size=(5, 3))
    information, zero = columns @ columns.swapaxes(1, 2), np.zeros((5, 3))
    roles = np.array([[False, True, False], [False, False, True]])
    roles = ParameterRoles(zero == 0, *roles, zero + [0, 0, 2], np.array([0, 0.5, 0.1]))
    found = BlockSystem(information, roles).step(score, zero, zero - 0.1, zero + np.inf)

    def loss(x):
        step = np.c_[x[:5], np.full(5, x[5]), x[6:]]
        return (
            np.einsum("ip,ipq,iq", step, information, step) / 2
            - (score * step).sum()
            + roles.penalty(step).sum()
        )

    best = optimize.minimize(loss, np.zeros(11), bounds=[(-0.1, None)] * 11, tol=1e-13).x
    assert (found == -0.1).any()
    assert_allclose(np.r_[found[:, 0], found[0, 1], found[:, 2]], best, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "mixed", "p": 2, "support": "integers"},
        {"variance": "negbin", "q": 1, "sp": 6, "effects_on": "mean", "pooling": "global"},
        {"variance": "level", "pooling": "partial", "mask": np.tri(4), "shrinkage": 5.0},
    ],
)
def test_conjugate_gradients_give_the_estimates_of_the_direct_solver(options, monkeypatch):
    y = negbin_network(ring(4), 300, np.linspace(0.1, 0.5, 4))
    direct = VectorRMINARForecaster(**options).fit(y)
    monkeypatch.setattr(shared_columns, "_WIDE", 1)
    iterative = direct.clone().fit(y)
    assert_allclose(iterative.params_, direct.params_, rtol=0.01, atol=2e-3)
    assert_allclose(iterative.predict_var([1]), direct.predict_var([1]), rtol=0.01)


def test_full_matrices_of_many_series_are_fitted_without_a_design_for_each(monkeypatch):
    y = negbin_network(np.eye(40, k=1), 200).diff().dropna()
    dense = shared_columns.Columns.dense.func
    only_without_lags = property(lambda self: None if self.lags else dense(self))
    monkeypatch.setattr(shared_columns.Columns, "dense", only_without_lags)
    model = VectorRMINARForecaster(variance="constant", tol=1e-6).fit(y)
    expected = np.linalg.lstsq(np.c_[np.ones(198), y[:-1]], y[1:])[0]
    assert_allclose(model.coef_[0], expected[1:].T, atol=1e-5)


def test_rows_with_an_unknown_lag_are_left_out():
    y = three().astype(float)
    y.iloc[[50, 120], 1] = np.nan
    model = VectorRMINARForecaster(variance="constant", support="integers").fit(y)
    rows = pd.concat([y["a"], y.shift()], axis=1).dropna().to_numpy()
    expected = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, 1:]], rows[:, 0])[0]
    assert_allclose(model.coef_[0][0], expected[1:], atol=1e-8)


# R's hhh4, from the package surveillance 1.26.1. It prints log-likelihoods to six digits.


def districts(name):
    real_data(f"surveillance/{name}")  # skips without the data
    folder = Path(os.environ.get("SK_RMINAR_DATA", ROOT.parent / "shared" / "data"))
    return surveillance.read(folder / "surveillance", name)


@pytest.mark.parametrize(
    ("exposure", "expected"),
    [
        ("e", [-847.340, -1.69242, 0.262953, 0.356942, 0.0500058]),
        (None, [-845.614, -1.80355, 0.26156, 0.343285, 0.049173]),
    ],
)
def test_hhh4_on_meningococcus(exposure, expected):
    y = real_data("surveillance/influMen")["meningococcus"]
    X = exposure and pd.DataFrame({"e": 1 + (y.index + 1) / 1000})
    model = VectorRMINARForecaster(sp=52, harmonics=1, exposure=exposure, **ML).fit(y, X)
    assert abs(model.log_likelihood_ - expected[0]) <= 5e-4
    assert_allclose(model.params_.iloc[0, 1:], [np.exp(expected[1]), *expected[2:]], rtol=2e-3)


def test_hhh4_on_influenza_driving_meningococcus():
    y, harmonics = (
        real_data("surveillance/influMen").iloc[:, 1:],
        {"influenza": 3, "meningococcus": 1},
    )
    model = VectorRMINARForecaster(mask=[[1, 0], [1, 1]], sp=52, harmonics=harmonics, **ML).fit(y)
    assert abs(model.log_likelihood_ + 1880.97) <= 5e-3
    assert_allclose(model.coef_[0], np.exp([[-0.304364, -np.inf], [-5.21667, -2.35234]]), rtol=2e-3)
    assert_allclose(model.params_["dispersion"], [0.294554, 0.0394975], rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "log_likelihood", "digit", "radius"),
    [("measlesWeserEms", -971.721, 1e-3, 0.71869), ("fluBYBW", -19365.4, 0.1, 0.681112)],
)
def test_hhh4_on_districts(name, log_likelihood, digit, radius):
    data = districts(name)
    model = surveillance.as_hhh4(data).fit(data.y)
    assert abs(model.log_likelihood_ - log_likelihood) <= digit / 2
    assert_allclose(model.implied_moments()["mean_radius"], radius, rtol=1e-3)


def test_the_defaults_take_the_best_of_their_candidates_on_measles():
    data = districts("measlesWeserEms")
    y = data.y.set_axis(pd.date_range("2001-01-01", periods=104, freq="W-MON"))
    model = VectorRMINARForecaster(1, data.adjacent, exposure=data.population)
    plain, negbin, free = (
        model.clone().set_params(sp=1, variance=name).fit(y) for name in ("auto", "negbin", "free")
    )
    assert plain.aic_ == negbin.aic_ < free.aic_
    assert model.fit(y).bic_ < plain.bic_ - 10 and "season_cos1" in model.params_
    row = model.summary().table.loc["spread", "lag1"]
    assert row[["2.5%", "97.5%"]].isna().all()
    assert_allclose(row[["min", "max"]], model.params_["lag1"].agg(["min", "max"]))


def test_hhh4s_scores_on_measles():
    data = districts("measlesWeserEms")
    found = surveillance.scores(surveillance.as_hhh4(data), data.y, data.study.n_train)
    assert_allclose(found, data.study.hhh4_scores["R's hhh4"], atol=2e-3)


@pytest.mark.parametrize("name", surveillance.STUDIES)
def test_the_defaults_forecast_districts_as_well_as_hhh4(name):
    data = districts(name)
    found = surveillance.scores(surveillance.network(data, tol=0.01), data.y, data.study.n_train)
    assert (np.divide(found, data.study.hhh4_scores["R's hhh4"]) < 1.01).all()
