import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from skpro.distributions import NegativeBinomial, Normal
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics import forecasting as point
from sktime.performance_metrics.forecasting import probabilistic
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter

from sk_rminar import AutoRMINARForecaster, INGARCHForecaster, RMINARForecaster, _progress
from sk_rminar.evaluation import (
    MSPFE,
    DawidSebastiani,
    LogScore,
    RankedProbabilityScore,
    _backtest,
    backtest,
    compare,
    order_table,
)
from sk_rminar.evaluation._table import diebold_mariano
from tests.helpers import counts, stacked, wide
from tests.reference import lag_matrix

EXPANDING = ExpandingWindowSplitter(initial_window=80, step_length=12, fh=[1, 3])
SLIDING = SlidingWindowSplitter(window_length=80, step_length=12, fh=[1, 2, 3])
Y = counts(120, index=pd.period_range("2000-01", periods=120, freq="M"))
PAIR = stacked(wide(2)[:110])  # sktime's own loops are slow in series and in windows
METRICS = [
    point.MeanAbsoluteError(),
    point.MeanSquaredError(square_root=True),
    point.MedianAbsoluteError(),
    point.MeanAbsolutePercentageError(symmetric=True),
    point.MeanAbsoluteScaledError(sp=2),
    point.MeanSquaredScaledError(square_root=True),
    point.MedianSquaredError(),
    probabilistic.PinballLoss(alpha=[0.1, 0.7]),
    probabilistic.EmpiricalCoverage(coverage=0.5),
    probabilistic.CRPS(),
    *(score() for score in (MSPFE, DawidSebastiani, LogScore, RankedProbabilityScore)),
]


def same(monkeypatch, *args, **options):
    expected = evaluate(*args, error_score="raise", **options)
    monkeypatch.setattr(_backtest, "evaluate", None)  # the batch must do it all
    found = backtest(*args, **options)
    assert found.columns.tolist() == expected.columns.tolist()
    plain = [name for name in found if not name.endswith("_time") and not name.startswith("y_")]
    assert_frame_equal(found[plain], expected[plain], rtol=1e-9)
    return found, expected


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
@pytest.mark.parametrize("cv", [EXPANDING, SLIDING])
@pytest.mark.parametrize("y", [Y[:110], PAIR], ids=["series", "panel"])
def test_backtest_equals_evaluate(monkeypatch, y, cv, strategy):
    """A scaled error reads the training window, and a pinball loss the law."""
    scoring = [METRICS[4], METRICS[7]]
    same(monkeypatch, RMINARForecaster(2), cv, y, strategy=strategy, scoring=scoring)


@pytest.mark.parametrize(("y", "cv"), [(Y, EXPANDING), (PAIR, SLIDING)], ids=["series", "panel"])
def test_every_metric_equals_that_of_evaluate(monkeypatch, y, cv):
    same(monkeypatch, RMINARForecaster(2), cv, y, scoring=METRICS)


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
@pytest.mark.parametrize(
    "model",
    [
        RMINARForecaster(q=1, sp=12, distribution="empirical"),
        RMINARForecaster(pooling="partial"),
        INGARCHForecaster(),
        AutoRMINARForecaster(max_p=2),
    ],
    ids=repr,
)
def test_backtest_with_regressors_and_every_kind_of_model(monkeypatch, model, strategy):
    y = stacked(wide(2)[:100])
    X = y.assign(y=np.random.default_rng(0).random(len(y))).add_prefix("x")
    twins = [
        probabilistic.ConstraintViolation(),
        probabilistic.IntervalWidth(coverage=0.5),
        probabilistic.IntervalWidth(coverage=0.8),
    ]
    same(monkeypatch, model, SLIDING, y, X, strategy=strategy, scoring=[METRICS[0], *twins])


@pytest.mark.parametrize("y", [Y.to_timestamp(), wide(3)], ids=["dates", "wide"])
def test_backtest_returns_the_same_data(monkeypatch, y):
    found, expected = same(
        monkeypatch,
        RMINARForecaster(),
        SLIDING,
        y,
        scoring=[METRICS[0], METRICS[7]],
        return_data=True,
    )
    for name in ("y_train", "y_test", "y_pred", "y_pred_quantiles"):
        assert found[name][1].equals(expected[name][1])


