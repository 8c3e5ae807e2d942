"""What a user must be told of, though the call goes on."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sk_rminar import DirectRMINARForecaster, INGARCHForecaster, RMINARForecaster
from tests.helpers import counts, stacked, wide


def test_periods_that_are_left_out_are_named():
    with pytest.warns(UserWarning, match="leaves out 5, 7"):
        model = DirectRMINARForecaster(sp=[2, 3, 4, 5, 7]).fit(counts(60))
    assert list(model.periods_) == [2, 3, 4]


def test_pretraining_that_teaches_nothing_says_so():
    with pytest.warns(UserWarning, match="INGARCHForecaster learns nothing"):
        INGARCHForecaster().pretrain(stacked(wide()))


@pytest.mark.parametrize("forecaster", [RMINARForecaster, DirectRMINARForecaster])
def test_a_fraction_among_counts_is_named(forecaster):
    y = pd.DataFrame(np.random.default_rng(0).poisson(5.0, (100, 3)) * [1, 0.37, 1.0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        forecaster().fit(y)
    y.loc[40, 2] = 1.5
    with pytest.warns(UserWarning, match="1.5 at 40 in column 2 among whole numbers"):
        forecaster().fit(y)


@pytest.mark.parametrize(("low", "is_code"), [(0, True), (-3, True), (-200, False)])
def test_a_code_in_a_regressor_is_blank(low, is_code):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(low, 5, 100)})
    y = pd.Series(rng.poisson(9, 100))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, blank = (
            RMINARForecaster().fit(y, X.assign(x=X["x"].mask(X.index == 50, value))).params_["x"]
            for value in (-99, np.nan)
        )
    assert (found == blank) == is_code == any("'x' has -99 at 50" in str(w.message) for w in caught)
