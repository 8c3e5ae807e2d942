"""polars and Dask give what pandas gives."""

import pickle
from datetime import date

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sk_rminar import DirectRMINARForecaster, INARForecaster, RMINARForecaster, load, panel, save
from sk_rminar._models.direct import filters
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, POOLED, days, item, sales, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = sales(5, 40)


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def scattered(frame, n, seed):
    """In n partitions of any sizes, some of which may be empty."""
    rng = np.random.default_rng(seed)
    frame = frame.sample(frac=1, random_state=seed) if seed % 2 else frame
    cuts = np.r_[0, np.sort(rng.integers(len(frame) + 1, size=n - 1)), len(frame)]
    parts = [frame[a:b] for a, b in zip(cuts, cuts[1:], strict=False)]
    return dd.from_map(lambda k: parts[k], range(n), meta=frame[:0], enforce_metadata=False)


IDS = {
    "text": lambda ids: ids,
    "category": lambda ids: ids.astype("category"),
    "int": lambda ids: ids.str[1:].astype("int32"),
    "float": lambda ids: ids.str[1:].astype(float),
}
TIMES = {
    "dates": lambda ds: ds.dt.as_unit("s"),
    "zoned": lambda ds: ds.dt.tz_localize("Europe/Paris"),
    "day first": lambda ds: ds.dt.strftime("%d/%m/%Y"),
    "periods": lambda ds: ds.dt.to_period("D"),
    "steps as text": lambda ds: ds.dt.dayofyear.astype(str),
    "codes": lambda ds: ds.dt.strftime("%Y%m%d").astype(int),
}
FAULTS = {
    "none": lambda f: f,
    "short": lambda f: f.drop(range(3, 40)),
    "gap": lambda f: f.drop(50),
    "duplicate": lambda f: pd.concat([f, f[-1:]], ignore_index=True),
    "fraction": lambda f: f.assign(y=f["y"] + 0.5 * (f.index < 40)),
    "one signed": lambda f: f.assign(y=f["y"] - 9 * (f.index < 40)),
    "all signed": lambda f: f.assign(y=f["y"] - 30),
    "one on alternate days": lambda f: f.drop(range(1, 40, 2)),
}
MODELS = [
    RMINARForecaster(distribution="structural"),
    RMINARForecaster(gaps="zero", random_state=1),
    INARForecaster(),
    RMINARForecaster(pooling="global", gaps="unknown"),
]


def outcome(call):
    try:
        found = call()
        if hasattr(found, "compute"):
            lazy, found = found, found.compute()
            assert list(map(str, lazy.dtypes)) == list(map(str, found.dtypes))
        return found
    except ValueError as error:
        return str(error).split("(")[0]


