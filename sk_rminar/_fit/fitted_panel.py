"""A panel with its fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._fit import report
from sk_rminar._fit.learner import Learner, run
from sk_rminar._fit.members import Members, by_series, forecast, member_of, updated
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.fitting.covariance import parameter_covariance, parameter_errors
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.inference.diagnostics import likelihood


def fitted_supports(members: Members) -> tuple[Array, Array]:
    """By series, whether its model's values are not negative, and whether they are whole."""
    return by_series(members, lambda fit: fit.non_negative), by_series(
        members, lambda fit: fit.is_integer
    )


def leaves_support(batch: Batch, non_negative: Array, is_integer: Array) -> Array:
    """The windows that hold values which a model of these supports cannot have."""
    facts = series_stats(batch)
    return (non_negative & facts.signed) | (is_integer & ~facts.is_integer)


@dataclass(frozen=True, eq=False)
class FittedPanel:
    """``panel`` is the data up to now, and ``sample`` the data that the estimates came from."""

    panel: Panel
    sample: Panel
    members: Members
    seed: int

    @classmethod
    def fit(cls, learner: Learner, panel: Panel, seed: int) -> "FittedPanel":
        members = run(learner, panel)
        report.warn_about_fit(members, None if panel.is_single else panel.labels)
        return cls(panel, panel, members, seed)

    def update(self, panel: Panel) -> "FittedPanel":
        """The same estimates, forecasting from a longer or revised history."""
        if len(panel.first) > len(self.panel.first):
            raise ValueError("y has series that the fit has not seen. Use update_params=True.")
        batch = panel.batch
        members = self.members
        non_negative, is_integer = fitted_supports(members)
        for i in np.flatnonzero(leaves_support(batch, non_negative, is_integer))[:1]:
            values = batch.values[batch.start[i] : batch.stop[i]]
            outside = (non_negative[i] & (values < 0)) | (
                is_integer[i] & (values > np.floor(values))
            )
            at = batch.start[i] + np.flatnonzero(outside)[-1]
            raise ValueError(
                f"y has a value ({panel.value_at(at)}) outside the support that the model was fitted on. "
                "Use update_params=True, or fit with a wider support."
            )
        old = self.panel.batch
        return replace(self, panel=panel, members=updated(members, old, batch))

    def forecast(
        self, ahead: Array, future: Array | None = None, n_jobs: int | None = None
    ) -> Predictive:
        """``ahead`` has the steps of each instance, counted from its own end."""
        steps = self.panel.per_series(ahead)
        return forecast(
            self.members, Request.from_ends(self.panel.batch, steps, future, self.seed, n_jobs)
        )

    def check_laws(self) -> None:
        report.check_laws(self.members, self.panel.is_single)

    def position(self, series: Any) -> int:
        labels = self.panel.labels
        if series is None and len(labels) > 1:
            raise ValueError(
                f"This is for one series of the {len(labels):,}. Name it, as in series={labels[0]!r}."
            )
        place = 0 if series is None else labels.get_indexer([series])[0]
        if place < 0:
            raise ValueError(f"There is no series {series!r}. The first is {labels[0]!r}.")
        return int(place)

    def one(self, series: Any) -> tuple[Fitted, Batch]:
        """The fit of the named series, and its sample."""
        member = member_of(self.members, self.position(series))
        return member.fit, self.sample.batch.take(member.rows)

    def table(self, each: Callable[[Any, Batch], pd.DataFrame]) -> pd.DataFrame:
        """A row per series, from each member's own columns."""
        batch = self.sample.batch
        parts = [each(m.fit, batch.take(m.rows)).set_axis(m.rows) for m in self.members]
        return pd.concat(parts).sort_index().set_axis(self.sample.labels)

    @property
    def params(self) -> pd.DataFrame:
        return self.table(lambda fit, _: pd.DataFrame(fit.params, columns=fit.spec.names))

    @cached_property
    def stderr(self) -> pd.DataFrame:
        return self.table(
            lambda fit, batch: pd.DataFrame(parameter_errors(fit, batch), columns=fit.spec.names)
        )

    @cached_property
    def likelihood(self) -> pd.DataFrame:
        return self.table(likelihood)

    def covariance(self, series: Any) -> pd.DataFrame:
        """Of the named series' parameters. Pooled ones rest on the whole sample."""
        fit, batch = self.one(series)
        row = 0
        if fit.method.pooled:
            member = next(m for m in self.members if self.position(series) in m.rows)
            fit = member.fit
            batch = self.sample.batch.take(member.rows)
            row = int(np.searchsorted(member.rows, self.position(series)))
        return pd.DataFrame(parameter_covariance(fit, batch)[row], fit.spec.names, fit.spec.names)
