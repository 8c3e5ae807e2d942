"""The direct forecaster: causal filters make the experts' forecasts, and a gate weighs them."""

from libc.math cimport (
    INFINITY, M_PI, NAN, asinh, copysignf, exp, expf, fabs, fabsf, isfinite, log, log1p, logf, pow, sqrt, tanh
)
from libc.string cimport memcmp, memset

import numpy as np

include "runtime.pxi"
include "rises.pxi"

cdef enum:
    # In multiply-adds.
    SUM_WORK = 20
    STEP_WORK = 2000
    ROW_WORK = 4000

include "direct/math.pxi"
include "direct/experts.pxi"
include "direct/state.pxi"
include "direct/seasons.pxi"
include "direct/errors.pxi"
include "direct/outliers.pxi"
include "direct/breaks.pxi"
include "direct/filters.pxi"
include "direct/rows.pxi"
include "direct/signals.pxi"
include "direct/features.pxi"
include "direct/mixture.pxi"
include "direct/bursts.pxi"
include "direct/gate.pxi"
include "direct/passes.pxi"
include "direct/terms.pxi"
include "direct/smoothing.pxi"

N_COMPONENTS = N_PART
PAST_CYCLES = N_CYCLES
PAST_WEEKS = MANY_CYCLES


def state_size(setup):
    cdef Setup shared = read_setup(setup)
    return state_length(&shared)


def same_runs(old, old_starts, new, new_starts, lengths):
    """By run of ``old``, whether it stands bit for bit at its place in ``new``."""
    result = np.empty(len(lengths), dtype=bool)
    cdef uint8_t* same = flags(result)
    cdef const double* before = reals(old)
    cdef const double* after = reals(new)
    cdef const int64_t* start = integers(old_starts)
    cdef const int64_t* place = integers(new_starts)
    cdef const int64_t* length = integers(lengths)
    for i in range(len(lengths)):
        same[i] = not memcmp(before + start[i], after + place[i], length[i] * sizeof(double))
    return result
