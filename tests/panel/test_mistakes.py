"""Rows that must not quietly change a catalogue: returns, wrong years, slipped prices and ids."""

import warnings
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sk_rminar import DirectRMINARForecaster, RMINARForecaster
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, days, item, means, of, rows, sales, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = sales(4, 120)
PAST = days(FRAME, 0, 99)
TONIGHT = days(FRAME, 100, 100)
GONE = item("gone", 0, [4, 6] * 15)


def catalogue(gaps="zero", **options):
    return PanelForecaster(RMINARForecaster(p=0, gaps=gaps), **options)


@pytest.mark.parametrize("gaps", ["zero", "unknown"])
@pytest.mark.parametrize("y", [0, -1, np.nan])
def test_only_a_sale_brings_a_stopped_item_back(gaps, y):
    model = catalogue(gaps).fit(pd.concat([PAST, GONE]))
    for day in (100, 101):
        model.update(pd.concat([days(FRAME, day, day), item("gone", day, [y])]))
        assert model.report_.loc["gone", "status"] == "stopped"
    model.update(pd.concat([days(FRAME, 102, 102), item("gone", 102, [5])]), "params")
    if gaps == "zero":
        mean = of(model.reorder_points(1), "gone")["mean"].item()
        assert mean == pytest.approx(155 / (101 if np.isnan(y) else 103), rel=0.02)
    assert model.report_.loc["gone", "status"] == "ok"


def test_a_fit_reads_a_late_return_as_an_update_does():
    dense = item("dense", 0, [4, 6] * 15 + [0] * 70)
    signed = item("signed", 0, [4, -6] * 15)
    late = [item(name, 99, [-1]) for name in ("gone", "signed")]
    status = catalogue().fit(pd.concat([PAST, GONE, dense, signed, *late])).report_["status"]
    assert status[["gone", "dense", "signed"]].tolist() == ["stopped", "ok", "ok"]


def test_the_zero_of_a_stopped_item_still_moves_the_present():
    model = catalogue().fit(pd.concat([GONE, item("slow", 0, [1]), item("slow", 29, [1])]))
    model.update(item("gone", 50, [0])).update(item("gone", 51, [0]))
    assert model.predict(1)["ds"].unique().tolist() == [DAYS[52]]
    model = catalogue().fit(
        pd.concat([GONE, item("gone", 99, [0]), item("slow", 0, [1] + [0] * 29)])
    )
    for _ in range(2):
        assert model.predict(1)["ds"].tolist() == [DAYS[100]]
        model.update(item("gone", 0, [5]))


@pytest.mark.parametrize("on_dask", [False, True])
def test_thin_items_have_returns_in_a_catalogue_of_counts(on_dask):
    def convert(*frames):
        frame = pd.concat(frames, ignore_index=True)
        return dd.from_pandas(frame, 3) if on_dask else frame

    def spare(name, values):
        return item(name, 0, np.kron(values, [0] * 9 + [1]))

    thin = spare("thin", [1, -1, 1, 1, -1, 1, 0, -1, 1, 0])
    ticks = spare("ticks", [1, -1, 0, 1, -1, 0, 0, -1, 1, 0])
    with dask.config.set(scheduler="sync"):
        with pytest.warns(UserWarning, match="In 1 series .first 'ticks'. it has negative"):
            model = catalogue().fit(convert(PAST, thin, ticks))
        with pytest.warns(UserWarning, match="In 1 series .first 'flow'. it has negative"):
            model.update(convert(TONIGHT, item("old", 100, [-1]), item("flow", 99, [-3, -4])))
        means = tidy(model.predict(1)).set_index("unique_id")["mean"]
        assert model.report_.loc["old", "n_returns"] == 1
    assert means["thin"] == pytest.approx(0.05, rel=0.1) and means["old"] > 0 > means["flow"]


