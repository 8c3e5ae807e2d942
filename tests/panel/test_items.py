"""Attributes of items, and items that are added before their first sale."""

from copy import deepcopy

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster
from sk_rminar.panel._hierarchy import Equations, Hierarchy
from tests.panel.catalogues import DAYS, POOLED, days, item, of, rows, sales, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 84
LEVEL = {"beer": 30.0, "pen": 4.0}
UPLIFT = {"beer": 2.5, "pen": 1.2}
WEEKS = {"beer": np.r_[[0.6] * 5, 2, 2], "pen": np.r_[[1.3] * 5, 0.25, 0.25]}
NEW = pd.DataFrame({"unique_id": ["ale", "biro"], "kind": ["beer", "pen"]})
PLAN = pd.DataFrame({"ds": DAYS[N:], "promo": (np.arange(N, len(DAYS)) == N + 2) * 1})


def truth(kind, times, promo):
    return LEVEL[kind] * WEEKS[kind][times.dayofweek] * UPLIFT[kind] ** promo


def catalogue(n=24, promoted=0.15):
    rng = np.random.default_rng(0)
    kinds = np.resize(["beer", "pen"], n)
    promo = (rng.random((n, N)) < promoted) * 1
    promo[:2] = 0  # these two have never been promoted
    mean = np.array([truth(kind, DAYS[:N], own) for kind, own in zip(kinds, promo, strict=True)])
    y = rng.poisson(mean * rng.lognormal(0, 0.15, (n, 1)))
    return rows(y, promo=promo, kind=kinds.repeat(N), shelf=rng.integers(5, size=n).repeat(N))


FRAME = catalogue()


def fit(forecaster, frame=FRAME, static_cols=("kind",)):
    return PanelForecaster(forecaster, static_cols=static_cols).fit(frame)


@pytest.fixture(scope="module")
def fitted():
    return fit(DirectRMINARForecaster())


@pytest.fixture
def model(fitted):
    return deepcopy(fitted)


def week(model):
    return model.predict(7, [0.1, 0.9], PLAN)


@pytest.mark.parametrize(
    "forecaster", [DirectRMINARForecaster(), POOLED, AutoRMINARForecaster(max_p=1)], ids=repr
)
def test_a_new_item_has_its_groups_level_season_and_uplift(forecaster):
    model = fit(forecaster)
    before = week(model)
    found = week(model.add_items(NEW))
    assert_frame_equal(found[found["unique_id"].str[0] == "i"].reset_index(drop=True), before)
    for name, kind in NEW.to_numpy():
        expected = truth(kind, DAYS[N : N + 7], PLAN["promo"][:7])
        assert_allclose(of(found, name)["mean"], expected, rtol=0.2)
        assert_allclose(of(model.effects(), name)["factor"], UPLIFT[kind], rtol=0.15)


def test_an_item_that_was_never_promoted_has_its_groups_uplift(model):
    def uplifts(model):
        off = model.predict([3], X_future=PLAN.assign(promo=0))["mean"]
        return (model.predict([3], X_future=PLAN)["mean"] / off)[:2]

    assert_allclose(uplifts(model), [*UPLIFT.values()], rtol=0.12)
    assert uplifts(fit(DirectRMINARForecaster(), static_cols=None))[1] > 1.3 * UPLIFT["pen"]
    for refit in (False, "params", True):
        again = deepcopy(model).update(days(FRAME, N - 1, N - 1).drop(columns="kind"), refit)
        assert_allclose(uplifts(again), uplifts(model), rtol=0.01)


def test_an_item_follows_the_one_that_it_is_like():
    model = fit(DirectRMINARForecaster(), static_cols=None).retire("i02")
    model.add_items(pd.DataFrame({"unique_id": ["ale", "biro"], "like": ["i02", "i03"]}))
    for refit in (False, True):
        found = week(model.update(days(FRAME, N - 1, N - 1), refit))
        for name, kind in NEW.to_numpy():
            expected = truth(kind, DAYS[N : N + 7], PLAN["promo"][:7])
            assert_allclose(of(found, name)["mean"], expected, rtol=0.5)


def test_a_price_counts_from_the_regular_one():
    rng = np.random.default_rng(0)
    cut = rng.random((8, N)) < 0.15
    price = np.arange(2, 10)[:, None] * np.where(cut, 0.8, 1)
    model = fit(DirectRMINARForecaster(), rows(rng.poisson(20 + 20 * cut), price=price), None)
    items = {"unique_id": ["a", "b"], "like": [None, "i03"], "price": [50, None]}
    plan = pd.DataFrame({"unique_id": ["a", "b"], "ds": DAYS[N], "price": [40, 4]})
    found = model.add_items(pd.DataFrame(items)).predict(2, X_future=plan)
    assert_allclose(found["mean"][:4], [40, 20] * 2, rtol=0.2)


def test_zeros_first_mean_a_late_launch_and_then_a_flop(model):
    before = of(week(model.add_items(NEW)), "ale")["mean"].mean()
    assert (
        of(week(model.update(item("ale", N - 2, [0] * 2, promo=0))), "ale")["mean"].mean()
        > 0.9 * before
    )
    assert of(week(model.update(item("ale", N - 21, [0] * 21, promo=0))), "ale")["mean"].max() < 1


