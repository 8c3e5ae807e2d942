"""The kernels as built for any processor."""
