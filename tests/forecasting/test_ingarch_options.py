"""External regressors, harmonics and the full likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sk_rminar import INGARCHForecaster, load, save
from tests.helpers import real_data
from tests.simulated import ingarch, ingarch_means


def driven(n, seed=0):
    """A regressor that is fed back, and one that is not."""
    rng = np.random.default_rng(seed)
    X, y, fed = pd.DataFrame(rng.random((n + 6, 2)) < 0.2, columns=["fed", "apart"]), [5], 5.0
    for inside, outside in X[:n].to_numpy():
        fed = 1 + 0.2 * y[-1] + 0.5 * fed + 2 * inside
        y.append(rng.poisson(fed + 6 * outside))
    return pd.Series(y[1:]), X


def test_external_regressors_are_recovered_and_forecast(tmp_path):
    y, X = driven(6000)
    model = INGARCHForecaster(family="poisson", external=["apart"]).fit(y, X)
    assert ((model.params_ - [1, 0.2, 0.5, 2, 6]).abs() < 3 * model.stderr_).all()
    assert (
        model.log_likelihood_
        > INGARCHForecaster(1, 1, "poisson", "identity").fit(y, X).log_likelihood_ + 100
    )
    X[6000:], fh, (c, b, a, inside, outside) = True, np.arange(1, 7), model.params_
    extended = np.r_[y, model.predict(fh, X)]
    expected = ingarch_means(extended, c, b, a, inside * X["fed"], outside * X["apart"].to_numpy())
    assert_allclose(model.predict(np.arange(-5999, 7), X), expected)
    paths = model.sample_paths(fh, 20000, X)
    assert_allclose(paths.mean(axis=0), expected[-6:], rtol=0.01)
    assert_allclose(paths.var(axis=0), model.predict_var(fh, X)[0], rtol=0.04)
    assert_allclose(model.implied_moments()["mean"], y.mean(), rtol=0.01)
    save(model, tmp_path / "model.zip")
    assert load(tmp_path / "model.zip").predict(fh, X).equals(model.predict(fh, X))


def test_external_regressors_under_the_log_link():
    y, X = driven(150)
    model = INGARCHForecaster(family="poisson", link="log", external=True, tol=1e-8).fit(y, X)

    def loss(point):
        log_mean = ingarch_means(np.log1p(y), *point[:3], outside=X[:150].to_numpy() @ point[3:])
        return -stats.poisson.logpmf(y, np.exp(log_mean)).sum()

    best = optimize.minimize(
        loss, model.params_ * 0.97, method="Nelder-Mead", options={"xatol": 1e-6}
    )
    assert_allclose([*model.params_, -model.log_likelihood_], [*best.x, best.fun], atol=1e-4)


@pytest.mark.parametrize(
    ("external", "message"),
    [
        (["price"], "not a regressor"),
        ([True, False], "list of the columns"),
        (None, "not an option"),
    ],
)
def test_external_must_name_regressors(external, message):
    with pytest.raises(ValueError, match=message):
        INGARCHForecaster(external=external).fit(*driven(50))


def test_tscount_external_fits():
    y = real_data("campy").set_index("period")["cases"]
    X = pd.DataFrame({"step": y.index >= 84, "spike": y.index == 100}, y.index)
    model = INGARCHForecaster(1, [13], "poisson", external=True).fit(y, X)
    assert_allclose(model.params_, [3.35430, 0.390852, 0.188343, 3.92214, 38.1696], rtol=1e-4)
    assert round(model.log_likelihood_, 3) == -390.203
    full = INGARCHForecaster(1, [13], "negbin", external=True, method="ml").fit(y, X)
    assert full.log_likelihood_ > -385.324
    data = real_data("surveillance/influMen")[:308]
    y, X = data["meningococcus"], data[["influenza"]].shift(fill_value=0) / 100
    assert INGARCHForecaster(family="poisson", external=True).fit(y, X).log_likelihood_ > -867.018
    full = INGARCHForecaster(family="negbin", external=True, method="ml").fit(y, X)
    assert full.log_likelihood_ > -846.514


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_the_full_likelihood_is_at_its_maximum(zeros):
    y = ingarch(250, 1, 3, 0.4, 0.3, dispersion=0.4, zeros=zeros)[0]
    options = {"family": "negbin", "zero_inflated": bool(zeros)}
    model = INGARCHForecaster(method="ml", tol=1e-7, **options).fit(y)

    def loss(point):
        c, b, a, dispersion, share = np.r_[point, 0][:5]
        first = c / (1 - a - b * (1 - share))
        mean = ingarch_means(
            y * 1.0, c, b, a, np.r_[-b * share * first, np.zeros(249)], first=first
        )
        chance = stats.nbinom.pmf(y, 1 / dispersion, 1 / (1 + dispersion * mean))
        return -np.log((1 - share) * chance + share * (y == 0)).sum()

    best = optimize.minimize(
        loss,
        model.params_ * 0.95,
        method="SLSQP",
        tol=1e-10,
        bounds=[(0.01, 9)] + [(0.01, 0.6)] * (3 + bool(zeros)),
    )
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-5)
    assert_allclose(model.params_, best.x, rtol=5e-3)
    assert model.log_likelihood_ > INGARCHForecaster(**options).fit(y).log_likelihood_ + 0.01


def test_the_full_likelihood_recovers_its_parameters_with_their_errors():
    frame = ingarch(600, 60, 3, 0.4, 0.3, dispersion=0.4)
    model = INGARCHForecaster(family="negbin", method="ml").fit(frame)
    assert_allclose(model.params_.mean(), [3, 0.4, 0.3, 0.4], rtol=0.08)
    assert_allclose(model.stderr_.mean(), model.params_.std(), rtol=0.25)
    alone = INGARCHForecaster(family="negbin", method="ml").fit(frame[7])
    assert_allclose(alone.params_, model.params_.loc[7], rtol=1e-7)


def test_the_poisson_likelihood_is_the_quasi_likelihood_and_needs_counts():
    y = ingarch(200, 1, 3, 0.4, 0.3)[0]
    full, quasi = (INGARCHForecaster(family="poisson", method=m).fit(y) for m in ("ml", "qml"))
    assert full.params_.equals(quasi.params_)
    with pytest.raises(ValueError, match="non-integer"):
        INGARCHForecaster(method="ml").fit(y / 2)
    with pytest.raises(ValueError, match="'qml', 'ml'"):
        INGARCHForecaster(method="mle").fit(y)


@pytest.mark.parametrize("method", ["qml", "ml"])
def test_harmonics(method):
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(1040) / 52
    y = pd.Series(
        rng.poisson(rng.gamma(10, 1, 1040) * np.exp(0.5 * np.cos(angle) - 0.3 * np.sin(2 * angle)))
    )
    model = INGARCHForecaster(1, 0, "negbin", sp=52, harmonics=2, method=method).fit(y)
    assert_allclose(model.params_.filter(like="season"), [0.5, 0, 0, -0.3], atol=0.05)
