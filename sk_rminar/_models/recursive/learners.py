"""Learners of one given model: for each series alone, or pooled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import pandas as pd

from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.outliers import without_outliers
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import LOCAL, Backend, Handle
from sk_rminar._fit.by_support import BySupport, split_counts
from sk_rminar._fit.checks import check_counts, check_regressors, check_upper
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._fit.learner import FitSummary, Learner
from sk_rminar._fit.status import Status
from sk_rminar._models.recursive.fitting import pooling
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.full_likelihood import maximise_full_likelihood
from sk_rminar._models.recursive.fitting.likelihood import maximise_likelihood
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._models.recursive.fitting.pooling import Pool, Tally
from sk_rminar._models.recursive.fitting.sample import law_statistics
from sk_rminar._models.recursive.fitting.zeros import fit_with_zeros
from sk_rminar._models.recursive.forecasting.repair import temper_dispersion
from sk_rminar._models.recursive.forecasting.seasonal_variance import with_seasonal_variance
from sk_rminar._models.recursive.forecasting.stability import stabilised
from sk_rminar._models.recursive.member import Choice, RecursiveMember
from sk_rminar._spec.effects.overlap import impute_overlaps
from sk_rminar._spec.effects.season import warn_about_seasons
from sk_rminar._spec.families import Model, Recipe, signed_data_fix
from sk_rminar._spec.spec import Spec
from sk_rminar._spec.support import check_likelihood, check_support
from sk_rminar._warnings import warn


def estimate(model: Model, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Fit each series alone, by the model's method."""
    batch = _without_unidentified(batch, model.spec)
    fit = (fit_with_zeros if model.spec.zero_inflated else fit_local)(model, batch, n_jobs)
    if model.method.name == "ml" and model.spec.dynamics.operator == "product":
        maximise_full_likelihood(fit, batch, n_jobs)
    elif model.method.name == "ml":
        maximise_likelihood(fit, batch, n_jobs)
    if model.spec.observation.is_fitted:
        fit.law_statistics = law_statistics(fit, batch, n_jobs)
    return fit


def _without_unidentified(batch: Batch, spec: Spec) -> Batch:
    """Make a regressor constant in a series where gaps leave it constant in all the rows that are fitted.

    It then gets no effect. Otherwise it would get a wild one, from its values at the lags alone.
    """
    if not spec.regressors.names or spec.dynamics.feedback or not spec.dynamics.lags:
        return batch
    if not (np.isnan(batch.exog).any() or np.isnan(batch.values).any()):
        return batch
    own = Batch.join([batch])
    series = np.repeat(np.arange(len(own)), own.length)
    known = ~np.isnan(own.values) & ~np.isnan(own.exog).any(axis=1)
    is_fitted = known & (np.arange(len(series)) - own.start[series] >= spec.dynamics.lags[-1])
    for lag in spec.dynamics.lags:
        is_fitted &= np.roll(known, lag)
    rows = pd.DataFrame(own.exog[is_fitted]).groupby(series[is_fitted])
    constant = (
        rows.min().where(rows.min() == rows.max()).reindex(range(len(own))).to_numpy()[series]
    )
    is_changed = known[:, None] & (np.abs(own.exog - constant) > 0)
    is_changed[:, [label == spec.regressors.exposure for label in spec.regressors.labels]] = False
    return (
        replace(own, exog=np.where(is_changed, constant, own.exog)) if is_changed.any() else batch
    )


def _without_base(fit: Fitted, sample: Batch, n_jobs: int | None) -> Fitted:
    """Fit again, with a mean that may fall below 1, the series that a multiplicative model's leading 1 holds up.

    Their intercept can then be as low as -1, which no drawn input could be.
    """
    spec = fit.spec
    has_base = spec.dynamics.multiplicative and not fit.method.pooled
    if not has_base or spec.observation.sampler == "structural":
        return fit
    is_held = (fit.theta[:, 0] <= 0) & (2 * fit.n_nonzero < fit.n_known)
    if not len(rows := np.flatnonzero(fit.modelled & (is_held | (fit.mean < 1)))):
        return fit
    sample = sample.take(rows)
    free = replace(spec, dynamics=replace(spec.dynamics, multiplicative=False))
    refit = stabilised(estimate(Model(free, fit.method), sample, n_jobs), sample)
    refit = temper_dispersion(refit, sample, n_jobs, "error_var")
    refit.theta[:, 0] -= spec.dynamics.base
    return fit.with_rows(rows, refit)


