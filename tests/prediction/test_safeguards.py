"""Each safeguard must earn its place: on its own case, the forecast scores worse without it."""

import numpy as np
import pandas as pd
import pytest

from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar._models.recursive import learners
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.forecasting import correction, safeguards
from sk_rminar.process import INGARCHProcess, RMINARProcess
from tests.helpers import real_data

AHEAD = 12
DECILES = np.arange(1, 10) / 10
ZEROS = np.zeros(40)


def poisson(mean, length=200):
    return np.random.default_rng(0).poisson(mean, length)


def unchanged(fit, *_):
    return fit


def scores(model, values):
    """The log score and the quantile loss of the last values, forecast from the others."""
    y, fh = pd.Series(values), range(1, AHEAD + 1)
    model = model.clone().fit(y[:-AHEAD])
    errors = y[-AHEAD:].to_numpy()[:, None] - model.predict_quantiles(fh, alpha=DECILES).to_numpy()
    return {
        "log": -model.predict_proba(fh).log_pmf(y[-AHEAD:].to_frame()).to_numpy().mean(),
        "quantile": np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(),
    }


# By safeguard: its module, what replaces it, the model, the data and the score that it mends.
CASES = {
    "of": (
        Floors,
        lambda fit: Floors.none(len(fit)),
        RMINARForecaster(),
        np.r_[ZEROS, 1],
        "log",
    ),
    "raise_intercept": (
        safeguards,
        unchanged,
        INARForecaster(),
        np.r_[9, 5, 3, 1, ZEROS, np.ones(AHEAD)],
        "log",
    ),
    "cap_coef_variance": (
        safeguards,
        unchanged,
        RMINARForecaster(),
        np.r_[poisson(3, 20), 5, 107, 20, poisson(3, 90)],
        "log",
    ),
    "floor_coef_variance": (
        safeguards,
        unchanged,
        RMINARForecaster(),
        np.r_[40, 20, 10, ZEROS, 30, 30, 0, np.zeros(AHEAD - 2)],
        "log",
    ),
    "widening": (
        safeguards,
        lambda fit, *_: np.ones(len(fit)),
        INGARCHForecaster(family="poisson", upper=10_000),  # no law is reshaped under a bound
        np.random.default_rng(0).negative_binomial(3, 0.02, 200),
        "log",
    ),
    "keep_paths_alive": (
        safeguards,
        lambda fit, *_: (fit, np.ones(len(fit))),
        INGARCHForecaster(),
        np.r_[11, 33, poisson(np.minimum(40 * 1.25 ** np.arange(20), 250), 20)],
        "quantile",
    ),
    "repair_laws": (
        safeguards,
        lambda *_: None,
        RMINARForecaster(0),
        poisson(np.where(np.arange(200) % 50 == 9, 2000, 50)),
        "quantile",
    ),
    "temper_dispersion": (
        learners,
        unchanged,
        INGARCHForecaster(),
        np.r_[ZEROS, poisson(100, 100)],
        "quantile",
    ),
    "_without_base": (learners, unchanged, MthINGARCHForecaster(), poisson(0.3, 48), "log"),
    "stabilised": (
        learners,
        unchanged,
        RMINARForecaster(),
        np.r_[ZEROS, 3, 50, ZEROS, 30, ZEROS[:20]],
        "quantile",
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore")
def test_a_safeguard_mends_its_case(name, monkeypatch):
    owner, without, model, values, score = CASES[name]
    monkeypatch.setattr(correction.Shifts, "is_clear", False)  # it would stand in for some
    guarded = scores(model, values)[score]
    monkeypatch.setattr(owner, name, without)
    assert guarded < 0.95 * scores(model, values)[score]


@pytest.mark.parametrize(
    "model", [MthINGARCHForecaster(), RMINARForecaster(errors="multiplicative")]
)
def test_a_multiplicative_model_forecasts_sparse_counts_at_their_mean(model):
    y = pd.DataFrame(poisson(0.5, (36 + AHEAD, 300)))
    with pytest.warns(UserWarning, match="mean is below 1"):
        model = model.clone().fit(y[:36])
    assert model.predict([AHEAD]).to_numpy().mean() == pytest.approx(0.5, rel=0.1)
    low, high = model.predict_total(AHEAD).quantile([0.025, 0.975]).to_numpy().reshape(-1, 2).T
    assert y[36:].sum().between(low, high).mean() > 0.92


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("link", ["identity", "log"])
def test_paths_stay_alive_while_an_epidemic_grows(link):
    y = real_data("panels/covid_nyc", ".csv.gz").filter(like="hosp")
    model = INGARCHForecaster(link=link).fit(y[:10])
    median, high = model.predict_quantiles([14], alpha=[0.5, 0.95]).to_numpy().reshape(-1, 2).T
    assert (median > y.iloc[9] / 10).all()
    assert (high > model.predict([14]).iloc[0]).all()


@pytest.mark.filterwarnings("ignore")
def test_tempered_paths_have_the_exact_moments(monkeypatch):
    model = INGARCHForecaster(random_state=0).fit(pd.Series(CASES["keep_paths_alive"][3][:-AHEAD]))
    assert "temper" in str(model.summary())
    y = INGARCHProcess(5, [0.7], [0.1], dispersion=0.1).simulate(500, 1)
    model.fit(pd.Series(y))
    fh = [1, 2, 6]
    plain = np.ravel(model.predict_var(fh))
    monkeypatch.setattr(safeguards, "keep_paths_alive", lambda fit, *_: (fit, np.array([0.5])))
    var = np.ravel(model.predict_var(fh))
    assert var[0] == plain[0]
    assert var[-1] < 0.7 * plain[-1]
    paths = model.sample_paths(fh, 50_000).reshape(-1, 3)
    assert paths.mean(axis=0) == pytest.approx(model.predict(fh).to_numpy(), rel=0.01)
    assert paths.var(axis=0) == pytest.approx(var, rel=0.04)


@pytest.mark.filterwarnings("ignore")
def test_the_calm_after_a_wave_is_no_heap_at_zero():
    y = real_data("panels/covid_nyc", ".csv.gz")["QN|hosp"]
    for end in (97, 120):
        median = RMINARForecaster().fit(y[:end]).predict_quantiles([14], alpha=[0.5]).iloc[0, 0]
        assert 1 / 3 < median / y[end + 7 : end + 21].median() < 3


@pytest.mark.filterwarnings("ignore")
def test_paths_that_truly_die_out_are_not_tempered():
    process = RMINARProcess([laws.poisson(1.1)], laws.poisson(2))
    part = RMINARForecaster().fit(pd.DataFrame(process.simulate(300, 1, n_paths=100).T))._fitted
    guards = safeguards.Safeguards(part.ensemble.members[0].robust, part.panel.batch)
    assert (guards.lasting_share > 0.9).mean() > 0.95


def test_large_counts_correct_a_variance_that_small_ones_inflated():
    rng = np.random.default_rng(0)
    wave = 150 * np.exp(-(((np.arange(40) - 20) / 8) ** 2))
    calm = np.ones(300)
    for t in range(1, 300):  # each case has a very variable number of offspring
        calm[t] = rng.poisson(0.3 + rng.gamma(0.2 * calm[t - 1], 4))
    y = np.r_[rng.poisson(wave), calm, rng.poisson(wave[:20])]
    model = RMINARForecaster().fit(pd.Series(y))
    assert model.params_["lag1_var"] > 0.5
    assert model.predict_quantiles([1], alpha=[0.5]).iloc[0, 0] > 0.85 * model.predict([1]).iloc[0]


def test_a_spike_does_not_make_the_far_forecast_a_heap_at_zero():
    rng = np.random.default_rng(0)
    y = RMINARProcess([laws.poisson(0.35)], laws.poisson(3)).simulate(500, 0)
    y += rng.poisson(2 + 2 * np.sin(np.arange(500) / 40))
    model = RMINARForecaster().fit(pd.Series(y))
    before = model.predict_quantiles([20], alpha=[0.5, 0.9]).to_numpy()
    model.update(pd.Series([30, 150, 200], range(500, 503)), update_params=False)
    after = model.predict_quantiles([20], alpha=[0.5, 0.9]).to_numpy()
    assert after == pytest.approx(before, rel=0.3)


@pytest.mark.parametrize("n_zeros", [2, 3])
def test_a_few_sudden_zeros_are_no_certain_ending(n_zeros):
    y = np.r_[np.random.default_rng(0).poisson(100, 200), np.zeros(n_zeros)]
    model = RMINARForecaster().fit(pd.Series(y))
    assert model.params_["intercept"] < 1
    assert model.predict([12]).iloc[0] == pytest.approx(100, rel=0.1)
    assert "forecasts use others" in str(model.summary())
