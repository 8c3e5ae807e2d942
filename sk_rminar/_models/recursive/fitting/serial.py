"""Errors of effects under the serial dependence that a model leaves in its residuals.

An effect's error is a weighted sum of the residuals, so its variance follows from their spectrum.
A step or a trend needs that at the lowest frequencies, where a sample has too few ordinates for a
kernel estimate. So the error's law is averaged over the spectra of ``error_grid``, each weighted by
its prior and its restricted likelihood (REML). They are nearly diagonal in the discrete cosine
transform, which for a panel is about ten times as fast as a Kalman filter.
"""

from itertools import pairwise

import numpy as np
from scipy import fft, special

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.error_grid import error_grid, error_spectra
from sk_rminar._models.recursive.fitting.few_rows import may_be_brief
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.rows import (
    effect_design,
    inverse_root,
    linearise,
    scaled_inverse,
)
from sk_rminar._spec.spec import Spec

# The likelihood is raised to a power, so the data choose among the spectra more sharply. Unraised, it
# leaves too much doubt in steady series and too little in drifting ones, at any odds of white noise.
# The three numbers hold the tests of steps and trends nearest to their level in simulations.
_LIKELIHOOD_POWER = 2.0
_WHITE_ODDS = 0.16
_FILTER_CHANCES = (0.1, 0.9)  # that a spectrum is the residuals' own, or the unfiltered series'
_GRID_DENSITY = 0.42  # a finer grid gives the same rates of rejection
_TAIL = 0.025
_BISECTIONS = 25
_N_BANDS = 40  # of frequencies, evenly spaced in their logs; a spectrum is flat within each
_LEAST_FREEDOM = 5  # with fewer, the posterior mean of a variance says nothing
_CELLS_AT_ONCE = 4_000_000
_TINY = 1e-9  # relative: what is below it is rounding error
_MAX_SINUSOIDS = 6  # all those of a monthly season
_OVERSAMPLING = 16  # of the periodogram, so that a peak's sinusoid leaves under 0.5% of its power
_FLANK = (1.5, 6.5)  # the cycles per sample, to either side of a peak, that give its background
_LEAST_CYCLES = 2.5  # fewer cannot be told from drift
_PEAK_HEIGHT = 2.5  # over the background, times log n; white noise seldom has such a peak


def tested_effects(spec: Spec) -> Array:
    """By mean parameter, whether it belongs to a regressor, a holiday or a linear trend."""
    return may_be_brief(spec)[: spec.n_mean] | (spec.by_parameter(lambda e: e.centred) > 0)


def with_serial_dependence(fit: Fitted, trimmed: Batch, cov: Array, brief: Array) -> Array:
    """Rescale the effects' rows and columns in the covariances of series that are all modelled.

    ``brief`` is the share of each variance that is the model's, and so allows for the parameters fitted.
    """
    wanted = tested_effects(fit.spec)
    if not wanted.any() or fit.method.underdetermined:  # a regression's rows have no order
        return cov
    rows = linearise(fit, trimmed)
    places, design, sd = effect_design(fit, rows)
    weighted = design * (rows.mean_weight * sd**2)[:, None]
    bread = weighted @ design.mT + fit.prior[:, places, None] * np.eye(len(places))
    influence = (scaled_inverse(bread) @ weighted)[:, wanted[places]]
    residuals = rows.error / sd
    n_used = rows.used.sum(axis=1)
    squares = (residuals**2).sum(axis=1, keepdims=True) / n_used[:, None]
    spent = brief[:, places[wanted[places]]] * (fit.freedom / n_used.clip(fit.freedom + 1))[:, None]
    independent = squares / (1 - spent) * (influence**2).sum(axis=2)
    dependent = independent.copy()
    n_spectra = len(error_grid(max(n_used.max(), 1), _WHITE_ODDS, _GRID_DENSITY)[1])
    cells = n_spectra * (len(places) + _MAX_SINUSOIDS) ** 2
    block = 1 + _CELLS_AT_ONCE // (cells + _OVERSAMPLING * n_used.max())
    for n in np.unique(n_used):
        alike = np.flatnonzero((n_used == n) & (squares[:, 0] > 0) & (squares[:, 0] < np.inf))
        for chosen in (alike[first : first + block] for first in range(0, len(alike), block)):
            at = np.nonzero(rows.used[chosen])[1].reshape(len(chosen), 1, n)
            pieces = (residuals[:, None], design, influence)
            dependent[chosen] = _variances(
                fit.take(chosen), *(np.take_along_axis(a[chosen], at, axis=2) for a in pieces)
            )
    return _rescaled(cov, places[wanted[places]], dependent, independent)


