"""Learners of one given model: for each series alone, or pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.panel import Panel
from sk_rminar._fit.bounded_learner import check_counts, check_upper
from sk_rminar._fit.by_support import BySupport, split_counts
from sk_rminar._fit.learner import Census, Learner, learn
from sk_rminar._fit.members import Member, Members
from sk_rminar._fit.status import Status
from sk_rminar._models.recursive.fitting import pooling
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.full_likelihood import maximise_full_likelihood
from sk_rminar._models.recursive.fitting.likelihood import maximise_likelihood
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._models.recursive.fitting.pooling import Pool, Tally
from sk_rminar._models.recursive.fitting.sample import law_statistics
from sk_rminar._models.recursive.fitting.zeros import fit_with_zeros
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.effects.season import warn_about_seasons
from sk_rminar._spec.families import Model, Recipe, signed_data_fix
from sk_rminar._spec.support import check_likelihood, check_support
from sk_rminar._warnings import warn


def estimate(model: Model, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Each series alone, by the model's method."""
    fit = (fit_with_zeros if model.spec.zero_inflated else fit_local)(model, batch, n_jobs)
    if model.method.name == "ml" and model.spec.dynamics.operator == "product":
        maximise_full_likelihood(fit, batch, n_jobs)
    elif model.method.name == "ml":
        maximise_likelihood(fit, batch, n_jobs)
    if model.spec.observation.is_fitted:
        fit.law_statistics = law_statistics(fit, batch, n_jobs)
    return fit


def check_exposure(panel: Panel, regressors: Regressors) -> None:
    if regressors.exposure is None:
        return
    exposure = panel.exog[:, regressors.exposure_column]
    name = regressors.exposure
    for at in np.flatnonzero(exposure < 0)[:1]:
        raise ValueError(
            f"The exposure {name!r} is negative ({exposure[at]:g}) where y is {panel.value_at(at)}. "
            "Use 0 where nothing could be counted, or NaN where it is unknown."
        )
    for at in np.flatnonzero((exposure == 0) & (np.abs(panel.values) > 0))[:1]:
        raise ValueError(
            f"y is not zero ({panel.value_at(at)}) where the exposure {name!r} is zero. "
            "Correct one of them, or set the exposure to NaN if it is unknown."
        )


@dataclass(frozen=True, eq=False)
class LocalLearner(Learner):
    recipe: Recipe
    n_jobs: int | None = None

    def check_options(self) -> None:
        self.recipe.check()

    def fit(self, state: None, batch: Batch) -> Members:
        fit = estimate(self.recipe.build(batch.context), batch, self.n_jobs)
        return [Member(np.arange(len(batch)), fit)]

    def screen(self, panel: Panel) -> None:
        spec, method = self.recipe.build(panel.context)
        values = panel.values.reshape(-1)
        warn_about_seasons(self.recipe.options, panel.calendar)
        check_support(values, spec.support, panel.value_at)
        if method.name == "ml":
            check_likelihood(values, panel.value_at, "Use the default method, or RMINARForecaster.")
        if spec.zero_inflated:
            check_counts(panel, "zero_inflated")
        check_upper(panel, spec.upper)
        check_exposure(panel, spec.regressors)
        if spec.regressors.inner and not spec.dynamics.log_link and (panel.exog < 0).any():
            warn(
                "X has negative values, so under link='identity' the mean is cut off at zero and "
                "variances are approximate. Use link='log', which allows any sign."
            )

    def signed_data_fix(self) -> str:
        if self.recipe.family == "rminar":
            return signed_data_fix(self.recipe.options)
        return "this model is for non-negative data. Use RMINARForecaster for signed data."

    def objection(self, census: Census, context: Context) -> str | None:
        if census.best_status <= Status.CONSTANT and census.any_integer:
            return None
        spec = self.recipe.build(context).spec
        if census.all_are(Status.SIGNED):
            return f"y has a negative value ({census.negative}), but {self.signed_data_fix()}"
        if (
            spec.observation.sampler == "structural"
            and spec.dynamics.operator == "product"
            and not census.any_integer
        ):
            return "distribution='structural' draws integers, but y is real-valued. Use distribution='moment'."
        if census.single and census.all_are(Status.TOO_SHORT):
            return (
                f"y is too short for this model: it has {census.most_known} known values, and the model needs "
                f"at least {spec.min_length} observations, {spec.min_rows} of them with all their lags known. "
                "Lower p, q or sp, pass more data, or use AutoRMINARForecaster."
            )
        return super().objection(census, context)


@dataclass(frozen=True, eq=False)
class PooledLearner(LocalLearner):
    """With a ``pretrained`` pool it only applies that."""

    pretrained: Pool | None = None
    max_rounds = pooling.MAX_ROUNDS

    def pools(self, n_series: int) -> bool:
        return True

    def start(self, context: Context) -> Pool:
        spec, method = self.recipe.build(context)
        if self.pretrained is None:
            return pooling.start_pool(
                Model(spec, method if method.pooled else replace(method, pooling="partial"))
            )
        if context.regressors != (learned := self.pretrained.spec.regressors.labels):
            raise ValueError(
                f"The model was pretrained with the regressors {list(learned)}, "
                f"but now has {list(context.regressors)}. Pass the same columns."
            )
        return self.pretrained

    def is_settled(self, state: Pool) -> bool:
        return state.stage == "done"

    def tally(self, state: Pool, batch: Batch) -> Tally:
        return pooling.tally(state, batch, self.n_jobs)

    def advance(self, state: Pool, tallies: Sequence[Tally]) -> Pool:
        return pooling.advance(state, pooling.add_tallies(tallies))

    def fit(self, state: Pool, batch: Batch) -> Members:  # type: ignore[override]
        return [Member(np.arange(len(batch)), pooling.apply(state, batch, self.n_jobs))]

    def pretrain(self, panel: Panel) -> Pool:
        """Add a panel to what the pool has learned. A few series that are not counts are left out."""
        self.screen(panel)
        adding = replace(self, pretrained=self.pretrained and pooling.reopen(self.pretrained))
        counts, others = split_counts(panel.batch, self.n_jobs)
        mostly_counts = self.recipe.options["support"] == "auto" and len(counts) > len(others)
        return learn(adding, panel.context, [panel.batch.take(counts) if mostly_counts else panel])

    def signed_data_fix(self) -> str:
        if self.pretrained is not None and not self.pretrained.spec.variance.non_negative:
            return "the model was pretrained on counts. Pretrain it with support='integers'."
        return super().signed_data_fix()

    def objection(self, census: Census, context: Context) -> str | None:
        span = census.end_step - census.first_step
        found = super().objection(census, context)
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
