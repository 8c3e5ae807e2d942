"""Laws around a mean and a variance. ``OBSERVATIONS`` names them, as ``distribution`` does."""

from sk_rminar._spec.observations.base import Observation, Residuals, shape_parts
from sk_rminar._spec.observations.empirical import Empirical
from sk_rminar._spec.observations.structural import Structural
from sk_rminar._spec.observations.two_moment import Marginal, TwoMoment

__all__ = ["OBSERVATIONS", "Observation", "Residuals", "shape_parts"]

OBSERVATIONS: dict[str, type[Observation]] = {
    "moment": TwoMoment,
    "structural": Structural,
    "empirical": Empirical,
    "marginal": Marginal,
}
