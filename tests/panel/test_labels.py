"""Ids and static labels mean the same however they are written, and a plan reaches only its series."""

import warnings
from copy import deepcopy

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from sk_rminar import RMINARForecaster, panel
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, days, item, rows, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
PROMO = (RNG.random((4, 61)) < 0.2) * 1
FULL = rows(
    RNG.poisson(100 * (1 + PROMO)),
    promo=PROMO,
    store=np.repeat([17, 17, 18, 18], 61),
    kind=np.repeat(["a", "b", "a", "b"], 61),
).assign(unique_id=np.repeat(["1", "02", "3", "x"], 61))
PAST = days(FULL, 0, 59)
TONIGHT = days(FULL, 60, 60)
PLAN = pd.DataFrame({"ds": DAYS[60:62], "promo": 1})
MEAN = RMINARForecaster(p=0, gaps="unknown")
LIBRARIES = {
    "pandas": lambda f: f,
    "polars": pl.from_pandas,
    "dask": lambda f: dd.from_pandas(f, 2),
}


def fit(frame, **options):
    return PanelForecaster(MEAN, static_cols=["store", "kind"], **options).fit(frame)


def plain(result):
    result = result.compute() if hasattr(result, "compute") else result
    return result.to_pandas() if isinstance(result, pl.DataFrame) else result


def forecasts(model, X=PLAN[:0]):
    return tidy(plain(model.predict(2, X_future=X)))


@pytest.fixture(scope="module", params=LIBRARIES)
def convert(request):
    with dask.config.set(scheduler="sync"):
        yield LIBRARIES[request.param]


@pytest.fixture(scope="module")
def fitted(convert):
    return fit(convert(PAST))


@pytest.fixture
def model(fitted):
    return deepcopy(fitted)


def test_a_plan_by_labels_is_that_of_their_items(fitted, convert):
    for labels, ids in (({"Store": 17}, ["1", "02"]), ({"store": "18", "kind": "a"}, ["3"])):
        by_id = pd.concat([PLAN.assign(unique_id=own) for own in ids])
        found = forecasts(fitted, convert(PLAN.assign(**labels)))
        assert_frame_equal(found, forecasts(fitted, by_id))
        assert set(found["unique_id"][found["mean"] > 150]) == set(ids)
    with pytest.warns(UserWarning, match="1 group .*'store': 99"):
        forecasts(fitted, convert(PLAN.assign(store=[17, 99])))


def test_a_plan_that_is_not_understood_is_refused(fitted, convert):
    for plan, message in (
        (PLAN.assign(sku="1"), r"does not know its columns \['sku'\]"),
        (PLAN.assign(store=99), "and no others"),
        (PLAN.assign(kind=["a", ""]), "blanks in the static"),
        (PLAN[["ds"]].assign(unique_id="1", note="mailer"), r"has the columns \['note'\]"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.predict(2, X_future=convert(plan))
    with pytest.raises(ValueError, match="'sku'"):
        fitted.predict(2, X_future=PLAN.assign(sku="1").set_index("sku"))
    with pytest.raises(ValueError, match="'store' differs only between series"):
        plain(panel.forecast(MEAN, convert(PAST), 2, X_future=convert(PLAN.assign(store=17))))


def test_a_frame_that_misses_the_horizon_is_named(fitted, convert):
    early = PLAN.assign(unique_id="3", ds=DAYS[:2])
    with pytest.warns(UserWarning, match="1 id .'3'.*within the horizon, 2024-03-01 to 2024-03-02"):
        forecasts(fitted, [PLAN, convert(early)])


def test_ids_that_come_as_numbers_are_the_same_items(model, convert):
    text = TONIGHT.assign(unique_id=["1", "02", "3", "4"])
    wanted = forecasts(deepcopy(model).update(convert(text)))
    assert_frame_equal(forecasts(model.update(convert(text.astype({"unique_id": int})))), wanted)
    assert wanted["unique_id"].nunique() == 5


def test_ids_that_come_as_text_or_fit_several():
    model = fit(PAST.assign(unique_id=np.repeat([1, 2, 3, 4], 60)))
    model.update(TONIGHT.assign(unique_id=list("1235")))
    assert sorted(model.report_.index) == [1, 2, 3, 4, 5]
    model = fit(PAST.replace({"unique_id": {"x": "2"}}))
    with pytest.raises(ValueError, match=r"could be any of \['02', '2'\]"):
        model.update(TONIGHT[:1].assign(unique_id=2))


def totals(model, name):
    return plain(model.aggregate([name], 1, X_future=PLAN[:0], n_paths=5))


def test_an_update_does_not_split_or_blank_a_group(model, convert):
    model.update(convert(TONIGHT[::2].astype({"store": str}).assign(kind=["", " "])))
    assert totals(model, "store")["store"].tolist() == [17, 18]
    assert totals(model, "kind")["kind"].tolist() == ["a", "b"]


def test_an_added_item_without_labels_has_a_blank_group_and_no_false_warning(model, convert):
    with pytest.raises(ValueError, match="Give each item its attributes"):
        model.add_items(convert(pd.DataFrame({"unique_id": ["new"]})))
    model.add_items(convert(pd.DataFrame({"unique_id": ["new"], "store": np.nan, "kind": ""})))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*largest value seen")
        means = forecasts(model).groupby("unique_id")["mean"].first()
        plain(model.explain(1, X_future=PLAN[:0]))
        plain(model.reorder_points(1, X_future=PLAN[:0]))
    assert means["new"] > 50
    for name in ("store", "kind"):
        found = totals(model, name)
        assert found.loc[found[name].isna(), "mean"].tolist() == pytest.approx([means["new"]])


def test_a_blank_cell_is_no_second_label(fitted, convert):
    is_odd = PAST.index == 59
    blank = fit(convert(PAST.assign(kind=PAST["kind"].mask(is_odd))))
    assert_frame_equal(totals(blank, "kind"), totals(fitted, "kind"))
    torn = convert(PAST.assign(kind=PAST["kind"].mask(is_odd, "c")))
    message = "'kind' has several values for 1 id .'1'"
    with pytest.raises(ValueError, match=message):
        fit(torn)
    with pytest.warns(UserWarning, match=message):
        assert len(fit(torn, errors="skip").report_) == 4


@pytest.mark.parametrize("closed", [[5], [5, 6]])
def test_the_first_saturday_is_explained_and_the_advice_works(closed):
    past = item("a", 0, np.full(40, 3))
    past = past[~past["ds"].dt.dayofweek.isin(closed)]
    forecaster = RMINARForecaster(p=0, gaps="zero")
    saturday = item("a", 40, [2])
    with pytest.raises(ValueError, match=r"had no Saturday.*freq='D'"):
        PanelForecaster(forecaster).fit(past).update(saturday)
    model = PanelForecaster(forecaster, freq="D").fit(past).update(saturday)
    assert model.predict(1)["ds"].tolist() == [DAYS[41]]
