"""The effects of regressors and holidays, estimated under a pooled RMINAR with a drifting level."""

from dataclasses import replace
from typing import Any

import numpy as np

from sk_rminar._data.batch import Batch
from sk_rminar._fit.backend import LOCAL
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons
from sk_rminar._models.recursive.fitting import pooling
from sk_rminar._models.recursive.fitting.pooling import Pool
from sk_rminar._models.recursive.learners import PooledLearner
from sk_rminar._spec.effects.season import Season
from sk_rminar._spec.families import Recipe
from sk_rminar._spec.spec import Spec

_OPTIONS = {
    "p": 1,
    "q": 1,
    "drifting": True,
    "errors": "additive",
    "support": "auto",
    "max_coef": 0.5,  # a level that followed the last value would take part of a lasting effect
    "pooling": "partial",
    "parameter_uncertainty": False,
    "max_iter": 100,
    "tol": 1e-3,
}
_VALUES_PER_COEF = 2  # with so few an estimate is halved, for it is mostly noise


def effects_recipe(holidays: Any, signed: bool = False, period: Any = 1) -> Recipe:
    own = {"holidays": holidays, "sp": period, "variance": "constant" if signed else "level"}
    return Recipe("rminar", _OPTIONS | own)


def _per_exposure(batch: Batch, signed: bool, exposure: int | None) -> Batch:
    """The values at each series' usual exposure, with the other regressors."""
    if exposure is None:
        return batch
    scaling = Scaling.plain(batch, signed, exposure).centred(batch)
    names = batch.context.regressors
    return replace(
        replace(scaling, unit=np.ones(len(batch))).adjusted_batch(batch),
        exog=np.delete(batch.exog, exposure, axis=1),
        context=batch.context._replace(regressors=names[:exposure] + names[exposure + 1 :]),
    )


def _rows(pool: Pool) -> float:
    return float((pool.totals or {}).get("rows", 0.0))


def _suits(pool: Pool, spec: Spec, seasons: Seasons) -> bool:
    """Whether it has the same regressors and holidays, and no season that the data lack."""

    def named(own: Spec) -> tuple[Any, ...]:
        effects = [effect for effect in own.effects if not isinstance(effect, Season)]
        return own.regressors, own.variance.non_negative, effects

    periods = {effect.period for effect in pool.spec.effects if isinstance(effect, Season)}
    return named(pool.spec) == named(spec) and periods <= set(seasons.periods)


def learn_effects(
    sample: Batch,
    seasons: Seasons,
    signed: bool,
    holidays: Any,
    exposure: int | None,
    pretrained: Pool | None,
) -> Pool | None:
    """The pretrained pool serves if it has seen more; each series departs from it as its data show.

    The season is in the model only so that no regressor is credited with it.
    """
    if holidays is None and len(sample.context.regressors) == (exposure is not None):
        return None
    # A holiday must not pass for a weekend.
    periods = seasons.periods[: 2 if seasons.n_day_kinds > 1 else 1]
    period = [own for own in periods if sample.length.max() > 2 * own] or 1
    sample = _per_exposure(sample, signed, exposure)
    learner = PooledLearner(effects_recipe(holidays, signed, period))
    pool = learner.learn([sample], LOCAL)
    if pretrained and _rows(pretrained) > _rows(pool) and _suits(pretrained, pool.spec, seasons):
        return pretrained
    return pool


def find_scaling(
    batch: Batch, signed: bool, exposure: int | None, pool: Pool | None, n_jobs: int | None
) -> Scaling:
    scaling = Scaling.plain(batch, signed, exposure)
    if pool is None:
        return scaling.centred(batch)
    fit = pooling.apply(pool, _per_exposure(batch, signed, exposure), n_jobs)
    spec = pool.spec
    kept = [not isinstance(effect, Season) for effect in spec.effects]
    places = [place for place, keep in zip(spec.effect_slices, kept, strict=True) if keep]
    coef = np.hstack([fit.theta[:, place] for place in (spec.layout.regressors, *places)])
    n_values = _rows(pool)
    n_coefs = np.count_nonzero(pool.theta[spec.layout.regressors])
    trust = n_values / max(n_values + _VALUES_PER_COEF * n_coefs, 1)
    return replace(
        scaling,
        holidays=tuple(effect for effect, keep in zip(spec.effects, kept, strict=True) if keep),
        centre=np.nan_to_num(fit.centre),
        coef=np.where(fit.modelled[:, None] & np.isfinite(coef), coef * trust, 0.0),
    ).centred(batch)
