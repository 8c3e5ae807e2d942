"""A recursive model that has its weight only while it agrees with the direct forecaster."""

from dataclasses import dataclass, replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._fit.ensemble import Ensemble, Upper
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.recursive.member import RecursiveMember

# The forecasts are compared at fixed steps, so that a weight does not depend on what is asked.
_STEPS = np.r_[1:13, 18, 24]
# Distances, in standard deviations, up to which the weight is kept in full, and from which it is
# lost.
_NEAR = 0.4
_FAR = 0.8
# Times those, for a model with most of the weight: after a burst a true one is rightly that far off.
_LEADER_TOLERANCE = 2.0
_RANGE = np.array([0.05, 0.95])  # half of it exceeds the standard deviation of any ordinary law
_TOLERANCE = 0.02  # of those quantiles, in standard deviations
_WIDTH_SHARE = 0.5  # of an excess of spread that counts: it is less well known than a mean
_ZERO_WEIGHT = 1.5  # of a lack of zeros, which the score that earns a weight hardly sees


def _zero_angle(law: Law) -> Array:
    """The chance of a zero, on the scale where its standard deviation is 1."""
    chance = np.exp(law.log_density(np.zeros(1))) * (law.non_negative & law.is_integer)
    return 2 * np.arcsin(np.sqrt(chance.clip(0, 1)))


def _describe(block: Predictive) -> Array:
    """By case: the mean and the standard deviation of each step, and last the next step's ``_zero_angle``."""
    law = block.law()
    # A rare, huge outcome inflates a variance, and would hide any gap.
    width = np.diff(law.quantiles(_RANGE, _TOLERANCE))[:, 0] + law.is_integer
    sd = np.minimum(np.sqrt(law.var), width / 2).reshape(block.steps.shape)
    next_step = law.take(np.arange(0, len(law), len(_STEPS)))
    return np.c_[block.mean(), sd, _zero_angle(next_step)]


@dataclass(frozen=True, eq=False)
class GuardedMember(RecursiveMember):
    """A weight is earned on past forecasts, which say nothing of a launch or a wild value since.

    A recursion follows those blindly, and the direct forecaster does not.
    """

    def forecast(self, request: Request, upper: Upper) -> Predictive:
        """A shift is left to the direct forecaster."""
        return super().forecast(replace(request, follows_shifts=False), upper)

    def troubles(self) -> dict[str, Array]:
        return {text: series & (self.weight > 0) for text, series in super().troubles().items()}

    def credibility(self, request: Request, ensemble: Ensemble) -> Array:
        """Falls with the gap between the two means, with any excess of its spread, and any lack of zeros."""
        # Rough forecasts come from many origins, and this would be most of their cost.
        if request.max_paths:
            return np.ones(len(request))
        request = replace(request, steps=np.tile(_STEPS, (len(request), 1)), follows_shifts=False)
        recursive = Ensemble([RecursiveMember(self.rows, self.fit, robust=self.robust)])
        others = Ensemble(ensemble.of_kind(DirectMember).members)
        own = recursive.forecast(request)
        next_step = recursive.forecast(replace(request, steps=request.steps[:, :1].copy()))
        direct = np.concatenate(others.forecast(request).map_cases(_describe))
        direct_mean, direct_sd = np.hsplit(direct[:, :-1], 2)
        leads = self.weight[np.searchsorted(self.rows, request.owner), None] > 0.5
        with np.errstate(all="ignore"):
            own_sd = np.sqrt(own.var())
            gap = (own.mean() - direct_mean) / np.minimum(own_sd, direct_sd)
            excess = _WIDTH_SHARE * np.maximum(own_sd / direct_sd - 1, 0)
            # The later variances of a true RMINAR may be infinite, though its quantiles are sound.
            excess = np.where(leads, excess[:, :1], excess)
            lack = _ZERO_WEIGHT * np.maximum(direct[:, -1] - _zero_angle(next_step.law()), 0)
            distance = np.sqrt((gap**2 + excess**2).mean(axis=1))
        distance[leads[:, 0]] /= _LEADER_TOLERANCE
        return np.nan_to_num((_FAR - np.hypot(distance, lack)) / (_FAR - _NEAR)).clip(0, 1)
