"""Alerts find known changes, and next to nothing else."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar._forecast import surprise
from sk_rminar._forecast.law import Law
from sk_rminar.panel import PanelForecaster, _alerts
from tests.panel.catalogues import DAYS, days, item, rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = ["unique_id", "ds", "y", "mean", "pvalue", "kind"]


def changed(n=40):
    """Items that sell 40 a day, of which the first four change on day 100."""
    mean = np.full((n, 114), 40.0)
    mean[:3, 100] = [130, 4000, 0]
    mean[3, 100:] *= 3
    return rows(np.random.default_rng(0).poisson(mean))


def test_tails_and_discoveries_are_scipys():
    y = np.array([0.0, 3, 9, 60])
    law = Law.of_moments(np.full(4, 4.0), np.full(4, 4.0), *np.ones((2, 4), dtype=bool))
    lower, upper = surprise.tail_probabilities(law, y)
    assert_allclose(lower, stats.poisson.cdf(y, 4))
    assert_allclose(np.log(upper), stats.poisson.logsf(y - 1, 4), rtol=1e-3, atol=1e-12)
    pvalues = np.random.default_rng(0).random(500) ** np.repeat([1, 8], 250)
    wanted = stats.false_discovery_control(pvalues) <= 0.05
    small = pvalues <= 0.05
    assert_array_equal(surprise.discoveries(pvalues[small], 0.05, 500), wanted[small])


@pytest.mark.parametrize(("test", "n"), [(surprise.streak_pvalues, 2), (surprise.drift_pvalues, 7)])
def test_runs_have_their_size_and_a_spike_is_none(test, n):
    scores = np.random.default_rng(0).standard_normal((100_000, n))
    assert 0.006 < np.mean(test(scores) < 0.01) < 0.011
    assert test(np.r_[30, np.full(n - 1, 0.1)]) > 0.1


@pytest.mark.parametrize(
    "forecaster", [RMINARForecaster(), DirectRMINARForecaster(), AutoRMINARForecaster()], ids=repr
)
def test_each_kind_is_named_on_its_night(forecaster):
    frame = changed()
    model = PanelForecaster(forecaster).fit(days(frame, 0, 99))
    assert model.alerts_.columns.tolist() == COLUMNS and model.alerts_.empty
    forecast = model.predict(1)
    found = model.update(days(frame, 100, 100), refit="params").alerts_
    assert found["kind"].tolist() == ["spike", "typo", "zero", "spike"]
    assert_frame_equal(found[COLUMNS[:3]], days(frame, 100, 100)[:4].reset_index(drop=True), False)
    assert_allclose(found["mean"], forecast["mean"][:4])
    assert model.update(days(frame, 100, 100)).alerts_.empty  # nothing is new


def test_quiet_nights_on_a_large_catalogue_and_an_item_that_triples():
    rng = np.random.default_rng(0)
    mean = rng.lognormal(0, 2, (30_000, 1)) * np.ones(104)  # some have never sold
    mean[0] = 15
    mean[0, 102:] = 45
    frame = rows(rng.poisson(mean))
    model = PanelForecaster(RMINARForecaster()).fit(days(frame, 0, 99))
    nights = [set(model.update(days(frame, k, k)).alerts_["unique_id"]) for k in range(100, 104)]
    assert "i00" in nights[2] | nights[3] and len(set().union(*nights)) <= 2


@pytest.mark.parametrize("library", ["pandas", "polars", "dask"])
def test_a_run_is_followed_across_nights_and_files(library, tmp_path, monkeypatch):
    convert = {"pandas": lambda f: f, "dask": lambda f: dd.from_pandas(f, 2)}.get(library)
    convert = convert or pytest.importorskip("polars").from_pandas
    y = np.random.default_rng(0).poisson(100, (3, 110))
    y[1, 100:] = 118  # under two standard deviations
    frame = rows(y)
    model = PanelForecaster(RMINARForecaster(p=0))
    wanted = model.fit(days(frame, 0, 99)).update(days(frame, 100, 109)).alerts_
    assert set(wanted["kind"]) == {"run above"} and set(wanted["unique_id"]) == {"i01"}
    monkeypatch.setattr(_alerts, "_CELLS_AT_ONCE", 20)
    with dask.config.set(scheduler="sync"):
        model.fit(convert(days(frame, 0, 99))).update(convert(days(frame, 100, 108)))
        save(model, tmp_path / "model")
        loaded = load(tmp_path / "model")
        assert_frame_equal(loaded.alerts_, model.alerts_)
        found = loaded.update(convert(days(frame, 109, 109))).alerts_
    assert_frame_equal(found, wanted[-1:].reset_index(drop=True), check_dtype=False, atol=0)


def test_what_is_known_beforehand_is_no_surprise():
    rng = np.random.default_rng(0)
    promo = rng.random((4, 101)) < 0.2
    promo[:, 100] = [True, False, False, False]
    frame = rows(rng.poisson(50 + 150 * promo), promo=promo, stocked=np.ones((4, 101), bool))
    model = PanelForecaster(RMINARForecaster(gaps="zero"), available_col="stocked")
    model.fit(days(frame, 0, 99)).retire("i02")
    tonight = days(frame, 100, 100)[:2].assign(y=[200, 0], stocked=[True, False])
    new = item("new", 100, [900], promo=False, stocked=True)
    found = model.update(pd.concat([tonight, new])).alerts_
    assert found[["unique_id", "ds", "kind"]].to_numpy().tolist() == [["i03", DAYS[100], "zero"]]


@pytest.mark.parametrize("zeros", ["holidays", "sundays", "erratic"])
def test_closed_days_are_no_precedent_for_a_zero_but_frequent_zeros_are(zeros):
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(50, 50 / 400, (30, 366))
    y[:, [40, 89, 150, 151, 270, 300]] = 0
    if zeros == "sundays":
        y[:, 6::7] = 0
    elif zeros == "erratic":
        y[0, :360][rng.random(360) < 0.1] = 0
    y[0, 365] = 0
    frame = rows(y)
    model = PanelForecaster(DirectRMINARForecaster()).fit(days(frame, 0, 364))
    found = model.update(days(frame, 365, 365)).alerts_
    wanted = [] if zeros == "erratic" else [["i00", "zero"]]
    assert found[["unique_id", "kind"]].to_numpy().tolist() == wanted