def with_shared_dependence(
    fit: Fitted, cov: Array, effects: Array, residuals: Array, influence: Array
) -> Array:
    """The same for a pool's one matrix, from its residuals and the effects' weights by time.

    ``fit`` is any one of its series.
    """
    independent = np.mean(residuals**2) * (influence**2).sum(axis=1)
    if not len(effects) or not independent.any():
        return cov
    design = np.vstack([np.ones(len(residuals)), influence])
    dependent = _variances(fit, residuals[None, None], design[None], influence[None])
    return _rescaled(cov[None], effects, dependent, independent)[0]


def _rescaled(cov: Array, effects: Array, dependent: Array, independent: Array) -> Array:
    """Change the effects' variances as dependence does. A sandwich also has the error of the lags'
    coefficients, so an excess is added to it and not multiplied."""
    sandwich = cov[:, effects, effects]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = (dependent - independent) / np.where(
            dependent < independent, independent, sandwich
        )
    ratio = np.ones(cov.shape[:2])
    ratio[:, effects] = np.sqrt(1 + np.where(np.isfinite(excess), excess, 0.0))
    return cov * ratio[:, :, None] * ratio[:, None]


@np.errstate(divide="ignore", invalid="ignore")  # an effect without any rows
def _variances(fit: Fitted, residuals: Array, design: Array, influence: Array) -> Array:
    """The variances of ``influence @ residuals``; NaN where too few rows are left.

    Arrays are by series, column and row. A season that the model lacks counts as a known bias.
    """
    n = design.shape[2]
    width = design.shape[1]
    for _ in range(_MAX_SINUSOIDS + 1):
        whitener = inverse_root(design @ design.mT)
        basis = whitener @ design
        left = residuals - residuals @ basis.mT @ basis
        waves = _highest_peak(left[:, 0])
        if not waves.any() or design.shape[1] == width + 2 * _MAX_SINUSOIDS:
            break
        design = np.hstack([design, waves])
    season = (residuals @ basis.mT @ whitener)[..., width:] @ design[:, width:]
    columns = fft.dct(np.hstack([basis, left]), norm="ortho")
    energy = fft.dct(influence, norm="ortho") ** 2
    # The spectrum is either that of the residuals, or that of the series before its filter.
    gains = (np.ones((len(fit), 1, n)), _squared_gain(fit, _frequencies(n))[:, None])
    found = [_restricted_fits(columns, energy, gain) for gain in gains]
    log_posterior, variances = (np.hstack(parts) for parts in zip(*found, strict=True))
    log_posterior += np.log(_FILTER_CHANCES).repeat(log_posterior.shape[1] // len(gains))
    bias = season @ influence.mT
    return _matching_variance(special.softmax(log_posterior, axis=1), variances + bias**2)


def _matching_variance(chances: Array, variances: Array) -> Array:
    """The variance of the normal law that has the same 95% interval as a mixture of normal laws."""
    sd = np.sqrt(variances)
    low = sd.min(axis=1, keepdims=True)
    high = sd.max(axis=1, keepdims=True)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        tail = chances[:, None] @ special.ndtr(special.ndtri(_TAIL) * middle / sd)
        low = np.where(tail > _TAIL, middle, low)
        high = np.where(tail > _TAIL, high, middle)
    return (low * high)[:, 0]


def _highest_peak(residuals: Array) -> Array:
    """By series, the cosine and sine of its periodogram's highest sharp peak; zeros if it has none."""
    n = residuals.shape[1]
    power = np.abs(fft.rfft(residuals, _OVERSAMPLING * n)) ** 2
    sums = np.pad(power.cumsum(axis=1), ((0, 0), (1, 0)))
    places = np.arange(power.shape[1])
    background = np.zeros(power.shape)
    for side in (-1, 1):
        offsets = np.sort(side * _OVERSAMPLING * np.array(_FLANK)).astype(int)
        low, high = np.clip(places + offsets[:, None], 0, len(places))
        flank = (sums[:, high] - sums[:, low]) / np.maximum(high - low, 1)
        background = np.maximum(background, flank)
    power *= power > _PEAK_HEIGHT * np.log(n) * background
    power *= places >= _LEAST_CYCLES * _OVERSAMPLING
    angles = 2 * np.pi * power.argmax(axis=1)[:, None] * np.arange(n) / (_OVERSAMPLING * n)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.where(np.abs(waves) > _TINY, waves, 0.0) * power.any(axis=1)[:, None, None]


def _frequencies(n: int) -> Array:
    """Those of the cosine transform. The first is moved off 0, where a random walk has a pole."""
    return np.pi * np.maximum(np.arange(n), 0.5) / n


def _squared_gain(fit: Fitted, frequencies: Array) -> Array:
    """By series, that of the filter which turns the values into one-step errors."""
    dynamics = fit.spec.dynamics
    lags, feedback = (
        fit.theta[:, place] @ np.exp(-1j * np.outer(steps, frequencies))
        for place, steps in (
            (fit.spec.layout.lags, dynamics.lags),
            (fit.spec.layout.feedback, dynamics.feedback),
        )
    )
    return np.maximum(np.abs(1 - lags / (1 - feedback)) ** 2, _TINY)


def _restricted_fits(columns: Array, energy: Array, gain: Array) -> tuple[Array, Array]:
    """By series and spectrum: the log posterior, and the posterior mean of each effect's variance.

    ``columns`` are the transforms of the design and then of the residuals, and ``energy`` the
    squared transforms of the effects' weights. Each spectrum is multiplied by ``gain``.
    """
    n_series, width, n = columns.shape
    edges = np.unique(np.r_[0, np.geomspace(1, n, _N_BANDS).round().astype(int)])
    counts = np.diff(edges)
    errors, prior = error_grid(n, _WHITE_ODDS, _GRID_DENSITY)
    spectra = error_spectra(errors, np.add.reduceat(_frequencies(n), edges[:-1]) / counts)
    is_empty = np.count_nonzero(columns, axis=2) == 0
    freedom = n - (~is_empty[:, :-1]).sum(axis=1, keepdims=True)
    columns = columns / np.sqrt(gain)
    bands = [columns[..., low:high] @ columns[..., low:high].mT for low, high in pairwise(edges)]
    gram = (1 / spectra) @ np.stack(bands, axis=1).reshape(n_series, len(counts), -1)
    gram[..., :: width + 1] = gram[..., :: width + 1] * (1 + _TINY) + is_empty[:, None]
    root = np.einsum("...ii->...i", np.linalg.cholesky(gram.reshape(n_series, -1, width, width)))
    log_likelihood = -np.log(root[..., :-1]).sum(axis=2) - freedom * np.log(root[..., -1])
    log_likelihood -= (np.log(spectra) @ counts + np.log(gain).sum(axis=2)) / 2
    scale = root[..., -1:] ** 2 / np.where(freedom < _LEAST_FREEDOM, np.nan, freedom - 2)[..., None]
    by_band = np.add.reduceat(energy * gain, edges[:-1], axis=2)
    return np.log(prior) + _LIKELIHOOD_POWER * log_likelihood, scale * (spectra @ by_band.mT)
