"""Sparse, semi-sparse and dense tensors, and their unfoldings."""
