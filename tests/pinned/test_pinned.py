import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.pinned.cases import CASES, TEXT, answers
from tests.pinned.record import PATH

RECORDED = json.loads(PATH.read_text())


def test_every_case_is_recorded():
    assert list(RECORDED) == list(CASES)


@pytest.mark.parametrize("name", CASES)
def test_answers_have_not_changed(name):
    found, expected = answers(name), RECORDED[name]
    assert list(found) == list(expected)
    assert_allclose(found["data"], expected["data"], err_msg="NumPy now simulates other data")
    for key, values in expected.items():
        if key in TEXT:
            assert found[key] == values, key
        else:
            assert_allclose(found[key], np.array(values, float), rtol=1e-6, atol=1e-9, err_msg=key)
