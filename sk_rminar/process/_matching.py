"""A SciPy law with a given mean and variance: the one that structural forecasts draw from."""

from typing import Any

import numpy as np
from scipy import stats

from sk_rminar import laws
from sk_rminar._kernels import probabilities

_ROUNDING = 1e-9  # a variance within this share of the mean is Poisson's


def matching_law(mean: float, var: float, signed: bool = False) -> Any:
    """Match a mean and a variance by a Skellam, negative binomial, Poisson or binomial mixture law."""
    size = abs(mean)
    if signed and var >= size:
        return laws.skellam((var + mean) / 2, (var - mean) / 2)
    if mean >= 0 and var > mean * (1 + _ROUNDING):
        return laws.nb2(mean, mean**2 / (var - mean))
    if mean >= 0 and var >= mean * (1 - _ROUNDING):
        return laws.poisson(mean)
    reach = 15 * np.sqrt(size) + 40
    values = np.arange(max(np.floor(size - reach), 0), size + reach)
    probs = np.exp([probabilities.count_log_probability(value, size, var) for value in values])
    values = (values * (1 if mean >= 0 else -1)).astype(np.int64)[probs > 0]
    return stats.rv_discrete(values=(values, probs[probs > 0] / probs.sum())).freeze()
