"""Codes for a missing value that could be true values: 9999, and runs of -1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sk_rminar import INGARCHForecaster, RMINARForecaster
from sk_rminar._data.missing_codes import without_codes
from sk_rminar._data.panel import Panel
from sk_rminar.interventions import effect
from sk_rminar.panel import PanelForecaster

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
T = np.arange(300)
WEEKS = pd.date_range("2001-01-01", periods=len(T), freq="W-MON")
COUNTS = RNG.poisson(20, len(T)).astype(float)
RARE = RNG.poisson(0.1, len(T)).astype(float)
SOME = np.isin(T, [40, 41, 250])


def decoded(values):
    return without_codes(Panel.from_sktime(pd.DataFrame(values), None, "error")).values.T


@pytest.mark.parametrize(
    ("values", "here", "code"),
    [
        (COUNTS, SOME, 999),
        (RARE, SOME, 99999),
        (COUNTS, T < 200, 9999),
        (COUNTS - 20, SOME, 9999),
        (COUNTS, SOME, np.where(T < 41, 999, 9999)),
        (COUNTS, SOME, np.where(T > 41, -999, 999)),
        (np.where(T == 9, 999, 40 * COUNTS), SOME, 99999),
        (COUNTS, T < 60, -1),
        (RARE, T >= 240, -1),
        (COUNTS, (T % 100 < 20) | (T == 150), -1),
        (COUNTS, T < 60, np.where(T < 30, -1, 9999)),
    ],
)
def test_codes_are_found_in_their_own_series(values, here, code):
    beside = [50 * COUNTS - 1, np.where(SOME, 999, 40 * COUNTS)]
    with pytest.warns(UserWarning, match="in column 1 .* code for a missing value"):
        found = decoded(np.c_[beside[0], np.where(here, code, values), beside[1]])
    assert_array_equal(found, np.c_[beside[0], np.where(here, np.nan, values), beside[1]])


def persistent(phi, mean, sd):
    noise = RNG.normal(0, sd * np.sqrt(1 - phi**2), (len(T), 300))
    return np.rint(mean + lfilter([1], [1, -phi], noise, axis=0))


TRUE_VALUES = {
    "counts of 999": np.where(SOME, 999, 20 * COUNTS),
    "a cap": np.minimum(50 * COUNTS, 999),
    "a steep wave to a cap": np.minimum(3.0 ** np.maximum(9 - abs(T - 150), 0) + 10, 999),
    "a wave through 999": np.maximum(1499 - 500 * abs(T - 150), 5),
    "full or empty": np.where(T % 7 < 5, 999, 0),
    "too few to tell": np.array([999, 0, 999, 3]),
    "returns": np.where(SOME, -1, COUNTS),
    "a run beside other negative values": np.where(T < 60, -1, np.where(T == 99, -2, COUNTS)),
    "ticks": RNG.integers(-1, 2, (len(T), 300)),
    "mostly -1": RNG.poisson(np.geomspace(0.01, 2, 300), (len(T), 300)) - 1,
    "a countdown": np.where(T % 30, -1, COUNTS),
    "positions that are held": persistent(0.98, 0, 1).clip(-1, 1),
    "slow and small": persistent(0.99, 0, 0.5),
}


@pytest.mark.parametrize("name", TRUE_VALUES)
def test_true_values_stay(name):
    assert_array_equal(decoded(TRUE_VALUES[name]).squeeze(), TRUE_VALUES[name])


@pytest.mark.parametrize(("here", "code"), [(SOME, 9999), (T < 60, -1)])
def test_effects_and_catalogues_read_the_codes(here, code):
    def results(y):
        rows = pd.DataFrame({"unique_id": "a", "ds": WEEKS, "y": y.to_numpy()})
        catalogue = PanelForecaster(RMINARForecaster()).fit(rows)
        return [effect(y, WEEKS[200]).ratio, *catalogue.predict(1).select_dtypes(float).iloc[0]]

    y = pd.Series(COUNTS, WEEKS)
    with pytest.warns(UserWarning, match="code for a missing value"):
        found = results(y.mask(here, code))
    assert_allclose(found, results(y.mask(here)))


def test_a_new_9999_is_an_outlier_and_a_second_makes_both_codes():
    y = pd.Series(np.where(T < 298, COUNTS, 9999), WEEKS)
    model = INGARCHForecaster().fit(y[:-2])
    with pytest.warns(UserWarning, match="an outlier, 9999"):
        model.update(y[-2:-1], update_params=False)
    assert_allclose(model.predict([1]), 20, rtol=0.1)
    with pytest.warns(UserWarning, match="9999 at .* 1 more like it"):
        model.update(y[-1:], update_params=False)
    assert_allclose(model.predict([1]), 20, rtol=0.1)
