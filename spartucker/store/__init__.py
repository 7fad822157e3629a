"""Results and sparse tensors as Zarr groups. The layout is in docs/format.md."""

from spartucker.store.header import holds_entries, kind_of, read_header, verify_store
from spartucker.store.results import read_result, write_result
from spartucker.store.target import check_target
from spartucker.store.tensors import write_tensor

__all__ = ["check_target", "kind_of", "read_header", "read_result", "verify_store"]
__all__ += ["holds_entries", "write_result", "write_tensor"]
