import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal

from sk_rminar import RMINARForecaster
from tests.helpers import wide


def fit(_=None):
    return RMINARForecaster(2, n_jobs=2).fit(wide(300, 400)).coef_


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
