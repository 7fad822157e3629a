"""Readers and writers: text, tables, arrays and Zarr."""
