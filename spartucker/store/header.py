"""The root of a store: what kind it is, and the header that vouches for everything below."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from spartucker.errors import InputError, MissingInputError, StoreError
from spartucker.files import atomic, locations, uploads
from spartucker.files.locations import Location
from spartucker.store.chunks import StoredArray, write_text
from spartucker.store.lazy import LazyRows
from spartucker.store.nodes import (
    METADATA,
    damaged,
    group_node,
    node_digest,
    plain,
    read_node,
    write_node,
)
from spartucker.store.schema import wrong_key
from spartucker.store.zipped import is_zipped
from spartucker.tensors.interpretation import AS_GIVEN, Interpretation
from spartucker.tensors.source import Labels
from spartucker.version import __version__

PLAIN_FORMAT = 1  # models in full precision, and converted tensors
PACKED_FORMAT = 2
# Either layout, with parameters that change what the cells mean. Earlier releases would append
# other values to such a result, or take its unknown cells for zeros, so they must refuse it.
INTERPRETED_FORMAT = 3
FORMAT = INTERPRETED_FORMAT  # the newest that can be read

Kind = Literal["result", "tensor", "array"]


def kind_of(path: Location) -> Kind | None:
    """Whether a result, a Binsparse tensor, a plain Zarr array or none of them is at `path`."""
    _, node = find_root(path)
    if node is None:
        return _kind_in_zarr_2(path) if locations.is_folder(path) else None
    if not node:
        raise damaged(path, f"{METADATA} is not Zarr metadata")
    if node.get("node_type") == "array":
        return "array"
    if "binsparse" in node["attributes"]:
        return "tensor"
    return "result" if header_in(node) else None


def holds_entries(path: Location) -> bool:
    """Whether a result without a model is at `path`, which is then a sparse tensor as well."""
    header = header_in(find_root(path)[1]) or {}
    rank = header.get("rank")
    return header.get("kind") == "result" and isinstance(rank, list) and not any(rank)


def find_root(path: Location) -> tuple[Location, dict[str, Any] | None]:
    """Where a store is whole, even if a run was cut off as it replaced it, and its root node."""
    atomic.recover(path)
    try:
        root = read_node(path)
    except InputError:
        # Some servers forbid, and do not deny, what would lie below a file.
        if locations.is_folder(path) or is_zipped(path):
            raise
        return path, None
    if root is None and (copy := uploads.pending_copy(path)) is not None:
        return copy, read_node(copy)
    return path, root


def header_in(node: dict[str, Any] | None) -> dict[str, Any] | None:
    """The header in a root's metadata, unchecked, or None if the store is not ours."""
    header = (node or {}).get("attributes", {}).get("spartucker")
    return header if isinstance(header, dict) and isinstance(header.get("format"), int) else None


def read_header(path: Location) -> dict[str, Any]:
    """The checked attributes of one of our stores."""
    return Reader(path).header