def test_a_stated_support_is_left_alone():
    model = PanelForecaster(RMINARForecaster(p=0, support="integers"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.fit(pd.concat([PAST, item("short", 94, [1, -9, 2, 1, 0, 2])]))
    assert of(model.predict(1), "short")["mean"].item() == pytest.approx(-0.5)


@pytest.mark.parametrize("gaps", ["zero", "unknown"])
def test_a_wrong_year_is_refused(gaps):
    model = catalogue(gaps).fit(PAST)
    before = model.predict(1)
    ahead = TONIGHT.assign(ds=DAYS[399])
    for frame in (ahead, pd.concat([TONIGHT, ahead])):
        with pytest.raises(ValueError, match="and 2025-02-03, so the update's dates"):
            model.update(frame)
    early = pd.concat([TONIGHT[1:], TONIGHT[:1].assign(ds=pd.Timestamp("2014-04-10"))])
    with pytest.raises(ValueError, match="2014-04-10.*mistyped"):
        model.update(early)
    assert_frame_equal(model.predict(1), before)
    report = catalogue(gaps, errors="skip").fit(PAST).update(early).report_
    assert report["status"].tolist() == ["skipped", "ok", "ok", "ok"]
    model.update(pd.concat([ahead, item("i00", 100, [np.nan] * 299)]))  # as the message advises
    assert model.predict(1)["ds"].tolist() == [DAYS[399] + pd.Timedelta(days=1)] * 4


def test_slow_items_may_all_be_silent_for_long():
    slow = pd.concat([item("slow", day, [2]) for day in (0, 31, 70, 99)])
    assert len(catalogue(freq="D").fit(slow).update(item("slow", 160, [1])).predict(1)) == 1


@pytest.mark.parametrize("price", [0.25, 25.0, 0.0])
@pytest.mark.parametrize("gaps", ["error", "zero"])
def test_a_slipped_price_is_named_and_is_not_the_regular_one(price, gaps):
    promo = FRAME["ds"].dt.day % 6 == 0
    frame = FRAME.assign(y=FRAME["y"] + 1 + 5 * promo, promo=promo, price=2.5 - promo)
    frame["price"] += 0.2 * (frame["ds"] < DAYS[40])
    model = catalogue(gaps).fit(days(frame, 0, 99))
    new = days(frame, 100, 101).copy()
    is_item = new["unique_id"] == "i02"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        model.update(days(new, 100, 100))
    new.loc[is_item & (new["ds"] == DAYS[100 if gaps == "zero" else 101]), "price"] = price
    with pytest.warns(UserWarning, match="In 1 series .first 'i02'. the regressor 'price'"):
        model.update(new[~is_item | (new["price"] == price)])
    plan = pd.DataFrame({"ds": DAYS[102:104], "promo": False})
    regular = model.predict(2, X_future=plan.assign(price=2.5))
    assert_frame_equal(model.predict(2, X_future=plan), regular)
    model.update(item("i02", 102, [5], promo=False, price=price))  # a second confirms it
    found = of(model.predict(1, X_future=plan), "i02")
    assert_frame_equal(found, of(model.predict(1, X_future=plan.assign(price=price)), "i02"))


@pytest.mark.parametrize("slip", [0.1, 10])
@pytest.mark.parametrize("refit", [None, "params"])
def test_a_slipped_price_is_named_in_a_fit_and_bends_no_estimate(slip, refit):
    rng = np.random.default_rng(0)
    price = np.where(rng.random((6, 100)) < 0.2, rng.uniform(2, 2.6, (6, 100)), 2.9)
    frame = rows(rng.poisson(50 * (price / 2.9) ** -2), price=price)
    frame.loc[99, "price"] *= slip
    model = PanelForecaster(DirectRMINARForecaster())
    with pytest.warns(UserWarning, match="In 1 series .first 'i00'. the regressor 'price'"):
        if refit:
            model.fit(days(frame, 0, 98)).update(days(frame, 99, 99), refit)
        else:
            model.fit(frame)
    plan = pd.DataFrame({"ds": DAYS[100:107], "price": 2.0})
    found = of(model.predict(7, X_future=plan), "i00")["mean"].mean()
    assert found == pytest.approx(50 * (2 / 2.9) ** -2, rel=0.07)
    frame.loc[95, "price"] *= slip  # a second confirms it
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*the regressor 'price'")
        model.fit(frame)


def test_ids_in_another_case_are_named():
    upper = TONIGHT.assign(unique_id=TONIGHT["unique_id"].str.upper())
    with pytest.warns(UserWarning, match="look alike.*'i00' and 'I00'"):
        catalogue().fit(PAST).update(upper)
    with pytest.warns(UserWarning, match="look alike.*'i00' and 'I00'"):
        catalogue().fit(pd.concat([PAST, upper]))


SHOP = sales(30, 120).query("y > 0")
OPEN = days(SHOP, 0, 99)
REOPENED = days(SHOP, 110, 110)


def level(model):
    return model.predict(7)["mean"].sum()


@pytest.mark.parametrize("forecaster", [DirectRMINARForecaster, partial(RMINARForecaster, q=1)])
@pytest.mark.parametrize("refit", [False, "params"])
def test_a_closure_says_nothing_of_demand(forecaster, refit):
    model = PanelForecaster(forecaster(gaps="zero", sp=7)).fit(OPEN)
    with pytest.warns(UserWarning, match="10 time.s. from 2024-04-10 to 2024-04-19.*closure"):
        model.update(REOPENED, refit)
    assert level(model) == pytest.approx(means(30, 7).sum(), rel=0.04)


@pytest.mark.parametrize("on_dask", [False, True])
def test_rows_that_come_late_undo_a_closure(on_dask):
    sparse = SHOP.sample(frac=0.7, random_state=0).sort_index()
    frames = [days(sparse, *span) for span in ((0, 99), (110, 110), (100, 109))]
    if on_dask:
        frames = [dd.from_pandas(frame, npartitions=2) for frame in frames]
    with dask.config.set(scheduler="synchronous"):
        model = catalogue().fit(frames[0]).update(frames[1]).update(frames[2], "params")
        found = tidy(model.predict(1))["mean"].to_numpy()
    whole = days(sparse, 0, 110).pivot(index="ds", columns="unique_id", values="y").fillna(0)
    first = whole.gt(0).idxmax()
    assert found == pytest.approx([whole[i][first[i] :].mean() for i in whole], rel=1e-6)


def test_a_full_refit_reads_a_closure_as_a_fit_does():
    last = days(SHOP, 111, 111)
    model = catalogue().fit(OPEN).update(REOPENED).update(last, True)
    assert_frame_equal(
        model.predict(1), catalogue().fit(pd.concat([OPEN, REOPENED, last])).predict(1)
    )


def shut(first, last):
    """Every item's row of 0 on these days."""
    return days(sales(30, 400), first, last).assign(y=0)


@pytest.mark.parametrize("gaps", ["zero", "unknown"])
@pytest.mark.parametrize("in_fit", [False, True])
def test_a_closure_may_come_as_rows_of_zero(gaps, in_fit):
    model = PanelForecaster(DirectRMINARForecaster(gaps=gaps))
    with pytest.warns(UserWarning, match="7 time.s. from 2024-04-10 to 2024-04-16.*closure"):
        if in_fit:
            model.fit(pd.concat([OPEN, shut(100, 106)]))
        else:
            model.fit(OPEN).update(shut(100, 106))
    assert level(model) == pytest.approx(means(30, 7).sum(), rel=0.04)


def test_a_long_closure_may_come_week_by_week_and_twice():
    model = catalogue().fit(OPEN)
    before = level(model)
    for first in range(100, 142, 7):
        model.update(shut(max(first - 7, 100), first + 6), "params")
    assert level(model) == pytest.approx(before)


@pytest.mark.parametrize("y", [0, np.nan])
def test_the_advice_on_a_long_closure_keeps_the_level(y):
    back = days(sales(30, 141), 140, 140)
    model = catalogue().fit(OPEN)
    with pytest.raises(ValueError, match="give one series a row"):
        model.update(back)
    model.update(pd.concat([item("i00", 100, [y] * 40), back]), "params")
    for own in (model, catalogue().fit(pd.concat([OPEN, back]))):
        assert level(own) == pytest.approx(means(30, 7).sum(), rel=0.04)


def test_zeros_that_are_foreseen_or_few_are_no_closure():
    frame = sales(30, 120)
    is_open = ~frame["ds"].isin(DAYS[[20, 45, 71, 95, 100]])
    flagged = frame.assign(y=frame["y"] * is_open, is_open=is_open)
    is_shut = (frame["ds"].dt.dayofweek == 2) & (frame["ds"] != DAYS[93])
    weekly = frame.assign(y=frame["y"] * ~is_shut)
    few = flagged[flagged["unique_id"] < "i09"].drop(columns="is_open")
    for own in (flagged, weekly, few):
        model = PanelForecaster(DirectRMINARForecaster())
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*closure")
            model.fit(days(own, 0, 99)).update(days(own, 100, 100))
        assert (model.report_["n_obs"] == 101).all()


@pytest.mark.parametrize(("y", "n_items"), [(1, 1), (-1, 5)])
def test_a_stray_sale_or_refunds_do_not_end_a_closure(y, n_items):
    closed = shut(100, 106)
    items = closed["unique_id"].str[1:].astype(int)
    closed.loc[items // n_items == (closed["ds"] - DAYS[100]).dt.days, "y"] = y
    model = PanelForecaster(DirectRMINARForecaster(gaps="zero")).fit(OPEN)
    with pytest.warns(UserWarning, match="7 time.s. from 2024-04-10 to 2024-04-16.*closure"):
        model.update(closed)
    model.update(REOPENED).update(closed)
    assert level(model) == pytest.approx(means(30, 7).sum(), rel=0.15)


def test_a_yearly_off_season_is_no_closure():
    on_sale = ~np.isin((np.arange(400) - 10) % 365, range(60))
    frame = rows(np.random.default_rng(0).poisson(5 * on_sale, (12, 400)))
    model = catalogue().fit(days(frame, 0, 370))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*closure")
        model.update(days(frame, 371, 399))
    assert (model.report_["n_obs"] >= 399).all()


def test_a_new_estimate_sees_last_years_closure():
    frame = sales(30, 400)
    model = catalogue().fit(days(frame, 0, 29)).update(shut(30, 30)).update(days(frame, 31, 398))
    assert (model.report_["n_obs"] == 398).all()
    assert (model.update(days(frame, 399, 399), "params").report_["n_obs"] == 400).all()


def test_days_that_are_always_empty_are_no_closure():
    weekdays = SHOP[SHOP["ds"].dt.dayofweek < 5]
    model = catalogue(freq="D").fit(days(weekdays, 0, 95))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.update(days(weekdays, 98, 98))


@pytest.mark.parametrize("lacking", [np.nan, 0.0])
def test_a_price_that_only_sales_have_is_refused(lacking):
    rng = np.random.default_rng(0)
    y = rng.poisson(0.7, (4, 100))
    price = np.repeat(rng.uniform(2, 3, (4, 5)), 20, axis=1)
    with pytest.raises(ValueError, match="'price' is blank or 0 wherever y is 0"):
        catalogue().fit(rows(y, price=np.where(y > 0, price, lacking)))
    is_open = np.broadcast_to(np.arange(100) % 7 > 0, y.shape)
    catalogue().fit(rows(y * is_open, price=np.where(is_open, price, lacking)))


def test_a_table_of_sales_may_have_a_price():
    rng = np.random.default_rng(0)
    price = np.repeat(rng.uniform(2, 3, (4, 5)), 20, axis=1)
    frame = rows(rng.poisson(0.7, (4, 100)), price=price)
    sold = frame[frame["y"] > 0]
    X = frame.drop(columns="y")
    for given in (None, X):
        assert level(catalogue().fit(sold, given)) == pytest.approx(0.7 * 4 * 7, rel=0.15)
    with pytest.raises(ValueError, match="'price' is blank or 0 wherever y is 0"):
        catalogue().fit(sold, X.assign(price=X["price"] * (frame["y"] > 0)))
    with pytest.raises(ValueError, match=r"frame.merge\(X, on=\['unique_id', 'ds'\]"):
        catalogue().fit(sold.drop(columns="price"), X)


@pytest.mark.parametrize("stamp", ["22:00:00", "23:59:00", "23:59:59.999"])
def test_a_stamp_at_the_end_of_a_day_is_not_moved_to_the_next(stamp):
    late, tonight = (own.assign(ds=own["ds"] + pd.Timedelta(stamp)) for own in (PAST, TONIGHT))
    for past, new in ((PAST, tonight), (late, TONIGHT)):
        with pytest.raises(ValueError, match="not on the series' grid"):
            catalogue().fit(past).update(new)
    assert catalogue().fit(late).update(tonight).predict(1)["ds"].dt.date[0] == DAYS[101].date()
