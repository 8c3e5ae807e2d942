"""The fitted models that together forecast a batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.outliers import Outliers, find_outliers
from sk_rminar._forecast.bounded import BoundedPredictive
from sk_rminar._forecast.mixture import WeightedForecast, mix
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._spec.effects import CalendarEffect

# By the key of a statistic that series in several parts share, each part's sums.
SharedSums = dict[Hashable, list[Any]]
Upper = float | str | None  # the bound of counts: a number, or the name of a regressor


@dataclass(frozen=True, eq=False)
class Member(ABC):
    """One model, fitted to these increasing rows of a batch, with its weight in their forecasts.

    Every kind of ``fit`` has the arrays ``status``, ``non_negative``, ``is_integer`` and
    ``n_known``, by series, and ``take(rows)``.
    """

    rows: Array
    fit: Any
    weight: Array = field(default=None, kw_only=True)  # type: ignore[arg-type]  # 1 by default

    def __post_init__(self) -> None:
        if self.weight is None:
            object.__setattr__(self, "weight", np.ones(len(self.rows)))

    @abstractmethod
    def forecast(self, request: Request, upper: Upper) -> Predictive:
        """Answer a request whose batch has just these rows. The ensemble enforces the bound."""

    def credibility(self, request: Request, ensemble: "Ensemble") -> Array:
        """By case of a request to the ensemble, the share of its weight that it keeps."""
        return np.ones(len(request))

    @property
    def needs_every_step(self) -> bool:
        """Whether regressors feed a recursion, so that steps which are not forecast need them too."""
        return False

    @property
    def calendar_effects(self) -> Sequence[CalendarEffect]:
        return ()

    def troubles(self) -> dict[str, Array]:
        """By warning that is particular to this model, the series that it is true of."""
        return {}

    def outliers(self, batch: Batch, n_jobs: int | None = None) -> Outliers:
        """Find the lone outliers of a batch that has just its rows."""
        return self.outliers_in(batch, slice(None), n_jobs)

    def outliers_in(self, batch: Batch, owner: Array | slice, n_jobs: int | None) -> Outliers:
        """Find those that the data alone show, in windows of the series at the places ``owner``."""
        columns = [effect.columns for effect in self.calendar_effects]
        support = self.fit.non_negative[owner], self.fit.is_integer[owner]
        return find_outliers(batch, *support, columns, n_jobs, self.is_volatile)

    @property
    def is_volatile(self) -> bool:
        """Whether a signed series' large values are what moves the variance, and so no outliers."""
        return False

    @property
    def outlier_note(self) -> str:
        """What this model does with an outlier, for the user."""
        return "Forecasts discount such a value, unless the next ones confirm it or it becomes a habit."

    def missing_law(self) -> tuple[Array, str, bool] | None:
        """``(series, cause, fatal)``, if the law that was asked for does not exist for some."""
        return None

    def select(self, rows: Array) -> Self:
        """Keep just these of its rows."""
        if len(rows) == len(self.rows):
            return self
        places = np.searchsorted(self.rows, rows)
        return replace(self, rows=rows, fit=self.fit.take(places), weight=self.weight[places])

    # A model that holds more than estimates overrides these. Each takes the ensemble's whole batch.

    def partial_sums(self, batch: Batch) -> SharedSums:
        """What its series add to statistics of the whole panel."""
        return {}

    def apply_sums(self, old: Batch | None, new: Batch, sums: SharedSums) -> Self:
        """Follow a history that has grown or been revised, given the sums of every part."""
        return self

    def with_cache(self, batch: Batch, n_parts: int, n_jobs: int | None) -> Self:
        """Precompute what later forecasts reuse, if a panel of so many such parts can afford it."""
        return self

    def exclude_from_sums(self) -> Self:
        """Mark its series as having come after the shared state was learned."""
        return self


