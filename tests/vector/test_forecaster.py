import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster, VectorRMINARForecaster, load, panel, plotting, save
from sk_rminar.evaluation import LogScore, backtest
from tests.helpers import long, stacked
from tests.vector.data import negbin_network, ring, three

CV = ExpandingWindowSplitter(initial_window=240, step_length=20, fh=[1, 2])
LINKS = pd.DataFrame(np.eye(3, k=-1), [*"abc"], [*"abc"])


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
@pytest.mark.parametrize("form", [lambda y: y, stacked], ids=["wide", "panel"])
def test_backtest_is_evaluate(strategy, form):
    model, y = VectorRMINARForecaster(1, LINKS, pooling="global"), form(three())
    ours, theirs = (run(model, CV, y, None, strategy, LogScore()) for run in (backtest, evaluate))
    assert_allclose(ours["test_LogScore"], theirs["test_LogScore"])


def test_grid_search_finds_the_true_network():
    grid, y = (
        {"neighbours": [np.eye(8, k=3), ring(8)]},
        negbin_network(ring(8), 300, 0.1, 0.42, 0.5),
    )
    search = ForecastingGridSearchCV(
        VectorRMINARForecaster(variance="negbin"), CV, grid, LogScore()
    )
    assert search.set_params(backend=None).fit(y).best_index_ == 1


def test_updates_keep_or_refit_the_coefficients():
    y = three()
    model = VectorRMINARForecaster().fit(y[:250])
    coef, errors = model.coef_[0], model.stderr_
    model.update(y[250:][["c", "a", "b"]], update_params=False)
    assert_allclose(model.predict([1]).iloc[0], model.intercept_ + coef @ y.iloc[-1])
    assert_frame_equal(model.stderr_, errors)
    assert_frame_equal(model.update(y[-1:]).params_, VectorRMINARForecaster().fit(y).params_)


def test_a_long_frame_gives_the_same_forecasts():
    model = VectorRMINARForecaster(1, LINKS)
    found = panel.forecast(model, long(three()), 2)
    assert_allclose(found["mean"], model.fit(three()).predict([1, 2]).unstack())


def test_a_frame_in_partitions_is_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(long(three(30)), npartitions=3)
    with pytest.raises(ValueError, match="all its series in one place"):
        panel.forecast(VectorRMINARForecaster(), frame, 1).compute(scheduler="synchronous")


def test_saved_models_answer_alike(tmp_path):
    options = {"decay": "fit", "sp": 4, "exposure": pd.Series([1.0, 2, 1, 2, 1]), "q": 1}
    model = VectorRMINARForecaster(1, sparse.csr_array(ring(5)), variance="negbin", **options)
    save(model.fit(negbin_network(ring(5), 100)), tmp_path / "model.zip")
    assert b"_models" not in (state := pickle.dumps(model))
    for back in (load(tmp_path / "model.zip"), pickle.loads(state)):
        assert_frame_equal(back.predict_quantiles([1, 3]), model.predict_quantiles([1, 3]))
        assert_frame_equal(back.stderr_, model.stderr_)
    member = model._fitted.ensemble.members[0]
    model._fitted.ensemble.members[0] = replace(member, fit=replace(member.fit, start=np.zeros(2)))
    save(model, tmp_path / "damaged.zip")
    with pytest.raises(ValueError, match="start is float64 of shape"):
        load(tmp_path / "damaged.zip")


def test_the_plot_stacks_the_contributions():
    model = VectorRMINARForecaster().fit(three())
    ax, parts = plotting.plot_contributions(model, series="b"), model.contributions("b")
    tops = [patch.get_paths()[0].vertices[:, 1].max() for patch in ax.collections]
    assert_allclose(tops, parts.iloc[:, :3].cumsum(axis=1).max())
    assert plotting.plot_forecast(model, 3, series="b").lines
    with pytest.raises(TypeError, match="use plot_components"):
        plotting.plot_contributions(RMINARForecaster())
    plt.close("all")


def test_a_new_series_keeps_its_mean_and_an_empty_one_drives_nothing():
    y = three().astype(float).assign(new=np.nan, empty=np.nan)
    y.loc[298:, "new"] = [4, 8]
    with pytest.warns(UserWarning, match="falls back"):
        model = VectorRMINARForecaster(1, np.eye(5, k=-1), pooling="local").fit(y)
    with pytest.warns(UserWarning, match="no known value"):
        found = model.predict([2]).iloc[0]
    assert list(model.fallbacks_.index) == ["new", "empty"] and found["new"] == 6
    assert found.isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": LINKS.rename(index={"a": "x"})}, "do not match the series"),
        ({"mask": np.eye(2)}, "mask has the shape"),
        ({"neighbours": LINKS, "shrinkage": "auto"}, "for full matrices"),
        ({"decay": "fit"}, "Pass neighbours too"),
        ({"neighbours": LINKS + 2 * LINKS.T, "decay": 2}, "orders == 1"),
        ({"neighbours": ring(3), "decay": "fit"}, "two or more links apart"),
        ({"method": "ml", "variance": "free"}, "variance='negbin'"),
        ({"shrinkage": -1}, "shrinkage must be"),
        ({"trend": "damped"}, "not an option"),
        ({"exposure": {"a": 1, "b": 2}}, "no value for the series 'c'"),
        ({"exposure": {"a": 1, "b": 2, "c": 0}}, "exposure of 'c'"),
        ({"p": 60, "max_iter": 1, "sp": 400}, "too short"),
        ({"p": 70}, "210 coefficients"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        VectorRMINARForecaster(**options).fit(three())


def test_signed_values_are_refused_by_a_variance_for_counts():
    with pytest.raises(ValueError, match="Use variance='free' for signed data"):
        VectorRMINARForecaster(variance="negbin").fit(three() - 3)


def test_a_matrix_of_orders_is_not_silently_taken_for_weights():
    orders = np.abs(np.subtract.outer(range(3), range(3)))
    with pytest.warns(UserWarning, match="Pass orders == 1"):
        VectorRMINARForecaster(neighbours=orders).fit(three())
    VectorRMINARForecaster(neighbours=2 * (orders == 1) + (orders == 2)).fit(three())
