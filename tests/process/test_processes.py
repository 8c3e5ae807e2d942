from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

from benchmarks._designs import DESIGNS
from sk_rminar import laws
from sk_rminar._models.recursive.inference.diagnostics import hill_index
from sk_rminar.process import (
    INARProcess,
    INGARCHProcess,
    MthINGARCHProcess,
    RMINARProcess,
    random_multiplication,
    random_sum,
)
from sk_rminar.process._base import LinearMoments
from sk_rminar.process._products import log_growth, moment_radius
from tests.helpers import poisson_process


@pytest.mark.parametrize(
    ("intercept", "coefs", "noise", "coef_var", "expected"),
    [
        (11.1727, [0.1537], 212.4713, [0.0136], (13.20, 223.15, 0.0372)),
        (9.3941, [0.1277, 0.1649], 157.1334, [0.0103, 0.1854], (13.28, 254.05, 0.4833)),
        (
            8.2255,
            [0.1346, 0.1520, 0.0914],
            112.2556,
            [0.0183, 0.1519, 0.1882],
            (13.22, 304.25, 0.7092),
        ),
        (0.1645, [-0.03067], 783.9099, [0.2151], (0.1596, 999.94)),
        (-0.0610, [-0.0120, -0.0322], 671.1159, [0.1781, 0.1231], (-0.0584, 962.0)),
    ],
)
def test_reference_moments(intercept, coefs, noise, coef_var, expected):
    coefs = np.array(coefs)
    moments = LinearMoments(intercept, coefs, constant=noise, on_squares=sum(coef_var))
    radius = moment_radius(np.column_stack([coefs**0, coefs, coefs**2 + coef_var]), np.ones(3))
    assert_allclose(
        [moments.mean, moments.autocovariances(0)[0], radius][: len(expected)], expected, rtol=8e-4
    )


@pytest.mark.parametrize(
    ("coef", "index"),
    [(0.3, 3.8617), (0.5, 2.5169), (0.6180, 2), (1, 1), (1.2, 0.70984), (2, 0.20109)],
)
def test_reference_tail_indices(coef, index):
    assert_allclose(poisson_process(1, coef).tail_index(), index, rtol=1e-4)


@pytest.mark.parametrize(
    "process",
    [
        RMINARProcess({1: laws.binomial(0.2, 1), 3: laws.poisson(0.1)}, laws.nb2(3, 2)),
        RMINARProcess(
            [laws.skellam(0.03, 0.15), laws.skellam(0.06, 0.02)], laws.negbin_difference(3, 1, 2)
        ),
        RMINARProcess([laws.binomial(0.2, 1)], laws.poisson(1), laws.binomial(1, 2)),
        INARProcess([0.4, 0.2], laws.poisson(2)),
        INARProcess([0.4], laws.nb2(2, 3), "poisson"),
        INARProcess([0.4], laws.poisson(2), "negbin", [0.03]),
        INARProcess([0.4], laws.poisson(40), coef_var=[0.1]),
        INGARCHProcess(1, [0.3, 0.1], [0.4], dispersion=0.2),
        MthINGARCHProcess(2, [0.2], [0.5], laws.binomial(1, 3), m=4),
    ],
)
def test_moments_match_long_simulations(process):
    y = process.simulate(2000, 0, n_paths=400).astype(float)
    assert_allclose([y.mean(), y.var()], [process.mean(), process.variance()], rtol=0.025)
    centred = y - y.mean()
    assert_allclose(
        [np.mean(centred[:, k:] * centred[:, :-k]) / y.var() for k in (1, 2, 3)],
        process.acf(3)[1:],
        atol=0.012,
    )


@pytest.mark.parametrize("m", [1, 2, 3])
def test_moment_radius_matches_enumerated_kronecker_powers(m):
    coefs, error = (
        [laws.binomial(0.3, 2), laws.binomial(0.2, 1), laws.binomial(0.5, 3)],
        laws.binomial(1, 2),
    )
    expected = 0
    for *values, scale in product(range(4), repeat=4):
        matrix = np.vstack([scale * np.array(values), np.eye(3)[:2]])
        chance = error.pmf(scale) * np.prod(
            [law.pmf(v) for law, v in zip(coefs, values, strict=True)]
        )
        expected = expected + chance * reduce(np.kron, [matrix] * m)
    found = RMINARProcess(coefs, laws.poisson(1), error).moment_radius(m)
    assert_allclose(found, np.abs(np.linalg.eigvals(expected)).max())


