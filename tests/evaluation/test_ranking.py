"""The default scores, the weighted interval score, and which model each score picks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from skpro.distributions import Normal
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.compose import make_reduction
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import (
    ForecastingGridSearchCV,
    ForecastingRandomizedSearchCV,
)
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage, PinballLoss
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster, evaluation
from sk_rminar.evaluation import MSPFE, WeightedIntervalScore, backtest, compare, order_table
from sk_rminar.panel import PanelForecaster
from tests.helpers import stacked, wide

SPARSE = pd.Series(np.random.default_rng(0).poisson(0.7, 70))
CV = ExpandingWindowSplitter(initial_window=60, step_length=4, fh=[1, 2])
# Poisson counts, for which "geometric" is twenty times too wide.
BUSY = pd.Series(np.random.default_rng(0).poisson(20, 260))
LONG_CV = ExpandingWindowSplitter(initial_window=200, step_length=30, fh=list(range(1, 31)))
SCORES = [getattr(evaluation, name) for name in evaluation.__all__ if name[0].isupper()]


def test_a_backtest_defaults_to_the_weighted_interval_score(monkeypatch):
    monkeypatch.setattr(evaluation._backtest, "evaluate", None)  # the batch must do it all
    law = RMINARForecaster().fit(SPARSE[:60]).predict_proba([1, 2])
    found = backtest(RMINARForecaster(), CV, SPARSE)["test_WeightedIntervalScore"]
    assert_allclose(found[0], interval_form(SPARSE[60:62].to_frame(), law.ppf).mean())


def test_scores_with_different_levels_can_share_a_backtest():
    metrics = [WeightedIntervalScore(), PinballLoss(), PinballLoss(alpha=0.33)]
    for chosen in (metrics[:2], metrics[::2], metrics):
        quick, slow = (
            backtest(RMINARForecaster(), CV, SPARSE[:62], scoring=chosen, return_model=flag)
            for flag in (False, True)
        )
        pd.testing.assert_frame_equal(quick.filter(like="test_"), slow.filter(like="test_"))


@pytest.mark.parametrize("shape", ["series", "wide", "panel"])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (NaiveForecaster("mean"), "test_WeightedIntervalScore"),
        (make_reduction(LinearRegression(), window_length=2), "test_MeanSquaredError"),
    ],
    ids=["law", "mean"],
)
def test_the_default_score_of_other_forecasters_survives_zeros(model, name, shape):
    frame = pd.DataFrame({"b": SPARSE, "a": SPARSE[::-1].to_numpy()})[:62]
    y = {"series": frame["b"], "wide": frame, "panel": stacked(frame)}[shape]
    assert backtest(model, CV, y, error_score="raise")[name].between(0, 3).all()


def test_an_order_table_finds_the_lag_of_sparse_counts():
    rng = np.random.default_rng(0)
    y = np.zeros(600, dtype=int)
    for t in range(2, 600):
        y[t] = rng.poisson(0.2 + 0.6 * y[t - 2])
    scores = order_table(y, [0, 1, [2]])["DSS_400"]
    assert np.isfinite(scores).all() and scores.idxmin() == (2,)
    assert order_table(y[:30]).columns[-1] == "MSPR"


class Spread(BaseForecaster):
    """The right mean for ``BUSY``, with this multiple of the right standard deviation."""

    _tags = {"capability:pred_int": True, "requires-fh-in-fit": False}

    def __init__(self, times=1.0):
        self.times = times
        super().__init__()

    def _fit(self, y, X, fh):
        return self

    def _predict(self, fh, X):
        return pd.Series(20.0, fh.to_absolute_index(self.cutoff))

    def _predict_proba(self, fh, X, marginal=True):
        index = fh.to_absolute_index(self.cutoff)
        return Normal(20.0, self.times * 20**0.5, index=index, columns=pd.Index([0]))


@pytest.mark.filterwarnings("ignore:The lowest MSPFE")
@pytest.mark.parametrize("score", SCORES)
def test_every_score_makes_a_search_pick_the_right_spread(score):
    cv = ExpandingWindowSplitter(initial_window=200, step_length=60, fh=list(range(1, 61)))
    search = ForecastingGridSearchCV(
        Spread(), cv, {"times": [0.3, 3.0, 1.0]}, score(), backend=None
    )
    assert search.fit(BUSY).best_params_ == {"times": 1.0}


def test_mspfe_is_changed_only_within_a_search():
    grid = {"variance": ["geometric", "poisson"]}
    search = ForecastingRandomizedSearchCV(
        RMINARForecaster(0), LONG_CV, grid, 2, MSPFE(), backend=None
    )
    with pytest.warns(UserWarning, match="DawidSebastiani"):
        assert search.fit(BUSY).best_params_ == {"variance": "poisson"}
    mean = BUSY[:200].mean()
    found = evaluate(search.best_forecaster_, LONG_CV, BUSY, scoring=MSPFE())["test_MSPFE"]
    assert_allclose(found[0], ((BUSY[200:230] - mean) ** 2 / mean).mean(), rtol=0.03)


@pytest.mark.parametrize("score", [MSPFE(), EmpiricalCoverage(coverage=0.8)], ids=repr)
def test_compare_ranks_by_the_distance_from_the_ideal(score):
    cv = ExpandingWindowSplitter(initial_window=80, step_length=60, fh=list(range(1, 61)))
    table = compare({times: Spread(times) for times in (0.3, 3.0, 1.0)}, cv, BUSY, scoring=score)
    assert table.index[0] == 1 and table.loc[0.3, "dm_statistic"] > 3


def interval_form(y, quantile):
    """Equation 1 of Bracher, Ray, Gneiting and Reich (2021), with the hubs' eleven intervals."""
    total = abs(y - quantile(0.5)) / 2
    for alpha in (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9):
        low, high = quantile(alpha / 2), quantile(1 - alpha / 2)
        missed = (low - y) * (y < low) + (y - high) * (y > high)
        total += alpha / 2 * (high - low + 2 / alpha * missed)
    return total / 11.5


