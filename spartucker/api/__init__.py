"""The public functions and result classes, and what a run, a batch and a rerun do."""
