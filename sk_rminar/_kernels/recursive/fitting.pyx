"""Staged weighted least squares: alone, pooled, and its covariances."""

include "../runtime.pxi"
include "recursion.pxi"
include "series.pxi"
include "filter.pxi"
include "linalg.pxi"
include "jacobian.pxi"
include "variance_stage.pxi"
include "garch_stage.pxi"
include "mean_stage.pxi"
include "local_fit.pxi"
include "patterns.pxi"
include "few_lags.pxi"
include "pooled_fit.pxi"
include "covariance.pxi"
include "linearisation.pxi"
include "interventions.pxi"


def bounded_solve(matrix, right, point, lower, upper, summed):
    """Move ``point`` as ``solve`` does. Returns the step's squared length, and the collinear columns."""
    cdef Arena arena = Arena()
    cdef size n = len(point)
    cdef Equations equations = new_equations(n, arena)
    cdef Solver solver = new_solver(n, arena)
    cdef const double* cells = reals(matrix)
    for j in range(n):
        copy(equations.matrix[j], cells + j * n, n)
    copy(equations.right, reals(right), n)
    length = solve(&solver, &equations, Bounds(reals(lower), reals(upper), reals(summed)), reals(point))
    return length, [j for j in range(n) if is_dropped(&solver.factor, j)]
