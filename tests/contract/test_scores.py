"""Backtests against sktime's own loop where that is right, and against sums by hand elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics import forecasting as point
from sktime.performance_metrics.forecasting import probabilistic as proba
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster
from sk_rminar.evaluation import LogScore, RankedProbabilityScore, _backtest, backtest, compare
from tests.contract.forms import DAYS, MONTHS, VALUES

CV = ExpandingWindowSplitter(initial_window=50, step_length=4, fh=[1, 2, 3, 4])
WIDE = pd.DataFrame(VALUES[:58, :3].astype(float), MONTHS[:58], ["a", "b", "c"])
MODEL = RMINARForecaster(distribution="marginal")
# By name, since a table cannot hold two of one class.
METRICS = [
    [
        point.MeanAbsoluteError(),
        point.MeanSquaredError(square_root=True),
        point.MedianAbsoluteError(),
        point.MeanAbsolutePercentageError(symmetric=True),
        point.MeanAbsoluteScaledError(sp=2),
        point.MeanSquaredScaledError(square_root=True),
        point.MedianAbsoluteScaledError(),
        point.MeanAsymmetricError(),
        proba.PinballLoss(alpha=[0.1, 0.7]),
        proba.EmpiricalCoverage(coverage=0.5),
        proba.CRPS(),
        LogScore(),
    ],
    [point.MeanSquaredScaledError(sp=3), proba.IntervalWidth(), proba.ConstraintViolation()],
]


def shaped(frame, shape):
    if shape in ("series", "wide"):
        return frame["a"] if shape == "series" else frame
    panel = pd.concat({name: frame[name] for name in frame}).to_frame("y")
    return panel if shape == "panel" else panel.assign(z=panel["y"] * 3 + 1)


def scores(function, y, scoring, model=MODEL, **options):
    table = function(model, CV, y, scoring=scoring, error_score="raise", **options)
    return table.filter(like="test_")


@pytest.mark.parametrize("metrics", METRICS, ids=["many", "more"])
@pytest.mark.parametrize("shape", ["series", "wide", "panel", "wide panel"])
def test_backtest_equals_evaluate(monkeypatch, shape, metrics):
    y = shaped(WIDE, shape)
    if "wide" in shape:  # sktime fails on these
        metrics = [metric for metric in metrics if metric.name != "CRPS"]
    expected = scores(evaluate, y, metrics)
    monkeypatch.setattr(_backtest, "evaluate", None)
    pd.testing.assert_frame_equal(scores(backtest, y, metrics), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "metric",
    [
        point.MeanAbsoluteError(multioutput="raw_values"),
        point.MeanAbsoluteError(multioutput=[1, 2, 5]),
        proba.PinballLoss(multioutput="raw_values"),
        proba.PinballLoss(multioutput=[1, 2, 5]),
        proba.PinballLoss(score_average=False),
        proba.PinballLoss(score_average=False, multioutput="raw_values"),
        proba.EmpiricalCoverage(multioutput=[1, 2, 5]),
    ],
    ids=repr,
)
def test_options_of_metrics(metric):
    found, expected = (scores(f, WIDE, metric).iloc[:, 0] for f in (backtest, evaluate))
    assert_allclose(found.tolist(), expected.tolist())


@pytest.mark.parametrize("slow", [False, True])
def test_columns_in_any_order(slow):
    """sktime pairs sorted quantiles with unsorted outcomes, and mixes up several coverages."""
    metrics = [proba.PinballLoss(), proba.EmpiricalCoverage(coverage=[0.5, 0.9]), proba.CRPS()]
    expected = np.mean([scores(evaluate, WIDE[[name]], metrics) for name in WIDE], axis=0)
    assert_allclose(scores(backtest, WIDE[["c", "a", "b"]], metrics, return_model=slow), expected)


def with_holes():
    y = WIDE.copy()
    y.iloc[[20, 51], 0] = y.iloc[54:, 1] = np.nan
    return y


@pytest.mark.parametrize("slow", [False, True])
@pytest.mark.parametrize("shape", ["series", "wide", "panel"])
def test_unknown_outcomes_are_left_out(shape, slow):
    y = with_holes()[["a"] if shape == "series" else ["a", "b", "c"]]
    metrics = [
        point.MeanAbsoluteError(),
        point.MedianAbsoluteError(),
        point.MedianAbsoluteScaledError(),
        proba.PinballLoss(alpha=0.7),
        proba.EmpiricalCoverage(coverage=0.4),
        proba.CRPS(),
        RankedProbabilityScore(),
    ]
    found = scores(backtest, shaped(y, shape), metrics, return_model=slow)
    for window, end in enumerate([50, 54]):
        model, test = MODEL.clone().fit(y[:end], fh=4), y[end : end + 4]
        error, law = (test - model.predict()).abs(), model.predict_proba()
        above, below = test - law.ppf(0.7), test - law.ppf(0.3)
        ranked = sum((law.cdf(k) - (test <= k)) ** 2 for k in range(90)).where(test.notna())
        pinball = np.maximum(0.7 * above, -0.3 * above)
        covered = ((above <= 0) & (below >= 0)).astype(float).where(test.notna())
        by_series = [error.mean(), error.median(), error.median() / y[:end].diff().abs().median()]
        pooled = [
            np.nanmean(loss) if shape == "panel" else loss.mean().mean()
            for loss in (pinball, covered, ranked, ranked)
        ]
        assert_allclose(found.iloc[window], [s.mean() for s in by_series] + pooled, rtol=1e-5)


@pytest.mark.parametrize("shape", ["series", "wide", "panel", "wide panel"])
def test_scaled_errors_skip_unknown_history(shape):
    y, metrics = shaped(with_holes(), shape), METRICS[0][4:6]
    fast, slow = (scores(backtest, y, metrics, return_model=flag) for flag in (False, True))
    assert fast.notna().all(axis=None)
    assert_allclose(fast, slow)


def test_a_window_without_outcomes_has_no_score():
    found = scores(backtest, with_holes()["b"], METRICS[0])
    assert found.iloc[0].notna().all() and found.iloc[1].isna().all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("index", [MONTHS[:58], DAYS[:58], pd.RangeIndex(58)])
def test_a_failed_window_does_not_copy_a_score(index):
    metrics = [
        point.MeanAbsoluteError(),
        point.MeanSquaredError(multioutput=[1, 2]),
    ]  # too many weights
    table = backtest(MODEL, CV, WIDE["a"].set_axis(index), scoring=metrics, error_score=-1)
    assert (table.filter(like="test_") == -1).all(axis=None)


@pytest.mark.filterwarnings("ignore")
def test_only_the_failed_window_gets_the_error_score():
    y, metric = pd.Series(VALUES[:12, 0]), point.MeanAbsoluteError()
    table = backtest(MODEL, ExpandingWindowSplitter([1], 2, 9), y, scoring=metric, error_score=-1)
    assert_allclose(table.iloc[:, 0], [-1, abs(y[11] - MODEL.clone().fit(y[:11]).predict(1)[11])])


@pytest.mark.parametrize("shape", ["wide", "panel"])
def test_compare_leaves_out_unknown_outcomes(shape):
    y, models = with_holes()[["c", "a", "b"]], {"ours": MODEL, "mean": NaiveForecaster("mean")}
    table = compare(models, CV, shaped(y, shape), scoring=point.MeanAbsoluteError())
    errors = [(y[end : end + 4] - y[:end].mean()).abs().mean() for end in (50, 54)]
    assert_allclose(table.loc["mean", "MeanAbsoluteError"], np.nanmean(errors))
    assert not table["n_failed"].any() and np.isfinite(table.loc["ours", "coverage"])


def test_arrays_are_scored_as_series_are():
    y, metrics = WIDE["a"].to_numpy(), [point.MeanAbsoluteError(), proba.PinballLoss()]
    assert_allclose(scores(backtest, y, metrics), scores(evaluate, WIDE["a"], metrics))
    found, expected = (compare({"ours": MODEL}, CV, data).iloc[:, :4] for data in (y, WIDE["a"]))
    assert_allclose(found, expected)