def ensemble_of(
    model: Model | Pool, batch: Batch, n_jobs: int | None, choice: Choice | None = None
) -> Ensemble:
    """Fit each series alone or under a pool, and find the robust estimates that forecasts use."""

    def fit_to(own: Batch) -> Fitted:
        if isinstance(model, Pool):
            return pooling.apply(model, own, n_jobs)
        return estimate(model, own, n_jobs)

    def made_robust(own: Fitted, sample: Batch) -> Fitted:
        own = _without_base(stabilised(own, sample), sample, n_jobs)
        return with_seasonal_variance(temper_dispersion(own, sample, n_jobs), sample, n_jobs)

    fit = fit_to(batch)
    member = RecursiveMember(np.arange(len(fit)), fit, choice)
    robust = made_robust(fit, batch)
    found = member.outliers(batch, n_jobs)
    rows = np.unique(found.window)
    if fit.keeps_returns:
        has_returns = fit.non_negative & (series_stats(batch, n_jobs).n_negative > 0)
        rows = np.union1d(rows, np.flatnonzero(has_returns))
    if len(rows):
        found = found._replace(window=np.searchsorted(rows, found.window))
        sample = without_outliers(batch.take(rows), found)
        sample.values[:] = fit.without_returns(sample.values, np.repeat(rows, sample.length))
        refit = made_robust(fit_to(sample), sample)
        # Updates are checked against the reported support, so the robust one must be the same.
        same = refit.non_negative == fit.non_negative[rows]
        same &= refit.is_integer == fit.is_integer[rows]
        robust = robust.with_rows(rows[same], refit.take(same))
    for own in (fit,) if robust is fit else (fit, robust):
        impute_overlaps(own.theta, own.spec.effects, own.spec.effect_slices, batch.context.calendar)
    return Ensemble([replace(member, robust=robust)], fit.spec.upper)


def estimate_pool(
    pool: Handle,
    batches: Sequence[Handle],
    backend: Backend,
    n_jobs: int | None,
    sample: Callable[[Sequence[Handle], Backend], Handle] | None = None,
) -> Handle:
    """Iterate from this pool, which may be None: each round adds up the batches' equations.

    The first round finds the support of all the series. The others use their ``sample``, if given.
    """
    for number in range(pooling.MAX_ROUNDS):
        pool = backend.fetch(pool)
        if not backend.is_lazy and _is_finished(pool):
            break
        if sample and number == 1:
            batches = backend.persist(sample(batches, backend))
        tallies = backend.map(_tally, batches, pool=pool, n_jobs=n_jobs)
        pool = backend.submit(_advance, pool, backend.reduce(pooling.add_tallies, tallies))
    return pool


def _is_finished(pool: Pool | None) -> bool:
    return pool is None or pool.stage == "done"


def _tally(batch: Batch, pool: Pool, n_jobs: int | None) -> Tally | None:
    return None if _is_finished(pool) else pooling.tally(pool, batch, n_jobs)


def _advance(pool: Pool, totals: Tally | None) -> Pool | None:
    """Take the pool's next step. A pool without any series becomes None."""
    if _is_finished(pool):
        return pool
    return None if totals is None else pooling.advance(pool, totals)


