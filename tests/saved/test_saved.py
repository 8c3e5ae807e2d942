import json
import pickle
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sk_rminar
from sk_rminar import RMINARForecaster, RMINARRegressor
from sk_rminar._archive.migrations.old_modules import MOVED
from sk_rminar._archive.versioned import FORMAT_VERSION
from tests.helpers import ROOT, counts
from tests.saved import cases, make, objects

HERE = Path(__file__).parent
RELEASED = sorted(folder.name for folder in HERE.glob("format?"))
FILES = [f"{folder}/{name}" for folder in ("format1", "format1_pandas2") for name in cases.DATA]
UPDATABLE = [file for file in FILES if "regressor" not in file]
OLD_PANDAS = pd.__version__.startswith("2.")
EXACT = ("names", "features", "type", "times", "updated_times", "best_params")
# Format 1's answers have the plain sandwich's errors for these effects, which rest on a few rows.
WIDER_NOW = ["price", "shop[north]", "shop[west]"]
# Its forecasts of these allowed in another way, or not at all, for the error in the estimates.
OTHER_SPREAD = ("panel_categories.pkl", "zoned_hourly.pkl", "pipeline.pkl")


def reopened(model):
    return pickle.loads(pickle.dumps(model))


@contextmanager
def pandas_permitting(folder):
    try:
        yield
    except (NotImplementedError, TypeError) as error:
        if (
            OLD_PANDAS
            and "pandas2" not in folder
            and re.search(r"period\[|StringDtype", str(error))
        ):
            pytest.skip("pandas 2 cannot unpickle the periods and the text of pandas 3")
        raise


def opened(file):
    """A file's model, fitted now if it was saved before its fit; its name, data and answers."""
    path = HERE / file
    if file.startswith("format1_pandas2/zoned"):
        pytest.importorskip("pytz", reason="pandas 2 pickles a time zone as a pytz object")
    data = cases.DATA[path.name]()
    with pandas_permitting(path.parent.name):
        model = cases.load(path)
    if path.name in cases.UNFITTED:
        assert not model.is_fitted
        model = reopened(model).fit(data.y)
    expected = json.loads(path.with_name(cases.ANSWERS).read_text())[path.name]
    if "aic" in expected:  # which left out the first values then
        now = cases.answers(path.name, reopened(model), data)
        assert not (np.array(now["aic"], float) < np.array(expected["aic"], float) - 1e-6).any()
        expected["aic"] = now["aic"]
        for key in ("var", "quantiles") if path.name in OTHER_SPREAD else ():
            assert_allclose(now[key], expected[key], rtol=0.2)
            expected[key] = now[key]
    return model, path.name, data, expected


def assert_same(found, expected):
    for key, values in found.items():
        if key in EXACT:
            assert values == expected[key], key
        else:
            ours, theirs = np.array(values, float), np.array(expected[key], float)
            if key == "stderr":
                same = ~np.isin(expected["names"], WIDER_NOW)
                ours, theirs = (each.reshape(-1, len(same))[:, same] for each in (ours, theirs))
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("folder", [*RELEASED, "now"])
def test_saved_models_give_the_same_answers(folder, tmp_path):
    if folder == "now":
        make.write(tmp_path / folder)
    make.verify((tmp_path if folder == "now" else HERE) / folder)


def test_the_models_that_are_saved_include_every_estimator():
    public = {name for name in sk_rminar.__all__ if name[0].isupper()}
    assert {type(model).__name__ for model in make.models().values()} == public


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


@pytest.mark.parametrize("file", [file for file in FILES if "pipeline" not in file])
def test_a_file_can_be_saved_in_the_current_format(file, tmp_path):
    model, name, data, expected = opened(file)
    assert model.format_version_ == FORMAT_VERSION
    sk_rminar.save(model, tmp_path / "model.zip")
    assert_same(cases.answers(name, sk_rminar.load(tmp_path / "model.zip"), data), expected)


def test_a_file_of_format_1_holds_its_history_once():
    assert (fitted := opened("format1_pandas2/wide.pkl")[0]._fitted).panel is fitted.sample


@pytest.mark.parametrize("name", objects.QUESTIONS)
@pytest.mark.parametrize("folder", [*RELEASED, "format1_pandas2"])
def test_the_other_objects_of_a_release_open(folder, name):
    pickled, expected = pickle.loads((HERE / folder / objects.FILE).read_bytes())[name]
    with pandas_permitting(folder):
        opened = pickle.loads(pickled)
    found = objects.QUESTIONS[name](opened)
    assert found == (expected if isinstance(found, str) else pytest.approx(expected))


def test_the_old_modules_are_made_on_demand_and_hide_no_file():
    code = (
        "import sys, sk_rminar\n"
        "assert not {'numpy', 'sk_rminar.forecasting'} & set(sys.modules)\n"
        "from sk_rminar.estimation._model import Model"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
    for module in MOVED:
        path = ROOT.joinpath("sk_rminar", *module.split("."))
        assert not (path.with_suffix(".py").exists() or (path / "__init__.py").exists())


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
    if (
        "zoned_hourly" in file
    ):  # format 1 counted hours through a change of the clocks, and still does
        y = y.tz_convert("UTC")
    expected = model.clone().fit(y, X).params_
    assert_allclose(model.update(data.new, data.X_new).params_, expected, rtol=1e-6, atol=1e-9)


def test_a_newer_format_is_refused():
    model = RMINARForecaster().fit(counts())
    assert model.format_version_ == FORMAT_VERSION
    model.format_version_ += 1
    with pytest.raises(ValueError, match="newer sk-rminar.*Upgrade"):
        pickle.loads(pickle.dumps(model))
