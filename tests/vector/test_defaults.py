"""What the vector model chooses by itself, and a seeded part of the study in benchmarks/vector.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from benchmarks import vector as study
from sk_rminar import VectorRMINARForecaster, load, save
from tests.vector.data import negbin_network, ring, three

pytestmark = pytest.mark.filterwarnings("ignore:.*outlier")


def quick(*args, **options):
    return VectorRMINARForecaster(*args, tol=0.01, **options)


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (pd.period_range("2020-01-06", periods=208, freq="W"), 52.18),
        (pd.date_range("2010-01", periods=144, freq="MS"), 12),
        (pd.date_range("2020-01-06", periods=150), 7),
    ],
)
def test_a_season_in_the_dates_is_not_taken_for_spread(index, period):
    season = 2 * np.exp(1.5 * np.cos(2 * np.pi * np.arange(len(index)) / period))
    y = negbin_network(ring(20), len(index), 0.3, 0.05, season[:, None]).set_axis(index)
    model, blind = (quick(1, ring(20), sp=sp).fit(y) for sp in ("auto", 1))
    assert abs(model.params_["lag1_neighbours"].mean() - 0.05) < 0.02
    assert blind.params_["lag1_neighbours"].mean() > 0.1
    facts = model.summary().facts
    assert facts["Season"].startswith(f"period {period},")
    assert facts["Variance"] == "negbin, by maximum likelihood"


def test_seasons_of_opposite_phase_are_found_in_signed_data():
    wave = np.outer(3 * np.cos(np.pi * np.arange(96) / 6), [1, -1])
    y = np.random.default_rng(0).normal(wave, 2).round()
    model = quick().fit(pd.DataFrame(y, pd.period_range("2010-01", periods=96, freq="M")))
    assert_allclose(model.params_["season_cos1"], [3, -3], atol=1)
    assert "intercept_var" in model.params_


def test_there_is_no_season_where_none_shows_or_the_sample_is_short():
    weeks = pd.period_range("2020-01-06", periods=300, freq="W")
    season = np.exp(2 + np.cos(2 * np.pi * np.arange(40) / 52))[:, None]
    for y in (three(), negbin_network(ring(3), 40, background=season)):
        facts = quick().fit(y.set_axis(weeks[: len(y)])).summary().facts
        assert facts["Season"] == facts["Trend"] == "none"


def test_a_shared_trend_is_not_taken_for_spread_nor_extrapolated(tmp_path):
    t = np.arange(150)[:, None]
    y = negbin_network(ring(20), 150, 0.3, 0.05, np.exp(0.02 * t + 0.3 * np.cos(np.pi * t / 6)))
    y.index = pd.period_range("2010-01", periods=150, freq="M")
    model = quick(1, ring(20)).fit(y)
    assert_allclose(model.params_["trend"].mean(), 0.02, rtol=0.1)
    assert model.conf_int(series=0).loc["lag1_neighbours"].searchsorted(0.05) == 1
    assert quick(1, ring(20), trend=None).fit(y).params_["lag1_neighbours"].mean() > 0.1
    save(model, tmp_path / "model.zip")
    assert_allclose(*load(tmp_path / "model.zip").predict([48, 96]).to_numpy(), rtol=1e-6)


def test_random_coefficients_are_chosen_where_they_are_true():
    assert quick().fit(three()).params_.equals(quick(variance="free").fit(three()).params_)


def test_a_regressor_can_lower_the_mean():
    X = pd.DataFrame({"law": np.arange(300) >= 150})
    y = negbin_network(ring(3), 300, 0.3, 0.1, np.where(X, 5, 10))
    assert_allclose(quick().fit(y, X).params_["law"], np.log(0.5), atol=0.2)


def test_the_criteria_of_different_orders_cover_the_same_values():
    y = study.shared_counts("overdispersed", 10)
    fits = [quick(p, ring(10), variance="negbin", pooling="global").fit(y) for p in (1, 2, 6)]
    assert fits[0].log_likelihood_ + 100 < fits[2].log_likelihood_
    assert np.argmin([fit.aic_ for fit in fits]) == np.argmin([fit.bic_ for fit in fits]) == 0
    assert_allclose(fits[0].aic_, 2 * 13 - 2 * fits[0].log_likelihood_)


def test_the_allowance_for_the_estimates_fades_without_a_step():
    def widening(n):
        fits = (
            quick(variance="free", parameter_uncertainty=on).fit(three()[:n])
            for on in (True, False)
        )
        return np.divide(*(fit.predict_var([1]).iloc[0, 0] for fit in fits))

    found = [widening(n) for n in (99, 103, 300)]
    assert found[0] > found[1] > found[0] - 0.01 > found[2] > 1.02


@pytest.mark.parametrize("name", ["seasonal", "autocorrelated", "drifting"])
def test_the_test_of_causality_has_its_size_and_power(name):
    y = study.shared_counts(name, 50)
    size = []
    for k in range(0, 50, 2):
        model = quick(variance="negbin").fit(y[[k, k + 1]])
        size += [model.test_causality(*pair).pvalue for pair in ((k, k + 1), (k + 1, k))]
    assert np.mean(np.less(size, 0.05)) <= 0.1 and 0.4 < np.mean(size) < 0.6
    driven = y[[0, 1]].assign(z=y[1] + y[0].shift(fill_value=30) // 2)[[0, "z"]]
    assert quick().fit(driven).test_causality(0, "z").pvalue < 0.01


def test_partial_pooling_gives_an_unusual_series_an_interval_that_holds():
    spread = np.r_[0.3, np.full(39, 0.05)][:, None]
    y = negbin_network(ring(40) * spread, 200, 0.3, 1.0, 3)
    ends = quick(1, ring(40), variance="negbin").fit(y).conf_int(series=0).loc["lag1_neighbours"]
    assert ends["lower"] < 0.3 < ends["upper"]


def test_a_series_own_random_coefficient_on_its_neighbours_has_an_interval_that_holds():
    assert study.network_study("random coefficients", "local", 4)["lag1_neighbours"] >= 0.9


def test_a_shrunken_variance_that_is_low_by_chance_has_an_interval_that_holds():
    y, truth = study.network_sample("random coefficients", "partial", 122)
    model = quick(1, study.lattice(25), variance="free").fit(y)
    upper = [model.conf_int(series=k)["upper"]["lag1_neighbours_var"] for k in y]
    assert np.mean(upper > truth["lag1_neighbours_var"]) > 0.7


@pytest.mark.filterwarnings("ignore:.*explosive")
@pytest.mark.parametrize(
    ("n", "amplitude", "expected"), [(8, 0, [0, 1, 2]), (8, 0.4, [6]), (30, 0, [0, 1, 2])]
)
def test_a_persistent_level_is_seldom_a_season_in_a_short_panel(n, amplitude, expected):
    weeks = pd.period_range("2020", periods=70, freq="W")
    season = amplitude * np.cos(2 * np.pi * np.arange(70) / 52)
    found = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        level = signal.lfilter([0.12], [1, -0.9], rng.normal(size=(n, 120)))[:, 50:]
        y = pd.DataFrame(rng.poisson(30 * np.exp(level + season)).T, weeks)
        found += "season_cos1" in quick(variance="auto" if n == 8 else "negbin").fit(y).params_
    assert found in expected


def test_a_stray_fraction_leaves_the_model_and_the_other_series_as_they_were():
    y = negbin_network(ring(8), 150, background=0.3)
    typo = y.copy()
    typo.iloc[70, 0] += 0.4
    clean, model = (quick(1, ring(8)).fit(own) for own in (y, typo))
    assert_allclose(model.params_, clean.params_, atol=0.01)
    assert_allclose(model.aic_, clean.aic_, atol=1)
    paths = model.sample_paths([1, 2], 200)
    assert paths.min() >= 0 and not (paths[..., 1:] % 1).any()


def test_rates_stay_non_negative_in_any_unit():
    y = negbin_network(ring(8), 150, background=0.3)
    small, large = (quick(1, ring(8)).fit(y * unit) for unit in (0.00137, 1.37))
    assert small.predict_quantiles([1, 2], alpha=0.01).min().min() >= 0
    assert np.isfinite(small.aic_)
    assert_allclose(1000 * small.predict([1, 2]), large.predict([1, 2]), rtol=0.02)


def test_a_signed_series_among_small_counts_is_named():
    y = negbin_network(ring(8), 150, background=0.3)
    y[3] -= 2
    with pytest.warns(UserWarning, match="in the series .*3.*read as signed"):
        quick(1, ring(8)).fit(y)
