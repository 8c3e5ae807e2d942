"""Finding seasonal periods in the values, where the times have no calendar or a misleading one."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import fft, stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.direct.sampling import first_series
from sk_rminar._models.direct.seasons import find_periods

_POINTS = 20_000  # that are looked at, of which at most so many from the end of each series
_MOST_LENGTH = 4000
_LEAST_LENGTH = 24
_LEAST_CYCLES = 4
_OVERSAMPLING = 4  # of the periodogram, so that every harmonic is near one of its frequencies
_BAND = 24  # independent frequencies, whose median power is the spectrum without its peaks
# In standard deviations: to take one of the hundreds of periods tried, or one of its few multiples.
_FOUND = 7.0
_FOUND_MULTIPLE = 5.0
_PENALTY = 1.0  # for each harmonic, as in AIC
# Of the best period's gain, that the calendar's or a divisor needs to be the short one.
_MAIN_SHARE = 0.4
_LEAST_DAYS = 5  # short periods in a long one, as in a working week
_FRACTIONS = range(1, 5)
_NEAR = 0.03  # a period within this share of the calendar's is that one


def periods_for(sp: Any, sample: Batch) -> tuple[float, ...]:
    """Those of ``find_periods``, unless ``sp`` leaves room for others that the values clearly have."""
    periods = find_periods(sp, sample.context.calendar)
    natural = sample.context.calendar.seasons()
    given = round(periods[0]) if isinstance(sp, Real) else None
    is_open = isinstance(sp, str) or (given and 1 < given == sp and not _is_among(given, natural))
    if not is_open or sample.length.max() < _LEAST_LENGTH:
        return periods
    scores = _standardised(first_series(sample, _POINTS, 1))
    power, count = _harmonic_sums(scores)
    gain = power - _PENALTY * count
    best = int(gain.argmax())
    first = round(periods[0])
    if first >= len(power) or (natural and not given and gain[first] > _MAIN_SHARE * gain[best]):
        return periods
    divisors = [p for p in range(2, best // _LEAST_DAYS + 1) if best % p == 0]
    main = max(divisors, key=gain.item, default=best)
    short = given or (main if gain[main] > _MAIN_SHARE * gain[best] else best)
    if not given and power[short] <= _FOUND * np.sqrt(count[short]):
        return periods
    power = _harmonic_sums(_without_season(scores, short))[0][::short]
    evidence = (power - power[1]) / np.sqrt((count[::short] - count[short]).clip(1))
    evidence[0] = 0
    found = [short, *[short * int(evidence.argmax())] * bool(evidence.max() > _FOUND_MULTIPLE)]
    is_new = any(period != given and not _is_among(period, natural, _FRACTIONS) for period in found)
    return tuple(map(float, found)) if is_new else periods


def _is_among(period: float, natural: tuple[float, ...], fractions: range = range(1, 2)) -> bool:
    """Whether it is one of these, or a simple fraction, which is how a date of each year shows."""
    return any(abs(k * period / own - 1) < _NEAR for own in natural for k in fractions)


def _standardised(sample: Batch) -> Array:
    """By series and time, on an asinh scale with unit spread, so that no large series decides."""
    width = min(int(sample.length.max()), _MOST_LENGTH)
    places = sample.stop[:, None] - width + np.arange(width)
    values = np.where(places >= sample.start[:, None], sample.values[places.clip(0)], np.nan)
    scores = _without_season(np.arcsinh(values), 1)
    spread = np.sqrt(np.nansum(scores**2, axis=1, keepdims=True) / width)
    return scores / np.where(spread > 0, spread, 1)


def _without_season(scores: Array, period: int) -> Array:
    width = scores.shape[1]
    padded = np.pad(scores, [(0, 0), (0, -width % period)], constant_values=np.nan)
    cycles = padded.reshape(len(scores), -1, period)
    means = np.nansum(cycles, axis=1) / np.count_nonzero(~np.isnan(cycles), axis=1).clip(1)
    return scores - means[:, np.arange(width) % period]


def _harmonic_sums(scores: Array) -> tuple[Array, Array]:
    """By period: the periodogram's excess over noise at its harmonics, in standard deviations; and their number.

    It is that of an AR(1)'s innovations, which have little trend or memory.
    """
    size = _OVERSAMPLING * scores.shape[1]
    x = np.nan_to_num(scores)
    slope = (x[:, 1:] * x[:, :-1]).sum() / ((x**2).sum() + 1)
    innovations = np.nan_to_num(scores[:, 1:] - slope * scores[:, :-1])
    periodogram = (np.abs(fft.rfft(innovations, size)) ** 2).sum(axis=0)
    bins = np.arange(len(periodogram))
    bands = np.array_split(bins, max(len(bins) // (_OVERSAMPLING * _BAND), 1))
    background = np.interp(
        bins, [own.mean() for own in bands], [np.median(periodogram[own]) for own in bands]
    )
    relative = periodogram / (background + np.finfo(float).eps)
    # Exact for one series, whose periodogram is exponential, and cautious for the sum of several.
    spread = max(
        stats.median_abs_deviation(relative) / np.arcsinh(0.5), 1 / np.log(2) / np.sqrt(len(scores))
    )
    excess = (relative - np.median(relative)) / spread - (1 - np.log(2))
    count = np.arange(scores.shape[1] // _LEAST_CYCLES + 1) // 2
    places = [np.arange(1, n + 1) * size // max(period, 1) for period, n in enumerate(count)]
    return np.array([excess[own].sum() for own in places]), count
