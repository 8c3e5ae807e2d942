"""Lone outliers are found, named, and kept out of the recursive forecasts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.split import ExpandingWindowSplitter

from sk_rminar import (
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
)
from sk_rminar._data import outliers
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.outliers import find_outliers
from sk_rminar._forecast.predictive import Request
from sk_rminar.evaluation import backtest
from sk_rminar.panel import PanelForecaster
from tests import reference
from tests.gallery.shapes import SHAPES, WEEK, make
from tests.helpers import long, poisson_process
from tests.panel.catalogues import POOLED

pytestmark = pytest.mark.filterwarnings("ignore:y has .*outlier", "ignore:In .* outlier")

MODELS = [
    RMINARForecaster(),
    INGARCHForecaster(),
    INARForecaster(),
    MthINGARCHForecaster(),
    VectorRMINARForecaster(distribution="marginal"),
]
DAYS = pd.date_range("2022-01-03", periods=200)
SIZE = (200, 364)
T = np.arange(SIZE[1])


def outliers_of(batch):
    stats = series_stats(batch)
    return find_outliers(batch, ~stats.signed, stats.is_integer)


def sales(level=30, seed=0, **values):
    """With the values ``at5=900`` and so on."""
    y = pd.Series(np.random.default_rng(seed).poisson(level, len(DAYS)), DAYS, float)
    for place, value in values.items():
        y.iloc[int(place[2:])] = value
    return y


@pytest.mark.parametrize(
    ("mean", "value"),
    [(30, 150), (5, 50), (30 * WEEK[T % 7], 350), (300, 0), (300, 30), (0.3, 40), (30, 1e12)],
)
@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_lone_value_is_found_wherever_it_is(mean, value, unit):
    rng = np.random.default_rng(0)
    y = rng.poisson(mean, SIZE) * unit
    place = np.r_[0, T[-1], rng.integers(0, len(T), len(y) - 2)]
    y[np.arange(len(y)), place] = value * unit
    found = outliers_of(Batch.from_rows(y))
    is_right = found.position == place[found.window]
    assert is_right.sum() >= 0.95 * len(y)
    assert found.window[is_right][:2].tolist() == [0, 1]
    assert (~is_right).sum() <= 0.02 * len(y)


def test_one_outlier_does_not_hide_the_next():
    y = sales(at100=9999, at110=400, at199=0)
    assert outliers_of(Batch.from_rows(y)).position.tolist() == [100, 110, 199]
    assert RMINARForecaster().fit(y[60:130]).outliers_["n_outliers"].item() == 2


QUIET = {
    "lumpy": lambda rng: (rng.random(SIZE) < 0.2) * np.ceil(rng.lognormal(2, 1.5, SIZE)),
    "geometric": lambda rng: rng.geometric(0.1, SIZE),
    "random coefficients": lambda rng: poisson_process(3, 0.9).simulate(len(T), 0, n_paths=200),
    "monthly peak": lambda rng: rng.poisson(np.where(T % 30 == 3, 200, 10), SIZE),
    "yearly peak": lambda rng: rng.poisson(np.where(T % 52 == 51, 200, 10), SIZE)[:, :104],
    "step of two values": lambda rng: rng.poisson(np.where(T[::-1] < 2, 300, 30), SIZE),
    "ending of two values": lambda rng: rng.poisson(np.where(T[::-1] < 2, 0, 300), SIZE),
    "back after a stock-out": lambda rng: rng.poisson(np.where((T > 300) & (T < 363), 0, 50), SIZE),
    "explosive outbreak": lambda rng: rng.poisson(5 * 4.0 ** np.maximum(T - 360, 0), SIZE),
    "fading burst": lambda rng: rng.poisson(10 + 900 * (T >= 99) * 0.4 ** abs(T - 99), SIZE),
    "signed": lambda rng: rng.normal(size=SIZE),
}


@pytest.mark.parametrize("name", QUIET)
def test_what_a_series_really_does_is_no_outlier(name):
    found = outliers_of(Batch.from_rows(QUIET[name](np.random.default_rng(0))))
    assert len(found.window) <= 0.02 * SIZE[0]


@pytest.mark.parametrize("shape", [name for name in SHAPES if make(name, 0).odd_step is None])
def test_the_gallery_has_no_other_outliers(shape):
    assert not len(outliers_of(Batch.from_rows(make(shape, 0).history.to_numpy().T)).window)


def test_windows_that_share_a_pass_agree_with_those_that_do_not():
    batch = Batch.from_rows(sales(at3=0, at100=900, at101=800, at150=9000))
    lengths = np.arange(len(DAYS)) + 1
    growing = batch.take(np.zeros_like(lengths)).window(0, lengths)
    together = outliers_of(growing)
    assert np.array_equal(together, outliers_of(Batch.join([growing])))
    assert lengths[together.window[together.position == 100]].tolist() == [101]


def test_a_peak_that_recurs_a_year_later_is_no_outlier():
    days = pd.date_range("2021-01-01", periods=730)
    y = pd.Series(np.random.default_rng(0).poisson(30, len(days)), days)
    y[["2021-11-26", "2022-11-25"]] = 400
    assert RMINARForecaster().fit(y).outliers_.empty
    assert RMINARForecaster().fit(y.reset_index(drop=True)).outliers_["n_outliers"].item() == 2


def test_a_value_that_an_input_explains_is_no_outlier():
    y = sales(at150=400)
    X = pd.DataFrame({"promotion": y > 100, "noise": np.random.default_rng(1).normal(size=len(y))})
    assert RMINARForecaster().fit(y, X).outliers_.empty
    assert RMINARForecaster(holidays=[DAYS[150]]).fit(y).outliers_.empty
    assert len(RMINARForecaster(sp=7).fit(y, X[["noise"]]).outliers_) == 1


@pytest.mark.parametrize("model", [*MODELS, DirectRMINARForecaster()], ids=repr)
def test_outliers_are_named_after_fit_and_after_update(model):
    y = sales(at50=9000, at199=400)
    with pytest.warns(UserWarning, match="an outlier, 9000 at 2022-02-22"):
        model = model.clone().fit(y[:-2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.update(y[-2:-1], update_params=False)
    with pytest.warns(UserWarning, match="an outlier, 400 at 2022-07-21"):
        model.update(y[-1:], update_params=False)
    assert model.outliers_.iloc[0].tolist() == [2, DAYS[-1], 400]
    assert "2 outliers, the latest 400" in " ".join(model.summary().notes)


@pytest.mark.parametrize("model", [RMINARForecaster(), POOLED], ids=["local", "pooled"])
def test_a_catalogue_names_outliers_and_keeps_its_reorder_points(model):
    frame = pd.DataFrame({"a": sales(), "b": sales(seed=1, at199=9999), "c": sales(at20=900)})
    with pytest.warns(UserWarning, match=r"1 series \(first 'c'\) it has an outlier"):
        catalogue = PanelForecaster(model).fit(long(frame[:-1]))
    with pytest.warns(UserWarning, match=r"1 series \(first 'b'\) it has an outlier"):
        catalogue.update(long(frame[-1:]))
    report = catalogue.report_
    assert report["n_outliers"].tolist() == [0, 1, 1]
    assert report["last_outlier"].tolist() == [pd.NaT, DAYS[-1], DAYS[20]]
    assert_allclose(report["last_outlier_value"], [np.nan, 9999, 900])
    assert_allclose(catalogue.reorder_points(7)["reorder_point"], 234, rtol=0.06)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("place", [0, 120, 199])
def test_forecasts_are_those_of_a_history_without_the_outlier(model, place):
    wild, blank = (model.clone().fit(sales(**{f"at{place}": v})) for v in (9000, np.nan))
    wild = pickle.loads(pickle.dumps(wild))
    assert_allclose(wild.predict([1, 5]), blank.predict([1, 5]))
    assert_allclose(wild.predict_var([1, 5]), blank.predict_var([1, 5]))


def test_the_estimates_are_the_papers_all_the_same():
    y = poisson_process(30, 0.3).simulate(300, 0).astype(float)
    y[100] = 30_000
    model = RMINARForecaster(max_iter=1).fit(pd.Series(y))
    assert len(model.outliers_) == 1
    assert_allclose(model.params_, np.concatenate(reference.four_stages(y, [1])), atol=1e-8)


def test_a_corrected_value_leaves_no_trace_in_the_forecast():
    model = RMINARForecaster().fit(sales(at120=9000)).update(sales()[120:], update_params=False)
    assert model.outliers_.empty
    assert_allclose(model.predict([1, 9]), 30, rtol=0.05)


def test_a_value_counts_once_the_next_confirms_it():
    y = pd.Series(np.random.default_rng(0).poisson(np.r_[np.linspace(20, 60, 198), 300, 300]), DAYS)
    model = INGARCHForecaster().fit(y[:-2])
    assert model.update(y[-2:-1], update_params=False).predict([1]).item() < 70
    assert model.update(y[-1:], update_params=False).predict([1]).item() > 90
    assert model.outliers_.empty


@pytest.mark.parametrize("model", [MODELS[1], MODELS[-1]], ids=repr)
def test_each_origin_judges_a_value_by_what_was_known_then(model):
    y = pd.DataFrame({"a": sales(np.linspace(20, 60, 200), at195=900, at196=800), "b": sales()})
    model = model.clone().fit(y[:194])
    batch = model.clone().fit(y)._fitted.panel.batch
    known = np.tile(np.arange(195, 200), 2)
    request = Request(batch, np.repeat([0, 1], 5), known, np.ones((10, 1), dtype=np.int64))
    at_once = model._fitted.ensemble.forecast(request).mean().reshape(2, 5).T
    for row, expected in enumerate(at_once, 194):
        model.update(y[row : row + 1], update_params=False)
        assert_allclose(model.predict([1]).iloc[0], expected, rtol=1e-6)


def test_a_backtest_is_not_spoiled_by_an_old_outlier():
    cv = ExpandingWindowSplitter([1, 2], 150, 10)
    wild, clean = (backtest(MODELS[0], cv, y).iloc[:, 0] for y in (sales(at9=9000), sales()))
    assert_allclose(wild.mean(), clean.mean(), rtol=0.05)


@pytest.mark.parametrize("model", [*MODELS, DirectRMINARForecaster()])
def test_a_gross_value_among_few_sales_is_named_and_discounted(model):
    y = pd.Series(np.zeros(72))
    y[5:70:9] = [8, 7, 5, 10, 6, 8, 4, 10]
    blank = model.clone().fit(y.where(y.index < 71)).predict(12).sum()
    y[71] = 335
    found = model.clone().fit(y)
    assert found.outliers_["last_outlier_value"].item() == 335
    assert found.predict(12).sum() == pytest.approx(blank, rel=0.5)


def test_a_large_order_among_very_few_is_no_outlier():
    y = np.zeros(72)
    y[[3, 20, 41, 60]] = 1, 1, 2, 70
    assert not len(outliers_of(Batch.from_rows(y)).window)


def test_a_young_item_that_borrows_ignores_a_typo():
    wide = pd.DataFrame({k: sales(seed=k) for k in range(20)})
    wide.iloc[:-12, 0] = np.nan
    rows = wide.rename_axis("ds").melt(var_name="unique_id", value_name="y", ignore_index=False)
    rows = rows.dropna().reset_index().assign(kind="a")
    rows.loc[10, "y"] = 3000
    model = PanelForecaster(DirectRMINARForecaster(), static_cols=["kind"]).fit(rows)
    assert model.predict(1)["mean"][0] == pytest.approx(30, rel=0.2)


@pytest.mark.parametrize(("before", "n_found"), [([0, 2, 11], 0), ([11, 9, 11], 1)])
def test_the_first_large_count_of_an_outbreak_is_no_outlier(before, n_found):
    y = np.r_[np.random.default_rng(0).poisson(7, 200), before, 85]
    assert len(outliers_of(Batch.from_rows(y)).window) == n_found


def test_a_fit_and_its_forecast_share_one_scan_until_a_value_changes(monkeypatch):
    scans = []
    scan = outliers.scans.lone_outliers
    monkeypatch.setattr(outliers.scans, "lone_outliers", lambda *a: scans.append(1) or scan(*a))
    y = np.random.default_rng(0).poisson(20, 200).astype(float)
    RMINARForecaster().fit(pd.Series(y)).predict([1])
    assert len(scans) == 1
    batch = Batch.from_rows(y)
    flags = np.ones((2, 1), dtype=bool)
    assert not len(find_outliers(batch, *flags).position)
    batch.values[50] = 2000
    assert find_outliers(batch, *flags).position.tolist() == [50]


def prices(place=None, times=10, n=400):
    level = pd.Series(2000 + np.random.default_rng(0).normal(0, 10, n).cumsum())
    return (level * np.where(level.index == place, times, 1)).round()


@pytest.mark.parametrize("place", [5, 200, 398])
@pytest.mark.parametrize("times", [0.1, 10])
@pytest.mark.parametrize("variance", ["free", "garch"])
def test_a_mistyped_level_is_a_pair_of_outliers_among_its_changes(place, times, variance):
    with pytest.warns(UserWarning, match="2 outliers"):
        model = RMINARForecaster(variance=variance).fit(prices(place, times).diff()[1:])
    assert model.predict_var(1).iat[0, 0] == pytest.approx(100, rel=0.25)


def test_a_mistyped_level_is_found_in_relative_and_seasonal_changes():
    assert outliers_of(Batch.from_rows(prices(200).pct_change())).position.tolist() == [200, 201]
    y = prices(200).diff(7).set_axis(pd.date_range("2022", periods=400))[7:]
    assert DirectRMINARForecaster().fit(y).outliers_["n_outliers"].item() == 2


@pytest.mark.parametrize("crash", [[-400, 90, 150], [-100, 100], [-400, 400, -200], [400, 400]])
def test_a_crash_with_a_rebound_stays(crash):
    y = prices().diff()
    y[200 : 200 + len(crash)] = crash
    assert not len(outliers_of(Batch.from_rows(y)).position)
