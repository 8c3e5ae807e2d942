"""Sparse and lumpy catalogues whose truth is known."""

import numpy as np
import pandas as pd
import pytest

from sk_rminar import DirectRMINARForecaster
from sk_rminar._fit import dependence
from sk_rminar.panel import PanelForecaster


def rows_of(wide):
    return wide.rename_axis(index="ds", columns="unique_id").unstack().rename("y").reset_index()


def days(n):
    return pd.date_range("2022-01-03", periods=n)


def test_last_years_noise_is_no_season_but_its_peak_is():
    means = np.full((380, 100), 0.1)
    means[40] *= 5
    y = pd.DataFrame(np.random.default_rng(0).poisson(means), days(380))
    total = DirectRMINARForecaster().fit(y).predict(range(1, 57)).sum(axis=1)
    ordinary = total[-21:]
    assert ordinary.std() < 0.06 * ordinary.mean()
    assert total["2023-02-12"] > 1.5 * ordinary.mean()


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_an_update_and_a_fit_agree_on_items_that_were_long_silent():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(1.5, 1, 80) * rng.lognormal(0, 1, (260, 80))
    y = pd.DataFrame(np.ceil(sizes) * (rng.random(sizes.shape) < 0.3), days(260))
    for item in range(20):
        y.iloc[15 + 5 * item :, item] = 0
    y.iloc[-1, :4] = 24
    updated = PanelForecaster(DirectRMINARForecaster()).fit(rows_of(y[:-1])).update(rows_of(y[-1:]))
    fitted = PanelForecaster(DirectRMINARForecaster()).fit(rows_of(y))
    weeks = [m.predict(7).groupby("unique_id")["mean"].sum() for m in (updated, fitted)]
    assert np.log(weeks[0] / weeks[1]).abs().max() < np.log(2)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_mistyped_price_leaves_the_level_and_a_lasting_one_is_learned():
    rng = np.random.default_rng(0)
    price = np.where(rng.random((240, 10)) < 0.15, rng.uniform(2, 2.6, (240, 10)), 2.9)
    price[199:] = 2.9
    sales = rng.poisson(50 * (price / 2.9) ** -2)
    price[200:203, 0] = price[200:, 1] = 0.29
    rows = rows_of(pd.DataFrame(sales, days(240))).assign(price=price.T.ravel())
    day = np.tile(np.arange(240), 10)
    model = PanelForecaster(DirectRMINARForecaster()).fit(rows[day < 200])
    for item, start, end, tolerance in ((0, 200, 203, 0.05), (1, 203, 233, 0.15)):
        model.update(rows[(start <= day) & (day < end)])
        found = model.predict(7, X_future=rows[day >= end].drop(columns="y"))
        mean = found.loc[found["unique_id"] == item, "mean"].mean()
        assert mean == pytest.approx(50, rel=tolerance)


def test_a_promotion_that_falls_short_counts_as_one_value_of_the_level():
    rng = np.random.default_rng(0)
    price = np.where(rng.random((101, 10)) < 0.15, rng.uniform(1, 2.6, (101, 10)), 2.9)
    price[95:] = 2.9
    sales = rng.poisson(50 * (price / 2.9) ** -3)
    price[100, 0] = 1.0  # which should sell 1,200
    sales[100, 0] = 700
    rows = rows_of(pd.DataFrame(sales, days(101))).assign(price=price.T.ravel())
    is_past = rows["ds"] < rows["ds"].max()
    model = PanelForecaster(DirectRMINARForecaster()).fit(rows[is_past]).update(rows[~is_past])
    found = model.predict(7, X_future=rows[:0].drop(columns="y"))
    assert found.loc[found["unique_id"] == 0, "mean"].mean() == pytest.approx(50, rel=0.1)


def test_one_items_bulk_orders_leave_the_others_forecasts():
    sales = np.random.default_rng(0).poisson(4, (202, 30))
    sales[200:, 0] = 9000
    rows = rows_of(pd.DataFrame(sales, days(202)))
    is_past = rows["ds"] < days(202)[200]
    model = PanelForecaster(DirectRMINARForecaster()).fit(rows[is_past]).update(rows[~is_past])
    found = model.predict(7)
    assert found.loc[found["unique_id"] > 0, "mean"].mean() == pytest.approx(4, rel=0.05)


def test_the_yearly_total_of_independent_items_is_about_as_wide_as_its_truth(monkeypatch):
    rng = np.random.default_rng(0)
    size = rng.lognormal(1.5, 0.5, 200)
    months = (rng.random((3600, 200)) < 0.1) * rng.geometric(1 / (1 + size), (3600, 200))
    low, high = np.quantile(months.reshape(300, -1).sum(axis=1), [0.05, 0.95])
    y = pd.DataFrame(months[:36], pd.date_range("2020", periods=36, freq="MS"))
    model = PanelForecaster(DirectRMINARForecaster()).fit(rows_of(y))
    asked = []
    request = dependence.Request

    def counted(batch, owner, *rest, **options):
        asked.extend(set(owner))
        return request(batch, owner, *rest, **options)

    monkeypatch.setattr(dependence, "Request", counted)
    groups = pd.DataFrame({"unique_id": y.columns})
    total = model.aggregate(groups, 12, quantiles=[0.05, 0.95], freq="Y", n_paths=500).iloc[0]
    # The error of the forecast's mean makes the right width about 1.6 times that of the outcomes.
    assert total["q0.95"] - total["q0.05"] < 2 * (high - low)
    assert len(asked) == 3 * 200  # once for each band of horizons
