import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_rminar import laws


@pytest.mark.parametrize(
    ("law", "mean", "var"),
    [
        (laws.poisson(0.3), 0.3, 0.3),
        (laws.geometric(0.4), 0.4, 0.56),
        (laws.binomial(2, 5), 2, 1.2),
        (laws.nb1(0.6, 2), 0.6, 0.9),
        (laws.nb2(0.6, 3), 0.6, 0.72),
        (laws.nb1(0, 2), 0, 0),
        (laws.skellam(0.1, 0.3), -0.2, 0.4),
        (laws.skellam(0, 0.3), -0.3, 0.3),
        (laws.negbin_difference(1, 2, 2, 4), -1, 4.5),
    ],
)
def test_moments_probabilities_and_draws_agree(law, mean, var):
    law, k = pickle.loads(pickle.dumps(law)), np.arange(-80, 81)
    probs = law.pmf(k)
    assert_allclose([law.mean(), law.var()], [mean, var], atol=1e-12)
    assert_allclose([probs.sum(), probs @ k, probs @ (k - mean) ** 2], [1, mean, var], atol=1e-9)
    assert_allclose(law.cdf(k), probs.cumsum(), atol=1e-9)
    assert law.ppf(0.7) == k[np.argmax(probs.cumsum() >= 0.7)]
    assert_allclose(law.rvs(size=100_000, random_state=0).var(), var, rtol=0.05)


@pytest.mark.parametrize(
    "call", [lambda: laws.poisson(-1), lambda: laws.binomial(6, 5), lambda: laws.nb2(1, 0)]
)
def test_impossible_parameters(call):
    with pytest.raises(ValueError, match="must be"):
        call()
