"""The two ways of multiplying an integer by a coefficient and getting an integer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from sk_rminar._common import Array, check_lags, check_number, check_option

THINNINGS = ("binomial", "poisson", "negbin")


def check_law(name: str, law: Any) -> Any:
    """Refuse anything but a discrete SciPy distribution with all its parameters set."""
    family = getattr(law, "dist", law)
    if not isinstance(family, stats.rv_discrete) or (family is law and law.numargs):
        raise TypeError(
            f"{name} must be a discrete scipy.stats distribution, such as "
            f"sk_rminar.laws.poisson(0.3); got {law!r}."
        )
    ends = np.array([*law.support(), *getattr(family, "xk", ())], dtype=float)
    if not (ends == np.floor(ends)).all():
        raise ValueError(f"{name} has invalid parameters, or values that are not whole numbers.")
    return law


def check_coefs(name: str, values: Any, low: float = 0.0, high: float = np.inf) -> Array:
    """Return one number, or a list of them, as an array of floats between the two limits."""
    listed = np.atleast_1d(values).tolist()
    return np.array([check_number(f"each of {name}", value, low, high) for value in listed], float)


def is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def laws_by_lag(name: str, laws: Any) -> dict[int, Any]:
    """Read a dict by lag, a list for lags 1, 2, ..., or the entry of lag 1 alone."""
    if not isinstance(laws, Mapping):
        laws = dict(enumerate(laws if is_list(laws) else [laws], 1))
    return {lag: laws[lag] for lag in check_lags(name, list(laws))}


def _integers(x: Any) -> Array:
    values = np.asarray(x)
    if not (np.abs(values.astype(float)) < 2.0**63).all() or (values != np.floor(values)).any():
        raise ValueError("x must hold whole numbers within int64. Round it first.")
    return values.astype(np.int64)


def random_multiplication(law: Any, x: Any, random_state: Any = None) -> Array:
    """Multiply each value by one integer draw: mean φx and variance σ²x².

    Parameters
    ----------
    law : scipy.stats distribution
        The law of the coefficient, with mean φ and variance σ².
    x : array-like of int
        Any sign.
    random_state : int, numpy.random.Generator or None
        The seed.

    Returns
    -------
    numpy.ndarray of int64

    Examples
    --------
    >>> from sk_rminar import laws
    >>> from sk_rminar.process import random_multiplication
    >>> random_multiplication(laws.poisson(1.5), [10, 10, 10], random_state=0) % 10
    array([0, 0, 0])
    """
    values = _integers(x)
    rng = np.random.default_rng(random_state)
    factors = np.asarray(check_law("law", law).rvs(size=values.shape, random_state=rng))
    if (np.abs(factors.astype(float) * values) >= 2.0**63).any():
        raise OverflowError("A product leaves the range of int64. Use smaller values of x.")
    return factors.astype(np.int64) * values


def random_sum(coef: float, x: Any, thinning: str = "binomial", random_state: Any = None) -> Array:
    """Thin each count: add up x independent draws of mean ``coef``, so the variance is linear in x.

    Parameters
    ----------
    coef : float
        The mean of one draw; at most 1 for binomial thinning.
    x : array-like of int
        At least 0.
    thinning : {"binomial", "poisson", "negbin"}
        The draws are Bernoulli, Poisson or geometric.
    random_state : int, numpy.random.Generator or None
        The seed.

    Returns
    -------
    numpy.ndarray of int64

    Examples
    --------
    >>> from sk_rminar.process import random_sum
    >>> random_sum(1.0, [0, 3, 10])
    array([ 0,  3, 10])
    """
    check_option("thinning", thinning, THINNINGS)
    check_number("coef", coef, high=1.0 if thinning == "binomial" else np.inf)
    values = _integers(x)
    rng = np.random.default_rng(random_state)
    if (values < 0).any():
        raise ValueError("x has a negative value. Use random_multiplication for signed data.")
    if thinning == "binomial":
        return np.asarray(rng.binomial(values, coef))
    rate = np.asarray(coef * values if thinning == "poisson" else rng.gamma(values, coef))
    if (rate >= 9e18).any():
        raise OverflowError("A sum leaves the range of int64. Use smaller values of x.")
    return np.asarray(rng.poisson(rate))
