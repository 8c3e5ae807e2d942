# Functions that the C library has, in forms that use vector registers or also give a slope.

from libc.math cimport M_LN2
from libc.stdint cimport int32_t
from libc.string cimport memcpy

cdef extern from *:
    """
    #define AS_FLOAT(x) ((float) (x))
    """
    float single "AS_FLOAT"(double) nogil  # a constant that does not turn its expression into doubles


cdef enum:
    # Of a float.
    FRACTION_BITS = 23
    EXPONENT_BIAS = 127
    ROOT_HALF_BITS = 0x3F3504F3


cdef inline float quick_log(float x) noexcept nogil:
    """The log of a positive normal number, to about 1e-7, by the series of atanh."""
    cdef int32_t bits, power
    cdef float fraction
    memcpy(&bits, &x, 4)
    power = (bits - ROOT_HALF_BITS) >> FRACTION_BITS  # leaves a fraction between 1/√2 and √2
    bits -= power * (1 << FRACTION_BITS)
    memcpy(&fraction, &bits, 4)
    cdef float z = (fraction - single(1)) / (fraction + single(1))
    cdef float w = z * z
    cdef float series = single(2) + w * (single(2 / 3.0) + w * (single(0.4) + w * single(2 / 7.0)))
    return single(M_LN2) * <float> power + z * series


cdef inline float quick_exp(float x) noexcept nogil:
    """The exponential of a number between -80 and 0, to about 3e-6 of it, by Taylor's series."""
    cdef int32_t power = <int32_t> (x * single(1 / M_LN2) - single(0.5))
    cdef int32_t bits = (power + EXPONENT_BIAS) << FRACTION_BITS
    cdef float r = x - single(M_LN2) * <float> power
    cdef float scale
    memcpy(&scale, &bits, 4)
    cdef float tail = single(1 / 6.0) + r * (single(1 / 24.0) + r * single(1 / 120.0))
    return scale * (single(1) + r * (single(1) + r * (single(0.5) + r * tail)))


cdef struct Sloped:
    double value
    double slope


cdef inline Sloped log_gamma(double x) noexcept nogil:
    """The log gamma function less a constant, and digamma. By Stirling's series, from 6 on, to 1e-7."""
    cdef double product = 1
    cdef double slope = 0
    while x < 6:
        slope = slope * x + product
        product *= x
        x += 1
    cdef double log_x = log(x)
    cdef double r = 1 / x
    return Sloped(
        (x - 0.5) * log_x - x + r * (1 / 12.0 - r * r * (1 / 360.0)) - (log(product) if product != 1 else 0.0),
        log_x - slope / product - r * (0.5 + r * (1 / 12.0 - r * r * (1 / 120.0))),
    )
