import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

from sk_rminar import DirectRMINARForecaster, RMINARForecaster, load, panel, plotting, save
from sk_rminar._data.panel import Panel
from sk_rminar._fit.validation import cross_validate
from sk_rminar._fit.windows import Windows
from sk_rminar._models.direct import sampling
from sk_rminar._models.direct.learner import DirectLearner
from sk_rminar._sktime.results import part_of
from sk_rminar.evaluation import backtest, compare
from tests.direct.data import ragged, sales
from tests.helpers import long, stacked

FH, RNG = [1, 2, 3, 10], np.random.default_rng(0)
SERIES = {
    "counts": RNG.poisson(4, 80),
    "sparse": RNG.poisson(0.1, 80),
    "large": RNG.poisson(1e5 * RNG.gamma(50, 0.02, 80)),
    "constant": np.full(40, 5),
    "zeros": np.zeros(40, dtype=int),
    "one value": [7],
    "signed": RNG.poisson(4, 80) - 5,
    "real": RNG.gamma(5, 1e-3, 80),
    "signed real": RNG.normal(0, 1e-3, 80),
}


@pytest.mark.parametrize(
    ("freq", "sp", "periods"),
    [
        ("D", "auto", (7, 365.25, 365.25 / 12)),
        ("h", "auto", (24, 168)),
        ("min", "auto", (1440, 10080)),
        ("MS", "auto", (12,)),
        ("YS", "auto", ()),
        ("h", 12, (12, 24, 168)),
        ("h", 168, (168,)),
        ("D", 1, ()),
        ("D", [30, 1, 7], (7, 30)),
    ],
)
def test_periods(freq, sp, periods):
    y = pd.Series(3, pd.date_range("2000", periods=20, freq=freq))
    assert DirectRMINARForecaster(sp).fit(y).periods_ == periods


@pytest.mark.parametrize("sp", ["weekly", 0, 1.5, [7, -1], 1e9])
def test_a_bad_period_is_refused(sp):
    with pytest.raises(ValueError, match="sp"):
        DirectRMINARForecaster(sp).fit(sales())


def test_phases_follow_the_wall_clock():
    hours = pd.date_range("2021-10-01", "2021-11-01 23:00", freq="h", tz="Europe/Berlin")
    y = pd.Series(np.random.default_rng(0).poisson(np.where(hours.hour == 8, 100, 10)), hours)
    found = DirectRMINARForecaster().fit(y[:"2021-10-29"]).predict(range(1, 74))
    assert found["2021-11-01":].idxmax().hour == 8


@pytest.mark.parametrize("name", SERIES)
def test_every_view_has_one_mean(name):
    model = DirectRMINARForecaster(4).fit(pd.Series(SERIES[name]))
    mean, var = model.predict(FH).to_numpy(), model.predict_var(FH).to_numpy().ravel()
    law, total, paths = (
        model.predict_proba(FH),
        model.predict_total(FH),
        model.sample_paths(FH, 40_000),
    )
    assert_allclose(law.mean().to_numpy().ravel(), mean, rtol=1e-9)
    assert total.mean().iloc[0, 0] == pytest.approx(mean.sum(), rel=1e-9)
    assert (abs(paths.mean(axis=0) - mean) < 4 * np.sqrt(var / 40_000)).all()
    assert_allclose(np.diag(model.predict_var(FH, cov=True)), var)
    assert (paths.dtype.kind == "i") == ("real" not in name)
    assert (paths.min() < 0) == ("signed" in name)
    level = total.ppf(0.9).iloc[0, 0]
    assert np.mean(paths.sum(axis=1) <= level) == pytest.approx(
        total.cdf(level).iloc[0, 0], abs=0.02
    )


@pytest.mark.parametrize("name", ["counts", "constant", "zeros", "large"])
def test_no_count_is_impossible_and_no_forecast_explodes(name):
    y = pd.Series(SERIES[name])
    model = DirectRMINARForecaster().fit(y)
    for law in model.predict_proba(FH), model.predict_total(FH):
        assert all(np.isfinite(law.log_pmf(k).to_numpy()).all() for k in (0, 1, 3, 10**7))
    assert (model.predict([100, 100_000]) < 1.5 * y.mean() + 0.1).all()


def test_real_values_have_no_unit():
    y = sales()["s0"] / 1000 + 0.0001
    small, smaller = (DirectRMINARForecaster().fit(y / k).predict_interval(FH) for k in (1, 64))
    assert_allclose(small, 64 * smaller, rtol=1e-4)


def test_a_step_in_the_sample_is_a_forecast_from_the_step_before():
    y = sales()
    model = DirectRMINARForecaster().fit(y[:100])
    ahead = model.predict_quantiles([1]), model.predict([1])
    model.update(y[100:], update_params=False)
    assert model.predict_quantiles([-49]).equals(ahead[0]) and model.predict([-49]).equals(ahead[1])
    assert np.isfinite(model.predict_residuals()).all(axis=None)


def test_a_few_signed_series_leave_the_others_counts():
    y = sales().assign(s0=lambda y: y["s0"] - 50, s1=np.nan)
    with pytest.warns(UserWarning, match="no known value"):
        model = DirectRMINARForecaster().fit(y)
    assert model.support_[[0, 2]].tolist() == ["integers", "counts"]
    assert model.fallbacks_.index.tolist() == ["s1"]
    with pytest.warns(UserWarning, match="NaN"):
        low = model.predict_total(FH).ppf(1e-9).iloc[0]
    assert low["s0"] < 0 and np.isnan(low["s1"]) and (low[2:] >= 0).all()


def test_series_far_apart_in_time():
    y = pd.concat({k: pd.Series(SERIES["counts"], np.arange(80) + k) for k in (0, 10**12)})
    assert_allclose(DirectRMINARForecaster(4).fit(y.to_frame()).predict([1]), 4, rtol=0.3)


