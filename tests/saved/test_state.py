"""What survives ``save`` and ``pickle``."""

import copy
import doctest
import io
import os
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from sktime import split
from sktime.forecasting.base import ForecastingHorizon

import sk_rminar
from sk_rminar import AutoRMINARForecaster, RMINARForecaster
from sk_rminar._spec.effects import EFFECTS
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.observations import OBSERVATIONS, TwoMoment
from tests.helpers import ROOT, counts, stacked, wide
from tests.saved import make, values
from tests.saved.values import holding

MONTHS = pd.period_range("2000-01", periods=40, freq="M")


@pytest.fixture(params=["save", "pickle"])
def again(request, tmp_path):
    """Through a file. A pickle may name nothing of pandas', and only public classes of ours."""

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module == "sk_rminar" or module.startswith("numpy"), f"{module}.{name}"
            return super().find_class(module, name)

    def reopen(model):
        if request.param == "pickle":
            return Strict(io.BytesIO(pickle.dumps(model))).load()
        sk_rminar.save(model, tmp_path / "model")
        return sk_rminar.load(str(tmp_path / "model"))

    return reopen


def test_every_estimator_is_plain_state(again):
    for name, model in make.models().items():
        found = again(model)
        assert type(found) is type(model) and vars(found).keys() == vars(model).keys(), name
        np.testing.assert_array_equal(make.answers(found), make.answers(model), name)


@pytest.mark.parametrize("name", values.LABELS)
def test_labels(name, again):
    labels = values.LABELS[name]
    found = again(holding(labels))._held
    assert_index_equal(found, labels, exact=True)
    values.assert_same_labels(found, labels)
    model = values.labelled(labels)
    assert_frame_equal(again(model).predict([1, 2]), model.predict([1, 2]))


def test_scalars(again):
    for found, value in zip(again(holding(values.SCALARS))._held, values.SCALARS, strict=True):
        assert (type(found), repr(found)) == (type(value), repr(value))


def test_frames(again):
    plain, text = wide(3, 4), pd.DataFrame({"a": ["x", None]}, dtype=object)
    plain.attrs["unit"] = "kg"
    sparse = plain.astype(pd.SparseDtype(int, 0))
    for frame in (values.FRAME, plain, text, sparse, plain[[]], plain[["s0", "s0"]]):
        found, column = again(holding([frame, frame.T.iloc[:, 0].astype(object)]))._held
        assert_frame_equal(found, frame)
        assert found.attrs == frame.attrs and column.dtype == object


@pytest.mark.parametrize("bits", ["MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"])
@pytest.mark.parametrize("kind", [np.random.RandomState, np.random.Generator])
def test_a_random_stream_goes_on(kind, bits, again):
    stream = kind(getattr(np.random, bits)(5))
    stream.normal()
    found = again(RMINARForecaster(random_state=stream)).random_state
    assert type(found) is kind and (found.normal(size=3) == stream.normal(size=3)).all()
    if kind is np.random.Generator:
        assert found.spawn(1)[0].normal() == stream.spawn(1)[0].normal()


@pytest.mark.parametrize(
    "cv",
    [
        split.SlidingWindowSplitter(ForecastingHorizon([1, 3]), 20, 5),
        split.CutoffSplitter(np.array([20, 30]), range(1, 3)),
        split.TestPlusTrainSplitter(split.ExpandingGreedySplitter(2, 3)),
    ],
)
def test_splitters(cv, again):
    found = again(AutoRMINARForecaster(cv=cv)).cv
    assert repr(list(found.split(MONTHS))) == repr(list(cv.split(MONTHS)))


@pytest.mark.parametrize("fh", [[2, 5], pd.period_range("2003-06", periods=2, freq="M")])
def test_what_sktime_remembers(fh, again):
    y = counts(40, index=MONTHS)
    X = pd.DataFrame({"x": np.arange(50.0) % 3}, pd.period_range("2000-01", periods=50, freq="M"))
    model = RMINARForecaster().set_config(remember_data=True, warnings="off").fit(y, X[:40], fh)
    found = again(model.set_tags(mine=("a", 1)))
    assert found.get_tag("mine") == ("a", 1) and found.get_config() == model.get_config()
    assert_series_equal(found.predict(X=X), model.predict(X=X))
    assert_series_equal(found._y, y)
    assert_frame_equal(found._X, X[:40])
    assert_index_equal(found.cutoff, model.cutoff)


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CDay(weekmask="Sun Mon Tue", holidays=["2021-01-11", "2021-01-16"]),
        pd.offsets.CDay(calendar=np.busdaycalendar("1101100", ["2021-01-12"])),
        pd.offsets.CustomBusinessHour(start="10:00", holidays=["2021-01-05"]),
        pd.offsets.CustomBusinessMonthEnd(),
        getattr(pd.offsets, "HalfYearEnd", pd.offsets.QuarterEnd)(),
    ],
    ids=str,
)
def test_times_of_the_original_frequency_can_still_be_asked_for(freq, again):
    y = counts(30, index=pd.date_range("2021-01-04", periods=30, freq=freq))
    model = again(RMINARForecaster().fit(y[:24]))
    assert model.predict(y.index[26:]).index.equals(y.index[26:])
    assert model.update(y[24:26]).predict(y.index[26:]).index.equals(y.index[26:])


