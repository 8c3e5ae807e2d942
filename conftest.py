import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
pytest_plugins = ["tests.lowest"]


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not keep visiting them."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
