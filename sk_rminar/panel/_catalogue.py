"""The order of the stages of a fit and of an update, wherever the parts are held."""

from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

from sk_rminar._data.batch import Context
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.learner import judge, learn
from sk_rminar._models.catalogue.shard import Commons, gathered
from sk_rminar._progress import progress
from sk_rminar.panel import _reading, _report, _stages
from sk_rminar.panel._reading import Overview, Refusals
from sk_rminar.panel._rules import Rules
from sk_rminar.panel._site import Site


class Catalogue(NamedTuple):
    """On a lazy site, the fields may be tasks."""

    commons: Any
    shards: list[Any]
    refused: Any  # in the last fit or update
    verdict: Any = None  # a task that raises if the fit as a whole is refused
    notices: Any = None


def _commons(found: Overview, seed: int) -> Commons:
    return Commons(found.calendar or Context().calendar, found.encoder, seed)


def refusals(parts: list[_stages.Ends]) -> Refusals:
    return {label: why for part in parts for label, why in part.refused.items()}


def read_first(
    site: Site, rules: Rules, frame: Any, found: Any, seed: int, routed: bool
) -> tuple[Any, list[Any]]:
    """``(commons, readings)``. If ``routed``, each series is in the part that ``split`` gives it."""
    defer = site.defer
    reader = rules.reader
    calendar, encoder, scattered = (defer(attrgetter(name))(found) for name in Overview._fields)
    parts = (
        site.split(frame, reader.id_col) if routed else site.whole_series(frame, reader, scattered)
    )
    readings = [defer(_reading.read_part)(rules, p, calendar, encoder, True) for p in parts]
    return defer(_commons)(found, seed), readings


def read_more(
    site: Site, rules: Rules, frame: Any, calendar: Calendar, encoder: Encoder
) -> list[Any]:
    parts = site.split(frame, rules.reader.id_col)
    return [site.defer(_reading.read_part)(rules, part, calendar, encoder, False) for part in parts]


def _drafts(
    site: Site, rules: Rules, old: Catalogue, readings: list[Any], X: list[Any], anew: bool
) -> tuple[Any, list[Any], Any]:
    """``(commons, drafts, refusals)``."""
    defer = site.defer
    entered = [
        defer(_stages.enter)(rules, *pair) for pair in zip(old.shards, readings, strict=True)
    ]
    ends = [defer(_stages.ends_of)(own) for own in entered]
    commons = defer(_stages.present)(rules, old.commons, ends)
    drafts = [
        defer(_stages.complete)(rules, own, commons, known, site.is_lazy, anew)
        for own, known in zip(entered, X, strict=True)
    ]
    return commons, drafts, defer(refusals)(ends)


def _learned(site: Site, rules: Rules, commons: Any, state: Any, drafts: list[Any]) -> Any:
    characters = [site.defer(_stages.character_of)(rules, draft) for draft in drafts]
    return site.defer(_stages.learned)(rules, commons, state, characters)


def fit(
    site: Site, rules: Rules, commons: Any, readings: list[Any], X: list[Any], old: Any = None
) -> Catalogue:
    """Of the readings, after the histories of the ``old`` shards if there are any."""
    defer = site.defer
    before = Catalogue(commons, old or [None] * len(readings), {})
    with progress(3, "Fitting") as bar:
        commons, drafts, refused = _drafts(site, rules, before, readings, X, old is not None)
        if rules.lasting:
            commons, drafts, refused = site.keep(commons, drafts, refused)
        bar.update()
        context = defer(attrgetter("context"))(commons)
        batches = [defer(_stages.batch_of)(draft) for draft in drafts]
        state = learn(rules.learner, context, batches, site.stepwise if rules.lasting else defer)
        bar.update()
        shards = [defer(_stages.fit_part)(rules, draft, state, len(drafts)) for draft in drafts]
    verdict = defer(judge)(rules.learner, context, [defer(_stages.census_of)(s) for s in shards])
    if not rules.lasting:
        return Catalogue(commons, shards, refused, verdict)
    commons = _learned(site, rules, commons, state, drafts)
    notices = [defer(_report.fit_notices)(own, commons) for own in shards]
    return _settled(site, Catalogue(commons, shards, refused, verdict, notices))


def update(
    site: Site, rules: Rules, old: Catalogue, readings: list[Any], X: list[Any], refit: Any
) -> Catalogue:
    if refit is True:
        return fit(site, rules, replace(old.commons, state=None), readings, X, old.shards)
    defer = site.defer
    learner = rules.learner
    context = old.commons.context
    commons, drafts, refused = _drafts(site, rules, old, readings, X, bool(refit))
    if refit:
        commons, drafts, refused = site.keep(commons, drafts, refused)
        batches = [defer(_stages.batch_of)(draft) for draft in drafts]
        state = learner.relearn(old.commons.state, context, batches, site.stepwise)
        supports = old.commons.supports  # a kind of series that was new still has no search
        commons = defer(_with_supports)(_learned(site, rules, commons, state, drafts), supports)
    roles = [
        defer(_stages.roles_of)(*pair, commons, bool(refit))
        for pair in zip(old.shards, drafts, strict=True)
    ]
    strangers = [defer(_stages.strangers_of)(*pair) for pair in zip(drafts, roles, strict=True)]
    commons, drafts, refused, roles, strangers = site.keep(
        commons, drafts, refused, roles, strangers
    )
    other = None
    if any(site.get([defer(bool)(own) for own in strangers])[0]):
        other = learn(learner, context, strangers, site.stepwise)
    shards = [
        defer(_stages.refresh_part)(rules, *own, commons, other, bool(refit), len(drafts))
        for own in zip(old.shards, drafts, roles, strict=True)
    ]
    news = defer(gathered)([defer(_stages.news_of)(own) for own in shards])
    shards = [defer(_stages.follow)(own, news) for own in shards]
    notices = [
        defer(_report.update_notices)(*pair, commons)
        for pair in zip(old.shards, shards, strict=True)
    ]
    return _settled(site, Catalogue(commons, shards, refused, None, notices))


def _with_supports(commons: Commons, supports: tuple[int, ...]) -> Commons:
    return replace(commons, supports=tuple(own for own in supports if own in commons.supports))


def _settled(site: Site, found: Catalogue) -> Catalogue:
    """The shards stay where they are, and the rest comes here."""
    commons, shards, *rest = site.keep(*found)
    commons, *rest = site.get(commons, *rest)
    return Catalogue(commons, shards, *rest)
