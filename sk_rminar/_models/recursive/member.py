"""A recursive model as a member of an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.outliers import Outliers, without_outliers
from sk_rminar._fit.ensemble import RobustMember, Upper
from sk_rminar._forecast.mixture import Partition, WeightedForecast
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import explain_impossible, impossible_inputs
from sk_rminar._models.recursive.forecasting.correction import corrected_forecast, find_shifts
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._spec.effects import CalendarEffect

_MAX_LAG_FOR_ROOTS = 64  # beyond it the eigenvalues would cost more than the fit
_EXPLOSIVE = (
    "the coefficients sum to 1 or more, or are otherwise explosive. That is a valid model, but its "
    "mean forecast grows without bound: prefer quantiles at long horizons."
)
_REFUTED = (
    "the coefficients sum to 1 or more, or are otherwise explosive, but the data do not bear that out. "
    "Forecasts use estimates that a few extreme steps sway less."
)
_BELOW_ONE = (
    "the mean is below 1, the least that a multiplicative model has, so its estimates do not describe "
    "the data. Prefer an additive model."
)


class CandidateScore(NamedTuple):
    """How one candidate did in a search."""

    params: dict[str, Any]
    score: float  # summed over the series that could have it
    n_series: int
    n_chosen: int


@dataclass(frozen=True, eq=False)
class Choice:
    """The forecaster's parameters that a search chose, and what it tried."""

    params: dict[str, Any]
    records: tuple[CandidateScore, ...] = ()


@dataclass(frozen=True, eq=False)
class RecursiveMember(RobustMember):
    """A recursive fit of some series. It keeps no state, and reads the history at each forecast."""

    fit: Fitted
    choice: Choice | None = None

    def forecast(self, request: Request, upper: Upper) -> Predictive:
        forecast = RecursivePredictive(request, self.robust or self.fit)
        if self.robust is None:
            return forecast
        found = self.screen(request)
        if not len(found.window):
            return _following_shifts(forecast)
        screened = _following_shifts(_without(forecast, found))
        return _partition(forecast, np.unique(found.window), screened, _following_shifts)

    @property
    def is_volatile(self) -> bool:
        return self.fit.spec.variance.garch

    @property
    def needs_every_step(self) -> bool:
        return self.fit.spec.regressors.inner

    @property
    def calendar_effects(self) -> tuple[CalendarEffect, ...]:
        return self.fit.spec.effects

    def troubles(self) -> dict[str, Array]:
        fit = self.fit
        has_base = fit.spec.dynamics.multiplicative and not fit.method.pooled
        grows = explosive(fit)
        still_grows = explosive(self.robust) if self.robust and grows.any() else grows
        flags = {
            _EXPLOSIVE: grows & still_grows,
            _REFUTED: grows & ~still_grows,
            _BELOW_ONE: fit.modelled & (fit.mean < 1) & has_base,
        }
        for number, name in enumerate(fit.spec.regressors.names, 1):
            text = f"the regressor {name!r} is constant or collinear with others, so it has no effect of its own."
            # A flag for closed days is also dropped in the end, once its days have no weight left.
            is_idle = fit.theta[:, fit.spec.layout.regressors][:, number - 1] == 0
            flags[text] = (fit.dropped == number) & is_idle
        return flags

    def missing_law(self) -> tuple[Array, str, bool] | None:
        fit = self.fit
        if fit.spec.observation.sampler != "structural":
            return None
        missing = fit.modelled & fit.is_integer & impossible_inputs(fit).any(axis=1)
        if not missing.any():
            return None
        cause = explain_impossible(fit, int(missing.argmax()))
        return missing, cause, fit.spec.dynamics.operator == "product"


def _partition(
    forecast: RecursivePredictive,
    cases: Array,
    own: Predictive,
    finish: Callable[[RecursivePredictive], Predictive] = lambda rest: rest,
) -> Predictive:
    """Give these cases their ``own`` forecast, and ``finish`` that of the others."""
    parts = [WeightedForecast(cases, np.ones(len(cases)), own)]
    if len(others := np.setdiff1d(np.arange(len(forecast.request)), cases)):
        parts.append(WeightedForecast(others, np.ones(len(others)), finish(forecast.take(others))))
    return Partition(forecast.request, parts)


def _following_shifts(forecast: RecursivePredictive) -> Predictive:
    """Correct the intercepts of the cases that need it. Each is then a series of its own."""
    request = forecast.request
    cases, shifts = find_shifts(forecast.fit, request)
    if not len(cases):
        return forecast
    own = _copied(request, cases, request.owner[cases], np.arange(len(cases)))
    plain = forecast.fit.take(request.owner[cases])
    return _partition(forecast, cases, corrected_forecast(plain, own, shifts))


def _copied(request: Request, cases: Array, series: Array, owner: Array) -> Request:
    """These cases, over copies of these series."""
    return replace(
        request,
        batch=request.batch.take(series),
        owner=owner,
        known=request.known[cases],
        steps=request.steps[cases],
        future=None if request.future is None else request.future[series],
    )


def _without(forecast: RecursivePredictive, found: Outliers) -> RecursivePredictive:
    """The forecast of the cases that have these points, with the points unknown.

    Cases of one series can differ in those, so each run of like cases gets a copy of the series.
    """
    request = forecast.request
    cases, first = np.unique(found.window, return_index=True)
    owner = request.owner[cases]
    positions = np.split(found.position, first[1:])
    keys = [(series, *own) for series, own in zip(owner, positions, strict=True)]
    is_new = np.array([True, *(a != b for a, b in pairwise(keys))])
    copy = np.cumsum(is_new) - 1
    series = owner[is_new]
    points = Outliers(copy[np.searchsorted(cases, found.window)], found.position)
    copied = _copied(request, cases, series, copy)
    screened = replace(copied, batch=without_outliers(copied.batch, points))
    return RecursivePredictive(screened, forecast.fit.take(series))


def explosive(fit: Fitted) -> Array:
    """Whether each series' mean forecast grows without bound."""
    dynamics = fit.spec.dynamics
    coefs = fit.theta[:, 1 : fit.spec.n_dynamic]
    # Their coefficients sum to at most 1, and at 1 the level holds.
    if dynamics.drifting or fit.method.pooled:
        return np.zeros(len(fit), dtype=bool)
    rises = fit.theta[:, 0] + dynamics.base != 0
    grows = (fit.persistence > 1 + 1e-9) | ((fit.persistence >= 1 - 1e-9) & rises)
    lags = np.array(dynamics.lags + dynamics.feedback, dtype=int)
    suspect = np.flatnonzero(~grows & (coefs < 0).any(axis=1) & (np.abs(coefs).sum(axis=1) > 1))
    if len(suspect) and lags.max() <= _MAX_LAG_FOR_ROOTS:
        companion = np.tile(np.eye(lags.max(), k=-1), (len(suspect), 1, 1))
        companion[:, 0] = coefs[suspect] @ np.eye(lags.max())[lags - 1]
        grows[suspect] = np.abs(np.linalg.eigvals(companion)).max(axis=1) > 1 + 1e-9
    return grows
