"""The vector model as a learner, and as the one member of a fitted panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, SeriesStats, series_stats
from sk_rminar._data.ids import listed
from sk_rminar._data.neighbours import warn_if_one_way
from sk_rminar._data.outliers import find_outliers, without_outliers
from sk_rminar._data.panel import Panel
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.checks import check_regressors
from sk_rminar._fit.ensemble import Ensemble, RobustMember, Upper
from sk_rminar._fit.learner import FitSummary, Learner
from sk_rminar._fit.report import STRAY_FRACTIONS
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.vector.estimation import estimate
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.implied import is_explosive, linear_form
from sk_rminar._models.vector.options import build_spec, check_options, is_by_series
from sk_rminar._models.vector.predictive import forecast_jointly
from sk_rminar._models.vector.selection import best_options, screen_effects
from sk_rminar._models.vector.spec import structure_of
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.effects.season import warn_about_seasons
from sk_rminar._spec.families import Options
from sk_rminar._spec.support import check_likelihood, check_support
from sk_rminar._warnings import warn

EXPLOSIVE = (
    "The coefficients are explosive: the spectral radius of their companion matrix is 1 or more. "
    "That is a valid model, but its mean forecast grows without bound: prefer quantiles at long horizons."
)
_FAST_GROWTH = 0.05  # in a step, which doubles a forecast in two weeks of days
_IN_PARTS = (
    "VectorRMINARForecaster needs all its series in one place, since they drive each other. "
    "Pass a pandas frame, not one in partitions."
)


def _refuse_several(parts: list[int]) -> None:
    """Raise if the series are in more than one part."""
    if len(parts) > 1:
        raise ValueError(_IN_PARTS)


def _mostly_whole(batch: Batch, stats: SeriesStats) -> Array:
    """Flag the counts, with those that have a few mistyped or imputed values. They are fitted alike."""
    before = np.r_[0, np.cumsum(batch.values > np.floor(batch.values))]
    n_fractions = before[batch.stop] - before[batch.start]
    return n_fractions <= np.maximum(STRAY_FRACTIONS * stats.n_nonzero, 1)


def _warn_if_few_signed(batch: Batch, stats: SeriesStats) -> None:
    """Warn where a minority of signed series lets the forecasts of small counts be negative."""
    has_zeros = stats.n_nonzero < stats.n_known
    if 0 < stats.signed.sum() < (has_zeros & ~stats.signed).sum():
        warn(
            f"y has negative values in the series {listed(batch.context.labels[stats.signed])}, so "
            "all the series are read as signed, and any forecast can be negative. Correct those "
            "values or leave those series out. If that is meant, pass support='integers' or 'real'."
        )


def _less_explosive(fit: VectorFit, other: VectorFit) -> VectorFit:
    """Take ``other``, whose variance is in the mean, if it undoes the fast growth of ``fit``.

    A variance in the lags' squares makes a coefficient much like a mean of ratios, which a rise
    from small counts inflates. True growth shows under a variance in the mean as well.
    """
    growth, other_growth = (linear_form(own).mean_radius - 1 for own in (fit, other))
    return other if growth > _FAST_GROWTH and other_growth < growth / 2 else fit


@dataclass(frozen=True, eq=False)
class VectorMember(RobustMember):
    """A fitted vector model. It keeps no state, and reads the history at each forecast."""

    fit: VectorFit

    def forecast(self, request: Request, upper: Upper) -> Predictive:
        if self.robust is None:
            request = replace(request, follows_shifts=False)
        return forecast_jointly(self.robust or self.fit, request, self.screen(request))

    @property
    def calendar_effects(self) -> tuple[CalendarEffect, ...]:
        return self.fit.spec.effects

    @property
    def needs_every_step(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class VectorLearner(Learner):
    """Fits all the series of one panel together."""

    options: Options
    n_jobs: int | None = None

    def pools(self, n_series: int) -> bool:
        return True

    def check_options(self) -> None:
        check_options(self.options)

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        return backend.reduce(_refuse_several, backend.map(len, batches))

    def check_data(self, panel: Panel) -> None:
        self.check_options()
        options = self.options
        values = panel.values.reshape(-1)
        warn_about_seasons(options, panel.calendar)
        check_support(values, options["support"], panel.value_at)
        if options["method"] == "ml":
            check_likelihood(values, panel.value_at, "Use method='4swls'.")
        if not is_by_series(options["exposure"]):
            check_regressors(panel, Regressors.from_options(options, panel.context))

    def fit(self, state: Any, batch: Batch) -> Ensemble:
        if len(batch.context.labels) != len(batch):
            raise ValueError(_IN_PARTS)
        options = self.options
        stats = series_stats(batch)
        signed = stats.signed if options["support"] == "auto" else stats.n_negative > 0
        if options["method"] == "ml":
            options = {**options, "variance": "negbin"}
        named = options["variance"] != "auto"
        if signed.any() and named and structure_of(options["variance"], ["intercept"]).non_negative:
            raise ValueError(
                f"y has negative values (first in the series {batch.context.labels[signed].tolist()[0]!r}), but "
                f"variance={options['variance']!r} needs non-negative data. Use variance='free' for signed data."
            )
        non_negative = options["support"] in ("auto", "counts") and not signed.any()
        if options["support"] == "auto":
            _warn_if_few_signed(batch, stats)
        candidates = screen_effects(options, batch, non_negative)
        spec = build_spec(candidates[0], batch.context, non_negative)[0]
        warn_if_one_way(spec.links.network)
        is_integer = stats.is_integer & (options["support"] != "real")
        columns = [effect.columns for effect in spec.effects]
        flags = np.full(len(batch), spec.non_negative), is_integer
        found = find_outliers(batch, *flags, columns, self.n_jobs)
        if non_negative:
            stats = stats._replace(is_integer=_mostly_whole(batch, stats))
        clean = without_outliers(batch, found) if len(found.window) else batch
        clean_stats = series_stats(clean)._replace(is_integer=stats.is_integer)
        options = best_options(candidates, clean, clean_stats, non_negative)
        robust = estimate(options, clean, clean_stats, non_negative)
        fit = robust if clean is batch else estimate(options, batch, stats, non_negative)
        if non_negative and options["variance"] == "free" and is_explosive(robust):
            other = estimate({**options, "variance": "level"}, clean, clean_stats, non_negative)
            robust = _less_explosive(robust, other)
        if is_explosive(robust):
            warn(EXPLOSIVE)
        if (fit.is_integer != is_integer).any():
            fit, robust = (replace(own, is_integer=is_integer) for own in (fit, robust))
        return Ensemble([VectorMember(np.arange(len(batch)), fit, robust=robust)])

    def refusal(self, summary: FitSummary, context: Context) -> str | None:
        if summary.best_status != Status.TOO_SHORT:
            return super().refusal(summary, context)
        return (
            f"y is too short for this model: its longest series has {summary.most_known} known values. "
            "Each series needs more rows than it has parameters, with all their lags known, and the "
            "data must span more than a season. Lower p, q or sp, or use shrinkage, a mask or neighbours."
        )
