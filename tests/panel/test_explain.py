import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.effects import WEEK, catalogue, scored
from sk_rminar import DirectRMINARForecaster, INGARCHForecaster, RMINARForecaster, plotting
from sk_rminar._fit import explanation
from sk_rminar.panel import PanelForecaster

pytestmark = pytest.mark.filterwarnings("ignore:.*(an outlier|times the largest value)")

SALES = catalogue(0, 140, 30.0, 0.1, 12)[0]
PLAN = (
    SALES[SALES["ds"] > "2023-05-14"]
    .assign(ds=lambda f: f["ds"] + pd.Timedelta(days=7))
    .drop(columns="y")
)
PARTS = ["level", "season", "promo", "price"]


@pytest.mark.parametrize("library", ["polars", "dask.dataframe"])
def test_every_kind_of_frame_and_size_of_block_gives_the_same(library, monkeypatch):
    module = pytest.importorskip(library)
    model = PanelForecaster(DirectRMINARForecaster()).fit(SALES)
    expected = [model.explain(7, PLAN), model.effects()]
    assert list(expected[0]) == ["unique_id", "ds", *PARTS, "mean"]
    assert list(expected[1]) == [
        "unique_id",
        "input",
        "change",
        "factor",
        "lower",
        "upper",
        "carryover",
    ]
    assert_allclose(expected[0][PARTS].prod(axis=1), model.predict(7, X_future=PLAN)["mean"])
    monkeypatch.setattr(explanation, "_VALUES_AT_ONCE", 3000)
    is_polars = library == "polars"
    model.fit(module.from_pandas(SALES) if is_polars else module.from_pandas(SALES, npartitions=3))
    plotting.plot_explanation(model, 7, PLAN, series=3)
    for found, table in zip([model.explain(7, PLAN), model.effects()], expected, strict=True):
        found = found.to_pandas() if is_polars else found.compute()
        found = found.sort_values("unique_id", kind="stable")
        assert list(found) == list(table)
        assert_allclose(found.select_dtypes(float), table.select_dtypes(float), rtol=1e-5)


@pytest.mark.parametrize(
    "forecaster",
    [RMINARForecaster(sp=7), INGARCHForecaster(sp=7, link="log"), DirectRMINARForecaster()],
)
def test_a_new_item_and_an_earlier_origin(forecaster):
    model = PanelForecaster(forecaster).fit(SALES)
    model.update(SALES.tail(2).assign(unique_id=99, y=0))
    plan = pd.concat([PLAN, PLAN.tail(7).assign(unique_id=99)])
    for origin in ("2023-05-10", None):
        table = model.explain(7, plan, origin)
        assert_allclose(table[PARTS].prod(axis=1), model.predict(7, None, plan, origin)["mean"])
    week = np.exp(WEEK) / np.exp(WEEK).mean()
    assert_allclose(table.loc[table["unique_id"] == 99, "season"], week, rtol=0.12)
    assert len(model.effects()) == 2 * 13


@pytest.mark.parametrize(
    "model", [DirectRMINARForecaster(), RMINARForecaster(sp=7, pooling="global")]
)
def test_the_intervals_hold_the_truth_for_unlike_items_too(model):
    table = pd.concat([scored(model, seed, (196, 10.0, 0.1), 40) for seed in range(4)])
    assert set(zip(table["input"], table["change"], strict=True)) == {
        ("promo", "0 to 1"),
        ("price", "-10%"),
    }
    assert table.groupby("input")["holds"].mean().min() >= 0.9
    assert table.loc[table["unlike"], "holds"].mean() >= 0.9
    assert table["ratio"].median() < 1.6


@pytest.mark.parametrize("forecaster", [RMINARForecaster(p=0, sp=7), DirectRMINARForecaster()])
def test_the_factor_is_what_the_forecast_does(forecaster):
    model = PanelForecaster(forecaster, regressors=["promo"]).fit(SALES)
    off = model.explain(7, PLAN.assign(promo=0))
    logs = 0
    for day in PLAN["ds"].unique():  # the direct model's effect may differ by weekday
        on = model.explain(7, PLAN.assign(promo=1 * (PLAN["ds"] == day)))
        assert_allclose(on[["level", "season"]], off[["level", "season"]], rtol=1e-4)
        logs += np.log(on["mean"] / off["mean"])[on["ds"] == day].to_numpy()
    assert_allclose(model.effects()["factor"], np.exp(logs / 7), rtol=0.03)
    assert (model.effects(0.5)["upper"] <= model.effects()["upper"]).all()


@pytest.mark.parametrize("forecaster", [RMINARForecaster(), DirectRMINARForecaster()])
def test_signed_items_get_amounts_and_no_regressor_gives_no_rows(forecaster):
    rng = np.random.default_rng(0)
    heat = rng.uniform(-12, 12, 300)
    frame = pd.DataFrame(
        {"unique_id": "a", "ds": range(300), "y": 0.3 * heat + rng.normal(size=300)}
    )
    row = PanelForecaster(forecaster).fit(frame.assign(heat=heat)).effects().iloc[0]
    assert row["change"] == "+10"
    assert 2.5 < row["lower"] < 3 < row["upper"] < 3.5
    assert PanelForecaster(forecaster).fit(frame).effects().shape == (0, 7)


def test_one_price_of_zero_does_not_change_the_question():
    sales = SALES.assign(price=SALES["price"].mask(SALES.index == 5, 0.0))
    assert set(PanelForecaster(DirectRMINARForecaster()).fit(sales).effects()["change"]) == {
        "0 to 1",
        "-10%",
    }


@pytest.mark.parametrize("forecaster", [RMINARForecaster(p=0), DirectRMINARForecaster()])
def test_sales_by_weight_get_factors(forecaster):
    rng = np.random.default_rng(0)
    promo = 1 * (rng.random(300) < 0.2)
    frame = pd.DataFrame({"unique_id": "a", "ds": range(300), "promo": promo})
    model = PanelForecaster(forecaster).fit(frame.assign(y=rng.gamma(100, 0.1, 300) * 2**promo))
    table = model.explain(1, pd.DataFrame({"ds": [300], "promo": [1]}))
    assert_allclose(table.iloc[0, 2:].astype(float), [10, 1, 2, 20], rtol=0.06)
    assert_allclose(model.effects()[["factor", "lower", "upper"]], 2, rtol=0.1)


def test_an_added_item_has_the_uplift_of_its_category():
    frame = catalogue(1, 140, 30.0, 0.0, 30)[0].query("unique_id >= 5").drop(columns="price")
    is_beer = frame["unique_id"] % 2 == 0
    frame = frame.assign(
        kind=np.where(is_beer, "beer", "pen"), y=frame["y"] * (1 + is_beer * frame["promo"])
    )
    model = PanelForecaster(DirectRMINARForecaster(), static_cols=["kind"]).fit(frame)
    model.add_items(pd.DataFrame({"unique_id": [100, 101], "kind": ["beer", "pen"]}))
    plan = pd.DataFrame({"ds": PLAN["ds"].unique(), "promo": [0, 0, 1, 0, 0, 0, 0]})
    table = model.explain(7, plan)
    assert_allclose(table[PARTS[:3]].prod(axis=1), model.predict(7, X_future=plan)["mean"])
    assert_allclose(table["promo"].iloc[[-12, -5]], [3.2, 1.6], rtol=0.15)
    assert_allclose(model.effects()["factor"].iloc[-2:], [3.2, 1.6], rtol=0.15)
