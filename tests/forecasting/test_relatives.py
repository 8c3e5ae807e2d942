import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from sk_rminar import INARForecaster, INGARCHForecaster, MthINGARCHForecaster, laws
from sk_rminar.evaluation import DawidSebastiani, LogScore, RankedProbabilityScore
from sk_rminar.process import INARProcess, INGARCHProcess, MthINGARCHProcess
from tests.helpers import counts, real_data


@pytest.mark.parametrize(
    ("process", "model", "truth"),
    [
        (
            INARProcess([0.4, 0.2], laws.poisson(2)),
            INARForecaster(2, innovation="poisson"),
            [2, 0.4, 0.2],
        ),
        (
            INARProcess([0.5], laws.nb2(2, 2), "poisson"),
            INARForecaster(1, "poisson", innovation="negbin"),
            [2, 0.5, 0.5],
        ),
        (
            INARProcess([0.5], laws.nb2(2, 2), "negbin"),
            INARForecaster(1, "negbin", innovation="negbin", method="ml"),
            [2, 0.5, 0.5],
        ),
        (
            INARProcess([0.5], laws.poisson(4), coef_var=[0.1]),
            INARForecaster(random_coef=True, innovation="poisson"),
            [4, 0.5, 0.1],
        ),
        (
            INGARCHProcess(1, [0.3], [0.5], 0.3),
            INGARCHForecaster(family="negbin"),
            [1, 0.3, 0.5, 0.3],
        ),
        (
            INGARCHProcess(1, [0.6], [-0.3], link="log"),
            INGARCHForecaster(family="poisson", link="log"),
            [1, 0.6, -0.3],
        ),
        (
            MthINGARCHProcess(2, [0.3], [0.4], laws.poisson(1)),
            MthINGARCHForecaster(),
            [2, 0.3, 0.4, 1],
        ),
    ],
)
def test_recovery(process, model, truth):
    model.fit(pd.DataFrame(process.simulate(2500, 0, n_paths=30).T))
    assert_allclose(model.params_.mean(), truth, rtol=0.08)
    assert_allclose(model.stderr_.mean(), model.params_.std(), rtol=0.45)


def test_inar_maximum_likelihood_matches_scipy():
    y = INARProcess([0.5], laws.nb2(2, 2)).simulate(300, 0)
    k = np.arange(y.max() + 1)[:, None]

    def loss(point):
        chances = stats.binom.pmf(k, y[:-1], point[1]) * laws.nb2(point[0], 1 / point[2]).pmf(
            y[1:] - k
        )
        return -np.log(chances.sum(axis=0)).sum()

    best = optimize.minimize(
        loss, [1, 0.3, 1], bounds=[(0.01, 9), (0.01, 0.99), (0.01, 9)], tol=1e-12
    )
    model = INARForecaster(innovation="negbin", method="ml").fit(pd.Series(y))
    assert_allclose(model.params_, best.x, rtol=1e-3)
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-5)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_ingarch_reaches_the_optimum_of_a_plain_likelihood(link):
    y, x = INGARCHProcess(1, [0.3], [0.5]).simulate(300, 0), np.random.default_rng(0).random(300)
    y = y + np.random.default_rng(1).poisson(3 * x)

    def loss(point):
        past = level = point[0] / (1 - point[1] - point[2])
        levels = []
        for value, regressor in zip(y, x, strict=True):
            level = point[0] + point[1] * past + point[2] * level + point[3] * regressor
            levels.append(level)
            past = np.log1p(value) if link == "log" else value
        return -stats.poisson.logpmf(y, np.exp(levels) if link == "log" else levels).sum()

    model = INGARCHForecaster(family="poisson", link=link).fit(pd.Series(y), pd.DataFrame({"x": x}))
    assert_allclose(model.log_likelihood_, -loss(model.params_.to_numpy()))
    bounds = [(0 if link == "identity" else None, None)] * 4
    assert (
        model.log_likelihood_
        > -optimize.minimize(loss, [0.5, 0.2, 0.3, 0.5], method="Nelder-Mead", bounds=bounds).fun
        - 1e-5
    )


