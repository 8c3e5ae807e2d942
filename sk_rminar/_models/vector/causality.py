"""The score test that some series do not drive others."""

import numpy as np
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._models.vector.equations import lagged, moving_averages
from sk_rminar._models.vector.inference import VectorInference
from sk_rminar._models.vector.limits import TINY

_RANK_TOL = 1e-10  # relative singular value below which a column counts as dependent
_MIN_UNEXPLAINED = 1e-8  # of a cause's norm; with less left, the other terms explain it
# Moving averages that the test holds fixed. Without the effect's own, any persistent series stands in
# for the memory that its lags miss. That of the cause's older past takes out a drift that both have.
_OWN_DISCOUNTS = (0.5, 0.8, 0.95)
_CAUSE_DISCOUNTS = (0.9,)


def _causal_scores(inference: VectorInference, effect: int, causes: Array) -> Array:
    """Score contributions of the causes' lags to one equation fitted without them, by column and time."""
    fit = inference.fit
    spec = fit.spec
    sample = inference.stages.sample
    factors = inference.fitted.factors
    own = [effect]
    links = spec.links
    rows = inference.counted[effect]
    if rows.any() and not np.ptp(sample.y[effect, rows]):
        return np.zeros((0, len(rows)))
    theta = fit.theta[own]
    values = np.column_stack([sample.x, sample.start])[causes]
    deflator = factors.deflator[effect]
    lags = [lagged(values[:, :-1] / deflator, lag, values[:, -1:]) for lag in spec.lags]
    added = spec.fed_back(np.array(lags)[None], theta)[0] * factors.scale[effect]
    # What the causes contribute now goes back into the residual, and out of the other columns.
    shares = fit.readout[links.reads[effect]][:, causes].toarray() * links.used[effect, :, None]
    inside = (shares @ added).reshape(-1, added.shape[-1])
    residual = inference.mean_regression.residuals[effect] + theta[0, spec.layout.lags] @ inside
    others = inference.mean_regression.columns.dense[effect].copy()
    others[spec.layout.lags] -= inside
    kept = fit.mean_roles.active[effect].copy()
    if links.network is None:
        kept[spec.layout.lags] &= np.tile(~shares.any(axis=1), len(spec.lags))
    root = np.sqrt(inference.mean_regression.weights[effect, rows])
    centred = sample.x / deflator - sample.start[:, None]
    memory = [
        lagged(moving_averages(centred[own], _OWN_DISCOUNTS)[0], 1),
        lagged(moving_averages(centred[causes], _CAUSE_DISCOUNTS)[:, 0], spec.lags[-1] + 1),
    ]
    others = np.vstack([others[kept], np.vstack(memory) * factors.scale[effect]])[:, rows] * root
    added = added.reshape(-1, len(rows))[:, rows] * root
    if rows.sum() < len(others) + len(added) + 2:
        raise ValueError(
            f"The test needs more than {len(others) + len(added) + 1} rows, one for each "
            f"parameter, and has {rows.sum()}. Name fewer causes, or fit with a mask."
        )
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), TINY)
    targets = np.vstack([added, residual[rows] * root]).T
    left = (targets - others.T @ np.linalg.lstsq(others.T, targets, rcond=_RANK_TOL)[0]).T
    varies = np.linalg.norm(left[:-1], axis=1) > _MIN_UNEXPLAINED * np.linalg.norm(added, axis=1)
    out = np.zeros((varies.sum(), len(rows)))
    out[:, rows] = left[:-1][varies] * left[-1]
    return out


def causality(
    inference: VectorInference, causes: Array, effects: Array
) -> tuple[float, float, int]:
    """Test Granger non-causality by a robust score test: ``(statistic, p-value, degrees of freedom)``."""
    scores = np.vstack([_causal_scores(inference, effect, causes) for effect in effects.tolist()])
    if not len(scores):
        raise ValueError(
            "There is nothing to test: the cause or the effect is constant, or the other terms "
            "explain the cause. Name other series."
        )
    scores = scores.T / np.maximum(np.linalg.norm(scores, axis=1), TINY)
    if scores.shape[1] > (times := inference.counted[effects].any(axis=0).sum()) / 2:
        raise ValueError(
            f"The test has {scores.shape[1]} coefficients, too many for {times} times. "
            "Name fewer series."
        )
    weights, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=_RANK_TOL)
    statistic = float(scores.sum(axis=0) @ weights)
    return statistic, float(stats.chi2.sf(statistic, rank)), int(rank)