def test_attributes_are_kept_until_there_are_sales():
    frame = FRAME.drop(columns="promo")
    model = fit(RMINARForecaster(p=0), frame.assign(y=0)).update(frame.drop(columns="kind"), True)
    found = model.add_items(NEW).predict(7)
    assert of(found, "ale")["mean"].mean() > 5 * of(found, "biro")["mean"].mean()


def test_a_useless_attribute_changes_little(model):
    other = fit(DirectRMINARForecaster(), static_cols=["kind", "shelf"])
    other.add_items(NEW.assign(shelf=[0, 3]))
    assert_allclose(week(other)["mean"], week(model.add_items(NEW))["mean"], rtol=0.05)


def test_the_hierarchy_finds_the_variances_that_made_the_data():
    rng = np.random.default_rng(0)
    codes = rng.integers(100, size=(2000, 2)) + np.array([0, 100])
    effects = np.r_[rng.normal(0, 1, 100), np.zeros(100)]
    y = effects[codes].sum(axis=1) + rng.normal(0, 0.5, 2000) + rng.normal(0, 0.3, 2000)
    equations = Equations.of_estimates(y[:, None], np.full((2000, 1), 0.3**-2))
    found = Hierarchy.fit(equations, codes, 200)[0]
    assert_allclose(found.between_labels.ravel(), [effects[:100].var(), 0], rtol=0.2, atol=0.005)
    assert_allclose(found.between_items, 0.25, rtol=0.2)
    assert np.std(found.effects.ravel() - effects) < 0.12


def test_the_handover_has_no_jump():
    model = fit(RMINARForecaster(p=0), catalogue(promoted=0).drop(columns="promo"))
    lengths = np.arange(1, 61)
    new = [item(f"n{n:02}", N - n, truth("beer", DAYS[N - n : N], 0) * 2 // 1) for n in lengths]
    found = model.update(pd.concat(new).assign(kind="beer")).predict(7)
    found = found[found["unique_id"].str[0] == "n"]["mean"].to_numpy().reshape(-1, 7)
    assert_allclose(found[6], 2 * truth("beer", DAYS[N : N + 7], 0), rtol=0.15)
    assert np.ptp(found[-1]) == 0  # its own model has no season
    assert np.abs(np.diff(found[6:], axis=0)).max() < 0.1 * found.mean()
    assert model.report_.loc[["n03", "n60"], "status"].tolist() == ["borrowed", "new"]


@pytest.mark.parametrize("gaps", ["error", "zero", "unknown"])
def test_the_wait_for_a_launch_is_neither_zeros_nor_a_stop(gaps):
    frame = FRAME.drop(columns="promo")
    model = fit(RMINARForecaster(p=0, gaps=gaps), days(frame, 0, 34)).add_items(NEW)
    before = of(model.predict(7), "ale")["mean"]
    model.update(days(frame, 35, 76))
    assert_allclose(of(model.predict(7, origin="latest"), "ale")["mean"], before)
    assert model.report_.loc["ale", "reason"].startswith("It was added")
    model.update(pd.concat([days(frame, 77, 83).drop(columns="kind"), item("ale", 82, [55, 65])]))
    assert model.report_.loc[["ale", "biro"], "n_obs"].tolist() == [2, 0]
    assert_allclose(of(model.predict(7), "ale")["mean"], before, rtol=0.2)


def test_added_items_are_ordered_added_up_retired_and_saved(model, tmp_path):
    model.add_items(NEW).add_items(pd.DataFrame({"unique_id": ["twin"], "like": ["i03"]}))
    found = week(model)
    points = of(model.reorder_points(7, 0.9, PLAN), "ale")
    assert_allclose(points["mean"], of(found, "ale")["mean"].sum())
    assert 1.1 < points["reorder_point"][0] / points["mean"][0] < 1.6
    totals = model.aggregate(["kind"], 7, [0.9], PLAN, n_paths=50)
    assert_allclose(totals["mean"].sum(), found["mean"].sum())
    save(model, tmp_path / "model.zip")
    loaded = load(tmp_path / "model.zip")
    assert_frame_equal(week(loaded), found)
    assert_frame_equal(loaded.report_, model.report_)
    assert "ale" not in set(week(loaded.retire("ale"))["unique_id"])
    assert len(of(week(loaded.update(item("ale", N, [20], promo=0))), "ale")) == 7


def test_polars_and_dask_agree_with_pandas(model, tmp_path):
    items = pd.DataFrame(
        {"unique_id": ["ale", "twin"], "kind": ["beer", None], "like": [None, "i03"]}
    )
    expected = tidy(week(model.add_items(items)))
    found = fit(DirectRMINARForecaster(), pl.from_pandas(FRAME)).add_items(pl.from_pandas(items))
    assert_allclose(week(found)["mean"], expected["mean"])
    found = fit(DirectRMINARForecaster(), dd.from_pandas(FRAME, npartitions=3))
    save(found.add_items(dd.from_pandas(items, npartitions=2)), tmp_path / "model")
    assert_allclose(tidy(week(load(tmp_path / "model")))["mean"], expected["mean"], rtol=1e-5)


def test_cross_validation_uses_the_attributes():
    frame = FRAME.drop(columns="promo")
    frame = frame[(frame["unique_id"] != "i00") | (frame["ds"] >= DAYS[N - 9])]
    model = PanelForecaster(RMINARForecaster(p=0), static_cols=["kind"])
    found = of(model.cross_validate(frame, 7, 2, refit=False), "i00")["mean"]
    assert found.max() > 2.5 * found.min()


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (NEW.drop(columns="kind"), "kind"),
        (NEW.assign(unique_id="ale"), "repeats"),
        (NEW.assign(unique_id=["ale", None]), "missing id"),
        (NEW.assign(unique_id=["ale", "i00"]), "already has 1 id .'i00'"),
        (NEW.assign(unique_id=[1, 2]), "Convert them"),
        (NEW.assign(like=["i00", "nothing"]), "1 id .'nothing'"),
    ],
)
def test_bad_items_are_refused(model, items, message):
    with pytest.raises(ValueError, match=message):
        model.add_items(items)
    assert len(model.report_) == 24


