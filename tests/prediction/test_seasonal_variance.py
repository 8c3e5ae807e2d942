"""Forecasts of signed data follow a clear season in the size of the residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import RMINARForecaster

SD = np.array([3, 3, 10, 30, 10, 5])


def flows(sd=SD, cycles=400, n_series=1):
    sd = np.tile(sd, cycles)[:, None]
    return pd.DataFrame(np.random.default_rng(0).normal(0, sd, (len(sd), n_series)).round())


@pytest.mark.parametrize("options", [{}, {"variance": "garch"}, {"distribution": "empirical"}])
def test_variances_paths_and_totals_have_the_season(options):
    model = RMINARForecaster(sp=6, random_state=0, **options).fit(flows())
    var = np.ravel(model.predict_var(12))
    assert_allclose(np.sqrt(var), np.tile(SD, 2), rtol=0.15)
    assert_allclose(np.ravel(model.predict_quantiles(6, alpha=0.95)), 1.645 * SD, rtol=0.2, atol=1)
    paths = np.asarray(model.sample_paths(12, 4000))
    assert_allclose(paths.var(axis=0), var, rtol=0.15)
    assert_allclose(paths.sum(axis=1).var(), np.ravel(model.predict_total(12).var()), rtol=0.15)
    assert "residuals has a season" in str(model.summary())


def test_the_estimates_and_plug_in_forecasts_stay():
    plain = RMINARForecaster(sp=6, parameter_uncertainty=False).fit(flows())
    assert_allclose(RMINARForecaster(sp=6).fit(flows()).params_, plain.params_)
    assert_allclose(plain.predict_var(6), np.mean(SD**2), rtol=0.1)


def test_a_steady_variance_gets_no_season():
    var = RMINARForecaster(0, sp=6).fit(flows([5] * 6, 30, 200)).predict_var(6)
    assert (var.max() > 1.01 * var.min()).mean() < 0.02


def test_a_series_has_its_own_season_in_a_ragged_panel_and_after_loading(tmp_path):
    y = flows(cycles=50)[0]
    series = {"counts": y.abs(), "early": y[:-4], "late": y[7:].mask(y.index[7:] % 50 == 0)}
    model = RMINARForecaster(sp=6).fit(pd.concat(series).to_frame())
    model.save(tmp_path / "model")
    var = RMINARForecaster.load_from_path(tmp_path / "model.zip").predict_var(6)
    for name, own in series.items():
        assert_allclose(var.loc[name], RMINARForecaster(sp=6).fit(own).predict_var(6), rtol=1e-6)
