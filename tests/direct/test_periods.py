"""Periods that only the values show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster

T = np.arange(1428)
WORKING_WEEKS = 200 * np.exp(np.sin(2 * np.pi * T / 28) + 0.3 * (T % 140 < 28))
HALF_HOURS = pd.date_range("2024", periods=len(T), freq="30min")


def counts(mean, index=None, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean), index)


@pytest.mark.parametrize("cls", [DirectRMINARForecaster, AutoRMINARForecaster])
@pytest.mark.parametrize("period", [5, 24, 37])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_period_is_found_without_a_calendar(cls, period, is_smooth):
    phase = T[: 21 * period] % period
    mean = (
        300 * np.exp(np.sin(2 * np.pi * phase / period))
        if is_smooth
        else np.where(phase == 2, 900, 90)
    )
    found = cls().fit(counts(mean)[:-period]).predict(np.arange(1, period + 1))
    assert_allclose(found, mean[-period:], rtol=0.15)


@pytest.mark.parametrize("index", [None, HALF_HOURS], ids=["numbers", "placeholders"])
@pytest.mark.parametrize("sp", ["auto", 28])
def test_opening_hours_laid_end_to_end(index, sp):
    assert DirectRMINARForecaster(sp).fit(counts(WORKING_WEEKS, index)).periods_ == (28, 140)


@pytest.mark.parametrize(("sp", "periods"), [(1, ()), ([28], (28,)), (48, (48, 336))])
def test_periods_that_are_stated_stand(sp, periods):
    assert DirectRMINARForecaster(sp).fit(counts(WORKING_WEEKS, HALF_HOURS)).periods_ == periods


def test_noise_memory_and_trends_have_no_period():
    n_found = 0
    for seed in range(10):
        shocks = np.random.default_rng([seed, 1]).normal(0, 0.1, 300)
        swings = [signal.lfilter([1], [1, -keep], shocks) for keep in (0, 0.9, 1)]
        for mean in (*(50 * np.exp(swings)), 3.0 * T[:300], np.full(300, 0.1)):
            n_found += bool(DirectRMINARForecaster().fit(counts(mean, seed=seed)).periods_)
    assert n_found <= 2