@dataclass(frozen=True, eq=False)
class RobustMember(Member):
    """A model whose reported ``fit`` takes every value as it is, while its forecasts resist outliers.

    They come from the ``robust`` estimates, and read outliers as unknown values. Without those
    estimates they take the fit and the history as they are.
    """

    robust: Any = field(default=None, kw_only=True)  # often ``fit`` itself

    @property
    def outlier_note(self) -> str:
        if self.robust is None:
            return "It moves this model's forecasts until the model is fitted again."
        return f"{super().outlier_note} Reported estimates include all that were in their sample."

    def select(self, rows: Array) -> Self:
        own = super().select(rows)
        if own is self or self.robust is None:
            return own
        if self.robust is self.fit:
            return replace(own, robust=own.fit)
        return replace(own, robust=self.robust.take(np.searchsorted(self.rows, rows)))

    def screen(self, request: Request) -> Outliers:
        """By case, the points that its forecast reads as unknown."""
        if self.robust is None:
            return Outliers.join([])
        return self.outliers_in(request.history, request.owner, request.n_jobs)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Members that cover each series at least once, with weights that add up to 1."""

    members: Sequence[Member]
    upper: Upper = None

    @classmethod
    def join(cls, rows: Sequence[Array], parts: Sequence["Ensemble"]) -> "Ensemble":
        """The ensemble of a batch, from those of some disjoint rows of it."""
        members = [
            replace(member, rows=places[member.rows])
            for places, part in zip(rows, parts, strict=True)
            for member in part.members
        ]
        return cls(members, parts[0].upper)

    def map(self, change: Callable[[Member], Member]) -> "Ensemble":
        return replace(self, members=[change(member) for member in self.members])

    def take(self, rows: Array) -> "Ensemble":
        """The ensemble of the batch that has just these increasing rows."""
        members = [
            replace(member.select(kept), rows=np.searchsorted(rows, kept))
            for member in self.members
            if len(kept := member.rows[np.isin(member.rows, rows)])
        ]
        return replace(self, members=members)

    def of_kind(self, kind: type) -> "Ensemble":
        """Its members of one class, each with all the weight."""
        members = [replace(m, weight=None) for m in self.members if isinstance(m, kind)]  # type: ignore[arg-type]
        return replace(self, members=members)

    def __len__(self) -> int:
        """The number of series."""
        return max((int(member.rows[-1]) + 1 for member in self.members), default=0)

    def by_series(self, each: Callable[[Any], Array]) -> Array:
        """Gather an array by series from the members' fits. A series' first member answers for it."""
        values = [each(member.fit) for member in self.members]
        if len(values) == 1:
            return values[0]
        rows = np.concatenate([member.rows for member in self.members])
        return np.concatenate(values)[np.unique(rows, return_index=True)[1]]

    def weight_of(self, kind: type) -> Array:
        """By series, the summed weight of its members of one class."""
        out = np.zeros(len(self))
        for member in self.members:
            out[member.rows] += member.weight * isinstance(member, kind)
        return out

    @property
    def status(self) -> Array:
        return self.by_series(lambda fit: fit.status)

    @property
    def n_known(self) -> Array:
        return self.by_series(lambda fit: fit.n_known)

    @property
    def needs_every_step(self) -> bool:
        return any(member.needs_every_step for member in self.members)

    def leaves_support(self, batch: Batch, owner: Array | slice = slice(None)) -> Array:
        """By window, whether it has a value that some member for its series ``owner`` cannot have."""
        non_negative, is_integer = np.zeros((2, len(self)), dtype=bool)
        for member in self.members:
            non_negative[member.rows] |= member.fit.non_negative
            is_integer[member.rows] |= member.fit.is_integer
        stats = series_stats(batch)
        return (non_negative[owner] & stats.signed) | (is_integer[owner] & ~stats.is_integer)

    def outliers(self, batch: Batch, n_jobs: int | None = None) -> Outliers:
        """The points that any member takes for lone outliers."""
        found = [(m.rows, m.outliers(batch.take(m.rows), n_jobs)) for m in self.members]
        return Outliers.join([(rows[own.window], own.position) for rows, own in found])

    def partial_sums(self, batch: Batch) -> SharedSums:
        return merge_sums([member.partial_sums(batch) for member in self.members])

    def apply_sums(self, old: Batch | None, new: Batch, sums: SharedSums) -> "Ensemble":
        return self.map(lambda member: member.apply_sums(old, new, sums))

    def case_weights(self, request: Request) -> list[tuple[Array, Array]]:
        """By member, the cases that it has weight in, and that weight.

        What a member loses in credibility goes to the series' next member.
        """
        found = []
        lost = np.zeros(len(request))
        for member in self.members:
            place = np.full(len(request.batch), -1)
            place[member.rows] = np.arange(len(member.rows))
            cases = np.flatnonzero(place[request.owner] >= 0)
            offered = member.weight[place[request.owner[cases]]] + lost[cases]
            cases = cases[offered > 0]
            offered = offered[offered > 0]
            own = request
            if len(cases) < len(request):
                by_case = {
                    name: getattr(request, name)[cases] for name in ("owner", "known", "steps")
                }
                own = replace(request, **by_case)
            weight = offered * member.credibility(own, self) if len(cases) else offered
            lost[cases] = offered - weight
            found.append((cases[weight > 0], weight[weight > 0]))
        return found

    def forecast(self, request: Request) -> Predictive:
        """A member without weight is not asked, so it costs nothing and cannot spoil the others."""
        batch = request.batch
        if len(request) and (request.known == batch.length[request.owner]).all():
            end = (batch.first_step[request.owner] + request.known + request.steps[:, -1]).max() - 1
            for effect in self.members[0].calendar_effects:
                effect.check_horizon(batch.context.calendar, int(end))
        parts = []
        for member, (cases, weight) in zip(self.members, self.case_weights(request), strict=True):
            if len(cases):
                is_all = (
                    len(cases) == len(request)
                    and np.bincount(request.owner, None, len(batch)).all()
                )
                series, own_request = (member.rows, request) if is_all else request.take(cases)
                forecast = member.select(series).forecast(own_request, self.upper)
                parts.append(WeightedForecast(cases, weight, forecast))
        return within(mix(request, parts), self.upper)


def within(forecast: Predictive, upper: Upper) -> Predictive:
    return forecast if upper is None else BoundedPredictive(forecast.request, forecast, upper)


def merge_sums(parts: Sequence[SharedSums]) -> SharedSums:
    merged: SharedSums = {}
    for part in parts:
        for key, sums in part.items():
            merged.setdefault(key, []).extend(sums)
    return merged
