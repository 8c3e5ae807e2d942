import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sktime.forecasting.base import ForecastingHorizon

from sk_rminar import VectorRMINARForecaster
from sk_rminar._models.vector import covariance, estimation
from tests.helpers import stacked
from tests.vector.data import negbin_network, ring, three

FH = [1, 2, 4]


def test_covariances_follow_the_plain_recursion():
    y = three()
    model = VectorRMINARForecaster(parameter_uncertainty=False).fit(y)
    a, spread, sd = model.coef_[0], model.coef_var_[0], np.sqrt(model.intercept_var_)
    shocks = model.shock_correlation_.to_numpy() * np.outer(sd, sd)
    mean, cov, means, covs = y.to_numpy()[-1], np.zeros((3, 3)), [], []
    for _ in range(60):
        cov = a @ cov @ a.T + shocks + np.diag(spread @ (mean**2 + cov.diagonal()))
        means.append(mean := model.intercept_ + a @ mean)
        covs.append(cov)
    fh = np.arange(1, 61)
    assert_allclose(model.predict(fh), means)
    assert_allclose(model.predict_covariance(fh), np.vstack(covs))
    assert_allclose(
        model.predict_var([1, 3], cov=True).loc[300, ("b", 302)], (a @ a @ covs[0])[1, 1]
    )
    total = np.diagonal(covs[0] + covs[1] + 2 * a @ covs[0])
    assert_allclose(model.predict_total([1, 2]).var().iloc[0], total, rtol=1e-4)
    assert_allclose(
        model.implied_moments()[["mean", "variance"]].T, [mean, cov.diagonal()], rtol=1e-6
    )


CASES = {
    "feedback": {"p": [1, 2], "q": 1, "variance": "level", "pooling": "global"},
    "on the mean": {"sp": 6, "effects_on": "mean", "variance": "mixed", "exposure": "size"},
    "on the intercept": {"sp": 6, "variance": "negbin", "exposure": "size", "decay": 1.0},
}


@pytest.mark.parametrize("case", CASES)
def test_exact_moments_are_those_of_the_paths(case):
    X = pd.DataFrame({"size": 1 + np.arange(154) % 3 / 2})
    y = negbin_network(ring(5), 150, background=3 + np.cos(np.arange(150))[:, None])
    X = X if "exposure" in CASES[case] else None
    model = VectorRMINARForecaster(neighbours=ring(5), **CASES[case]).fit(y, X)
    paths = model.sample_paths(FH, 30_000, X)
    assert paths.dtype == np.int64 and paths.shape == (30_000, 3, 5) and paths.min() >= 0
    assert_allclose(paths.mean(axis=0), model.predict(FH, X), rtol=0.02)
    exact = model.predict_covariance([4], X).to_numpy()
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert_allclose(np.cov(paths[:, 2].T) / scale, exact / scale, atol=0.06)
    law, top = model.predict_proba(FH, X), model.predict_quantiles(FH, X, alpha=0.9).to_numpy()
    assert_allclose(law.var(), model.predict_var(FH, X), rtol=1e-3)
    assert_allclose((paths <= top).mean(axis=0), law.cdf(top), atol=0.02)


@pytest.mark.parametrize(("effects_on", "variance"), [("intercept", "negbin"), ("mean", "mixed")])
def test_forecasts_tend_to_the_implied_moments(effects_on, variance):
    size = dict(enumerate([1, 2, 3, 4]))
    y = negbin_network(ring(4), 300, background=[1, 2, 3, 4], shocks=0.05)
    model = VectorRMINARForecaster(
        [1, 2], ring(4), [2], variance, exposure=size, effects_on=effects_on
    )
    model.set_params(pooling="global", parameter_uncertainty=False).fit(y)
    limit = [model.predict([150]).iloc[0], model.predict_var([150]).iloc[0]]
    assert_allclose(model.implied_moments()[["mean", "variance"]].T, limit, rtol=1e-4)


@pytest.mark.parametrize("n", [12, 60])
def test_a_shock_to_all_the_means_widens_the_total_at_an_epidemics_peak(n):
    background = 0.1 * np.exp(4 * np.cos(np.pi * np.arange(260) / 13))[:, None]
    y = negbin_network(ring(n), 260, 0.3, 0.05, background, shocks=0.05)[:235]
    last = y.to_numpy()[-1]
    mean = background[235] + 0.3 * last + 0.05 * ring(n) @ last
    true_var = mean.sum() + 1.05 * 0.1 * (mean**2).sum() + 0.05 * mean.sum() ** 2
    model = VectorRMINARForecaster(1, ring(n), variance="negbin", sp=26).fit(y)
    totals = model.sample_paths([1], 3000).sum(axis=2)
    assert_allclose(totals.std() / totals.mean(), np.sqrt(true_var) / mean.sum(), rtol=0.12)
    assert_allclose(totals.var(), model.predict_covariance([1]).to_numpy().sum(), rtol=0.12)


