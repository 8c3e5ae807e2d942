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
from sk_rminar._forecast.law import Law
from sk_rminar._models.recursive.fitting.few_rows import may_be_brief
from sk_rminar._models.recursive.fitting.sample import Filtered
from sk_rminar._models.recursive.inference.intervals import VarianceRegression
from sk_rminar._models.vector import likelihood
from sk_rminar._models.vector.blocks import BlockSystem, ParameterRoles
from sk_rminar._models.vector.equations import VectorSample
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import AlignedBatch
from sk_rminar._models.vector.limits import TINY
from sk_rminar._models.vector.recursion import VectorRecursion
from sk_rminar._models.vector.stages import Iterate, LeastSquares, Stages, sample_halves
from sk_rminar._models.vector.variance_components import prior_variances

_MIN_EFFECTIVE_TIMES = 4.0  # that inform a parameter; with fewer, residuals show no error
_UPPER_TAIL = 0.975  # errors are widened so that this normal quantile reaches Student's
_RELATIVE_STEP = 1e-6  # of a parameter, relative, for the variance's derivative
_JACKKNIFE_ROUNDS = 8  # few, since a refit starts near its end
_JACKKNIFE_TOL = 0.01
_MAX_INFLATION = 1e8  # the inflation of a variance by the other columns
_MIN_SCALE = 1e-2  # added to a parameter's size, so that one at 0 has a step too


