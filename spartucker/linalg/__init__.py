"""The matrix building blocks of the Tucker methods. They know no tensor."""

from spartucker.linalg._public import adaptive_range_finder, randomized_svd, strong_rrqr

__all__ = ["adaptive_range_finder", "randomized_svd", "strong_rrqr"]
