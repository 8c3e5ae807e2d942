from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar.process import INARProcess, RMINARProcess
from tests import reference
from tests.helpers import central_share, counts, poisson_process

FH = [1, 2, 3, 4, 5, 6]


def light(n=400):
    index = pd.period_range("2000-01", periods=n, freq="M")
    return pd.Series(INARProcess([0.4, 0.15], laws.nb2(4, 5)).simulate(n, 0), index)


@pytest.mark.parametrize("errors", ["additive", "multiplicative"])
def test_moments_match_the_state_recursion(errors):
    y, lags = counts(500), [1, 2, 5]
    model = RMINARForecaster(lags, errors, parameter_uncertainty=False).fit(y)
    theta, lam = np.r_[model.intercept_, model.coef_], np.r_[model.intercept_var_, model.coef_var_]
    mean, var = reference.state_moments(
        y, lags, theta, lam, 20, errors != "additive", model.error_var_
    )
    assert_allclose(model.predict(20), mean, rtol=1e-10)
    assert_allclose(model.predict_var(20)["y"], var, rtol=1e-9)
    x, target = reference.lag_matrix(y, lags)
    assert_allclose(
        model.predict_residuals()[5:], target - x @ theta - (errors != "additive"), atol=1e-10
    )


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        RMINARForecaster(2),
        RMINARForecaster(2, variance="mixed", sp=12),
        RMINARForecaster(1, "multiplicative", "constant"),
        RMINARForecaster(1, q=[1, 2], variance="level", sp=12),
        RMINARForecaster(1, q=1, variance="level", drifting=True),
        RMINARForecaster(1, variance="poisson", distribution="structural", max_coef=0.15),
        RMINARForecaster(2, distribution="empirical"),
        RMINARForecaster(2, support="integers", sp=12),
        RMINARForecaster(2, support="real"),
        RMINARForecaster(1, q=1, pooling="partial"),
        INARForecaster(2, innovation="negbin"),
        INARForecaster(1, "negbin", random_coef=True),
        INGARCHForecaster(family="negbin", sp=12),
        INGARCHForecaster(link="log"),
        MthINGARCHForecaster(),
    ],
    ids=repr,
)
def test_every_method_agrees_with_the_paths(model, gap):
    y = light().astype(float)
    y.iloc[[-4, -1] if gap else []] = np.nan
    model = model.clone().fit(y)
    paths, law, total = (
        model.sample_paths(FH, 100_000),
        model.predict_proba(FH),
        model.predict_total(FH),
    )
    assert_allclose(paths.mean(axis=0), model.predict(FH), rtol=0.02)
    assert_allclose(paths.var(axis=0), model.predict_var(FH)[0], rtol=0.08)
    assert_allclose(
        np.cov(paths.T), model.predict_var(FH, cov=True), atol=0.08 * paths.var(axis=0).max()
    )
    assert_allclose(law.mean()[0], model.predict(FH), rtol=0.02)
    assert_allclose(law.var(), model.predict_var(FH), rtol=0.08)
    assert_array_equal(law.ppf(0.8), model.predict_quantiles(FH, alpha=[0.8]))
    assert_allclose(
        [total.mean().iloc[0, 0], total.var().iloc[0, 0]],
        [paths.sum(1).mean(), paths.sum(1).var()],
        rtol=0.08,
    )
    for level in (0.1, 0.5, 0.9):
        cut, sum_cut = np.quantile(paths, level, axis=0), np.quantile(paths.sum(axis=1), level)
        assert_allclose(law.cdf(cut[:, None])[0], (paths <= cut).mean(axis=0), atol=0.035)
        assert_allclose(
            total.cdf(sum_cut).iloc[0, 0], (paths.sum(axis=1) <= sum_cut).mean(), atol=0.025
        )


@pytest.mark.parametrize(
    ("process", "options"),
    [
        (poisson_process(2, 0.3, 0.2), {"variance": "poisson", "distribution": "structural"}),
        (
            poisson_process(1, 0.2, error=laws.poisson(1)),
            {"variance": "poisson", "errors": "multiplicative", "distribution": "structural"},
        ),
        (RMINARProcess([laws.poisson(0.15), laws.poisson(0.1)], laws.nb2(10, 1)), {}),
        (RMINARProcess([laws.skellam(0.05, 0.1)], laws.skellam(20, 20)), {}),
    ],
)
def test_pit_holds_its_share(process, options):
    n, fh = (
        (1500, np.array([1, 2, 4])) if options else (3000, np.array([1, 3, 12]))
    )  # by their cost
    frame = pd.DataFrame(process.simulate(612, 0, n_paths=n).T)
    law = RMINARForecaster(len(process.coefs), **options).fit(frame[:600]).predict_proba(fh)
    for share in (0.5, 0.8, 0.95):
        assert_allclose(central_share(law, frame.loc[599 + fh], share), share, atol=0.03)


