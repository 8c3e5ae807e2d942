"""How rows become a catalogue, or update one."""

from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import series_stats
from sk_rminar._data.history import History, silence_floor
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._progress import progress
from sk_rminar._warnings import warn
from sk_rminar.panel import _histories, _pauses, _report, _traits
from sk_rminar.panel._alerts import with_alerts
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._columns import dormant, with_encoder
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._input import ParsedInput, read_update
from sk_rminar.panel._peers import Peers
from sk_rminar.panel._pending import PendingHistory
from sk_rminar.panel._reading import SkipReasons
from sk_rminar.panel._refit import plan_refit
from sk_rminar.panel._results import with_new_ids
from sk_rminar.panel._strays import without_strays


def fit(
    source: ParsedInput, seed: int, now: int | None = None, old: list[Handle] | None = None
) -> Catalogue:
    """Fit the source's rows, after the histories of the ``old`` parts if there are any."""
    new = _fit(source, seed, now, old, np.zeros(0, np.int64))
    # Earlier closures stay zeros, from which the days that are closed each year are learned.
    since = new.shared.latest + 1 - silence_floor(new.shared.calendar)
    closed = _pauses.find_closures(new, since)
    return _fit(source, seed, now, old, closed) if len(closed) else new


def _fit(
    source: ParsedInput, seed: int, now: int | None, old: list[Handle] | None, closed: Array
) -> Catalogue:
    with progress(2, "Fitting") as bar:
        shared, histories, refused = _read_histories(source, old, now, bool(old), closed)
        bar.update()
        backend = source.backend
        samples = backend.persist(*backend.map(without_strays, histories))
        fitted = FittedPanel.fit(source.config.learner, samples, seed, backend)[0]
        fitted = replace(fitted, parts=backend.map(_with_history, fitted.parts, histories))
        shared = _with_peers(source, shared, histories)
        if source.constants:
            shared = replace(shared, dormant=dormant(source.constants))
        return _finished(Catalogue(source.config, shared, fitted, refused), source.attributes)


def update(
    old: Catalogue, source: ParsedInput, refit: bool | str, now: int | None = None
) -> Catalogue:
    """Take in the source's rows. The result's ``skipped`` are those of this update alone."""
    source = source._replace(shared=old.shared)
    if refit is True:
        return replace(fit(source, old.fitted.seed, now, old.fitted.parts), folder=old.folder)
    source = source._replace(readings=list(source.backend.persist(*source.readings)))
    closed, since = _pauses.still_closed(old, source, bool(refit))
    new = _update(old, source, bool(refit), now, closed)
    found = _pauses.find_closures(new, since)
    return _update(old, source, bool(refit), now, np.union1d(closed, found)) if len(found) else new


def _update(
    old: Catalogue, source: ParsedInput, reestimate: bool, now: int | None, closed: Array
) -> Catalogue:
    backend = source.backend
    parts = old.fitted.parts
    shared, histories, refused = _read_histories(source, parts, now, reestimate, closed)
    if reestimate:
        shared = _with_peers(source, shared, histories)
        # A support that was new since the search still has none.
        shared = replace(shared, supports=tuple(set(shared.supports) & set(old.shared.supports)))
    plans = backend.map(
        plan_refit, histories, parts, supports=shared.supports, reestimate=reestimate
    )
    plans = list(backend.persist(*plans))
    samples = backend.persist(*backend.map(without_strays, histories)) if reestimate else histories
    fitted = old.fitted.update(old.config.learner, samples, plans, reestimate, backend)
    fitted = replace(fitted, parts=backend.map(_with_history, fitted.parts, histories))
    new = Catalogue(old.config, shared, fitted, refused, folder=old.folder)
    return _finished(new, source.attributes, None if reestimate else plans)


def _with_history(part: Part, history: History) -> Part:
    return replace(part, history=history)


