"""Products of the random companion matrices: which moments exist, how fast they grow, the tail."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from sk_rminar._common import Array
from sk_rminar.process._powers import check_monomials, kronecker_radius

Table = tuple[Array, Array]  # a law's values and their probabilities

_MAX_MONOMIALS = 3000  # rows of a matrix that is filled in Python
_PARTICLES = 20_000  # with the steps below, enough for a tail index to about 1%
_STEPS = 60
_WARM_UP = 20  # steps that are dropped while the particles forget their start
_TURNS = 3  # times the longest lag: the least warm-up, and the least steps that count
_LEAST_INDEX = 1e-6  # a tail index below this is reported as 0,
_MAX_INDEX = 64.0  # and one above this as infinite
_PILOT_PARTICLES = 1000  # of a first, rough search,
_PILOT_ERROR = 0.04  # and about its relative error
_LINEAR_RATIO = 1.1  # between powers in this ratio, a line finds the root to a thousandth


def moment_radius(moments: Array, error_moments: Array) -> float:
    """Compute the spectral radius of E[A^⊗m] for one series, from ``moments[i, k]`` = E[Φᵢᵏ]."""
    order = len(moments)
    degree = len(error_moments) - 1
    if order == 0:
        return 0.0
    if np.isfinite(moments).all() and np.isfinite(error_moments).all():
        check_monomials(
            order, degree, _MAX_MONOMIALS, f"Compare {degree} with tail_index() instead."
        )
    active = moments[:, 1:].any(axis=1)
    features = sparse.eye_array(order, format="csr")[active].toarray()
    return kronecker_radius(features, np.zeros(len(features)), moments[active], error_moments, 1)


def _log_size_moment(table: Table, power: float) -> float:
    values, probs = table
    nonzero = values != 0
    if not nonzero.any():
        return -np.inf
    return float(logsumexp(power * np.log(np.abs(values[nonzero])), b=probs[nonzero]))


class _Tilted:
    """An importance sampler that favours a law's large values, with log weights that correct for it."""

    def __init__(self, table: Table, tilt: float) -> None:
        self.values, probs = table
        boost = tilt * np.log1p(np.abs(self.values))
        proposal = (probs * np.exp(boost - logsumexp(boost, b=probs)) + probs) / 2
        self.corrections = np.log(probs / proposal)
        self.cdf = np.cumsum(proposal)
        self.cdf /= self.cdf[-1]

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        if len(self.values) == 1:  # as the error of an additive process
            return self.values, self.corrections
        index = self.cdf.searchsorted(rng.random(size), "right")
        return self.values.take(index), self.corrections.take(index)


def log_growth(coefs: Sequence[Table], error: Table, power: float, n: int = _PARTICLES) -> float:
    """Estimate lim log E‖A₁…Aₜ‖^power / t, or at power 0 the Lyapunov exponent. Exact for one lag.

    The expectation rests on rare, huge products. So a population of ``n`` directions is resampled
    by its growth at every step, and the coefficients are drawn with their large values favoured.
    """
    if (order := len(coefs)) == 1:
        return _log_size_moment(coefs[0], power) + _log_size_moment(error, power)
    rng = np.random.default_rng(0)
    pick_error = _Tilted(error, power)
    picks = {lag: _Tilted(table, power) for lag, table in enumerate(coefs, 1) if table[0].any()}
    signed = any((values < 0).any() for values, _ in (*coefs, error))
    # Each particle is a ring, in which time t has the place t modulo the order. A huge product has
    # its size in few places, and from an even spread it would take many turns to get there.
    state = np.zeros((n, order), np.float32) if power else np.full((n, order), 1 / order)
    if power:
        state[np.arange(n), np.arange(n) % order] = 1.0
    spare = np.empty_like(state)
    ones = np.ones(order, state.dtype)
    rates = []
    n_counted = order * max(_TURNS, -(-_STEPS // order))
    for t in range(_WARM_UP + _TURNS * order + n_counted):
        first = np.zeros(n)
        log_weight = np.zeros(n)
        for lag, pick in picks.items():
            value, correction = pick.draw(rng, n)
            first += value * (past := state[:, (t - lag) % order].astype(float))
            log_weight += correction * (past != 0)  # on a zero it has mean 1, and only adds noise
        value, correction = pick_error.draw(rng, n)
        state[:, t % order] = first * value
        size = (np.abs(state, out=spare) if signed else state) @ ones
        if not size.any() or (power == 0 and not size.all()):
            return -np.inf
        state /= np.where(size > 0, size, 1.0)[:, None]
        if power == 0:
            rates.append(np.log(size).mean())
            continue
        with np.errstate(divide="ignore"):
            log_weight += correction + power * np.log(size)
        mass = np.cumsum(np.exp(log_weight - (top := log_weight.max())))
        rates.append(top + math.log(mass[-1] / n))
        # Systematic resampling: each particle has as many copies as rungs of a ladder fall on it.
        rungs = np.floor(mass * (n / mass[-1]) + 1 - rng.random()).astype(np.int64)
        passed = np.bincount(rungs[:-1], minlength=n)[:n]
        state, spare = state.take(np.cumsum(passed), axis=0, out=spare, mode="clip"), state
    return float(np.mean(rates[-n_counted:]))


def _root(growth: Callable[[float], float], start: float, ratio: float, closest: float) -> float:
    """Find where ``growth`` turns positive, widening a bracket from ``start`` by ever larger ratios.

    It is then halved until its ends are in the ratio ``closest``, within which a line will do.
    """
    low = high = start
    while growth(high) <= 1e-12:
        if high == _MAX_INDEX:
            return np.inf
        low = high
        high = min(high * ratio, _MAX_INDEX)
        ratio = min(ratio**2, 2.0)
    while growth(low) > 0:
        if low < _LEAST_INDEX:
            return 0.0
        high = low
        low = low / ratio
        ratio = min(ratio**2, 2.0)
    while high > low * closest:
        middle = math.sqrt(low * high)
        if growth(middle) > 0:
            high = middle
        else:
            low = middle
    return low + (high - low) * growth(low) / (growth(low) - growth(high))


def tail_index(coefs: Sequence[Table], error: Table) -> float:
    """Find the power at which ``log_growth`` is zero; infinite if moments up to 64 are finite.

    A small population finds it roughly, so that the full one need only run on either side of it.
    """

    def growth(n: int) -> Callable[[float], float]:
        return cache(lambda power: max(log_growth(coefs, error, power, n), -1e3))

    # Lags with a common divisor make so many interleaved copies of one shorter process.
    stride = math.gcd(*(lag for lag, table in enumerate(coefs, 1) if table[0].any())) or 1
    coefs = coefs[stride - 1 :: stride]
    if len(coefs) == 1:
        return _root(growth(1), 1.0, 2.0, 1 + 1e-7)
    rough = _root(growth(_PILOT_PARTICLES), 1.0, 2.0, _LINEAR_RATIO**2)
    rough = np.clip(rough, _LEAST_INDEX, _MAX_INDEX)
    return _root(growth(_PARTICLES), float(rough), 1 + _PILOT_ERROR, _LINEAR_RATIO)
