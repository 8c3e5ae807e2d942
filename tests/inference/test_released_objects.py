import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.inference.released_objects import FILE, OPEN_HOURS, vector_process


@pytest.fixture(scope="module")
def released():
    return pickle.loads(FILE.read_bytes())


def test_a_pickled_detection_gives_its_regressors(released):
    step = released["detection"].regressors(OPEN_HOURS).iloc[:, 0]
    assert_array_equal(step, np.arange(len(OPEN_HOURS)) >= 50)


def test_a_pickled_vector_process_goes_on(released):
    old, new = released["process"], vector_process()
    assert_allclose(old.covariance(1), new.covariance(1))
    assert_allclose(old.moment_radius(3), new.moment_radius(3))
    assert_array_equal(old.simulate(5, 0), new.simulate(5, 0))
