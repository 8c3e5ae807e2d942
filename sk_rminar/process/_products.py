"""Products of the random companion matrices: which moments exist, how fast they grow, the tail."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import eigs
from scipy.special import logsumexp

from sk_rminar._common import Array

Table = tuple[Array, Array]  # a law's values and their probabilities

_MAX_MONOMIALS = 3000
_PARTICLES, _STEPS, _WARM_UP = 20_000, 60, 20
_MAX_INDEX = 64.0
_GUIDE = 1024  # bins of a table that spares most draws a search


def moment_radius(moments: Array, error_moments: Array) -> float:
    """The spectral radius of E[A^⊗m], from ``moments[i, k]`` = E[Φᵢᵏ] for k up to m.

    It is found on the monomials of degree m in the state, a far smaller space than the tensors.
    """
    order, degree = len(moments), moments.shape[1] - 1
    if order == 0:
        return 0.0
    if not np.isfinite(moments).all() or not np.isfinite(error_moments).all():
        return np.inf
    if math.comb(order + degree - 1, degree) > _MAX_MONOMIALS:
        raise ValueError(
            f"Moment {degree} of a process with {order} lags needs a matrix of over "
            f"{_MAX_MONOMIALS:,} rows. Compare {degree} with tail_index() instead."
        )
    active = np.flatnonzero(moments[:, 1:].any(axis=1)).tolist()

    @cache
    def expansion(power: int) -> list[tuple[tuple[int, ...], float]]:
        """The monomials and weights of E[(ε·ΣΦᵢxᵢ)^power]."""
        terms = []
        for lags in combinations_with_replacement(active, power):
            shares = (moments[i, k] / math.factorial(k) for i, k in Counter(lags).items())
            terms.append((lags, math.factorial(power) * error_moments[power] * math.prod(shares)))
        return terms

    place = {key: i for i, key in enumerate(combinations_with_replacement(range(order), degree))}
    matrix = sparse.dok_array((len(place), len(place)))
    for key, i in place.items():
        shifted = tuple(lag - 1 for lag in key if lag)
        for lags, weight in expansion(key.count(0)):
            matrix[i, place[tuple(sorted(shifted + lags))]] += weight
    if len(place) <= 1200:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    return float(np.abs(eigs(matrix.tocsr(), 6, v0=np.ones(len(place)), ncv=80)[0]).max())


def _log_size_moment(table: Table, power: float) -> float:
    values, probs = table
    nonzero = values != 0
    if not nonzero.any():
        return -np.inf
    return float(logsumexp(power * np.log(np.abs(values[nonzero])), b=probs[nonzero]))


class _Tilted:
    """Draws from a law with its large values favoured, and their corrections to a log weight."""

    def __init__(self, table: Table, tilt: float) -> None:
        self.values, probs = table
        boost = tilt * np.log1p(np.abs(self.values))
        proposal = (probs * np.exp(boost - logsumexp(boost, b=probs)) + probs) / 2
        self.corrections, self.cdf = np.log(probs / proposal), np.cumsum(proposal)
        self.cdf /= self.cdf[-1]
        self.guide = self.cdf.searchsorted(np.arange(_GUIDE) / _GUIDE, "right")

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        levels = rng.random(_PARTICLES)
        index = self.guide.take((levels * _GUIDE).astype(np.int64))
        beyond = np.flatnonzero(self.cdf.take(index) <= levels)
        index[beyond] = self.cdf.searchsorted(levels[beyond], "right")
        return self.values.take(index), self.corrections.take(index)


def log_growth(coefs: Sequence[Table], error: Table, power: float, seed: int = 0) -> float:
    """lim log E‖A₁…Aₙ‖^power / n, and at power 0 the Lyapunov exponent. Exact for one lag.

    The expectation rests on rare, huge products. So a population of directions is resampled by
    its growth at every step, and the coefficients are drawn with their large values favoured.
    """
    if len(coefs) == 1:
        return _log_size_moment(coefs[0], power) + _log_size_moment(error, power)
    rng = np.random.default_rng(seed)
    state = np.full((len(coefs), _PARTICLES), 1 / len(coefs))
    picks = [_Tilted(table, power) if table[0].any() else None for table in coefs]
    pick_error = _Tilted(error, power)
    rates = []
    for _ in range(_WARM_UP + len(coefs) + _STEPS):
        first, log_weight = np.zeros(_PARTICLES), np.zeros(_PARTICLES)
        for lag, pick in enumerate(picks):
            if pick is not None:
                value, correction = pick.draw(rng)
                first, log_weight = first + value * state[lag], log_weight + correction
        value, correction = pick_error.draw(rng)
        state = np.vstack([first * value, state[:-1]])
        size = np.abs(state).sum(axis=0)
        if not size.any() or (power == 0 and not size.all()):
            return -np.inf
        state /= np.where(size > 0, size, 1.0)
        if power == 0:
            rates.append(np.log(size).mean())
            continue
        with np.errstate(divide="ignore"):
            log_weight += correction + power * np.log(size)
        mass = np.cumsum(np.exp(log_weight - (top := log_weight.max())))
        rates.append(top + math.log(mass[-1] / _PARTICLES))
        # Systematic resampling: each particle has as many copies as rungs of a ladder fall on it.
        rungs = np.floor(mass * (_PARTICLES / mass[-1]) + 1 - rng.random()).astype(np.int64)
        passed = np.bincount(rungs[:-1], minlength=_PARTICLES)[:_PARTICLES]
        state = state.take(np.cumsum(passed), axis=1)
    return float(np.mean(rates[-_STEPS:]))


def tail_index(coefs: Sequence[Table], error: Table) -> float:
    """The power at which ``log_growth`` is zero; infinite if all moments up to 64 are finite."""

    @cache
    def growth(power: float) -> float:
        return max(log_growth(coefs, error, power), -1e3)

    low = high = 1.0
    while growth(high) <= 1e-12:
        low, high = high, high * 2
        if high > _MAX_INDEX:
            return np.inf
    while growth(low) > 0:
        low /= 2
        if low < 1e-6:
            return 0.0
    return float(optimize.brentq(growth, low, high, xtol=1e-12 if len(coefs) == 1 else 2e-3))
