"""What a user must be told of, though the call goes on."""

import warnings

import numpy as np
import pandas as pd
import pytest

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, INGARCHForecaster
from sk_rminar.panel import PanelForecaster
from tests.helpers import counts, long, stacked, wide


@pytest.mark.parametrize("kind", [DirectRMINARForecaster, AutoRMINARForecaster])
def test_a_wild_value_is_named(kind):
    y = counts(60, index=pd.date_range("2024-01-01", periods=60)).astype(float)
    largest, y.iloc[50] = y.drop(y.index[50]).max(), 10_000
    with pytest.warns(UserWarning, match=rf"10000 at 2024-02-20.* at most {largest:.0f} in size"):
        kind().fit(y)


def test_wild_values_of_a_catalogue_are_counted():
    frame = wide(4, 60)
    frame.loc[7, ["s1", "s3"]] = 1_000_000
    with pytest.warns(UserWarning, match=r"1000000 .*s1.*1 more series"):
        PanelForecaster(DirectRMINARForecaster()).fit(long(frame))


@pytest.mark.parametrize(
    "values", [[0] * 50 + [1, 0, 500], [3] * 50 + [140], [3] * 50 + [900, 800, np.nan]]
)
def test_rare_orders_and_bursts_are_not_wild(values):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        DirectRMINARForecaster().fit(pd.Series(values))


def test_periods_that_are_left_out_are_named():
    with pytest.warns(UserWarning, match="leaves out 5, 7"):
        model = DirectRMINARForecaster(sp=[2, 3, 4, 5, 7]).fit(counts(60))
    assert list(model.periods_) == [2, 3, 4]


def test_pretraining_that_teaches_nothing_says_so():
    with pytest.warns(UserWarning, match="INGARCHForecaster learns nothing"):
        INGARCHForecaster().pretrain(stacked(wide()))