@pytest.mark.parametrize("variance", ["negbin", "free"])
def test_forecasts_under_common_growth_tend_to_the_implied_moments(variance, monkeypatch):
    monkeypatch.setattr(estimation, "has_common_growth", lambda *_: True)
    y = negbin_network(ring(4), 200, 0.3, 0.1, shocks=0.1)
    model = VectorRMINARForecaster(1, ring(4), variance=variance, parameter_uncertainty=False)
    model.fit(y)
    assert_allclose(model.implied_moments()["variance"], model.predict_var([80]).iloc[0], 1e-4)


def test_a_large_network_carries_shared_shocks_in_sparse_form(monkeypatch):
    y = negbin_network(ring(60), 200, background=10, shocks=0.05)
    model = VectorRMINARForecaster(1, ring(60), variance="negbin", pooling="global").fit(y)
    between = model.shock_correlation_.to_numpy()[np.triu_indices(60, 1)].mean()
    assert abs(between - 0.05 / (0.155 + 1 / 30)) < 0.05
    dense, total = model.predict_covariance([1, 6]), model.sample_paths([1], 3000).sum(axis=2)
    assert_allclose(total.var(), dense.loc[200].to_numpy().sum(), rtol=0.12)
    monkeypatch.setattr(covariance, "_DENSE_ROWS", 0)
    assert_allclose(model.predict_covariance([1, 6]), dense, rtol=1e-4)
    apart = model.fit(negbin_network(ring(60), 200, background=10)).shock_correlation_
    assert_array_equal(apart, np.eye(60))


@pytest.mark.parametrize(
    "options", [{}, {"variance": "poisson"}, {"variance": "negbin", "method": "ml"}]
)
@pytest.mark.parametrize("pooling", ["local", "partial"])
def test_no_count_is_impossible(options, pooling):
    y = negbin_network(ring(5), 60, background=0.1)
    y[1], y[2] = 0, 4
    model = VectorRMINARForecaster(1, ring(5), pooling=pooling, **options).fit(y)
    law = model.predict_proba([0, 1, 3])
    for count in (0, 1, 500):
        assert np.isfinite(law.log_pmf(law.mean() * 0 + count)).all(axis=None)


def test_a_series_that_ends_early_is_forecast_through_its_gap():
    y = three()
    model = VectorRMINARForecaster().fit(stacked(y[:298]))
    model.update(stacked(y[298:][["a", "c"]]), update_params=False)
    a, c, filled = model.coef_[0], model.intercept_, np.array(y, float)
    for t in (298, 299):
        filled[t, 1] = c[1] + a[1] @ filled[t - 1]
    at_300 = ForecastingHorizon([300], is_relative=False)
    assert_allclose(model.predict(at_300)["y"], c + a @ filled[299])
    assert_allclose(model.predict([1]).loc[("b", 298), "y"], filled[298, 1])
    known = (
        VectorRMINARForecaster()
        .fit(y[:298])
        .update(pd.DataFrame(filled.round(), columns=y.columns), update_params=False)
    )
    assert model.predict_var(at_300).iloc[1, 0] > 1.1 * known.predict_var([1]).iloc[0, 1]
    for joint in (model.predict_covariance, model.sample_paths):
        with pytest.raises(ValueError, match="end at different times"):
            joint([1])


def test_no_exposure_means_no_count():
    X = pd.DataFrame({"open": [1.0] * 301 + [0, 1]})
    model = VectorRMINARForecaster(exposure="open").fit(three(), X[:300])
    assert_array_equal(model.predict([1, 2, 3], X) > 0, [[1] * 3, [0] * 3, [1] * 3])
    assert not model.predict_var([2], X).any(axis=None) and not model.sample_paths([2], 9, X).any()
    with pytest.raises(ValueError, match="negative"):
        model.predict([1], -X)


def test_the_contributions_are_the_parts_of_the_mean():
    y = three()
    model = VectorRMINARForecaster().fit(y)
    parts, row = model.contributions("b")[1:], model.coef_[0][1]
    assert_allclose(parts["own"], row[1] * y["b"][:-1], atol=1e-9)
    assert_allclose(parts["neighbours"], y[:-1] @ (row * [1, 0, 1]))
    fed = VectorRMINARForecaster(q=1, sp=4, variance="level").fit(y)
    whole = fed.contributions()[1:]
    assert_allclose(whole.iloc[:, :3].sum(axis=1), (y - fed.predict_residuals()).sum(axis=1)[1:])
    assert_array_equal(whole["observed"], y.sum(axis=1)[1:])


def test_the_fitted_process_has_the_fitted_moments():
    mask = np.eye(3) + np.eye(3, k=-1)
    for options in ({"mask": mask}, {"neighbours": mask}):
        model = VectorRMINARForecaster(variance="poisson", **options).fit(three())
        process, implied = model.to_process(), model.implied_moments()
        assert_allclose(process.mean(), implied["mean"])
        assert_allclose(process.moment_radius(2), implied["variance_radius"])
    with pytest.raises(ValueError, match="random coefficients and nothing else"):
        VectorRMINARForecaster(sp=4).fit(three()).to_process()


