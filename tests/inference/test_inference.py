import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar.process import INARProcess, RMINARProcess
from tests import reference
from tests.helpers import counts, poisson_process, wide

GEOMETRIC = RMINARProcess([laws.geometric(0.3)], laws.geometric(2))


def rejections(process, ask, n_series=200):
    frame = pd.DataFrame(process.simulate(500, 0, n_paths=n_series).T)
    model = RMINARForecaster().fit(frame)
    return np.mean([ask(model, name).pvalue < 0.05 for name in frame])


@pytest.mark.parametrize(
    ("law", "true", "false"),
    [
        ("poisson", poisson_process(2, 0.3), GEOMETRIC),
        ("geometric", GEOMETRIC, poisson_process(2, 0.3)),
    ],
)
def test_input_tests_have_size_and_power(law, true, false):
    assert 0.01 <= rejections(true, lambda model, name: model.test_inputs(law, name)) <= 0.1
    assert rejections(false, lambda model, name: model.test_inputs(law, name), 50) > 0.8


def test_randomness_test_has_size_and_power():
    assert (
        0.01 <= rejections(poisson_process(4, 0), RMINARForecaster.test_random_coefficients) <= 0.1
    )
    assert rejections(poisson_process(2, 0.3), RMINARForecaster.test_random_coefficients, 30) > 0.9


def test_nb2_dispersion():
    y = pd.Series(RMINARProcess([laws.nb2(0.4, 2)], laws.nb2(3, 2)).simulate(20000, 0))
    found = RMINARForecaster().fit(y).nb2_dispersion()
    assert abs(found.estimate - 0.5) < 3 * found.stderr < 0.15


def test_bootstrap_agrees_with_the_sandwich_inside_the_boundary():
    model = RMINARForecaster(2).fit(counts(5000))
    normal, resampled = model.conf_int(), model.conf_int(method="bootstrap")
    assert_allclose(resampled.diff(axis=1)["upper"], normal.diff(axis=1)["upper"], rtol=0.15)
    assert ((resampled["lower"] < model.params_) & (model.params_ < resampled["upper"])).all()


def test_diagnostics_match_their_definitions():
    y = counts(400)
    model = RMINARForecaster(2).fit(y)
    x, target = reference.lag_matrix(y, [1, 2])
    error = target - x @ model.params_[:3]
    pearson, n = error / np.sqrt(x**2 @ model.params_[3:]), len(error)
    centred = pearson - pearson.mean()
    q = (
        n
        * (n + 2)
        * sum(
            (centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (n - k) for k in range(1, 11)
        )
    )
    top = np.sort(y)[-21:]
    expected = [
        np.abs(error).mean(),
        (error**2).mean(),
        (pearson**2).mean(),
        q,
        stats.chi2.sf(q, 8),
        1 / np.log(top[1:] / top[0]).mean(),
    ]
    assert_allclose(
        model.diagnostics()[
            ["MAR", "MSR", "MSPR", "ljung_box", "ljung_box_pvalue", "tail_index_data"]
        ],
        expected,
    )


@pytest.mark.parametrize(
    "model",
    [
        RMINARForecaster(2, variance="poisson"),
        RMINARForecaster(1, "multiplicative", "poisson"),
        INARForecaster(2, innovation="negbin"),
        INGARCHForecaster(family="negbin"),
        MthINGARCHForecaster(q=0),
    ],
    ids=repr,
)
def test_implied_moments_are_the_far_forecasts_and_those_of_the_process(model):
    model = model.clone().set_params(parameter_uncertainty=False)
    model.fit(pd.Series(INARProcess([0.3, 0.1], laws.nb2(4, 1)).simulate(1000, 0)))
    implied, process = (
        model.implied_moments()[["mean", "variance"]].astype(float),
        model.to_process(),
    )
    assert_allclose(implied, [model.predict([500]).iloc[0], model.predict_var([500]).iloc[0, 0]])
    assert_allclose(implied, [process.mean(), process.variance()])


def test_process_names_the_coefficient_without_a_law():
    with pytest.raises(ValueError, match="lag1: mean .* variance at least"):
        RMINARForecaster().fit(
            pd.Series(INARProcess([0.5], laws.poisson(5)).simulate(500, 0))
        ).to_process()


def test_summary_as_text_and_html():
    model = RMINARForecaster(2).fit(counts())
    for shown in (str(model.summary()), model.summary()._repr_html_()):
        assert all(
            word in shown for word in ("lag2_var", "std err", "MSPR", f"{model.coef_[0]:.4g}")
        )
    panel = RMINARForecaster(2).fit(wide())
    assert "Series" in str(panel.summary()) and "Ljung" in str(panel.summary("s1"))
    assert len(panel.diagnostics()) == 6
