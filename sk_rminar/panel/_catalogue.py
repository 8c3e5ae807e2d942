"""The fitted state of a ``PanelForecaster``."""

from dataclasses import dataclass, field, replace
from operator import attrgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._data.ids import first_id
from sk_rminar._fit.backend import Handle
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._frames import FrameBackend, backend_for
from sk_rminar.panel._groups import Groups
from sk_rminar.panel._reading import SkipReasons


@dataclass(frozen=True, eq=False)
class Catalogue:
    """It is never edited: an update makes a new one."""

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

    def retire(self, ids: pd.Index) -> Self:
        """Mark these series as retired from the catalogue's present on."""
        if len(unknown := ids[~ids.isin(self.ids)]):
            raise ValueError(
                f"The model does not have {len(unknown):,} of these ids (first "
                f"{first_id(unknown)!r}). Check their spelling and type."
            )
        parts = self.backend.map(_retire, self.fitted.parts, ids=ids, latest=self.shared.latest)
        return self.with_parts(parts)

    def with_parts(self, parts: list[Handle]) -> Self:
        """Compute these parts, and keep them in place of the present ones."""
        parts = list(self.backend.persist(*parts))
        return replace(self, fitted=replace(self.fitted, parts=parts))

    def with_groups(self, groups: Groups) -> Self:
        peers: Any = self.shared.peers
        return replace(self, shared=replace(self.shared, peers=replace(peers, groups=groups)))

    def map(self, function: Any, *others: Any, **shared: Any) -> list[Any]:
        """Call the function on each part that has series, and bring the results here."""
        tasks = self.backend.map(function, self.fitted.parts, *others, **shared)
        return [result for result in self.backend.compute(*tasks) if result is not None]

    @property
    def ids(self) -> pd.Index:
        first, *rest = self.map(attrgetter("panel.labels"))
        return first.append(rest)

    @property
    def attributes(self) -> pd.DataFrame:
        """The static columns, with a row for each id."""
        groups = self.shared.groups
        known = groups.attributes if groups else pd.DataFrame(columns=self.config.static_cols)
        return known.reindex(self.ids)


def _retire(part: Part, ids: pd.Index, latest: int) -> Part:
    history = part.history
    is_new = part.panel.labels.isin(ids) & ~history.retired
    retired_at = np.where(is_new, latest, history.retirement)
    return replace(part, history=replace(history, retired_at=retired_at))