def test_the_weighted_interval_score_equals_its_interval_form():
    laws = {"b": stats.nbinom(3, 0.1), "a": stats.poisson(0.4)}
    y = pd.DataFrame({"a": [0, 1, 9, np.nan], "b": [0, 24, 31, 200]})
    levels = np.r_[0.99, 0.975, np.arange(0.05, 0.96, 0.05), 0.025, 0.01, 0.333]
    quantiles = pd.DataFrame({(name, a): [laws[name].ppf(a)] * 4 for name in laws for a in levels})
    expected = pd.DataFrame({name: interval_form(y[name], laws[name].ppf) for name in laws})
    score = WeightedIntervalScore(multioutput="raw_values")
    pd.testing.assert_frame_equal(score.evaluate_by_index(y, quantiles[::-1]), expected)
    assert_allclose(WeightedIntervalScore()(y, quantiles), expected.mean().mean())
    with pytest.raises(ValueError, match=r"lacks the quantiles \[0.01\]"):
        score(y, quantiles.drop(columns=0.01, level=1))
    with pytest.raises(TypeError, match="predict_quantiles"):
        score(y, y)


@pytest.mark.parametrize("alpha", [[], [0.5, 0.5], [0, 0.5], [5, 50, 95]])
def test_wrong_levels_are_refused(alpha):
    with pytest.raises(ValueError, match="alpha"):
        WeightedIntervalScore(alpha)


def test_the_weighted_interval_score_is_the_same_on_every_route():
    y, model, score = wide(2)[["s1", "s0"]][:62], RMINARForecaster(), WeightedIntervalScore()
    law = model.clone().fit(y[:60]).predict_proba([1, 2])
    frame = y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    found = [
        score(y[60:], law),
        evaluate(model, CV, y, scoring=score).iloc[0, 0],
        backtest(model, CV, y, scoring=score).iloc[0, 0],
        backtest(model, CV, stacked(y), scoring=score, return_model=True).iloc[0, 0],
        compare({"ours": model}, CV, y, scoring=score).iloc[0, 0],
        compare(
            PanelForecaster(model).cross_validate(frame, 2, 1, score.alpha), scoring=score
        ).iloc[0, 0],
    ]
    assert_allclose(found, interval_form(y[60:], law.ppf).mean(axis=None))


def test_rivals_get_no_codes_for_a_missing_value():
    models = {"ours": RMINARForecaster(), "mean": NaiveForecaster("mean")}
    is_missing = BUSY.index % 50 == 7
    expected = compare(models, LONG_CV, BUSY.mask(is_missing))
    with pytest.warns(UserWarning, match="code for a missing value"):
        found = compare(models, LONG_CV, BUSY.mask(is_missing, -999))
    pd.testing.assert_frame_equal(found.drop(columns="time"), expected.drop(columns="time"))