class VectorInference:
    """The stages of a fit, evaluated again on its sample at the estimates."""

    def __init__(self, fit: VectorFit, sample: Batch) -> None:
        self.fit = fit
        self.grid = AlignedBatch.of(sample, fit.spec)
        rows = VectorSample.of(fit.spec, self.grid, fit.centres).within(fit.modelled[:, None])
        self.stages = Stages(rows, fit.mean_roles, fit.variance_roles, fit.floor, fit.ml)
        self.fitted = rows.at(fit.theta)
        self.var = self.stages.variance(fit.theta, fit.lam, self.fitted)
        self.counted = rows.counted

    @cached_property
    def mean_regression(self) -> LeastSquares:
        """The mean stage at the estimates."""
        return self.stages.mean_regression(self.fit.theta, self.fitted, self.var)

    @cached_property
    def variance_regression(self) -> LeastSquares:
        """The variance stage at the estimates."""
        return self.stages.variance_regression(self.fit.theta, self.fit.lam, self.fitted, self.var)

    def _cross_information(self) -> Array:
        """Minus the derivative of the variance's scores in the mean's parameters; 0 under "ml"."""
        fit = self.fit
        sample = self.stages.sample
        regression = self.variance_regression
        spec = fit.spec
        out = np.zeros((*fit.lam.shape, spec.n_mean))
        if fit.ml or not fit.lam.size:
            return out
        tied = spec.variance.table[..., 1:].any() or spec.variance.table[:, -2:].any()
        first = 0 if tied or spec.feedback else spec.n_terms
        weighted = regression.columns.dense * (regression.weights / self.var)[:, None]
        before = sample.variance(fit.theta, fit.lam, self.fitted)
        for k in range(first, spec.n_mean):
            theta = fit.theta.copy()
            step = _RELATIVE_STEP * (np.abs(fit.theta[:, k]).max() + _MIN_SCALE)
            theta[:, k] += step
            slope = (sample.variance(theta, fit.lam, sample.at(theta)) - before) / step
            out[..., k] = (weighted @ slope[..., None])[..., 0]
        return out

    def _jackknife_bias(self) -> Array:
        """Estimate the bias of the common parameters by the split-panel jackknife.

        Own parameters that rest on few times bias the shared ones, however many series there are. A
        fit to half the sample has twice that bias. Shared effects are held, since half a sample may
        not show them.
        """
        fit = self.fit
        all_roles = (fit.mean_roles, fit.variance_roles)
        if not (self.stages.is_joint and any(roles.own.any() for roles in all_roles)):
            return np.zeros((*fit.active.shape, 0))
        held = fit.mean_roles.shared & (np.arange(fit.spec.n_mean) >= fit.spec.n_terms)
        mean_roles, variance_roles = (replace(r, precision=r.precision / 2) for r in all_roles)
        mean_roles = replace(mean_roles, active=mean_roles.active & ~held)
        stages = replace(self.stages, mean_roles=mean_roles, variance_roles=variance_roles)
        total = np.zeros(len(fit.shared))
        start = Iterate(fit.theta, fit.lam, self.var, np.zeros(len(fit), dtype=bool))
        for half in sample_halves(self.counted):
            on_half = replace(stages, sample=stages.sample.within(half))
            refit = on_half.iterate(start, _JACKKNIFE_ROUNDS, _JACKKNIFE_TOL)
            pairs = zip(all_roles, refit[:2], (fit.theta, fit.lam), strict=True)
            total += np.concatenate([s.common(new) - s.common(old) for s, new, old in pairs]) / 2
        return np.broadcast_to(total[:, None], (*fit.active.shape, 1))

    def _small_sample_factors(
        self, regression: LeastSquares, blocks: BlockSystem, brief: Array
    ) -> Array:
        """By series and parameter, a factor on its error.

        It is NaN for one that the series lacks, that others explain, or that rests on a few times.
        An effect that rests on not many more is widened, so that its interval is Student's.
        """
        roles = blocks.roles
        by_time = regression.columns.dense**2 * regression.weights[:, None]
        by_time *= roles.active[..., None]
        by_time[:, roles.shared] = by_time[:, roles.shared].sum(axis=0)
        total = by_time.sum(axis=2)
        times = total**2 / np.maximum((by_time**2).sum(axis=2), TINY)
        has_prior = (roles.precision > 0) & (roles.centred | (total == 0))
        degrees_of_freedom = np.maximum(times[:, brief] - 1, 1)
        factor = np.ones(times.shape)
        student = special.stdtrit(degrees_of_freedom, _UPPER_TAIL) / special.ndtri(_UPPER_TAIL)
        factor[:, brief] = student * np.sqrt(1 + 1 / degrees_of_freedom)
        factor[has_prior & (times < _MIN_EFFECTIVE_TIMES)] = 1.0
        few = (times < _MIN_EFFECTIVE_TIMES) & ~has_prior
        explained = blocks.inflation() > _MAX_INFLATION
        return np.where(~roles.active | few | explained, np.nan, factor)

    @property
    def _regressions(self) -> list[tuple[LeastSquares, ParameterRoles]]:
        """The regressions of the mean and of the variance, with the roles of their parameters."""
        mean = self.mean_regression, self.fit.mean_roles
        return [mean, (self.variance_regression, self.fit.variance_roles)]

    @cached_property
    def influence(self) -> Array:
        """The influence function of the estimates, by series, parameter and source of error.

        The sources are the times, the priors and the bias. Its products within a series are the
        sandwich covariances.
        """
        fit = self.fit
        regressions = (self.mean_regression, self.variance_regression)
        blocks = [BlockSystem(stage.information, roles) for stage, roles in self._regressions]
        own, common = blocks[0].degrees_of_freedom()
        rows = self.counted.sum(axis=1)
        used = own + common * (1 if fit.loadings.size else 1 / len(fit))
        correction = np.sqrt(rows / np.maximum(rows - used, 1))[:, None, None]
        by_time = [r.columns.dense * (r.weights * r.residuals)[:, None] for r in regressions]
        room = fit.theta - fit.spec.bounds().lower(fit.spec.non_negative)
        prior = blocks[0].prior_influence(prior_variances(*self._regressions[0], room))
        mean_influence = np.concatenate([blocks[0].influence(by_time[0] * correction), prior], 2)
        scores = -self._cross_information() @ mean_influence
        scores[..., : self.var.shape[1]] += by_time[1] * correction
        prior = blocks[1].prior_influence(prior_variances(*self._regressions[1], fit.lam))
        variance_influence = np.concatenate([blocks[1].influence(scores), prior], axis=2)
        mean_influence = np.pad(mean_influence, ((0, 0), (0, 0), (0, prior.shape[2])))
        out = np.concatenate([mean_influence, variance_influence], axis=1)
        out = np.concatenate([out, self._jackknife_bias()], axis=2)
        brief = np.split(may_be_brief(fit.spec), [fit.spec.n_mean])
        factors = list(map(self._small_sample_factors, regressions, blocks, brief))
        return out * np.hstack(factors)[..., None]

    @property
    def stderr(self) -> Array:
        """The standard errors, by series and parameter."""
        return np.sqrt(np.einsum("ipt,ipt->ip", self.influence, self.influence))

    def intervals(self, errors: Array, row: int, level: float) -> Array:
        """Confidence intervals of one series' parameters, cut at 0 where that is a bound.

        A series' own variance reaches further up than down, since its error grows with it: as for
        one series, or if it is shrunk, by the second-order term of an interval for its logarithm.
        So does its own random coefficient on the neighbours, whose mean and variance err together.
        A shrunken variance of a coefficient that is low by chance has too low an error as well, so
        its upper end takes at least the median of ``errors``, which are by series.
        """
        fit = self.fit
        spec = fit.spec
        z = stats.norm.isf((1 - level) / 2)
        values = fit.params[row]
        is_low = np.r_[np.zeros(spec.n_mean, dtype=bool), spec.part_terms > 0]
        is_low &= values <= np.median(fit.params, axis=0)
        usual = np.ma.median(np.ma.masked_invalid(errors), axis=0).filled(0.0)
        errors = errors[row]
        skewed = np.r_[np.zeros(spec.n_mean, dtype=bool), fit.variance_roles.centred]
        above = np.maximum(errors, usual * (is_low & skewed))
        ends = values[:, None] + z * np.column_stack([-errors, above])
        if spec.links.network is not None and spec.non_negative and (spec.part_terms > 0).any():
            skewed[spec.layout.lags][1::2] = fit.mean_roles.own[row, spec.layout.lags][1::2]
        reach = z * above[skewed]
        ends[skewed, 1] += reach**2 / (values[skewed] + reach + TINY)
        alone = fit.variance_roles.own[row] & (fit.variance_roles.precision[row] == 0)
        if alone.any() and (used := self.counted[row]).any():
            places = spec.n_mean + np.flatnonzero(alone)
            var = self.var[row, used]
            one = self.stages.sample.take(np.array([row]), fit.theta)
            theta = fit.theta[[row]]
            parts = one.variance_parts(theta, one.at(theta)).dense[0]
            integer = spec.variance.table[1:, : spec.n_terms].any(axis=(1, 2)) & fit.is_integer[row]
            squares = (one.y[0] - self.fitted.mean[row])[used] ** 2
            stage = VarianceRegression(
                values[places], parts[alone][:, used], var**-2.0, var, squares, integer[alone]
            )
            ends[places, 1] = values[places] + stage.reach_above(errors[places], z, fit.ml)
        bounded = np.arange(len(values)) >= spec.decay_slice.start
        bounded[: spec.n_terms] = spec.non_negative
        ends[bounded] = np.maximum(ends[bounded], 0.0)
        return ends

    @cached_property
    def one_step(self) -> Filtered:
        """The one-step forecasts of the sample without widening, flattened series by series."""
        fit = self.fit
        grid = self.grid
        recursion = VectorRecursion(replace(fit, widening=np.ones(len(fit))), grid)
        n, length = grid.y.shape
        mean, var = np.full((2, n, length), np.nan)
        for whole, part in zip((mean, var), recursion.one_step, strict=True):
            whole[:, : part.shape[1]] = part
        level = mean / recursion.factors.scale
        seen = 1.0 * ~np.isnan(recursion.x)
        cells = (np.ravel(part) for part in (grid.y, mean, var, level, seen, self.counted))
        return Filtered(np.repeat(np.arange(n), length), *cells)

    @cached_property
    def criteria(self) -> dict[str, float]:
        """The log-likelihood, AIC, BIC and number of rows. The series count as if shocks were independent.

        The criteria also score the values that lack a lag, from the second time on, so that they
        cover the same values at any order.
        """
        fit = self.fit
        seen = self.one_step
        scored = (seen.value_weight > 0) & (np.arange(len(seen.y)) % self.counted.shape[1] > 0)
        shown = scored | seen.used
        rows, y, mean, var = (part[shown] for part in (seen.series, seen.y, seen.mean, seen.var))
        terms = np.zeros(len(shown))
        is_integer = fit.is_integer[rows]
        has_density = is_integer | ~np.isin(rows, rows[y == 0])  # a gamma law has none at zero
        law = Law.of_moments(mean, var, fit.non_negative[rows] & has_density, is_integer)
        terms[shown] = law.log_density(np.where(is_integer, np.rint(y), y))
        if fit.ml:  # without the forecasts' floors
            exact = likelihood.log_probabilities(self.stages.sample.y, self.fitted.mean, fit.lam)
            terms[seen.used] = exact[self.counted]
        counts = (stage.system(roles).degrees_of_freedom() for stage, roles in self._regressions)
        k = sum(own.sum() + common for own, common in counts)
        deviance = -2 * terms[scored].sum()
        n = max(scored.sum(), 1)
        # By chance a parameter gains n/(n - k) in deviance, which is far above 1 in wide matrices.
        inflated = -n * np.log1p(-k / max(n, k + 1))
        return {
            "log_likelihood": float(terms[seen.used].sum()),
            "aic": float(deviance + 2 * k),
            "bic": float(deviance + np.log(n) * k),
            "small_sample_bic": float(deviance + np.log(n) * inflated),
            "n_rows": int(self.counted.sum()),
        }