def test_a_pretrained_model_can_be_cloned_and_pretrained_further(again):
    model, y = RMINARForecaster().pretrain(stacked(wide())), counts(15)
    assert_series_equal(again(model).clone().fit(y).params_, model.clone().fit(y).params_)
    more = stacked(wide(seed=1))
    assert (again(model).pretrain(more).pool_.theta == model.pretrain(more).pool_.theta).all()


def test_the_history_is_stored_once_and_not_copied(again):
    model = RMINARForecaster().fit(wide(20, 500))
    assert (fitted := again(model)._fitted).panel is fitted.sample
    buffers, history = [], model._fitted.panel.values
    assert len(pickle.dumps(model, 5, buffer_callback=buffers.append)) < history.nbytes / 5
    assert sum(np.shares_memory(np.asarray(buffer), history) for buffer in buffers) == 1


def test_a_new_effect_or_law_needs_only_its_own_table(again, monkeypatch):
    @dataclass(frozen=True)
    class Week(Season):
        @classmethod
        def from_options(cls, options, context):
            return [cls(7.0, 1)]

    @dataclass(frozen=True)
    class Law(TwoMoment):
        width: float = 2.0

    monkeypatch.setitem(EFFECTS, "week", Week)
    monkeypatch.setitem(OBSERVATIONS, "mine", Law)
    spec = (
        again(RMINARForecaster(distribution="mine").fit(counts()))
        ._fitted.ensemble.members[0]
        .fit.spec
    )
    assert (spec.effects, spec.observation) == ((Week(7.0, 1),), Law())


class Mine(RMINARForecaster):
    pass


class Locked(Mine):
    def __getstate__(self):
        return {name: v for name, v in super().__getstate__().items() if name != "lock"}


@pytest.mark.parametrize("copied", [lambda m: pickle.loads(pickle.dumps(m)), copy.deepcopy])
def test_a_subclass_keeps_its_own_attributes(copied):
    model = Locked().fit(counts())
    model.inner = Mine(3)
    model.lock, model.loop, model.notes = threading.Lock(), [], {"me": model, "call": len}
    model.loop += [model.cutoff, model.loop]
    found = copied(model)
    assert type(found) is Locked and found.inner.p == 3 and not hasattr(found, "lock")
    assert found.loop[1] is found.loop and found.notes == {"me": found, "call": len}
    assert found.notes["me"] is found
    assert_series_equal(found.predict([1]), model.predict([1]))


def test_a_pickle_lacks_the_key_by_which_the_first_release_would_accept_it():
    assert "_format" not in RMINARForecaster().__getstate__()


def test_a_deep_copy_shares_no_array():
    model = RMINARForecaster().fit(counts())
    ours, theirs = (m._fitted.panel.values for m in (model, copy.deepcopy(model)))
    assert (ours == theirs).all() and not np.shares_memory(ours, theirs)


def test_joblib_can_map_a_file_and_pickle_it_again(tmp_path, again):
    model = RMINARForecaster().fit(wide())
    joblib.dump(model, tmp_path / "dump")
    mapped = joblib.load(tmp_path / "dump", mmap_mode="r")
    for found in (mapped, again(mapped)):
        assert_frame_equal(found.predict([1]), model.predict([1]))


@pytest.mark.parametrize("name", [name for name in sk_rminar.__all__ if name[0].isupper()])
def test_a_class_has_its_public_name_and_its_examples_run(name):
    """pytest's own doctests pass over a class that names another module as its home."""
    cls = getattr(sk_rminar, name)
    assert cls.__module__ == "sk_rminar"
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(cls, module=False, globs={}):
        runner.run(test)
    assert runner.tries and not runner.failures


def test_files_pass_between_two_versions_of_pandas(tmp_path):
    if not (other := os.environ.get("SK_RMINAR_OTHER_PANDAS")):
        pytest.skip("needs a second pandas; set SK_RMINAR_OTHER_PANDAS to the folder that holds it")

    def there(*arguments):
        command = [sys.executable, "-m", "tests.saved.values", *arguments]
        subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"PYTHONPATH": other})

    values.write(tmp_path / "ours")
    there("verify", tmp_path / "ours")
    there("write", tmp_path / "theirs")
    values.verify(tmp_path / "theirs")