def test_sparse_covariances_over_many_steps_are_the_dense_ones(monkeypatch):
    y = negbin_network(ring(120), 80, 0.3, 0.1, 10, shocks=0.05).astype(float)
    y.iloc[-2:, 3] = np.nan
    model = VectorRMINARForecaster(2, ring(120), 1, "negbin", pooling="global").fit(y)
    found, fh = [], [1, 2, 30, 31]
    for rows in (0, 1000):
        monkeypatch.setattr(covariance, "_DENSE_ROWS", rows)
        forecast = model._future_forecast(fh, None, "this test")
        found.append(forecast.covariances())
        assert_allclose(forecast.joint.total_var(), found[-1].sum(axis=(1, 2)), rtol=1e-4)
    assert_allclose(*found, rtol=1e-4, atol=1e-4 * found[1].max())


def test_what_a_step_carries_stops_growing():
    y = negbin_network(ring(400), 60, 0.3, 0.1, 10, shocks=0.05)
    model = VectorRMINARForecaster(1, ring(400), variance="negbin", pooling="global").fit(y)
    joint = model._future_forecast([80], None, "this test").joint
    sizes = [(step.own.nnz, step.common.size) for step, *_ in joint.error_steps(joint.recursion)]
    assert min(sizes[-1]) > 0 and (np.array(sizes[-1]) <= 1.1 * np.array(sizes[40])).all()


@pytest.fixture(scope="module")
def rising():
    """A ring whose rate drifts and has just risen, with its model and the true next means."""
    drift = signal.lfilter([0.12], [1, -0.8], np.random.default_rng(0).normal(size=201))
    drift[-4:] = 0.4
    y = negbin_network(ring(20), 200, 0.3, 0.1, 5, rate=np.exp(drift[:-1]))
    last = y.to_numpy()[-1]
    model = VectorRMINARForecaster(1, ring(20), variance="negbin", sp=12, tol=0.01).fit(y)
    return y, model, (5 + 0.3 * last + 0.1 * ring(20) @ last) * np.exp(0.8 * drift[-1])


def test_forecasts_follow_a_rate_that_persists_and_then_return(rising):
    y, model, truth = rising
    constant = model.clone().set_params(parameter_uncertainty=False).fit(y)
    assert constant.predict([1]).to_numpy().sum() < 0.9 * truth.sum()
    assert_allclose(model.predict([1]).to_numpy().sum(), truth.sum(), rtol=0.08)
    assert_allclose(model.predict([120]), constant.predict([120]), rtol=1e-3)
    assert_allclose(model.predict([0]), constant.predict([0]))


def test_under_an_uncertain_rate_the_moments_are_those_of_the_paths(rising):
    model = rising[1]
    paths = model.sample_paths(FH, 10_000)
    assert_allclose(paths.mean(axis=0), model.predict(FH), rtol=0.025)
    assert_allclose(paths.var(axis=0), model.predict_var(FH), rtol=0.12)
    between = model.predict_covariance(FH).to_numpy().reshape(3, -1).sum(axis=1)
    assert_allclose(paths.sum(axis=2).var(axis=0), between, rtol=0.06)
    forecast = model._future_forecast(FH, None, "this test")
    assert_allclose(np.cov(paths[..., 0].T), forecast.covariances()[0], rtol=0.1)
    assert_allclose(forecast.joint.total_var(), forecast.covariances().sum(axis=(1, 2)))
    assert_allclose(forecast.stages()[..., -1], forecast.mean())
    top = model.predict_quantiles(FH, alpha=0.9).to_numpy()
    assert_allclose((paths <= top).mean(axis=0), model.predict_proba(FH).cdf(top), atol=0.02)
    assert model.sample_paths(FH, 1).shape == (1, 3, 20)


@pytest.mark.parametrize("shocks", [0.0, 0.1])
def test_shocks_that_pass_leave_the_rate_constant(shocks):
    y = negbin_network(ring(20), 200, shocks=shocks)
    model = VectorRMINARForecaster(1, ring(20), variance="negbin", tol=0.01).fit(y)
    assert_allclose(model.predict([1]).iloc[0], model.intercept_ + model.coef_[0] @ y.iloc[-1])


def test_late_series_follow_the_rate_that_the_others_show(rising):
    y = rising[0][:-4]
    wave = [y.to_numpy()[-1]]
    for rate in [1.5] * 4 + [1.5**0.8]:
        wave.append(rate * (5 + 0.3 * wave[-1] + 0.1 * ring(20) @ wave[-1]))
    late = pd.DataFrame(np.rint(wave[1:-1]), range(196, 200))
    late.iloc[:, :14] = np.nan
    model = rising[1].clone().fit(y).update(late, update_params=False)
    mean = model.predict([1]).to_numpy()[0]
    paths = model.sample_paths([1], 4000)[:, 0]
    assert 0.1 < np.mean(paths[:, :14].sum(axis=1) < wave[-1][:14].sum()) < 0.9
    assert_allclose(paths.mean(axis=0), mean, rtol=0.04)
    assert_allclose(paths.var(axis=0), model.predict_var([1]).iloc[0], rtol=0.2)
