"""Quantising, entropy coding, and sharing bytes between a model and entries."""
