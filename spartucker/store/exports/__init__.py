"""Tensors and results in the forms that other tools take."""
