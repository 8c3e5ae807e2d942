"""The damped trend: a local slope that learns from each innovation, and fades in a forecast."""

import numpy as np

# With e the innovation: slope = damping·slope + slope_gain·e, and the level gains that slope. A
# level that would revert keeps the sum of the slopes, and of level_gain·e, apart from its recursion.
NAMES = ("trend_level_gain", "trend_slope_gain", "trend_damping")
LOWER = np.array([0.0, 0.0, 0.8])  # a slope that fades faster than this is only another lag
UPPER = np.array([1.0, 0.25, 0.99])
START = np.array([0.2, 0.02, 0.95])
LONGEST_STEP = np.array([0.2, 0.02])  # of the gains in a pooled fit, which has no line search
