"""The estimator in plain NumPy, written from its formulas, to hold the kernels to."""

import numpy as np
from scipy.optimize import nnls

FLOOR = 1e-3


def lag_matrix(y, lags):
    y, lost = np.asarray(y, dtype=float), max(lags, default=0)
    return np.column_stack(
        [np.ones(len(y) - lost), *(y[lost - lag : len(y) - lag] for lag in lags)]
    ), y[lost:]


def regress(x, target, weights, non_negative):
    x, target = x * np.sqrt(weights)[:, None], target * np.sqrt(weights)
    scale = np.linalg.norm(x, axis=0)
    return (
        nnls(x / scale, target)[0] if non_negative else np.linalg.lstsq(x / scale, target)[0]
    ) / scale


def variance_design(x, theta, variance, multiplicative):
    """The tied part of the variance, and the features of its free parameters."""
    z, mean = x**2, x @ theta + multiplicative
    tied, features = {
        "free": (0 * mean, z),
        "constant": (0 * mean, z[:, :1]),
        "mixed": (0 * mean, np.column_stack([z, np.abs(x[:, 1:])])),
        "poisson": (z @ theta, z[:, :0]),
        "geometric": (z @ (theta + theta**2), z[:, :0]),
        "proportional": (0 * mean, z @ theta[:, None]),
        "nb2": (z @ theta, z @ theta[:, None] ** 2),
        "level": (0 * mean, np.column_stack([mean, mean**2])),
    }[variance]
    return tied, np.column_stack([features, tied + mean**2]) if multiplicative else features


def four_stages(y, lags, variance="free", multiplicative=False, passes=1, weighted=True):
    """θ, and Λ as it enters the variance (times 1 + σ² under multiplicative errors)."""
    x, target = lag_matrix(y, lags)
    target, v = target - multiplicative, (x**2).sum(axis=1)
    for _ in range(2 * passes if weighted else 1):
        w = 1 / np.maximum(v, FLOOR) if weighted else np.ones(len(v))
        theta = regress(x, target, w, np.min(y) >= 0)
        tied, z = variance_design(x, theta, variance, multiplicative)
        if multiplicative and z.shape[1] == 1 and weighted:
            w = 1 / z[:, 0]
        lam = regress(z, (target - x @ theta) ** 2 - tied, w**2, True) if z.size else np.zeros(0)
        v = tied + z @ lam
    return theta, lam


def sandwich(y, lags, theta, lam, variance="free", multiplicative=False):
    """The joint covariance, from the stacked estimating equations differentiated numerically."""
    x, target = lag_matrix(y, lags)
    tied, z = variance_design(x, theta, variance, multiplicative)
    w = 1 / np.maximum(tied + z @ lam, FLOOR)
    error = target - multiplicative - x @ theta
    scores = np.column_stack(
        [x * (w * error)[:, None], z * (w**2 * (error**2 - tied - z @ lam))[:, None]]
    )

    def v(point):
        parts = variance_design(x, point, variance, multiplicative)
        return parts[0] + parts[1] @ lam

    slopes = np.column_stack(
        [(v(theta + h) - v(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))]
    )
    corner = np.zeros((len(theta), len(lam)))
    bread = np.block([[(x.T * w) @ x, corner], [(z.T * w**2) @ slopes, (z.T * w**2) @ z]])
    influence = np.linalg.solve(bread, scores.T)
    return influence @ influence.T


def state_moments(y, lags, theta, lam, horizon, base=0.0, error_var=0.0):
    """Forecast means and variances by the recursion on the state's first two moments."""
    order = max(lags)
    state = np.r_[1.0, np.asarray(y, dtype=float)[: -order - 1 : -1]]
    second, places = np.outer(state, state), [0, *lags]
    step = np.eye(order + 1, k=-1)
    step[0, 0], step[1] = 1, 0
    step[1, places] = theta + base * np.eye(len(theta))[0]
    found = []
    for _ in range(horizon):
        noise = lam @ second[places, places]
        state, second = step @ state, step @ second @ step.T
        second[1, 1] = (second[1, 1] + noise) * (1 + error_var)
        found.append((state[1], second[1, 1] - state[1] ** 2))
    return np.transpose(found)
