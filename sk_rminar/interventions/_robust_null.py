"""The structural model of a forecaster's series, as the null of a test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import special

from sk_rminar._common import Array, check_cells, check_option
from sk_rminar._data.batch import fingerprints
from sk_rminar.interventions._design import Observed
from sk_rminar.interventions._null_model import Intervention, NullModel, warn_if_too_wide
from sk_rminar.interventions._state_space import expected_gain, marginal_gain
from sk_rminar.interventions._structural import Structural

_ENDS = (0.025, 0.975)  # of the interval from which a standard error is read
# Under the null, part of a chance step passes for drift. This Bartlett correction, at its largest
# for a step in the middle of the sample, brings the statistic's mean back toward 1.
_STEP_CORRECTION = 0.15


@dataclass(frozen=True, eq=False)
class RobustNull:
    """It answers what a ``NullModel`` does, without trusting the forecaster's dynamics or variance."""

    model: Structural
    seed: int
    is_fitted = True

    @classmethod
    def of(cls, own: NullModel) -> Self:
        fit = own.fit
        batch = own.batch
        # Where most zeros are extra ones, they say nothing of the rate.
        if fit.spec.zero_inflated and 1 - fit.kept[0] > np.exp(-fit.mean[0]):
            batch = replace(batch, values=np.where(batch.values == 0, np.nan, batch.values))
        data = Observed.of(batch, fit.spec.effects, fit.spec.regressors.exposure_column)
        return cls(Structural.fit(data), int(fingerprints(batch, own.seed)[0] % 2**31))

    @property
    def means(self) -> Array:
        return self.model.mean * self.model.data.unit

    def _columns(self, found: Sequence[Intervention]) -> Array:
        return np.column_stack([one.column(np.arange(len(self.model.mean))) for one in found])

    def with_interventions(self, found: Sequence[Intervention]) -> Self:
        return replace(self, model=Structural.fit(self.model.data, self._columns(found)))

    def effects(self, found: Sequence[Intervention]) -> tuple[Array, Array]:
        """Give the coefficients of the interventions that this fit has, and their standard errors."""
        data = self.model.data
        ends = np.array([self.model.quantiles(column, _ENDS) for column in range(-len(found), 0)])
        ends *= data.unit if data.signed else 1.0
        return ends.mean(axis=1), np.ptp(ends, axis=1) / np.ptp(special.ndtri(_ENDS))

    def _responses(self, n_boot: int, search: int = 0) -> Array:
        observed = self.model.marginal.normal_response[:, None]
        if not n_boot:
            return observed
        check_cells(float(n_boot) * len(observed), "The simulated series", 100)
        rng = np.random.default_rng([self.seed, search])
        return np.hstack([observed, self.model.marginal.replicates(n_boot, rng)])

    def joint_statistics(self, places: Array, deltas: Array, n_boot: int) -> Array:
        """Test some interventions together, in the series and then in each simulated one."""
        columns = self._columns(list(map(Intervention, places, deltas)))
        if self.model.data.has(columns):
            return np.array([np.nan])
        gains = self.model.marginal.for_tests.joint_gains(self._responses(n_boot), columns)
        share = places / len(columns)
        balance = np.mean(4 * share * (1 - share) * (deltas == 1))
        return expected_gain(gains) * (1 + _STEP_CORRECTION * balance)

    def scan(self, places: Array, deltas: Array, n_boot: int = 0, search: int = 0) -> Array:
        """Test each intervention alone, by series (the real one first), delta and place."""
        responses = self._responses(n_boot, search)
        models = self.model.marginal.for_tests
        gains = [marginal_gain(models.scan_gains(responses, delta, places)) for delta in deltas]
        return np.array(gains).transpose(2, 0, 1)

    def best_of(self, places: Array, deltas: Array) -> Intervention:
        """Pick the candidate with the largest marginal likelihood."""
        kind, place = divmod(int(self.scan(places, deltas).argmax()), len(places))
        return Intervention(int(places[place]), float(deltas[kind]))


Null: TypeAlias = NullModel | RobustNull


def null_for(own: NullModel, robust: bool | None, **own_options: Any) -> Null:
    """Choose the null. ``own_options`` are the arguments that only the forecaster's own one has."""
    check_option("robust", robust, (None, False, True))
    given = [name for name, value in own_options.items() if value is not None]
    if robust and given:
        raise ValueError(
            f"{given[0]} is for a test in the forecaster's own model. Leave it out, or use robust=False."
        )
    if robust or (robust is None and not given):
        return RobustNull.of(own)
    warn_if_too_wide(own.fit, own.batch)
    return own
