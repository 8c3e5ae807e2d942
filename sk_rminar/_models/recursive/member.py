"""A recursive model as a member of an ensemble."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._fit.ensemble import Member, Upper
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import explain_impossible, impossible_inputs
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._spec.effects import CalendarEffect

_MAX_LAG_FOR_ROOTS = 64  # beyond it the eigenvalues would cost more than the fit
_EXPLOSIVE = (
    "the coefficients sum to 1 or more, or are otherwise explosive. That is a valid model, but its "
    "mean forecast grows without bound: prefer quantiles at long horizons."
)
_BELOW_ONE = "the mean is below 1, the least that a multiplicative model can forecast. Use an additive model."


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
class RecursiveMember(Member):
    """A recursive fit of some series. It keeps no state, and reads the history at each forecast."""

    fit: Fitted
    choice: Choice | None = None

    def forecast(self, request: Request, upper: Upper) -> Predictive:
        return RecursivePredictive(request, self.fit)

    @property
    def needs_every_step(self) -> bool:
        return self.fit.spec.regressors.inner

    @property
    def calendar_effects(self) -> tuple[CalendarEffect, ...]:
        return self.fit.spec.effects

    def troubles(self) -> dict[str, Array]:
        fit = self.fit
        has_base = fit.spec.dynamics.multiplicative and not fit.method.pooled
        flags = {_EXPLOSIVE: explosive(fit), _BELOW_ONE: fit.modelled & (fit.mean < 1) & has_base}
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
