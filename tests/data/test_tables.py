"""Files as spreadsheets save them, and the same reading in every entry point."""

from io import StringIO

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster, panel
from sk_rminar.evaluation import backtest, compare
from sk_rminar.evaluation._reindex import reindex_to_grid
from tests.data.grids import SIX_DAYS, bare, by_fit, rows, series, times

DAYS = times("D", "2024-01-01", 40)
WIDE = pd.DataFrame({"North shop": series(DAYS, 1000), "Café": series(DAYS, 30)}).rename_axis("ds")
LONG = pd.concat([rows(WIDE[name], name) for name in WIDE], ignore_index=True)


def from_long(text, lazy=False, **options):
    frame = pd.read_csv(StringIO(text), **options)
    frame = dd.from_pandas(frame, npartitions=3) if lazy else frame
    found = panel.forecast(RMINARForecaster(p=0), frame, 2)
    found = found.compute().sort_values(["unique_id", "ds"]) if lazy else found
    return [found[column].tolist() for column in ("unique_id", "ds", "mean")]


def from_wide(text, **options):
    return by_fit(pd.read_csv(StringIO(text), index_col=0, **options))


def with_empty_rows(text, empty=",,"):
    lines = text.splitlines()
    return "\n".join([*lines[:5], empty, *lines[5:], *[empty] * 50])


def grouped(frame, mark):
    return frame.map(lambda v: f"{v:,}".replace(",", mark) if isinstance(v, int) else v)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: with_empty_rows(frame.to_csv(index=False)),
        lambda frame: with_empty_rows(frame.to_csv(index=False), " , , "),
        lambda frame: frame.to_csv(index=False).replace("\n", ",\n"),
        lambda frame: grouped(frame, ",").to_csv(index=False),
        lambda frame: grouped(frame, "\N{NARROW NO-BREAK SPACE}").to_csv(index=False),
    ],
)
def test_ordinary_files_give_the_clean_result(change):
    assert from_long(change(LONG)) == from_long(LONG.to_csv(index=False))
    assert_frame_equal(from_wide(change(WIDE.reset_index())), from_wide(WIDE.to_csv()))
    stacked = pd.read_csv(StringIO(change(LONG)), index_col=[0, 1])
    assert_allclose(by_fit(stacked), by_fit(LONG.set_index(["unique_id", "ds"])))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_loose_header(lazy):
    text = with_empty_rows(LONG.to_csv(index=False, header=["Unique ID", " DS", "Y "]))
    assert from_long(text, lazy) == from_long(LONG.to_csv(index=False))
    with pytest.raises(ValueError, match="'Y', ' y'.*could be 'y'"):
        from_long(LONG.assign(z=1).to_csv(index=False, header=["unique_id", "ds", "Y", " y"]), lazy)


def test_an_empty_row_leaves_whole_ids_whole():
    text = with_empty_rows(LONG.assign(unique_id=np.repeat([7, 8], 40)).to_csv(index=False))
    assert [repr(label) for label in from_long(text)[0]] == ["7", "7", "8", "8"]
    with pytest.raises(ValueError, match="missing id.*row 131"):
        from_long(text + "\n,2024-03-01,5")


@pytest.mark.parametrize(
    ("before", "sep", "advice"),
    [
        ("", ";", "sep=';'"),
        ("", "\t", r"sep='\\t'"),
        ("Sales by day\n", ",", "skiprows="),
        ("Sales by day,,\n,,\n", ",", "skiprows="),
        ("sep=,\n", ",", "skiprows=1"),
    ],
)
def test_a_file_read_wrongly_is_told_how(before, sep, advice):
    with pytest.raises(ValueError, match=advice):
        from_long(before + LONG.to_csv(index=False, sep=sep))
    for options in [{}, {"index_col": 0}][: 1 + (before != "Sales by day\n")]:
        with pytest.raises((TypeError, ValueError), match=advice):
            by_fit(pd.read_csv(StringIO(before + WIDE.to_csv(sep=sep)), **options))


def test_numbers_in_doubt():
    with pytest.raises(TypeError, match="'12,5'.*decimal=','"):
        by_fit(pd.Series(["12,5", "3", "1,097"] * 5))
    with pytest.warns(UserWarning, match="thousands='.'"):
        from_long(grouped(LONG, ".").to_csv(index=False))


