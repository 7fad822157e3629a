"""Results and sparse tensors as Zarr groups. The layout is in docs/format.md."""

from spartucker.formats.store.header import kind_of, read_header
from spartucker.formats.store.results import read_result, write_result
from spartucker.formats.store.sources import open_stored
from spartucker.formats.store.target import check_target
from spartucker.formats.store.tensors import write_tensor
from spartucker.formats.store.verification import verify_store

__all__ = [
    "check_target",
    "kind_of",
    "open_stored",
    "read_header",
    "read_result",
    "verify_store",
    "write_result",
    "write_tensor",
]
