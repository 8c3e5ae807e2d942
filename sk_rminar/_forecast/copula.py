"""Gaussian copulas: normal scores with some correlation give the order of draws from any laws."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, special, stats

from sk_rminar._common import Array
from sk_rminar._forecast.law import Law

# The parts of a forecast error, each a Markov chain over the horizon.
ERROR_COMPONENTS = ("level", "random walk", "slow autoregression", "fast autoregression", "noise")
_SLOW_COEF = 0.9
_FAST_COEF = 0.5
_PRIOR_SHARES = (0.05, 0.1, 0.1, 0.1, 0.65)
_PRIOR_PAIRS = 100.0  # the pairs of errors that the shares so far are worth
_LEAST_VARIANCE = 0.5  # of scores; with less the series is nearly constant, and says little
_LEAST_LEVEL = 1e-4  # so that one wild error does not decide a correlation
_LEAST_MASS = 1e-7  # of an outcome; below it the mean score over its levels loses its digits
_JITTER = 1e-9  # on the diagonal, so that perfectly correlated steps have a Cholesky factor


def arrange(ordered: Array, scores: Array) -> Array:
    """Reorder increasing values along the last axis so that their ranks are those of the scores."""
    out = np.empty(scores.shape, ordered.dtype)
    np.put_along_axis(out, scores.argsort(axis=-1), ordered, axis=-1)
    return out


def cholesky_scores(covariances: Array, noise: Array) -> Array:
    """Give noise the correlations of these matrices. A step of infinite variance stays independent."""
    sd = np.sqrt(np.einsum("cii->ci", covariances))
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(covariances / sd[:, :, None] / sd[:, None], posinf=0, neginf=0)
    np.einsum("cii->ci", correlations)[:] = 1 + _JITTER
    return np.linalg.cholesky(correlations) @ noise


def component_correlations(h: Array, g: Array) -> Array:
    """The correlation of each error component between the horizons h and g, along a new last axis."""
    lag = np.abs(h - g)
    walk = np.sqrt(np.minimum(h, g) / np.maximum(h, g))
    return np.stack([np.ones(lag.shape), walk, _SLOW_COEF**lag, _FAST_COEF**lag, lag == 0], axis=-1)


def normal_scores(law: Law, y: Array) -> tuple[Array, Array]:
    """The expected normal score of discrete outcomes: E[Φ⁻¹(U)] for U between F(y − 1) and F(y).

    Also the variance that such a score would have if only the zeros were tied.
    """
    cdf = law.cdf(y)
    levels = [cdf - np.exp(law.log_density(y)), cdf, np.exp(law.log_density(0 * y))]
    below, up_to, zero_mass = np.clip(levels, _LEAST_LEVEL, 1 - _LEAST_LEVEL)
    low, high, zero = deviates = special.ndtri([below, up_to, zero_mass])
    at_low, at_high, at_zero = stats.norm.pdf(deviates)
    mass = up_to - below
    score = np.where(mass > _LEAST_MASS, (at_low - at_high) / np.maximum(mass, _LEAST_MASS), high)
    variance = at_zero**2 / zero_mass + 1 - zero_mass + zero * at_zero
    return score, np.where(law.non_negative, variance, 1.0)


@dataclass(frozen=True, eq=False)
class Copula:
    """The dependence between the horizons of one series, as the variance share of each error component."""

    shares: Array

    @classmethod
    def prior(cls) -> Self:
        return cls(np.array(_PRIOR_SHARES))

    def fit(self, scores: Array, variances: Array, horizons: Array, reuse: float = 1.0) -> Self:
        """Regress products of scores on the components' correlations, shrunk toward these shares.

        The first two are ``normal_scores`` by origin, series and horizon, and 0 where unknown.
        ``horizons`` is by origin. Each outcome was forecast ``reuse`` times, and counts only once.
        """
        # Under a law that is too wide the scores vary less, which must not pass for weaker dependence.
        spread = np.clip((scores**2).sum() / max(variances.sum(), 1), _LEAST_VARIANCE, 1)
        basis = component_correlations(horizons[:, :, None], horizons[:, None, :])
        distinct = basis[..., -1] == 0
        design = basis[distinct][:, :-1]
        products = np.einsum("bih,big->bhg", scores, scores)[distinct] / (spread * reuse)
        weights = np.einsum("bih,big->bhg", variances, variances)[distinct] / reuse
        gram = np.einsum("pi,p,pj->ij", design, weights, design)
        root = np.linalg.cholesky(gram + _PRIOR_PAIRS * np.eye(len(gram)))
        moments = np.einsum("pi,p->i", design, products) + _PRIOR_PAIRS * self.shares[:-1]
        shares = optimize.nnls(root.T, np.linalg.solve(root, moments))[0]
        shares /= max(shares.sum(), 1)
        return type(self)(np.append(shares, max(1 - shares.sum(), 0)))

    def correlate(self, steps: Array, noise: Array) -> Array:
        """Turn noise by step and path into scores. It is the Cholesky factor, as a Kalman filter."""
        transitions = component_correlations(steps, np.r_[0, steps[:-1]])
        transitions[0] = 0
        scores = np.empty(noise.shape)
        state = np.zeros((len(self.shares), noise.shape[1]))
        state_cov = np.zeros((len(self.shares),) * 2)
        for h, decay in enumerate(transitions):
            state_cov = state_cov * np.outer(decay, decay) + np.diag(self.shares * (1 - decay**2))
            gain = state_cov.sum(axis=1) / np.sqrt(max(state_cov.sum(), _JITTER))
            state = decay[:, None] * state + gain[:, None] * noise[h]
            state_cov -= np.outer(gain, gain)
            scores[h] = state.sum(axis=0)
        return scores
