"""Saves that are interrupted, killed or read meanwhile, and models that threads share."""

import gc
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import count

import dask
import dask.dataframe as dd
import pytest

from sk_rminar import DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar._archive import container, disk, files
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar.panel import PanelForecaster, _storage
from tests.helpers import stacked, wide
from tests.panel.catalogues import days, sales

FRAME = sales(4, 20)
WATCHED = {module.__file__ for module in (disk, _storage)}
STEPS = {container.write.__code__, files.write_file.__code__}
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX locks")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def fitted(in_parts, last_day):
    frame = days(FRAME, 0, last_day)
    frame = dd.from_pandas(frame, npartitions=2) if in_parts else frame
    return PanelForecaster(RMINARForecaster(p=0)).fit(frame)


def n_days(path):
    return set(load(path).report_["n_obs"])


def save_until(line, action, model, path):
    """Act before the save's line of this number. Returns whether it had so many."""
    lines = count()
    reached = set()

    def trace(frame, event, arg):
        if frame.f_code.co_filename not in WATCHED and frame.f_code not in STEPS:
            return None
        place = (frame.f_code, frame.f_lineno, len(os.listdir(path)) if path.is_dir() else 0)
        if event == "line" and place not in reached:
            reached.add(place)
            if next(lines) == line:
                action()
        return trace

    sys.settrace(trace)
    try:
        save(model, path)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return next(lines) > line


def interrupt():
    raise KeyboardInterrupt


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("in_parts", [False, True])
def test_ctrl_c_at_any_line_leaves_the_old_model_or_the_new(in_parts, tmp_path):
    old, new, path = fitted(in_parts, 9), fitted(in_parts, 14), tmp_path / "model"
    outcomes = []
    save(old, path)
    for line in count():
        if not save_until(line, interrupt, new, path):
            break
        gc.collect()  # an interrupt at the end of a with block leaves its lock to the collector
        outcomes += n_days(path)
        save(old, path)
        assert len(files_in(tmp_path)) == 1 + 2 * in_parts
    assert len(outcomes) == line > 20 and set(outcomes) == {10, 15}
    assert outcomes == sorted(outcomes)


@posix
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("in_parts", [False, True])
def test_a_kill_at_any_line_is_cleared_by_the_next_save(in_parts, is_first, tmp_path):
    old, new, path = fitted(in_parts, 9), fitted(in_parts, 14), tmp_path / "model"
    most_files = 0
    for line in count(step=3):
        shutil.rmtree(tmp_path)
        tmp_path.mkdir()
        if not is_first:
            save(old, path)
        if not (child := os.fork()):
            try:
                save_until(line, lambda: os._exit(1), new, path)
            finally:
                os._exit(0)
        if not os.waitpid(child, 0)[1]:
            break
        most_files = max(most_files, sum(p.suffix == ".tmp" for p in files_in(tmp_path)))
        assert is_first or n_days(path) in ({10}, {15})
        save(new, path)
        assert n_days(path) == {15} and len(files_in(tmp_path)) == 1 + 2 * in_parts
    assert most_files  # some kill did leave a draft


@posix
@pytest.mark.parametrize("in_parts", [False, True])
def test_another_save_at_any_line_of_a_save_harms_neither(in_parts, tmp_path):
    other, new, path = fitted(in_parts, 9), fitted(in_parts, 14), tmp_path / "model"
    with ThreadPoolExecutor(1) as pool:
        for line in count(step=2):
            jobs = []

            def meanwhile(jobs=jobs):
                jobs.append(pool.submit(save, other, path))
                wait(jobs, timeout=0.2)  # it may have to wait for this save

            if not save_until(line, meanwhile, new, path):
                break
            jobs[0].result()
            assert n_days(path) in ({10}, {15})


@posix
def test_a_reader_keeps_its_parts_while_the_folder_is_saved_again(tmp_path, monkeypatch):
    path, new, read = tmp_path / "model", fitted(True, 14), _storage._read_part
    save(fitted(True, 9), path)
    monkeypatch.setattr(_storage, "_read_part", lambda part: (save(new, path), read(part))[1])
    assert n_days(path) == {10}
    monkeypatch.undo()
    assert n_days(path) == {15}


def both_at_once(monkeypatch, owner, name, calls):
    """Each call waits within this function for the other, which a lock keeps out."""
    barrier, function = threading.Barrier(2), getattr(owner, name)

    def meet(*args, **kwargs):
        with suppress(threading.BrokenBarrierError):
            barrier.wait(0.3)
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, meet)
    with ThreadPoolExecutor(2) as pool:
        return [job.result() for job in [pool.submit(call) for call in calls]]


def test_two_threads_both_update_a_catalogue(monkeypatch):
    model = PanelForecaster(DirectRMINARForecaster()).fit(days(FRAME, 0, 18))
    night = days(FRAME, 19, 19)
    calls = [partial(model.update, rows) for rows in (night[:2], night[2:])]
    both_at_once(monkeypatch, FittedPanel, "update", calls)
    assert set(model.report_["n_obs"]) == {20}


def test_two_threads_both_update_a_forecaster(monkeypatch):
    y = wide(2, 30)
    model = RMINARForecaster().fit(stacked(y[:29]))
    calls = [partial(model.update, stacked(y[29:][[name]]), update_params=False) for name in y]
    both_at_once(monkeypatch, FittedPanel, "update", calls)
    assert set(model.predict([1]).index.get_level_values(-1)) == {30}
