import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_rminar import DirectRMINARForecaster, load, panel, save
from tests.direct.data import draw, true_means
from tests.helpers import long, real_data

MEANS, FH = true_means(6, 314, drift=0.0) * 5, range(1, 15)
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"sale": RNG.random(314) < 0.2, "beds": RNG.choice([0, 50, 100, 300], 314)}, MEANS.index
)


def test_regressors_multiply_counts():
    means, given = MEANS.mul(np.where(X["sale"], 2, 1), axis=0), X[["sale"]]
    model = DirectRMINARForecaster([7]).fit(draw(means)[:300], given[:300])
    assert_allclose(model.effects_["sale"], np.log(2), atol=0.06)
    assert_allclose(model.predict(FH, given[300:]).sum(axis=1), means[300:].sum(axis=1), rtol=0.08)
    assert "Effect of sale" in repr(model.summary())
    assert (model.predict(FH, given[300:] * 1e9) < 2000 * means[300:]).all(axis=None)


def test_regressors_add_to_signed_values():
    y = pd.Series(RNG.poisson(3, 314) - 8, X.index) + 10 * X["sale"]
    model = DirectRMINARForecaster(1).fit(y[:300], X[["sale"]][:300])
    assert_allclose(model.predict(FH, X[["sale"]][300:]), 10 * X["sale"][300:] - 5, atol=0.8)


@pytest.mark.parametrize("shift", [0, 1.5], ids=["counts", "signed"])
def test_the_mean_is_proportional_to_the_exposure(shift):
    rate = np.where(X["sale"], 0.6, 0.3)
    y = draw(rate * X["beds"]) - np.rint(shift * X["beds"])
    model = DirectRMINARForecaster(1, exposure="beds").fit(y[:300], X[:300])
    assert_allclose(model.predict(FH, X[300:]), ((rate - shift) * X["beds"])[300:], rtol=0.08)
    closed = (X["beds"][300:] == 0).to_numpy()
    assert closed.any() and not model.sample_paths(FH, 50, X[300:])[:, closed].any()
    assert not model.predict_quantiles(FH, X[300:], [0.999])[closed].any(axis=None)


@pytest.mark.parametrize("unknown", [0, np.nan])
def test_values_without_exposure_tell_nothing(unknown):
    y = draw(X["beds"] / 10)[:300]
    given = X.astype(float)
    given.loc[given["beds"] == 0, "beds"] = unknown
    noisy = y.mask(X["beds"] == 0, 1000 if np.isnan(unknown) else np.nan)
    future = X[300:].astype(float)
    found = (DirectRMINARForecaster(exposure="beds").fit(v, given[:300]) for v in (y, noisy))
    assert_array_equal(*(model.predict(FH, future) for model in found))


def test_a_bad_exposure_is_refused():
    y, model = draw(X["beds"] / 10), DirectRMINARForecaster(exposure="beds")
    with pytest.raises(ValueError, match="'beds' must name a column.*sale"):
        model.fit(y, X[["sale"]])
    with pytest.raises(ValueError, match=r"negative \(-1"):
        model.fit(y, X - 1.0)
    with pytest.raises(ValueError, match="future exposure 'beds' has a negative"):
        model.fit(y[:300], X[:300]).predict(FH, X[300:] - 1.0)


def test_holidays():
    days = MEANS.index[::19].append(MEANS.index[[303]])
    means = MEANS.mul(np.where(MEANS.index.isin(days), 0.3, 1), axis=0)
    model = DirectRMINARForecaster([7], holidays=list(days)).fit(draw(means)[:300])
    assert_allclose(model.predict(FH).sum(axis=1), means[300:].sum(axis=1), rtol=0.12)


def test_dask_equals_pandas_with_regressors():
    frame = long(draw(MEANS.mul(X["beds"] / 100, axis=0))).join(X.astype(float), on="ds")
    past, future = (
        frame[frame["ds"] < X.index[300]],
        frame[frame["ds"] >= X.index[300]].drop(columns="y"),
    )
    model = DirectRMINARForecaster(exposure="beds")
    expected = panel.forecast(model, past, 14, X_future=future)
    found = panel.forecast(
        model, dd.from_pandas(past, npartitions=3), 14, X_future=future
    ).compute()
    assert_array_equal(found.sort_values(["unique_id", "ds"])["mean"], expected["mean"])


def test_a_country_and_its_refusals():
    days = pd.date_range("2021-01-01", "2024-07-06")
    y = draw(pd.Series(np.where((days.month == 7) & (days.day == 4), 10, 100), days))
    model = DirectRMINARForecaster(holidays="US").fit(y[:"2024-07-01"])
    assert model.predict([3]).iloc[0] < 50 < model.predict([1]).iloc[0]
    with pytest.raises(ValueError, match="not a country"):
        DirectRMINARForecaster(holidays="Atlantis").fit(y)
    with pytest.raises(ValueError, match="needs dates"):
        DirectRMINARForecaster(holidays="US").fit(y.reset_index(drop=True))


def test_a_short_series_borrows_a_holiday_from_pretraining(tmp_path):
    days = MEANS.index[[30, 100, 170, 240, 303]]
    means = MEANS.mul(np.where(MEANS.index.isin(days), 0.4, 1), axis=0)
    y, model = draw(10 * means), DirectRMINARForecaster([7], holidays=days)
    save(model.pretrain(y.iloc[:300, 1:].unstack().to_frame("y")), tmp_path / "model")
    found = load(tmp_path / "model").fit(y.iloc[270:300, 0]).predict([4])
    assert_allclose(found, 10 * means.iloc[303, 0], rtol=0.2)


def test_the_summary_gives_each_holiday_its_whole_effect():
    days = pd.DataFrame({"day": MEANS.index[10:300:15], "name": ["fair", "feast"] * 10})
    factor = days.set_index("day")["name"].map({"fair": 1.5, "feast": 2.5}).reindex(MEANS.index)
    y = draw(10 * MEANS.mul(factor.fillna(1), axis=0))
    facts = DirectRMINARForecaster([7], holidays=days).fit(y).summary().facts
    found = [float(facts[f"Effect of holiday[{name}]"][1:]) for name in ("fair", "feast")]
    assert_allclose(found, [1.5, 2.5], rtol=0.08)


def test_a_winter_wave_is_not_read_as_the_weeks_before_easter():
    y = real_data("panels/flu_bybw", ".csv.gz").iloc[:320, :71]
    y = y.set_index(pd.to_datetime(y.pop("ds")))
    model = DirectRMINARForecaster().fit(y)
    assert "dates" not in model.explain(4)
    assert (model.predict(4).max() < 5 * (y.max() + 1)).all()


def test_two_sales_do_not_prove_a_huge_effect_on_a_slow_item():
    rng = np.random.default_rng(0)
    promotion = np.arange(401) % 100 == 0
    y = rng.poisson(np.where(promotion, 20 * rng.lognormal(0, 0.3, (30, 1)), 10), (30, 401))
    y[0] = 0
    y[0, [200, 390, 393, 396, 399]] = 2, 1, 1, 1, 1
    index = pd.MultiIndex.from_product([range(30), pd.date_range("2023", periods=401)])
    rows = pd.DataFrame({"y": y.ravel(), "promotion": np.tile(promotion, 30)}, index)
    is_past = np.tile(np.arange(401) < 400, 30)
    model = DirectRMINARForecaster().fit(rows[is_past][["y"]], rows[is_past][["promotion"]])
    assert model.predict(1, rows[~is_past][["promotion"]]).iloc[0, 0] < 0.5
