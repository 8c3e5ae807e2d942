"""Measure each item's traits, learn how they go with its attributes, and share the effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Support, series_stats
from sk_rminar._data.ids import id_hashes
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.ensemble import Member
from sk_rminar._fit.fitted_panel import RefitPlan
from sk_rminar._fit.part import Part
from sk_rminar._models.direct.effects import find_scaling, learn_effects
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.sampling import sample_of
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons, find_periods
from sk_rminar._models.inputs.learning import fit_with_equations
from sk_rminar._models.inputs.model import InputModel
from sk_rminar._models.inputs.terms import Runs
from sk_rminar.panel._borrowing import LEAST_DISPERSION
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._columns import with_attributes
from sk_rminar.panel._config import PanelConfig
from sk_rminar.panel._groups import SCORES, TRAITS, Groups, label_codes
from sk_rminar.panel._hierarchy import Equations, Hierarchy
from sk_rminar.panel._peers import phases_of
from sk_rminar.panel._plans import regular_values

_BLOCK_STEPS = 28  # at least, in whole cycles: the level is taken to be constant for so long
_BLOCKS = 6  # of the latest, that show the season and the dispersion
# The groups are learned from a sample that has at most so many items, and numbers that describe them.
_MOST_ITEMS = 50_000
_MOST_CELLS = 1_000_000
_POINTS_AT_ONCE = 500_000
_NARROWEST_KERNEL = 0.2  # of the density of the standardised levels


class Evidence(NamedTuple):
    """Some items, with the equations of each of their ``TRAITS``."""

    ids: pd.Index
    traits: list[Equations]

    def take(self, rows: Array) -> "Evidence":
        return Evidence(self.ids[rows], [own.take(rows) for own in self.traits])

    @classmethod
    def empty(cls, period: int, n_directions: int) -> "Evidence":
        shapes = (1, 1), (1, 1), (period, 1), (1, n_directions)
        traits = [Equations(np.zeros((0, n, k, k)), np.zeros((0, n, k))) for n, k in shapes]
        return cls(pd.Index([]), traits)

    @classmethod
    def join(cls, parts: Sequence["Evidence"]) -> "Evidence":
        by_trait = zip(*(part.traits for part in parts), strict=True)
        traits = [Equations(*map(np.concatenate, zip(*own, strict=True))) for own in by_trait]
        return cls(parts[0].ids.append([part.ids for part in parts[1:]]), traits)


def selling(batch: Batch) -> Array:
    """Flag the series of counts that have had a sale."""
    stats = series_stats(batch)
    return (stats.support == Support.COUNTS) & (stats.mean > 0)


def _exposure_column(batch: Batch, config: PanelConfig) -> int | None:
    return None if config.exposure is None else batch.context.regressors.index(config.exposure)


def _measure(
    batch: Batch, config: PanelConfig, model: InputModel | None, regular: Array | None
) -> list[Equations]:
    """Set up the equations of the traits of these series of counts.

    The level is that at the median prices, or at the ``regular`` ones, which are by series and column.
    """
    n = len(batch)
    period = config.period(batch.context.calendar)
    ones = np.ones(n)
    scaling = Scaling(False, _exposure_column(batch, config), None, ones, ones)
    response = Equations(np.zeros((n, 1, 0, 0)), np.zeros((n, 1, 0)))
    if model is not None:
        adjusted = Scaling.of(batch, False, scaling.exposure).adjusted_batch(batch)
        fit, gram, score = fit_with_equations(model, adjusted, config.reader.n_jobs)
        response = Equations(gram[:, None], score[:, None])
        scaling = replace(scaling, inputs=fit)
    block = period * -(-_BLOCK_STEPS // period)
    runs = Runs.of(batch, np.maximum(batch.length - _BLOCKS * block, 0))
    owner, position = runs.points()
    known = scaling.known(batch, runs, limited=False)
    y = np.maximum(batch.values[batch.start[owner] + position], 0)
    used = known.is_informative & ~np.isnan(y)
    owner, position, y, size = (own[used] for own in (owner, position, y, known.factor))

    def sums(values: Any, column: Array | int = 0, width: int = 1) -> Array:
        return np.bincount(owner * width + column, values, n * width).reshape(n, width)

    age = (batch.length[owner] - 1 - position) // block
    sales = sums(y, age, _BLOCKS)
    sizes = sums(size, age, _BLOCKS)
    flat = size * sales[owner, age] / sizes[owner, age]
    phase = phases_of(batch, batch.first_step[owner] + position, period)
    index = _ratio(sums(y, phase, period), sums(flat, phase, period))
    count = sums(None)
    has_season = count >= 2 * period
    expected = flat * np.where(has_season, index, 1)[owner, phase]
    free = (count - (period - 1) * has_season - (sizes > 0).sum(axis=1, keepdims=True)).clip(0)
    excess = sums((y - expected) ** 2) * _ratio(count, free) - sums(y)
    dispersion = _ratio(excess, sums(expected**2)).clip(0) + LEAST_DISPERSION
    # Poisson noise hides the dispersion of a slow item.
    visible = _ratio(dispersion * sums(y), count + dispersion * sums(y))
    # The level is that of the latest block, with as many more as it takes to find a sale.
    recent = np.cumsum(sales, axis=1) - sales == 0
    by_block = (sales, sizes, sums(None, age, _BLOCKS))
    total, size, count = ((own * recent).sum(axis=1, keepdims=True) for own in by_block)
    level = np.log(_ratio(total, size) + (total == 0))
    if scaling.inputs and regular is not None:
        level += scaling.inputs.ratio_effect(batch, regular)[:, None]
    weight = 1 / (1 + dispersion[owner, 0] * flat)
    season = sums(weight * flat, phase, period), sums(weight * (y - flat), phase, period)
    return [
        Equations.of_estimates(level, _ratio(total * count, count + dispersion * total)),
        Equations.of_estimates(np.log(dispersion), visible**2 * free / 2),
        Equations(season[0][..., None, None], season[1][..., None]),
        response,
    ]


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def _part_evidence(
    part: Part,
    config: PanelConfig,
    latest: int,
    model: InputModel | None,
    share: float,
    wanted: list[Any],
) -> Evidence | None:
    """Measure this ``share`` of the items that sell, and the ``wanted`` ones."""
    history = part.history
    panel = part.panel
    # An item that has ended is judged on the time when it was on sale.
    has_ended = history.stopped(latest) | history.retired
    last = np.where(has_ended, history.last_row, panel.last)
    batch = panel.batch.window(0, last + 1 - panel.first)
    is_drawn = (id_hashes(panel.labels) / 2.0**64 <= share) | panel.labels.isin(wanted)
    rows = np.flatnonzero(is_drawn & selling(batch))
    if not len(rows):
        return None
    blocks = np.array_split(rows, min(batch.length[rows].sum() // _POINTS_AT_ONCE + 1, len(rows)))

    def measured(own: Array) -> Evidence:
        # A copy of a wanted item starts at that item's regular prices, and counts its own from them.
        regular = regular_values(panel, own) if wanted else None
        return Evidence(panel.labels[own], _measure(batch.take(own), config, model, regular))

    return Evidence.join([measured(own) for own in blocks])


def _sample(part: Part) -> Batch | None:
    batch = part.panel.batch
    rows = np.flatnonzero(selling(batch))
    return sample_of(batch.take(rows)) if len(rows) else None


def _learn_inputs(samples: list[Batch], config: PanelConfig) -> InputModel | None:
    sample = sample_of(Batch.join(samples))
    seasons = Seasons(find_periods(config.period(sample.context.calendar), sample.context.calendar))
    exposure = _exposure_column(sample, config)
    return learn_effects(sample, seasons, False, config.option("holidays"), exposure, None)


def _input_model(catalogue: Catalogue) -> InputModel | None:
    """Find the direct forecaster's model of the inputs of counts, or else learn one."""
    backend = catalogue.backend
    state = getattr(catalogue.fitted.state, "direct", catalogue.fitted.state)
    for own in state if isinstance(state, list) else []:
        if hasattr(own, "effects") and not own.signed:
            return own.effects
    if not catalogue.shared.encoder.levels and catalogue.config.option("holidays") is None:
        return None
    samples = backend.map(_sample, catalogue.fitted.parts)
    return backend.compute(backend.reduce(_learn_inputs, samples, config=catalogue.config))[0]


