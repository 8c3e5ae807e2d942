"""What the filters make of outliers, launches and breaks. The gallery bounds the forecasts' losses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Cells
from sk_rminar._models.direct.model import prior
from sk_rminar.panel import PanelForecaster
from tests.direct.test_kernel import filters_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WEEK = np.array([1, 1, 1, 1.2, 1.5, 2, 0.5])
BOTH = pytest.mark.parametrize("forecaster", [DirectRMINARForecaster, AutoRMINARForecaster])


def weekly(n=200, level=100, width=1, seed=0):
    mean = level * np.resize(WEEK, n)[:, None] * np.ones(width)
    return np.random.default_rng(seed).poisson(mean).astype(float)


def daily(values):
    return pd.Series(values, pd.date_range("2021-01-04", periods=len(values)), dtype=float)


def experts(y, periods=(7.0,), ahead=1, signed=False, **settings):
    """The experts' forecasts of the first series."""
    model = replace(prior(), filters=replace(prior().filters, **settings))
    filters, batch = filters_of(y, periods, signed, model=model)
    cells = Cells(*np.array([[0], [len(y)], [len(y) + ahead - 1]]), np.ones(1))
    (row,) = filters.rows(batch, cells, None).rows
    forecasts = pd.Series(row["blend"] + row["scale"] * row["gap"].astype(float), direct.EXPERTS)
    return pd.concat([forecasts, pd.Series({"scale": row["scale"]})])


@pytest.mark.parametrize("position", [0, 2, 100, 193, 199])
@pytest.mark.parametrize("value", [3000, 1e6, 1e15])
@pytest.mark.parametrize("width", [1, 8])
def test_an_outlier_is_as_good_as_unknown(position, value, width):
    dirty = weekly(width=width)
    unknown = dirty.copy()
    dirty[position, 0] = value
    unknown[position, 0] = np.nan
    assert_allclose(experts(dirty), experts(unknown), rtol=0.1)
    assert not np.allclose(experts(dirty, outlier_limit=0), experts(unknown), rtol=0.1)


def test_an_outlier_of_signed_data_is_as_good_as_unknown():
    dirty = weekly() - 100
    unknown = dirty.copy()
    dirty[-3] = -5000
    unknown[-3] = np.nan
    assert_allclose(experts(dirty, signed=True), experts(unknown, signed=True), atol=3)


def test_a_peak_that_recurs_is_read_again():
    y = np.random.default_rng(0).poisson(50, (59, 1)).astype(float)
    y[[35, 47]] = [[600], [700]]
    assert experts(y[:47], (12.0,))["last_cycle/no_correction"] < 100
    found = experts(y, (12.0,))
    assert found["last_cycle/no_correction"] == pytest.approx(700, rel=1e-5)
    assert found["median_of_3/no_correction"] == pytest.approx(600, rel=1e-5)


def test_a_peak_of_the_whole_panel_is_kept_the_first_time():
    y = np.random.default_rng(0).poisson(50, (23, 20)).astype(float)
    y[11] *= 8
    assert experts(y, (12.0,))["panel_index/medium_run"] > 120


def test_zeros_before_a_launch_reach_one_expert_alone():
    sales = weekly(30)
    listed = experts(np.r_[np.zeros((140, 1)), sales])
    own = [name for name in direct.EXPERTS if name.startswith("flat/") and "robust" not in name]
    assert_allclose(listed[own], experts(sales)[own], rtol=1e-5)
    assert listed["panel_index/with_leading_zeros"] < 0.3 * listed["panel_index/all_values"]


def test_the_level_since_a_break_is_the_mean_since_then():
    y = np.random.default_rng(0).poisson(np.repeat([40, 200], [100, 9])).astype(float)[:, None]
    assert experts(y, (1.0,))["own_index/since_break"] == pytest.approx(y[100:].mean(), rel=0.005)


def test_the_line_is_followed():
    y = 1000.0 + 10 * np.arange(80.0)[:, None]
    found = experts(y, (1.0,), ahead=10)
    assert_allclose(found["own_index/line"], 1890, rtol=0.005)


