# What every module needs: pointers into arrays, scratch memory, and a way to be interrupted.

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.stdint cimport int64_t, uint8_t

from sk_rminar._threads import raise_if_cancelled

ctypedef Py_ssize_t size

cdef extern from *:
    """
    #ifdef _MSC_VER
    static __declspec(thread) double work_since_check;
    #else
    static __thread double work_since_check;
    #endif
    """
    double work_since_check

cdef enum:
    CACHE_LINE = 64
    # In multiply-adds, so some tens of milliseconds: taking the GIL that rarely costs nothing.
    WORK_BETWEEN_CHECKS = 40_000_000


cdef int check_interrupt() except -1 with gil:
    PyErr_CheckSignals()
    raise_if_cancelled()
    return 0


cdef inline int spend(double work) except -1 nogil:
    """Count work done, and now and then raise if Ctrl-C was pressed."""
    global work_since_check
    work_since_check += work
    if work_since_check > WORK_BETWEEN_CHECKS:
        work_since_check = 0
        check_interrupt()
    return 0


cdef void* address(object array, bytes codes, size itemsize) except? NULL:
    """The data of a contiguous array, which the caller keeps alive. None gives NULL."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef void* data = view.buf
    cdef bint suits = view.itemsize == itemsize and (<bytes> view.format).lstrip(b"<=") in codes
    PyBuffer_Release(&view)
    if not suits:
        raise TypeError(f"A kernel was given an array of {array.dtype}.")
    return data


cdef inline double* reals(object array) except? NULL:
    return <double*> address(array, b"d", 8)


cdef inline int64_t* integers(object array) except? NULL:
    return <int64_t*> address(array, b"lq", 8)


cdef inline uint8_t* flags(object array) except? NULL:
    return <uint8_t*> address(array, b"?B", 1)


@cython.final
cdef class Arena:
    """Zeroed scratch memory, which lasts as long as this object."""

    cdef list blocks

    def __cinit__(self):
        self.blocks = []

    def __dealloc__(self):
        for block in self.blocks or ():
            PyMem_RawFree(<void*> <size_t> block)

    cdef void* take(self, size n_bytes) except NULL:
        cdef size_t block = <size_t> PyMem_RawCalloc(n_bytes + CACHE_LINE, 1)
        if not block:
            raise MemoryError(f"There is no room for {n_bytes:,} bytes of working memory.")
        self.blocks.append(block)
        return <void*> (block + (CACHE_LINE - block % CACHE_LINE))

    cdef double* reals(self, size n) except NULL:
        return <double*> self.take(n * sizeof(double))

    cdef double** pointers(self, size n) except NULL:
        return <double**> self.take(n * sizeof(double*))

    cdef double** rows(self, size n_rows, size length) except NULL:
        cdef double** rows = self.pointers(n_rows)
        cdef size stride = ((length + 7) // 8 | 1) * 8  # odd in cache lines, so rows do not collide
        cdef double* cells = self.reals(n_rows * stride)
        for r in range(n_rows):
            rows[r] = cells + r * stride
        return rows

    cdef double* padded(self, size before, size length) except NULL:
        """A row that may also be read at negative places, for the time before a series."""
        before = (before + 7) // 8 * 8
        return self.reals(before + length) + before


cdef inline void fill(double* x, size n, double value) noexcept nogil:
    for i in range(n):
        x[i] = value


cdef inline void copy(double* to, const double* source, size n) noexcept nogil:
    for i in range(n):
        to[i] = source[i]


cdef inline double average(const double* x, size n) noexcept nogil:
    cdef double total = 0
    for j in range(n):
        total += x[j]
    return total / n


cdef inline double larger(double a, double b) noexcept nogil:
    """The larger, or ``a`` if it is NaN."""
    return b if b > a else a


cdef inline double smaller(double a, double b) noexcept nogil:
    return b if b < a else a


cdef inline double clip(double x, double low, double high) noexcept nogil:
    return smaller(larger(x, low), high)


cdef inline double square(double x) noexcept nogil:
    return x * x


cdef inline bint is_gap(double x) noexcept nogil:
    return x != x
