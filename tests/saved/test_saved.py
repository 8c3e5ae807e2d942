import json
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from sk_rminar import RMINARForecaster
from sk_rminar._saving import FORMAT_VERSION
from tests.helpers import FORECASTERS, counts
from tests.saved.make import answers


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_saved_models_give_the_same_answers(version):
    folder, kinds = Path(__file__).parent / f"format{version}", set()
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        model = pickle.loads((folder / f"{name}.pkl").read_bytes())
        assert_allclose(answers(model), expected, rtol=1e-5, atol=1e-9, err_msg=name)
        kinds.add(type(model))
    assert kinds >= set(FORECASTERS)


def test_a_newer_format_is_refused():
    model = RMINARForecaster().fit(counts())
    assert model.format_version_ == FORMAT_VERSION
    model.format_version_ += 1
    with pytest.raises(ValueError, match="newer sk-rminar.*Upgrade"):
        pickle.loads(pickle.dumps(model))
