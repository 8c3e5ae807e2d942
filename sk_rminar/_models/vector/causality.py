"""The score test that some series do not drive others."""

import numpy as np
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._models.vector.equations import lagged
from sk_rminar._models.vector.inference import Inference


def _causal_scores(inference: Inference, effect: int, causes: Array) -> Array:
    """By added column and time: the scores of the causes' lags, in the regression without them."""
    fit = inference.fit
    spec = inference.fit.spec
    sample = inference.stages.sample
    factors = inference.found.factors
    own = [effect]
    links = spec.links
    rows = inference.counted[effect]
    if rows.any() and not np.ptp(sample.y[effect, rows]):
        return np.zeros((0, len(rows)))
    theta = fit.theta[own]
    values = np.column_stack([sample.x, sample.start])[causes]
    deflator = factors.deflator[effect]
    lags = [lagged(values[:, :-1] / deflator, lag, values[:, -1:]) for lag in spec.lags]
    added = sample.filtered(np.array(lags)[None], theta)[0] * factors.scale[effect]
    # What the causes contribute now goes back into the residual, and out of the other columns.
    shares = fit.readout[links.reads[effect]][:, causes].toarray() * links.used[effect, :, None]
    inside = (shares @ added).reshape(-1, added.shape[-1])
    residual = inference.of_mean.residuals[effect] + theta[0, spec.layout.lags] @ inside
    others = inference.of_mean.columns[effect].copy()
    others[spec.layout.lags] -= inside
    kept = fit.of_mean.active[effect].copy()
    if links.network is None:
        kept[spec.layout.lags] &= np.tile(~shares.any(axis=1), len(spec.lags))
    root = np.sqrt(inference.of_mean.weights[effect, rows])
    others = others[kept][:, rows] * root
    added = added.reshape(-1, len(rows))[:, rows] * root
    if rows.sum() < len(others) + len(added) + 2:
        raise ValueError(
            f"The test needs more than {len(others) + len(added) + 1} rows, one for each "
            f"parameter, and has {rows.sum()}. Name fewer causes, or fit with a mask."
        )
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    targets = np.vstack([added, residual[rows] * root]).T
    left = (targets - others.T @ np.linalg.lstsq(others.T, targets, rcond=1e-10)[0]).T
    varies = np.linalg.norm(left[:-1], axis=1) > 1e-8 * np.linalg.norm(added, axis=1)
    out = np.zeros((varies.sum(), len(rows)))
    out[:, rows] = left[:-1][varies] * left[-1]
    return out


def causality(inference: Inference, causes: Array, effects: Array) -> tuple[float, float, int]:
    """``(statistic, p-value, degrees of freedom)`` of the score test that is robust to the law."""
    scores = np.vstack([_causal_scores(inference, effect, causes) for effect in effects.tolist()])
    if not len(scores):
        raise ValueError(
            "There is nothing to test: the cause or the effect is constant, or the other terms "
            "explain the cause. Name other series."
        )
    scores = scores.T / np.maximum(np.linalg.norm(scores, axis=1), 1e-300)
    if scores.shape[1] > (times := inference.counted[effects].any(axis=0).sum()) / 2:
        raise ValueError(
            f"The test has {scores.shape[1]} coefficients, too many for {times} times. "
            "Name fewer series."
        )
    weights, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-10)
    statistic = float(scores.sum(axis=0) @ weights)
    return statistic, float(stats.chi2.sf(statistic, rank)), int(rank)
