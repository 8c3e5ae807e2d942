"""A Gaussian copula, which joins the laws of different horizons and series."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law

KINDS = ("wrong level", "random walk", "slow swing", "quick swing", "noise")
# the swings' correlations from one step to the next
_SLOW = 0.9
_QUICK = 0.5
_PRIOR_SHARES = (0.05, 0.1, 0.1, 0.1, 0.65)
_PRIOR_PAIRS = 100.0  # what the shares so far are worth
_LEAST_VARIANCE = 0.5  # of scores; with less the series is nearly constant, and says little
_LEAST_LEVEL = 1e-4  # so that one wild error does not decide a correlation


def correlations(h: Array, g: Array) -> Array:
    """Of each kind of error at the horizons h and g, along a new last axis."""
    apart = np.abs(h - g)
    walk = np.sqrt(np.minimum(h, g) / np.maximum(h, g))
    return np.stack([np.ones(apart.shape), walk, _SLOW**apart, _QUICK**apart, apart == 0], axis=-1)


def _bell(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def normal_scores(law: Law, y: Array) -> tuple[Array, Array]:
    """A whole number hides its score. This is the expected one, and the share of its variance that zeros leave."""
    upper = law.cdf(y)
    levels = [upper - np.exp(law.log_density(y)), upper, np.exp(law.log_density(0 * y))]
    below, up_to, at_zero = np.clip(levels, _LEAST_LEVEL, 1 - _LEAST_LEVEL)
    low, high, zero = special.ndtri([below, up_to, at_zero])
    mass = up_to - below
    score = np.where(mass > 1e-7, (_bell(low) - _bell(high)) / np.maximum(mass, 1e-7), high)
    kept = _bell(zero) ** 2 / at_zero + 1 - at_zero + zero * _bell(zero)
    return score, np.where(law.non_negative, kept, 1.0)


def _least_squares(basis: Array, products: Array, weights: Array, prior: Array) -> Array:
    gram = np.einsum("pi,pj->ij", basis * weights[:, None], basis) + _PRIOR_PAIRS * np.eye(
        len(prior)
    )
    root = np.linalg.cholesky(gram)
    side = np.einsum("pi,p->i", basis, products) + _PRIOR_PAIRS * prior
    return optimize.nnls(root.T, np.linalg.solve(root, side))[0]


@dataclass(frozen=True, eq=False)
class Copula:
    """By kind of error: its share of a series' normal score, and the part of that which all series have."""

    shares: Array
    common: Array

    @classmethod
    def prior(cls) -> Self:
        return cls(np.array(_PRIOR_SHARES), np.zeros(len(KINDS)))

    def taught(self, scores: Array, kept: Array, ahead: Array) -> Self:
        """From ``normal_scores`` by block, series and horizon, 0 where unknown; and the blocks' horizons."""
        # Under a law that is too wide the scores vary less, which must not pass for weaker dependence.
        scores = scores / np.sqrt(
            np.clip((scores**2).sum() / max(kept.sum(), 1), _LEAST_VARIANCE, 1)
        )
        own = []
        across = []
        for values in (scores, kept):
            total = values.sum(axis=1)
            own.append(np.einsum("bih,big->bhg", values, values))
            across.append((total[:, :, None] * total[:, None, :] - own[-1]).ravel())
        basis = correlations(ahead[:, :, None], ahead[:, None, :])
        apart = basis[..., -1] == 0
        shares = _least_squares(
            basis[apart][:, :-1], own[0][apart], own[1][apart], self.shares[:-1]
        )
        shares /= max(shares.sum(), 1)
        shares = np.append(shares, max(1 - shares.sum(), 0))
        common = _least_squares(basis.reshape(-1, len(KINDS)), across[0], across[1], self.common)
        common[-1] += np.maximum(common - shares, 0)[:-1].sum()  # keeps the correlation at one step
        return type(self)(shares, np.minimum(common, shares))

    def scores(
        self, steps: Array, n: int, own: np.random.Generator, shared: np.random.Generator
    ) -> Array:
        """Standard normal draws by step. Series whose ``shared`` generators are alike move together."""
        out = np.empty((len(steps), n))
        state = np.zeros((len(KINDS), n))
        common, alone = np.sqrt([self.common, self.shares - self.common])[..., None]
        memory = correlations(steps, np.r_[0, steps[:-1]])[..., None]  # each kind is a Markov chain
        memory[0] = 0
        for h, keep in enumerate(memory):
            shock = common * shared.standard_normal(state.shape) + alone * own.standard_normal(
                state.shape
            )
            state = keep * state + np.sqrt(1 - keep**2) * shock
            out[h] = state.sum(axis=0)
        return out
