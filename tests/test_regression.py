import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from skpro.regression.base import BaseProbaRegressor
from skpro.utils import check_estimator
from sktime.forecasting.compose import DirectReductionForecaster, YfromX, make_reduction

from sk_rminar import RMINARForecaster, RMINARProbaRegressor, RMINARRegressor, load, save
from tests.helpers import counts
from tests.reference import lag_matrix


@parametrize_with_checks(
    [RMINARRegressor(), RMINARRegressor(variance="constant", method="2sls"), RMINARProbaRegressor()]
)
def test_conformance(estimator, check, monkeypatch):
    # scikit-learn takes any method of this name for a classifier's.
    monkeypatch.delattr(BaseProbaRegressor, "predict_proba")
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"variance": "nb2"}, {"errors": "multiplicative"}])
def test_equals_the_forecaster_on_a_lag_matrix(options):
    y = counts()
    x, target = lag_matrix(y, [1, 2])
    ours, theirs = (
        RMINARRegressor(**options).fit(x[:, 1:], target),
        RMINARForecaster(2, parameter_uncertainty=False, **options).fit(y),
    )
    for name in ("params_", "stderr_", "coef_", "coef_var_", "intercept_var_", "error_var_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-10)
    mean, sd = ours.predict([[y[199], y[198]]], return_std=True)
    assert_allclose(
        [mean[0], sd[0] ** 2], [theirs.predict([1]).iloc[0], theirs.predict_var([1]).iloc[0, 0]]
    )


def test_weights_count_as_repeats():
    x, target = lag_matrix(counts(), [1])
    weights = np.random.default_rng(0).integers(0, 4, len(x))
    weighted = RMINARRegressor().fit(x[:, 1:], target, weights)
    repeated = RMINARRegressor().fit(x[:, 1:].repeat(weights, axis=0), target.repeat(weights))
    assert_allclose([weighted.params_, weighted.stderr_], [repeated.params_, repeated.stderr_])


def test_in_a_pipeline_a_search_and_a_reduction():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    y = rng.poisson(np.maximum(10 - 2 * X[:, 0], 0))
    grid = {"rminarregressor__variance": ["free", "constant"]}
    search = GridSearchCV(make_pipeline(StandardScaler(), RMINARRegressor()), grid).fit(X, y)
    assert_allclose(search.best_estimator_[-1].coef_, [-2, 0], atol=0.4)
    reduced = make_reduction(RMINARRegressor(), window_length=2).fit(counts())
    assert_allclose(
        reduced.predict([1, 2, 3]), RMINARForecaster(2).fit(counts()).predict([1, 2, 3]), rtol=1e-6
    )


def test_skpro_conformance():
    results = check_estimator(RMINARProbaRegressor, verbose=False)
    assert len(results) > 50
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def shop(n, seed=0):
    """Whole-number inputs that lower the sales, and the true means."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"closed_early": rng.integers(0, 2, n), "price": rng.integers(0, 5, n)})
    mean = (40 - 12 * X["closed_early"] - 6 * X["price"]).to_numpy()
    return X, pd.Series(rng.poisson(mean), name="sales"), mean


@pytest.mark.parametrize("kind", [RMINARRegressor, RMINARProbaRegressor])
@pytest.mark.parametrize("options", [{}, {"variance": "level"}, {"errors": "multiplicative"}])
def test_an_effect_can_be_negative_but_a_mean_of_counts_cannot(kind, options):
    X, y, _ = shop(2000)
    model = kind(**options).fit(X, y)
    assert_allclose(model.coef_, [-12, -6], atol=0.5)
    dear = X[:1].assign(price=20)
    assert 0 < np.ravel(model.predict(dear))[0] < 0.01
    assert np.ravel(kind().fit(X, y - 20).predict(dear))[0] < -90
    assert (kind(support="counts").fit(X, y).coef_ == 0).all()


@pytest.mark.parametrize("strategy", ["recursive", "direct"])
def test_lags_keep_the_forecasters_bounds(strategy):
    y, twin = counts(), RMINARForecaster(6).fit(counts())
    assert (twin.coef_ == 0).any()
    reduced = make_reduction(RMINARRegressor(), strategy, window_length=6).fit(y, fh=[1])
    assert_allclose(reduced.predict(), twin.predict([1]), rtol=1e-4)


@pytest.mark.parametrize("design", ["poisson", "overdispersed", "sparse", "convex", "signed"])
def test_quantiles_are_whole_and_calibrated(design):
    """Among the lowest means and the highest alike, by the randomised PIT."""
    X, y, mean = shop(6000)
    rng = np.random.default_rng(1)
    y = {
        "poisson": y.to_numpy(),
        "overdispersed": rng.negative_binomial(2, 2 / (2 + mean)),
        "sparse": rng.poisson(mean / 50),
        "convex": rng.poisson(np.exp(mean / 12)),
        "signed": np.rint(rng.normal(mean - 20, 3)),
    }[design]
    model = RMINARProbaRegressor().fit(X[:2000], y[:2000])
    assert not (model.predict_quantiles(X[:50], [0.1, 0.5, 0.9]) % 1).any(axis=None)
    law = model.predict_proba(X[2000:])
    below, up_to = (law.cdf(y[2000:, None] - drop).to_numpy().ravel() for drop in (1, 0))
    inside = np.abs(rng.uniform(below, up_to) - 0.5) < 0.45
    for rows in (mean[2000:] <= 16, mean[2000:] >= 28):
        assert 0.85 < inside[rows].mean() < 0.95


@pytest.mark.parametrize(("pooling", "fh"), [("local", [1, 2]), ("global", [1])])
def test_intervals_through_a_reduction_to_lags(pooling, fh):
    y = counts(2000)
    reduced = make_reduction(RMINARProbaRegressor(), "direct", window_length=2, pooling=pooling)
    found = reduced.fit(y, fh=fh).predict_interval(coverage=0.8)
    assert not (found % 1).any(axis=None)
    assert_allclose(found, RMINARForecaster(2).fit(y).predict_interval(fh, coverage=0.8), atol=2)
    means = DirectReductionForecaster(RMINARProbaRegressor(), 2, pooling=pooling).fit(y, fh=fh)
    assert_allclose(means.predict(), reduced.predict(), rtol=0.02)


@pytest.mark.parametrize("strategy", ["recursive", "multioutput", "dirrec"])
def test_a_reduction_that_has_no_intervals_is_refused(strategy):
    with pytest.raises(ValueError, match="Valid strategies are: .'direct'."):
        make_reduction(RMINARProbaRegressor(), strategy)


def test_the_whole_law_through_a_reduction_to_regressors():
    X, y, mean = shop(3005)
    model = YfromX(RMINARProbaRegressor()).fit(y[:3000], X[:3000], fh=5)
    truth = stats.poisson(mean[3000:, None])
    assert_allclose(model.predict_interval(X=X[3000:]), truth.ppf([0.05, 0.95]), atol=1)
    assert_allclose(model.predict_proba(X=X[3000:]).pmf(20.0), truth.pmf(20), atol=0.005)
    assert_allclose(model.predict_var(X=X[3000:]), truth.var(), rtol=0.15)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_input_gives_the_same_answers(form):
    X, y, _ = shop(200)
    X = X.to_numpy()
    for model in (RMINARRegressor(variance="mixed"), RMINARProbaRegressor()):
        expected = model.fit(X, y).predict(X, return_std=True)
        assert_allclose(model.fit(form(X), y).predict(form(X), return_std=True), expected)
    assert model.predict_interval(form(X)).equals(model.predict_interval(X))
    with pytest.raises(ValueError, match="dense"):
        model.fit(form((200, 10**6)), y)


def test_a_saved_regressor_keeps_its_law_and_labels(tmp_path):
    X, y, _ = shop(50)
    model = RMINARProbaRegressor().fit(X, y.to_frame())
    save(model, tmp_path / "model.zip")
    new = X[7:10].assign(price=[0, 3, 30])
    for again in (load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        assert again.predict_proba(new) == model.predict_proba(new)
        assert again.predict(new).equals(model.predict(new))
    with pytest.warns(UserWarning, match="censored"):
        model.fit(X, y, C=y > 30)


def convex(n, seed=0):
    """Overdispersed counts with a log-linear mean, which a straight line takes below zero."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    mean = np.exp(3 + X @ [0.9, -0.2])
    return X, rng.negative_binomial(2, 2 / (2 + mean)), mean


@pytest.mark.parametrize("kind", [RMINARRegressor, RMINARProbaRegressor])
@pytest.mark.parametrize("errors", ["additive", "multiplicative"])
def test_the_mean_bends_where_counts_refute_a_line(kind, errors):
    X, y, mean = convex(4000)
    model = pickle.loads(pickle.dumps(kind(errors=errors).fit(X[:2000], y[:2000])))
    ratio = model.predict(X[2000:]) / mean[2000:]
    assert 0.8 < np.quantile(ratio, 0.02) < np.quantile(ratio, 0.98) < 1.2
    assert kind(errors=errors, support="real").fit(X, y).softness_ == 0


def test_a_bent_mean_has_calibrated_tails_and_counts_weights_as_repeats():
    X, y, mean = convex(3000)
    model = RMINARProbaRegressor().fit(X, y)
    assert_allclose(model.params_["level_squared_var"], 0.5, atol=0.08)
    low = mean < 4
    assert (y[low] > model.predict_quantiles(X[low], [0.99]).to_numpy()[:, 0]).mean() < 0.03
    weights = np.arange(3000) % 3
    weighted = RMINARRegressor().fit(X, y, weights)
    repeated = RMINARRegressor().fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert_allclose(weighted.params_, repeated.params_, rtol=1e-5)
    assert_allclose(weighted.stderr_, repeated.stderr_, rtol=1e-5)


def test_errors_of_a_bent_mean_are_nearly_those_of_a_log_linear_model():
    X, y, _ = convex(3000)
    model = RMINARRegressor().fit(X / 2, y)
    design = np.column_stack([np.ones(3000), X / 2])
    mean = model.predict(X / 2)
    influence = np.linalg.solve(design.T * mean @ design, design.T * (y - mean))
    errors = model.stderr_.iloc[1:3] / model.softness_
    assert_allclose(errors, np.linalg.norm(influence, axis=1)[1:], rtol=0.25)


def test_a_true_line_stays_straight():
    assert not any(RMINARRegressor().fit(*shop(300, seed)[:2]).softness_ for seed in range(30))
