"""Floors on simulated data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sk_rminar import DirectRMINARForecaster
from sk_rminar._models.direct import training
from sk_rminar._models.direct.model import prior
from tests.direct.data import draw, true_means
from tests.helpers import central_share, stacked
from tools.train_prior.training import held_out_scores, train

DECILES, FH = np.arange(1, 10) / 10, range(1, 15)


def pinball(y, quantiles):
    error = y.to_numpy()[..., None] - np.reshape(quantiles, (*y.shape, -1))
    return np.maximum(DECILES * error, (DECILES - 1) * error).mean()


def loss(model, test):
    return pinball(
        test, model.predict_quantiles(range(1, len(test) + 1), alpha=list(DECILES)).values
    )


@pytest.fixture(scope="module")
def shop():
    means = true_means(300, 214)
    y = draw(means)
    return DirectRMINARForecaster().fit(y[:200]), means, y


def test_the_loss_is_near_that_of_knowing_the_future_means(shop):
    model, means, y = shop
    oracle = stats.poisson.ppf(DECILES, means[200:].to_numpy()[..., None])
    assert loss(model, y[200:]) < 1.16 * pinball(y[200:], oracle)
    assert model.predict(FH).values.sum() == pytest.approx(means[200:].values.sum(), rel=0.02)


def test_intervals_and_totals_are_calibrated(shop):
    model, _, y = shop
    assert 0.77 < central_share(model.predict_proba(FH), y[200:], 0.8).mean() < 0.85
    held = y[200:].sum() <= model.predict_total(FH).ppf(0.95).iloc[0]
    assert 0.92 < held.mean() < 0.99


@pytest.mark.parametrize(("mean", "n", "sp", "slack"), [(5, 200, 1, 0.04), (100, 60, 12, 0.02)])
def test_a_lone_steady_series_does_not_drift(mean, n, sp, slack):
    series = np.random.default_rng(0).poisson(mean, (20, n))
    found = [DirectRMINARForecaster(sp).fit(pd.Series(y)).predict(range(1, 25)) for y in series]
    assert np.mean(found) == pytest.approx(series.mean(), rel=slack)


def test_a_short_line_is_carried_on():
    found = DirectRMINARForecaster().fit(pd.Series(100 + 5 * np.arange(21))).predict([1, 6])
    assert_allclose(found, [205, 230], rtol=0.04)


def echoing(n_series, n, seed):
    """Each value is near the one before the last, which simulated panels never are."""
    noise, log = np.random.default_rng(seed).normal(0, 0.15, (n, n_series)), np.zeros((n, n_series))
    for t in range(n):
        log[t] = noise[t] - 0.9 * log[t - 1]
    return draw(pd.DataFrame(200 * np.exp(log)), seed)


def test_pretraining_teaches_short_series():
    y, model = echoing(30, 21, 0), DirectRMINARForecaster()
    taught = model.clone().pretrain(stacked(echoing(100, 60, 1)))
    losses = [sum(loss(m.fit(y[[i]][:20]), y[[i]][20:]) for i in y) for m in (model, taught)]
    assert losses[1] < 0.85 * losses[0]
    taught.pretrain(stacked(echoing(10, 60, 2)))
    assert taught.prior_.n_values == 110 * 59


def test_errors_that_last_or_are_shared_show_in_the_paths():
    rng = np.random.default_rng(0)
    walk = 0.05 * (rng.normal(size=(200, 12)) + rng.normal(size=(200, 1))).cumsum(axis=0)
    for log, low, high in (walk, 0.35, 0.95), (0 * walk, -0.08, 0.2):
        model = DirectRMINARForecaster().fit(draw(pd.DataFrame(2000 * np.exp(log))))
        paths = np.array([model.sample_paths([5, 6], 3000, series=i) for i in range(12)])
        assert low < stats.spearmanr(paths[0])[0] < high
        between = stats.spearmanr(paths[:, :, 0].T)[0][np.triu_indices(12, 1)]
        assert low * 0.7 < between.mean() < high


def test_the_script_learns_a_prior_like_the_shipped_one():
    shipped, quick, start = (
        held_out_scores(m, 40)[0] for m in (prior(), train(300, 100), train(1, 0))
    )
    assert shipped < quick < start - 0.05


@pytest.mark.parametrize("mean", [50, 800])
def test_rare_bursts_do_not_decide_the_variance_of_a_calm_series(mean):
    series = map(pd.Series, np.random.default_rng(0).poisson(mean, (5, 500)))
    assert (
        0.7 < np.mean([DirectRMINARForecaster().fit(y).predict_var([1]) for y in series]) / mean < 2
    )


def test_a_lumpy_catalogues_total_hardly_depends_on_the_draws_of_fine_tuning(monkeypatch):
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(1.3, 1.3, 200) * rng.lognormal(0, 0.9, (48, 200))
    y = pd.DataFrame((rng.random(sizes.shape) < 0.1) * np.ceil(sizes))
    draw_cells = training.draw_cells
    totals = []
    for seed in range(8):

        def reseeded(values, horizon, most, _, by_size, seed=seed):
            return draw_cells(values, horizon, most, np.random.default_rng(seed), by_size)

        monkeypatch.setattr(training, "draw_cells", reseeded)
        totals.append(DirectRMINARForecaster(sp=12).fit(y).predict(range(1, 13)).sum(axis=1).mean())
    assert np.std(totals) < 0.05 * np.mean(totals)  # 0.07 without oversampling
