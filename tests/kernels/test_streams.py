"""What is simulated for a series depends on the seed, and not on how the work is divided."""

import pytest
from numpy.testing import assert_array_equal

from sk_rminar import RMINARForecaster, _threads
from tests.helpers import wide

pytestmark = pytest.mark.filterwarnings("ignore:.*(sum to 1 or more|use the two-moment law)")
FH, LEVELS = [2, 9], [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
each_sampler = pytest.mark.parametrize("distribution", ["moment", "structural", "empirical"])


def simulated(frame, distribution, **options):
    """Large counts, so that other draws would give other quantiles."""
    model = RMINARForecaster(2, distribution=distribution, **options).fit(frame**3)
    return (
        model.predict_quantiles(FH, alpha=LEVELS),
        model.predict_total(FH).ppf(0.9),
        model.sample_paths(FH, 30, series="s5" if frame.shape[1] > 1 else None),
    )


@each_sampler
def test_the_seed_matters(distribution):
    one, other = (simulated(wide(), distribution, random_state=seed) for seed in (1, 2))
    assert not any((a == b).all(axis=None) for a, b in zip(one, other, strict=True))


@each_sampler
def test_the_other_series_do_not(distribution):
    frame = wide(12)
    quantiles, totals, paths = simulated(frame, distribution)
    for names in (["s5"], ["s9", "s5", "s0"]):
        found = simulated(frame[names], distribution)
        assert_array_equal(found[0]["s5"], quantiles["s5"])
        assert_array_equal(found[1]["s5"], totals["s5"])
        assert_array_equal(found[2], paths)


@each_sampler
def test_the_threads_do_not(distribution, monkeypatch):
    frame, used, on_threads = wide(12), [], _threads._map_on_threads
    expected = simulated(frame, distribution)
    monkeypatch.setattr(_threads, "_MIN_WORK_PER_THREAD", 1)
    monkeypatch.setattr(_threads, "_map_on_threads", lambda *a: used.append(a) or on_threads(*a))
    for found, wanted in zip(simulated(frame, distribution, n_jobs=3), expected, strict=True):
        assert_array_equal(found, wanted)
    assert used
