"""Arrays as inputs: in memory, in NumPy's files and in Zarr."""
