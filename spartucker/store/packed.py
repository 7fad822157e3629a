"""Format 2: a header, and arrays of bytes that each hold coded blocks and their index."""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spartucker.files import locations
from spartucker.files.locations import Location
from spartucker.packing.blocks import ENTRIES, Listed, read_index, shelved, stored_bytes
from spartucker.packing.contents import Contents
from spartucker.runtime.tape import Tape
from spartucker.store import zipped
from spartucker.store.header import PACKED_FORMAT, Reader, root_node
from spartucker.store.nodes import METADATA, damaged, node_digest, node_text, plain
from spartucker.store.results import read_record, record_facts
from spartucker.store.target import staged_store
from spartucker.tensors.decomposition import Error
from spartucker.tensors.result import Record

_CHUNK = "c.0"
_STEP = 1 << 22
# The header is padded as if the target took this much, so that a size is the same for any target.
_TARGET_BYTES = 32
_LONGEST_NUMBER = -1.2345678901234567e-100


@dataclass(frozen=True)
class Packed:
    """All that a store of format 2 holds."""

    contents: Contents
    record: Record
    model_error: Error | None


@dataclass(frozen=True)
class _Part:
    """A stored array of blocks."""

    store: str
    key: str
    node: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.store}/{self.key}"

    @property
    def chunk(self) -> str:
        return locations.join(self.store, f"{self.key}/{_CHUNK}")

    def read(self, span: slice) -> bytes:
        content = zipped.read_member(self.chunk, span)
        if content is None:
            raise damaged(self.store, f"chunk {self.key}/{_CHUNK} is missing")
        return content

    def blocks(self) -> Iterator[Listed]:
        match self.node:
            case {
                "shape": [int(size)],
                "attributes": {
                    "spartucker": {
                        "chunk_sha256": [str()],
                        "index_start": int(start),
                        "index_sha256": digest,
                    }
                },
            } if 0 <= start <= size < 1 << 62:
                index = self.read(slice(start, size + 1))
            case _:
                raise damaged(self.store, f"{self.key}/{METADATA} describes no array of blocks")
        if len(index) != size - start or hashlib.sha256(index).hexdigest() != digest:
            raise damaged(
                self.store, f"chunk {self.key}/{_CHUNK} is truncated, or its index altered"
            )
        return read_index(index, self, start)

    def verify(self) -> None:
        digest = hashlib.sha256()
        for start in range(0, self.node["shape"][0], _STEP):
            digest.update(self.read(slice(start, start + _STEP)))
        if [digest.hexdigest()] != self.node["attributes"]["spartucker"]["chunk_sha256"]:
            raise damaged(self.store, f"chunk {self.key}/{_CHUNK} is truncated or altered")