def _gather(catalogue: Catalogue, **options: Any) -> Evidence | None:
    """Collect the parts' evidence, in an order that does not depend on the parts."""
    parts = catalogue.map(
        _part_evidence, config=catalogue.config, latest=catalogue.shared.latest, **options
    )
    if not parts:
        return None
    found = Evidence.join(parts)
    return found.take(np.argsort(id_hashes(found.ids)))


def _density(scores: Array) -> Array:
    """Estimate the density at ``SCORES`` with a normal kernel, keeping the variance."""
    width = min(max(len(scores) ** -0.2, _NARROWEST_KERNEL), 1.0)
    step = SCORES[1] - SCORES[0]
    place = np.searchsorted(SCORES[:-1] + step / 2, scores * np.sqrt(1 - width**2))
    kernel = np.exp(-0.5 * ((SCORES[:, None] - SCORES) / width) ** 2)
    density = kernel @ np.bincount(place, minlength=len(SCORES))
    return density / (density.sum() * step)


def learn_groups(catalogue: Catalogue, attributes: pd.DataFrame) -> Groups:
    """Learn the hierarchies of the traits, from a sample of the items."""
    model = _input_model(catalogue)
    period = catalogue.config.period(catalogue.shared.calendar)
    n_directions = len(model.directions) if model else 0
    share = min(_MOST_ITEMS, _MOST_CELLS / (period + n_directions**2)) / len(catalogue.ids)
    found = _gather(catalogue, model=model, share=share, wanted=[])
    found = found or _gather(catalogue, model=model, share=1.0, wanted=[])
    found = found or Evidence.empty(period, n_directions)
    rows = attributes.reindex(found.ids)
    labels = [pd.Index(column.dropna().unique(), tupleize_cols=False) for _, column in rows.items()]
    codes = label_codes(attributes, labels, found.ids)
    precision = found.traits[0].gram.ravel()
    sold = precision > 0
    levels = found.traits[0].score.ravel()[sold] / precision[sold]
    usual = float(levels.mean()) if sold.any() else 0.0
    equations = _centred(found.traits, usual)
    fits = [Hierarchy.fit(own, codes, 1 + sum(map(len, labels))) for own in equations]
    level, held_out = fits[0]
    spread = np.sqrt(level.between_items + 1 / precision[sold])
    scores = (levels - usual - held_out.ravel()[sold]) / spread
    return Groups(
        attributes=attributes,
        likes={},
        labels=labels,
        traits=[trait for trait, _ in fits],
        like_traits=[trait.effects[:0] for trait, _ in fits],
        inputs=model,
        usual_level=usual,
        top_level=float(np.max(levels - usual, initial=0)),
        density=_density(scores if sold.any() else np.zeros(1)),
    )


