"""Errors of effects that rest on a few rows, such as that of an event which lasts a week.

The fit is drawn toward those rows, so their residuals say little of the noise, and a
sandwich would call the effect certain. Such an effect takes its error from the model's variance.
"""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.recursive.fitting.equations import EstimatingEquations
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.spec import Spec

# Effective rows. A sandwich's 5% test rejects 8% of the time at the first, and 6% at the second.
_ALL_MODEL = 15.0
_ALL_SANDWICH = 30.0


def may_be_brief(spec: Spec) -> Array:
    """By parameter with an equation, whether it belongs to a regressor or a holiday."""
    found = np.zeros(spec.n_estimated + spec.zero_inflated, dtype=bool)
    found[: spec.n_mean] = spec.by_parameter(lambda effect: isinstance(effect, Holidays))
    found[spec.layout.regressors] = True
    found[0] = spec.n_terms > spec.n_dynamic  # it is the effect of a category's first level
    return found


def model_share(variances: Array, squared_variances: Array) -> Array:
    """How far to trust the model over the sandwich, from the sums over rows of what each adds to an
    estimate's variance, and of the squares of those. Their ratio is Satterthwaite's."""
    rows = variances**2 / np.where(squared_variances > 0, squared_variances, np.nan)
    return np.nan_to_num(np.clip((_ALL_SANDWICH - rows) / (_ALL_SANDWICH - _ALL_MODEL), 0, 1))


def blend(sandwich: Array, model: Array, share: Array) -> Array:
    """Mix two covariance matrices, with each parameter's own share of the model's."""
    old = np.sqrt(1 - share)
    new = np.sqrt(share)
    return (
        sandwich * old[..., None] * old[..., None, :] + model * new[..., None] * new[..., None, :]
    )


def brief_shares(spec: Spec, found: EstimatingEquations) -> Array:
    """Return the ``model_share`` by series and parameter."""
    each = (found.inverse @ found.expected_scores) ** 2
    times = found.times[:, None]
    return model_share((times * each).sum(axis=2), (times * each**2).sum(axis=2)) * may_be_brief(
        spec
    )


def own_covariance(spec: Spec, found: EstimatingEquations) -> Array:
    """Return the sandwich, with the model's variance for the effects that rest on few rows."""
    model = found.inverse @ found.expected_meat @ found.inverse.mT
    return blend(found.cov, model, brief_shares(spec, found))
