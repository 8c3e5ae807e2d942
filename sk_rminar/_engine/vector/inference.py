"""Standard errors, the likelihood and the test of non-causality.

Scores are summed over the series at each time before they are squared, so a shock that series
share counts once. Over time they are uncorrelated, as errors of one-step forecasts are.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._engine.fitting.fitted import Status
from sk_rminar._engine.prediction.law import Law
from sk_rminar._engine.vector import likelihood
from sk_rminar._engine.vector.blocks import Blocks
from sk_rminar._engine.vector.equations import lagged
from sk_rminar._engine.vector.fitted import VectorFit
from sk_rminar._engine.vector.grid import Grid
from sk_rminar._engine.vector.recursion import Recursion
from sk_rminar._engine.vector.stages import Equations, Estimates

_FEWEST_TIMES = 4.0  # that carry a parameter's information; with fewer, residuals show no error
_NUDGE = 1e-6  # of a parameter, relative, for the variance's derivative
_JACKKNIFE = 8, 0.02  # the rounds and tolerance of a refit, which starts near its end
_COLLINEAR = 1e8  # the inflation of a variance by the other columns


class Inference:
    def __init__(self, fit: VectorFit, sample: Batch) -> None:
        self.fit, self.batch = fit, sample
        stages = fit.stages(sample)
        modelled = (fit.status <= Status.NOT_CONVERGED)[:, None]
        self.stages = stages = replace(stages, sample=stages.sample.within(modelled))
        self.found = stages.sample.at(fit.theta)
        self.var = stages.variance(fit.theta, fit.lam, self.found)
        self.counted = stages.sample.counted

    @cached_property
    def of_mean(self) -> Equations:
        return self.stages.mean_equations(self.fit.theta, self.found, self.var)

    @cached_property
    def of_variance(self) -> Equations:
        return self.stages.variance_equations(self.fit.theta, self.fit.lam, self.found, self.var)

    def _variance_slopes(self) -> Array:
        """How the variance's scores fall as the mean's parameters rise. Under "ml" they do not."""
        fit, sample, equations = self.fit, self.stages.sample, self.of_variance
        spec, out = fit.spec, np.zeros((*fit.lam.shape, fit.spec.n_mean))
        tied = spec.structure.table[..., 1:].any() or spec.structure.table[:, -2:].any()
        first = 0 if tied or spec.feedback else spec.n_terms
        if fit.ml or not fit.lam.size:
            return out
        weighted = equations.columns * (equations.weights / self.var)[:, None]
        before = sample.variance(fit.theta, fit.lam, self.found)
        for k in range(first, spec.n_mean):
            theta, step = fit.theta.copy(), _NUDGE * (np.abs(fit.theta[:, k]).max() + 1e-2)
            theta[:, k] += step
            slope = (sample.variance(theta, fit.lam, sample.at(theta)) - before) / step
            out[..., k] = (weighted @ slope[..., None])[..., 0]
        return out

    def _bias(self) -> Array:
        """Own parameters that rest on few times bias the shared ones, however many series there are.

        A fit to half the sample has twice that bias, which measures it (the split-panel jackknife).
        Shared effects are held, since half a sample may not show them.
        """
        fit, stages = self.fit, self.stages
        sharings, whole = (fit.of_mean, fit.of_variance), np.hstack([fit.theta, fit.lam])
        shared = np.concatenate([sharing.shared for sharing in sharings])
        common = shared | np.concatenate([sharing.centred for sharing in sharings])
        if not (common.any() and any(sharing.own.any() for sharing in sharings)):
            return np.zeros((*whole.shape, 0))
        held = fit.of_mean.shared & (np.arange(fit.spec.n_mean) >= fit.spec.n_terms)
        of_mean = replace(fit.of_mean, active=fit.of_mean.active & ~held)
        stages = stages.with_sharing(*(replace(s, pull=s.pull / 2) for s in (of_mean, sharings[1])))
        times, total = np.cumsum(self.counted.any(axis=0)), np.zeros(len(shared))
        start = Estimates(fit.theta, fit.lam, self.var, np.zeros(len(fit), dtype=bool))
        for half in (times <= times[-1] / 2, times > times[-1] / 2):
            refit = replace(stages, sample=stages.sample.within(half)).settle(start, *_JACKKNIFE)
            pairs = zip(sharings, refit[:2], (fit.theta, fit.lam), strict=True)
            total += np.concatenate([s.common(new) - s.common(old) for s, new, old in pairs]) / 2
        return np.broadcast_to(total[:, None], (*whole.shape, 1))

    def _withheld(self, equations: Equations, blocks: Blocks) -> Array:
        """Parameters that the series lacks, that others explain, or that rest on a few times."""
        sharing, by_time = blocks.sharing, equations.columns**2 * equations.weights[:, None]
        by_time *= sharing.active[..., None]
        by_time[:, sharing.shared] = by_time[:, sharing.shared].sum(axis=0)
        total = by_time.sum(axis=2)
        times = total**2 / np.maximum((by_time**2).sum(axis=2), 1e-300)
        has_prior = (sharing.pull > 0) & (sharing.centred | (total == 0))
        return (
            ~sharing.active
            | ((times < _FEWEST_TIMES) & ~has_prior)
            | (blocks.inflation() > _COLLINEAR)
        )

    @cached_property
    def influence(self) -> Array:
        """By series, parameter and source of error. Its products within a series are covariances."""
        fit, equations = self.fit, (self.of_mean, self.of_variance)
        blocks = [
            Blocks(each.information, sharing)
            for each, sharing in zip(equations, (fit.of_mean, fit.of_variance), strict=True)
        ]
        (own, common), rows = blocks[0].freedom(), self.counted.sum(axis=1)
        used = own + common * (1 if fit.loadings.size else 1 / len(fit))
        correction = np.sqrt(rows / np.maximum(rows - used, 1))[:, None, None]
        parts = [
            blocks[0].influence(equations[0].scores * correction),
            blocks[0].prior_influence(),
        ]
        of_mean = np.concatenate(parts, axis=2)
        scores = -self._variance_slopes() @ of_mean
        scores[..., : self.var.shape[1]] += equations[1].scores * correction
        prior = blocks[1].prior_influence()
        of_variance = np.concatenate([blocks[1].influence(scores), prior], axis=2)
        of_mean = np.pad(of_mean, ((0, 0), (0, 0), (0, prior.shape[2])))
        out = np.concatenate([np.concatenate([of_mean, of_variance], axis=1), self._bias()], axis=2)
        out[np.hstack([self._withheld(*pair) for pair in zip(equations, blocks, strict=True)])] = (
            np.nan
        )
        return out

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.einsum("ipt,ipt->ip", self.influence, self.influence))

    @cached_property
    def criteria(self) -> dict[str, float]:
        """The sum of each series' own one-step log probabilities, as if shocks were independent."""
        fit, y, counted = self.fit, self.stages.sample.y, self.counted
        if fit.ml:
            total = likelihood.log_probabilities(y, self.found.mean, fit.lam)[counted].sum()
        else:
            run = Recursion(replace(fit, widening=np.ones(len(fit))), Grid.of(self.batch))
            rows, times = np.nonzero(counted)
            mean, var = (part[rows, times] for part in run.one_step)
            law = Law.of_moments(mean, var, fit.positive[rows], fit.whole[rows])
            total = law.log_density(y[counted]).sum()
        pairs = (self.of_mean, fit.of_mean), (self.of_variance, fit.of_variance)
        freedoms = (Blocks(each.information, sharing).freedom() for each, sharing in pairs)
        k, n = sum(own.sum() + common for own, common in freedoms), counted.sum()
        return {
            "log_likelihood": float(total),
            "aic": float(2 * k - 2 * total),
            "bic": float(np.log(n) * k - 2 * total),
            "n_rows": int(n),
        }

    def _causal_scores(self, effect: int, causes: Array) -> Array:
        """By added column and time: the scores of the causes' lags, in the regression without them."""
        fit, spec, sample, factors = self.fit, self.fit.spec, self.stages.sample, self.found.factors
        own, links, rows = [effect], spec.links, self.counted[effect]
        theta, values = fit.theta[own], np.column_stack([sample.x, sample.start])[causes]
        deflator = factors.deflator[effect]
        lags = [lagged(values[:, :-1] / deflator, lag, values[:, -1:]) for lag in spec.lags]
        added = sample.filtered(np.array(lags)[None], theta)[0] * factors.scale[effect]
        # What the causes contribute now goes back into the residual, and out of the other columns.
        shares = fit.readout[links.reads[effect]][:, causes].toarray() * links.used[effect, :, None]
        inside = (shares @ added).reshape(-1, added.shape[-1])
        residual = self.of_mean.residuals[effect] + theta[0, spec.layout.lags] @ inside
        others = self.of_mean.columns[effect].copy()
        others[spec.layout.lags] -= inside
        kept = fit.of_mean.active[effect].copy()
        if links.network is None:
            kept[spec.layout.lags] &= np.tile(~shares.any(axis=1), len(spec.lags))
        root = np.sqrt(self.of_mean.weights[effect, rows])
        others, added = others[kept][:, rows] * root, added.reshape(-1, len(rows))[:, rows] * root
        if rows.sum() < len(others) + len(added) + 2:
            raise ValueError(
                f"The test needs more than {len(others) + len(added) + 1} rows, one for each "
                f"parameter, and has {rows.sum()}. Name fewer causes, or fit with a mask."
            )
        others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
        targets = np.vstack([added, residual[rows] * root]).T
        left = (targets - others.T @ np.linalg.lstsq(others.T, targets, rcond=1e-10)[0]).T
        varies = np.linalg.norm(left[:-1], axis=1) > 1e-8 * np.linalg.norm(added, axis=1)
        out = np.zeros((varies.sum(), len(rows)))
        out[:, rows] = left[:-1][varies] * left[-1]
        return out

    def causality(self, causes: Array, effects: Array) -> tuple[float, float, int]:
        """``(statistic, p-value, degrees of freedom)`` of the score test that is robust to the law."""
        scores = np.vstack([self._causal_scores(effect, causes) for effect in effects.tolist()])
        if not len(scores):
            raise ValueError(
                "The cause is constant, or explained by the other terms, so there is nothing to test."
            )
        scores = scores.T / np.maximum(np.linalg.norm(scores, axis=1), 1e-300)
        if scores.shape[1] > (times := self.counted[effects].any(axis=0).sum()) / 2:
            raise ValueError(
                f"The test has {scores.shape[1]} coefficients, too many for {times} times. "
                "Name fewer series."
            )
        weights, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-10)
        statistic = float(scores.sum(axis=0) @ weights)
        return statistic, float(stats.chi2.sf(statistic, rank)), int(rank)
