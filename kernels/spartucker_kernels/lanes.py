"""Explicit SIMD vectors for the kernels."""