@pytest.mark.parametrize("twin", ["North shop ", "North\xa0shop", "North shop\u200b", "Cafe\u0301"])
def test_ids_that_look_alike_are_named(twin):
    frame, model = pd.concat([LONG, rows(WIDE["Café"], twin)]), RMINARForecaster(p=0)
    calls = [
        lambda: panel.forecast(model, frame, 1),
        lambda: panel.forecast(model, dd.from_pandas(frame, chunksize=40, sort=False), 1).compute(),
        lambda: model.fit(frame.set_index(["unique_id", "ds"])),
        lambda: model.fit(WIDE.assign(**{twin: 1})),
        lambda: model.fit(LONG.set_index(["unique_id", "ds"])).update(
            frame[80:].set_index(["unique_id", "ds"])
        ),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="look alike") as caught:
            call()
        text = " ".join(str(warning.message) for warning in caught)
        assert ascii(twin) in text and ("'North shop'" in text or ascii("Café") in text)


CV = ExpandingWindowSplitter(initial_window=28, step_length=4, fh=[1, 2])
FORMS = {
    "day first": lambda data: data.set_axis(data.index.strftime("%d/%m/%Y")),
    "numbers": lambda data: data.set_axis(data.index.strftime("%Y%m%d").astype(int)),
    "shuffled": lambda data: data.sample(frac=1, random_state=0),
    "no freq": lambda data: data.set_axis(bare(data.index)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("stack", [False, True])
def test_backtests_read_as_fit_does(form, stack):
    y = series(times(SIX_DAYS, n=40)).to_frame()
    X = pd.DataFrame({"x": series(y.index, seed=1)})
    y.iloc[[3, 30]] = 0

    def shaped(data):
        return pd.concat({"a": data, "b": data}) if stack else data

    clean, messy = (shaped(y), shaped(X)), (shaped(form(y[y["y"] > 0])), shaped(form(X)))
    model, metric = RMINARForecaster(gaps="zero"), MeanAbsoluteError()
    expected, found = (backtest(model, CV, *data, scoring=metric) for data in (clean, messy))
    columns = ["test_MeanAbsoluteError", "cutoff"]
    assert_frame_equal(found[columns], expected[columns], check_dtype=False)
    models = {"ours": model, "mean": RMINARForecaster(p=0)}
    expected, found = (compare(models, CV, *data, scoring=metric) for data in (clean, messy))
    assert not found["n_failed"].any()
    assert_allclose(found["MeanAbsoluteError"], expected["MeanAbsoluteError"])
    expected, found = (model.clone().pretrain(*map(two, data)) for data in (clean, messy))
    assert_allclose(found.fit(y, X).params_, expected.fit(y, X).params_)


def test_other_forecasters_are_compared_on_the_same_reading():
    y = WIDE["Café"].mask(DAYS[30] == DAYS, 0)
    models = {"ours": RMINARForecaster(gaps="zero"), "last": NaiveForecaster()}
    expected, found = (
        compare(models, CV, data, scoring=MeanAbsoluteError())["MeanAbsoluteError"]
        for data in (y, FORMS["numbers"](y[y > 0]))
    )
    assert found.notna().all() and found.equals(expected)


def two(data):
    return data if data.index.nlevels > 1 else pd.concat({"a": data, "b": data})


def test_a_backtest_refuses_what_fit_refuses():
    y = WIDE["Café"]
    with pytest.raises(ValueError, match="gap in time.*2024-01-04"):
        backtest(RMINARForecaster(), CV, y.drop(DAYS[3]))
    with pytest.raises(ValueError, match="X has no row for 2024-01-04"):
        backtest(RMINARForecaster(), CV, y, WIDE.drop(DAYS[3]))


def test_pretraining_on_a_wide_frame():
    model = RMINARForecaster(pooling="global")
    expected = model.clone().pretrain(LONG.set_index(["unique_id", "ds"])).fit(WIDE).predict(2)
    y = FORMS["day first"](WIDE)
    with pytest.raises(TypeError, match=r"y\.unstack"):  # sktime's contract
        model.pretrain(y)
    assert_allclose(model.pretrain(y.unstack()).fit(WIDE).predict(2), expected)


def test_regular_data():
    y = WIDE["Café"].drop(DAYS[3])[::-1].rename(str)
    X = pd.DataFrame({"shop": pd.Categorical(["a", "b"] * 20)}, DAYS).drop(DAYS[3])
    before = y.copy()
    found, regressors, _ = reindex_to_grid(y, X, "unknown")
    assert found.index.freq == "D" and found.index.equals(DAYS) and y.equals(before)
    assert_allclose(found, WIDE["Café"].mask(DAYS[3] == DAYS))
    assert regressors["shop"].equals(X["shop"].reindex(DAYS))
