"""Ordinary data gives the clean result, or an error that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sk_rminar import INGARCHForecaster, RMINARForecaster, panel
from tests.helpers import FORECASTERS, counts, stacked, wide

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(sum to 1 or more|mean is below 1|did not converge)"
)
Y = counts(60).clip(upper=120)


@pytest.fixture(
    scope="module",
    params=[*FORECASTERS, "long frame"],
    ids=lambda kind: getattr(kind, "__name__", kind),
)
def run(request):
    """The mean and the 0.9 quantile of the next steps, by time."""

    def by_forecaster(y, X=None, future=None, fh=3, **options):
        model = request.param(sp=1, **options).fit(y, X)
        return pd.concat(
            [model.predict(fh, future), model.predict_quantiles(fh, future, [0.9])], axis=1
        ).set_axis(["mean", "q0.9"], axis=1)

    def by_frame(y, X=None, future=None, fh=3, **options):
        def rows(data):
            return data.rename_axis("ds").reset_index().assign(unique_id="a")

        frame = rows(y.to_frame("y") if X is None else X.assign(y=y))
        found = panel.forecast(
            RMINARForecaster(**options),
            frame,
            fh,
            quantiles=[0.9],
            X_future=None if future is None else rows(future),
        )
        return found.set_index("ds")[["mean", "q0.9"]]

    return by_frame if request.param == "long frame" else by_forecaster


@pytest.fixture(scope="module")
def clean(run):
    return run(Y)


def test_types(run, clean):
    kinds = [
        "int8",
        "uint8",
        "int16",
        "uint32",
        "uint64",
        "float16",
        "float32",
        np.longdouble,
        "Int64",
        "UInt8",
        "Float32",
    ]
    variants = [
        Y.astype(kind)
        for kind in [*kinds, "int32[pyarrow]", "double[pyarrow]", object, str, "string"]
    ]
    for y in [
        *variants,
        Y.map(Decimal),
        Y * 0.1 * 10 + 1e-13,
        Y.astype("float32") * np.float32(0.1) / np.float32(0.1),
    ]:
        before = y.copy()
        assert_array_equal(run(y), clean, err_msg=str(y.dtype))
        assert y.equals(before)
    assert_array_equal(run(Y > 4), run((Y > 4).astype(int)))
    assert_array_equal(run(Y.astype("Int64").mask(Y.index == 9)), run(Y.mask(Y.index == 9)))
    with pytest.raises(TypeError, match="'n/a' at 9"):
        run(Y.astype(str).mask(Y.index == 9, "n/a"))


TIMES = [
    pd.period_range("2020-01", periods=63, freq="M"),
    pd.period_range("2020-01", periods=63, freq="2W"),
    *(
        pd.date_range("2020-01-01", periods=63, freq=f)
        for f in ("D", "ME", "MS", "QS", "YE", "B", "W-WED", "15min", "BME")
    ),
    pd.date_range("2020-01-15", periods=63, freq=pd.DateOffset(months=1)),
    *(
        pd.date_range(start, periods=63, freq="D", tz="Europe/Berlin")
        for start in ("2021-03-01", "2021-01-27")
    ),
    pd.date_range("2021-10-29", periods=63, freq="h", tz="Europe/Berlin"),
    pd.date_range("2020-01-01", periods=63, unit="s"),
    pd.RangeIndex(-1000, -937),
]


@pytest.mark.parametrize(
    "times", TIMES, ids=lambda times: f"{times.dtype}-{getattr(times, 'freqstr', '')}"
)
def test_times(run, clean, times):
    y = Y.set_axis(pd.Index(list(times[:60])))  # without a freq
    for found in (run(y), run(y[::-1]), run(Y.set_axis(times[:60]))):
        assert found.index.tolist() == times[60:].tolist()
        assert_array_equal(found, clean)


def test_dates_as_strings(run):
    days = pd.date_range("2020-01-01", periods=63)
    for index in (
        days.strftime("%Y-%m-%d"),
        days.strftime("%d/%m/%Y"),
        days.strftime("%m/%d/%Y"),
        pd.Index(days.date),
    ):
        assert run(Y.set_axis(index[:60])[::-1]).index.tolist() == days[60:].tolist()
    with pytest.raises(ValueError, match="day first or month first"):
        run(Y.set_axis(pd.date_range("2020", periods=60, freq="MS").strftime("%d/%m/%Y")))


@pytest.mark.parametrize("times", [TIMES[0], TIMES[2], TIMES[3], TIMES[7], TIMES[-1]])
def test_gaps_and_duplicates(run, times):
    y = Y.set_axis(times[:60])
    holed = y.drop(times[[10, 11, 30]])
    with pytest.raises(
        ValueError, match=f"no row for {str(times[10])[:7]}.*gaps='zero'.*gaps='unknown'"
    ):
        run(holed)
    assert_array_equal(run(holed, gaps="zero"), run(holed.reindex(y.index, fill_value=0)))
    assert_array_equal(run(holed, gaps="unknown"), run(holed.reindex(y.index)))
    with pytest.raises(ValueError, match=f"duplicate time: {str(times[5])[:7]}"):
        run(pd.concat([y, y.iloc[[5]]]))


def test_a_gap_between_fit_and_update():
    with pytest.raises(ValueError, match="no row for 40"):
        RMINARForecaster().fit(Y[:40]).update(Y[45:])


@pytest.mark.parametrize(
    "ids",
    [
        pd.Index(["007", "01", "1"]),
        pd.Index([30, 10, 20]),
        pd.CategoricalIndex(["b", "a", "c"], list("zcba")),
    ],
)
def test_ids_come_back_as_they_went_in(ids):
    y = wide(3).set_axis(ids, axis=1).unstack().to_frame("y").rename_axis(["unique_id", "ds"])
    for kind in FORECASTERS:
        found = kind().fit(y).predict([1]).index.get_level_values(0)
        assert found.dtype == ids.dtype and found.tolist() == ids.tolist()
    found = panel.forecast(RMINARForecaster(), y.reset_index(), 1)["unique_id"]
    assert found.dtype == ids.dtype and set(found) == set(ids)


def test_regressors(run):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"price": rng.random(63), "shop": rng.choice(list("abc"), 63)})
    past, future = X[:60], X[60:]
    expected = run(Y, past, future)
    assert_array_equal(run(Y, past, future[["shop", "price"]]), expected)
    dummies = pd.get_dummies(X, drop_first=True)
    assert_allclose(run(Y, dummies[:60], dummies[60:]), expected)
    with pytest.raises(ValueError, match="does not cover the horizon.*62"):
        run(Y, past, future[:2])
    with pytest.raises(ValueError, match="category 'd'"):
        run(Y, past, future.assign(shop="d"))


@pytest.mark.filterwarnings("ignore:.*collinear")
def test_useless_regressors_change_nothing(run):
    X = pd.DataFrame({"price": np.random.default_rng(0).random(63)})
    padded = X.assign(double=2 * X["price"], zero=0.0)
    assert_allclose(
        run(Y, padded[:60], padded[60:])["mean"], run(Y, X[:60], X[60:])["mean"], rtol=1e-3
    )


@pytest.mark.parametrize(
    "model", [RMINARForecaster(), RMINARForecaster(pooling="global"), INGARCHForecaster(link="log")]
)
def test_useless_regressors_are_named(model):
    X = pd.DataFrame({"price": np.random.default_rng(0).random(60), "fixed": 0.1})
    with pytest.warns(UserWarning, match="'fixed' is constant or collinear"):
        model.fit(Y, X)


def test_degenerate_series(run, request):
    for value in (0, 7):
        found = run(pd.Series([value] * 40))
        if "Direct" in request.node.name:  # it holds no count impossible
            assert_allclose(found["mean"], value, atol=0.05)
        else:
            assert_allclose(found["mean"], value or 0.5 / 41)  # Jeffreys' prior after 40 zeros
            assert (found["q0.9"] == value).all()
    sparse = run(pd.Series(np.arange(80) % 37 == 5))
    assert (sparse["mean"] <= 1.01).all() and (sparse["q0.9"] <= 3).all()


def test_extremes(run):
    rng = np.random.default_rng(0)
    spike = run(pd.Series(np.where(np.arange(100) == 50, 10**9, 0)))
    assert np.isfinite(spike).all(axis=None) and (spike >= 0).all(axis=None)
    for level in (2**53 - 1000, 5_000_000):
        found = run(pd.Series(level - rng.poisson(100, 100)))
        assert_allclose(found, level, rtol=2e-3)
        assert (found["q0.9"] % 1 == 0).all()
    far = run(Y.set_axis(pd.date_range("2020", periods=60, freq="MS")), fh=[1, 10_000])
    assert far.index[-1].year == 2858 and np.isfinite(far["q0.9"]).all()


@pytest.mark.parametrize("kind", FORECASTERS)
def test_far_quantiles_and_limits(kind):
    model = kind().fit(Y)
    size = next(name for name in ("max_p", "p", "sp") if name in model.get_params())
    levels = model.predict_quantiles([1, 5], alpha=[0.99, 0.9999]).to_numpy()
    assert np.isfinite(levels).all() and (levels[:, 1] > levels[:, 0]).all()
    for call in (
        lambda: model.predict(10**10),
        lambda: model.predict([10**9]),
        lambda: model.sample_paths(3, 10**12),
        lambda: model.sample_paths(10_000, 10**6),
        lambda: kind(**{size: 10**9}).fit(Y),
    ):
        with pytest.raises(ValueError, match="limit"):
            call()


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"p": 5}, Y[:7], "too short.*Lower p"),
        ({}, Y.mask(Y.index == 3, np.inf), r"infinite value \(inf at 3\)"),
        ({}, Y * np.nan, "no known values"),
        ({"variance": "poison"}, Y, "'poison' is not an option.*'poisson'"),
        ({"p": [1, 1]}, Y, "repeats a lag"),
        ({"p": 1.5}, Y, "must be an order"),
        ({"variance": "poisson"}, Y - 9, "negative value.*variance='free'"),
        ({"errors": "multiplicative"}, Y - 9, "errors='additive'"),
        (
            {"support": "counts"},
            Y.mask(Y.index == 4, -3),
            r'\(-3 at 4\), but support="counts". Use support="integers"',
        ),
        ({"support": "integers"}, Y / 2, "non-integer"),
        ({"distribution": "structural"}, Y / 2, "real-valued"),
    ],
)
def test_errors_name_the_cause(options, y, message):
    with pytest.raises(ValueError, match=message):
        RMINARForecaster(**options).fit(y)


def test_an_explosive_fit_warns():
    with pytest.warns(UserWarning, match="grows without bound"):
        model = RMINARForecaster().fit(pd.Series(np.rint(1.3 ** np.arange(40))))
    with pytest.warns(UserWarning, match="infinite"):
        model.predict([10_000])


def test_the_forecaster_keeps_its_own_copy():
    y = stacked(wide()).astype(float)
    model = RMINARForecaster().fit(y)
    before = model.predict(2)
    y.iloc[:] = 0.0
    assert model.predict(2).equals(before)


SERIES = st.sampled_from([1, 6, 300, 10**7]).flatmap(
    lambda top: st.lists(st.integers(0, top), min_size=16, max_size=50)
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", FORECASTERS)
@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(values=SERIES, shift=st.sampled_from([0, 3]))
def test_properties(kind, values, shift):
    y = pd.Series(values) - shift * ("RMINAR" in kind.__name__)
    before, model = y.copy(), kind().fit(y)
    quantiles = model.predict_quantiles([0, 1, 3], alpha=[0.01, 0.3, 0.5, 0.99]).to_numpy()
    assert np.isfinite(model.predict(3)).all() and np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all() and (quantiles % 1 == 0).all()
    assert y.min() < 0 or quantiles.min() >= 0
    law, k = model.predict_proba([1, 3])._own, np.arange(-60.0, 400)
    for cell in (0, 1):
        mass = np.exp(law.take(np.full(len(k), cell)).log_density(k)).sum()
        below, within = law.cdf(np.array([-61.0, 399]), np.full(2, cell))
        assert mass + below + 1 - within == pytest.approx(1, abs=1e-7)
    assert kind().fit(y[:13]).update(y[13:]).predict(3).equals(model.predict(3))
    assert y.equals(before)
