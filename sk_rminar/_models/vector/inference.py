"""Standard errors, intervals and the likelihood.

Scores are summed over the series at each time before they are squared, so a shock that series
share counts once. Over time they are uncorrelated, as errors of one-step forecasts are.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.status import Status
from sk_rminar._forecast.law import Law
from sk_rminar._models.recursive.fitting.few_rows import may_be_brief
from sk_rminar._models.recursive.fitting.sample import Filtered
from sk_rminar._models.recursive.inference.intervals import VarianceStage
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.blocks import Blocks
from sk_rminar._models.vector.equations import Sample
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import Grid
from sk_rminar._models.vector.recursion import Recursion
from sk_rminar._models.vector.spread import likely_spread
from sk_rminar._models.vector.stages import Equations, Estimates, Stages

_FEWEST_TIMES = 4.0  # that carry a parameter's information; with fewer, residuals show no error
_UPPER_TAIL = 0.975  # errors are widened so that this normal quantile reaches Student's
_NUDGE = 1e-6  # of a parameter, relative, for the variance's derivative
_JACKKNIFE = 8, 0.02  # the rounds and tolerance of a refit, which starts near its end
_COLLINEAR = 1e8  # the inflation of a variance by the other columns


class Inference:
    def __init__(self, fit: VectorFit, sample: Batch) -> None:
        self.fit = fit
        self.batch = sample
        modelled = (fit.status <= Status.NOT_CONVERGED)[:, None]
        rows = Sample.of(fit.spec, Grid.of(sample), fit.centres).within(modelled)
        self.stages = stages = Stages(rows, fit.of_mean, fit.of_variance, fit.floor, fit.ml)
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
        fit = self.fit
        sample = self.stages.sample
        equations = self.of_variance
        spec = fit.spec
        out = np.zeros((*fit.lam.shape, fit.spec.n_mean))
        tied = spec.variance.table[..., 1:].any() or spec.variance.table[:, -2:].any()
        first = 0 if tied or spec.feedback else spec.n_terms
        if fit.ml or not fit.lam.size:
            return out
        weighted = equations.columns * (equations.weights / self.var)[:, None]
        before = sample.variance(fit.theta, fit.lam, self.found)
        for k in range(first, spec.n_mean):
            theta = fit.theta.copy()
            step = _NUDGE * (np.abs(fit.theta[:, k]).max() + 1e-2)
            theta[:, k] += step
            slope = (sample.variance(theta, fit.lam, sample.at(theta)) - before) / step
            out[..., k] = (weighted @ slope[..., None])[..., 0]
        return out

    def _bias(self) -> Array:
        """Own parameters that rest on few times bias the shared ones, however many series there are.

        A fit to half the sample has twice that bias, which measures it (the split-panel jackknife).
        Shared effects are held, since half a sample may not show them.
        """
        fit = self.fit
        sharings = (fit.of_mean, fit.of_variance)
        if not (self.stages.is_joint and any(sharing.own.any() for sharing in sharings)):
            return np.zeros((*fit.active.shape, 0))
        held = fit.of_mean.shared & (np.arange(fit.spec.n_mean) >= fit.spec.n_terms)
        of_mean = replace(fit.of_mean, active=fit.of_mean.active & ~held, pull=fit.of_mean.pull / 2)
        of_variance = replace(fit.of_variance, pull=fit.of_variance.pull / 2)
        stages = replace(self.stages, of_mean=of_mean, of_variance=of_variance)
        times = np.cumsum(self.counted.any(axis=0))
        total = np.zeros(len(fit.shared))
        start = Estimates(fit.theta, fit.lam, self.var, np.zeros(len(fit), dtype=bool))
        for half in (times <= times[-1] / 2, times > times[-1] / 2):
            refit = replace(stages, sample=stages.sample.within(half)).settle(start, *_JACKKNIFE)
            pairs = zip(sharings, refit[:2], (fit.theta, fit.lam), strict=True)
            total += np.concatenate([s.common(new) - s.common(old) for s, new, old in pairs]) / 2
        return np.broadcast_to(total[:, None], (*fit.active.shape, 1))

    def _allowance(self, equations: Equations, blocks: Blocks, brief: Array) -> Array:
        """By series and parameter, a factor on its error.

        It is NaN for one that the series lacks, that others explain, or that rests on a few times.
        An effect that rests on not many more is widened, so that its interval is Student's.
        """
        sharing = blocks.sharing
        by_time = equations.columns**2 * equations.weights[:, None]
        by_time *= sharing.active[..., None]
        by_time[:, sharing.shared] = by_time[:, sharing.shared].sum(axis=0)
        total = by_time.sum(axis=2)
        times = total**2 / np.maximum((by_time**2).sum(axis=2), 1e-300)
        has_prior = (sharing.pull > 0) & (sharing.centred | (total == 0))
        freedom = np.maximum(times[:, brief] - 1, 1)
        factor = np.ones(times.shape)
        student = special.stdtrit(freedom, _UPPER_TAIL) / special.ndtri(_UPPER_TAIL)
        factor[:, brief] = student * np.sqrt(1 + 1 / freedom)
        factor[has_prior & (times < _FEWEST_TIMES)] = 1.0
        few = (times < _FEWEST_TIMES) & ~has_prior
        explained = blocks.inflation() > _COLLINEAR
        return np.where(~sharing.active | few | explained, np.nan, factor)

    @cached_property
    def influence(self) -> Array:
        """By series, parameter and source of error. Its products within a series are covariances."""
        fit = self.fit
        equations = (self.of_mean, self.of_variance)
        blocks = [
            Blocks(each.information, sharing)
            for each, sharing in zip(equations, (fit.of_mean, fit.of_variance), strict=True)
        ]
        own, common = blocks[0].freedom()
        rows = self.counted.sum(axis=1)
        used = own + common * (1 if fit.loadings.size else 1 / len(fit))
        correction = np.sqrt(rows / np.maximum(rows - used, 1))[:, None, None]
        parts = [
            blocks[0].influence(equations[0].scores * correction),
            blocks[0].prior_influence(likely_spread(equations[0], fit.of_mean)),
        ]
        of_mean = np.concatenate(parts, axis=2)
        scores = -self._variance_slopes() @ of_mean
        scores[..., : self.var.shape[1]] += equations[1].scores * correction
        prior = blocks[1].prior_influence(likely_spread(equations[1], fit.of_variance))
        of_variance = np.concatenate([blocks[1].influence(scores), prior], axis=2)
        of_mean = np.pad(of_mean, ((0, 0), (0, 0), (0, prior.shape[2])))
        out = np.concatenate([np.concatenate([of_mean, of_variance], axis=1), self._bias()], axis=2)
        brief = np.split(may_be_brief(fit.spec), [fit.spec.n_mean])
        factors = [self._allowance(*each) for each in zip(equations, blocks, brief, strict=True)]
        return out * np.hstack(factors)[..., None]

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.einsum("ipt,ipt->ip", self.influence, self.influence))

    def intervals(self, errors: Array, row: int, level: float) -> Array:
        """By parameter of one series, the two ends, cut at 0 where that is a bound.

        A variance that the series alone informs reaches further up than down, as for one series.
        """
        fit = self.fit
        spec = self.fit.spec
        z = stats.norm.isf((1 - level) / 2)
        values = fit.params[row]
        ends = values[:, None] + np.outer(errors, [-z, z])
        alone = fit.of_variance.own[row] & (fit.of_variance.pull[row] == 0)
        if alone.any() and (used := self.counted[row]).any():
            places = spec.n_mean + np.flatnonzero(alone)
            var = self.var[row, used]
            one = self.stages.sample.take(np.array([row]), fit.theta)
            parts = one.variance_parts(fit.theta[[row]], one.at(fit.theta[[row]]))[0, 1:]
            integer = spec.variance.table[1:, : spec.n_terms].any(axis=(1, 2)) & fit.is_integer[row]
            squares = (one.y[0] - self.found.mean[row])[used] ** 2
            stage = VarianceStage(
                values[places], parts[alone][:, used], var**-2.0, var, squares, integer[alone]
            )
            ends[places, 1] = values[places] + stage.reach_above(errors[places], z, fit.ml)
        bounded = np.arange(len(values)) >= spec.decay_slice.start
        bounded[: spec.n_terms] = spec.non_negative
        ends[bounded] = np.maximum(ends[bounded], 0.0)
        return ends

    @cached_property
    def one_step(self) -> Filtered:
        """The forecasts of the sample, without widening: each series in turn, at all the times."""
        fit = self.fit
        grid = Grid.of(self.batch)
        run = Recursion(replace(fit, widening=np.ones(len(fit))), grid)
        n, length = grid.y.shape
        mean, var = np.full((2, n, length), np.nan)
        for whole, part in zip((mean, var), run.one_step, strict=True):
            whole[:, : part.shape[1]] = part
        level = mean / run.factors.scale
        seen = 1.0 * ~np.isnan(run.x)
        cells = (np.ravel(part) for part in (grid.y, mean, var, level, seen, self.counted))
        return Filtered(np.repeat(np.arange(n), length), *cells)

    @cached_property
    def criteria(self) -> dict[str, float]:
        """The sum of each series' own one-step log probabilities, as if shocks were independent."""
        fit = self.fit
        y = self.stages.sample.y
        counted = self.counted
        if fit.ml:
            total = likelihood.log_probabilities(y, self.found.mean, fit.lam)[counted].sum()
        else:
            seen = self.one_step
            rows, mean, var = (part[seen.used] for part in (seen.series, seen.mean, seen.var))
            law = Law.of_moments(mean, var, fit.non_negative[rows], fit.is_integer[rows])
            total = law.log_density(y[counted]).sum()
        pairs = (self.of_mean, fit.of_mean), (self.of_variance, fit.of_variance)
        freedoms = (Blocks(each.information, sharing).freedom() for each, sharing in pairs)
        k = sum(own.sum() + common for own, common in freedoms)
        n = counted.sum()
        return {
            "log_likelihood": float(total),
            "aic": float(2 * k - 2 * total),
            "bic": float(np.log(n) * k - 2 * total),
            "n_rows": int(n),
        }
