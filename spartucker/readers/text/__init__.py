"""Tensors as text: a header in some dialect, then one entry on each line."""