@settings(max_examples=30, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(
    *(
        st.sampled_from(list(own))
        for own in (IDS, TIMES, FAULTS, MODELS, ["once", "raise", "skip"])
    ),
    st.integers(1, 4),
    st.integers(0, 99),
)
def test_dask_equals_pandas(ids, times, fault, forecaster, way, n, seed):
    frame = FAULTS[fault](FRAME)
    frame = frame.assign(unique_id=IDS[ids](frame["unique_id"]), ds=TIMES[times](frame["ds"]))

    def forecast(data):
        if way == "once":
            return panel.forecast(forecaster, data, 2, quantiles=[0.9])
        return PanelForecaster(forecaster, errors=way).fit(data).predict(2, [0.9])

    wanted, found = (
        outcome(lambda: forecast(frame)),
        outcome(lambda: forecast(scattered(frame, n, seed))),
    )
    if isinstance(wanted, str):
        assert found == wanted
    else:
        assert found["unique_id"].dtype.kind == wanted["unique_id"].dtype.kind
        assert_frame_equal(tidy(found), tidy(wanted), rtol=1e-9)


@pytest.mark.parametrize("forecaster", [POOLED, DirectRMINARForecaster()], ids=repr)
def test_a_catalogue_on_dask_lives_as_it_does_on_pandas(forecaster, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.concat(
        [FRAME, item("new", 37, [5, 0, 7]), item("none", 38, [0, 0])], ignore_index=True
    )
    frame = frame.assign(price=rng.random(len(frame)), up=rng.random(len(frame)) > 0.1, shop="s")
    X = (
        frame[["unique_id"]]
        .drop_duplicates()
        .merge(pd.DataFrame({"ds": DAYS[:50], "price": 0.4}), "cross")
    )
    nights = [
        days(frame, 36, 37),
        days(frame, 38, 38),
        pd.concat([frame[30:31].assign(y=-2), days(frame, 39, 39)]),
    ]
    here, there = (PanelForecaster(forecaster, available_col="up") for _ in range(2))
    here.fit(days(frame, 0, 35)), there.fit(scattered(days(frame, 0, 35), 3, 1))
    for k, night in enumerate(nights):
        here.update(night), there.update(scattered(night, 2, k) if k else night)
        assert_frame_equal(
            tidy(there.predict(2, [0.9], X)), tidy(here.predict(2, [0.9], X)), rtol=1e-6
        )
        save(there, tmp_path / "model")
        there = load(tmp_path / "model")
    assert len(list((tmp_path / "model").iterdir())) == 4
    there, lazy_X = pickle.loads(pickle.dumps(there)), scattered(X, 2, 1)
    assert_frame_equal(there.report_, here.report_, check_index_type=False)
    assert_frame_equal(
        tidy(there.reorder_points(3, 0.9, lazy_X)), tidy(here.reorder_points(3, 0.9, X)), rtol=1e-6
    )
    groups = frame[["unique_id", "shop"]]
    assert_frame_equal(
        there.aggregate(groups, 2, [0.9], X).compute(),
        here.aggregate(groups, 2, [0.9], X),
        rtol=1e-6,
    )
    if forecaster is POOLED:
        found = there.cross_validate(scattered(frame, 2, 1), 2, 2, refit=False)
        assert_frame_equal(
            tidy(found), tidy(here.cross_validate(frame, 2, 2, refit=False)), rtol=1e-6
        )
    next((tmp_path / "model").glob("part*")).unlink()
    with pytest.raises(ValueError, match="is missing"):
        load(tmp_path / "model")


def test_a_large_catalogue_keeps_no_filter_states_and_dask_knows_its_size(monkeypatch):
    past, night = days(FRAME, 0, 38), days(FRAME, 39, 39)
    kept = PanelForecaster(DirectRMINARForecaster()).fit(past)
    states = kept._catalogue.fitted.parts[0].ensemble.members[0].fit.filters.cache.states
    monkeypatch.setattr(filters, "_STATE_BYTES", 0.7 * states.nbytes)  # which each part is within
    lean = PanelForecaster(DirectRMINARForecaster()).fit(scattered(past, 2, 0)).update(night)
    assert sizeof(kept._catalogue.fitted.parts[0]) > states.nbytes + past["y"].nbytes
    assert all(
        s.ensemble.members[0].fit.filters.cache is None
        for s in dask.compute(*lean._catalogue.fitted.parts)
    )
    assert_frame_equal(
        tidy(lean.predict(2, [0.9])), tidy(kept.update(night).predict(2, [0.9])), rtol=1e-6
    )


@pytest.mark.parametrize("kind", ["String", "Categorical", "Enum", "UInt16", "lazy", "arrow"])
def test_polars_and_arrow(kind, tmp_path):
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(FRAME).with_columns(pl.col("ds").cast(pl.Date))
    ids = pl.col("unique_id").str.slice(1) if kind == "UInt16" else pl.col("unique_id")
    types = {
        "Enum": pl.Enum(FRAME["unique_id"].unique().tolist()),
        "lazy": pl.String,
        "arrow": pl.Categorical,
    }
    frame = frame.with_columns(ids.cast(types[kind] if kind in types else getattr(pl, kind)))
    if kind == "lazy":
        frame = frame.with_columns(
            pl.col("ds").cast(pl.Datetime("ms")).dt.replace_time_zone("Asia/Tokyo")
        )

    def given_as(own):
        own = own.to_pandas(use_pyarrow_extension_array=True) if kind == "arrow" else own
        return own.lazy() if kind == "lazy" else own

    old = frame["ds"].dt.date() < date(2024, 2, 8)
    save(PanelForecaster(POOLED).fit(given_as(frame.filter(old))), tmp_path / "model.zip")
    model = load(tmp_path / "model.zip").update(given_as(frame.filter(~old)), refit=True)
    groups = given_as(frame.select("unique_id", shop=pl.lit("s")))
    results = [
        model.predict(2, [0.9]),
        model.reorder_points(given_as(frame.select("unique_id", lead_time=2).unique())),
        model.cross_validate(given_as(frame), 2),
        panel.forecast(POOLED, given_as(frame), 2),
        model.aggregate(groups, 2),
    ]
    assert {type(own) for own in results} == {type(groups)}
    results = [own.collect() if kind == "lazy" else own for own in results]
    for own in results[:-1]:
        assert own["unique_id"].dtype == (groups if kind == "arrow" else frame)["unique_id"].dtype
        assert kind == "arrow" or own["ds"].dtype == frame["ds"].dtype
    assert_allclose(results[0]["mean"].to_numpy(), panel.forecast(POOLED, FRAME, 2)["mean"])


@pytest.mark.parametrize("regressors", ["auto", []])
def test_sums_of_a_dask_groupby_are_read(regressors):
    frame = FRAME.assign(price=np.random.default_rng(0).random(len(FRAME)), other=1.0)
    sums = dd.from_pandas(frame, 2).groupby(["unique_id", "ds"])[["y", "price", "other"]].sum()
    found = []
    for own in (frame, sums.reset_index()):
        model = PanelForecaster(RMINARForecaster(), regressors=regressors)
        model.fit(own).update(own)
        found.append(tidy(model.predict(2, X_future=own, origin=DAYS[30])))
    assert_frame_equal(*found)


def test_columns_that_cannot_be_regressors_are_left_alone():
    pl = pytest.importorskip("polars")
    frame = pl.from_pandas(FRAME)
    wanted = PanelForecaster(RMINARForecaster()).fit(frame).predict(2)
    odd = frame.with_columns(
        pl.col("y").cast(pl.Int128),
        tags=pl.concat_list("y", "y"),
        record=pl.struct("y"),
        huge=pl.lit(2**100, pl.Int128),
    )
    assert PanelForecaster(RMINARForecaster()).fit(odd).update(odd).predict(2).equals(wanted)
    lists = FRAME.assign(tags=[[k] for k in range(len(FRAME))])
    assert_allclose(
        PanelForecaster(RMINARForecaster()).fit(lists).predict(2)["mean"], wanted["mean"]
    )
    with pytest.raises(TypeError, match="'tags' holds lists"):
        PanelForecaster(RMINARForecaster(), regressors=["tags"]).fit(odd)


def test_a_forecaster_points_a_long_frame_to_the_catalogue():
    pl = pytest.importorskip("polars")
    dated = pl.from_pandas(FRAME[["ds", "y"]][:40])
    for frame in (dated, dated.lazy(), pl.from_pandas(FRAME), dd.from_pandas(FRAME, 2)):
        with pytest.raises(TypeError, match="PanelForecaster"):
            RMINARForecaster().fit(frame)
    assert len(RMINARForecaster().fit(dated[["y"]]).predict([1, 2])) == 2
