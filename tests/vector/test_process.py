from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from sk_rminar import laws
from sk_rminar.process import RMINARProcess, VectorRMINARProcess
from tests.vector.data import MATRIX, poisson_process, ring

COIN = [[stats.bernoulli(0.3), stats.bernoulli(0.2)], [stats.bernoulli(0.4), stats.bernoulli(0.1)]]


def fixed(value):
    return stats.randint(value, value + 1)


def test_one_series_is_the_univariate_process():
    coefs, innovation = [laws.poisson(0.3), laws.geometric(0.15)], laws.nb2(2, 3)
    one, ours = (
        RMINARProcess(coefs, innovation),
        VectorRMINARProcess([[[c]] for c in coefs], innovation),
    )
    assert_allclose([ours.mean()[0], ours.variance()[0]], [one.mean(), one.variance()])
    assert_allclose(ours.covariance(3) / ours.variance(), one.acf(3)[3])
    for m in (1, 2, 3, 4):
        assert_allclose(ours.moment_radius(m), one.moment_radius(m))
        assert ours.has_moment(m) == one.has_moment(m)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_the_radius_is_that_of_the_enumerated_kronecker_power(m):
    chances, expected = np.array([0.3, 0.2, 0.4, 0.1]), 0
    for draw in product([0, 1], repeat=4):
        power = reduce(np.kron, [np.reshape(draw, (2, 2))] * m)
        expected = expected + np.where(draw, chances, 1 - chances).prod() * power
    found = VectorRMINARProcess([COIN], laws.poisson(1)).moment_radius(m)
    assert_allclose(found, np.abs(np.linalg.eigvals(expected)).max())


@pytest.mark.parametrize("network", [False, True])
def test_moments_match_simulation(network):
    shock, coin = laws.poisson(2), stats.bernoulli  # light tails, so that sample covariances settle
    coefs = {1: [[coin(0.2), 0], [coin(0.3), coin(0.1)]], 3: [[0, coin(0.1)], [None, 0]]}
    process = VectorRMINARProcess(coefs, laws.poisson(1), common=shock)
    if network:  # large enough for the iterative solvers
        weights = sparse.csr_array(np.roll(np.eye(10), 1, axis=1) + np.eye(10, k=3))
        process = VectorRMINARProcess(coin(0.2), laws.poisson(1), weights, {2: coin(0.05)}, shock)
    paths = process.simulate(100, 0, n_paths=3000, burn_in=40)[..., :4]
    n, centred = paths.shape[2], paths - paths.mean(axis=(0, 1))
    assert_allclose(paths.mean(axis=(0, 1)), process.mean()[:n], rtol=0.01)
    for lag in (0, 2):
        found = np.einsum("pti,ptj->ij", centred[:, lag:], centred[:, : 100 - lag]) / (
            3000 * (100 - lag)
        )
        assert_allclose(found, process.covariance(lag)[:n, :n], rtol=0.04, atol=0.1)


def test_the_iterative_radius_is_the_dense_one():
    n, own, spread = 18, 0.3, 0.1
    weights = ring(n)
    mean = own * np.eye(n) + spread * weights
    whole = np.kron(mean, mean)
    for i in range(n):
        whole[i * n + i] += own * np.kron(*[np.eye(n)[i]] * 2) + spread * np.kron(*[weights[i]] * 2)
    process = VectorRMINARProcess(laws.poisson(own), laws.poisson(1), weights, laws.poisson(spread))
    assert_allclose(process.moment_radius(2), np.abs(np.linalg.eigvals(whole)).max())


def test_only_the_series_downstream_of_a_heavy_one_lose_their_moments():
    process = poisson_process([[0.2, 0, 0], [0.1, 1.2, 0], [0, 0.1, 0.2]])
    assert_allclose(process.mean(), [2.5, np.inf, np.inf])
    assert_allclose(process.variance(), [(2 + 0.2 * 2.5**2) / 0.76, np.inf, np.inf])
    assert process.stationarity() and not process.has_moment(1)
    assert_allclose(
        [*poisson_process([[0.75]]).mean(), *poisson_process([[0.75]]).variance()], [8, np.inf]
    )


def test_impulse_responses_are_powers_of_the_mean_matrix():
    found = poisson_process(MATRIX).impulse_response(3)
    assert_allclose(found, [np.linalg.matrix_power(MATRIX, h) for h in range(4)])


def test_the_lyapunov_exponent_of_fixed_matrices_and_of_random_ones():
    fibonacci = VectorRMINARProcess([[[fixed(1), fixed(1)], [fixed(1), 0]]], laws.poisson(1))
    assert_allclose(fibonacci.lyapunov_exponent(), np.log((1 + 5**0.5) / 2), atol=1e-6)
    assert not fibonacci.stationarity()
    with pytest.raises(OverflowError, match="overflows int64 at step"):
        fibonacci.simulate(10, 0)
    chain = VectorRMINARProcess([[[0, 0], [fixed(5), 0]]], fixed(2))
    assert chain.stationarity()
    assert_array_equal(chain.simulate(2, burn_in=0), [[2, 2], [2, 12]])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((COIN, laws.poisson(1)), ValueError, "a list of one matrix"),
        (([[[0.3]]], laws.poisson(1)), TypeError, "discrete scipy.stats"),
        (([COIN], [laws.poisson(1)] * 3), ValueError, "3 entries, but there are 2"),
        ((fixed(0), fixed(1), ring(3) / 2, fixed(0)), ValueError, "whole numbers"),
        ((fixed(0), fixed(1), ring(3)), ValueError, "go together"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        VectorRMINARProcess(*arguments)
