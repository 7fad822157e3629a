"""Numba kernels over plain arrays. Internal to spartucker, and free of imports from it."""
