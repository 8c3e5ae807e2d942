import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.split import ExpandingWindowSplitter

import sk_rminar
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster
from sk_rminar._data.panel import Panel
from sk_rminar.evaluation import backtest

N = 24
NAMES = [f"district {i}" for i in range(N)]
RING = pd.DataFrame(sum(np.roll(np.eye(N), k, axis=1) for k in (-2, -1, 1, 2)), NAMES, NAMES)
BOTH = pytest.mark.parametrize("cls", [DirectRMINARForecaster, AutoRMINARForecaster])


def epidemic(length=200):
    rng, y = np.random.default_rng(0), np.ones((length, N))
    for t in range(1, length):
        mean = 0.1 + 0.1 * y[t - 1] + 0.85 * RING.to_numpy() @ y[t - 1] / 4
        y[t] = rng.negative_binomial(3, 3 / (3 + mean))
    return pd.DataFrame(y, columns=NAMES)


def error(model, y, run=backtest, first=150):
    cv = ExpandingWindowSplitter(fh=[1], initial_window=first)
    table = run(model, cv, y, strategy="no-update_params", scoring=MeanSquaredError())
    return table["test_MeanSquaredError"].to_numpy()


def test_the_mean_of_neighbours_is_that_of_the_values_known_at_the_time():
    y = epidemic(30).mask(np.random.default_rng(1).random((30, N)) < 0.3)
    long = y.T.stack(future_stack=True).drop([("district 1", 0), ("district 2", 29)])
    weights = RING * np.arange(1, N + 1) + 5 * np.eye(N)
    panel = Panel.from_sktime(long, None, "error").with_neighbours(weights.iloc[::-1])
    batch, wide = panel.batch, long.unstack(0)
    for i, name in enumerate(panel.labels):
        own = weights.loc[name].drop(name)
        expected = wide[own.index].mul(own).sum(axis=1) / wide[own.index].notna().mul(own).sum(
            axis=1
        )
        found = batch.neighbour_mean[batch.start[i] : batch.stop[i]]
        assert_allclose(found, expected[long[name].index])


@BOTH
def test_neighbours_improve_forecasts_of_an_epidemic(cls):
    y = epidemic()
    assert error(cls(neighbours=RING), y).mean() < 0.95 * error(cls(), y).mean()


def test_a_backtest_sees_no_more_of_the_neighbours_than_updates_do():
    model, y = DirectRMINARForecaster(neighbours=RING), epidemic(60)
    assert_allclose(error(model, y, first=56), error(model, y, evaluate, 56), rtol=1e-5)


def test_a_sparse_matrix_is_in_the_order_of_the_series():
    y, matrix = epidemic(60), sparse.csr_array(RING.to_numpy())
    found, expected = (
        DirectRMINARForecaster(neighbours=m).fit(y) for m in (matrix, RING.iloc[::-1])
    )
    assert_frame_equal(found.predict([1, 2]), expected.predict([1, 2]))


def test_a_late_report_reaches_the_neighbours_forecasts(tmp_path):
    long = epidemic(62).T.stack(future_stack=True).to_frame("cases")
    long.loc[("district 1", 61)] = 50
    week, late = long.index.get_level_values(1), long.index.isin([("district 1", 61)])
    sk_rminar.save(DirectRMINARForecaster(neighbours=RING).fit(long[week < 60]), tmp_path / "model")
    at_once, in_two = (sk_rminar.load(tmp_path / "model") for _ in range(2))
    at_once.update(long[week >= 60], update_params=False)
    before = in_two.update(long[(week >= 60) & ~late], update_params=False).predict([1])
    after = in_two.update(long[late], update_params=False).predict([1])
    assert_frame_equal(after, at_once.predict([1]))
    assert after.loc["district 0"].squeeze() > 1.5 * before.loc["district 0"].squeeze()


@BOTH
def test_labels_that_do_not_match_are_refused(cls):
    with pytest.raises(ValueError, match="has no row for 'district 0'"):
        cls(neighbours=RING.iloc[1:, 1:]).fit(epidemic(30))


@pytest.mark.parametrize("options", [{"combine": False}, {"pooling": "local"}])
def test_neighbours_are_not_ignored_in_silence(options):
    with pytest.raises(ValueError, match="neighbours are used by the direct forecaster"):
        AutoRMINARForecaster(neighbours=RING, **options).fit(epidemic(30))
