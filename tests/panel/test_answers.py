"""One origin, cross-validation, reorder points and totals."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from tqdm import tqdm

from sk_rminar import (
    DirectRMINARForecaster,
    INGARCHForecaster,
    RMINARForecaster,
    _progress,
    laws,
    panel,
)
from sk_rminar.panel import PanelForecaster, _aggregate
from sk_rminar.plotting import plot_panel
from sk_rminar.process import RMINARProcess
from tests.panel.catalogues import DAYS, POOLED, days, item, means, of, rows, sales

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = sales(4, 100)
RAGGED = pd.concat(
    [
        FRAME,
        item("gone", 0, [3, 5] * 15),
        item("slow", 0, [3, 5] * 48),
        item("late", 85, [4, 6, 8] * 5),
    ],
    ignore_index=True,
)
RAGGED["price"] = np.random.default_rng(0).random(len(RAGGED))
PRICES = pd.DataFrame({"ds": DAYS, "price": 0.5})


@pytest.mark.parametrize(
    "forecaster", [POOLED, INGARCHForecaster(link="identity"), DirectRMINARForecaster()], ids=repr
)
def test_one_origin(forecaster):
    model = PanelForecaster(forecaster).fit(RAGGED)
    live = RAGGED[["unique_id"]].drop_duplicates().query("unique_id != 'gone'")
    with pytest.warns(UserWarning, match="'gone'.*stopped"):
        found = model.predict(3, X_future=live.merge(PRICES[100:103], "cross"), origin="2024-04-09")
    assert set(found["ds"]) == set(DAYS[100:103]) and set(found["unique_id"]) == set(
        live["unique_id"]
    )
    assert model.report_["status"]["gone"] == "stopped"
    assert_frame_equal(found, model.predict(3, X_future=PRICES, origin="latest"))
    if not isinstance(forecaster, INGARCHForecaster):  # which keeps the last price up to the origin
        assert_frame_equal(of(found, "slow"), of(model.predict([5, 6, 7], X_future=PRICES), "slow"))
    early = model.predict(2, origin=DAYS[20])
    assert set(early["ds"]) == set(DAYS[21:23]) and "late" not in set(early["unique_id"])
    with pytest.raises(ValueError, match="regressors \\['price'\\]"):
        model.predict(1)
    with pytest.raises(ValueError, match="neither 'latest' nor a time"):
        model.predict(1, origin="soon")


def test_missing_future_regressors_are_refused_or_skipped():
    future = RAGGED[["unique_id"]].drop_duplicates()[1:].merge(PRICES, "cross")
    with pytest.raises(ValueError, match="does not cover.*'i00'"):
        PanelForecaster(POOLED).fit(RAGGED).predict(2, X_future=future)
    with pytest.warns(UserWarning, match="1 series .first 'i00'. are not forecast"):
        found = PanelForecaster(POOLED, errors="skip").fit(RAGGED).predict(2, X_future=future)
    assert found["unique_id"].nunique() == 6


def test_a_table_of_sales_has_zeros_up_to_the_latest_day():
    rng = np.random.default_rng(0)
    promo = rng.random((8, 207)) < 0.2
    y = rng.poisson(0.6 * (1 + 2 * promo))
    y[:, 0] = y[0, 199] = 1
    full = rows(y, promo=promo.astype(int))
    X, past = full.drop(columns="y"), days(full, 0, 199)
    table, zero = past[past["y"] > 0], RMINARForecaster(gaps="zero", pooling="global")
    wanted = PanelForecaster(zero).fit(past).predict(7, X_future=X)
    assert_frame_equal(PanelForecaster(zero).fit(table, X).predict(7, X_future=X), wanted)
    nightly = (
        PanelForecaster(zero).fit(days(table, 0, 190), X).update(days(table, 191, 199), True, X)
    )
    assert_frame_equal(nightly.predict(7, X_future=X), wanted)
    once = panel.forecast(zero.clone().set_params(pooling="local"), table, 7, X_future=X)
    assert_frame_equal(
        of(once, "i00"), of(panel.forecast(RMINARForecaster(), past, 7, X_future=X), "i00")
    )
    with pytest.warns(UserWarning, match="took the regressors of the rows around"):
        carried = PanelForecaster(zero).fit(table).predict(7, X_future=X)
    assert_allclose(carried["mean"].mean(), wanted["mean"].mean(), rtol=0.1)


def slow_sellers(uplift):
    """With promotions of ten days in thirty, and only the rows that have a sale."""
    rng = np.random.default_rng(0)
    promo = (np.arange(360) + rng.integers(30, size=(20, 1))) % 30 < 10
    y = rng.poisson(0.3 * uplift**promo)
    y[:, [0, -1]] = 1
    full = rows(y, promo=promo.astype(int))
    return full[full["y"] > 0], full[full["promo"] == 1].drop(columns="y")


def median_uplift(table, X=None):
    model = PanelForecaster(RMINARForecaster(p=0, gaps="zero", pooling="global"))
    return model.fit(table, X).effects()["factor"].median()


def test_a_table_of_sales_does_not_invent_an_uplift():
    with pytest.warns(UserWarning, match="understates"):
        assert_allclose(median_uplift(slow_sellers(1.0)[0]), 1, atol=0.15)


@pytest.mark.filterwarnings("ignore:In .* series")
def test_the_past_may_be_a_list_of_promotions():
    table, listed = slow_sellers(2.0)
    assert_allclose(median_uplift(table, listed), 2, rtol=0.1)
    with pytest.warns(UserWarning, match=r"\['price'\] are not used"):
        median_uplift(table.assign(price=table.index % 7), listed)


def test_a_date_long_before_all_others_is_refused():
    table = slow_sellers(1.0)[0].drop(columns="promo")
    table.iloc[5, table.columns.get_loc("ds")] -= pd.DateOffset(years=10)
    model = PanelForecaster(RMINARForecaster(gaps="zero"))
    with pytest.raises(ValueError, match="year may be mistyped"):
        model.fit(table)
    assert len(model.set_params(freq="D").fit(table).predict(1)) == 20


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("gaps", ["error", "zero"])
def test_cross_validation_equals_a_loop_that_cannot_see_the_future(refit, gaps):
    frame = RAGGED if gaps == "error" else RAGGED.drop(columns="price").query("y > 3")
    model = PanelForecaster(POOLED.clone().set_params(gaps=gaps))
    found = model.cross_validate(frame, 7, 3, [0.9], refit=refit)
    assert found.columns.tolist() == ["unique_id", "ds", "cutoff", "y", "mean", "q0.9"]
    assert sorted(set(found["cutoff"])) == list(DAYS[[78, 85, 92]]) and not hasattr(
        model, "report_"
    )
    assert set(of(found, "late")["cutoff"]) == set(DAYS[[85, 92]])
    X = (
        frame.drop(columns="y")
        .set_index(["unique_id", "ds"])
        .unstack()
        .ffill(axis=1)
        .stack()
        .reset_index()
        if gaps == "error"
        else None
    )
    for cutoff in (78, 85, 92):
        if refit or cutoff == 78:
            model.fit(days(frame, 0, cutoff))
        else:
            model.update(days(frame, cutoff - 6, cutoff))
        wanted = model.predict(7, [0.9], X, DAYS[cutoff])
        wanted = wanted.merge(
            frame[["unique_id", "ds", "y"]], "inner" if gaps == "error" else "left"
        )
        window = found[found["cutoff"] == DAYS[cutoff]].reset_index(drop=True)
        assert_frame_equal(window[wanted.columns], wanted.fillna(0), check_dtype=False)
    with pytest.raises(ValueError, match="Lower n_windows"):
        model.cross_validate(frame, 7, 15)


@pytest.mark.parametrize("forecaster", [POOLED, DirectRMINARForecaster()], ids=repr)
def test_reorder_points_are_quantiles_of_each_lead_time(forecaster):
    model, twin = PanelForecaster(forecaster).fit(FRAME), forecaster.clone()
    twin.fit(FRAME.set_index(["unique_id", "ds"]))
    lead = pd.Series({"i03": 1, "i01": 7, "i00": 3, "i02": 7, "other": 2})
    service = {"i00": 0.5, "i01": 0.99, "i02": 0.9, "i03": 0.95}
    found = model.reorder_points(lead, service).set_index("unique_id")
    for k, (name, level) in enumerate(service.items()):
        total = twin.predict_total(range(1, lead[name] + 1))
        assert found.loc[name, "reorder_point"] == total.ppf(level).iloc[k, 0]
        assert_allclose(found.loc[name, "mean"], total.mean().iloc[k, 0])
    for arguments, text in [
        ((lead[1:],), "no value for series 'i03'"),
        ((1.5,), "whole"),
        ((2, 95), "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=text):
            model.reorder_points(*arguments)


def test_totals_hold_their_level_and_agree_with_each_other(monkeypatch):
    rng, store = np.random.default_rng(0), np.arange(40) // 20

    def draw(n):
        shock = rng.gamma(16, 1 / 16, (2, n))[store]  # each store has its own good and bad days
        return rng.poisson(means(40, 7).mean(axis=1, keepdims=True) * shock)

    frame = rows(draw(300))
    groups = pd.DataFrame({"unique_id": frame["unique_id"].unique(), "store": store})
    model = PanelForecaster(RMINARForecaster()).fit(frame)
    stores = model.aggregate(groups, 3, [0.05, 0.95])
    everything = model.aggregate(groups[["unique_id"]], 3, [0.05, 0.95])
    assert stores.columns.tolist() == ["store", "ds", "mean", "q0.05", "q0.95"]
    future = draw(5000)
    for table, y in ((stores[:3], future[:20]), (stores[3:], future[20:]), (everything, future)):
        low, high = table[["q0.05", "q0.95"]].mean()
        assert 0.85 < np.mean((low <= y.sum(axis=0)) & (y.sum(axis=0) <= high)) < 0.95
    items = model.predict(3, [0.05, 0.95])
    assert_allclose(everything["mean"], items.groupby("ds")["mean"].sum())
    alone = model.aggregate(groups.assign(store=groups["unique_id"]), 3, [0.05, 0.95])
    assert_allclose(alone[["q0.05", "q0.95"]], items[["q0.05", "q0.95"]], atol=1)
    one = [model.aggregate(g, 3, [0.5], n_paths=1) for g in (groups, groups[["unique_id"]])]
    assert_array_equal(one[0].groupby("ds")["q0.5"].sum(), one[1]["q0.5"])
    monkeypatch.setattr(_aggregate, "_TOTALS_AT_ONCE", 1)
    assert_frame_equal(model.aggregate(groups, 3, [0.05, 0.95]), stores)
    with pytest.raises(ValueError, match="1 id .'x'. that the model does not have"):
        model.aggregate(groups.replace("i00", "x"), 3)
    with pytest.raises(TypeError, match=r"frame\[\['unique_id', 'store'\]\]"):
        model.aggregate("store", 3)


def test_the_grid_draws_the_chosen_items():
    found = panel.forecast(POOLED, FRAME, 5, quantiles=[0.1, 0.9])
    axes = plot_panel(
        FRAME.assign(up=FRAME["y"] > 3), found, ["i02", "i00", "i01"], 30, available_col="up"
    )
    assert [ax.get_title("left") for ax in axes] == ["i02", "i00", "i01"]
    assert_array_equal(axes[0].lines[0].get_ydata(), of(FRAME, "i02")["y"][-30:])
    assert_array_equal(axes[0].lines[-1].get_ydata(), of(found, "i02")["mean"])
    assert len(axes[1].collections) == 1 and len(axes[0].figure.axes) == 3
    drawn = plot_panel(FRAME.query("y > 2"), gaps="zero")[3].lines[0].get_ydata()
    assert_array_equal(drawn, of(FRAME, "i03")["y"].where(lambda y: y > 2, 0))
    windows = PanelForecaster(POOLED).cross_validate(FRAME, 5, 2, level=[80], alias="pooled")
    assert [len(ax.collections) for ax in plot_panel(FRAME, windows)] == [2] * 4
    with pytest.raises(ValueError, match=r"mean_col, among \['pooled', 'rival'\]"):
        plot_panel(FRAME, windows.assign(rival=1.0))
    idle = plot_panel(FRAME[::-1].assign(y=0), found[["unique_id", "ds"]][::-1].assign(mean=0.01))
    assert idle[0].get_title("left") == "i00" and idle[0].get_ylim()[1] >= 1
    with pytest.raises(ValueError, match="no series 'x'"):
        plot_panel(FRAME, ids=["x"])


def test_long_calls_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(_progress, "tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    model = PanelForecaster(RMINARForecaster())
    model.cross_validate(FRAME, 2)
    model.fit(FRAME).reorder_points(2)
    model.aggregate(FRAME[["unique_id"]], 1)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("Cross", "Fitting", "Forecasting", "Reorder", "Adding"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_total_of_one_item_has_its_quantiles_however_heavy_its_tail():
    y = RMINARProcess([stats.nbinom(0.2, 0.05)], laws.poisson(0.1)).simulate(3000, 0)
    y[-1] = 1
    frame = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024", periods=3000), "y": y})
    model = PanelForecaster(RMINARForecaster()).fit(frame)
    own = model.predict(10, [0.1, 0.5, 0.8])
    assert own["mean"].iloc[-1] > 100 * (1 + own["q0.8"].iloc[-1])
    total = model.aggregate(frame[["unique_id"]], 10, [0.1, 0.5, 0.8])
    assert_allclose(total.iloc[:, -3:], own.iloc[:, -3:], atol=1)
