"""A plan that lists only what is planned gives the forecasts of the full table."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sk_rminar import DirectRMINARForecaster, RMINARForecaster, panel
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, days, rows, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
PROMO = RNG.random((5, 127)) < 0.2
PROMO[:, 119] = True  # the last price is not the regular one
PROMO[0, 120:] = False
REGULAR = np.arange(3.0, 8)[:, None] + np.zeros(127)
RISEN = REGULAR + (np.arange(127) > 110)
COLUMNS = {
    "promo": PROMO.astype(int),
    "open": 1 - PROMO.astype(int),
    "discount": PROMO * RNG.choice([0.1, 0.2, 0.3], PROMO.shape),
    "price": REGULAR * np.where(PROMO, RNG.uniform(0.6, 0.9, PROMO.shape), 1),
    "risen": RISEN * np.where(PROMO, 0.8, 1),
    "label": np.where(PROMO, "display", "none"),
    "blank": np.where(PROMO, "display", None),
    "heat": np.tile(RNG.normal(20, 5, 127), (5, 1)),
    "rain": np.tile(RNG.exponential(3, 127) * (RNG.random(127) < 0.35), (5, 1)),
}
FULL = rows(RNG.poisson(10 * (1 + PROMO)), **COLUMNS)
KEYS = ["unique_id", "ds"]
POOLED = RMINARForecaster(pooling="global")


def tables(*names):
    """The past, the whole future, and its promotions."""
    future = days(FULL, 120, 126)
    past = days(FULL, 0, 119)[[*KEYS, "y", *names]]
    return past, future[[*KEYS, *names]], future[future["promo"] == 1][[*KEYS, *names]]


@pytest.mark.parametrize("names", ["open", "discount", "price", "label", "promo risen"])
def test_the_other_rows_are_ordinary_and_a_warning_says_how(names):
    past, future, plan = tables(*names.split())
    model = PanelForecaster(POOLED).fit(past)
    with pytest.warns(UserWarning, match=f"gives no value.*'{names.split()[-1]}'"):
        assert_frame_equal(model.predict(7, X_future=plan), model.predict(7, X_future=future))


@pytest.mark.parametrize("forecaster", [POOLED, DirectRMINARForecaster()], ids=repr)
@pytest.mark.parametrize("name", ["promo", "blank"])
def test_a_list_of_promotions_needs_no_warning(forecaster, name):
    past, future, plan = tables(name)
    model = PanelForecaster(forecaster).fit(past)
    calls = [
        lambda X: model.predict(7, [0.9], X),
        lambda X: model.reorder_points(5, X_future=X),
        lambda X: model.aggregate(past[["unique_id"]], 7, X_future=X, n_paths=10),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for call in calls:
            assert_frame_equal(call(plan), call(future))
        nothing = model.predict(7, X_future=plan[:0])
    assert nothing["mean"].sum() < 0.95 * model.predict(7, X_future=plan)["mean"].sum()
    for X in (None, plan.assign(ds=plan["ds"] - pd.Timedelta(days=365))):
        with pytest.warns(UserWarning, match="is off"):
            assert_frame_equal(model.predict(7, X_future=X), nothing)


@pytest.mark.parametrize("name", ["heat", "rain"])
def test_the_weather_must_be_given(name):
    past, future, plan = tables("promo", name)
    model = PanelForecaster(POOLED).fit(past)
    with pytest.raises(ValueError, match=f"'{name}'. change from step to step"):
        model.predict(7, X_future=plan)
    weather = future[["ds", name]].drop_duplicates()
    layers = [weather, future[KEYS].assign(promo=0)[:9], plan.drop(columns=name)]
    assert_frame_equal(model.predict(7, X_future=layers), model.predict(7, X_future=future))


def test_mistakes_are_not_taken_for_plans():
    past, future, plan = tables("promo", "price")
    model = PanelForecaster(POOLED).fit(past)
    with pytest.raises(ValueError, match="spells out ordinary times"):
        model.predict(8, X_future=future)
    with pytest.raises(ValueError, match=r"lacks the regressors \['promo'\]"):
        model.predict(7, X_future=plan.rename(columns={"promo": "promotion"}))
    with pytest.raises(ValueError, match="and no others"):
        model.predict(7, X_future=plan.assign(unique_id=plan["unique_id"].str[1:].astype(int)))
    twice = pd.concat([plan, plan[:1]])
    found = PanelForecaster(POOLED, errors="skip").fit(past).predict(7, X_future=twice)
    assert set(past["unique_id"]) - set(found["unique_id"]) == {plan["unique_id"].iloc[0]}


@pytest.mark.parametrize("library", ["pandas", "polars", "dask"])
def test_every_library_reads_a_plan_and_names_its_unknown_ids(library):
    past, future, plan = tables("promo", "price")
    plan = pd.concat([plan, plan[:1].assign(unique_id="launch", ds=DAYS[121])])
    convert = {"pandas": lambda f: f, "dask": lambda f: dd.from_pandas(f, 3)}.get(library)
    convert = convert or pytest.importorskip("polars").from_pandas
    wanted = tidy(PanelForecaster(RMINARForecaster()).fit(past).predict(7, X_future=future))
    calls = [
        lambda X: PanelForecaster(RMINARForecaster()).fit(convert(past)).predict(7, X_future=X),
        lambda X: panel.forecast(RMINARForecaster(), convert(past), 7, X_future=X),
    ]
    for call in calls:
        with dask.config.set(scheduler="sync"), pytest.warns(UserWarning, match="'launch'"):
            found = call(convert(plan))
            found = tidy(found.to_pandas() if library == "polars" else found)
        assert_frame_equal(found, wanted, check_dtype=False)
