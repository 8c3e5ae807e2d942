"""The direct forecaster: causal filters, and the regression that weighs their forecasts."""

from libc.math cimport INFINITY, M_PI, NAN, asinh, copysignf, exp, expf, fabs, fabsf, isfinite, log, log1p, pow, sqrt
from libc.string cimport memcmp, memset

import numpy as np

include "runtime.pxi"
include "direct_math.pxi"
include "direct_state.pxi"
include "direct_shapes.pxi"
include "direct_levels.pxi"
include "direct_rows.pxi"
include "direct_mixture.pxi"
include "direct_regression.pxi"
include "direct_passes.pxi"

MATRIX_SHAPE = (N_INPUT, N_OUTPUT)
N_COMPONENTS = N_COMPONENT
OUTLOOK_LENGTH = sizeof(Outlook) // sizeof(double)
PAST_CYCLES = CYCLES
SHAPES = np.array(SHAPE_OF)
KINDS = np.array(KIND_OF)


def state_size(setup):
    cdef Setup read = read_setup(setup)
    return state_length(&read)


def gradient(matrix, rows, chosen, result):
    """Write the slopes of the chosen rows' summed loss to ``result``, and return their negative log-likelihood."""
    cdef const float* weights = floats(matrix)
    cdef float* sums = <float*> address(result, b"f", 4)
    cdef const Row* row = rows_of(rows)
    cdef const int64_t* which = integers(chosen)
    cdef size n = len(chosen)
    cdef double loss = 0
    with nogil:
        memset(sums, 0, N_INPUT * N_OUTPUT * sizeof(float))
        for r in range(n):
            loss += add_gradient(weights, row + which[r], sums)
            spend(ROW_WORK)
    return loss


def components(matrix, rows, result):
    """By row and component: its weight, mean and variance."""
    cdef const float* weights = floats(matrix)
    cdef const Row* row = rows_of(rows)
    cdef Component* out = <Component*> reals(result)
    cdef size n = len(rows)
    with nogil:
        for r in range(n):
            forecast_row(weights, row + r, out + r * N_COMPONENT)
            spend(ROW_WORK)


def forecast_weights(matrix, rows, result):
    """By row, the weight of each simple forecast."""
    cdef const float* weights = floats(matrix)
    cdef const Row* row = rows_of(rows)
    cdef float* out = <float*> address(result, b"f", 4)
    cdef size n = len(rows)
    cdef Weighing w
    with nogil:
        for r in range(n):
            weigh(weights, row + r, &w)
            memcpy(out + r * N_FORECAST, w.weights, sizeof(w.weights))
            spend(ROW_WORK)


def all_same(old, old_starts, new, new_starts, lengths):
    """Whether each stretch of ``old`` stands bit for bit at its place in ``new``."""
    cdef const double* before = reals(old)
    cdef const double* after = reals(new)
    cdef const int64_t* start = integers(old_starts)
    cdef const int64_t* place = integers(new_starts)
    cdef const int64_t* length = integers(lengths)
    cdef size n = len(lengths), i = 0
    with nogil:
        while i < n and not memcmp(before + start[i], after + place[i], length[i] * sizeof(double)):
            i += 1
    return i == n
