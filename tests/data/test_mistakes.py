"""Data that could be misread: codes for missing values, split times, revisions and one-way borders."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.compose import Id

from sk_rminar import (
    DirectRMINARForecaster,
    INGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
)
from sk_rminar.evaluation import backtest
from sk_rminar.panel import PanelForecaster
from tests.vector.data import ring

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WEEKS = pd.date_range("2001-01-01", periods=120, freq="W-MON", name="ds")
Y = pd.DataFrame(np.random.default_rng(0).poisson(6, (120, 4)), WEEKS, ["01", "02", "03", "04"])
VECTOR = VectorRMINARForecaster(variance="negbin", tol=0.01)


def coded(rows, value, y=Y):
    y = y.astype(float)
    y.iloc[rows, 1] = value
    return y


@pytest.mark.parametrize(
    "model", [RMINARForecaster(), INGARCHForecaster(), DirectRMINARForecaster(), VECTOR], ids=repr
)
def test_codes_are_unknown_values(model):
    def forecast(y):
        return model.clone().fit(y[:-1]).update(y[-1:], update_params=False).predict([1])

    rows = [20, 60, 61, 62, 119]
    with pytest.warns(UserWarning, match="-99 at .* in column '02'.* code for a missing value"):
        found = forecast(coded(rows, -99))
    assert_allclose(found, forecast(coded(rows, np.nan)))


def test_backtests_and_catalogues_read_codes_too():
    def results(y):
        cv = ExpandingWindowSplitter(fh=[1], initial_window=118)
        tables = [backtest(RMINARForecaster(), cv, y, return_model=slow) for slow in (False, True)]
        long = y.reset_index().melt("ds", var_name="unique_id", value_name="y")
        means = PanelForecaster(RMINARForecaster()).fit(long).predict(1).select_dtypes(float)
        return np.hstack(
            [*(table["test_WeightedIntervalScore"] for table in tables), *means.values]
        )

    with pytest.warns(UserWarning, match="code for a missing value"):
        found = results(coded([50, 119], -999))
    assert_allclose(found, results(coded([50, 119], np.nan)))


@pytest.mark.parametrize(
    ("y", "support", "n_codes"),
    [
        (coded([5, 50], -9), "auto", 2),
        (coded([5], -9), "auto", 0),
        (coded([5, 50], -1), "auto", 0),
        (coded([5, 50, 70], [-9, -9, -2]), "auto", 0),
        (coded([5, 50], [-999, -2]), "auto", 1),
        (coded([5, 50], [-99, -20], 20 * Y), "auto", 0),
        (coded([5], -99, 20 * (Y - 6)), "auto", 0),
        (coded([5], -99), "integers", 0),
    ],
)
def test_returns_and_signed_values_are_no_codes(y, support, n_codes):
    warnings.simplefilter("ignore")
    model = RMINARForecaster(p=0, support=support).fit(y)
    assert model.predict_residuals().isna().sum().sum() == n_codes


def test_revising_old_weeks_alone_says_that_the_cutoff_moves():
    model = RMINARForecaster().fit(Y)
    with pytest.warns(UserWarning, match="cutoff back from 2003-04-14 to 2002-03-04"):
        model.update(Y[60:62] + 1)
    revised = (Y[60:62] + 2).reindex(WEEKS[60:])
    expected = RMINARForecaster().fit(revised.combine_first(Y)).predict([1])
    pd.testing.assert_frame_equal(model.update(revised).predict([1]), expected)


def test_a_pipeline_that_replays_old_weeks_needs_the_cutoff_to_follow():
    y = Y["01"][-12:].to_period()
    cv = ExpandingWindowSplitter(fh=[1], initial_window=9)
    alone = RMINARForecaster(p=0).fit(y).update_predict(y, cv)
    pipeline = TransformedTargetForecaster([Id(), RMINARForecaster(p=0)]).fit(y)
    with pytest.warns(UserWarning, match="cutoff back"):
        assert_allclose(pipeline.update_predict(y, cv), alone)


def test_years_and_weeks_are_not_series_and_times():
    index = pd.MultiIndex.from_frame(WEEKS.isocalendar()[["year", "week"]].astype(int))
    y = Y["01"].set_axis(index)
    with pytest.raises(ValueError, match=r"100 \* year \+ week"):
        RMINARForecaster().fit(y)
    with pytest.warns(UserWarning, match="a series for each year"):
        RMINARForecaster().fit(y.rename_axis([None, None]))
    stores = pd.MultiIndex.from_product([[2001, 2002, 2003], range(1, 41)], names=["store", "week"])
    RMINARForecaster().fit(y.set_axis(stores))
    unpadded = RMINARForecaster().fit(y.set_axis([f"{year}-{week}" for year, week in index]))
    assert unpadded.update(pd.Series([5], ["2003-17"])).cutoff[0] == pd.Timestamp("2003-04-21")


@pytest.mark.parametrize("model", [VECTOR, DirectRMINARForecaster()], ids=repr)
def test_borders_that_are_listed_once(model):
    with pytest.warns(UserWarning, match="link in neighbours runs one way"):
        model.clone().set_params(neighbours=np.triu(ring(4))).fit(Y)
    labels = Y.columns
    pairs = pd.DataFrame({"a": labels, "b": np.roll(labels, 1)})
    for given in (pairs, list(pairs.itertuples(index=False))):
        with pytest.raises(ValueError, match="list of pairs.*crosstab"):
            model.clone().set_params(neighbours=given).fit(Y)
    A = pd.crosstab(pairs.a, pairs.b).reindex(index=labels, columns=labels, fill_value=0)
    assert_allclose(A + A.T > 0, ring(4))


def test_messages_name_the_mistake():
    model = VECTOR.clone().fit(Y[:60])
    with pytest.raises(ValueError, match="frame of one row"):
        model.update(Y.iloc[60])
    with pytest.raises(ValueError, match="It lacks '02'.*NaN"):
        model.update(Y[60:61].drop(columns="02"))
    with pytest.raises(ValueError, match="exposure is a DataFrame"):
        model.set_params(exposure=Y.mean().to_frame()).fit(Y)
    with pytest.raises(ValueError, match="has one for 1, 2, 3 and 1 more.*dtype=str"):
        model.set_params(exposure=Y.mean().rename(int)).fit(Y)