@dataclass(frozen=True, eq=False)
class LocalLearner(Learner):
    """Fits each series alone."""

    recipe: Recipe
    n_jobs: int | None = None

    def check_options(self) -> None:
        self.recipe.check()

    def fit(self, state: None, batch: Batch) -> Ensemble:
        return ensemble_of(self.recipe.build_for(batch), batch, self.n_jobs)

    def check_data(self, panel: Panel) -> None:
        spec, method = self.recipe.build(panel.context)
        values = panel.values.reshape(-1)
        warn_about_seasons(self.recipe.options, panel.calendar)
        check_support(values, spec.support, panel.value_at)
        if method.name == "ml":
            check_likelihood(values, panel.value_at, "Use the default method, or RMINARForecaster.")
        if spec.zero_inflated:
            check_counts(panel, "zero_inflated")
        check_upper(panel, spec.upper)
        check_regressors(panel, spec.regressors)
        if spec.regressors.inner and not spec.dynamics.log_link and (panel.exog < 0).any():
            warn(
                "X has negative values, so under link='identity' the mean is cut off at zero and "
                "variances are approximate. Use link='auto' or 'log', which allow any sign."
            )

    def signed_data_fix(self) -> str:
        if self.recipe.family == "rminar":
            return signed_data_fix(self.recipe.options)
        return "this model is for non-negative data. Use RMINARForecaster for signed data."

    def refusal(self, summary: FitSummary, context: Context) -> str | None:
        if summary.best_status <= Status.CONSTANT and summary.any_integer:
            return None
        spec = self.recipe.build(context).spec
        if summary.all_are(Status.SIGNED):
            return f"y has a negative value ({summary.negative}), but {self.signed_data_fix()}"
        if (
            spec.observation.sampler == "structural"
            and spec.dynamics.operator == "product"
            and not summary.any_integer
        ):
            return "distribution='structural' draws integers, but y is real-valued. Use distribution='moment'."
        if summary.single and summary.all_are(Status.TOO_SHORT):
            return (
                f"y is too short for this model: it has {summary.most_known} known values, and the model needs "
                f"at least {spec.min_length} observations, {spec.min_rows} of them with all their lags known. "
                "Lower p, q or sp, pass more data, or use AutoRMINARForecaster."
            )
        return super().refusal(summary, context)


@dataclass(frozen=True, eq=False)
class PooledLearner(LocalLearner):
    """Fits dynamics that the series share. With a ``pretrained`` pool it only applies that."""

    pretrained: Pool | None = None

    def pools(self, n_series: int) -> bool:
        return True

    def check_data(self, panel: Panel) -> None:
        super().check_data(panel)
        self._first_pool(panel.batch)

    def _first_pool(self, batch: Batch) -> Pool:
        spec, method = self.recipe.build_for(batch)
        if spec.variance.garch:
            raise ValueError(
                "variance='garch' fits each series alone, so it cannot be pretrained or use a "
                "pretrained pool. Use variance='free', or a forecaster that is not pretrained."
            )
        if self.pretrained is None:
            pooled = method if method.pooled else replace(method, pooling="partial")
            return pooling.start_pool(Model(spec, pooled))
        if batch.context.regressors != (learned := self.pretrained.spec.regressors.labels):
            raise ValueError(
                f"The model was pretrained with the regressors {list(learned)}, "
                f"but now has {list(batch.context.regressors)}. Pass the same columns."
            )
        return self.pretrained

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        pool = backend.reduce(itemgetter(0), backend.map(self._first_pool, batches))
        return estimate_pool(pool, batches, backend, self.n_jobs)

    def fit(self, state: Pool, batch: Batch) -> Ensemble:  # type: ignore[override]
        return ensemble_of(state, batch, self.n_jobs)

    def pretrain(self, panel: Panel) -> Pool:
        """Add a panel to what the pool has learned. A few series that are not counts are left out."""
        self.check_data(panel)
        adding = replace(self, pretrained=self.pretrained and pooling.reopen(self.pretrained))
        counts, others = split_counts(panel.batch, self.n_jobs)
        mostly_counts = self.recipe.options["support"] == "auto" and len(counts) > len(others)
        return adding.learn([panel.batch.take(counts) if mostly_counts else panel.batch], LOCAL)

    def signed_data_fix(self) -> str:
        if self.pretrained is not None and not self.pretrained.spec.variance.non_negative:
            return "the model was pretrained on counts. Pretrain it with support='integers'."
        return super().signed_data_fix()

    def refusal(self, summary: FitSummary, context: Context) -> str | None:
        span = summary.end_step - summary.first_step
        found = super().refusal(summary, context)
        if found or self.pretrained is not None or span >= self.recipe.build(context).spec.min_span:
            return found
        return (
            f"y is too short for sp={self.recipe.options['sp']}: all its series together span {span} steps. "
            "Pass more than one season, or use sp=1."
        )


def learner_for(recipe: Recipe, n_jobs: int | None, pretrained: Pool | None = None) -> Learner:
    if pretrained is None and recipe.options.get("pooling", "local") == "local":
        return LocalLearner(recipe, n_jobs)
    pooled = PooledLearner(recipe, n_jobs, pretrained)
    return (
        BySupport(pooled) if pretrained is None and recipe.options["support"] == "auto" else pooled
    )