def update_from_frame(old: Catalogue, frame: Any, X: Any, refit: bool | str) -> Catalogue:
    """Take in a user's rows, with their alerts and warnings."""
    source = read_update(old, frame, X)
    if source.shared.encoder is not old.shared.encoder:
        added = " and ".join(source.shared.encoder.additions(old.shared.encoder))
        warn(f"These rows are the first to vary {added}, so the catalogue was fitted again.")
        refit = True
    new = update(_extended(old, source), source, refit)
    _pauses.check_pauses(old, source, new)
    _pauses.warn_about_closures(new, old)
    new = with_alerts(new, old)
    context = {"shared": new.shared, "config": new.config}
    if refit is True:
        notices = new.map(_report.fit_notices, **context)
    else:
        notices = new.map(_report.update_notices, old.fitted.parts, **context)
    _report.warn_about(notices, new.skipped)
    _report.warn_about(new.map(_report.regressor_notices, old.fitted.parts), {}, "")
    ids = new.ids
    is_held = pd.Index(list(old.skipped), tupleize_cols=False).isin(ids)
    still_skipped = dict(compress(old.skipped.items(), ~is_held))
    config = replace(new.config, ids=with_new_ids(new.config.ids, ids))
    return replace(new, config=config, skipped=still_skipped | new.skipped)


def _extended(old: Catalogue, source: ParsedInput) -> Catalogue:
    """Make room for the regressors that an update is the first to have. Then it must be refitted."""
    shared: SharedState = source.shared
    encoder = shared.encoder
    parts = old.fitted.parts
    if encoder is not old.shared.encoder:
        parts = old.backend.map(with_encoder, parts, encoder=encoder, dormant=shared.dormant)
    left = {name: own for name, own in shared.dormant.items() if name not in encoder.levels}
    fitted = replace(old.fitted, parts=parts)
    return replace(old, config=source.config, shared=replace(shared, dormant=left), fitted=fitted)


def _read_histories(
    source: ParsedInput,
    old: list[Handle] | None,
    now: int | None,
    impute_all: bool,
    closed: Array,
) -> tuple[SharedState, list[Handle], SkipReasons]:
    """Merge the new rows into each part's history and complete it, with the ``closed`` steps unknown."""
    backend = source.backend
    config = source.config
    shared, pending, refused = _histories.merge_parts(source, old, now)
    latest = backend.submit(attrgetter("latest"), shared)
    pending = backend.map(PendingHistory.until, pending, latest=latest, gaps=config.reader.gaps)
    if old:
        pending = backend.map(PendingHistory.reopened, pending, but=closed)
    if len(closed):
        pending = backend.map(PendingHistory.closed_at, pending, steps=closed)
    if config.infers_sign:
        excess = backend.reduce(sum, backend.map(PendingHistory.excess_signed, pending))
        pending = backend.map(
            PendingHistory.with_few_returns_clipped, pending, excess_signed=excess
        )
    histories = backend.map(
        _histories.complete, pending, source.X, config=config, impute_all=impute_all
    )
    shared, histories, refused = backend.persist(shared, histories, refused)
    shared, refused, _ = backend.compute(shared, refused, backend.map(bool, histories))
    return shared, histories, refused


def _describe(history: History, config: PanelConfig) -> tuple[set[int], Peers]:
    batch = history.panel.batch
    peers = Peers.of(batch, config.period(history.panel.calendar), config.exposure)
    return set(series_stats(batch).support.tolist()), peers


def _with_peers(source: ParsedInput, shared: SharedState, histories: list[Handle]) -> SharedState:
    """Note the supports of the series that are learned from, and what new items can borrow."""
    described = source.backend.map(_describe, histories, config=source.config)
    supports, peers = zip(*filter(None, source.backend.compute(*described)), strict=True)
    joined = replace(Peers.join(peers), groups=shared.groups)
    return replace(shared, supports=tuple(sorted(set().union(*supports))), peers=joined)


def _finished(
    catalogue: Catalogue, attributes: pd.DataFrame | None, plans: list[Handle] | None = None
) -> Catalogue:
    """Take in any attributes, and make the fit ready to be kept."""
    if catalogue.shared.groups or attributes is not None:
        catalogue = _traits.with_groups(catalogue, attributes, plans)
    fitted = catalogue.fitted.with_caches(catalogue.config.reader.n_jobs, catalogue.backend)
    return replace(catalogue, fitted=fitted)
