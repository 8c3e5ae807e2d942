# A shape is a mixture in terms of a step's own mean and variance. Its weights sum to 1, and its
# mean is that mean.


cdef struct ShapePart:
    double weight
    double mean_times  # its mean is this times the step's mean,
    double sd_times  # plus this times the step's standard deviation
    double variance_times  # its variance is this times the step's variance,
    double mean_squared_times  # plus this times the square of the step's mean


cdef inline double cut_ratio(const ShapePart* shape, size n, double mean, double sd, bint non_negative) noexcept nogil:
    """Return the factor on all parts that keeps their mean when they are cut off at zero."""
    cdef double kept = 0
    if not non_negative:
        return 1.0
    for k in range(n):
        kept += shape[k].weight * larger(shape[k].mean_times * mean + shape[k].sd_times * sd, 0)
    return mean / kept if kept > 0 else 1.0


cdef inline Component shaped(ShapePart part, double mean, double sd, double ratio) noexcept nogil:
    cdef double variance = part.variance_times * sd * sd + part.mean_squared_times * mean * mean
    return Component(part.weight, ratio * (part.mean_times * mean + part.sd_times * sd), ratio * ratio * variance)
