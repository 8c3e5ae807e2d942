"""The safeguards of a recursive forecast, which keep it from claiming more than the data show.

In the order that they act, each with the case that needs it:

1. ``Floors``: a least mean and variance. The first count after a history of zeros.
2. ``raise_intercept``: that least mean, for a law that draws its intercept.
3. ``cap_coef_variance``: one outlier in a steady series.
4. ``floor_coef_variance``: a coefficient that fits a few sales perfectly.
5. ``repair.widening``: a Poisson model of overdispersed counts.
6. ``sinking.keep_paths_alive``: the start of an epidemic, and the calm after it.
7. ``repair.repair_laws``: rare spikes, which would turn the law into a heap at zero.
8. ``repair.refutes_thinning``: a random walk of counts under INAR, whose steps get two-moment laws.

They act on the *robust* estimates, which are found with the fit: those without any lone outliers
(``learners.ensemble_of``), and after ``stability.stabilised``, for one large order after a small one,
and ``repair.temper_dispersion``, for a launch after zeros, and ``with_seasonal_variance``, for
the rush hours of a net flow. After a shift of the level they act on the estimates of
``correction.corrected_forecast``.

None changes the estimates that a forecaster reports. ``tests/prediction/test_safeguards.py`` scores
each case with its safeguard and without.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.sample import ResidualSums, residual_sums
from sk_rminar._models.recursive.forecasting.repair import repair_laws, widening
from sk_rminar._models.recursive.forecasting.sinking import keep_paths_alive
from sk_rminar._models.recursive.forecasting.uncertainty import Uncertainty, uncertainty

_WILD_VARIANCE = 4.0  # of a count coefficient: a spread of twice the lag, on top of it
_FEW_NONZERO = 10  # a coefficient that rests on fewer non-zero values than this is not known well
_KEPT_ALIVE = "The model's paths die out faster than the data bear out, so forecasts temper them."
_SEASONAL = "The size of the residuals has a season, so the forecasts' variance follows it."
_RESHAPED = "The model's law does not fit the residuals, so forecasts take their shape from those."


@dataclass(eq=False)
class Safeguards:
    """Applies the safeguards to a fit. Each step is computed when it is first needed."""

    fit: Fitted
    batch: Batch
    n_jobs: int | None = None
    has_own_effects: bool = True  # a correction keeps those of the model that it corrects

    @cached_property
    def floors(self) -> Floors:
        return Floors.of(self.fit)

    @cached_property
    def floored(self) -> Fitted:
        """The fit that gives the means."""
        return raise_intercept(self.fit, self.floors.least_level)

    @cached_property
    def _sums(self) -> ResidualSums:
        return residual_sums(self.fit, self.batch, self.n_jobs)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty(self.fit, self._sums, self.has_own_effects)

    @cached_property
    def widening(self) -> Array:
        return widening(self.fit, self._sums)

    @cached_property
    def _guarded_and_share(self) -> tuple[Fitted, Array]:
        fit = floor_coef_variance(cap_coef_variance(self.floored))
        basis = fit.basis * self.widening[:, None]
        factor = self.uncertainty.factor
        if fit.spec.observation.sampler != "structural" or fit.spec.dynamics.damped_trend:
            basis *= factor[:, None]
        else:  # Thinning has a fixed variance, so the arrivals, with 1/(1 + α) of a step's, take all.
            basis[:, 0] *= 1 + np.maximum(factor - 1, 0) * (1 + fit.persistence)
        return keep_paths_alive(replace(fit, basis=basis), self.batch, self.n_jobs)

    @property
    def guarded(self) -> Fitted:
        """The fit that gives the variances."""
        return self._guarded_and_share[0]

    @property
    def lasting_share(self) -> Array:
        return self._guarded_and_share[1]

    @cached_property
    def repairs(self) -> Array | None:
        return repair_laws(self.guarded, self.batch, self.n_jobs)

    def notes(self) -> list[str]:
        """Describe the repairs of a lone series, for its summary."""
        factor = self.widening[0]
        constant = self.fit.basis[0, 0]
        season = self.fit.variance_season
        vary = f"The data vary {factor:.3g} times as much as this model"
        notes = {
            f"{vary} allows, so forecasts are widened by that. "
            "A variance with a free parameter would fit better.": factor > 1,
            f"{vary} implies, so forecasts are narrowed by that.": factor < 1,
            _KEPT_ALIVE: self.lasting_share[0] < 1 or self.guarded.basis[0, 0] == 0 < constant,
            _SEASONAL: season is not None and season.any(),
            _RESHAPED: self.repairs is not None,
        }
        return [note for note, holds in notes.items() if holds]


def raise_intercept(fit: Fitted, least_level: Array) -> Fitted:
    """Raise a drawn intercept to the least level, by adding a Poisson count to it."""
    if fit.spec.observation.sampler != "structural" or fit.spec.dynamics.multiplicative:
        return fit
    theta = fit.theta.copy()
    basis = fit.basis.copy()
    added = np.maximum(least_level - theta[:, 0], 0)
    theta[:, 0] += added
    basis[:, 0] += added
    return replace(fit, theta=theta, basis=basis)


def cap_coef_variance(fit: Fitted) -> Fitted:
    """Move a wild variance of a lag's coefficient to the intercept, at the series' mean.

    One large value after a small one makes it. Left there, it would turn the law after every
    ordinary large value into a heap at zero. Coefficients that sum to 1 or more keep it, since
    those zeros are what stops their paths from growing.
    """
    lags = fit.spec.layout.lags
    wild = fit.basis[:, lags] > _WILD_VARIANCE
    wild &= (fit.non_negative & fit.is_integer & (fit.persistence < 1))[:, None]
    if fit.spec.observation.sampler == "structural" or not wild.any():
        return fit
    basis = fit.basis.copy()
    basis[:, 0] += (basis[:, lags] * wild).sum(axis=1) * np.nan_to_num(fit.mean) ** 2
    basis[:, lags] *= ~wild
    return replace(fit, basis=basis)


def floor_coef_variance(fit: Fitted) -> Fitted:
    """Give each lag's coefficient at least the variance that its few informative rows leave it."""
    if fit.method.pooled or fit.spec.dynamics.log_link:
        return fit
    share = np.maximum(1 / np.maximum(fit.n_nonzero - 1, 1) - 1 / _FEW_NONZERO, 0)
    if fit.spec.observation.sampler == "structural" or not share.any():
        return fit
    basis = fit.basis.copy()
    lags = fit.spec.layout.lags
    basis[:, lags] = np.maximum(basis[:, lags], share[:, None] * fit.theta[:, lags] ** 2)
    return replace(fit, basis=basis)
