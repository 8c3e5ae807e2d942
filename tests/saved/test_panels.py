"""Catalogues and direct models of every released format open whole, and live on."""

import json
import pickle
from pathlib import Path

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_rminar import load, save
from tests.saved import panels

FOLDERS = sorted(Path(__file__).parent.glob("format*_panels"))
FILES = [
    pytest.param(folder, name, id=f"{folder.name}-{name}")
    for folder in FOLDERS
    for name in json.loads((folder / "answers.json").read_text())
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def assert_same(found, expected, is_fitted_now=False):
    """A new item's effects are estimated at each update, and so by today's method."""
    is_new = np.isin(expected.get("status", ["ok"]), ["new", "borrowed"]) & is_fitted_now
    ours, theirs = (np.reshape(each["means"], (len(is_new), -1)) for each in (found, expected))
    assert_allclose(ours[~is_new], theirs[~is_new], rtol=1e-5, atol=1e-9)
    assert_allclose(ours[is_new], theirs[is_new], rtol=0.05)
    assert found | {"means": None} == expected | {"means": None}


@pytest.mark.parametrize("suffix", [".model", ".pkl"])
@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_file_gives_its_means_before_and_after_an_update(folder, name, suffix, tmp_path):
    case = panels.CASES[name]
    expected = json.loads((folder / "answers.json").read_text())[name]
    model = panels.open_saved(folder, name, suffix)
    assert_same(case.answers(model), expected["saved"])
    if suffix == ".pkl":
        model = pickle.loads(pickle.dumps(model))
    else:
        save(model, tmp_path / "again")
        model = load(tmp_path / "again")
    assert_same(case.answers(model), expected["saved"])
    assert_same(case.answers(case.update(model)), expected["updated"], is_fitted_now=True)


@pytest.mark.parametrize(("folder", "name"), FILES)
def test_a_file_can_be_estimated_again_and_saved(folder, name, tmp_path):
    case = panels.CASES[name]
    kept = json.loads((folder / "answers.json").read_text())[name]["updated"]["means"]
    model = case.update(panels.open_saved(folder, name, ".model"), refit="params")
    found = case.answers(model)
    assert found["means"] != kept
    assert np.corrcoef(found["means"], kept)[0, 1] > 0.9
    save(model, tmp_path / "again")
    assert_same(case.answers(load(tmp_path / "again")), found)
