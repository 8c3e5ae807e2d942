"""A fitted recursion run over the sample and beyond it: means, exact moments, and paths.

The functions that simulate take the cases ``rows``, which must increase. Those that give laws
write them last case first, each as rows (weight, mean, variance), and return how many rows.
"""

include "../runtime.pxi"
include "recursion.pxi"
include "series.pxi"
include "filter.pxi"
include "cases.pxi"
include "shifts.pxi"
include "sinking.pxi"
include "moments.pxi"
include "../laws/two_moment.pxi"
include "../laws/operators.pxi"
include "../laws/shapes.pxi"
include "../laws/draws.pxi"
include "../laws/row_draws.pxi"
include "simulator.pxi"
include "../laws/condense.pxi"
include "steady_state.pxi"


def draw_paths(cases, source, rows, size capacity, size n_paths, result):
    """Write simulated values into ``result``, by case of ``rows``, step and path."""
    cdef Arena arena = Arena()
    cdef Simulator w
    open_simulator(&w, cases, source, capacity, n_paths, arena)
    cdef const int64_t* chosen = integers(rows)
    cdef double* out = reals(result)
    cdef size n_chosen = len(rows), n_steps = w.cases.n_steps
    with nogil:
        for number in range(n_chosen - 1, -1, -1):
            start_paths(&w, chosen[number])
            for k in range(n_steps):
                advance_to(&w, w.cases.steps[k])
                copy(out + (number * n_steps + k) * n_paths, w.value, n_paths)


def simulate_moments(cases, source, rows, size capacity, size n_paths, wanted_cells, means, variances):
    """Overwrite the moments of the wanted cells, from the paths' conditional ones."""
    cdef Arena arena = Arena()
    cdef Simulator w
    open_simulator(&w, cases, source, capacity, n_paths, arena)
    cdef const int64_t* chosen = integers(rows)
    cdef const uint8_t* wanted = flags(wanted_cells)
    cdef double* mean = reals(means)
    cdef double* variance = reals(variances)
    cdef size n_chosen = len(rows), cell
    with nogil:
        for number in range(n_chosen - 1, -1, -1):
            start_paths(&w, chosen[number])
            for k in range(w.cases.n_steps):
                cell = chosen[number] * w.cases.n_steps + k
                if wanted[cell]:
                    approach(&w, w.cases.steps[k])
                    mean[cell] = average(w.mean, n_paths)
                    variance[cell] = average(w.variance, n_paths)
                    for j in range(n_paths):
                        variance[cell] += square(w.mean[j] - mean[cell]) / n_paths


cdef size condense_draws(
    const Simulator* w, const double* draws, double** scratch, double mean, double variance, Component* out
) noexcept nogil:
    cdef size n = group_draws(scratch[0], sort_finite(draws, w.n_paths, scratch[1], scratch[0]), out)
    if w.sampler[w.cases.index] == SHAPED:  # a shape has a variance of its own
        return match_mean(out, n, Component(TRACE_PATHS / w.n_paths, mean, variance), w.support.non_negative)
    return match_moments(out, n, mean, variance, w.support.non_negative, w.n_paths, not w.support.is_integer)


def step_laws(cases, source, rows, size capacity, size n_paths, wanted_cells, means, variances, result, counts_out):
    """Write the law of each wanted cell, with its exact moments."""
    cdef Arena arena = Arena()
    cdef Simulator w
    cdef Grouping g
    open_simulator(&w, cases, source, capacity, n_paths, arena)
    open_grouping(&g, &w, capacity, arena)
    cdef double** scratch = arena.rows(2, n_paths)
    cdef const int64_t* chosen = integers(rows)
    cdef const uint8_t* wanted = flags(wanted_cells)
    cdef const double* mean = reals(means)
    cdef const double* variance = reals(variances)
    cdef const double* intercept_share = reals(source.uncertainty.intercept_share)
    cdef const double* most = reals(source.uncertainty.most_variance)
    cdef Component* out = <Component*> reals(result)
    cdef int64_t* count = integers(counts_out)
    cdef size n_chosen = len(rows), used = 0, cell, n
    cdef bint averaged
    with nogil:
        for number in range(n_chosen - 1, -1, -1):
            start_paths(&w, chosen[number])
            averaged = w.sampler[w.cases.index] == TWO_MOMENTS
            if averaged:
                start_grouping(&g, &w, intercept_share[w.cases.index], most[w.cases.index])
            for k in range(w.cases.n_steps):
                cell = chosen[number] * w.cases.n_steps + k
                if not wanted[cell]:
                    continue
                if averaged:
                    n = grouped_step(&g, &w, w.cases.steps[k], out + used)
                    n = match_moments(out + used, n, mean[cell], variance[cell], w.support.non_negative, n_paths, True)
                else:
                    advance_to(&w, w.cases.steps[k])
                    n = condense_draws(&w, w.value, scratch, mean[cell], variance[cell], out + used)
                count[cell] = n
                used += n
    return used


def total_laws(cases, source, rows, size capacity, size n_paths, means, variances, result, counts_out):
    """Write the law of each case's sum over its steps, with its exact moments."""
    cdef Arena arena = Arena()
    cdef Simulator w
    open_simulator(&w, cases, source, capacity, n_paths, arena)
    cdef double** scratch = arena.rows(2, n_paths)
    cdef double* total = arena.reals(n_paths)
    cdef const int64_t* chosen = integers(rows)
    cdef const double* mean = reals(means)
    cdef const double* variance = reals(variances)
    cdef Component* out = <Component*> reals(result)
    cdef int64_t* count = integers(counts_out)
    cdef size n_chosen = len(rows), used = 0, case
    with nogil:
        for number in range(n_chosen - 1, -1, -1):
            case = chosen[number]
            start_paths(&w, case)
            fill(total, n_paths, 0.0)
            for k in range(w.cases.n_steps):
                advance_to(&w, w.cases.steps[k])
                for j in range(n_paths):
                    total[j] += w.value[j]
            count[case] = condense_draws(&w, total, scratch, mean[case], variance[case], out + used)
            used += count[case]
    return used
