"""Support for the compiled kernels: their cache and a SIMD vector type."""
