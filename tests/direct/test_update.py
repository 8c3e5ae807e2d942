from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sk_rminar import DirectRMINARForecaster
from sk_rminar._models.direct import filters, sampling
from sk_rminar._sktime.results import part_of
from tests.direct.data import ragged, sales
from tests.helpers import stacked

AHEAD = np.array([1, 2, 30])


def assert_equals_one_pass(model, future=None):
    """The same weights, with filters that start again from the first value."""
    fitted = part_of(model)
    uncached = fitted.ensemble.map(
        lambda m: replace(m, fit=replace(m.fit, filters=replace(m.fit.filters, cache=None)))
    )
    batch = fitted.panel.batch
    rebuilt = uncached.apply_sums(None, batch, uncached.partial_sums(batch))
    ahead = np.tile(AHEAD, (len(fitted.panel.first), 1))
    found, expected = (
        f.forecast(ahead, future) for f in (fitted, replace(fitted, ensemble=rebuilt))
    )
    assert np.isfinite(found.components).all()
    assert_array_equal(found.components, expected.components)


@pytest.fixture
def steps_taken(monkeypatch):
    """The values that the filters of series, and of the panel, have taken in."""
    taken, kernel = [], filters.direct
    run_series, run_panel = kernel.run_series, kernel.run_aggregate

    def series(job, lo, hi):
        taken.append((job.segments.end - job.segments.begin)[lo:hi].sum())
        run_series(job, lo, hi)

    def panel(setup, values, n_series, moments, earliest, begin, *rest):
        taken.append(len(values) - begin)
        return run_panel(setup, values, n_series, moments, earliest, begin, *rest)

    monkeypatch.setattr(kernel, "run_series", series)
    monkeypatch.setattr(kernel, "run_aggregate", panel)
    return taken


@pytest.mark.parametrize("sp", [1, "auto", [2, 5, 11]])
@pytest.mark.parametrize(
    "y", [ragged(), ragged(True), ragged() / 7], ids=["counts", "signed", "real"]
)
def test_updates_equal_one_pass(y, sp, steps_taken):
    model = DirectRMINARForecaster(sp).fit(y[:100])
    steps_taken.clear()
    for rows in (y[100:101], y[95:130], y[130:]):
        model.update(rows, update_params=False).predict([1, 2])
    members = len(part_of(model).ensemble.members)
    assert sum(steps_taken) == 50 * (y.shape[1] + members)
    assert_equals_one_pass(model)


def test_updates_with_regressors_equal_one_pass():
    y, rng = sales(), np.random.default_rng(0)
    X = pd.DataFrame({"open": rng.choice([0, 1, 2], 150), "price": rng.random(150)}, y.index)
    y = y.mul(X["open"], axis=0)
    model = DirectRMINARForecaster([7], exposure="open").fit(y[:120], X[:120])
    model.update(y[120:], X[120:], update_params=False)
    assert_equals_one_pass(model, np.ones((5, 30, 2)))
    model.update(y[140:], X[140:] + 1, update_params=False)
    assert_equals_one_pass(model, np.ones((5, 30, 2)))


def test_restated_and_late_rows_equal_one_pass():
    y = sales()
    model = DirectRMINARForecaster().fit(stacked(y[:100]))
    for rows in (y[90:110] + 5, y[110:120][["s0"]], y[110:115][["s1", "s2"]], y[60:70][["s3"]]):
        assert_equals_one_pass(model.update(stacked(rows), update_params=False))


def test_a_panel_beyond_the_sample_and_the_memory_for_states(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_SERIES", 3)
    y = sales(8)[:60]
    kept = DirectRMINARForecaster().fit(y[:50]).update(y[50:], update_params=False)
    monkeypatch.setattr(filters, "_STATE_BYTES", 0)
    dropped = DirectRMINARForecaster().fit(y[:50]).update(y[50:], update_params=False)
    own = part_of(dropped).ensemble.members[0].fit.filters
    assert own.cache is None and (own.sample_key >= 0).sum() == 3
    assert dropped.predict(AHEAD).equals(kept.predict(AHEAD))
    assert_equals_one_pass(kept)


def test_a_negative_value_needs_a_refit():
    y = sales()["s0"]
    with pytest.raises(ValueError, match="outside the support"):
        DirectRMINARForecaster().fit(y[:100]).update(-1 - y[100:], update_params=False)
