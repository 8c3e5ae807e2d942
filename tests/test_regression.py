import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sktime.forecasting.compose import make_reduction

from sk_rminar import RMINARForecaster, RMINARRegressor
from tests.helpers import counts
from tests.reference import lag_matrix


@parametrize_with_checks([RMINARRegressor(), RMINARRegressor(variance="constant", method="2sls")])
def test_conformance(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", [{}, {"variance": "nb2"}, {"errors": "multiplicative"}])
def test_equals_the_forecaster_on_a_lag_matrix(options):
    y = counts()
    x, target = lag_matrix(y, [1, 2])
    ours, theirs = (
        RMINARRegressor(**options).fit(x[:, 1:], target),
        RMINARForecaster(2, **options).fit(y),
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