def test_other_forecasters_and_failures_fall_through():
    found, expected = (
        f(NaiveForecaster(), EXPANDING, Y, scoring=METRICS[0]) for f in (backtest, evaluate)
    )
    assert found.iloc[:, 0].equals(expected.iloc[:, 0])
    with pytest.warns(Warning, match="failed"):
        scores = backtest(
            RMINARForecaster(3), ExpandingWindowSplitter(initial_window=4, step_length=50), Y
        ).iloc[:, 0]
    assert scores.isna().tolist() == [True, False, False]


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
@pytest.mark.parametrize(
    "model",
    [RMINARForecaster(2, q=1, sp=12), RMINARForecaster(pooling="global"), AutoRMINARForecaster()],
    ids=repr,
)
def test_the_future_never_changes_an_earlier_forecast(model, strategy):
    frame = wide(2)[:110]
    changed = frame.mask(frame.index.to_series() >= 92, frame * 50 + 1, axis=0)
    runs = [
        backtest(model, EXPANDING, y, strategy=strategy, scoring=METRICS[7], return_data=True)[
            "y_pred_quantiles"
        ]
        for y in (frame, changed)
    ]
    assert [a.equals(b) for a, b in zip(*runs, strict=True)] == [True, True, False]


def test_scores_of_other_distributions():
    y, k = pd.Series([0, 4, 30]), np.arange(400)[:, None]
    law, peer = NegativeBinomial(mu=[[3.0]] * 3, alpha=2.0), stats.nbinom(2, 0.4)
    assert_allclose(LogScore()(y, law), -peer.logpmf(y).mean())
    assert_allclose(
        RankedProbabilityScore()(y, law),
        ((peer.cdf(k) - (y.to_numpy() <= k)) ** 2).sum(axis=0).mean(),
        rtol=1e-6,
    )
    assert_allclose(DawidSebastiani().evaluate_by_index(y, law), (y - 3) ** 2 / 7.5 + np.log(7.5))
    assert_allclose(RankedProbabilityScore()([0], Normal([[0.0]], 1.0)), 0.233695, rtol=1e-5)


def test_order_table_scores_all_orders_on_the_same_points():
    table = order_table(Y, [1, 3], [80])
    model = RMINARForecaster(1).fit(Y[2:80])
    x, target = lag_matrix(Y[79:], [1])
    error = target - x @ model.params_[:2]
    expected = [
        np.abs(error).mean(),
        (error**2).mean(),
        (error**2 / (x**2 @ model.params_[2:])).mean(),
    ]
    assert_allclose(table.loc[1, ["MAFE_80", "MSFE_80", "MSPFE_80"]].astype(float), expected)
    log_var = np.log(x**2 @ model.params_[2:]).mean()
    assert_allclose(table.loc[1, "DSS_80"], expected[2] + log_var)
    for p in (1, 3):
        x, target = lag_matrix(Y[3 - p :], range(1, p + 1))
        error = target - x @ RMINARForecaster(p).fit(Y[3 - p :]).params_[: p + 1]
        assert_allclose(table.loc[p, "MSR"], (error**2).mean())
    assert np.isnan(table.loc[1, "lag3"]) and table["sample_mean"].eq(Y.mean()).all()


@pytest.mark.parametrize("y", [Y, PAIR, wide(2)[:110]], ids=["series", "panel", "wide"])
def test_compare_gives_the_scores_of_a_backtest(y):
    models, metrics = (
        {"ours": RMINARForecaster(), "naive": NaiveForecaster()},
        [METRICS[7], METRICS[4], METRICS[6]],
    )
    table = compare(models, SLIDING, y, scoring=metrics)
    for name, model in models.items():
        assert_allclose(
            table.loc[name].iloc[:3].astype(float),
            backtest(model, SLIDING, y, scoring=metrics).filter(like="test_").mean(),
        )
    assert np.isnan(table["dm_pvalue"].iloc[0]) and table["dm_statistic"].iloc[1] > 0


def test_compare_reports_failures():
    frame = wide(3)[:100].astype(float)
    frame.iloc[5, 1] = -1.0
    models = {
        "free": RMINARForecaster(),
        "counts only": RMINARForecaster(support="counts"),
        "broken": RMINARForecaster(p=-1),
    }
    with pytest.warns(UserWarning, match="counts only on 1, broken on 3"):
        table = compare(models, SLIDING, stacked(frame), scoring=RankedProbabilityScore())
    assert (
        table.loc["counts only", "failed"] == ["s1"]
        and "negative" in table.loc["counts only", "error"]
    )
    assert table.iloc[0, 0] == table.iloc[1, 0] and table.index[-1] == "broken"


def test_diebold_mariano():
    noise = np.random.default_rng(0).normal(size=(2000, 62))
    assert_allclose(diebold_mariano(noise[0], 0), tuple(stats.ttest_1samp(noise[0], 0)))
    overlapping = noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]
    assert 0.03 < np.mean([diebold_mariano(row, 2)[1] < 0.05 for row in overlapping]) < 0.085


def test_progress_shows_only_on_a_terminal(monkeypatch):
    for is_terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr("sys.stderr", stream)
        with _progress.progress(2, "Working") as bar:
            if is_terminal:
                bar.refresh()
            bar.update()
        assert ("Working" in stream.getvalue()) == is_terminal
