"""What a user must be told of, though the call goes on."""

import pytest

from sk_rminar import DirectRMINARForecaster, INGARCHForecaster
from tests.helpers import counts, stacked, wide


def test_periods_that_are_left_out_are_named():
    with pytest.warns(UserWarning, match="leaves out 5, 7"):
        model = DirectRMINARForecaster(sp=[2, 3, 4, 5, 7]).fit(counts(60))
    assert list(model.periods_) == [2, 3, 4]


def test_pretraining_that_teaches_nothing_says_so():
    with pytest.warns(UserWarning, match="INGARCHForecaster learns nothing"):
        INGARCHForecaster().pretrain(stacked(wide()))