def test_simulated_growth_matches_the_exact_radii():
    process = poisson_process(1, 0.3, 0.2, 0.1)
    for m in (1, 2, 4):
        assert_allclose(
            np.exp(log_growth(*process._tables, m)), process.moment_radius(m), rtol=0.01
        )
    below, above = (log_growth(*DESIGNS["1b"].process._tables, power) for power in (0.985, 1.015))
    assert below < 0 < above  # its tail index is 1
    assert_allclose(DESIGNS["3a"].process.moment_radius(1), 0.5892, atol=1e-4)


def test_tail_index_matches_a_long_path():
    process = poisson_process(1, 0.5, 0.3)
    y = np.sort(process.simulate(3_000_000, 0))[-60_000:].astype(float)
    assert_allclose(hill_index(np.zeros(len(y), int), y, 1), process.tail_index(), rtol=0.1)


def test_infinite_moments_and_stationarity():
    heavy = DESIGNS["1c"].process
    assert heavy.mean() == heavy.variance() == np.inf
    assert heavy.stationarity() and heavy.lyapunov_exponent() == -np.inf
    assert heavy.has_moment(0.3) and not heavy.has_moment(1)
    assert RMINARProcess([laws.skellam(2, 2)], laws.poisson(1)).mean() == np.inf
    with pytest.raises(ValueError, match="infinite"):
        heavy.acf(3)
    fibonacci = RMINARProcess([stats.randint(1, 2)] * 2, laws.poisson(1))
    assert_allclose(fibonacci.lyapunov_exponent(), np.log((1 + 5**0.5) / 2))
    assert not fibonacci.stationarity()
    with pytest.raises(OverflowError, match="int64"):
        fibonacci.simulate(200, 0)


@pytest.mark.parametrize(
    "process",
    [
        poisson_process(1, 0.3),
        RMINARProcess([laws.skellam(0.1, 0.2)], laws.skellam(1, 0.5)),
        poisson_process(1, 0.15, error=laws.poisson(1)),
    ],
)
def test_stationary_law_matches_simulation(process):
    law, y = process.stationary_law(400), process.simulate(500_000, 0)
    assert_allclose(law.pmf(np.arange(-3, 8)), [(y == k).mean() for k in range(-3, 8)], atol=0.003)
    assert_allclose(law.mean(), process.mean(), rtol=1e-3)


def test_transition_matrix():
    expected = sum(stats.poisson.pmf(k, 0.3) * stats.poisson.pmf(7 - 3 * k, 2) for k in range(3))
    assert_allclose(poisson_process(2, 0.3).transition_matrix(20)[3, 7], expected)


def test_operators():
    x = np.full(200_000, 10)
    assert_allclose(random_multiplication(laws.poisson(0.4), x, 0).var(), 40, rtol=0.02)
    for thinning, var in (("binomial", 2.4), ("poisson", 4), ("negbin", 5.6)):
        found = random_sum(0.4, x, thinning, 0)
        assert_allclose([found.mean(), found.var()], [4, var], rtol=0.02)
    with pytest.raises(OverflowError):
        random_multiplication(stats.randint(4, 5), [2**62])


def test_seeds_and_bad_laws():
    for process in (poisson_process(1, 0.5), INARProcess([0.5], laws.poisson(1))):
        assert_array_equal(process.simulate(50, 3), process.simulate(50, 3))
        assert (process.simulate(50, 3) != process.simulate(50, 4)).any()
    with pytest.raises(TypeError, match="discrete"):
        RMINARProcess([stats.norm()], laws.poisson(1))


def test_tail_index_with_a_long_lag():
    """The index is 2 where the variance is just infinite, which the impulse responses tell."""

    def gain(coef):
        responses = signal.lfilter([1], np.r_[1, -coef, np.zeros(22), -coef], np.eye(2000)[0])
        return 2 * coef * (responses**2).sum() - 1

    law = laws.poisson(optimize.brentq(gain, 0.1, 0.45))
    assert_allclose(RMINARProcess({1: law, 24: law}, laws.poisson(1)).tail_index(), 2, rtol=0.015)
    alone = RMINARProcess({52: laws.poisson(0.5)}, laws.poisson(1))
    assert_allclose(alone.tail_index(), 2.5169, rtol=1e-4)
