"""Dates that stand out, found without a list."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose
from scipy import signal

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster

DAYS = pd.date_range("2019-01-01", "2024-12-31")
EASTER = DAYS.isin(pd.to_datetime([easter(year) for year in range(2019, 2025)]))
FACTORS = {
    "14 February": np.where((DAYS.month == 2) & (DAYS.day == 14), 15, 1),
    "closed on Christmas Day": 1 - ((DAYS.month == 12) & (DAYS.day == 25)),
    "the week before Christmas": 1 + ((DAYS.month == 12) & (DAYS.day > 17) & (DAYS.day < 25)),
    "the first of the month": np.where(DAYS.day == 1, 3, 1),
    "the last of the month": np.where(DAYS.is_month_end, 2, 1),
    "Good Friday": np.where(np.roll(EASTER, -2), 4, 1),
    "Black Friday": np.where(
        (DAYS.month == 11) & (DAYS.dayofweek == 4) & (DAYS.day > 22) & (DAYS.day < 30), 5, 1
    ),
}


def counts(mean, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean), DAYS)


@pytest.mark.parametrize("cls", [DirectRMINARForecaster, AutoRMINARForecaster])
@pytest.mark.parametrize("name", FACTORS)
def test_a_date_that_stood_out_does_so_again(cls, name):
    mean = 100 * FACTORS[name]
    end = np.flatnonzero(mean != 100)[-1] - 9
    found = cls().fit(counts(mean)[:end]).predict(np.arange(1, 11))
    assert_allclose(found, mean[end : end + 10], rtol=0.15, atol=5)


def test_one_item_may_have_a_date_to_itself():
    means = np.full((len(DAYS), 12), 30)
    means[:, 0] *= FACTORS["14 February"]
    y = pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS)
    found = DirectRMINARForecaster().fit(y[:"2024-02-10"]).predict([4]).iloc[0]
    assert_allclose(found, means[44], rtol=0.25)


def test_easter_moves_in_weekly_data():
    y = counts(100 + 700 * EASTER).resample("W").sum()[1:-1]
    found = DirectRMINARForecaster().fit(y[:"2024-03-01"]).predict(np.arange(1, 11))
    assert_allclose(found, y[found.index], rtol=0.15)


def test_bursts_are_not_dates():
    n_found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        bursts = signal.lfilter(
            [1], [1, -0.5], (rng.random(len(DAYS)) < 0.02) * 5 * rng.pareto(1.2, len(DAYS))
        )
        y = counts(20 * (1 + bursts.clip(0, 40)), seed)[-1100:]
        n_found += len(DirectRMINARForecaster().fit(y).effects_) > 0
    assert n_found <= 2


def test_rules_that_the_past_cannot_tell_apart_widen_the_law():
    """The last Monday of May was also the fourth from 2018 to 2020, but not in 2021."""
    days = pd.date_range("2017-06-01", "2021-05-20")
    is_last = (days.month == 5) & (days.dayofweek == 0) & (days.day > 24)
    y = pd.Series(np.random.default_rng(0).poisson(np.where(is_last, 300, 1000)), days)
    low, high = (
        DirectRMINARForecaster().fit(y).predict_interval([4, 11], coverage=0.95).to_numpy().T
    )
    assert low[1] < 300 and high[0] > 1000
