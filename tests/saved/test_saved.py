import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import RMINARForecaster, RMINARRegressor
from sk_rminar._archive.versioned import FORMAT_VERSION
from tests.helpers import counts
from tests.saved import cases
from tests.saved.make import answers

HERE = Path(__file__).parent
FILES = [f"{folder}/{name}" for folder in ("format1", "format1_pandas2") for name in cases.DATA]
UPDATABLE = [file for file in FILES if "regressor" not in file]
EXACT = ("names", "features", "type", "times", "updated_times", "best_params")


def reopened(model):
    return pickle.loads(pickle.dumps(model))


def opened(file):
    """A file's model, fitted now if it was saved before its fit; its name, data and answers."""
    path = HERE / file
    if file.startswith("format1_pandas2/zoned"):
        pytest.importorskip("pytz", reason="pandas 2 pickles a time zone as a pytz object")
    data = cases.DATA[path.name]()
    periods = isinstance(getattr(data.y, "index", None), pd.PeriodIndex)
    newer = file.startswith("format1/") and pd.__version__.startswith("2.")
    if periods and newer and path.name not in cases.UNFITTED:
        pytest.skip("pandas 2 cannot unpickle the periods of pandas 3")
    model = cases.load(path)
    if path.name in cases.UNFITTED:
        assert not model.is_fitted
        model = reopened(model).fit(data.y)
    return model, path.name, data, json.loads(path.with_name(cases.ANSWERS).read_text())[path.name]


def assert_same(found, expected):
    for key, values in found.items():
        if key in EXACT:
            assert values == expected[key], key
        else:
            ours, theirs = np.array(values, float), np.array(expected[key], float)
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_saved_models_give_the_same_answers(version):
    folder = HERE / f"format{version}"
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        model = cases.load(folder / f"{name}.pkl")
        for each in (model, reopened(model)):
            assert_allclose(answers(each), expected, rtol=1e-5, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("update_params", [False, True])
@pytest.mark.parametrize("name", ["rminar", "pretrained", "inar", "ingarch", "mthingarch", "auto"])
def test_each_kind_of_saved_forecaster_can_be_updated(name, update_params):
    model = cases.load(HERE / "format1" / f"{name}.pkl")
    months = pd.period_range("2005-01", periods=3, freq="M")
    X = pd.DataFrame({"shop": ["a", "b", "a"]}, months) if name == "rminar" else None
    new, following = model.predict([1, 2], X).round() + 3, model.predict([3], X).index
    model.update(new, None if X is None else X[:2], update_params=update_params)
    mean = model.predict([1], X)
    assert mean.index.equals(following) and np.isfinite(mean.to_numpy()).all()
    assert reopened(model).predict([1], X).equals(mean)


@pytest.mark.parametrize("again", [False, True], ids=["as_saved", "pickled_again"])
@pytest.mark.parametrize("file", FILES)
def test_a_file_gives_its_answers(file, again):
    model, name, data, expected = opened(file)
    model = reopened(model) if again else model
    found = cases.answers(name, model, data)
    if not isinstance(model, RMINARRegressor):
        assert "intercept" in str(getattr(model, "forecaster_", model).summary())
        found |= cases.answers_after_update(model, data)
    assert list(found) == list(expected)
    assert_same(found, expected)


@pytest.mark.parametrize("update_params", [False, True])
@pytest.mark.parametrize("file", UPDATABLE)
def test_a_file_can_be_updated_and_pickled_again(file, update_params):
    model, name, data, expected = opened(file)
    before = cases.numbers(getattr(model, "forecaster_", model).params_)
    found = cases.answers_after_update(model, data, update_params)
    assert found["updated_times"] == expected["updated_times"]
    assert None not in found["updated_mean"]
    again = reopened(model)
    after = cases.answers(name, model, data)
    assert (after["params"] != before) == update_params
    assert_same(cases.answers(name, again, data), after)


@pytest.mark.parametrize(
    "file", [file for file in UPDATABLE if "pretrained" not in file and "pipeline" not in file]
)
def test_a_refit_of_a_file_equals_a_new_fit_to_all_the_data(file):
    model, _, data, _ = opened(file)
    if isinstance(data.y, np.ndarray):
        y = np.concatenate([data.y, data.new])
    else:
        y = pd.concat([data.y, data.new])
    X = None if data.X is None else pd.concat([data.X, data.X_new])
    expected = model.clone().fit(y, X).params_
    assert_allclose(model.update(data.new, data.X_new).params_, expected, rtol=1e-6, atol=1e-9)


def test_a_newer_format_is_refused():
    model = RMINARForecaster().fit(counts())
    assert model.format_version_ == FORMAT_VERSION
    model.format_version_ += 1
    with pytest.raises(ValueError, match="newer sk-rminar.*Upgrade"):
        pickle.loads(pickle.dumps(model))
