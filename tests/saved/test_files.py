"""Files that are older, newer, damaged or foreign, and saves that fail."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.lib import format as npy
from sktime.split import ExpandingWindowSplitter

from sk_rminar import AutoRMINARForecaster, INARForecaster, RMINARForecaster, load, save
from sk_rminar._data.time.calendar import Calendar
from tests.helpers import stacked, wide
from tests.saved.values import holding

Y = stacked(wide(3, 40))
X = pd.DataFrame({"x": np.arange(len(Y)) % 3}, Y.index)


class File:
    """A saved model, taken apart to be changed."""

    def __init__(self, model, path):
        self.path = path
        save(model, path)
        with zipfile.ZipFile(path) as archive:
            self.entries = {name: archive.read(name) for name in archive.namelist()}
        self.document = json.loads(self.entries["model.json"])
        self.attributes = self.document["model"]["attributes"]

    def node(self, kind):
        queue = [self.document]
        for node in queue:
            if isinstance(node, dict) and node.get("$kind") == kind:
                return node
            if isinstance(node, dict | list):
                queue += node.values() if isinstance(node, dict) else node
        raise LookupError(kind)

    def change(self, node, field, how):
        if not callable(how):
            node[field] = how
            return
        array, buffer = np.load(io.BytesIO(self.entries[node[field]["file"]])), io.BytesIO()
        np.save(buffer, how(array))
        name = f"{len(self.entries)}.npy"
        self.entries[name], node[field] = buffer.getvalue(), {"$kind": "array", "file": name}

    def load(self):
        with zipfile.ZipFile(self.path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in (self.entries | {"model.json": json.dumps(self.document)}).items():
                archive.writestr(name, data)
        return load(self.path)


def pretrained():
    return RMINARForecaster(2, sp=4, distribution="empirical").pretrain(Y, X)


@pytest.fixture(scope="module")
def model():
    return pretrained().fit(Y, X)


@pytest.fixture
def file(model, tmp_path):
    return File(model, tmp_path / "model.zip")


def test_a_file_is_strict_json_and_arrays(file, model):
    json.loads(file.entries["model.json"], parse_constant=pytest.fail)
    assert all(name.endswith(".npy") for name in file.entries.keys() - {"model.json"})
    before = file.path.read_bytes()
    save(model, file.path)
    assert file.path.read_bytes() == before
    assert file.load().params_.equals(model.params_)


def test_what_is_absent_takes_its_default(file, model):
    del file.node("Dynamics")["drifting"], file.node("Fitted")["likelihood_cov"]
    del file.attributes["gaps"], file.document["model"]["state"]["conversions"]
    found = file.load()
    assert found.get_params() == model.get_params() and found._converter_store_y == {}
    assert found.params_.equals(model.params_)


DAMAGE = [
    ("Panel", "offsets", lambda a: a + 1, "values is"),
    ("Panel", "offsets", lambda a: a - [5, 0, 0, 0], "start at 0"),
    ("Panel", "offsets", lambda a: a + [0, 500, 0, 0], "offset is out"),
    ("Panel", "known", lambda a: a + 1, "known is out"),
    ("Panel", "first", lambda a: a[1:], "first is int64"),
    ("Panel", "first", lambda a: a + (2**63 - 9), "first is out"),
    ("Panel", "values", lambda a: a.astype("float32"), "values is float32"),
    ("Panel", "values", lambda a: a + np.inf, "value is out"),
    ("Panel", "values", lambda a: -a, "support"),
    ("Panel", "exog", lambda a: a[1:], "exog is"),
    ("Panel", "calendar", None, "wrong type"),
    ("RecursiveMember", "rows", lambda a: a + 1, "cover each series"),
    ("RecursiveMember", "rows", lambda a: a[::-1], "do not increase"),
    ("RecursiveMember", "rows", lambda a: a[1:], "rows is"),
    *[("Fitted", name, lambda a: a[:, 1:], f"{name} is") for name in ("theta", "lam", "prior")],
    *[("Fitted", name, lambda a: a[:, 1:], f"{name} is") for name in ("basis", "centre")],
    ("Fitted", "law_statistics", lambda a: a[:, 1:], "law_statistics is"),
    ("Fitted", "floor", lambda a: a[1:], "floor is"),
    ("Fitted", "skip", lambda a: a - 1, "skip is out"),
    ("Fitted", "status", lambda a: a + 9, "status is out"),
    ("Fitted", "dropped", lambda a: a + 2, "dropped is out"),
    ("Fitted", "stamp", {"mean": ["a"], "variance": []}, "are named"),
    ("Pool", "precision", lambda a: a[1:], "precision is"),
    ("Pool", "stage", "steps", "unfinished"),
    ("Pool", "totals", {"mean": 1}, "sums of the mean"),
    ("Dynamics", "lags", [-1, 2], "lag is out"),
    ("Dynamics", "lags", [2, 1], "do not increase"),
    ("Dynamics", "lags", [1], "part of the variance"),
    ("Dynamics", "operator", "sum", "no operator"),
    ("Structure", "tied", lambda a: a[2:], "part of the variance"),
    ("Structure", "weighting", "even", "EVEN"),
    ("effect.season", "harmonics", 10**12, "harmonics is out"),
    ("Calendar", "anchor_step", 3, "calendar is malformed"),
    ("estimator", "attributes", {"predict": 1}, "hide a method"),
]


@pytest.mark.parametrize(("kind", "field", "how", "message"), DAMAGE)
def test_parts_that_disagree_are_refused(file, kind, field, how, message):
    file.change(file.node(kind), field, how)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        file.load()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.document.update(format=99, model=None), "format 99"),
        (lambda f: f.node("Method").update(haste=1), "field 'haste'"),
        (lambda f: f.node("law.empirical").update({"$kind": "os.getcwd"}), "kind 'os.getcwd'"),
        (lambda f: f.node("estimator").update(name="save"), "class 'save'"),
        (lambda f: f.node("estimator")["parameters"].append("haste"), "parameter 'haste'"),
    ],
)
def test_what_is_newer_is_refused(file, change, message):
    change(file)
    with pytest.raises(ValueError, match=f"{message}.*newer sk-rminar.*Upgrade"):
        file.load()


def test_sizes_are_checked_before_memory_is_taken(file):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    file.entries["0.npy"] = header.getvalue()
    with pytest.raises(ValueError, match="claims the shape"):
        file.load()
    file.entries["0.npy"] = bytes(70 * 2**20)
    with pytest.raises(ValueError, match="would unpack to"):
        file.load()


def test_an_array_of_objects_is_not_unpickled(file):
    file.change(file.node("Panel"), "values", lambda a: a.astype(object))
    with pytest.raises(ValueError, match="has the type object"):
        file.load()


@pytest.mark.parametrize(
    ("value", "kind", "change", "message"),
    [
        (
            np.random.RandomState(0),
            "numpy.RandomState",
            lambda n: n["state"]["state"].update(pos=999),
            "random state",
        ),
        (range(3), "range", lambda n: n.update(stop=10**15), "too long"),
        (np.str_("a"), "numpy.scalar", lambda n: n.update(dtype="U999999999"), "wrong type"),
        (
            ExpandingWindowSplitter(),
            "sktime.splitter",
            lambda n: n.update(name="base"),
            "not a splitter",
        ),
    ],
)
def test_damaged_values_are_refused(value, kind, change, message, tmp_path):
    file = File(holding(value), tmp_path / "model")
    change(file.node(kind))
    with pytest.raises(ValueError, match=message):
        file.load()


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        *[("pandas.datetimes", {"zone": zone}) for zone in ("../../x", "dateutil/Europe/Berlin")],
        *[("Calendar", {name: {"a": 1.5}}) for name in Calendar.__dataclass_fields__],
        ("Calendar", {"origin": 5 * 10**14}),
        ("Calendar", {"freq": None}),
        *[
            ("Notation", c)
            for c in ({"code": "x"}, {"offset": 10**6}, {"shifts": [[2, 0], [1, 0]]})
        ],
        *[("Timetable", c) for c in ({"n": 0}, {"slots": [2, 1]}, {"weekmask": "0000000"})],
        *[("pandas.offset", c) for c in ({"kind": "Timestamp"}, {"n": 0}, {"n": 10**9})],
        *[("pandas.offset", c) for c in ({"weekmask": "0000000"}, {"calendar": 1})],
    ],
    ids=str,
)
def test_a_malformed_calendar_is_refused(kind, change, tmp_path):
    days = pd.date_range("2021-01-04", periods=30, freq=pd.offsets.CDay(), tz="Europe/Berlin")
    shifts = (days + pd.Timedelta(hours=9)).union(days + pd.Timedelta(hours=11))
    file = File(holding([Calendar.infer(days), Calendar.infer(shifts)]), tmp_path / "model")
    file.load()
    node = file.node(kind)
    node.get("offset" if kind == "pandas.offset" else None, node).update(change)
    with pytest.raises(ValueError, match="damaged"):
        file.load()


def test_a_file_that_is_cut_short_or_has_a_changed_byte_is_refused(file):
    data = file.path.read_bytes()
    at = data.rindex(b"NUMPY") + 123
    flipped = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
    for damaged in (b"", data[:2], data[: len(data) // 2], data[:-1], flipped):
        file.path.write_bytes(damaged)
        with pytest.raises(ValueError, match="model.zip.*damaged or cut short"):
            load(file.path)


def test_a_foreign_file_is_refused(file, model, tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps(model))
    model.save(tmp_path / "sktime").close()
    with zipfile.ZipFile(tmp_path / "other", "w") as archive:
        archive.writestr("model.json", "[]")
    for name in ("pickle", "sktime.zip", "other"):
        with pytest.raises(ValueError, match="not written by sk_rminar.save"):
            load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent")


class Mine(RMINARForecaster):
    pass


def test_save_says_what_it_cannot_store(file):
    loop, before = [], file.path.read_bytes()
    loop.append(loop)
    refused = {
        "Use pickle for a pipeline or a subclass": Mine(),
        "cv holds an object of the class builtins.object": AutoRMINARForecaster(cv=object()),
        "contains itself": holding(loop),
    }
    for message, model in refused.items():
        with pytest.raises(TypeError, match=message):
            save(model, file.path)
    assert file.path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="no folder"):
        save(RMINARForecaster(), file.path.parent / "absent" / "model")
    with pytest.raises(OSError, match="is a folder"):
        save(RMINARForecaster(), file.path.parent)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(file, model, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    before = file.path.read_bytes()
    monkeypatch.setattr(npy, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        save(model, file.path)
    assert file.path.read_bytes() == before and list(file.path.parent.iterdir()) == [file.path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")
def test_saving_over_a_file_keeps_its_link_and_permissions(file):
    file.path.chmod(0o600)
    (link := file.path.with_name("latest")).symlink_to(file.path)
    save(INARForecaster(), link)
    assert isinstance(load(file.path), INARForecaster) and file.path.stat().st_mode & 0o777 == 0o600
