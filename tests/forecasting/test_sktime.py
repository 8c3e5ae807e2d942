import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.compose import (
    EnsembleForecaster,
    ForecastingPipeline,
    TransformedTargetForecaster,
)
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.reconcile import ReconcilerForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import CRPS, PinballLoss
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.detrend import Detrender
from sktime.transformations.exponent import ExponentTransformer
from sktime.transformations.hierarchical.aggregate import Aggregator
from sktime.utils.estimator_checks import check_estimator

from sk_rminar import INARForecaster, RMINARForecaster, VectorRMINARForecaster
from sk_rminar.evaluation import RankedProbabilityScore
from tests.helpers import FORECASTERS, counts, stacked, wide

CV = ExpandingWindowSplitter(initial_window=120, step_length=24, fh=[1, 2, 3])
INDEX_CHECKS = [
    "test_predict_time_index",
    "test_predict_time_index_with_X",
    "test_predict_time_index_in_sample_full",
    "test_update_predict_predicted_index",
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [*FORECASTERS, VectorRMINARForecaster])
def test_conformance(kind):
    """No parameter touches the handling of time indexes, so one instance takes those checks."""
    results = check_estimator(kind, tests_to_exclude=INDEX_CHECKS, verbose=False)
    results |= check_estimator(
        kind.create_test_instance(), tests_to_run=INDEX_CHECKS, verbose=False
    )
    assert {name.split("[")[0] for name in results} > set(INDEX_CHECKS)
    assert len(results) > 500
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}


def test_transformed_target():
    y = counts()
    pipeline = TransformedTargetForecaster([Detrender(), RMINARForecaster(2)]).fit(y)
    assert pipeline.forecaster_.support_ == "real"
    interval = pipeline.predict_interval([1, 2]).to_numpy()
    assert (
        (interval[:, 0] < pipeline.predict([1, 2])) & (pipeline.predict([1, 2]) < interval[:, 1])
    ).all()


def test_forecasting_pipeline():
    y, X = counts(), pd.DataFrame({"price": np.random.default_rng(0).random(203)})
    pipeline = ForecastingPipeline([ExponentTransformer(2), RMINARForecaster()]).fit(y, X[:200])
    direct = RMINARForecaster().fit(y, X[:200] ** 2)
    assert_allclose(pipeline.predict([1, 2, 3], X[200:]), direct.predict([1, 2, 3], X[200:] ** 2))


def test_ensemble():
    members = [("rminar", RMINARForecaster(2)), ("inar", INARForecaster())]
    expected = np.mean(
        [member.clone().fit(counts()).predict([1, 2]) for _, member in members], axis=0
    )
    assert_allclose(EnsembleForecaster(members).fit(counts()).predict([1, 2]), expected)


def test_evaluate():
    metrics = [MeanAbsoluteError(), PinballLoss(), CRPS(), RankedProbabilityScore()]
    table = evaluate(
        RMINARForecaster(), CV, load_PBS_dataset(), scoring=metrics, error_score="raise"
    )
    assert np.isfinite(table.filter(like="test_")).all(axis=None)
    assert_allclose(table["test_CRPS"], table["test_RankedProbabilityScore"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*sum to 1 or more")
def test_grid_search():
    grid = {"p": [1, 2], "errors": ["additive", "multiplicative"], "variance": ["free", "poisson"]}
    search = ForecastingGridSearchCV(
        RMINARForecaster(), CV, grid, RankedProbabilityScore(), error_score="raise"
    )
    interval = search.fit(load_PBS_dataset()).predict_interval([1, 2, 3])
    assert search.cv_results_["mean_test_RankedProbabilityScore"].nunique() == 8
    assert ((interval % 1 == 0) & (interval >= 0)).all(axis=None)


@pytest.mark.parametrize("method", ["bu", "ols", "mint_shrink"])
def test_reconcilers(method):
    y = pd.concat({"north": stacked(wide(2)), "south": stacked(wide(2, seed=1))}, names=["region"])
    found = (
        ReconcilerForecaster(RMINARForecaster(), method)
        .fit(Aggregator().fit_transform(y))
        .predict([1, 2])
    )
    assert_allclose(found.loc["__total"], found.drop("__total", level=1).groupby(level=-1).sum())
