import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.split import ExpandingWindowSplitter

from sk_rminar import AutoRMINARForecaster, RMINARForecaster, laws
from sk_rminar._models.auto.search import choose
from sk_rminar.evaluation import LogScore, backtest
from sk_rminar.process import INARProcess, INGARCHProcess
from tests.helpers import counts, poisson_process


@pytest.mark.parametrize("coefs", [[], [0.3], [0.15, 0.15], [0.3, 0.2, 0.15]])
def test_finds_the_true_order(coefs):
    frame = pd.DataFrame(poisson_process(2, *coefs).simulate(1000, 0, n_paths=50).T)
    best = AutoRMINARForecaster(pooling="local").fit(frame).best_params_
    assert ((best["p"] == len(coefs)) & (best["q"] == 0)).mean() >= 0.8


def test_the_choice_can_be_refitted():
    model = AutoRMINARForecaster(sp=12, combine=False).fit(counts())
    assert model.predict_quantiles(3).equals(
        RMINARForecaster(**model.best_params_).fit(counts()).predict_quantiles(3)
    )
    assert model.cv_results_.query("n_chosen == 1")["params"].tolist() == [model.best_params_]


def test_scores_are_those_of_a_backtest():
    cv, y = ExpandingWindowSplitter(initial_window=150, step_length=5, fh=[1]), counts()
    found = AutoRMINARForecaster(candidates={"p": [1, 2]}, cv=cv, scoring="log").fit(y).cv_results_
    expected = [
        backtest(RMINARForecaster(p), cv, y, scoring=LogScore())["test_LogScore"].mean()
        for p in (1, 2)
    ]
    assert_allclose(found["mean_test_score"], expected, rtol=2e-3)


def test_near_ties_go_to_the_simpler_model_and_explosive_ones_need_evidence():
    noise, used, penalty = np.tile([1.0, -1.0], 8), np.ones((1, 16), bool), np.array([[2], [4]])

    def winner(lead, risky):
        return choose(
            np.array([[0 * noise], [noise - lead]]), used, penalty, np.array([[False], [risky]])
        )[0]

    assert [winner(0.05, False), winner(0.5, False), winner(0.5, True), winner(2, True)] == [
        0,
        1,
        0,
        1,
    ]


@pytest.mark.parametrize("n", [1, 2, 5, 11, 12, 13])
def test_very_short_series(n):
    model = AutoRMINARForecaster(sp=12).fit(pd.Series([3, 5, 4, 2, 6, 3, 4, 5, 1, 4, 6, 3, 4][:n]))
    interval = model.predict_interval([1, 5]).to_numpy()
    assert (interval[:, 0] <= 3).all() and ((interval[:, 1] >= 5) & (interval[:, 1] < 20)).all()


def test_decides_whether_to_pool():
    alike = pd.DataFrame(INGARCHProcess(0.2, [0.2], [0.75]).simulate(40, 0, n_paths=100).T)
    assert "pooling" in AutoRMINARForecaster().fit(alike).best_params_
    lags = [[0.8], [0, 0.8], [0, 0, 0, 0.8], [0, 0, 0, 0, 0.8]] * 4
    unlike = pd.DataFrame(
        {i: INARProcess(c, laws.poisson(2)).simulate(500, i) for i, c in enumerate(lags)}
    )
    best = AutoRMINARForecaster().fit(unlike).best_params_
    assert "pooling" not in best and (best["p"] == [len(c) for c in lags]).mean() > 0.8


def test_searches_other_families():
    y = pd.Series(INARProcess([0.7], laws.poisson(1)).simulate(2000, 0))
    model = AutoRMINARForecaster(families=("rminar", "inar", "ingarch", "mthingarch")).fit(y)
    assert model.best_params_["model"] == "inar"
    assert {params.get("model") for params in model.cv_results_["params"]} == {
        None,
        "inar",
        "ingarch",
        "mthingarch",
    }


def test_a_pooled_season_needs_a_full_cycle():
    frame = pd.DataFrame(poisson_process(3, 0.2).simulate(3, 0, n_paths=40).T)
    assert (AutoRMINARForecaster(sp=12).fit(frame).best_params_["sp"] == 1).all()
    with pytest.raises(ValueError, match="too short for sp=12"):
        RMINARForecaster(sp=12, pooling="global").fit(frame)


def chosen(y, key, **options):
    """What the search chose for ``key``: on a panel, by series. None where it left the default."""
    best = AutoRMINARForecaster(combine=False, **options).fit(y).best_params_
    return best.get(key) if isinstance(best, dict) else best.reindex(columns=[key])[key]


def waves(sp, n, n_series, *sizes):
    """Poisson counts whose log mean has a cosine of each size, at harmonics 1, 2 and so on."""
    angle = 2 * np.pi * np.arange(n) / sp
    mean = 20 * np.exp(sum(size * np.cos(k * angle) for k, size in enumerate(sizes, 1)))
    return pd.DataFrame(np.random.default_rng(0).poisson(mean[:, None], (n, n_series)))


