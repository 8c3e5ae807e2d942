"""Rare negative values among counts are returns. Others make a series signed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    RMINARRegressor,
    VectorRMINARForecaster,
)
from sk_rminar._data.batch import Batch, series_stats
from tests import reference
from tests.helpers import counts

RNG = np.random.default_rng(0)
SALES = RNG.poisson(3, 200).astype(float)


def with_values(y, places, value):
    y = y.copy()
    y[places] = value
    return y


RETURNS = {
    "one": with_values(SALES, [50], -1),
    "the last": with_values(SALES, [-1], -2),
    "one of any size": with_values(SALES, [50], -9999),
    "several": with_values(SALES, [9, 50, 51, 120, 170], -3),
    "of the only sale": np.r_[np.zeros(20), 5, 0, -5],
    "of a spare part": with_values(with_values(0 * SALES, [5, 50, 90], 6), [20, 70, 150], -1),
    "among gaps": with_values(with_values(SALES, slice(9), np.nan), [50], -1),
}
SIGNED = {
    "net flow": RNG.poisson(3, 200) - RNG.poisson(1, 200),
    "sparse price changes": with_values(with_values(0 * SALES, [5, 50, 90], 1), [20, 70, 150], -1),
    "a flow that has turned": with_values(SALES, [-3, -2, -1], -2),
    "an account with monthly rent": with_values(SALES, slice(0, None, 30), -85),
    "too short to tell": [3, -1, 2, 5],
    "never positive": np.r_[np.zeros(50), -1],
    "not whole": with_values(SALES + 0.5, [50], -1),
}


@pytest.mark.parametrize("name", RETURNS | SIGNED)
def test_what_is_signed(name):
    assert series_stats(Batch.from_rows((RETURNS | SIGNED)[name])).signed.item() == (name in SIGNED)


@pytest.mark.parametrize(
    "model",
    [
        RMINARForecaster(),
        RMINARForecaster(q=1, sp=7),
        RMINARForecaster(variance="poisson", pooling="partial"),
        INGARCHForecaster(link="log"),
        INARForecaster(method="ml"),
        MthINGARCHForecaster(),
        VectorRMINARForecaster(),
        VectorRMINARForecaster(variance="negbin"),
    ],
    ids=repr,
)
def test_forecasts_read_returns_as_zero(model):
    y = with_values(counts(), [50, 198, 199], -4)
    found, expected = (
        model.clone().fit(own[:-1]).update(own[-1:], update_params=False) for own in (y, y.clip(0))
    )
    assert found.support_ == "counts"
    assert_allclose(found.predict([1]), expected.predict([1]), rtol=1e-6)
    assert_allclose(
        found.predict_interval([1], coverage=0.99), expected.predict_interval([1], coverage=0.99)
    )
    assert np.isfinite(found.log_likelihood_)


def test_the_papers_estimates_take_returns_as_they_are():
    y = with_values(counts(), [50], -4)
    expected = np.concatenate(reference.four_stages(y.to_numpy(float), [1]))
    assert_allclose(RMINARForecaster(max_iter=1).fit(y).params_, expected, atol=1e-8)


@pytest.mark.parametrize("kind", [RMINARForecaster, VectorRMINARForecaster])
def test_an_explicit_support_wins(kind):
    y = pd.Series(RETURNS["one"])
    assert kind(support="integers").fit(y).predict_quantiles([1], alpha=[0.001]).iloc[0, 0] < 0
    with pytest.raises(ValueError, match="negative value"):
        kind(support="counts").fit(y)


def test_an_update_that_makes_a_series_signed_needs_a_refit():
    y = pd.Series(SIGNED["a flow that has turned"])
    model = RMINARForecaster().fit(y[:-3])
    with pytest.raises(ValueError, match="-2 at 199.*outside the support"):
        model.update(y[-3:], update_params=False)
    assert model.update(y[-3:]).support_ == "integers"


def test_the_target_of_a_regression_has_no_returns():
    x = np.arange(100)[:, None] % 20
    y = with_values(40 - 2 * x[:, 0], [19], -1)
    assert RMINARRegressor().fit(x, y).coef_[0] == pytest.approx(-2, abs=0.1)


@pytest.mark.filterwarnings("error:y has .*negative")
def test_returns_are_counted_and_a_large_one_is_warned_of_once():
    y = pd.Series(np.random.default_rng(0).negative_binomial(2, 0.1, 103))
    y[[20, 60, 101]] = [-1, -3, -40]
    model = RMINARForecaster().fit(y[:101])
    assert "2 negative values, the latest -3" in str(model.summary())
    assert "sway" not in str(model.summary())
    with pytest.warns(UserWarning, match='large negative value, -40 .*support="integers"'):
        model.update(y[101:102], update_params=False)
    model.update(y[102:], update_params=False)
    assert "negative" not in str(RMINARForecaster(support="integers").fit(y).summary())