def test_other_mistakes_are_named(model):
    for static_cols, message in (("kind", "a list"), (["promo"], "several"), (["size"], "size")):
        with pytest.raises(ValueError, match=message):
            fit(POOLED, static_cols=static_cols)
    with pytest.raises(ValueError, match="add_items"):
        model.predict(1, X_future=PLAN.assign(unique_id="ale"))
    with pytest.warns(UserWarning, match="1 id .'biro'. whose 'kind'"):
        model.add_items(NEW.assign(kind=["beer", "Pen"]))
    with pytest.raises(ValueError, match="whole numbers"):
        fit(POOLED, sales().eval("y = y + 0.5"), None).add_items(NEW[["unique_id"]])


def test_the_explanation_of_a_new_item_is_exact(model):
    model.add_items(NEW).update(item("biro", N - 20, [4, 5] * 10, promo=0))
    found = model.explain(7, X_future=PLAN)
    assert_allclose(found["mean"], week(model)["mean"])
    assert_allclose(found[["level", "season", "promo"]].prod(axis=1), found["mean"])
    ale = of(found, "ale")
    assert_allclose(ale["season"], WEEKS["beer"][DAYS[N : N + 7].dayofweek], rtol=0.1)
    assert_allclose(ale["promo"], UPLIFT["beer"] ** PLAN["promo"][:7], rtol=0.1)


def test_a_copy_of_an_item_that_is_mostly_on_offer_sells_as_it_does_at_each_price():
    rng = np.random.default_rng(0)
    price = np.where(rng.random((8, N)) < 0.3, 3, rng.uniform(1.5, 2.5, (8, N)))
    frame = rows(rng.poisson(1000 / price**3), price=price)
    model = PanelForecaster(DirectRMINARForecaster()).fit(frame)
    model.add_items(pd.DataFrame({"unique_id": ["new"], "like": ["i00"]}))
    plan = pd.DataFrame({"ds": DAYS[N : N + 2], "price": [3, 2]})
    found = of(model.predict(2, X_future=plan), "new")
    assert_allclose(found["mean"], 1000 / plan["price"] ** 3, rtol=0.15)


def test_a_regressor_that_labels_items_is_an_attribute_too():
    rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=60)
    sales = pd.concat(
        pd.DataFrame(
            {"unique_id": f"{kind}{k}", "ds": days, "y": rng.poisson(mean, 60), "kind": kind}
        )
        for kind, mean in {"beer": 40, "pen": 2}.items()
        for k in range(10)
    )
    model = PanelForecaster(DirectRMINARForecaster(), regressors=["kind"]).fit(sales)
    model.update(
        pd.DataFrame({"unique_id": ["a", "b"], "ds": days[-1], "y": 0, "kind": ["beer", "pen"]})
    )
    items = pd.concat([sales, pd.DataFrame({"unique_id": ["a", "b"], "kind": ["beer", "pen"]})])
    plan = items[["unique_id", "kind"]].drop_duplicates().assign(ds=days[-1] + days.freq)
    means = model.predict(1, X_future=plan).set_index("unique_id")["mean"]
    assert 25 < means["a"] < 50 and means["b"] < 5


def test_a_holidays_peak_does_not_raise_the_level_of_an_item_without_a_group():
    rng = np.random.default_rng(0)
    days = pd.date_range("2023-01-02", periods=400, name="ds")
    holidays = days[30::40]
    means = np.outer(np.where(days.isin(holidays), 20, 1), np.r_[10, rng.lognormal(2, 0.8, 20)])
    wide = pd.DataFrame(rng.poisson(means), days).rename_axis(columns="unique_id")
    rows = wide.unstack().rename("y").reset_index()
    is_new = rows["unique_id"] == 0
    model = PanelForecaster(RMINARForecaster(holidays=list(holidays))).fit(rows[~is_new])
    found = model.update(rows[is_new].tail(13)).predict(7)
    assert 7 < found.loc[found["unique_id"] == 0, "mean"].mean() < 14
