"""Checking a store against its digests."""

from collections.abc import Iterable

from spartucker.formats.locations import Location
from spartucker.formats.store.chunks import StoredArray
from spartucker.formats.store.header import Reader


def verify_store(path: Location) -> None:
    """Check every file of a result or converted tensor, holding one chunk at a time."""
    store = Reader(path)
    verify_nodes(store, store.header["digests"])


def verify_nodes(store: Reader, names: Iterable[str]) -> None:
    """Check these groups and arrays."""
    for name in names:
        node = store.node(name)
        if node["node_type"] == "array":
            array = StoredArray(store.location, name, node)
            for position in array.grid.positions():
                array.chunk(position).content()
