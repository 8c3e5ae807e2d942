"""A fitted catalogue, and how rows become one or update one."""

from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._data.batch import series_stats
from sk_rminar._data.history import History
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._progress import progress
from sk_rminar.panel import _histories, _traits
from sk_rminar.panel._borrowing import Peers
from sk_rminar.panel._columns import dormant, with_attributes, with_encoder
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._frames import FrameBackend
from sk_rminar.panel._input import ParsedInput, backend_for
from sk_rminar.panel._reading import SkipReasons
from sk_rminar.panel._refit import plan_refit


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The fitted state of a ``PanelForecaster``. An update makes a new one."""

    config: PanelConfig
    shared: SharedState
    fitted: FittedPanel
    skipped: SkipReasons = field(default_factory=dict)  # until they have rows that can be used
    # Of a model in a folder: in the head, the files of the parts; in one of those, none.
    part_files: tuple[str, ...] | None = None
    folder: Path | None = None  # that the tasks of its parts read
    alerts: pd.DataFrame | None = None  # of the last update, if it had any

    @property
    def backend(self) -> FrameBackend:
        return backend_for(self.config.on_dask, len(self.fitted.parts))

    @classmethod
    def fit(
        cls, source: ParsedInput, now: int | None = None, old: list[Handle] | None = None
    ) -> Self:
        """Fit the source's rows, after the histories of the ``old`` parts if there are any."""
        backend = source.backend
        config = source.config
        with progress(2, "Fitting") as bar:
            shared, histories, refused = _read_histories(source, old, now, impute_all=bool(old))
            bar.update()
            fitted = FittedPanel.fit(config.learner, histories, source.seed, backend)[0]
            shared = _with_peers(source, shared, histories)
            shared, fitted = _with_groups(source, shared, fitted)
            fitted = fitted.with_caches(config.reader.n_jobs, backend)
        if source.constants:
            shared = replace(shared, dormant=dormant(source.constants))
        return cls(config, shared, fitted, refused)

    def update(self, source: ParsedInput, refit: bool | str, now: int | None = None) -> Self:
        """Take in the source's rows. The result's ``skipped`` are those of this update alone."""
        source = source._replace(shared=self.shared)
        backend = source.backend
        old = self.fitted.parts
        if refit is True:
            return replace(self.fit(source, now, old), folder=self.folder)
        shared, histories, refused = _read_histories(source, old, now, impute_all=bool(refit))
        if refit:
            shared = _with_peers(source, shared, histories)
            # A support that was new since the search still has none.
            shared = replace(
                shared, supports=tuple(set(shared.supports) & set(self.shared.supports))
            )
        plans = backend.map(
            plan_refit, histories, old, supports=shared.supports, reestimate=bool(refit)
        )
        plans = list(backend.persist(*plans))
        fitted = self.fitted.update(self.config.learner, histories, plans, bool(refit), backend)
        shared, fitted = _with_groups(source, shared, fitted, None if refit else plans)
        fitted = fitted.with_caches(self.config.reader.n_jobs, backend)
        return type(self)(self.config, shared, fitted, refused, folder=self.folder)

    def extended(self, source: ParsedInput) -> Self:
        """Make room for the regressors that an update is the first to have. Then it must be refitted."""
        shared: SharedState = source.shared
        parts = self.fitted.parts
        if shared.encoder is not self.shared.encoder:
            parts = self.backend.map(
                with_encoder, parts, encoder=shared.encoder, dormant=shared.dormant
            )
        left = {
            name: own for name, own in shared.dormant.items() if name not in shared.encoder.levels
        }
        fitted = replace(self.fitted, parts=parts)
        return replace(
            self, config=source.config, shared=replace(shared, dormant=left), fitted=fitted
        )

    def retire(self, ids: pd.Index) -> Self:
        """Mark these series as retired from the catalogue's present on."""
        if len(unknown := ids[~ids.isin(self.ids)]):
            raise ValueError(
                f"The model does not have {len(unknown):,} of these ids (first "
                f"{unknown[:1].tolist()[0]!r}). Check their spelling and type."
            )
        parts = self.backend.map(_retire, self.fitted.parts, ids=ids, latest=self.shared.latest)
        return self.with_parts(parts)

    def with_parts(self, parts: list[Handle]) -> Self:
        """Compute these parts, and keep them in place of the present ones."""
        parts = list(self.backend.persist(*parts))
        return replace(self, fitted=replace(self.fitted, parts=parts))

    def map(self, function: Any, *others: Any, **shared: Any) -> list[Any]:
        """Call the function on each part that has series, and bring the results here."""
        results = self.backend.compute(
            *self.backend.map(function, self.fitted.parts, *others, **shared)
        )
        return [result for result in results if result is not None]

    @property
    def ids(self) -> pd.Index:
        first, *rest = self.map(attrgetter("panel.labels"))
        return first.append(rest)

    @property
    def attributes(self) -> pd.DataFrame:
        """The static columns, with a row for each id."""
        groups = getattr(self.shared.peers, "groups", None)
        known = groups.attributes if groups else pd.DataFrame(columns=self.config.static_cols)
        return known.reindex(self.ids)


def _retire(part: Part, ids: pd.Index, latest: int) -> Part:
    history = part.history
    is_new = part.panel.labels.isin(ids) & ~history.retired
    retired_at = np.where(is_new, latest, history.retirement)
    return replace(part, history=replace(history, retired_at=retired_at))


def _read_histories(
    source: ParsedInput, old: list[Handle] | None, now: int | None, impute_all: bool
) -> tuple[SharedState, list[Handle], SkipReasons]:
    """Merge the new rows into each part's history and complete it, on the backend."""
    backend = source.backend
    config = source.config
    shared, pending, refused = _histories.merge_parts(
        backend, config, source.shared, source.readings, old, now
    )
    pending = backend.map(_histories.up_to_date, pending, shared=shared, config=config)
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
    described = source.backend.compute(
        *source.backend.map(_describe, histories, config=source.config)
    )
    supports, peers = zip(*filter(None, described), strict=True)
    joined = replace(Peers.join(peers), groups=getattr(shared.peers, "groups", None))
    return replace(shared, supports=tuple(sorted(set().union(*supports))), peers=joined)


def _with_groups(
    source: ParsedInput, shared: SharedState, fitted: FittedPanel, plans: list[Handle] | None = None
) -> tuple[SharedState, FittedPanel]:
    """Take in the source's attributes, and shrink the effects toward those of the items' groups.

    The groups are learned again, unless there are ``plans`` of an update that keeps the estimates.
    """
    backend = source.backend
    config = source.config
    peers: Any = shared.peers
    groups: Any = getattr(peers, "groups", None)
    if groups is None and source.attributes is None:
        return shared, fitted
    known = groups.attributes if groups else pd.DataFrame(columns=config.static_cols)
    attributes = with_attributes(known, source.attributes)
    if plans is None:
        likes = groups.likes if groups else {}
        groups = _traits.learn_groups(backend, config, shared, fitted, attributes)
        groups = _traits.with_likes(groups, likes, backend, config, shared, fitted)
    groups = replace(groups, attributes=attributes)
    shared = replace(shared, peers=replace(peers, groups=groups))
    if not (groups.inputs and len(groups.inputs.directions)):
        return shared, fitted
    options = {"groups": groups, "n_jobs": config.reader.n_jobs}
    parts = backend.map(
        _traits.share_effects, fitted.parts, plans or [None] * len(fitted.parts), **options
    )
    fitted = replace(fitted, parts=parts)
    return shared, fitted if plans else fitted.with_parts(parts, backend)
