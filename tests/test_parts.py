"""What every effect and every law must do. Each has one line here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from sk_rminar import RMINARForecaster, load, save
from sk_rminar._spec.effects import EFFECTS
from sk_rminar._spec.observations import OBSERVATIONS
from tests.helpers import wide

# By the part's name in its table: the data's frequency, and the parameters that ask for the part.
EFFECT_LINES = {
    "linear_trend": ("D", {"trend": "linear"}),
    "holidays": ("D", {"holidays": "US"}),
    "season": ("D", {"sp": 7}),
    "weekend": ("h", {"sp": [24, 168]}),
}
LAW_LINES = {
    "moment": ("D", {"distribution": "moment"}),
    "structural": ("D", {"distribution": "structural"}),
    "empirical": ("D", {"distribution": "empirical"}),
    "marginal": ("D", {"distribution": "marginal"}),
}
POOLINGS = ("local", "global", "partial")
FH, N_PATHS = [1, 2, 5], 4000


def check_part(kind, freq, options, pooling, folder):
    frame = wide(3, 760).set_axis(pd.date_range("2021-01-01", periods=760, freq=freq))
    model = RMINARForecaster(pooling=pooling, **options).fit(frame[:-5])
    check_estimates(model, kind)
    check_forecasts(model)
    save(model, folder / "model.zip")
    copies = [load(folder / "model.zip"), pickle.loads(pickle.dumps(model))]
    for each in (model, *copies):
        each.update(frame[-5:], update_params=False)
    for copy in copies:
        assert part_of(copy, kind) == part_of(model, kind)
        assert_frame_equal(copy.params_, model.params_, check_exact=True)
        assert_frame_equal(copy.predict(FH), model.predict(FH), check_exact=True)
        assert_array_equal(*(m.sample_paths(FH, 50, series="s0") for m in (copy, model)))


def part_of(model, kind):
    spec = model._fitted.ensemble.members[0].fit.spec
    parts = [part for part in (*spec.effects, spec.observation) if type(part) is kind]
    assert parts, f"these parameters do not ask for {kind.__name__}"
    return parts[0]


def check_estimates(model, kind):
    names, summary = list(part_of(model, kind).names), str(model.summary(series="s0"))
    assert model.fallbacks_.empty
    assert np.isfinite(model.params_[names]).all(axis=None)
    assert not names or model.params_[names].any(axis=None)
    assert all(name in summary for name in ["intercept", *names[:1]])


def check_forecasts(model):
    """The moments, the law, the quantiles, the total and the paths tell one story."""
    mean, var = (method(FH)["s0"].to_numpy() for method in (model.predict, model.predict_var))
    law, paths = model.predict_proba(FH), model.sample_paths(FH, N_PATHS, series="s0")
    assert paths.dtype == np.int64 and paths.min() >= 0
    assert_allclose(law.mean()["s0"], mean, rtol=0.03)
    assert_allclose(paths.mean(axis=0), mean, atol=4 * np.sqrt(var.max() / N_PATHS))
    assert_allclose(paths.var(axis=0), var, rtol=0.25)
    assert_allclose(model.predict_total(FH).mean()["s0"], mean.sum(), rtol=0.03)
    quantiles = model.predict_quantiles(FH, alpha=[0.1, 0.9])["s0"].to_numpy()
    assert_array_equal(quantiles, model.predict_interval(FH, coverage=0.8)["s0"])
    assert_array_equal(quantiles[:, 1], law.ppf(0.9)["s0"])
    assert_allclose(quantiles.T, np.quantile(paths, [0.1, 0.9], axis=0), atol=1)


def test_every_part_has_a_line():
    assert EFFECT_LINES.keys() == EFFECTS.keys()
    assert LAW_LINES.keys() == OBSERVATIONS.keys()


@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("name", EFFECT_LINES)
def test_effect(name, pooling, tmp_path):
    check_part(EFFECTS[name], *EFFECT_LINES[name], pooling, tmp_path)


@pytest.mark.filterwarnings("ignore:1 series use the two-moment law")
@pytest.mark.parametrize("pooling", POOLINGS)
@pytest.mark.parametrize("name", LAW_LINES)
def test_law(name, pooling, tmp_path):
    check_part(OBSERVATIONS[name], *LAW_LINES[name], pooling, tmp_path)