def write_packed(
    packed: Packed,
    target: Location,
    *,
    force: bool = False,
    origin: dict[str, Any] | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Store a compressed tensor. Arrays that it was lazily read from stay as they are."""
    with staged_store(target, force, "result", check) as folder:
        nodes = [
            _write_part(folder / f"blocks-{number}", blocks)
            for number, blocks in enumerate(_parts(packed.contents.blocks))
        ]
        (folder / METADATA).write_bytes(_root_text(packed, nodes, origin))


def read_packed(path: Location | Reader, *, lazy: bool = False) -> Packed:
    """Open a store. Unless `lazy`, all of it is checked and copied, so that it may then change."""
    store = path if isinstance(path, Reader) else Reader(path)
    header = store.header
    parts = [_Part(store.location, key, store.node(key)) for key in _keys(header)]
    tables = [list(part.blocks()) for part in parts]
    if not lazy:
        tables = [shelved((block.fetch() for block in table), Tape()) for table in tables]
    blocks = list(itertools.chain.from_iterable(tables))
    contents = Contents(tuple(header["shape"]), np.dtype(header["dtype"]), blocks)
    contents.check()
    _hold_to_header(store, _listed_facts(contents, header["source_nnz"]))
    labels: Any = contents.labels()
    if labels and not lazy:
        labels = tuple(each and list(each) for each in labels)
    error = header["model_error"] and Error(
        float(header["model_error"][0]), header["model_error"][1]
    )
    return Packed(contents, replace(read_record(store, lazy), labels=labels), error)


def verify_packed(store: Reader, decode: bool) -> None:
    """Check the indexes, and with `decode` every block and chunk too."""
    packed = read_packed(store, lazy=True)
    if decode:
        packed.contents.verify()
        _hold_to_header(store, summary_facts(packed))
        for key in _keys(store.header):
            _Part(store.location, key, store.node(key)).verify()


def packed_bytes(packed: Packed, origin: dict[str, Any] | None, *, at_most: bool = False) -> int:
    """The size of its store, as a folder or as one file, whichever is larger.

    With `at_most`, room is left for any error, rank and count, and for any blocks to come.
    """
    shape, parts = packed.contents.shape, list(_parts(packed.contents.blocks))
    sizes = [(stored_bytes(blocks), sum(len(each.line) for each in blocks)) for blocks in parts]
    largest: dict[str, Any] = {}
    if at_most:
        most = 10 ** len(str(packed.record.source_nnz * 100 + 10**4)) - 1
        largest = {"relative_error": _LONGEST_NUMBER, "model_error": [_LONGEST_NUMBER, False]}
        largest |= {"rank": [min(size, 999) for size in shape], "exact": False}
        largest |= dict.fromkeys(["core_nnz", "kept_nnz", "model_bytes", "entry_bytes"], most)
    digests = (hashlib.sha256(bytes([at % 256])).hexdigest() for at in itertools.count())
    nodes = [
        _part_node(size + (most if at_most else 0), index, next(digests), next(digests))
        for size, index in sizes
    ]
    texts = {
        f"blocks-{at}/{METADATA}": node_text(node, compact=True) for at, node in enumerate(nodes)
    }
    texts[METADATA] = _root_text(packed, nodes, origin, largest)
    chunks = [f"blocks-{at}/{_CHUNK}" for at in range(len(nodes))]
    archive = zipped.overhead(texts, chunks, sum(node["shape"][0] for node in nodes))
    return max(sum(map(len, texts.values())), archive) + sum(size for size, _ in sizes)


def _hold_to_header(store: Reader, facts: dict[str, Any]) -> None:
    for key, fact in plain(facts).items():
        if store.header[key] != fact:
            raise damaged(
                store.location, f"its blocks give {key} {fact}, and its header {store.header[key]}"
            )


def _keys(header: dict[str, Any]) -> list[str]:
    return [f"blocks-{number}" for number in range(header["parts"])]


def _parts(blocks: Sequence[Listed]) -> Iterator[list[Listed]]:
    """Each stored array's blocks, then all the new ones, cut where appended entries start."""
    fresh: list[Listed] = []
    for holder, group in itertools.groupby(blocks, lambda block: block.holder):
        own = list(group)
        has_entries = any(block.kind == ENTRIES for block in own)
        if fresh and (
            isinstance(holder, _Part)
            or (has_entries and any(each.kind == ENTRIES for each in fresh))
        ):
            yield fresh
            fresh = []
        if isinstance(holder, _Part):
            yield own
        else:
            fresh += own
    if fresh or not blocks:
        yield fresh


def _write_part(folder: Path, blocks: list[Listed]) -> dict[str, Any]:
    folder.mkdir()
    if not blocks or not isinstance(part := blocks[0].holder, _Part) or not _linked(part, folder):
        index, digest = b"".join(block.line for block in blocks), hashlib.sha256()
        with (folder / _CHUNK).open("wb") as file:
            for content in itertools.chain((block.fetch().data for block in blocks), [index]):
                file.write(content)
                digest.update(content)
            size = file.tell()
        node = _part_node(size, len(index), digest.hexdigest(), hashlib.sha256(index).hexdigest())
    else:
        node = part.node
    (folder / METADATA).write_bytes(node_text(node, compact=True))
    return node


def _linked(part: _Part, folder: Path) -> bool:
    """A chunk is never changed in place, so an old store and a new one can share its file."""
    with suppress(OSError):
        if (path := locations.local_path(part.chunk)) is not None:
            os.link(path, folder / _CHUNK)
            return True
    return False


def _part_node(size: int, index: int, digest: str, index_digest: str) -> dict[str, Any]:
    own = {"chunk_sha256": [digest], "index_start": size - index, "index_sha256": index_digest}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [size],
        "data_type": "uint8",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(size, 1)]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes"}],
        "attributes": {"spartucker": own},
    }


def _root_text(
    packed: Packed,
    nodes: Sequence[dict[str, Any]],
    origin: dict[str, Any] | None,
    changes: dict[str, Any] | None = None,
) -> bytes:
    contents, record = packed.contents, packed.record
    facts = record_facts(record) | summary_facts(packed) | (changes or {})
    facts = {"model_error": packed.model_error} | facts
    facts |= {"shape": contents.shape, "dtype": contents.dtype.name, "origin": origin}
    facts["parts"] = len(nodes)
    facts["digests"] = dict(zip(_keys(facts), map(node_digest, nodes), strict=True))
    padding = 0
    for options in [record.parameters, *([origin["options"]] if origin else [])]:
        target = {name: options[name] for name in ("size", "error") if name in options}
        others = len(options) > len(target)
        padding += _TARGET_BYTES - len(json.dumps(plain(target), separators=(",", ":"))) + 2
        padding -= bool(target and others)
    return node_text(root_node("result", facts, PACKED_FORMAT), compact=True) + b" " * padding


def summary_facts(packed: Packed) -> dict[str, Any]:
    """The sizes of its parts."""
    form, facts = packed.contents.form, _listed_facts(packed.contents, packed.record.source_nnz)
    return {"rank": facts["rank"], "core_nnz": 0 if form is None else form.core_nnz} | facts


def _listed_facts(contents: Contents, source_nnz: int) -> dict[str, Any]:
    """What the index and the frame show."""
    outline = contents.outline
    return {
        "rank": [0] * len(contents.shape) if outline is None else outline.rank,
        "kept_nnz": contents.kept_nnz,
        "model_bytes": contents.model_bytes,
        "entry_bytes": contents.entry_bytes,
        "exact": outline is None and contents.kept_nnz == source_nnz,
    }