def test_tscount_campylobacter_fit():
    y = real_data("campy").set_index("period")["cases"]
    X = pd.DataFrame({"step": y.index >= 84, "spike": y.index == 100}, y.index)
    model = INGARCHForecaster(1, [13], "negbin", "identity", parameter_uncertainty=False).fit(y, X)
    distance = (model.params_[:5] - [3.3184, 0.3690, 0.2198, 3.0810, 41.9541]) / [
        0.7851,
        0.0696,
        0.0942,
        0.8560,
        12.0914,
    ]
    assert distance.abs().max() < 0.5 and round(model.log_likelihood_, 1) >= -381.1
    assert_allclose(
        [model.params_["dispersion"], model.diagnostics()["MSPR"]], [0.0297, 0.9643], atol=6e-4
    )
    assert_allclose([model.aic_, model.bic_], [774.2, 791.8], atol=0.1)
    law = model.predict_proba(np.arange(-139, 1))
    assert_allclose(
        [score(y, law) for score in (LogScore(), RankedProbabilityScore(), DawidSebastiani())],
        [2.722, 2.185, 3.606],
        atol=3e-3,
    )


def test_tscount_road_casualty_fit():
    data = real_data("seatbelts")[:156].assign(trend=np.arange(1, 157) / 12)
    y, X = data["VanKilled"], data[["PetrolPrice", "trend"]]

    def loss(point):
        z = np.r_[[point[0] / (1 - point[1] - point[2])] * 12, np.log1p(y)]
        return -stats.poisson.logpmf(
            y, np.exp(point[0] + point[1] * z[11:-1] + point[2] * z[:-12] + X @ point[3:])
        ).sum()

    # The published estimates give the published likelihood, but stop short of its maximum.
    published = np.array([1.8347, 0.0866, 0.1535, 0.7787, -0.0303])
    best = optimize.minimize(
        loss,
        published,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "maxfev": 9999, "maxiter": 9999},
    )
    model = INGARCHForecaster([1, 12], 0, "poisson", "log").fit(y, X)
    assert round(loss(published), 1) == 396.2 and model.log_likelihood_ > -loss(published) + 0.1
    assert_allclose(model.params_, best.x, rtol=1e-3)


@pytest.mark.parametrize("kind", [INARForecaster, INGARCHForecaster, MthINGARCHForecaster])
def test_signed_data_and_non_convergence(kind):
    with pytest.raises(ValueError, match="negative value.*RMINARForecaster"):
        kind().fit(counts() - 3)
    with pytest.warns(ConvergenceWarning):
        kind(max_iter=2, tol=0).fit(counts())


@pytest.mark.parametrize("kind", [INARForecaster, INGARCHForecaster, MthINGARCHForecaster])
def test_a_fall_is_a_negative_log_rate_ratio(kind):
    X = pd.DataFrame({"law": np.arange(300) >= 200})
    y = pd.Series(np.random.default_rng(0).poisson(np.where(X["law"], 21, 30)))
    assert_allclose(np.exp(kind().fit(y, X).params_["law"]), 0.7, rtol=0.05)


def test_a_likelihood_refuses_fractions():
    with pytest.raises(ValueError, match="non-integer.*RMINARForecaster"):
        INARForecaster(method="ml").fit(counts() / 2)


def test_negative_regressors_never_give_a_negative_mean():
    X = pd.DataFrame({"x": np.r_[np.random.default_rng(0).normal(size=200), -100.0]})
    y = pd.Series(np.random.default_rng(1).poisson(10 + 2 * X["x"][:200]))
    with pytest.warns(UserWarning, match="link='auto'"):
        model = INGARCHForecaster(link="identity").fit(y, X[:200])
    assert model.exog_coef_[0] > 1
    assert model.predict([1], X[200:]).iloc[0] == pytest.approx(0.5 / 201)


def test_wide_thinning_laws_are_not_listed_value_by_value():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.negative_binomial(3, 3 / 3003, 60))
    law = INARForecaster().fit(y).predict_proba(np.arange(-20, 2))._own
    assert law.count.max() < 1000
    assert_allclose(np.sqrt(law.var), y.std(), rtol=0.2)


def test_a_random_walk_does_not_get_a_heap_of_arrivals():
    walks = 150 + np.random.default_rng(0).normal(-1, 12, (60, 40)).cumsum(axis=0) * 0.6
    y = pd.DataFrame(walks.clip(0).round())
    ends = INARForecaster().fit(y).predict_interval(np.arange(-58, 1), coverage=0.8).to_numpy()
    held = ((ends[:, ::2] <= y[1:].to_numpy()) & (y[1:].to_numpy() <= ends[:, 1::2])).mean(axis=0)
    assert held.min() > 0.6
