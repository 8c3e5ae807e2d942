"""Some series of a panel, in memory, with their fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._data.history import History
from sk_rminar._data.outliers import Outliers
from sk_rminar._data.panel import Panel
from sk_rminar._fit.ensemble import Ensemble
from sk_rminar._forecast.predictive import Predictive, Request

Tabulate = Callable[[Any, Batch], pd.DataFrame]  # a row for each series of a member's fit


@dataclass(frozen=True, eq=False)
class Part:
    history: History
    ensemble: Ensemble
    seed: int
    late: Array  # by series, whether it came after the shared state was learned
    earlier: Panel | None = None  # the sample, if the history has moved on and inference needs it
    recent_scores: Array | None = None  # by series, the normal scores of its last new values

    @property
    def panel(self) -> Panel:
        """The data up to now."""
        return self.history.panel

    @property
    def sample(self) -> Panel:
        """The data that the estimates came from."""
        return self.earlier or self.panel

    def forecast(
        self, ahead: Array, future: Array | None = None, n_jobs: int | None = None
    ) -> Predictive:
        """``ahead`` has the steps of each instance, counted from its own end."""
        steps = self.panel.per_series(ahead)
        return self.ensemble.forecast(
            Request.from_ends(self.panel.batch, steps, future, self.seed, n_jobs)
        )

    def with_cache(self, n_parts: int, n_jobs: int | None) -> Self:
        """Precompute what forecasts reuse, if a panel of so many such parts can afford it."""
        batch = self.panel.batch
        ensemble = self.ensemble.map(lambda member: member.with_cache(batch, n_parts, n_jobs))
        return replace(self, ensemble=ensemble)

    def position(self, series: Any) -> int:
        """The row of the series with this label, which a lone series does not need."""
        labels = self.panel.labels
        if series is None and len(labels) > 1:
            raise ValueError(
                f"This is for one series of the {len(labels):,}. Name it, as in series={labels[0]!r}."
            )
        if isinstance(series, list | np.ndarray | pd.Index):
            raise TypeError(f"series must be one label, as in series={labels[0]!r}.")
        place = 0 if series is None else labels.get_indexer([series])[0]
        if place < 0:
            raise ValueError(f"There is no series {series!r}. The first is {labels[0]!r}.")
        return int(place)

    def table(self, tabulate: Tabulate, kind: type) -> pd.DataFrame:
        """A row for each series, from the members of one class and their samples."""
        batch = self.sample.batch
        tables = [
            tabulate(member.fit, batch.take(member.rows)).set_axis(member.rows)
            for member in self.ensemble.of_kind(kind).members
        ]
        return pd.concat(tables).sort_index().set_axis(self.sample.labels)

    @cached_property
    def outliers(self) -> Outliers:
        """The lone outliers of the data up to now."""
        return self.ensemble.outliers(self.panel.batch)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """Slow results of inference, which are computed when they are first read."""
        return {}

    def check_support(self, panel: Panel) -> None:
        """Refuse a later history that these estimates cannot forecast from."""
        if len(panel.first) > len(self.panel.first):
            raise ValueError("y has series that the fit has not seen. Use update_params=True.")
        batch = panel.batch
        for row in np.flatnonzero(self.ensemble.leaves_support(batch))[:1]:
            points = batch.take(np.full(batch.length[row], row))
            points = points.window(np.arange(len(points)), np.ones_like(points.start))
            outside = self.ensemble.leaves_support(points, np.full(len(points), row))
            raise ValueError(
                f"y has a value ({panel.value_at(points.start[outside][-1])}) outside the support that the "
                "model was fitted on. Use update_params=True, or fit with a wider support."
            )
