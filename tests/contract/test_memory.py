"""Memory follows the size of the result, and what cannot be held is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import INGARCHForecaster, RMINARForecaster, _common, _memory, panel
from sk_rminar._models.recursive.forecasting import predictive as recursive
from tests.helpers import counts, long, wide

MIB = 2**20


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_far_steps_cost_no_more_than_near_ones():
    model = RMINARForecaster().fit(counts())
    assert peak(lambda: model.predict_var([1, 30_000], cov=True)) < 10 * MIB
    model = RMINARForecaster(parameter_uncertainty=False).fit(
        counts()
    )  # or the steps share an error
    cov = model.predict_var([1, 30_000], cov=True).to_numpy()
    assert_allclose(cov, np.diag(model.predict_var([1, 30_000]).iloc[:, 0]), atol=1e-12)
    for method in (model.predict, model.predict_interval, model.predict_proba, model.sample_paths):
        assert peak(lambda method=method: method([1, 1000])) < 2 * MIB


def test_paths_of_one_series_ignore_the_others():
    model = RMINARForecaster(p=0).fit(pd.DataFrame(np.random.default_rng(0).poisson(5, (9, 2000))))
    assert peak(lambda: model.sample_paths(2000, 5, series=3)) < 3 * MIB


def test_a_simulated_total_holds_no_covariance_matrix(monkeypatch):
    monkeypatch.setattr(recursive, "_STEPS_AT_ONCE", 50)
    monkeypatch.setattr(recursive, "_MOMENT_PATHS", ((500, np.inf),))
    model = INGARCHForecaster(link="log").fit(counts())
    assert peak(lambda: model.predict_total(300)) < 8 * MIB
    expected = model.predict_var(120, cov=True).to_numpy().sum()
    assert_allclose(model.predict_total(120).var(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.predict(90_000),
        lambda model: model.predict_var(500, cov=True),
        lambda model: model.predict_quantiles(1000, alpha=np.arange(1, 500) / 500),
        lambda model: model.predict_proba(10_000),
        lambda model: model.predict_proba(1).sample(10**6),
        lambda model: model.sample_paths(100, 10**5, series="s0"),
        lambda model: panel.forecast(model, long(wide(20)), 90_000),
    ],
)
def test_what_the_machine_cannot_hold_is_refused(call, monkeypatch):
    def refused():
        with pytest.raises(ValueError, match="GiB of memory.*available"):
            call(model)

    model = RMINARForecaster().fit(wide(20))
    monkeypatch.setattr(_common, "available_bytes", lambda: 40 * MIB)
    assert peak(refused) < 40 * MIB


V1, V2 = "cgroup/memory/job/memory.", "cgroup/job/memory."


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 9000 * 1024),
        ({"self/cgroup": "0::/job", V2 + "max": "max", V2 + "current": "7"}, 9000 * 1024),
        (
            {"self/cgroup": "0::/job/step", V2 + "max": "900", V2 + "current": "700"}
            | {V2 + "stat": "anon 650\ninactive_file 50"},
            250,
        ),
        (
            {"self/cgroup": "5:cpu:/\n4:memory:/job", V1 + "limit_in_bytes": "900"}
            | {V1 + "usage_in_bytes": "100"},
            800,
        ),
        (
            {"self/limits": "Max address space  5000  unlimited", "self/status": "VmSize:\t2 kB"},
            2952,
        ),
    ],
)
def test_the_tightest_limit_counts(files, expected, tmp_path, monkeypatch):
    for name, text in ({"meminfo": "MemTotal: 99999 kB\nMemAvailable: 9000 kB"} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_PROC", tmp_path)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path / "cgroup")
    assert _memory.available_bytes() == expected