def test_the_trimmed_mean_is_of_seven_weeks():
    y = np.random.default_rng(0).poisson(30, (260, 1)).astype(float)
    expected = np.sort(y[260 - 28 * np.arange(1, 8), 0])[1:-1].mean()
    found = experts(y, (4.0, 28.0))["trimmed_weeks/no_correction"]
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_neighbour_has_no_more_say_for_being_huge():
    y = weekly(width=15, level=30)
    y[:, -1] = 1e7
    assert experts(y, ahead=2)["panel_index/long_run"] == pytest.approx(60, rel=0.1)


def test_outliers_stay_unknown_through_updates():
    y = daily(weekly(260)[:, 0])
    y.iloc[[205, 230, 231]] = [9000, 4000, 4100]
    model = DirectRMINARForecaster().fit(y[:200])
    at_once = DirectRMINARForecaster().fit(y[:200]).update(y[200:], update_params=False)
    for end in range(203, 261, 3):
        model.update(y[end - 3 : end], update_params=False)
    assert_allclose(model.predict(14), at_once.predict(14), rtol=1e-6)


@BOTH
def test_a_typing_error_barely_moves_a_reorder_point(forecaster):
    days = pd.date_range("2023-01-02", periods=200)
    sales = pd.DataFrame({"unique_id": np.tile(range(6), 200), "ds": days.repeat(6)})
    sales["y"] = weekly(level=30, width=6).ravel()
    points = []
    for typo in (0, 9999):
        tonight = sales[-6:].assign(y=sales["y"][-6:] + [typo, 0, 0, 0, 0, 0])
        catalogue = PanelForecaster(forecaster()).fit(sales[:-6]).update(tonight)
        points.append(catalogue.reorder_points(7)["reorder_point"])
    assert_allclose(*points, rtol=0.05)


@BOTH
@pytest.mark.parametrize("level", [10, 250])
def test_a_confirmed_step_is_followed_within_four_values(forecaster, level):
    y = daily(np.random.default_rng(0).poisson(np.repeat([50, level], [200, 4])))
    median = forecaster().fit(y).predict_quantiles(7, alpha=[0.5])
    assert median.mean().item() == pytest.approx(level, rel=0.3)


@BOTH
@pytest.mark.parametrize(("pack", "rate"), [(12, 2.0), (6, 1.0), (50, 1.5)])
def test_packs_have_their_chance_of_zero(forecaster, pack, rate):
    y = daily(pack * np.random.default_rng(0).poisson(rate, 700))
    chance = forecaster().fit(y).predict_proba(7).cdf(0).to_numpy().mean()
    assert chance == pytest.approx(np.exp(-rate), rel=0.35)


@BOTH
def test_a_closed_phase_has_a_median_of_zero(forecaster):
    y = daily(np.random.default_rng(0).poisson(np.resize([500] * 6 + [0], 700)))
    assert forecaster().fit(y).predict_quantiles([7, 14], alpha=[0.5, 0.8]).to_numpy().max() == 0


@BOTH
def test_a_first_order_is_no_launch(forecaster):
    y = pd.Series(np.r_[np.zeros(40), 200], pd.period_range("2020-01", periods=41, freq="M"))
    model = forecaster().fit(y)
    assert model.predict_quantiles([6], alpha=[0.5]).squeeze() < 20
    assert model.predict(12).sum() < 0.3 * 12 * 200


@BOTH
def test_two_zeros_are_no_ending(forecaster):
    y = daily(np.r_[weekly()[:, 0], 0, 0])
    assert forecaster().fit(y).predict_total(7).ppf(0.95).squeeze() > 100 * WEEK.sum()


