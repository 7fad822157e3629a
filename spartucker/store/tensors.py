"""Writing a sparse tensor, so that later runs read it without parsing."""

from collections.abc import Iterable

from spartucker.files.locations import Location
from spartucker.store.binsparse import write_coo
from spartucker.store.header import write_header, write_labels
from spartucker.store.target import staged_store
from spartucker.tensors.source import Description, Entries


def write_tensor(
    entries: Iterable[Entries],
    description: Description,
    nnz: int,
    target: Location,
    *,
    force: bool = False,
) -> None:
    """Stream `nnz` entries, 0-based, unique and sorted, to a Binsparse group."""
    with staged_store(target, force, "tensor") as folder:
        descriptor, digests = write_coo(
            folder, entries, description.shape, int(nnz), description.dtype
        )
        facts = {
            "shape": description.shape,
            "nnz": nnz,
            "dtype": description.dtype.name,
            "mode_names": description.mode_names,
            "digests": digests | write_labels(folder, description.labels),
        }
        write_header(folder, "tensor", facts, binsparse=descriptor)
