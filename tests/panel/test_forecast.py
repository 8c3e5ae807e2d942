import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, futures_of
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from sk_rminar import AutoRMINARForecaster, INGARCHForecaster, RMINARForecaster, load, panel, save
from sk_rminar.panel import PanelForecaster, _dask_frames
from tests.helpers import long, wide

WIDE = wide(24, 60).set_axis(pd.date_range("2020-01-01", periods=60, freq="MS"))
FRAME = long(WIDE).drop(range(10)).reset_index(drop=True)
MODELS = [
    RMINARForecaster(2),
    RMINARForecaster(q=1, sp=12, pooling="global", variance="level"),
    RMINARForecaster(pooling="partial", distribution="empirical"),
    INGARCHForecaster(),
    AutoRMINARForecaster(max_p=1),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*(did not converge|sum to 1)")


def tidy(result):
    found = result.compute() if hasattr(result, "compute") else result
    return found.astype({"unique_id": object}).sort_values(["unique_id", "ds"], ignore_index=True)


def test_equals_the_forecaster_in_any_row_order():
    model, shuffled = RMINARForecaster(2), FRAME.sample(frac=1, random_state=0)
    before = shuffled.copy()
    found = panel.forecast(model, shuffled, 3, quantiles=[0.1, 0.9])
    assert found.columns.tolist() == ["unique_id", "ds", "mean", "q0.1", "q0.9"]
    assert not model.is_fitted and shuffled.equals(before)
    model.fit(FRAME.set_index(["unique_id", "ds"]))
    found = found.set_index(["unique_id", "ds"])
    assert_array_equal(found[["mean"]], model.predict(3).loc[found.index])
    assert_array_equal(
        found[["q0.1", "q0.9"]], model.predict_quantiles(3, alpha=[0.1, 0.9]).loc[found.index]
    )


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_dask_equals_pandas_whatever_the_partitioning(model):
    expected = tidy(panel.forecast(model, FRAME, 3, quantiles=[0.5, 0.9]))
    for frame in (
        dd.from_pandas(FRAME, npartitions=3),
        dd.from_pandas(FRAME.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=2),
        dd.from_pandas(FRAME.set_index("unique_id"), npartitions=2),
    ):
        assert_frame_equal(
            tidy(panel.forecast(model, frame, 3, quantiles=[0.5, 0.9])), expected, rtol=1e-9
        )


@pytest.mark.parametrize("pooling", ["local", "global"])
def test_regressors_on_dask(pooling):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(price=rng.random(len(FRAME)), shop=rng.choice(list("abc"), len(FRAME)))
    ahead = frame["ds"] >= "2024-11"
    past, future = frame[~ahead], frame[ahead].drop(columns="y")
    model = RMINARForecaster(pooling=pooling)
    expected = tidy(panel.forecast(model, past, 2, X_future=future))
    for known in (future, dd.from_pandas(future, npartitions=2)):
        assert_frame_equal(
            tidy(panel.forecast(model, dd.from_pandas(past, npartitions=3), 2, X_future=known)),
            expected,
            rtol=1e-9,
        )
    with pytest.warns(UserWarning, match="not used.*X_future"):
        assert not tidy(panel.forecast(model, past, 2)).equals(expected)


def test_stays_lazy_and_moves_only_the_rows_that_it_must(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("the graph was computed")

    moved, address = [], _dask_frames._address
    monkeypatch.setattr(
        _dask_frames,
        "_address",
        lambda part, *args: moved.append(len(part)) or address(part, *args),
    )
    aligned = dd.from_pandas(long(WIDE), npartitions=4)
    with dask.config.set(scheduler=refuse):
        results = [
            panel.forecast(MODELS[1], frame, 2)
            for frame in (aligned, dd.from_pandas(long(WIDE), chunksize=1000))
        ]
    for result, expected in zip(results, (0, 60), strict=True):
        moved.clear()
        result.compute(scheduler="sync")
        assert sum(moved) == expected


def test_explains_fallbacks():
    frame = pd.concat([FRAME, FRAME[:2].assign(unique_id="new")])
    with pytest.warns(UserWarning, match="1 of 25") as caught:
        found = panel.forecast(RMINARForecaster(2), frame, 1, explain=True).set_index("unique_id")[
            "fallback"
        ]
    assert len(caught) == 1 and found[found != ""].to_dict() == {"new": "too short for the model"}


def test_a_cluster_that_loses_a_worker(tmp_path):
    """A worker goes without handing its results on, after a fit, an update and a load."""
    old, forecaster = FRAME["ds"] < "2024-12", RMINARForecaster(2)
    dd.from_pandas(FRAME[old], npartitions=4).to_parquet(tmp_path / "sales", write_index=False)
    here = PanelForecaster(forecaster).fit(FRAME[old]).update(FRAME[~old])
    options = {"n_workers": 3, "threads_per_worker": 1, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "protocol": "tcp://", "processes": False}
    with LocalCluster(**options) as cluster, Client(cluster) as client:

        def lose_a_holder(model):
            holders = {
                w
                for own in client.who_has(futures_of(model._catalogue.fitted.parts)).values()
                for w in own
            }
            client.sync(cluster.scheduler.remove_worker, min(holders), stimulus_id="lost")

        model = PanelForecaster(forecaster).fit(dd.read_parquet(tmp_path / "sales"))
        lose_a_holder(model.update(FRAME[~old]))
        save(model, tmp_path / "model")
        model = load(tmp_path / "model")
        save(model, tmp_path / "model")
        lose_a_holder(model)
        found = tidy(model.predict(3, quantiles=[0.9]))
    assert_frame_equal(found, tidy(here.predict(3, quantiles=[0.9])), rtol=1e-9)