@pytest.mark.parametrize("positions", [[-8, -1], [-9, -8], [-31, -30], [-70, -40]])
@pytest.mark.parametrize("value", [12_000, 5e12])
def test_two_typing_errors_barely_move_a_reorder_point(positions, value):
    clean = daily(weekly(300)[:, 0])
    dirty = clean.copy()
    dirty.iloc[positions] = value
    totals = (DirectRMINARForecaster().fit(y).predict_total(7) for y in (dirty, clean))
    assert_allclose(*(total.ppf(0.95) for total in totals), rtol=0.06)


def test_a_week_in_the_wrong_unit_is_forgotten():
    y = daily(weekly(300)[:, 0])
    y.iloc[-40:-33] *= 1000
    assert DirectRMINARForecaster().fit(y).predict(7).mean() == pytest.approx(117, rel=0.1)


@BOTH
@pytest.mark.parametrize("growth", [1.05, 1.1])
def test_steady_compound_growth_is_followed(forecaster, growth):
    mean = 20 * growth ** np.arange(72)
    months = pd.period_range("2020-01", periods=60, freq="M")
    model = forecaster().fit(pd.Series(np.random.default_rng(0).poisson(mean[:60]), months))
    assert_allclose(model.predict([1, 6, 12]), mean[[60, 65, 71]], rtol=0.2)
    low, high = model.predict_interval([12]).iloc[0]
    assert low < mean[-1] < high


@BOTH
def test_four_zeros_may_be_a_closure(forecaster):
    model = forecaster().fit(daily(np.r_[weekly(294)[:, 0], np.zeros(4)]))
    assert model.predict_quantiles([14], alpha=[0.9]).iloc[0, 0] > 40  # a third of the usual


@pytest.mark.parametrize("chance", [0.015, 0.04])
def test_bulk_orders_that_keep_coming_are_part_of_the_mean_and_the_total(chance):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(1, (600, 30)) + 150 * (rng.random((600, 30)) < chance))
    model = DirectRMINARForecaster().fit(y)
    assert model.predict([7]).mean(axis=None) == pytest.approx(1 + 150 * chance, rel=0.3)
    reorder_points = model.predict_total(np.arange(1, 29)).ppf(0.95).to_numpy()
    demand = rng.poisson(28, (999, 30)) + 150 * rng.binomial(28, chance, (999, 30))
    assert (demand <= reorder_points).mean() > 0.85


@pytest.mark.parametrize(("in_a_row", "low", "high"), [(2, 4, 14), (7, 100, 250)])
def test_bulk_orders_in_a_row_are_a_new_level_only_beyond_chance(in_a_row, low, high):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(1, (600, 30)) + 150 * (rng.random((600, 30)) < 0.04))
    y.iloc[-10:, :5] = rng.poisson(1, (10, 5))
    y.iloc[-in_a_row:, :5] += 150
    mean = DirectRMINARForecaster().fit(y).predict([1, 7]).iloc[:, :5]
    assert low < mean.min(axis=None) and mean.max(axis=None) < high


def test_the_orders_of_intermittent_items_are_not_taken_for_outliers():
    rng = np.random.default_rng(0)
    y = (rng.random((300, 400)) < 0.03) * rng.geometric(0.1, (300, 400)).astype(float)
    filters, batch = filters_of(y, (1.0,), False, model=prior())
    ends = np.full(400, 300)
    rows = filters.rows(batch, Cells(np.arange(400), ends, ends, np.ones(400)), None).rows
    experts = rows["blend"][:, None] + rows["gap"] * rows["scale"][:, None]
    for name in ("panel_index/with_leading_zeros", "panel_index/panel_prior"):
        assert experts[:, direct.EXPERTS.index(name)].mean() == pytest.approx(y.mean(), rel=0.12)


@pytest.mark.parametrize(("before", "is_followed"), [([4, 5, 22], True), ([4, 5, 4], False)])
def test_the_first_large_count_of_an_outbreak_is_followed_after_a_rise(before, is_followed):
    y = np.r_[np.random.default_rng(0).poisson(4, 200), before, 250]
    upper = DirectRMINARForecaster().fit(pd.Series(y)).predict_quantiles([1], alpha=[0.95])
    assert (upper.iloc[0, 0] > 125) == is_followed