def _centred(traits: list[Equations], usual_level: float) -> list[Equations]:
    return [traits[0].around(np.array([usual_level])), *traits[1:]]


def with_likes(catalogue: Catalogue, groups: Groups, likes: dict[Any, Any]) -> Groups:
    """Give these items the traits of those that they are like, if those are counts with a sale."""
    wanted = list(likes.values())
    found = _gather(catalogue, model=groups.inputs, share=-1.0, wanted=wanted) if likes else None
    if found is None:
        return groups
    likes = {item: like for item, like in likes.items() if like in found.ids}
    found = found.take(found.ids.get_indexer(pd.Index([*likes.values()], tupleize_cols=False)))
    codes = label_codes(groups.attributes, groups.labels, found.ids)
    equations = _centred(found.traits, groups.usual_level)
    traits = [
        np.concatenate([old, trait.posterior(own, codes)])
        for old, trait, own in zip(groups.like_traits, groups.traits, equations, strict=True)
    ]
    return replace(groups, likes=groups.likes | likes, like_traits=traits)


def with_groups(
    catalogue: Catalogue, attributes: pd.DataFrame | None, plans: list[Handle] | None
) -> Catalogue:
    """Take in these attributes, and shrink the effects toward those of the items' groups.

    The groups are learned again, unless there are ``plans`` of an update that keeps the estimates.
    """
    backend = catalogue.backend
    groups: Any = catalogue.shared.groups
    known = groups.attributes if groups else pd.DataFrame(columns=catalogue.config.static_cols)
    attributes = with_attributes(known, attributes)
    if plans is None:
        likes = groups.likes if groups else {}
        groups = with_likes(catalogue, learn_groups(catalogue, attributes), likes)
    groups = replace(groups, attributes=attributes)
    fitted = catalogue.fitted
    if groups.inputs and len(groups.inputs.directions):
        options = {"groups": groups, "n_jobs": catalogue.config.reader.n_jobs}
        parts = backend.map(
            _share_effects, fitted.parts, plans or [None] * backend.n_parts, **options
        )
        fitted = replace(fitted, parts=parts)
        fitted = fitted if plans else fitted.with_parts(parts, backend)
    return replace(catalogue, fitted=fitted).with_groups(groups)


def _share_effects(part: Part, plan: RefitPlan | None, groups: Groups, n_jobs: int | None) -> Part:
    """Shrink the direct forecaster's effects toward each item's group's, not the catalogue's.

    With a ``plan``, do so only for the series that it has fitted anew.
    """
    model: Any = groups.inputs
    panel = part.panel

    def shared(member: Member) -> Member:
        if not isinstance(member, DirectMember):
            return member
        filters = member.fit.filters
        old = filters.scaling
        ids = panel.labels[member.rows]
        is_stale = plan is None or member.rows[0] in plan.renewed
        if not (is_stale and old.inputs and np.array_equal(old.inputs.model.coef, model.coef)):
            return member
        mean, variance = groups.priors(ids)[TRAITS[-1]]
        # What the groups explain no longer varies within them. The estimate of that is the looser.
        variance = np.minimum(variance, model.between_series)
        is_described = groups.describes(ids)[:, None]
        prior = mean * is_described, np.where(is_described, variance, model.between_series)
        batch = panel.batch.take(member.rows)
        scaling = find_scaling(batch, False, old.exposure, old.inputs.model, n_jobs, prior)
        filters = replace(filters, scaling=scaling, cache=None)
        return replace(member, fit=replace(member.fit, filters=filters))

    return replace(part, ensemble=part.ensemble.map(shared))
