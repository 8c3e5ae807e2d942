"""Regressors as people have them, against the truth of a simulation."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster

DAYS = pd.date_range("2023-01-01", periods=420)
T = np.arange(len(DAYS))
ON = T // 7 % 5 == 2
LEARNERS = pytest.mark.parametrize("cls", [DirectRMINARForecaster, AutoRMINARForecaster])
EVERY = pytest.mark.parametrize(
    "cls", [DirectRMINARForecaster, AutoRMINARForecaster, RMINARForecaster]
)
FRAMES = pytest.mark.parametrize(
    "as_frame",
    [pd.DataFrame, pl.from_pandas, lambda frame: dd.from_pandas(frame, npartitions=2)],
    ids=["pandas", "polars", "dask"],
)


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def counts(mean, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean), DAYS[: len(mean)])


def sales(means, **columns):
    """A long frame, from arrays by item and day."""
    n, length = means.shape
    flat = {name: np.broadcast_to(v, means.shape).ravel() for name, v in columns.items()}
    y = np.random.default_rng(0).poisson(means).ravel()
    return pd.DataFrame(
        {"unique_id": np.arange(n).repeat(length), "ds": np.tile(DAYS[:length], n), "y": y, **flat}
    )


def next_means(model, **plan):
    ids = model.report_.index
    future = pd.DataFrame({"unique_id": ids, "ds": DAYS[-1] + pd.Timedelta(days=1), **plan})
    found = model.predict(1, X_future=future)
    found = found.compute() if isinstance(found, dd.DataFrame) else found
    return np.array(found["mean"])[np.argsort(np.array(found["unique_id"]))]


def errors(cls, mean, X, **options):
    """The relative errors of the last 40 means."""
    X = pd.DataFrame(X, DAYS)
    return (
        cls(**options).fit(counts(mean)[:380], X).predict(np.arange(1, 41), X).to_numpy()
        / mean[380:]
        - 1
    )


@FRAMES
def test_a_price_acts_by_its_ratio(as_frame):
    usual = np.geomspace(1, 60, 12)
    cut = (T // 7 + np.arange(12)[:, None]) % 5 == 2
    frame = sales(20 + 20 * cut, price=usual[:, None] * (1 - 0.25 * cut))
    model = PanelForecaster(DirectRMINARForecaster()).fit(as_frame(frame))
    assert_allclose(
        next_means(model, price=0.75 * usual) / next_means(model, price=usual), 2, rtol=0.08
    )


@LEARNERS
def test_an_effect_bends(cls):
    heat = np.random.default_rng(1).normal(10, 8, len(T))
    assert np.abs(errors(cls, 500 * np.exp(0.06 * np.abs(heat - 13)), {"heat": heat})).mean() < 0.04


@LEARNERS
def test_sales_dip_after_a_promotion(cls):
    on = np.random.default_rng(1).random(len(T)) < 0.15
    assert np.abs(errors(cls, 300 * 2.0**on * 0.6 ** np.r_[0, on[:-1]], {"on": on})).max() < 0.08


def test_idle_inputs_cost_next_to_nothing():
    levels = np.arange(1, 10) / 10
    losses = np.zeros(2)
    for seed in range(12):
        walks = pd.DataFrame(
            np.random.default_rng([seed, 1]).normal(size=(len(T), 6)).cumsum(axis=0), DAYS
        )
        y = counts(np.full(len(T), 50), seed)
        for k, X in enumerate([None, walks]):
            deciles = (
                DirectRMINARForecaster()
                .fit(y[:-28], X)
                .predict_quantiles(np.arange(1, 29), X, list(levels))
            )
            error = y.to_numpy()[-28:, None] - deciles.to_numpy()
            losses[k] += np.maximum(levels * error, (levels - 1) * error).sum()
    assert losses[1] < 1.01 * losses[0]


@LEARNERS
@pytest.mark.parametrize("seed", range(4))
def test_a_value_outside_the_range_widens_the_law_and_does_not_run_away(cls, seed):
    price = np.r_[[9.89] * 120, [9.99] * 81, 4.99]
    X = pd.DataFrame({"price": price}, DAYS[:202])
    model = cls().fit(counts(np.full(200, 50), seed), X)
    with pytest.warns(UserWarning, match="far outside the range"):
        usual, outside = model.predict_var([1, 2], X).iloc[:, 0]
        assert_allclose(model.predict([2], X), 50, rtol=0.2)
    assert outside > 4 * usual


def test_an_item_departs_from_the_panel_as_far_as_its_evidence_goes():
    on = (T // 7 + np.arange(40)[:, None]) % 5 == 2
    on[1] = T == 200
    lift = np.r_[6, np.full(39, 2)]
    model = PanelForecaster(DirectRMINARForecaster()).fit(sales(10 * lift[:, None] ** on, promo=on))
    assert_allclose(next_means(model, promo=True) / next_means(model, promo=False), lift, rtol=0.1)


def test_the_spread_of_special_days_is_their_own():
    rng = np.random.default_rng(0)
    special = T % 10 == 9
    X = pd.DataFrame({"special": special}, DAYS)
    y = pd.DataFrame(
        rng.poisson(500 * np.where(special, 0.6 * rng.lognormal(0, 0.4, (30, len(T))), 1)).T, DAYS
    )
    ends = (
        DirectRMINARForecaster()
        .fit(y[:350], X)
        .predict_interval(np.arange(1, 71), X, 0.8)
        .to_numpy()
    )
    inside = ((ends[:, ::2] <= y[350:]) & (y[350:] <= ends[:, 1::2])).to_numpy()
    assert 0.72 < inside[special[350:]].mean() < 0.88
    assert 0.72 < inside[~special[350:]].mean() < 0.9


@EVERY
@pytest.mark.parametrize("blank", [None, np.nan, "", " "])
def test_a_blank_label_is_a_category(cls, blank):
    promo = pd.Series("flyer", DAYS, dtype=object).where(ON, blank)
    assert np.abs(errors(cls, 100.0 + 200 * ON, {"promo": promo})).max() < 0.1


@FRAMES
def test_a_column_of_one_label_and_blanks_is_used(as_frame):
    frame = sales(np.tile(100 + 200 * ON, (3, 1)), promo=np.where(ON, "flyer", None))
    model = PanelForecaster(DirectRMINARForecaster()).fit(as_frame(frame))
    assert_allclose(next_means(model, promo=["flyer", None, None]), [300, 100, 100], rtol=0.1)
    with pytest.raises(ValueError, match="promo"):
        next_means(model)


@EVERY
def test_blank_numbers_are_named(cls):
    X = pd.DataFrame({"discount": np.where(ON, 0.2, np.nan)}, DAYS)
    with pytest.warns(UserWarning, match="'discount' is blank at 336 of 420"):
        cls().fit(counts(10 + 20 * ON), X)


@pytest.mark.filterwarnings("ignore:The regressor")
@pytest.mark.parametrize("seed", range(8))
def test_gaps_that_leave_a_regressor_constant_give_it_no_effect(seed):
    X = pd.DataFrame({"x": np.array([np.nan, 0, 1])[T[:41] % 3]}, DAYS[:41])
    assert 5 < RMINARForecaster().fit(counts(np.full(40, 10), seed), X).predict([1], X).iloc[0] < 15


@pytest.mark.filterwarnings("error:.*no effect")
def test_a_flag_for_closed_days_is_not_called_idle():
    closed = T % 23 == 22
    X = pd.DataFrame({"closed": closed}, DAYS)
    assert RMINARForecaster(sp=7).fit(counts(200 * ~closed)[:413], X).predict([1], X).iloc[0] < 1


LATE = ON & (T >= 200)
LATE_COLUMNS = {
    "zero": (1 * LATE, 1, 0),
    "price": (np.array([[2.0], [5.0], [9.0]]) * (1 - 0.2 * LATE), [1.6, 4.0, 7.2], [2, 5, 9]),
    "blank": (np.where(LATE, "flyer", None), "flyer", None),
    "category": (np.where(LATE, "tv", np.where(T % 9, "none", "sign")), "tv", "none"),
}


@FRAMES
@pytest.mark.parametrize("kind", LATE_COLUMNS)
def test_what_first_varies_in_an_update_is_learned(as_frame, kind, tmp_path):
    column, on, off = LATE_COLUMNS[kind]
    frame = sales(np.tile(100 + 200 * LATE, (3, 1)), promo=column)
    early, quiet, late = (
        frame[frame["ds"].between(DAYS[a], DAYS[b])] for a, b in [(0, 189), (190, 199), (200, -1)]
    )
    save(
        PanelForecaster(DirectRMINARForecaster()).fit(as_frame(early)).update(as_frame(quiet)),
        tmp_path / "model",
    )
    with pytest.warns(UserWarning, match="first to vary.*promo"):
        model = load(tmp_path / "model").update(as_frame(late))
    fresh = PanelForecaster(DirectRMINARForecaster()).fit(frame)
    for value, truth in ((on, 300), (off, 100)):
        assert_allclose(next_means(model, promo=value), truth, rtol=0.1)
        assert_allclose(next_means(model, promo=value), next_means(fresh, promo=value))


@EVERY
def test_a_forecaster_learns_a_new_category_when_it_refits(cls):
    X = pd.DataFrame({"promo": LATE_COLUMNS["category"][0]}, DAYS)
    y = counts(100 + 200 * LATE)
    model = cls().fit(y[:200], X[:200])
    with pytest.raises(ValueError, match="'tv', which the fit never saw"):
        model.update(y[200:399], X[200:399], update_params=False)
    assert_allclose(model.update(y[200:399], X[200:399]).predict([1], X), 300, rtol=0.1)


@EVERY
@pytest.mark.parametrize("mean", [0.5, 20, 5000])
def test_revenue_is_refused(cls, mean):
    frame = sales(np.full((4, len(T)), mean))
    frame["revenue"] = (frame["y"] * (1.99 + frame["unique_id"] - 0.5 * np.tile(ON, 4))).round(2)
    with pytest.raises(ValueError, match="'revenue' follows from the target"):
        PanelForecaster(cls()).cross_validate(frame, 7, n_windows=1)


def test_a_strong_regressor_is_not_taken_for_revenue():
    visitors = np.random.default_rng(1).integers(1000, 9000, len(T))
    assert (
        np.abs(errors(DirectRMINARForecaster, visitors / 2, {"visitors": visitors})).mean() < 0.03
    )


def test_the_strongest_of_many_regressors_bends():
    X = np.random.default_rng(1).normal(size=(len(T), 40))
    mean = 500 * np.exp(0.5 * np.maximum(X[:, -1], 0))
    assert np.abs(errors(DirectRMINARForecaster, mean, X)).mean() < 0.04


@pytest.mark.parametrize("lift", [0.5, 1, 6])
def test_an_item_unlike_the_others_has_the_spread_of_its_own_errors(lift):
    X = pd.DataFrame({"on": ON}, DAYS)
    y = pd.DataFrame(
        np.random.default_rng(0).poisson(200 * np.r_[lift, [2] * 19] ** ON[:, None]), DAYS
    )
    ends = DirectRMINARForecaster().fit(y[:399], X).predict_interval([1], X, 0.8).iloc[0, :2]
    assert_allclose(ends, stats.poisson(200 * lift).ppf([0.1, 0.9]), rtol=0.1)


@pytest.mark.parametrize("slip", [0.25, 0.1, 0])
def test_a_price_far_under_the_lowest_seen_is_held_near_it(slip):
    price = np.random.default_rng(1).uniform(1, 3, len(T))
    X = pd.DataFrame({"price": np.r_[price[:-3], 1, 0.8, slip]}, DAYS)
    model = DirectRMINARForecaster().fit(counts(900 / price**2)[:-3], X)
    with pytest.warns(UserWarning, match="'price' lie far outside the range"):
        lowest, lower, slipped = model.predict([1, 2, 3], X)
    assert_allclose([lowest, lower], [900, 900 / 0.8**2], rtol=0.1)
    assert lower < slipped < 2 * lowest


@pytest.mark.filterwarnings("ignore:In . series")
@pytest.mark.parametrize("static_cols", [None, ["kind"]])
def test_a_few_small_price_changes_do_not_explain_stock_outs(static_cols):
    # Every item is out of stock for a month. Two come back a little dearer.
    back = np.arange(80, 380, 25)[:, None]
    in_stock = (back - 30 > T) | (back <= T)
    price = 2 * 1.03 ** ((back <= T) & np.isin(back, [155, 255]))
    kind = np.arange(12)[:, None] % 2
    frame = sales(10 * in_stock, price=price, **({"kind": kind} if static_cols else {}))
    model = PanelForecaster(DirectRMINARForecaster(), static_cols=static_cols).fit(frame)
    ratios = next_means(model, price=0.97 * price[:, -1]) / next_means(model, price=price[:, -1])
    assert_allclose(ratios, 1, atol=0.1)


def test_one_large_price_change_shows_an_elasticity():
    price = np.where((T > 200) & (T < 230), 1.5, 2)
    model = PanelForecaster(DirectRMINARForecaster()).fit(
        sales(400 / price[None] ** 3, price=price)
    )
    assert_allclose(next_means(model, price=1.5), 400 / 1.5**3, rtol=0.1)


def test_effects_show_the_dip_after_a_promotion():
    on = np.random.default_rng(1).random((3, len(T))) < 0.15
    frame = sales(300 * 2.0**on * 0.6 ** np.roll(on, 1, axis=1), on=on)
    found = PanelForecaster(DirectRMINARForecaster()).fit(frame).effects()
    assert_allclose(found[["factor", "carryover"]], [[2, 0.6]] * 3, rtol=0.05)


@pytest.mark.parametrize("leak", ["net revenue", "stock"])
def test_other_columns_that_follow_from_sales_are_refused(leak):
    rng = np.random.default_rng(1)
    frame = sales(np.full((4, len(T)), 100), price=rng.uniform(1, 3, len(T)))
    net = frame["y"] * frame["price"] * rng.uniform(0.9, 1, len(frame))
    stock = 5000 - frame["y"].groupby(frame.index // 30).cumsum()
    with pytest.raises(ValueError, match="'leak' follows from the target"):
        PanelForecaster(DirectRMINARForecaster()).fit(
            frame.assign(leak=stock if leak == "stock" else net)
        )


@FRAMES
def test_a_flag_that_is_true_or_blank(as_frame):
    frame = sales(np.tile(100 + 200 * ON, (3, 1)), promo=np.where(ON, True, None))
    frame["promo"] = frame["promo"].astype("boolean")
    model = PanelForecaster(DirectRMINARForecaster()).fit(as_frame(frame))
    assert_allclose(next_means(model, promo=[True, None, False]), [300, 100, 100], rtol=0.1)


@pytest.mark.filterwarnings("ignore:The regressor")
def test_cross_validation_knows_what_a_blank_number_meant():
    discount = np.where(ON, np.random.default_rng(1).uniform(0.1, 0.3, len(T)), np.nan)
    frame = sales(np.tile(100 + 200 * ON, (3, 1)), discount=discount)
    folds = PanelForecaster(AutoRMINARForecaster()).cross_validate(frame, 14, n_windows=1)
    assert_allclose(folds["mean"].mean(), folds["y"].mean(), rtol=0.05)


@pytest.mark.parametrize("odd", ["-", "3,80"])
def test_a_number_column_with_text_is_refused(odd):
    X = pd.DataFrame({"price": [odd, *map(str, 1 + T[1:] % 9 / 10)]}, DAYS)
    with pytest.raises(ValueError, match=f"looks like numbers, but has text such as '{odd}'"):
        DirectRMINARForecaster().fit(counts(np.full(len(T), 5)), X)


def test_an_effect_is_reported_in_the_units_of_its_column():
    rng = np.random.default_rng(1)
    rain = rng.exponential(5, len(T)) * (rng.random(len(T)) < 0.4)
    model = DirectRMINARForecaster().fit(
        counts(2000 * np.exp(-0.04 * rain)), pd.DataFrame({"rain": rain}, DAYS)
    )
    assert_allclose(model.effects_["rain"], -0.04, rtol=0.1)


def test_an_effect_that_comes_later_is_listed():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1, 1501)
    y = pd.Series(rng.poisson(50 * np.exp(0.3 * x[:-1])))
    model = DirectRMINARForecaster(sp=1).fit(y, pd.DataFrame({"heat": x[1:]}))
    assert_allclose(model.effects_[["heat", "heat[later]"]], [0, 0.3], atol=0.02)
    assert "Effect of heat[later]" in str(model.summary())


def test_an_item_whose_regressor_is_always_low_is_not_closed():
    on = np.random.default_rng(0).random((10, len(T))) < 0.8
    on[-1] = False
    mean = np.where(on, 40, 1)
    mean[-1] = 8
    model = PanelForecaster(DirectRMINARForecaster()).fit(sales(mean, on=on))
    plan = pd.DataFrame({"ds": [DAYS[-1] + pd.Timedelta(days=1)], "on": [False]})
    assert_allclose(model.predict(1, X_future=plan)["mean"].iloc[-1], 8, rtol=0.2)
