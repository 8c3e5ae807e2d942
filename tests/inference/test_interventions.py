import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    plotting,
)
from sk_rminar._models.recursive.fitting.rows import linearise
from sk_rminar.interventions import detect, score_test
from sk_rminar.interventions._null_model import Intervention, NullModel
from sk_rminar.interventions._statistics import Candidates, _sums
from tests.helpers import counts, poisson_process, real_data
from tests.simulated import ingarch

TSCOUNT = {"intercept": 2.295700, "lag1": 0.572195, "feedback13": 0.216755}


def campy():
    return real_data("campy").set_index("period")["cases"]


@pytest.mark.parametrize(
    ("times", "delta", "external", "at_tscounts", "at_the_maximum", "negbin"),
    [
        (84, 1, False, 45.3457, 47.3878, 19.4044),
        (100, 0, False, 113.104, 110.671, 40.2816),
        (100, 0.8, False, 101.429, 97.2361, 36.8159),
        (30, 0, False, 0.622204, 0.570865, 0.350823),
        (60, 0.8, False, 0.0485200, 0.052023, None),
        ([84, 100], [1, 0], False, 148.357, 148.072, 54.7931),
        ([84, 100], [1, 0], True, 134.172, 134.411, None),
        (100, 0, True, 96.8462, 95.4759, None),
        (100, 0.8, True, 88.3748, 84.8436, None),
        (84, 1, True, 44.1606, 45.8801, None),
    ],
)
def test_tscounts_statistics(times, delta, external, at_tscounts, at_the_maximum, negbin):
    model = INGARCHForecaster(1, [13], "poisson", "identity", external=external).fit(campy())
    found = [
        score_test(model, times, delta, params=params, robust=False).statistic
        for params in (TSCOUNT, None)
    ]
    assert_allclose(found, [at_tscounts, at_the_maximum], rtol=1e-4)
    if negbin:
        model, params = (
            model.set_params(family="negbin").fit(campy()),
            TSCOUNT | {"dispersion": 0.112389},
        )
        assert_allclose(score_test(model, times, delta, params=params).statistic, negbin, rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_campy_has_a_spike_and_a_step(family):
    found = detect(INGARCHForecaster(1, [13], family, "identity").fit(campy()), robust=False)
    assert found.table[["time", "kind"]].to_numpy().tolist() == [[100, "spike"], [84, "step"]]
    assert found.statistics.idxmax().tolist() == [100, 100, 84] and found.pvalue_left > 0.05


def test_the_statistic_of_a_step_in_independent_counts_is_the_textbooks():
    y = ingarch(100, 1, 5, 0, 0)[0]
    found = score_test(INGARCHForecaster(0, 0).fit(y), 60, robust=False)
    assert_allclose(found.statistic, (y[60:].sum() - 40 * y.mean()) ** 2 / (y.mean() * 40 * 0.6))
    assert (found.df, found.null) == (1, "there is no step at 60")
    simulated = score_test(INGARCHForecaster(0, 0).fit(y), 60, n_boot=999, robust=False)
    assert abs(simulated.pvalue - found.pvalue) < 0.05


@pytest.mark.parametrize(
    ("model", "shift"),
    [
        (INGARCHForecaster(2, [1, 3], sp=4), 0),
        (INGARCHForecaster(link="log", external=True), 0),
        (INGARCHForecaster(trend="damped"), 0),
        (RMINARForecaster(2), 0),
        (RMINARForecaster(q=1, sp=4, variance="level"), 0),
        (RMINARForecaster(q=1), -9),
    ],
    ids=repr,
)
@pytest.mark.parametrize("delta", [0, 0.7, 1])
def test_the_scan_has_the_slopes_of_a_real_regressor(model, shift, delta):
    y = (ingarch(80, 1, 3, 0.3, 0.4)[0] + shift).mask(lambda y: y.index.isin([43, 60]))
    null = NullModel.of(model.fit(y), None, None)
    larger = null.with_interventions([Intervention(40, delta)])
    at = larger.fit.spec.layout.regressors.start
    larger.fit.theta[0], larger.fit.centre[:] = np.insert(null.fit.theta[0], at, 0), 1e-12
    rows, tried = (
        linearise(larger.fit, larger.batch),
        Candidates(np.array([40]), np.array([delta * 1.0]), null.external),
    )
    slopes = _sums(null.fit, null.batch, tried, None, np.ones((1, 80)))[0]
    assert_allclose(slopes[0] * rows.used, rows.slopes[:, at], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "frame"),
    [
        (INGARCHForecaster(link="identity"), ingarch(100, 70, 3, 0.3, 0.3, dispersion=0.1)),
        (RMINARForecaster(), pd.DataFrame(poisson_process(4, 0.3).simulate(100, 0, n_paths=70).T)),
    ],
    ids=["ingarch", "rminar"],
)
@pytest.mark.filterwarnings("ignore:The search stopped", "ignore:In . of 70 series")
def test_false_alarms_are_near_the_level(model, frame):
    model.fit(frame)
    options = {"robust": False, "level": 0.2, "n_boot": 19, "max_interventions": 1}
    assert 0.08 < np.mean([len(detect(model, series=i, **options).table) for i in frame]) < 0.32
    assert (
        0.08
        < np.mean([score_test(model, 70, series=i, robust=False).pvalue < 0.2 for i in frame])
        < 0.32
    )


def test_a_step_at_the_second_value_has_the_statistic_of_any_other():
    model = INGARCHForecaster().fit(ingarch(100, 80, 3, 0.3, 0.3))
    assert (
        0.6
        < np.mean([score_test(model, 1, series=i, robust=False).statistic for i in range(80)])
        < 1.7
    )


