import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sk_rminar import RMINARForecaster
from sk_rminar._threads import map_blocks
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


def test_work_that_is_spread_again_starts_no_more_threads():
    cost = np.full(4, 1e6)

    def outer(lo, hi):
        inner = map_blocks(lambda lo, hi: threading.get_ident(), cost, 2)
        return set(inner) == {threading.get_ident()}

    assert map_blocks(outer, cost, 2) == [True, True]
