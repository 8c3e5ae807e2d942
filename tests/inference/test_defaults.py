"""A seeded part of ``benchmarks.coverage``: default tests and intervals hold on untidy counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks._counts import DESIGNS, counts
from benchmarks.coverage import (
    FALL,
    FORECASTERS,
    coefficient_rejections,
    forecast_coverage,
    step_rejections,
)
from sk_rminar import INARForecaster, INGARCHForecaster, RMINARForecaster, laws
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("design", DESIGNS)
def test_a_step_without_effect_is_seldom_significant(design):
    """The limits are 2% and 10%, and one and a half standard errors of 400 fits beyond."""
    rates = [step_rejections(kind(), design, 200) for kind in (RMINARForecaster, INGARCHForecaster)]
    assert 0.009 < np.mean(rates) < 0.123


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_fall_is_found_in_overdispersed_counts(name):
    assert step_rejections(FORECASTERS[name](), "overdispersed", 50, FALL) > 0.7


def test_a_season_that_is_left_out_costs_little_power():
    assert step_rejections(RMINARForecaster(), "seasonal", 50, FALL) > 0.7


def test_a_pooled_effect_allows_for_drifting_levels():
    model = RMINARForecaster(variance="level", pooling="global")
    assert np.mean([step_rejections(model, "drifting", 4 + n) for n in range(16)]) < 0.2


def test_the_errors_of_a_series_do_not_depend_on_the_others():
    y = counts("seasonal", 100, 4).astype(float)
    y.iloc[:30, 1] = y.iloc[50:53, 2] = np.nan
    model = RMINARForecaster(trend="linear")
    together = model.fit(y).stderr_
    assert_allclose(together, [model.fit(y[name]).stderr_ for name in y], rtol=1e-5)


@pytest.mark.parametrize("kind", [INARForecaster, INGARCHForecaster])
def test_forecasts_allow_for_overdispersion(kind):
    assert forecast_coverage(kind(), "overdispersed", 100).min() >= 0.9


def test_totals_allow_for_a_drifting_level():
    held = [
        forecast_coverage(RMINARForecaster(parameter_uncertainty=choice), "drifting", 200)[2]
        for choice in (False, "auto")
    ]
    assert held[0] < 0.8 and held[1] > 0.87


@pytest.mark.parametrize(
    ("model", "shift"),
    [
        (RMINARForecaster(0), 0),
        (RMINARForecaster(0), 30),
        (INARForecaster(0), 0),
        (INGARCHForecaster(0, 0, link="log"), 0),
    ],
    ids=repr,
)
def test_the_error_of_an_effect_is_common_to_all_steps(model, shift):
    """After 5 steps under a law, the total of 20 more has 20 + 20²/5 times the variance of one."""
    y = pd.Series(np.random.default_rng(0).poisson(30, 2000) - shift)
    X = pd.DataFrame({"law": np.arange(2020) >= 1995})
    noise = model.clone().set_params(parameter_uncertainty=False).fit(y, X).predict_var([1], X)
    model.fit(y, X)
    paths = np.asarray(model.sample_paths(20, 10_000, X))
    found = [model.predict_var(20, X, cov=True).sum().sum(), paths.sum(axis=1).var()]
    assert_allclose(found, 100 * noise.iloc[0, 0], rtol=0.08)
    assert_allclose(paths.mean(), model.predict(20, X).mean(), atol=0.15)


def test_the_widening_has_no_cliff_at_a_length():
    y = counts("Poisson", 110, 100)

    def ratio(n):
        models = (RMINARForecaster(parameter_uncertainty=choice) for choice in ("auto", False))
        wide, plain = (model.fit(y[:n]).predict_var([12]).to_numpy() for model in models)
        return np.mean(wide / plain)

    assert ratio(101) > 1.03 and abs(ratio(99) - ratio(101)) < 0.01


@pytest.mark.parametrize("name", FORECASTERS)
def test_criteria_do_not_prefer_long_lags(name):
    y = counts("overdispersed", 200, 40).astype(float)
    y.iloc[60::40] = np.nan
    models = [FORECASTERS[name](p).fit(y) for p in (1, 4, [1, 24])]
    for criterion in ("aic_", "bic_"):
        assert np.mean(np.argmin([getattr(m, criterion) for m in models], axis=0) == 0) > 0.5


def test_criteria_find_the_order_of_a_persistent_series():
    process = INARProcess([0.5, 0.4], laws.poisson(3))
    y = pd.DataFrame(process.simulate(200, 0, n_paths=40).T)
    found = 1 + np.argmin([INARForecaster(p).fit(y).bic_ for p in (1, 2, 3, 4)], axis=0)
    assert np.mean(found == 2) > 0.8


@pytest.mark.parametrize("options", [{}, {"errors": "multiplicative"}, {"sp": 12, "q": 1}], ids=str)
def test_a_variance_that_follows_the_level_is_no_random_coefficient(options):
    def rejections(process, n_series):
        y = pd.DataFrame(process.simulate(500, 0, n_paths=n_series).T)
        return coefficient_rejections(RMINARForecaster(**options), y)

    assert rejections(INGARCHProcess(2, [0.5], [], 0.3), 40) <= 0.1
    assert rejections(RMINARProcess([laws.poisson(0.3)], laws.poisson(10)), 20) > 0.8


def test_the_coefficients_test_is_not_timid_on_independent_counts():
    """Under the null the p-values below a half are uniform."""
    y = counts("Poisson", 200, 150)
    model = RMINARForecaster().fit(y)
    assert 0.22 < np.mean([model.test_random_coefficients(i).pvalue < 0.3 for i in y]) < 0.38


def test_the_summary_names_a_unit_root():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.poisson(np.linspace(14, 4, 200)))
    summary = INGARCHForecaster().fit(y).summary()
    assert summary.table.loc[["lag1", "feedback1"], "estimate"].sum() > 0.9999
    assert any("sum to 1, so the level drifts" in note for note in summary.notes)
    assert "Model mean, variance" not in summary.facts