def autoregression(step, n, n_series):
    """``step(rng, last)`` gives the next value of every series."""
    rng, y = np.random.default_rng(0), [np.full(n_series, 5)]
    for _ in range(n + 50):
        y.append(step(rng, y[-1]))
    return pd.DataFrame(y[-n:])


def test_finds_a_season_only_where_there_is_one():
    assert (chosen(waves(12, 120, 12, 0.6), "sp", sp=12, pooling="local") == 12).mean() >= 0.75
    assert (chosen(waves(12, 120, 12, 0.0), "sp", sp=12, pooling="local") == 1).mean() >= 0.75


def test_a_pool_keeps_a_season_only_while_it_lasts():
    lasting, flat = waves(12, 120, 12, 0.6), waves(12, 120, 12, 0.0)
    faded = pd.concat([lasting[:48], flat[48:]])
    assert (chosen(lasting, "sp", sp=12, pooling="global") == 12).all()
    assert (chosen(faded, "sp", sp=12, pooling="global") == 1).all()


def test_finds_the_number_of_harmonics():
    plain, fine = (
        chosen(waves(24, 240, 12, *sizes), "harmonics", sp=24, pooling="local")
        for sizes in ([0.6], [0.4, 0.4, 0.4])
    )
    assert (plain == 1).mean() >= 0.6
    assert (fine >= 3).mean() >= 0.6


def test_a_pool_finds_the_harmonics_of_a_sharp_season():
    frame = waves(52, 208, 12, *[0.2] * 10)
    assert (chosen(frame, "harmonics", sp=52, pooling="global") >= 10).all()


@pytest.mark.parametrize("pooling", ["local", "global"])
def test_finds_feedback(pooling):
    rng, mean, y = np.random.default_rng(0), np.full(12, 30.0), []
    for _ in range(1000):
        y.append(rng.poisson(mean))
        mean = 0.15 + 0.145 * y[-1] + 0.85 * mean
    assert (chosen(pd.DataFrame(y), "q", pooling=pooling) == 1).mean() >= 0.75


def test_a_pool_drops_feedback_for_a_plain_autoregression():
    frame = autoregression(lambda rng, last: rng.binomial(last, 0.8) + rng.poisson(4, 12), 200, 12)
    assert (chosen(frame, "q", pooling="global") == 0).all()


def test_finds_a_variance_that_is_tied_to_the_means():
    def step(rng, last):
        return rng.poisson(3, last.shape) + rng.poisson(0.5, last.shape) * last

    found = chosen(autoregression(step, 1000, 12), "variance", pooling="local", scoring="dss")
    assert (found == "poisson").mean() >= 0.5


def test_finds_a_constant_variance():
    def step(rng, last):
        return np.rint(0.7 * last + rng.normal(0, 6, last.shape))

    found = chosen(autoregression(step, 1000, 12), "variance", pooling="local")
    assert (found == "constant").mean() >= 0.75


def test_finds_the_variance_of_a_pool():
    def step(rng, last):  # the noise does not grow with the level
        return np.rint(np.abs(0.995 * last + rng.normal(0, 2, last.shape)))

    frame = autoregression(step, 400, 12)
    assert (
        chosen(frame, "variance", pooling="global", scoring="dss").isin(["free", "constant"]).all()
    )


def test_finds_multiplicative_errors():
    def step(rng, last):
        intensity = 1 + rng.poisson(5, last.shape) + rng.poisson(0.4, last.shape) * last
        return intensity * rng.binomial(2, 0.5, last.shape)

    found = chosen(autoregression(step, 2000, 12), "errors", pooling="local", scoring="dss")
    assert (found == "multiplicative").mean() >= 0.5


@pytest.mark.parametrize("pooling", ["local", "global"])
def test_finds_an_empirical_law_only_where_two_moments_mislead(pooling):
    rng = np.random.default_rng(0)
    two_humps = pd.DataFrame(rng.poisson(rng.choice([10, 100], (300, 12))))
    one_hump = pd.DataFrame(rng.poisson(20, (300, 12)))
    assert (chosen(two_humps, "distribution", pooling=pooling) == "empirical").mean() >= 0.75
    assert (chosen(one_hump, "distribution", pooling=pooling) == "empirical").mean() <= 0.25


def test_pools_short_series_that_share_a_season():
    assert chosen(waves(12, 26, 60, 0.3, 0.3), "pooling", sp=12).isin(["global", "partial"]).all()


def test_pools_partially_when_series_differ():
    coefs = np.linspace(0.05, 0.9, 40)

    def step(rng, last):
        return rng.binomial(last, coefs) + rng.poisson(20 * (1 - coefs))

    assert (chosen(autoregression(step, 100, 40), "pooling") == "partial").all()


def test_pools_globally_when_the_differences_between_series_do_not_last():
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(72)[:, None] / 12
    own = 0.5 * np.cos(angle + rng.uniform(0, 2 * np.pi, 40)) * (np.arange(72)[:, None] < 24)
    frame = pd.DataFrame(rng.poisson(20 * np.exp(0.6 * np.cos(angle) + own)))
    assert (chosen(frame, "pooling", sp=12) == "global").all()
