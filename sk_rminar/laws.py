"""Integer laws for coefficients and innovations, by their means.

Each function returns a frozen ``scipy.stats`` distribution. Any other discrete distribution from
SciPy is just as valid wherever a law is expected.
"""

from typing import Any

import numpy as np
from scipy import stats

from sk_rminar._common import Array, check_number, check_whole

__all__ = ["binomial", "geometric", "nb1", "nb2", "negbin_difference", "poisson", "skellam"]

_NEGLIGIBLE = 1e-40  # a probability that a table leaves out, though high moments magnify it
_MAX_REACH = 2e6  # values on each side of the median; only a power tail needs more


def _check_size(r: float) -> float:
    if check_number("r", r) == 0:
        raise ValueError("r must be above 0. For a law without extra dispersion, use poisson.")
    return float(r)


def poisson(mean: float) -> Any:
    """The Poisson law, whose variance is its mean.

    Parameters
    ----------
    mean : float
        At least 0.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.poisson(0.3).var())
    0.3
    """
    return stats.poisson(check_number("mean", mean))


def geometric(mean: float) -> Any:
    """The geometric law on 0, 1, ..., with variance ``mean * (1 + mean)``.

    Parameters
    ----------
    mean : float
        At least 0.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.geometric(1).var())
    2.0
    """
    return nb2(mean, 1)


def binomial(mean: float, r: int) -> Any:
    """The binomial law, with variance ``mean * (1 - mean / r)``.

    Parameters
    ----------
    mean : float
        Between 0 and ``r``.
    r : int
        The number of trials.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.binomial(2, r=4).var())
    1.0
    """
    r = check_whole("r", r, 1, 2**53)
    return stats.binom(r, check_number("mean", mean, high=r) / r)


def nb1(mean: float, r: float) -> Any:
    """The negative binomial law with variance ``mean * (1 + 1 / r)``.

    Parameters
    ----------
    mean : float
        At least 0.
    r : float
        Above 0; a larger value is closer to Poisson.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.nb1(3, r=1).var())
    6.0
    """
    r = _check_size(r)
    return stats.nbinom(r * mean, r / (r + 1)) if check_number("mean", mean) else poisson(0)


def nb2(mean: float, r: float) -> Any:
    """The negative binomial law with variance ``mean * (1 + mean / r)``.

    Parameters
    ----------
    mean : float
        At least 0.
    r : float
        Above 0; a larger value is closer to Poisson.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.nb2(2, r=2).var())
    4.0
    """
    r = _check_size(r)
    return stats.nbinom(r, r / (r + mean)) if check_number("mean", mean) else poisson(0)


def skellam(a: float, b: float) -> Any:
    """The difference of two Poisson variables: mean ``a - b``, variance ``a + b``.

    Parameters
    ----------
    a, b : float
        The two means, each at least 0.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.skellam(0.25, 0.75).mean())
    -0.5
    """
    if check_number("a", a) * check_number("b", b):
        return stats.skellam(a, b)
    return _Difference(poisson(a), poisson(b)).freeze() if b else poisson(a)


def negbin_difference(a: float, b: float, r: float, s: float | None = None) -> Any:
    """The difference of two negative binomial variables: a signed law with long tails.

    Parameters
    ----------
    a, b : float
        The two means, each at least 0.
    r, s : float
        Their sizes, as in :func:`nb2`. By default ``s`` is ``r``.

    Returns
    -------
    scipy.stats distribution

    Examples
    --------
    >>> from sk_rminar import laws
    >>> float(laws.negbin_difference(2, 1, r=1).var())
    8.0
    """
    return _Difference(nb2(a, r), nb2(b, r if s is None else s)).freeze()


def tabulate_law(law: Any) -> tuple[Array, Array]:
    """List a law's values and their probabilities, out to where those are negligible."""
    low, high = law.support()
    centre = float(law.median())
    reach = 16.0
    while True:
        values = np.arange(max(centre - reach, low), min(centre + reach, high) + 1)
        probs = law.pmf(values)
        closed = np.array([values[0] <= low, values[-1] >= high])
        complete = (closed | (probs[[0, -1]] < _NEGLIGIBLE)).all() and probs.sum() > 1 - 1e-9
        if complete or reach > _MAX_REACH:
            return values[probs > _NEGLIGIBLE], probs[probs > _NEGLIGIBLE]
        reach *= 4


class _Difference(stats.rv_discrete):
    """The difference of two independent counts."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "_Difference":
        return super().__new__(cls)

    def __init__(self, plus: Any, minus: Any, **kwargs: Any) -> None:
        self.plus = plus
        self.minus = minus
        self._subtracted = tabulate_law(minus)
        super().__init__(**{**kwargs, "a": -np.inf, "name": "difference"})

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "plus": self.plus, "minus": self.minus}

    def _average(self, function: Any, k: Array) -> Array:
        values, probs = self._subtracted
        return function(np.floor(k)[..., None] + values) @ probs

    def _pmf(self, k: Array) -> Array:
        return self._average(self.plus.pmf, k)

    def _cdf(self, k: Array) -> Array:
        return self._average(self.plus.cdf, k)

    def _sf(self, k: Array) -> Array:
        return self._average(self.plus.sf, k)

    def _stats(self) -> tuple[float, float, None, None]:
        return self.plus.mean() - self.minus.mean(), self.plus.var() + self.minus.var(), None, None

    def _rvs(self, size: Any = None, random_state: Any = None) -> Array:
        first = self.plus.rvs(size=size, random_state=random_state)
        return np.asarray(first - self.minus.rvs(size=size, random_state=random_state))
