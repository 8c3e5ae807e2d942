"""Long frames of forecasts, and our models in other libraries' benchmarks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter, SingleWindowSplitter

from sk_rminar import DirectRMINARForecaster, RMINARForecaster
from sk_rminar.adapters import StatsForecastModel
from sk_rminar.evaluation import backtest, compare
from sk_rminar.evaluation._table import diebold_mariano
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, POOLED, days, item, of, sales

FRAME = sales(3, 70)
WEEKLY = RMINARForecaster(sp=7)


def stats_forecast(*others):
    library = pytest.importorskip("statsforecast")
    return library.StatsForecast([StatsForecastModel(WEEKLY), *others], freq="D")


def test_the_adapter_gives_the_forecasters_numbers():
    frame = FRAME.assign(price=np.random.default_rng(0).random(len(FRAME)))
    past, future, runner = (
        days(frame, 0, 66),
        days(frame, 67, 69).drop(columns="y"),
        stats_forecast(),
    )
    found = runner.forecast(df=past, h=3, X_df=future, level=[80, 95], fitted=True)
    own = of(frame, "i01")
    twin = WEEKLY.clone().fit(own["y"][:67], own[["price"]][:67])
    names = ["RMINAR-lo-95", "RMINAR-lo-80", "RMINAR-hi-80", "RMINAR-hi-95"]
    assert found.columns.tolist() == ["unique_id", "ds", "RMINAR", *names]
    assert_allclose(of(found, "i01")["RMINAR"], twin.predict([1, 2, 3], own[["price"]]), rtol=1e-5)
    wanted = twin.predict_quantiles([1, 2, 3], own[["price"]], [0.025, 0.1, 0.9, 0.975])
    assert_allclose(of(found, "i01")[names], wanted)
    fitted = of(runner.forecast_fitted_values(), "i01")["RMINAR"]
    assert_allclose(fitted, own["y"][:67] - twin.predict_residuals(), rtol=1e-5)
    assert_allclose(runner.fit(past).predict(3, future, [80, 95])[names], found[names])


@pytest.mark.parametrize("input_size", [None, 50])
def test_the_adapter_keeps_its_season_without_refitting(input_size):
    found = stats_forecast().cross_validation(
        3, FRAME, 3, 3, level=[80], refit=False, input_size=input_size
    )
    y = of(FRAME, "i00")["y"]
    twin = WEEKLY.clone().fit(y[61 - (input_size or 61) : 61].reset_index(drop=True))
    twin.update(y[61:67].to_numpy(), update_params=False)
    assert_allclose(of(found, "i00")["RMINAR"][-3:], np.ravel(twin.predict([1, 2, 3])), rtol=1e-5)


def test_our_windows_stand_beside_those_of_statsforecast():
    naive = pytest.importorskip("statsforecast.models").Naive()
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import mae, mqloss

    theirs = stats_forecast(naive).cross_validation(7, FRAME, 4, 7, level=[80])
    ours = PanelForecaster(POOLED).cross_validate(FRAME, 7, 4, level=[80], alias="pooled")
    both = ours.merge(theirs.drop(columns="y"))
    assert len(both) == len(ours) == len(theirs)
    wanted = evaluate(both, [mae, mqloss], level=[80]).groupby("metric").mean(numeric_only=True)
    for given in (both, [ours, theirs]):
        table = compare(given)
        assert table.index[-1] == "Naive"
        assert_allclose(
            table[["MeanAbsoluteError", "PinballLoss"]].T, wanted[table.index], rtol=1e-5
        )


def test_the_table_of_frames():
    ours = PanelForecaster(POOLED).cross_validate(FRAME, 6, 5, [0.1, 0.9], step_size=3)
    flat = ours.drop(columns=["q0.1", "q0.9"]).assign(mean=8.0)
    table = compare({"ours": ours, "flat": flat.sample(frac=1)}, scoring=MeanAbsoluteError())
    assert_allclose(
        table.loc["ours", "coverage"], ours["y"].between(ours["q0.1"], ours["q0.9"]).mean()
    )
    lead = ((ours["y"] - 8).abs() - (ours["y"] - ours["mean"]).abs()).groupby(ours["cutoff"]).mean()
    assert_allclose(table.loc["flat", "dm_statistic"], diebold_mariano(lead.to_numpy(), 1)[0])
    assert "not ranked" in compare({"ours": ours, "flat": flat}).loc["flat", "error"]
    with pytest.warns(UserWarning, match=f"share only 12 of up to {len(ours)} rows"):
        compare({"ours": ours, "flat": flat[:12]})
    flat.loc[0, "mean"] = np.nan
    with pytest.warns(UserWarning, match="flat on 1"):
        assert compare({"ours": ours, "flat": flat}).loc["flat", "failed"] == ["i00"]
    with pytest.raises(ValueError, match="disagree on 'y'"):
        compare({"ours": ours, "flat": flat.assign(y=0)})


@pytest.mark.parametrize(
    ("pooling", "cv", "warns"),
    [
        ("global", ExpandingWindowSplitter([1, 2], 20, 10), True),
        ("local", ExpandingWindowSplitter([1, 2], 20, 10), False),
        ("global", SingleWindowSplitter([1, 2]), False),
    ],
)
def test_a_backtest_says_when_a_pooled_fit_sees_the_future(pooling, cv, warns):
    y = pd.concat([FRAME, item("late", 30, [3, 5, 4, 8] * 10)]).set_index(["unique_id", "ds"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        backtest(RMINARForecaster(pooling=pooling), cv, y, scoring=MeanAbsoluteError())
    assert any("sees the future" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize("forecaster", [POOLED, DirectRMINARForecaster()], ids=repr)
def test_in_the_benchmark_and_the_reconcilers_of_sktime(forecaster, tmp_path):
    from sktime.benchmarking.forecasting import ForecastingBenchmark
    from sktime.forecasting.reconcile import ReconcilerForecaster
    from sktime.transformations.hierarchical.aggregate import Aggregator

    cv = SingleWindowSplitter([1, 2])
    y = FRAME.assign(ds=FRAME["ds"].dt.to_period("D")).set_index(["unique_id", "ds"])
    benchmark = ForecastingBenchmark()
    benchmark.add_estimator(forecaster)
    benchmark.add_task(lambda: y.loc["i00"], cv, [MeanAbsoluteError()], "sales")
    found = benchmark.run(str(tmp_path / "results.csv"))["MeanAbsoluteError_mean"]
    assert_allclose(
        found, backtest(forecaster, cv, y.loc["i00"], scoring=MeanAbsoluteError()).iloc[:, 0]
    )
    for method in ("bu", "mint_shrink"):
        found = (
            ReconcilerForecaster(forecaster, method)
            .fit(Aggregator().fit_transform(y))
            .predict([1, 2])
        )
        assert_allclose(found.loc["__total"], found.drop("__total", level=0).groupby(level=1).sum())
        assert 15 < found.loc["__total"]["y"].mean() < 30


@pytest.mark.parametrize("step_size", [10, 45])
def test_the_adapter_keeps_its_season_in_windows_that_do_not_meet(step_size):
    saturday = DAYS.dayofweek == 5
    frame = item("a", 0, np.random.default_rng(0).poisson(np.where(saturday, 60, 10)))
    frame["price"] = np.random.default_rng(1).random(len(frame))
    found = stats_forecast().cross_validation(7, frame, 8, step_size, input_size=42, refit=False)
    peaks = found.loc[found.groupby("cutoff")["RMINAR"].idxmax(), "ds"]
    assert set(peaks.dt.dayofweek) == {5}


@pytest.mark.parametrize("method", ["conformal_distribution", "conformal_error"])
def test_the_adapters_conformal_intervals_are_statsforecasts(method):
    library = pytest.importorskip("statsforecast")
    from statsforecast.models import HistoricAverage
    from statsforecast.utils import ConformalIntervals

    models = [StatsForecastModel(RMINARForecaster(p=0)), HistoricAverage()]
    runner = library.StatsForecast(models, freq="D")
    intervals = ConformalIntervals(n_windows=5, h=2, method=method)
    once = runner.forecast(2, FRAME, level=[80, 95], prediction_intervals=intervals)
    kept = runner.fit(FRAME, intervals).predict(2, level=[80, 95])
    for found in (once, kept):
        assert_allclose(found.filter(like="RMINAR"), kept.filter(like="Historic"), rtol=1e-4)
    with pytest.raises(ValueError, match="h is at least 3"):
        runner.predict(3, level=[80])
