"""Integer laws for the fitted coefficients, and the exact one-step laws that follow from them."""

from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array, check_memory
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import probabilities
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._spec.dynamics import OPERATORS

_DEPTH = 36.0  # tables end at exp(-36) of their largest entry, below the rounding error of a sum
_MAX_ATOMS = 100_000
_ATOM_BYTES = 150  # in a law, with its working copies


class Inputs(NamedTuple):
    """By series, the random inputs as kernels read them."""

    operator: int
    inputs: Array  # rows (term, sign, mean, variance)
    error_var: Array | None
    non_negative: Array

    @classmethod
    def of(cls, fit: Fitted, structural: bool = True) -> "Inputs":
        table = _count_inputs(fit) if structural else np.zeros((len(fit), 0, 4))
        error_var = fit.error_var.copy() if fit.spec.dynamics.multiplicative else None
        return cls(operator_of(fit), table, error_var, fit.non_negative)


def operator_of(fit: Fitted) -> int:
    return OPERATORS.index(fit.spec.dynamics.operator)


def input_moments(fit: Fitted) -> tuple[Array, Array]:
    """Mean and variance of the random input of each term."""
    k = fit.spec.n_dynamic
    var = fit.basis[:, :k] / (1 + fit.error_var[:, None])
    if fit.zero_share is not None:
        var = var / fit.kept[:, None] ** fit.spec.kept_powers[:k, 0]
    return fit.coefficients[:, :k], var


def impossible_inputs(fit: Fitted) -> Array:
    """By series and term, whether no law on the input's support has its two moments."""
    mean, var = input_moments(fit)
    if fit.spec.dynamics.damped_trend:  # its forecasts use two moments, which need no inputs
        return np.zeros(mean.shape, dtype=bool)
    fraction = mean - np.floor(mean)
    broken = var < fraction * (1 - fraction) * (1 - 1e-9)
    if fit.spec.dynamics.operator != "product":
        broken[:, 1:] = (fit.spec.dynamics.operator == "binomial") & (var >= mean * (1 - mean))[
            :, 1:
        ]
        broken[:, 1:] &= var[:, 1:] > 0
    return broken | (fit.non_negative[:, None] & (mean <= 0) & ((var > 0) | (mean < 0)))


def explain_impossible(fit: Fitted, i: int) -> str:
    """Which input of series ``i`` has no law, and why."""
    k = int(impossible_inputs(fit)[i].argmax())
    mean, var = (float(a[i, k]) for a in input_moments(fit))
    fraction = mean - np.floor(mean)
    if fit.non_negative[i] and mean <= 0:
        bound = "a count with mean 0 has variance 0"
    elif k and fit.spec.dynamics.operator != "product":
        bound = f"a probability with that mean has variance below {mean * (1 - mean):.4g}"
    else:
        bound = f"an integer with that mean has variance at least {fraction * (1 - fraction):.4g}"
    return (
        f"No integer law has the fitted moments of {fit.spec.names[k]}: "
        f"mean {mean:.4g} and variance {var:.4g}, but {bound}."
    )


def _count_inputs(fit: Fitted) -> Array:
    """Two counts of opposite signs per term, by series. A signed input is Skellam where one exists."""
    mean, var = input_moments(fit)
    skellam = ~fit.non_negative[:, None] & (var >= np.abs(mean))
    term = np.broadcast_to(np.arange(mean.shape[1]), mean.shape)
    up = (var + mean) / 2
    down = np.where(skellam, (var - mean) / 2, 0.0)
    sign = np.where(skellam | (mean >= 0), 1.0, -1.0)
    first = [term, sign, np.where(skellam, up, np.abs(mean)), np.where(skellam, up, var)]
    second = [term, -np.ones_like(mean), down, down]
    return np.ascontiguousarray(
        np.transpose([first, second], (2, 3, 0, 1)).reshape(len(fit), 2 * mean.shape[1], 4)
    )


def lag_values(fit: Fitted, trimmed: Batch, series: Array, position: Array) -> tuple[Array, Array]:
    """``(terms, usable)`` at these positions: usable where the step is a plain sum over lags."""
    lags = fit.spec.dynamics.lags
    back = position[:, None] - np.array(lags, dtype=np.int64)
    inside = (back >= 0) & (back < trimmed.length[series, None])
    x = np.ones((len(series), 1 + len(lags)))
    x[:, 1:] = np.nan
    x[:, 1:][inside] = trimmed.values[(trimmed.start[series, None] + back)[inside]]
    x = fit.without_returns(x, series[:, None])
    return x, np.isfinite(x.sum(axis=1)) & fit.spec.is_autoregression


def exact_laws(fit: Fitted, series: Array, x: Array) -> tuple[Array, Array]:
    """``(counts, components)``: the atoms of each law; none where they are too many to list."""
    inputs = Inputs.of(fit)
    counts = np.zeros(len(series), dtype=np.int64)
    blocks = []
    done = 0
    series = np.ascontiguousarray(series)
    buffer = np.empty((4 * _MAX_ATOMS, 2))
    while done < len(series):
        first = done
        done = probabilities.list_steps(
            inputs, series, x, first, _DEPTH, _MAX_ATOMS, buffer, counts
        )
        check_memory(_ATOM_BYTES * float(counts.sum()), "The structural laws")
        value, mass = buffer[: counts[first:done].sum()].T
        blocks.append(np.column_stack([mass, value, np.zeros(len(mass))]))
    return counts, np.concatenate([np.empty((0, 3)), *blocks])


def log_transitions(inputs: Inputs, series: Array, x: Array, y: Array) -> Array:
    """log P(y) given the terms ``x``; NaN where the law is too large to list."""
    out = np.empty(len(series))
    probabilities.log_transitions(inputs, *map(np.ascontiguousarray, (series, x, y)), out)
    return out
