"""Draws against their laws, and the laws of later steps against long simulations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sk_rminar import RMINARForecaster, laws
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar.process import RMINARProcess
from tests.helpers import counts, poisson_process

N_PATHS = 200_000
HEAVY = RMINARProcess([laws.geometric(0.35), laws.geometric(0.2)], laws.poisson(5))


def forecast_of(model, steps):
    return model._fitted.forecast(np.array([steps]))


@pytest.mark.parametrize("mean", [0.01, 0.7, 6.5, 40, 149, 400])
@pytest.mark.parametrize("dispersion", [0.1, 0.5, 0.995, 1, 1 + 1e-8, 1.5, 30, 500])
def test_draws_follow_their_law(mean, dispersion):
    fitted = forecast_of(RMINARForecaster(0, parameter_uncertainty=False).fit(counts()), [1])
    basis = np.zeros_like(fitted.fit.basis)
    basis[0, 0] = mean * dispersion
    fit = replace(fitted.fit, theta=np.array([[float(mean)]]), basis=basis, length=fitted.fit.skip)
    forecast = RecursivePredictive(fitted.request, fit)
    drawn, law = forecast.paths(N_PATHS).ravel(), forecast.law()
    edges = np.unique(law.quantiles(np.r_[1e-3, np.arange(1, 20) / 20, 0.99, 0.999, 0.9999]))
    below = law.cdf(edges, np.zeros(len(edges), dtype=int))
    if dispersion > 1.1:
        size = mean / (dispersion - 1)
        assert_allclose(below, stats.nbinom.cdf(edges, size, 1 / dispersion), atol=2e-3)
    held = np.searchsorted(np.sort(drawn), edges, "right")
    assert np.minimum(*(f(held, N_PATHS, below) for f in (stats.binom.cdf, at_least))).min() > 1e-5
    assert drawn.max() <= law.quantiles(np.array([1 - 1e-9])).item()


def at_least(k, n, p):
    return stats.binom.sf(k - 1, n, p)


def weekly(n=700):
    week = np.resize([0.4, 0.8, 1, 1, 1.2, 2, 0.6], n)
    level = poisson_process(4, 0.3, 0.2).simulate(n, 0)
    return pd.Series(np.random.default_rng(0).poisson(week * level))


CASES = {
    "light": lambda: RMINARForecaster(2).fit(counts(1000)),
    "heavy": lambda: RMINARForecaster(2).fit(pd.Series(HEAVY.simulate(1000, 3))),
    "after a spike": lambda: RMINARForecaster(2).fit(pd.Series([*counts(1000), 50, 60])),
    "seasonal": lambda: RMINARForecaster(2, sp=7).fit(weekly()),
    "signed": lambda: RMINARForecaster(1).fit(counts(1000) * np.resize([1, -1, -1], 1000)),
}


@pytest.mark.parametrize("name", CASES)
def test_settled_steps_match_a_long_simulation(name):
    """Over seeds, since 500 paths leave the chance beyond the 0.999 quantile uncertain by a third."""
    forecast = forecast_of(CASES[name](), [3, 12, 27, 30])
    assert (forecast._ahead.variation[0, 1:] > 0.3).all()  # or no step would need paths
    drawn = forecast.paths(N_PATHS // 2)[0]
    requests = (replace(forecast.request, seed=seed) for seed in range(1, 31))
    found = [RecursivePredictive(request, forecast.fit).law() for request in requests]
    assert_allclose(found[0].var, forecast.var()[0], rtol=1e-3)
    for level, error in {0.1: 0.02, 0.5: 0.03, 0.9: 0.06, 0.99: 0.15, 0.999: 0.35}.items():
        edge = np.quantile(drawn, level, axis=1, method="lower")
        beyond = np.mean([1 - law.cdf(edge) for law in found], axis=0)
        assert_allclose(beyond, (drawn > edge[:, None]).mean(axis=1), rtol=error)


def test_a_settled_forecast_draws_no_more_paths():
    """Fresh paths would give each step a tail of its own."""
    law = forecast_of(CASES["light"](), [100, 101, 300]).law()
    assert_allclose(law.cdf(np.full(3, 25)), law.cdf(np.full(3, 25))[0], rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_step_alone_has_the_law_that_it_has_among_others(name):
    model, y = CASES[name](), np.full(40, 9.0)
    together = forecast_of(model, list(range(1, 41))).law().cdf(y)
    alone = [forecast_of(model, [step]).law().cdf(y[:1])[0] for step in (2, 9, 15, 40)]
    assert_array_equal(np.round(alone, 12), together[[1, 8, 14, 39]].round(12))


@pytest.mark.filterwarnings("ignore:.*(sum to 1 or more|largest value)")
@pytest.mark.parametrize("coefs", [[1.2], [0.6, 0.6]])
def test_far_quantiles_of_a_growing_mean_are_those_of_the_paths(coefs):
    process = RMINARProcess([laws.poisson(coef) for coef in coefs], laws.poisson(3))
    model = RMINARForecaster(len(coefs), random_state=0).fit(pd.Series(process.simulate(3000, 0)))
    fh, levels = [30, 60], [0.5, 0.8]
    drawn = np.quantile(model.sample_paths(fh, 20_000), levels, axis=0).T
    assert_allclose(model.predict_quantiles(fh, alpha=levels), drawn, rtol=0.3)
