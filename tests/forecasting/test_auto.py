import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.split import ExpandingWindowSplitter

from sk_rminar import AutoRMINARForecaster, RMINARForecaster, laws
from sk_rminar.evaluation import LogScore, backtest
from sk_rminar.forecasting._search import choose
from sk_rminar.process import INARProcess, INGARCHProcess
from tests.helpers import counts, poisson_process


@pytest.mark.parametrize("coefs", [[], [0.3], [0.15, 0.15], [0.3, 0.2, 0.15]])
def test_finds_the_true_order(coefs):
    frame = pd.DataFrame(poisson_process(2, *coefs).simulate(1000, 0, n_paths=50).T)
    best = AutoRMINARForecaster(pooling="local").fit(frame).best_params_
    assert ((best["p"] == len(coefs)) & (best["q"] == 0)).mean() >= 0.8


def test_the_choice_can_be_refitted():
    model = AutoRMINARForecaster(sp=12).fit(counts())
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
