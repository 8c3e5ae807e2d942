import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sk_rminar._forecast.law import Law

LEVELS = np.array([1e-4, 0.05, 0.5, 0.9, 0.9999])


def law_of(mean, var, positive=True, whole=True):
    return Law.of_moments(*(np.array([given]) for given in (mean, var, positive, whole)))


@pytest.mark.parametrize(
    ("mean", "var", "positive"),
    [
        *(
            (m, v, True)
            for m, v in [
                (3, 9),
                (3, 3),
                (3, 1.4),
                (0.3, 0.25),
                (7.5, 0.3),
                (0.2, 4),
                (900, 40),
                (4, 0),
            ]
        ),
        *((m, v, False) for m, v in [(-2.3, 0.3), (0.5, 1), (-40.2, 30), (0, 1.2), (5, 5e4)]),
    ],
)
def test_two_moment_law_is_exact_and_consistent(mean, var, positive):
    law, k = law_of(mean, var, positive), np.arange(-2500.0, 2501)
    many = law.take(np.zeros(len(k), int))
    probs = np.exp(many.log_density(k))
    assert_allclose(
        [probs.sum(), probs @ k, probs @ (k - mean) ** 2], [1, mean, var], rtol=1e-7, atol=1e-8
    )
    assert not (positive and probs[k < 0].any())
    assert_allclose(many.cdf(k), probs.cumsum(), atol=1e-7)
    assert_array_equal(law.quantiles(LEVELS)[0], k[np.searchsorted(probs.cumsum(), LEVELS - 1e-12)])
    assert_array_equal(
        law._bisect(np.zeros(5, int), LEVELS, LEVELS * np.nan), law.quantiles(LEVELS)[0]
    )
    score, gini = law.distances(np.array([2.0]))
    assert_allclose(score, ((probs.cumsum() - (k >= 2)) ** 2).sum(), rtol=1e-5, atol=1e-6)
    assert_allclose(score + gini / 2, probs @ np.abs(k - 2), rtol=1e-5, atol=1e-6)


def test_large_counts_match_scipy():
    for law, peer in (
        (law_of(5e6, 5e6), stats.poisson(5e6)),
        (law_of(4e6, 4e6 + 1.6e12), stats.nbinom(10, 10 / (10 + 4e6))),
    ):
        assert_array_equal(law.quantiles(LEVELS)[0], peer.ppf(LEVELS))
        assert_allclose(law.log_density(peer.ppf([0.3])), peer.logpmf(peer.ppf(0.3)), rtol=1e-7)
    assert_allclose(law_of(1e12, 1e12).distances(np.array([1e12]))[0], 0.233695e6, rtol=1e-4)


def test_continuous_laws_match_scipy():
    for law, peer in (
        (law_of(2, 3, True, False), stats.gamma(4 / 3, scale=1.5)),
        (law_of(-1, 4, False, False), stats.norm(-1, 2)),
    ):
        assert_allclose(law.quantiles(LEVELS)[0], peer.ppf(LEVELS), rtol=1e-9)
        assert_allclose(law.log_density([1.5]), peer.logpdf(1.5))


def test_quantiles_of_counts_are_exact_at_every_size():
    rng = np.random.default_rng(0)
    mean, size = 10 ** rng.uniform(-1, 5, 20_000), 10 ** rng.uniform(0, 5, 20_000)
    flags, levels = np.ones(len(mean), bool), np.r_[0.001, 0.01, np.arange(1, 10) / 10, 0.99, 0.999]
    for var, peer in (
        (mean + mean**2 / size, stats.nbinom(size[:, None], (size / (size + mean))[:, None])),
        (mean, stats.poisson(mean[:, None])),
    ):
        found = Law.of_moments(mean, var, flags, flags).quantiles(levels)
        assert (peer.cdf(found) >= levels - 1e-9).all() and (
            peer.cdf(found - 1) < levels + 1e-9
        ).all()


@pytest.mark.parametrize(("positive", "whole"), [(True, True), (False, True), (True, False)])
def test_quantiles_of_mixtures_invert_their_distribution_function(positive, whole):
    rng, n, levels = np.random.default_rng(0), 600, np.arange(1, 10) / 10
    means = 10 ** rng.uniform(-1, 5, (n, 1)) * rng.gamma(4, 0.25, (n, 4))
    variances = means * 10 ** rng.uniform(-1.5, 1, (n, 4)) + means**2 * 10 ** rng.uniform(
        -4, 0, (n, 4)
    )
    components = np.stack([rng.dirichlet(np.ones(4), n), means, variances], axis=-1).reshape(-1, 3)
    law = Law.of_runs(np.full(n, 4), components, np.full(n, positive), np.full(n, whole))
    found, cells = law.quantiles(levels), np.repeat(np.arange(n), len(levels))
    before = found - (1 if whole else 1e-9 * found)
    assert (law.cdf(found.ravel(), cells).reshape(n, -1) >= levels - 1e-9).all()
    assert (law.cdf(before.ravel(), cells).reshape(n, -1) <= levels + 1e-9).all()
    error = np.abs(law.quantiles(levels, tolerance=0.01) - found) / np.sqrt(law.var)[:, None]
    assert np.quantile(error, 0.99) < 0.02