def disturbed():
    """A drop, and before it a spike."""
    mean = np.where(np.arange(160) < 100, 30, 15) + 60 * (np.arange(160) == 40)
    return pd.Series(
        np.random.default_rng(0).poisson(mean), pd.period_range("2010-01", periods=160, freq="M")
    )


@pytest.mark.filterwarnings("ignore:X has negative values")
@pytest.mark.parametrize(
    "model",
    [
        INGARCHForecaster(q=0),
        INGARCHForecaster(link="log", family="negbin", external=True),
        INGARCHForecaster(q=0, upper=500, zero_inflated=True),
        INARForecaster(),
        RMINARForecaster(variance="level", pooling="global"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("robust", [True, False])
def test_what_is_found_goes_into_a_new_fit(model, robust):
    y = disturbed()
    before = model.fit(y).params_
    found = pickle.loads(pickle.dumps(detect(model, n_boot=59, robust=robust)))
    table = found.table.sort_values("time")
    assert_allclose(y.index.get_indexer(table["time"]), [40, 100], atol=1)
    assert table["kind"].tolist() == ["spike", "step"]
    assert np.sign(table["effect"]).tolist() == [1, -1] and model.params_.equals(before)
    X = found.regressors(pd.period_range("2010-01", periods=163, freq="M"))
    refit = model.clone().fit(y, X)
    assert_allclose(refit.predict([3], X), 15, rtol=0.12)
    if robust:
        assert (table["lower"] < np.log([3, 0.5])).all() and (
            table["upper"] > np.log([3, 0.5])
        ).all()
    elif getattr(model, "pooling", "local") == "local":
        assert (found.table["effect"].abs() <= np.abs(refit.exog_coef_) + 1e-9).all()
        assert_allclose(
            np.abs(refit.exog_coef_).max(), found.table["effect"].abs().max(), rtol=0.05
        )
        assert_allclose(refit.predict(np.arange(-99, 1)), found.means["after"][60:])


@pytest.mark.filterwarnings("ignore:The model's variance")
def test_limits_on_the_search():
    model = INGARCHForecaster(1, 0, "poisson", "identity").fit(disturbed())
    found = detect(model, 1, slice("2015-01", "2019-12"), n_boot=19)
    assert found.table["kind"].tolist() == ["step"] and found.statistics.shape == (60, 1)
    with pytest.warns(UserWarning, match="stopped after 1"):
        assert len(detect(model, max_interventions=1, n_boot=19).table) == 1
    assert score_test(model, "2013-05", 0, robust=False).pvalue < 1e-9
    auto = AutoRMINARForecaster(sp=1, max_p=1, combine=False).fit(disturbed())
    assert score_test(auto, "2013-05", 0) == score_test(auto.best_forecaster_, "2013-05", 0)


def test_nothing_found_is_an_empty_table():
    found = detect(INGARCHForecaster().fit(ingarch(100, 1, 3, 0.3, 0.3)[0]), level=0.01)
    assert (
        found.table.empty
        and found.regressors().shape == (100, 0)
        and "No interventions" in repr(found)
    )
    assert (found.statistics.max() < found.thresholds).all()
    assert not plotting.plot_interventions(found)[0].texts


def test_the_figure():
    found = detect(INGARCHForecaster(q=0).fit(disturbed()), n_boot=19)
    top, bottom = plotting.plot_interventions(found)
    assert sorted(text.get_text() for text in top.texts) == ["spike", "step"]
    assert_allclose(top.lines[0].get_ydata(), disturbed())
    assert_allclose(bottom.lines[4].get_ydata(), found.statistics[1.0])
    assert bottom.lines[5].get_ydata()[0] == found.thresholds[1.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: score_test(m, 500), "not one of the times of the fit, which run from 0 to 199"),
        (lambda m: score_test(m, []), "times is empty"),
        (lambda m: score_test(m, 50, 1.5), "delta must be between 0 and 1"),
        (lambda m: score_test(m, [50, 60], [0, 1, 1]), "2 times and 3 values"),
        (lambda m: score_test(m, [50, 50]), "cannot be tested"),
        (lambda m: score_test(m, 0), "cannot be tested"),
        (lambda m: score_test(m, 50, params={"lag9": 0.1}), "'lag9' is not an option"),
        (lambda m: score_test(m, 50, params={"lag1": -0.1}), "at least 0"),
        (lambda m: score_test(m, [50, 50], robust=False), "cannot be tested"),
        (lambda m: detect(m, external=True, robust=True), "external is for a test in the"),
        (lambda m: detect(m, n_boot=9), "n_boot of at least 19"),
        (lambda m: detect(m, times=[0]), "Give later times"),
        (lambda m: detect(m.clone().fit(counts() * 0)), "constant"),
        (lambda m: detect(counts()), "fitted forecaster"),
        (lambda m: detect(DirectRMINARForecaster().fit(counts())), "recursive model"),
        (lambda m: detect(VectorRMINARForecaster().fit(counts())), "model of one series"),
        (lambda m: score_test(INGARCHForecaster(1, [13]).fit(counts()), 0), "cannot be tested"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(RMINARForecaster().fit(counts()))


def test_a_variance_that_hides_interventions_is_named():
    model = RMINARForecaster(variance="geometric").fit(ingarch(100, 1, 20, 0.3, 0)[0])
    with pytest.warns(UserWarning, match="will miss most interventions"):
        score_test(model, 50, robust=False)
