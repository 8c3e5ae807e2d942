"""Compiled simulation. Each kernel returns the step at which a path left int64, or -1."""

import math

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel
from sk_rminar.process._convolution import THINNING, draw_input
from sk_rminar.process._variates import draw

_LIMIT = 2.0**63 - 2.0**20  # short of int64 by more than the rounding error of a float sum


@kernel
def rminar(lags: Array, coefs: Array, errors: Array, out: Array) -> int:
    """``out`` arrives holding the innovations; ``errors`` is empty if they are additive."""
    for i in range(out.shape[0]):
        for t in range(out.shape[1]):
            # The integer sum is exact modulo 2**64, and the float one says if it is in range.
            exact, rough = out[i, t], float(out[i, t])
            for k in range(len(lags)):
                if t >= lags[k]:
                    exact += coefs[k, i, t] * out[i, t - lags[k]]
                    rough += float(coefs[k, i, t]) * out[i, t - lags[k]]
            if len(errors):
                exact, rough = (exact + 1) * errors[i, t], (rough + 1) * errors[i, t]
            if abs(rough) >= _LIMIT:
                return t
            out[i, t] = exact
    return -1


@kernel
def random_sums(
    operator: int,
    coefs: Array,
    coef_var: Array,
    feedback: Array,
    errors: Array,
    seed: int,
    out: Array,
) -> int:
    """INAR, or with ``errors`` MthINGARCH. ``out`` arrives holding the intercept's draws."""
    np.random.seed(seed)
    level = np.zeros(out.shape[1])
    for i in range(out.shape[0]):
        for t in range(out.shape[1]):
            total = float(out[i, t])
            for k in range(min(t, len(coefs))):
                total += draw_input(operator, coefs[k], coef_var[k], float(out[i, t - k - 1]))
            for k in range(min(t, len(feedback))):
                total += draw_input(np.int64(THINNING), feedback[k], 0.0, level[t - k - 1])
            level[t] = total
            total *= errors[i, t] if len(errors) else 1
            if not total < _LIMIT:
                return t
            out[i, t] = total
    return -1


@kernel
def ingarch(
    intercept: float,
    coefs: Array,
    feedback: Array,
    dispersion: float,
    log_link: bool,
    seed: int,
    out: Array,
) -> int:
    np.random.seed(seed)
    level = np.zeros(out.shape[1])
    for i in range(out.shape[0]):
        for t in range(out.shape[1]):
            total = intercept
            for k in range(min(t, len(coefs))):
                total += coefs[k] * (
                    math.log1p(out[i, t - k - 1]) if log_link else out[i, t - k - 1]
                )
            for k in range(min(t, len(feedback))):
                total += feedback[k] * level[t - k - 1]
            level[t], mean = total, math.exp(total) if log_link else total
            value = draw(mean, mean + dispersion * mean * mean, t >= 0, t >= 0)
            if not value < _LIMIT:
                return t
            out[i, t] = value
    return -1
