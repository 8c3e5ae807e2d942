"""What this processor can run."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #include <cpuid.h>
    static void identify(unsigned leaf, unsigned *r) { __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3]); }
    static unsigned saved_registers(void) {
        unsigned low, high;
        __asm__("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
        return low;
    }
    #elif defined(_M_X64)
    #include <intrin.h>
    static void identify(unsigned leaf, unsigned *r) { __cpuidex((int *) r, leaf, 0); }
    static unsigned saved_registers(void) { return (unsigned) _xgetbv(0); }
    #else
    static void identify(unsigned leaf, unsigned *r) { r[0] = r[1] = r[2] = r[3] = 0; }
    static unsigned saved_registers(void) { return 0; }
    #endif
    """
    void identify(unsigned leaf, unsigned* registers)
    unsigned saved_registers()

# Bits of CPUID's answers, and of the registers that the operating system saves.
cdef enum:
    FMA = 1 << 12
    XGETBV = 1 << 27
    AVX2 = 1 << 5
    WIDE_REGISTERS = 6


def has_avx2():
    """Whether the processor has AVX2 and FMA, and the operating system supports them."""
    cdef unsigned[4] highest, basic, extended
    identify(0, highest)
    if highest[0] < 7:
        return False
    identify(1, basic)
    identify(7, extended)
    if not (basic[2] & FMA and basic[2] & XGETBV and extended[1] & AVX2):
        return False
    return saved_registers() & WIDE_REGISTERS == WIDE_REGISTERS
