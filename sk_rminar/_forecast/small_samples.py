"""Two allowances that every model's forecasts make for a short sample."""

import numpy as np

from sk_rminar._common import Array

JEFFREYS_COUNT = 0.5  # the events that Jeffreys' prior adds to those of the sample
# Below this many values the estimates' error is large enough to show in coverage.
SHORT_SERIES = 100
MAX_WIDENING = 3.0  # the final prediction error has a pole where the rows run out


def least_mean(n_values: Array) -> Array:
    """The mean to expect of a count after this many zeros, and so a floor for its forecast."""
    return JEFFREYS_COUNT / (n_values + 1)


def final_prediction_error(
    n_rows: Array, n_params: Array, pooled: bool, n_excluded: Array | int = 0
) -> Array:
    """Akaike's factor (n + k)/(n - k), by which the error of k estimates widens a forecast variance.

    A series that estimates its own variance loses two more degrees of freedom, as in Student's t.
    ``n_excluded`` of the parameters have their error allowed for elsewhere.
    """
    n = np.maximum(n_rows, 1.0)
    k = n_params - n_excluded
    if pooled:
        return 1 + 2 * k / n
    return (n + k) / np.maximum(n - n_params - 2, (n + k) / MAX_WIDENING)
