"""The prior of errors that are noise, an AR(1) and a random walk, as a grid of their sizes.

A few hundred points cannot tell slow noise from drift, and an effect's error depends on which it is.
So the forecasters' standard errors and the interventions both average over these models.
"""

from functools import lru_cache

import numpy as np
from scipy import stats

from sk_rminar._common import Array

# Whether the errors have an AR(1) and a walk, the chance of that unless they are noise alone, and
# its points in the grid.
_STRUCTURES = ((True, False, 0.18, 80), (False, True, 0.74, 24), (True, True, 0.08, 96))
# The priors are about log-uniform over these ranges. Variances are relative to that of the noise.
_AR_VARIANCES = (0.05, 100.0)
_SHORTEST_MEMORY = 0.7  # in steps, for the AR(1) to fall by the factor e
_MEMORIES_IN_SAMPLE = 8  # a longer memory is left to the walk
# Over the squared length. It is the weakest walk that a sample usually shows: weight on weaker ones
# would widen every interval, and protect little more.
_LEAST_WALK = 256.0
_LARGEST_WALK = 30.0
_WALK_SKEW = 2.0  # favours small walks, which the data are least able to show


@lru_cache(8)
def error_grid(n: int, white_odds: float, density: float = 1.0) -> tuple[Array, Array]:
    """Give rows of the kernel's ``ErrorModel``, with innovations of variance near 1, and their prior.

    ``white_odds`` are those of noise alone, and ``density`` is the share of the points to use.
    """
    grids = [np.array([[1.0, 0.0, 0.0, 0.0]])]
    chances = [np.array([white_odds])]
    for has_ar, has_walk, chance, most in _STRUCTURES:
        size = round(density * most)
        points = stats.qmc.Halton(3, scramble=False).random(size + 1)[1:] ** [_WALK_SKEW, 1, 1]
        longest = max(n / _MEMORIES_IN_SAMPLE, 2 * _SHORTEST_MEMORY)
        ranges = np.log([(_LEAST_WALK / n**2, _LARGEST_WALK), (_SHORTEST_MEMORY, longest)])
        low, high = np.vstack([ranges, np.log(_AR_VARIANCES)]).T
        walk, memory, ar = np.exp(low + points * (high - low)).T * [[has_walk], [1], [has_ar]]
        coef = np.exp(-1 / memory)
        share = 1 / (1 + ar * (1 - coef**2) + walk)
        grids.append(np.column_stack([share, coef, share * ar, share * walk]))
        chances.append(np.full(size, chance / size))
    odds = np.concatenate(chances)
    return np.vstack(grids), odds / odds.sum()


def error_spectra(errors: Array, frequencies: Array) -> Array:
    """Give the spectrum of each of these rows, at frequencies in radians."""
    noise, coef, ar_var, walk_var = errors.T[..., None]
    differenced = 4 * np.sin(frequencies / 2) ** 2
    stationary = ar_var * (1 - coef**2) / ((1 - coef) ** 2 + coef * differenced)
    return noise + stationary + walk_var / differenced