class Reader:
    """One of our stores. Every node that it gives has been checked against the header."""

    def __init__(self, path: Location, *, tolerates_damage: bool = False) -> None:
        location, root = find_root(path)
        header = header_in(root)
        if root is None or header is None:
            raise _not_ours(path, root)
        if header["format"] > FORMAT:
            raise StoreError(
                f"{path} is in format {header['format']}, and spartucker {__version__} reads "
                f"up to format {FORMAT}; upgrade spartucker to read it"
            )
        self.is_altered = header.get("header_digest") != _header_digest(root)
        self.is_packed = header["format"] == PACKED_FORMAT or (
            header["format"] == INTERPRETED_FORMAT and "parts" in header
        )
        if self.is_altered and not (tolerates_damage and self.is_packed):
            raise damaged(path, f"the attributes in {METADATA} are altered")
        if key := wrong_key(header, self.is_packed):
            raise damaged(path, f"the attribute {key} in {METADATA} is missing or impossible")
        self.location = locations.absolute(location)
        self.header: dict[str, Any] = header
        self.attributes: dict[str, Any] = root["attributes"]

    def __contains__(self, name: str) -> bool:
        return name in self.header["digests"]

    def node(self, name: str) -> dict[str, Any]:
        """The metadata of a group or array."""
        node = read_node(locations.join(self.location, name))
        if node is None:
            raise damaged(self.location, f"{name}/{METADATA} is missing")
        if node_digest(node) != self.header["digests"].get(name):
            raise damaged(self.location, f"{name}/{METADATA} is truncated or altered")
        return node

    def array(self, name: str) -> StoredArray:
        """An array, none of whose chunks has been read."""
        return StoredArray(self.location, name, self.node(name))

    def verify(self, names: Iterable[str] | None = None) -> None:
        """Check these groups and arrays of format 1, or all, holding one chunk at a time."""
        for name in self.header["digests"] if names is None else names:
            if (node := self.node(name))["node_type"] == "array":
                array = StoredArray(self.location, name, node)
                for position in array.grid.positions():
                    array.chunk(position).content()

    def labels(self, *, lazy: bool = False) -> Labels | None:
        """Each mode's labels."""
        if "labels" not in self:
            return None
        names = [f"labels/{mode}" for mode in range(len(self.header["shape"]))]
        read: Any = LazyRows if lazy else lambda array: array.read().tolist()
        return tuple(read(self.array(name)) if name in self else None for name in names)

    def mode_names(self) -> tuple[str, ...] | None:
        """What the modes are called."""
        names = self.header["mode_names"]
        return None if names is None else tuple(names)


def write_labels(folder: Path, labels: Sequence[Sequence[str] | None] | None) -> dict[str, str]:
    """Write the group of labels and return its nodes' digests."""
    if labels is None:
        return {}
    digests = {"labels": write_node(folder / "labels", group_node({}))}
    for mode, texts in enumerate(labels):
        if texts is not None:
            digests[f"labels/{mode}"] = write_text(folder / f"labels/{mode}", texts)
    return digests


def write_header(folder: Path, kind: Kind, facts: dict[str, Any], **attributes: Any) -> None:
    """Write the root's metadata, which makes `folder` a store."""
    write_node(folder, root_node(kind, facts, PLAIN_FORMAT, **attributes))


def root_node(kind: Kind, facts: dict[str, Any], format: int, **attributes: Any) -> dict[str, Any]:
    """The metadata of a store's root."""
    if Interpretation.among(facts.get("parameters", {})) != AS_GIVEN:
        format = INTERPRETED_FORMAT
    header = {"format": format, "kind": kind, "version": __version__, **plain(facts)}
    root = group_node({"spartucker": header, **attributes})
    header["header_digest"] = _header_digest(root)
    return root


def _header_digest(root: dict[str, Any]) -> str:
    header = dict(root["attributes"]["spartucker"])
    header.pop("header_digest", None)
    return node_digest(root | {"attributes": root["attributes"] | {"spartucker": header}})


def _not_ours(path: Location, root: dict[str, Any] | None) -> Exception:
    if root == {}:
        return damaged(path, f"{METADATA} is not Zarr metadata")
    if not locations.exists(path):
        return MissingInputError(f"{path}: no such file or folder")
    if root is None and uploads.has_partial_upload(path):
        return StoreError(f"{path} is unfinished: a run is writing it or was stopped; run it again")
    if root is None and locations.exists(locations.join(path, f"factors/{METADATA}")):
        return damaged(path, f"{METADATA} is missing")
    return StoreError(f"{path} was not written by spartucker; `compress` makes a result")


def _kind_in_zarr_2(path: Location) -> Kind | None:
    if locations.read_bytes(locations.join(path, ".zarray")) is not None:
        return "array"
    try:
        attributes = json.loads(locations.read_bytes(locations.join(path, ".zattrs")) or "{}")
    except ValueError:
        return None
    return "tensor" if isinstance(attributes, dict) and "binsparse" in attributes else None