@pytest.mark.parametrize("errors", ["additive", "multiplicative"])
def test_structural_law_and_likelihood_match_enumeration(errors):
    y = counts(150)
    model = RMINARForecaster(2, errors, "geometric", distribution="structural").fit(y)
    process, k = model.to_process(), np.arange(40)
    first, second = (law.pmf(k) for law in process.coefs)

    def chance(value, last, before):
        sums, weights = (k[:, None] * last + k * before).ravel(), np.outer(first, second).ravel()
        if errors == "additive":
            return weights @ process.innovation.pmf(value - sums)
        if value == 0:
            return process.error.pmf(0)
        divisors = [d for d in range(1, value + 1) if value % d == 0]
        return sum(
            process.error.pmf(d) * weights @ process.innovation.pmf(value // d - 1 - sums)
            for d in divisors
        )

    law = model.predict_proba([1])
    assert_allclose(
        [law.pmf(v).iloc[0, 0] for v in range(25)],
        [chance(v, y[149], y[148]) for v in range(25)],
        atol=1e-12,
    )
    expected = sum(np.log(chance(y[t], y[t - 1], y[t - 2])) for t in range(2, 150))
    assert_allclose(model.log_likelihood_, expected, rtol=1e-9)


def test_signed_structural_likelihood_matches_enumeration():
    y = pd.Series(RMINARProcess([laws.skellam(0.2, 0.4)], laws.skellam(1, 2)).simulate(300, 0))
    model = RMINARForecaster(distribution="structural").fit(y)
    process, k = model.to_process(), np.arange(-30, 31)
    terms = [
        process.coefs[0].pmf(k) @ process.innovation.pmf(y[t] - k * y[t - 1]) for t in range(1, 300)
    ]
    assert_allclose(model.log_likelihood_, np.log(terms).sum(), rtol=1e-9)


def test_inar_law_is_the_convolution():
    y = light()
    model = INARForecaster(2, innovation="poisson", parameter_uncertainty=False).fit(y)
    inputs = [stats.binom(n, p) for n, p in zip(y.iloc[[-1, -2]], model.coef_, strict=True)]
    chances = [
        sum(
            inputs[0].pmf(a) * inputs[1].pmf(b) * stats.poisson.pmf(v - a - b, model.intercept_)
            for a, b in product(range(v + 1), repeat=2)
        )
        for v in range(12)
    ]
    assert_allclose(
        [model.predict_proba([1]).pmf(v).iloc[0, 0] for v in range(12)], chances, atol=1e-12
    )


def test_structural_says_when_no_law_exists():
    model = RMINARForecaster(variance="constant", distribution="structural").fit(light())
    assert np.isfinite(model.predict(2)).all()
    with pytest.raises(ValueError, match="No integer law has the fitted moments of lag1"):
        model.predict_interval(2)


def test_empirical_law_catches_a_floor_with_spikes():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.poisson(50, 3000) * np.where(rng.random(3000) < 0.08, 6, 1))
    truth, levels = y.quantile([0.1, 0.5, 0.85]), [0.1, 0.5, 0.85]
    assert_allclose(
        RMINARForecaster(0, distribution="empirical")
        .fit(y)
        .predict_quantiles([1], alpha=levels)
        .iloc[0],
        truth,
        atol=2,
    )
    # The default law puts the spikes' variance in a tail; two moments alone give a 10% point below 20.
    repaired = RMINARForecaster(0).fit(y).predict_quantiles([1], alpha=levels)
    assert_allclose(repaired.iloc[0, :2], truth.iloc[:2], atol=2)


def test_parameter_uncertainty_improves_short_series():
    frame = pd.DataFrame(INARProcess([0.4], laws.nb2(10, 10)).simulate(33, 0, n_paths=4000).T)
    shares = [
        central_share(
            RMINARForecaster(parameter_uncertainty=choice).fit(frame[:30]).predict_proba(3),
            frame[30:],
            0.8,
        ).mean()
        for choice in (False, "auto")
    ]
    assert shares[0] < 0.77 and abs(shares[1] - 0.8) < 0.02


def test_quantiles_do_not_depend_on_the_rest_of_the_horizon():
    model = RMINARForecaster(2, random_state=1).fit(counts())
    assert_array_equal(model.predict_quantiles([3]), model.predict_quantiles(12).iloc[[2]])
    other = RMINARForecaster(2, random_state=2).fit(counts())
    assert (model.sample_paths(3, 50) != other.sample_paths(3, 50)).any()
