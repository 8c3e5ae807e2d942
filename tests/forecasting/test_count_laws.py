"""Counts out of so many, and extra zeros."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sktime.split import ExpandingWindowSplitter

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    evaluation,
    load,
    panel,
    save,
)
from sk_rminar._forecast.count_law import bounded_law
from tests.helpers import central_share, long
from tests.simulated import ingarch, ingarch_means

FH = [1, 2, 5]
MODELS = [
    RMINARForecaster(),
    RMINARForecaster(q=1, variance="level", pooling="global"),
    RMINARForecaster(sp=4, pooling="partial"),
    INARForecaster(),
    INGARCHForecaster(family="negbin", link="log", method="ml"),
    MthINGARCHForecaster(),
    AutoRMINARForecaster(max_p=1),
]


def check_one_story(model, X=None):
    """The mean, the variance, the law, the paths and the total agree."""
    mean, var = (method(FH, X)[0].to_numpy() for method in (model.predict, model.predict_var))
    law, paths = model.predict_proba(FH, X), model.sample_paths(FH, 8000, X, series=0)
    counts = np.arange(max(8 * paths.max(), 30))[:, None]
    chances = np.diff([law.cdf(k)[0] for k in counts[:, 0]], axis=0, prepend=0)
    assert_allclose((counts * chances).sum(axis=0), mean, rtol=0.005)
    assert_allclose(((counts - mean) ** 2 * chances).sum(axis=0), var, rtol=0.12)
    assert_allclose(
        paths.mean(axis=0), mean, atol=4 * np.sqrt(var.max() / 8000) + 0.01 * mean.max()
    )
    assert_allclose(paths.var(axis=0), var, rtol=0.15)
    assert_allclose((paths == 0).mean(axis=0), chances[0], atol=0.03)
    total = model.predict_total(FH, X)
    assert_allclose(total.mean()[0], mean.sum(), rtol=0.005)
    assert_allclose(total.var()[0], paths.sum(axis=1).var(), rtol=0.15)
    return law, paths, total


def check_copies(model, new, folder, X=None):
    save(model, folder / "model.zip")
    copies = [load(folder / "model.zip"), pickle.loads(pickle.dumps(model))]
    found = [
        m.update(new, X, update_params=False).predict_quantiles(FH, X) for m in (model, *copies)
    ]
    assert_frame_equal(found[0], found[1])
    assert_frame_equal(found[0], found[2])


@pytest.mark.parametrize(
    ("n", "a", "b"), [(1, 2, 3), (12, 0.4, 0.3), (200, 30, 0.7), (50_000, 4e3, 9e3)]
)
def test_a_bounded_law_is_scipys_beta_binomial(n, a, b):
    known, levels = stats.betabinom(n, a, b), np.array([0.01, 0.3, 0.5, 0.9, 0.999])
    law = bounded_law(
        np.array([1]), np.array([[1, known.mean(), known.var()]]), np.array([n * 1.0])
    )
    chances, y = known.pmf(np.arange(n + 1)), np.linspace(0, n, 40).round()
    many = law.take(np.zeros(40, dtype=int))
    assert_allclose(many.log_density(y), known.logpmf(y), rtol=1e-7, atol=1e-8)
    assert_allclose(many.cdf(y), chances.cumsum()[y.astype(int)], atol=1e-8)
    assert_array_equal(
        law.quantiles(np.r_[levels, 1])[0], [*chances.cumsum().searchsorted(levels), n]
    )


def test_a_bounded_law_keeps_both_moments_and_leaves_no_count_impossible():
    rng = np.random.default_rng(0)
    n = rng.integers(2, 30, 300) * 1.0
    mean = n * rng.uniform(0.02, 0.98, 300)
    var = np.maximum(mean * (1 - mean / n) * n ** rng.uniform(-0.5, 0.8, 300), 0.26)
    law = bounded_law(np.ones(300, dtype=int), np.column_stack([np.ones(300), mean, var]), n)
    counts = np.arange(32)[:, None]
    chances = np.exp([law.log_density(k) for k in counts])
    assert_array_equal(chances > 0, counts <= n)
    assert_allclose([chances.sum(axis=0), (counts * chances).sum(axis=0)], [np.ones(300), mean])
    assert_allclose(((counts - mean) ** 2 * chances).sum(axis=0), law.var)
    assert np.mean(np.isclose(law.var, var)) > 0.97


@pytest.mark.parametrize("model", [*MODELS, DirectRMINARForecaster()], ids=repr)
def test_nothing_is_above_upper(model, tmp_path):
    frame = ingarch(125, 3, 3, 0.3, 0.35, upper=10)
    model = model.clone().set_params(upper=10).fit(frame[:-5])
    law, paths, total = check_one_story(model)
    assert (
        paths.max() == 10
        and (law.ppf(1.0) == 10).all(axis=None)
        and (law.pmf(11) == 0).all(axis=None)
    )
    assert (total.ppf(1.0) == 30).all(axis=None) and (total.pmf(31) == 0).all(axis=None)
    assert model.predict_quantiles([-3, 0, 1, 9], alpha=[1 - 1e-12]).max(axis=None) == 10
    assert_allclose(model.predict(FH), frame.mean().mean(), atol=1.2)
    assert_allclose(np.diag(model.predict_var(FH, cov=True)[0]), model.predict_var(FH)[0])
    assert "Counts out of" in str(model.summary()) and "Counts out of" in str(model.summary(0))
    check_copies(model, frame[-5:], tmp_path)
    with pytest.raises(ValueError, match=r"\(11 at 125.*above its upper bound of 10"):
        model.update(pd.DataFrame(11, [125], frame.columns), update_params=False)


@pytest.mark.parametrize(
    "model", [INGARCHForecaster(), MODELS[1], MODELS[-1], DirectRMINARForecaster()], ids=repr
)
def test_counts_out_of_a_column_are_shares_of_it(model, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"tests": [*rng.integers(5, 60, 200), 4, 0, 9, 9, 30, *[20] * 5]})
    frame = pd.DataFrame(rng.binomial(X[:202], 0.8, (202, 3)))
    model = model.clone().set_params(upper="tests").fit(frame[:200], X)
    law, paths, total = check_one_story(model, X)
    assert_allclose(model.predict(FH, X)[0], [3.2, 0, 24], rtol=0.05)
    assert_array_equal(law.ppf(1.0)[0], [4, 0, 30])
    assert (paths <= [4, 0, 30]).all() and total.ppf(1.0).max(axis=None) == 34
    with pytest.raises(ValueError, match="future value 2.5"):
        model.predict([1], pd.DataFrame({"tests": [2.5]}, [200]))
    check_copies(model, frame[200:], tmp_path, X)


def test_poisson_ingarch_under_upper_is_the_binomial_model():
    frame = ingarch(1000, 40, 3, 0.3, 0.35, upper=10)
    model = INGARCHForecaster(family="poisson", upper=10, parameter_uncertainty=False).fit(frame)
    assert_allclose(model.params_.mean(), [3, 0.3, 0.35], rtol=0.08)
    assert_allclose(model.stderr_.mean(), model.params_.std(), rtol=0.3)
    mean = ingarch_means(frame[0], *model.params_.loc[0])
    assert_allclose(model.log_likelihood_[0], stats.binom.logpmf(frame[0], 10, mean / 10).sum())
    chance = model.predict([1]).iloc[0, 0] / 10
    assert_allclose(model.predict_proba([1]).pmf(7).iloc[0, 0], stats.binom.pmf(7, 10, chance))
    assert_allclose(model.predict_var([40]).mean(axis=None), frame.var().mean(), rtol=0.03)


@pytest.mark.parametrize("method", ["qml", "ml"])
def test_beta_binomial_dispersion_with_extra_zeros(method):
    rng = np.random.default_rng(0)
    y = pd.Series(stats.betabinom(20, 6, 3).rvs(4000, rng) * (rng.random(4000) > 0.2))
    model = INGARCHForecaster(0, 0, "negbin", upper=20, zero_inflated=True, method=method).fit(y)
    assert_allclose(model.params_, [40 / 3, 1.9 / (40 / 3), 0.2], rtol=0.08)
    chances = [model.predict_proba([1]).pmf(k).iloc[0, 0] for k in range(21)]
    assert_allclose(
        chances, 0.8 * stats.betabinom(20, 6, 3).pmf(range(21)) + 0.2 * np.eye(21)[0], atol=0.012
    )


def test_a_trend_through_the_bound_is_held_below_it_with_a_warning():
    y = pd.Series(np.random.default_rng(0).binomial(50, np.linspace(0.3, 0.9, 100)))
    model = RMINARForecaster(trend="linear", upper=50).fit(y)
    with pytest.warns(UserWarning, match="passes upper"):
        law = model.predict_proba([60])
    assert 48 < law.mean().iloc[0, 0] < 50 and law.pmf(45).iloc[0, 0] > 0 == law.pmf(51).iloc[0, 0]


@pytest.mark.filterwarnings("ignore:In . of 4 series", "ignore:Some forecast")
@pytest.mark.parametrize("options", [{"upper": 3}, {"zero_inflated": True}])
def test_series_that_fall_back_keep_a_law(options):
    frame = pd.DataFrame({0: [3.0] * 40, 1: 0.0, 2: np.nan, 3: [np.nan] * 38 + [1, 3]})
    model = INGARCHForecaster(method="ml", **options).fit(frame)
    assert_allclose(model.predict([2]), [[3, 0, np.nan, 2]], atol=0.06)
    assert_allclose(model.predict_total(FH).mean(), [[9, 0, np.nan, 6]], atol=0.2)
    assert (model.predict_proba([2]).pmf(2)[[0, 1, 3]] > 0).all(axis=None)


@pytest.mark.parametrize("options", [{"upper": 10}, {"zero_inflated": True}])
def test_backtests_and_long_frames_give_the_forecasters_own_laws(options):
    frame, model = ingarch(80, 3, 3, 0.3, 0.35, zeros=0.2, upper=10), INGARCHForecaster(**options)
    cv, score = ExpandingWindowSplitter(1, 78), evaluation.LogScore()
    found = evaluation.backtest(model, cv, frame[0], scoring=score)["test_LogScore"]
    for end in (78, 79):
        law = model.clone().fit(frame[0][:end]).predict_proba([1])
        assert_allclose(found[end - 78], -law.log_pmf(frame[0][end]).iloc[0, 0])
    rows = panel.forecast(model, long(frame), fh=[1], quantiles=[0.999])
    assert_array_equal(
        rows["q0.999"], model.fit(frame).predict_quantiles([1], alpha=[0.999]).iloc[0]
    )


@pytest.mark.filterwarnings("ignore:There is no interval")
@pytest.mark.parametrize(
    "model", [*MODELS[:-1], AutoRMINARForecaster(max_p=0, combine=False)], ids=repr
)
def test_extra_zeros_are_estimated_and_forecast(model, tmp_path):
    frame = ingarch(405, 3, 6, 0.2, 0.2, dispersion=0.05, zeros=0.3)
    model = model.clone().set_params(zero_inflated=True).fit(frame[:-5])
    assert_allclose(model.params_["zero_share"], 0.3, atol=0.06)
    law = check_one_story(model)[0]
    assert_allclose(law.pmf(0), 0.3, atol=0.07)
    assert (law.pmf(1) < law.pmf(6)).all(axis=None)  # a heap at zero, and not just a wide law
    assert (
        "Extra zeros" in str(model.summary(0))
        and model.conf_int(series=0).loc["zero_share"].between(0.2, 0.4).all()
    )
    check_copies(model, frame[-5:], tmp_path)


@pytest.mark.parametrize("method", ["qml", "ml"])
def test_zero_inflated_ingarch_recovers_its_parameters_with_their_errors(method):
    """The mean is so low that most zeros are ordinary ones."""
    frame = ingarch(1501, 30, 0.8, 0.4, 0.2, dispersion=0.2, zeros=0.2)
    model = INGARCHForecaster(
        family="negbin", zero_inflated=True, method=method, parameter_uncertainty=False
    ).fit(frame[:-1])
    assert_allclose(model.params_.mean(), [0.8, 0.4, 0.2, 0.2, 0.2], atol=0.04)
    assert_allclose(model.stderr_.mean(), model.params_.std(), rtol=0.3)
    assert_array_equal(model.coef_[:, 0], model.params_["lag1"])
    assert_allclose(model.implied_moments(0)["variance"], model.predict_var([200]).iloc[0, 0])


def test_zero_inflated_rminar_reports_the_moments_of_its_coefficients():
    rng, y = np.random.default_rng(0), [np.full(30, 5)]
    for _ in range(3000):
        y.append((rng.poisson(6, 30) + rng.poisson(0.3, 30) * y[-1]) * (rng.random(30) > 0.25))
    model = RMINARForecaster(zero_inflated=True).fit(pd.DataFrame(y))
    assert_allclose(model.params_.mean(), [6, 0.3, 6, 0.3, 0.25], rtol=0.06)
    assert_allclose(model.coef_var_[:, 0], model.params_["lag1_var"])


def test_the_log_link_reports_the_intercept_of_the_other_values():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.poisson(8, 3000) * (rng.random(3000) > 0.4))
    model = INGARCHForecaster(0, 0, "poisson", "log", zero_inflated=True).fit(y)
    assert_allclose(model.params_, [np.log(y[y > 0].mean()), (y == 0).mean()], atol=1e-3)
    assert_allclose(model.stderr_, [(8 * 1800) ** -0.5, (0.24 / 3000) ** 0.5], rtol=0.06)


def test_extra_zeros_mend_the_calibration_and_none_are_invented():
    frame = ingarch(201, 300, 6, 0.2, 0.2, zeros=0.3)
    law = INGARCHForecaster(zero_inflated=True).fit(frame[:-1]).predict_proba([1])
    assert abs(central_share(law, frame[-1:], 0.5)[0] - 0.5) < 0.07
    model = INGARCHForecaster(zero_inflated=True).fit(ingarch(200, 1, 6, 0.2, 0.2)[0])
    assert (
        model.params_["zero_share"] == 0
        and 0.01 < model.conf_int().loc["zero_share", "upper"] < 0.03
    )


def test_pretraining_adds_to_the_share_of_zeros():
    model = RMINARForecaster(variance="level", zero_inflated=True)
    frames = [ingarch(200, 10, 6, 0.2, 0, zeros=zeros) for zeros in (0.2, 0.4)]
    at_once = (
        model.clone().set_params(pooling="global").fit(pd.concat(frames, axis=1, ignore_index=True))
    )
    for frame in frames:
        model.pretrain(long(frame).set_index(["unique_id", "ds"]))
    share = model.fit(pd.Series([7, 0, 9])).params_["zero_share"]
    assert_allclose(share, at_once.params_["zero_share"][0], atol=0.02)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (RMINARForecaster(upper=2.5), 0, "whole number from 1"),
        (RMINARForecaster(upper=True), 0, "whole number from 1"),
        (RMINARForecaster(upper=3), 0, "above its upper bound of 3"),
        (DirectRMINARForecaster(upper=3), 0, "above its upper bound of 3"),
        (AutoRMINARForecaster(upper=3), 0, "above its upper bound of 3"),
        (RMINARForecaster(upper="beds"), 0, "upper='beds' must name a column"),
        (DirectRMINARForecaster(upper="beds"), 0, "upper='beds' must name a column"),
        (RMINARForecaster(upper="beds", exposure="hours"), 0, "Leave out exposure"),
        (RMINARForecaster(upper=20), 0.5, "no count"),
        (RMINARForecaster(zero_inflated=True), -9, "no count"),
        (AutoRMINARForecaster(zero_inflated=True), -9, "no count"),
        (RMINARForecaster(zero_inflated="yes"), 0, "not an option"),
        (RMINARForecaster(upper=10, support="real"), 0, "is for counts"),
        (RMINARForecaster(upper=10, distribution="structural"), 0, "No law of the coefficients"),
        (
            RMINARForecaster(zero_inflated=True, distribution="empirical"),
            0,
            "distribution='moment'",
        ),
        (INARForecaster(method="ml", zero_inflated=True), 0, "method='4swls'"),
    ],
)
def test_refusals(model, change, message):
    with pytest.raises(ValueError, match=message):
        model.fit(ingarch(50, 1, 3, 0.3, 0.35, upper=10)[0] + change)


@pytest.mark.parametrize("kind", [DirectRMINARForecaster, AutoRMINARForecaster])
def test_counts_near_a_small_bound_keep_a_binomial_spread(kind):
    y = pd.Series(np.random.default_rng(0).binomial(4, 0.7, 1000))
    assert_allclose(kind(upper=4).fit(y).predict_var([1]), 0.84, rtol=0.35)
