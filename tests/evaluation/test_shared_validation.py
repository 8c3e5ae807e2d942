"""``backtest`` on the engine's cross-validation: what it scores, and what it lets through."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster
from sk_rminar._data.batch import Batch
from sk_rminar._fit.windows import splitter_windows
from sk_rminar._models.auto import scores
from sk_rminar._sktime.base import learner_of
from sk_rminar.evaluation import LogScore, backtest
from tests.helpers import counts

STEPS = [1, 3, 8]
CV = ExpandingWindowSplitter(STEPS, initial_window=120, step_length=15)


def test_an_error_in_the_batched_fit_is_not_hidden_by_the_slow_loop(monkeypatch):
    model = RMINARForecaster()
    learner = type(learner_of(model))
    fit = learner.fit

    def fails_on_many(self, state, batch):
        if len(batch) > 1:
            raise ValueError("a fault in the fit")
        return fit(self, state, batch)

    monkeypatch.setattr(learner, "fit", fails_on_many)
    with pytest.raises(ValueError, match="a fault in the fit"):
        backtest(model, CV, counts(), scoring=LogScore())


@pytest.mark.parametrize("distribution", ["moment", "marginal", "structural", "empirical"])
@pytest.mark.parametrize("kind", ["log", "quantile"])
def test_the_search_scores_the_forecasts_that_users_get(kind, distribution):
    y, model = counts(), RMINARForecaster(2, distribution=distribution)
    windows = splitter_windows(np.array([len(y)]), CV)
    scorer = scores.Scorer(Batch.from_rows(y.to_numpy(float)), windows, max_paths=None)
    by_window = scorer.score(learner_of(model), kind)[0, 0, scorer.blocks.ravel()] / len(STEPS)
    metric, times = (LogScore(), 1) if kind == "log" else (PinballLoss(alpha=scores.DECILES), 2)
    for run in (backtest, evaluate):
        table = run(model, CV, y, scoring=metric, error_score="raise")
        assert_allclose(by_window, times * table.filter(like="test_").mean(axis=1), rtol=1e-9)
