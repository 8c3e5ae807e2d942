"""Integer laws for the fitted coefficients, and the exact one-step laws that follow from them."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel
from sk_rminar._data.batch import Batch
from sk_rminar.estimation._fitted import Fitted
from sk_rminar.process._convolution import OPERATORS, convolve, error_table, log_transition

_DEPTH = 36.0  # tables end at exp(-36) of their largest entry, below the rounding error of a sum
_MAX_ATOMS = 100_000


def input_moments(fit: Fitted) -> tuple[Array, Array]:
    """Mean and variance of the random input of each term."""
    k = fit.model.n_dynamic
    return fit.theta[:, :k], fit.basis[:, :k] / (1 + fit.error_var[:, None])


def impossible_inputs(fit: Fitted) -> Array:
    """By series and term, whether no law on the input's support has its two moments."""
    mean, var = input_moments(fit)
    fraction = mean - np.floor(mean)
    broken = var < fraction * (1 - fraction) * (1 - 1e-9)
    if fit.model.operator != "product":
        broken[:, 1:] = (fit.model.operator == "binomial") & (var >= mean * (1 - mean))[:, 1:]
        broken[:, 1:] &= var[:, 1:] > 0
    return broken | (fit.positive[:, None] & (mean <= 0) & ((var > 0) | (mean < 0)))


def explain_impossible(fit: Fitted, i: int) -> str:
    """Which input of series ``i`` has no law, and why."""
    k = int(impossible_inputs(fit)[i].argmax())
    mean, var = (float(a[i, k]) for a in input_moments(fit))
    fraction = mean - np.floor(mean)
    if fit.positive[i] and mean <= 0:
        bound = "a count with mean 0 has variance 0"
    elif k and fit.model.operator != "product":
        bound = f"a probability with that mean has variance below {mean * (1 - mean):.4g}"
    else:
        bound = f"an integer with that mean has variance at least {fraction * (1 - fraction):.4g}"
    return (
        f"No integer law has the fitted moments of {fit.model.names[k]}: "
        f"mean {mean:.4g} and variance {var:.4g}, but {bound}."
    )


def factor_tables(fit: Fitted) -> Array:
    """Two count factors per term, by series. A signed input is Skellam where one exists."""
    mean, var = input_moments(fit)
    skellam = ~fit.positive[:, None] & (var >= np.abs(mean))
    term = np.broadcast_to(np.arange(mean.shape[1]), mean.shape)
    up, down = (var + mean) / 2, np.where(skellam, (var - mean) / 2, 0.0)
    sign = np.where(skellam | (mean >= 0), 1.0, -1.0)
    first = [term, sign, np.where(skellam, up, np.abs(mean)), np.where(skellam, up, var)]
    second = [term, -np.ones_like(mean), down, down]
    return np.ascontiguousarray(
        np.transpose([first, second], (2, 3, 0, 1)).reshape(len(fit), -1, 4)
    )


def lag_values(fit: Fitted, trimmed: Batch, series: Array, position: Array) -> tuple[Array, Array]:
    """``(terms, usable)`` at these positions: usable where the step is a plain sum over lags."""
    model = fit.model
    back = position[:, None] - np.array(model.lags, dtype=np.int64)
    inside = (back >= 0) & (back < trimmed.length[series, None])
    x = np.ones((len(series), 1 + len(model.lags)))
    x[:, 1:] = np.nan
    x[:, 1:][inside] = trimmed.values[(trimmed.start[series, None] + back)[inside]]
    return x, np.isfinite(x.sum(axis=1)) & (model.n_mean == x.shape[1])


def _settings(fit: Fitted) -> tuple[int, Array, Array]:
    error_var = fit.error_var.copy() if fit.model.multiplicative else np.full(len(fit), -1.0)
    return OPERATORS.index(fit.model.operator), factor_tables(fit), error_var


def exact_laws(fit: Fitted, series: Array, x: Array) -> tuple[Array, Array]:
    """``(counts, components)``: the atoms of each law; none where they are too many to list."""
    return _exact_laws(*_settings(fit), series, x)


def exact_log_probabilities(fit: Fitted, series: Array, x: Array, y: Array) -> Array:
    return _log_transitions(*_settings(fit), fit.positive, series, x, y)


@kernel
def _exact_laws(
    operator: int, factors: Array, error_var: Array, series: Array, x: Array
) -> tuple[Array, Array]:
    counts, out, used = np.zeros(len(series), dtype=np.int64), np.zeros((1024, 3)), 0
    for cell in range(len(series)):
        i = series[cell]
        values, probs, scale = convolve(operator, factors[i], x[cell], np.inf, _DEPTH)
        errors, error_probs, error_scale, base = np.ones(1), np.ones(1), 0.0, 0.0
        if error_var[i] >= 0:
            (errors, error_probs, error_scale), base = error_table(error_var[i], _DEPTH), 1.0
        size = len(values) * len(errors)
        if np.isnan(scale + error_scale) or size > _MAX_ATOMS:
            continue
        if used + size > len(out):
            out = np.concatenate((out, np.zeros((len(out) + size, 3))))
        for a in range(len(values)):
            for b in range(len(errors)):
                out[used, 0] = probs[a] * error_probs[b] * np.exp(scale + error_scale)
                out[used, 1] = (base + values[a]) * errors[b]
                used += 1
        counts[cell] = size
    return counts, out[:used]


@kernel
def _log_transitions(
    operator: int,
    factors: Array,
    error_var: Array,
    positive: Array,
    series: Array,
    x: Array,
    y: Array,
) -> Array:
    out = np.empty(len(series))
    for cell in range(len(series)):
        i = series[cell]
        out[cell] = log_transition(
            y[cell], operator, factors[i], x[cell], positive[i], error_var[i]
        )
    return out
