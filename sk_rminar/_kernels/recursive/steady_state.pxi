# Once a forecast has forgotten its origin, each step's mixture has the shape of the one before.
# Later steps then rescale that mixture, and draw no more paths. The exact moments alone decide
# when, so a step's law does not depend on which other steps are asked for.

from libc.math cimport fabs

cdef const double STEADY_CHANGE = 0.02  # paths stop when a step changes the summary by less than this share
cdef const double RESTART_CHANGE = 0.1  # and go on if it has changed by this share since


cdef struct StepSummary:
    # Of one step, without its effects.
    double level
    double level_variance
    double variation  # over paths, of the conditional variance


cdef inline StepSummary summary_at(const Propagation* p, const Cases* c, size t) noexcept nogil:
    return StepSummary(c.series.level[t], p.level_variance[t], p.variance_spread[t] / p.innovation_variance[t])


cdef inline bint is_near(StepSummary a, StepSummary b, double share) noexcept nogil:
    """Whether two steps differ by at most this share. Never where a moment is infinite, or a step is certain."""
    return (
        fabs(a.level - b.level) <= share * fabs(b.level)
        and fabs(a.level_variance - b.level_variance) <= share * b.level_variance < INFINITY
        and fabs(a.variation - b.variation) <= share * b.variation < INFINITY
    )


cdef void choose_source_places(const Propagation* p, const Cases* c, size* source_place) noexcept nogil:
    """Write, by place ahead, the place whose paths serve it."""
    cdef size anchor = -1
    for t in range(c.known, c.series.n):
        now = summary_at(p, c, t)
        if anchor >= 0 and not is_near(now, summary_at(p, c, anchor), RESTART_CHANGE):
            anchor = -1
        source_place[t] = anchor if anchor >= 0 else t
        if anchor < 0 and t > c.known and is_near(now, summary_at(p, c, t - 1), STEADY_CHANGE):
            anchor = t


cdef void rescale_groups(
    const Component* groups, size n, const Propagation* p, const Cases* c, size drawn, size t, Component* out
) noexcept nogil:
    """Move a mixture from the step ``drawn`` to the step ``t``, which may have other effects."""
    cdef const Series* s = &c.series
    cdef double wider = p.innovation_variance[t] / p.innovation_variance[drawn]
    cdef double stretch = s.mean[t] / s.mean[drawn] if s.non_negative else s.scale[t] / s.scale[drawn]
    for k in range(n):
        gap = groups[k].mean - s.mean[drawn]
        out[k] = Component(groups[k].weight, s.mean[t] + stretch * gap, wider * groups[k].variance)


cdef struct Grouping:
    # The merged one-step laws of the paths, at the last place that they were wanted.
    Propagation moments
    size* source_place  # by place, the one whose paths serve it
    int* bins  # scratch, by path
    Component* groups
    size n_groups
    size place  # of ``groups``; -1 before the first


cdef int open_grouping(Grouping* g, const Simulator* w, size capacity, Arena arena) except -1:
    g.source_place = <size*> arena.take(capacity * sizeof(size))
    g.bins = <int*> arena.take(w.n_paths * sizeof(int))
    g.groups = <Component*> arena.take(MAX_COMPONENTS * sizeof(Component))
    return open_propagation(&g.moments, &w.cases, capacity, arena)


cdef int start_grouping(Grouping* g, const Simulator* w, double intercept_share, double most) except -1 nogil:
    cdef const Cases* c = &w.cases
    g.place = -1
    for t in range(c.known, c.series.n):
        g.source_place[t] = t
    # The first has no exact moments, the second no scale, and the third errors that need not settle.
    if not (c.series.model.log_link or c.series.model.bounded or w.n_errors):
        propagate(&g.moments, c, intercept_share, most)
        choose_source_places(&g.moments, c, g.source_place)
    return 0


cdef size grouped_step(Grouping* g, Simulator* w, size step, Component* out) except -1 nogil:
    """Write the mixture of one step, drawing paths only if no earlier step serves. Returns its size."""
    cdef size t = w.cases.known + step - 1
    if g.place != g.source_place[t]:
        g.place = g.source_place[t]
        approach(w, g.place - w.cases.known + 1)
        g.n_groups = group_steps(w.mean, w.variance, w.n_paths, g.bins, g.groups)
    if g.place == t:
        copy(<double*> out, <double*> g.groups, 3 * g.n_groups)
    else:
        rescale_groups(g.groups, g.n_groups, &g.moments, &w.cases, g.place, t, out)
    spend(100 * g.n_groups)
    return g.n_groups
