"""Prices, labels and dates as people type them give the clean result, or a message with the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sk_rminar import RMINARForecaster
from sk_rminar._data.regressors import Encoder
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, days, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
IS_ON = RNG.random((2, 61)) < 0.3
PRICE = RNG.integers(200, 260, (2, 61)) / 100
FULL = rows(RNG.poisson(50 + 50 * IS_ON), price=PRICE, promo=np.where(IS_ON, "flyer", None))
PAST = days(FULL, 0, 59)
TONIGHT = days(FULL, 60, 60)
PLAN = TONIGHT.drop(columns="y").assign(promo="flyer")


def fit(frame):
    return PanelForecaster(RMINARForecaster(p=0)).fit(frame)


def encoded(cells):
    X = pd.DataFrame({"price": cells})
    return Encoder.learn(X).encode(X)


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["$2.32", "$1,234", "-$3", "$-3", "", None, 0], [2.32, 1234, -3, -3, np.nan, np.nan, 0]),
        (["2,32\xa0€", "1.234,5 €", "1 234,50 €", "€2.32"], [2.32, 1234.5, 1234.5, 2.32]),
        (["£ 2.32", "£1,234.50"], [2.32, 1234.5]),
        (["2.32 USD", "USD 3"], [2.32, 3]),
    ],
)
def test_amounts_of_one_currency_are_numbers(cells, wanted):
    assert_allclose(encoded(cells), np.c_[wanted])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["$1", "$2", "€3", "€4"], "in one currency"),
        (["1.234 €", "2 €", "3 €", "4 €"], "'1.234 €'.*thousands"),
        (["5%", "10%", "15 %", "20%"], "'5%'.*10 or 0.1"),
        (["$1", "$2", "$3", "$4", "call"], "'call'"),
        (["1.5 kg", "2.5 kg", "3.5 kg", "4.5 kg"], "'1.5 kg'"),
    ],
)
def test_doubtful_amounts_are_refused_by_name(cells, cause):
    with pytest.raises(ValueError, match=f"'price' of X looks like numbers.*{cause}"):
        encoded(cells)


@pytest.mark.parametrize(
    "labels", [["$", "$$"], ["$1 off", "$2 off"], ["10%", "20%"], ["EUR", "x"]]
)
def test_labels_with_a_sign_stay_labels(labels):
    assert Encoder.learn(pd.DataFrame({"x": labels})).levels == {"x": labels}


def test_typed_prices_and_labels_give_the_clean_forecast():
    def typed(frame):
        spellings = np.resize(["flyer ", " flyer", "fly\u200ber", "flyer\xa0"], len(frame))
        promo = np.where(frame["promo"].isna(), "\u200b", spellings)
        return frame.assign(price=frame["price"].map("${:.2f}".format), promo=promo)

    model = fit(typed(PAST))
    assert_frame_equal(model.predict(1, X_future=typed(PLAN)), fit(PAST).predict(1, X_future=PLAN))
    model.update(typed(TONIGHT.assign(promo="flyer")))  # with no warning of a new label
    assert set(model.effects()["input"]) == {"price", "promo[flyer]"}


def test_a_constant_amount_becomes_a_regressor_when_it_changes():
    model = fit(PAST.assign(price=np.repeat(["$2", "$3"], 60)))
    with pytest.warns(UserWarning) as caught:
        model.update(TONIGHT.assign(price="$2"))
    assert "first to vary 'price'" in str(caught[0].message)


def test_a_label_in_another_case_is_named():
    with pytest.warns(UserWarning) as caught:
        fit(PAST).update(TONIGHT.assign(promo="Flyer"))
    assert "only in case, such as 'flyer' and 'Flyer'" in str(caught[0].message)
    assert "first to vary 'promo' (new labels: 'Flyer')" in str(caught[1].message)


@pytest.mark.parametrize("spacing", [1, 7])
def test_serial_dates_get_a_warning_and_steps_do_not(spacing):
    steps = spacing * np.arange(60)
    frame = pd.DataFrame({"unique_id": "a", "ds": 45322 - steps, "y": PAST["y"].to_numpy()[:60]})
    with pytest.warns(UserWarning, match="serial dates: 45322 would be 2024-01-31"):
        fit(frame)
    y = frame.set_index("ds")["y"].sort_index()
    with pytest.warns(UserWarning, match="serial dates"):
        RMINARForecaster().fit(y)
    fit(frame.assign(ds=24_990 + steps))
    RMINARForecaster().fit(y.rename_axis("step"))
    RMINARForecaster().fit(y.set_axis(pd.RangeIndex(45_000, 45_060)))


def test_advice_on_a_plan_fits_a_plan():
    model = fit(PAST.drop(columns="price"))
    plan = PLAN.drop(columns="price")
    with pytest.raises(ValueError, match="its step, such as 2024-03-01 or 2024-03-02"):
        model.predict(2, X_future=plan.assign(ds=DAYS[60] + pd.Timedelta(hours=9)))
    with pytest.raises(ValueError, match="Keep one row"):
        model.predict(2, X_future=pd.concat([plan, plan]))
    with pytest.warns(UserWarning) as caught:
        model.reorder_points(1, X_future=plan.assign(ds=DAYS[65]))
    assert "They begin later, at 2024-03-06" in str(caught[0].message)
