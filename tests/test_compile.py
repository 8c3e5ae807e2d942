import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from numpy.testing import assert_array_equal

from sk_rminar import RMINARForecaster, _compile
from tests.helpers import wide

FIT = "import numpy as n, sk_rminar as s; s.RMINARForecaster().fit(n.arange(40) ** 2 % 7)"


def fit(_=None):
    return RMINARForecaster(2, n_jobs=2).fit(wide(300, 400)).coef_


def test_says_that_it_compiles_only_the_first_time(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run(
            [sys.executable, "-c", FIT], env=env, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    ]
    assert [run.stderr.count("compiling") for run in runs] == [1, 0]


def test_works_without_a_writable_cache(monkeypatch):
    def refuse(self):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "enable_caching", refuse)
    assert _compile.kernel(lambda x: x + 1)(1) == 2


def test_several_threads_at_once():
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(fit, range(4)):
            assert_array_equal(found, fit())


@pytest.mark.skipif(sys.platform != "linux", reason="fork is the default on Linux only")
def test_after_fork():
    expected, context = fit(), multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(fit()))
    child.start()
    assert_array_equal(queue.get(timeout=120), expected)
    child.join()
