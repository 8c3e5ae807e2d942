"""A regression whose errors are noise, an AR(1) and a random walk, averaged over their sizes.

Every result is averaged over the models of ``error_grid``, by their marginal likelihoods. The
coefficients, which have normal priors, and one scale of all the variances are integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from sk_rminar._common import Array
from sk_rminar._kernels import fitting

_PRIOR_ROWS = 2  # that say the scale is 1, so that a constant series has one
_ABSORBED = 1e-4  # with less than this share of its variance left, a regressor is one of the design
_TINY = 1e-12  # a share of the noise that stands for none
_VAGUE = 1e10  # times the variance of the noise: a value with so much says nothing
_CELLS_AT_ONCE = 100_000  # which stay in the processor's cache

# For blocks of models, their log weights and the likelihood ratio statistics of new regressors.
Gains = Iterator[tuple[Array, Array]]


class Solution(NamedTuple):
    """Generalised least squares, by model. A last axis is by response."""

    errors: Array
    kalman: Array  # the filter's gains
    design: Array  # whitened, as the residuals are
    residuals: Array
    root: Array  # its Gram matrix is the covariance of the coefficients, over the scale
    coef: Array
    squares: Array  # of the residuals, with the priors' penalty
    log_weight: Array  # the posterior chance of the model, but for a constant


class Posterior(NamedTuple):
    """By model, its chance, its scale, and the mean and covariance root of its coefficients."""

    weight: Array
    scale: Array
    coef: Array
    root: Array

    @property
    def var(self) -> Array:
        return (self.root**2).sum(axis=1)


def _whiten(errors: Array, noise: Array, columns: Array) -> tuple[Array, Array]:
    """Give the columns' standardised innovations under each model, and the filters' gains."""
    white = np.array(np.broadcast_to(columns, (len(errors), *columns.shape[-2:])), float, order="C")
    gains = np.empty((*white.shape[:2], 3))
    fitting.whiten(errors, noise, white, gains)
    return white, gains


def _scan(errors: Array, gains: Array, delta: float, white: Array) -> tuple[Array, Array]:
    """Multiply whitened columns by the intervention at each time; also give its own square."""
    white = np.ascontiguousarray(white)
    products = np.empty_like(white)
    squares = np.empty(white.shape[:2])
    fitting.scan_whitened(errors, gains, delta, white, products, squares)
    return products, squares


@dataclass(frozen=True, eq=False)
class Regression:
    """A design, and models of its errors and coefficients. A response is by time, or time and copy."""

    design: Array
    # Two rows of variances by time, over the scale: one that a model takes its share of, and which
    # is infinite where the response is unknown, and one that every model has whole.
    noise: Array
    row_weight: Array  # how far each time counts in the likelihood of the variances; 0 if unknown
    errors: Array  # by model, as are the rest
    prior_mean: Array
    prior_var: Array
    chance: Array
    # The penalty that priors held wider than the data ask for would have had. Without it they would
    # pull the common scale down, and the noise with it.
    slack: float = 0.0

    @property
    def df(self) -> float:
        return float(self.row_weight.sum() + _PRIOR_ROWS)

    @property
    def noise_var(self) -> Array:
        """By model and time; finite, and of no use, where the response is unknown."""
        return self.errors[:, :1] * np.nan_to_num(self.noise[0], posinf=0) + self.noise[1]

    def take(self, models: Array | slice) -> Self:
        names = ("errors", "prior_mean", "prior_var", "chance")
        return replace(self, **{name: getattr(self, name)[models] for name in names})

    def thinned(self, importance: Array, size: int) -> Self:
        """Sample about so many models systematically, with chances that keep averages unbiased."""
        inclusion = np.minimum(size * importance / importance.sum(), 1)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + 0.5), prepend=0))
        return replace(self.take(kept), chance=self.chance[kept] / inclusion[kept])

    def _solutions(self, responses: Array) -> Iterator[Solution]:
        responses = responses.reshape(len(self.design), -1)
        size = max(_CELLS_AT_ONCE // (self.design.size + responses.size), 1)
        for first in range(0, len(self.errors), size):
            yield self.take(slice(first, first + size))._solve(responses)

    def _solve(self, responses: Array) -> Solution:
        both, gains = _whiten(self.errors, self.noise, np.hstack([self.design, responses]))
        design, white = np.split(both, [self.design.shape[1]], axis=2)
        precision = 1 / self.prior_var[..., None]
        mean = self.prior_mean[..., None]
        factor = np.linalg.cholesky(design.mT @ design + precision * np.eye(design.shape[2]))
        root = np.linalg.inv(factor)
        coef = root.mT @ (root @ (design.mT @ white + precision * mean))
        white = white - design @ coef
        squares = np.einsum("mtc,mtc->mc", white, white) + _PRIOR_ROWS + self.slack
        squares += (precision * (coef - mean) ** 2).sum(axis=1)
        log_weight = np.log(self.chance) + special.xlogy(self.row_weight, gains[..., 0]).sum(axis=1)
        log_weight += np.log(np.einsum("mii->mi", root) / np.sqrt(self.prior_var)).sum(axis=1)
        log_weight = log_weight[:, None] - self.df / 2 * np.log(squares)
        return Solution(self.errors, gains, design, white, root, coef, squares, log_weight)

    def posterior(self, response: Array) -> Posterior:
        parts = [(s.log_weight, s.squares, s.coef, s.root) for s in self._solutions(response)]
        log_weight, squares, coef, root = map(np.concatenate, zip(*parts, strict=True))
        scale = squares[:, 0] / self.df
        root *= np.sqrt(scale)[:, None, None]
        return Posterior(special.softmax(log_weight[:, 0]), scale, coef[..., 0], root)

    def weights(self, response: Array, n_priors: int) -> Array:
        """Give the posterior's weights alone, of models that repeat their errors under each prior.

        The priors then share one pass of the filter, and no coefficient is solved for.
        """
        errors = self.errors[: len(self.errors) // n_priors]
        var = self.prior_var[:: len(errors)]
        shift = self.prior_mean[:: len(errors)] - self.prior_mean[0]
        columns = np.column_stack([self.design, response - self.design @ self.prior_mean[0]])
        rows = np.dstack([np.tile(np.eye(var.shape[1]), (n_priors, 1, 1)), shift])
        penalty = rows.mT @ (rows / var[..., None])
        penalty[:, -1, -1] += _PRIOR_ROWS + self.slack
        size = max(_CELLS_AT_ONCE // (columns.size + penalty.size), 1)
        logs = []
        for first in range(0, len(errors), size):
            white, gains = _whiten(errors[first : first + size], self.noise, columns)
            gram = white.mT @ white * (1 + _TINY * np.eye(white.shape[2]))  # a fit may be exact
            factor = np.linalg.cholesky(gram + penalty[:, None])
            pivots = np.log(np.einsum("pmii->pmi", factor))
            own = special.xlogy(self.row_weight, gains[..., 0]).sum(axis=1)
            logs.append(own - pivots[..., :-1].sum(axis=2) - self.df * pivots[..., -1])
        log_weight = np.hstack(logs) - np.log(var).sum(axis=1, keepdims=True) / 2
        return special.softmax(np.log(self.chance) + log_weight.ravel())

    def autocorrelation(self, response: Array) -> Array:
        """By model, that of its standardised one-step errors at the first lag."""
        errors = np.vstack([own.residuals[..., 0] for own in self._solutions(response)])
        return (errors[:, 1:] * errors[:, :-1]).sum(axis=1) / (errors**2).sum(axis=1).clip(_TINY)

    def latent(self, residuals: Array) -> Array:
        """Smooth each model's row of residuals, to its AR(1) and walk. They hold still in a gap."""
        white, gains = _whiten(self.errors, self.noise, residuals[..., None])
        scores = _scan(self.errors, gains, 0.0, white)[0][..., 0]
        rows = residuals - self.noise_var * scores
        known = np.isfinite(self.noise[0])
        return rows[:, np.flatnonzero(known)[(np.cumsum(known) - 1).clip(0)]]

    def simulate(self, shocks: Array) -> Array:
        """Make a row of each model's errors, at the scale 1, that has these standardised innovations."""
        weight, ar_gain, walk_gain = _whiten(self.errors, self.noise, shocks[..., None])[1].T
        errors = shocks.T / np.where(weight > 0, weight, np.inf)
        ar, walk = np.zeros((2, len(shocks)))
        for t, innovation in enumerate(errors.copy()):
            errors[t] += ar + walk
            ar = self.errors[:, 1] * ar + ar_gain[t] * innovation
            walk = walk + walk_gain[t] * innovation
        return errors.T

    def sample(self, response: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw coefficients and latent paths from the posterior, by Durbin and Koopman's smoother.

        The paths go on moving where the response is unknown, so at the end they are forecasts.
        """
        found = self.posterior(response)
        chosen = rng.choice(len(found.weight), size, p=found.weight)
        vague = np.nan_to_num(self.noise, posinf=_VAGUE * self.noise[0].min())
        models = replace(self.take(chosen), noise=vague)
        spread = np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
        shocks = spread * rng.standard_normal((size, found.coef.shape[1]))
        coef = found.coef[chosen] + np.einsum("mk,mkj->mj", shocks, found.root[chosen])
        spread *= np.sqrt(found.scale[chosen, None])
        without_noise = replace(models, errors=models.errors * [_TINY, 1, 1, 1])
        without_noise = replace(without_noise, noise=vague * [[1], [0]])
        latent = spread * without_noise.simulate(rng.standard_normal((size, len(response))))
        noise = spread * np.sqrt(models.noise_var) * rng.standard_normal(latent.shape)
        latent += models.latent(response - coef @ self.design.T - latent - noise)
        return coef, latent

    def joint_gains(self, responses: Array, columns: Array) -> Gains:
        """Add some regressors together."""
        for own in self._solutions(responses):
            white = _whiten(own.errors, self.noise, columns)[0]
            white /= np.sqrt((white**2).sum(axis=1, keepdims=True)).clip(1e-300)
            absorbed = own.root @ (own.design.mT @ white)
            sizes, directions = np.linalg.eigh(white.mT @ white - absorbed.mT @ absorbed)
            scores = directions.mT @ (white.mT @ own.residuals)
            explained = scores**2 / np.where(sizes > _ABSORBED, sizes, np.inf)[..., None]
            yield own.log_weight, -self.df * np.log1p(-explained.sum(axis=1) / own.squares)

    def scan_gains(self, responses: Array, delta: float, places: Array) -> Gains:
        """Add the intervention at each of these places alone."""
        for own in self._solutions(responses):
            absorbed, squares = _scan(own.errors, own.kalman, delta, own.design @ own.root.mT)
            left = (squares - (absorbed**2).sum(axis=2))[:, places]
            left = np.where(left > _ABSORBED * squares[:, places], left, np.inf)
            scores = _scan(own.errors, own.kalman, delta, own.residuals)[0][:, places]
            explained = scores**2 / (left[..., None] * own.squares[:, None])
            yield own.log_weight[:, None], -self.df * np.log1p(-explained)


def expected_gain(gains: Gains) -> Array:
    """Average the likelihood ratio statistics over the models, as likely as they are under the null.

    As in a score test, the alternative has no say in the errors. If it had, a step could claim the
    largest move of a walk, and make the rest look like noise.
    """
    log_weight, gain = map(np.concatenate, zip(*gains, strict=True))
    return (special.softmax(log_weight, axis=0) * gain).sum(axis=0)


def marginal_gain(gains: Gains) -> Array:
    """Give the likelihood ratio statistic, with each side's likelihood averaged over the models.

    It has more power than ``expected_gain``, but drift changes its distribution, which must be simulated.
    """
    after = before = np.array(-np.inf)
    for log_weight, gain in gains:
        logs = log_weight + gain / 2
        top = logs.max(axis=0)
        after = np.logaddexp(after, top + np.log(np.exp(logs - top).sum(axis=0)))
        before = np.logaddexp(before, np.logaddexp.reduce(log_weight))
    return 2 * np.maximum(after - before, 0)