def test_order_threads_and_partitions_change_nothing(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_SERIES", 12)
    frame = long(sales(20).assign(s3=lambda y: y["s3"] - 90)).drop(range(10))

    def forecast(rows, n_jobs=None):
        found = panel.forecast(DirectRMINARForecaster(n_jobs=n_jobs), rows, 3, quantiles=[0.9])
        found = found.compute() if hasattr(found, "compute") else found
        return found.astype({"unique_id": object}).sort_values(
            ["unique_id", "ds"], ignore_index=True
        )

    expected, shuffled = forecast(frame), frame.sample(frac=1, random_state=0)
    for found in (
        forecast(shuffled, 2),
        forecast(dd.from_pandas(shuffled, npartitions=3, sort=False)),
    ):
        assert_frame_equal(found, expected, check_exact=True, check_dtype=False)
    model = DirectRMINARForecaster().fit(frame.set_index(["unique_id", "ds"]).sort_index())
    assert_array_equal(model.predict(3)["y"], expected["mean"])


@pytest.mark.parametrize("lengths", [[100] * 5, [60, 80, 100, 100, 110]])
def test_cross_validation_sees_nothing_past_an_origin(lengths):
    length = np.array(lengths)[:, None]
    origins = np.broadcast_to([110, 120, 121, 135], (5, 1, 4))
    windows = Windows(0 * length, length, origins, np.array([1, 7]))

    def means(y):
        (found,) = cross_validate(
            DirectLearner(), Panel.from_sktime(y, None, "error").batch, windows
        )
        return found.forecast.mean().reshape(5, 4, 2)

    y = ragged()
    old, new = means(y), means(pd.concat([y[:120], y[120:].assign(s0=500)]))
    assert_array_equal(old[:, :2], new[:, :2])
    assert (old[:, 2:] != new[:, 2:]).all()


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
def test_a_backtest_equals_sktimes(strategy):
    y, cv = (
        stacked(sales(3)),
        ExpandingWindowSplitter(initial_window=120, step_length=12, fh=[1, 3]),
    )
    found, expected = (
        run(DirectRMINARForecaster(), cv, y, strategy=strategy, scoring=MeanAbsoluteError())
        for run in (backtest, evaluate)
    )
    assert_allclose(found["test_MeanAbsoluteError"], expected["test_MeanAbsoluteError"], rtol=1e-12)


def test_it_wins_a_comparison_on_a_season():
    cv = ExpandingWindowSplitter(initial_window=120, step_length=7, fh=range(1, 8))
    models = {"recursive": RMINARForecaster(p=0), "direct": DirectRMINARForecaster()}
    assert compare(models, cv, stacked(sales())).index[0] == "direct"


def test_what_it_shows():
    model = DirectRMINARForecaster([7]).fit(sales())
    for summary in model.summary(), model.summary("s1"):
        assert_allclose(summary.table.groupby(level=0).sum(), 1, atol=0.03)
        assert (summary.table.loc["season", "none"] < 0.15).all() and "Periods" in repr(summary)
    assert not any(hasattr(model, name) for name in ("coef_", "params_", "aic_", "to_process"))
    assert plotting.plot_forecast(model, 7, series="s1").has_data()
    assert plotting.plot_fit(model, series="s1").has_data()


def test_a_saved_model_goes_on_as_the_original(tmp_path):
    y = ragged()
    model = DirectRMINARForecaster().pretrain(stacked(sales(seed=3))).fit(y[:100])
    save(model, tmp_path / "model.zip")
    copies = load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))
    expected = model.update(y[100:], update_params=False).predict_total(FH).ppf(0.9)
    for copy in copies:
        assert copy.update(y[100:], update_params=False).predict_total(FH).ppf(0.9).equals(expected)


@pytest.mark.parametrize(
    "damage",
    [
        lambda f: replace(f, cache=f.cache._replace(states=f.cache.states[:, :-1])),
        lambda f: replace(f, cache=f.cache._replace(states=f.cache.states[:-1])),
        lambda f: replace(f, cache=f.cache._replace(done=f.cache.done + 1)),
        lambda f: replace(f, cache=f.cache._replace(aggregate_done=10**6)),
        lambda f: replace(f, seasons=replace(f.seasons, periods=(0.5,))),
        lambda f: replace(f, model=replace(f.model, weights=f.model.weights[:-1])),
        lambda f: replace(f, model=replace(f.model, features=f.model.features[1:])),
        lambda f: replace(
            f, model=replace(f.model, filters=replace(f.model.filters, half_lives=(1, 2)))
        ),
        lambda f: replace(f, model=replace(f.model, experts=(*f.model.experts, "flat/future"))),
        lambda f: replace(f, scaling=replace(f.scaling, exposure=0)),
    ],
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    model = DirectRMINARForecaster().fit(sales()[:20])
    members = part_of(model).ensemble.members
    members[0] = replace(
        members[0], fit=replace(members[0].fit, filters=damage(members[0].fit.filters))
    )
    save(model, tmp_path / "model.zip")
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="damaged"):
        pickle.loads(pickle.dumps(model))


def test_states_of_another_layout_are_rebuilt(monkeypatch):
    model = DirectRMINARForecaster().fit(sales())
    assert part_of(pickle.loads(pickle.dumps(model))).ensemble.members[0].fit.filters.cache
    expected = model.predict(FH)
    part_of(model).ensemble.members[0].fit.filters.cache.states[:] = 7
    monkeypatch.setattr("sk_rminar._archive.schema.direct.cache_layout", lambda: 0)
    saved = pickle.dumps(model)
    monkeypatch.undo()
    assert pickle.loads(saved).predict(FH).equals(expected)
