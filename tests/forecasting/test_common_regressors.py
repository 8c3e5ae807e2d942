"""Regressors indexed by time alone give what the same rows, repeated for each series, give."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter

from sk_rminar import DirectRMINARForecaster, RMINARForecaster, panel
from sk_rminar.evaluation import RankedProbabilityScore, backtest, compare
from tests.helpers import FORECASTERS

DAYS = pd.date_range("2024-01-01", periods=100, name="ds")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"promo": RNG.integers(0, 2, 100), "heat": RNG.random(100)}, DAYS)
SALES = {
    name: pd.DataFrame({"y": RNG.poisson(size * (1 + X["promo"]))}, DAYS).iloc[start:90]
    for name, size, start in [("a", 5, 0), ("b", 20, 11), ("c", 9, 4)]
}
Y = pd.concat(SALES, names=["unique_id"])
REPEATED = pd.concat(dict.fromkeys(SALES, X), names=["unique_id"])


@pytest.mark.parametrize("kind", [*FORECASTERS, DirectRMINARForecaster])
def test_fit_update_and_predict(kind):
    early = Y.index.get_level_values("ds") < DAYS[80]

    def answers(given):
        model = kind().fit(Y[early], given).update(Y[~early], given, update_params=False)
        return [
            model.predict([1, 3], given),
            model.predict_quantiles([1, 3], given, [0.2, 0.9]),
            model.predict_var([1, 3], given),
            model.predict_proba([1, 3], given).mean(),
            model.predict_total([1, 2], given).mean(),
            pd.DataFrame(model.sample_paths([1, 2], 5, given, series="b")),
            model.update(Y[~early], given).predict([1, 3], given),
        ]

    for found, wanted in zip(answers(X.iloc[::-1]), answers(REPEATED), strict=True):
        assert_frame_equal(found, wanted)


def test_a_missing_time_is_named():
    with pytest.raises(ValueError, match="no row for 2024-01-03 in series 'a'"):
        RMINARForecaster().fit(Y, X.drop(DAYS[2]))
    with pytest.raises(ValueError, match="does not cover the horizon.*2024-04-10"):
        RMINARForecaster().fit(Y, X).predict([11], X)
    with pytest.raises(ValueError, match="X has ids in its index, but y has none"):
        RMINARForecaster().fit(SALES["a"], REPEATED)


def test_backtest_and_compare():
    cv, score = ExpandingWindowSplitter([1, 2], 60, 8), RankedProbabilityScore()
    y = Y[Y.index.get_level_values("ds") >= DAYS[11]]
    models = {"ours": RMINARForecaster(), "naive": NaiveForecaster()}

    def scores(given):
        return [
            backtest(models["ours"], cv, y, given, scoring=score, error_score="raise").iloc[:, :1],
            compare(models, cv, y, given).filter(regex="Ranked|coverage|failed"),
        ]

    for found, wanted in zip(scores(X), scores(REPEATED), strict=True):
        assert_frame_equal(found, wanted)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("in_frame", [[], ["promo"], ["promo", "heat"]])
def test_long_frames(in_frame, lazy):
    model, full = RMINARForecaster(pooling="global"), Y.join(REPEATED).reset_index()
    wanted = panel.forecast(model, full, 3, X_future=REPEATED.reset_index())
    frame, future = full[["unique_id", "ds", "y", *in_frame]], X.rename_axis(None)
    if lazy:
        dd = pytest.importorskip("dask.dataframe")
        frame, future = dd.from_pandas(frame, 3), dd.from_pandas(X.reset_index(), 2)
    found = panel.forecast(model, frame, 3, X_future=future)
    found = found.compute(scheduler="sync").sort_values(["unique_id", "ds"]) if lazy else found
    np.testing.assert_allclose(found["mean"], wanted["mean"], rtol=1e-6)


def test_a_long_frame_needs_the_past_from_somewhere():
    with pytest.raises(ValueError, match="X_future has only their future"):
        panel.forecast(RMINARForecaster(), Y.reset_index(), 3, X_future=X.iloc[90:])
    with pytest.raises(ValueError, match=r"lacks the columns \['unique_id'\]"):
        future = REPEATED.rename_axis(["shop", "ds"]).reset_index()
        panel.forecast(RMINARForecaster(), Y.reset_index(), 3, X_future=future)
