import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from sklearn.exceptions import ConvergenceWarning

from benchmarks._designs import DESIGNS
from sk_rminar import RMINARForecaster
from sk_rminar._kernels import fitting
from sk_rminar._spec.variance import STRUCTURES
from tests import reference
from tests.helpers import counts, poisson_process, wide

pytestmark = pytest.mark.filterwarnings("ignore:.*sum to 1 or more")
OPTIONS = [
    (v, e)
    for v in STRUCTURES
    for e in ("additive", "multiplicative")
    if (v, e) != ("level", "multiplicative")
]


def raw(model):
    fit = model._fitted.ensemble.members[0].fit
    return fit.theta[0], fit.lam[0]


@pytest.mark.parametrize("lags", [[1, 2, 3], [1, 2, 3, 4, 12]])
@pytest.mark.parametrize("method", ["4swls", "2sls"])
@pytest.mark.parametrize(("variance", "errors"), OPTIONS)
def test_one_pass_matches_plain_numpy(variance, errors, method, lags):
    y = counts(600)
    model = RMINARForecaster(lags, errors, variance, method=method, max_iter=1).fit(y)
    expected = reference.four_stages(
        y, lags, variance, errors != "additive", weighted=method == "4swls"
    )
    for ours, theirs in zip(raw(model), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("variance", "errors"), OPTIONS)
def test_converged_fit_is_the_fixed_point_with_its_sandwich(variance, errors):
    y, multiplicative = counts(1500, seed=1), errors != "additive"
    model = RMINARForecaster(2, errors, variance, tol=1e-11).fit(y)
    theta, lam = reference.four_stages(y, [1, 2], variance, multiplicative, passes=60)
    assert_allclose(np.concatenate(raw(model)), np.r_[theta, lam], rtol=1e-7, atol=1e-9)
    if not multiplicative:
        cov = reference.sandwich(y, [1, 2], theta, lam, variance)
        assert_allclose(model.cov_params(), cov, rtol=1e-4, atol=1e-8)
        assert_allclose(model.stderr_, np.sqrt(np.diag(cov)), rtol=1e-5)


@pytest.mark.parametrize("lags", [[1, 2, 3], [1, 2, 3, 4]])
def test_series_that_reach_1e13(lags):
    paths = poisson_process(1, 0.6, 0.5, 0.4).simulate(1000, 0, n_paths=200, burn_in=0)
    y = pd.Series(paths[paths.max(axis=1).argmax()])
    assert y.max() > 1e13
    model = RMINARForecaster(lags, max_iter=1).fit(y)
    theta, lam = reference.four_stages(y, lags)
    assert_allclose(np.concatenate(raw(model)), np.r_[theta, lam], rtol=1e-8, atol=1e-10)
    assert_allclose(
        model.stderr_, np.sqrt(np.diag(reference.sandwich(y, lags, theta, lam))), rtol=1e-7
    )


def test_signed_series_match_plain_numpy():
    y = pd.Series(DESIGNS["3a"].process.simulate(1000, 0))
    found = raw(RMINARForecaster(3, max_iter=1).fit(y))
    assert found[0][1] < 0
    assert_allclose(
        np.concatenate(found), np.concatenate(reference.four_stages(y, [1, 2, 3])), rtol=1e-8
    )


@pytest.mark.parametrize("name", ["1a", "1c", "2b", "3a", "4a"])
def test_recovers_the_designs(name):
    design = DESIGNS[name]
    model = RMINARForecaster(**design.options).fit(
        pd.DataFrame(design.process.simulate(4000, 0, n_paths=100).T)
    )
    assert_allclose(model.params_.mean(), design.truth, rtol=0.06, atol=0.01)
    assert_allclose(model.stderr_.mean(), model.params_.std(), rtol=0.35)


def test_counts_keep_coefficients_non_negative_and_integers_do_not():
    y = pd.Series(np.tile([9, 1], 50) + np.random.default_rng(0).poisson(1, 100))
    assert RMINARForecaster().fit(y).coef_[0] == 0
    assert RMINARForecaster(support="integers").fit(y).coef_[0] < -0.8


@pytest.mark.parametrize("seed", range(20))
def test_bounded_solver_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(30, 6)) + rng.normal(size=(30, 1)), rng.normal(size=30)
    lower, upper, found = (
        np.array([0, 0, -np.inf, -0.1, 0, 0]),
        np.array([np.inf, 0.1, 0, 1, np.inf, 1]),
        np.zeros(6),
    )
    fitting.bounded_solve(x.T @ x, y @ x, found, lower, upper, np.zeros(6))
    assert_allclose(found, lsq_linear(x, y, (lower, upper), method="bvls").x, atol=1e-10)


def test_threads_do_not_change_the_numbers():
    frame = wide(400, 300)
    one, two = (RMINARForecaster(2, q=1, n_jobs=n).fit(frame) for n in (1, 2))
    assert_array_equal(one.params_, two.params_)
    assert_array_equal(one.predict_quantiles([1, 3]), two.predict_quantiles([1, 3]))


def in_two_passes(model, y):
    """Rows are not merged for a single pass."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.set_params(max_iter=2, tol=1e-14).fit(y)


@pytest.mark.parametrize("lags", [[1], [2, 7], [1, 2, 3]])
@pytest.mark.parametrize(
    ("length", "intercept", "shift"),
    [(3000, 0.2, 0), (3000, 4, 0), (3000, 30, 0), (3000, 3, -1), (3000, 1, 0.5), (140_000, 5, 0)],
    ids=["sparse", "some large", "mostly large", "some negative", "fractions", "long"],
)
def test_merging_equal_rows_changes_nothing(length, intercept, shift, lags):
    coefs = [0.25 * (lag in lags) for lag in range(1, max(lags) + 1)]
    y = pd.Series(poisson_process(intercept, *coefs).simulate(length, 0) + shift)
    found = raw(in_two_passes(RMINARForecaster(lags), y))
    expected = reference.four_stages(y, lags, passes=2)
    assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=1e-8, atol=1e-10)


def test_a_tally_holds_the_longest_series_that_is_merged():
    rng = np.random.default_rng(0)
    y = pd.Series(15.0 - rng.binomial(3, 0.01, 131_000))
    found = raw(in_two_passes(RMINARForecaster(1, support="integers"), y))[0]
    assert_allclose(found, reference.four_stages(y, [1], passes=2)[0], rtol=1e-6)
