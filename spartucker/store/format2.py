"""Format 2: a header, and arrays of bytes that each hold coded blocks and their index."""

import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spartucker.files import locations
from spartucker.files.locations import Location
from spartucker.packing.container.blocks import ENTRIES, BlockRef, read_index, spooled, stored_bytes
from spartucker.packing.reader import BlockReader
from spartucker.runtime.tape import Tape
from spartucker.store import zipped
from spartucker.store.format1 import read_record, record_facts
from spartucker.store.header import PACKED_FORMAT, Reader, root_node
from spartucker.store.nodes import METADATA, check_current, damaged, node_digest, node_text, plain
from spartucker.store.result import StoredResult
from spartucker.store.target import staged_store
from spartucker.tensors.decomposition import RelativeError

_CHUNK = "c.0"
_STEP = 1 << 22
# The header is padded as if the target took this much, so that a size is the same for any target.
_TARGET_BYTES = 32
_LONGEST_NUMBER, _LONGEST_SUM = -1.2345678901234567e-100, -1.234567e15


@dataclass(frozen=True)
class Part:
    """A stored array of blocks."""

    store: str
    key: str
    node: dict[str, Any]

    @property
    def name(self) -> str:
        """What messages call it."""
        return f"{self.store}/{self.key}"

    @property
    def chunk(self) -> str:
        """Where its bytes are."""
        return locations.join(self.store, f"{self.key}/{_CHUNK}")

    def read(self, span: slice) -> bytes:
        """Some of its bytes."""
        content = zipped.read_member(self.chunk, span)
        if content is None:
            self.check_current()
            raise damaged(self.store, f"chunk {self.key}/{_CHUNK} is missing")
        return content

    def check_current(self) -> None:
        """Refuse to blame damage where the store has been replaced."""
        match self.node:
            case {"attributes": {"spartucker": {"chunk_sha256": [str(digest)]}}}:
                check_current(self.store, self.key, digest)

    def blocks(self) -> Iterator[BlockRef]:
        """What its index lists."""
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
        """Hold all of it to its digest."""
        digest = hashlib.sha256()
        for start in range(0, self.node["shape"][0], _STEP):
            digest.update(self.read(slice(start, start + _STEP)))
        if [digest.hexdigest()] != self.node["attributes"]["spartucker"]["chunk_sha256"]:
            raise damaged(self.store, f"chunk {self.key}/{_CHUNK} is truncated or altered")


def write_packed(
    result: StoredResult,
    target: Location,
    *,
    force: bool = False,
    origin: dict[str, Any] | None = None,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Store a compressed tensor. Arrays that it was lazily read from keep their bytes."""
    record, verify = result.record, partial(read_packed, lazy=True)
    # An append may outgrow a size, and says so. A result of an earlier release has been checked.
    size = record.target.size if record.reading and "appends" not in record.parameters else None
    with staged_store(target, force, "result", check, verify, size) as folder:
        nodes = [
            _write_part(folder / f"blocks-{number}", blocks, target)
            for number, blocks in enumerate(parts_of(_reader(result).blocks))
        ]
        (folder / METADATA).write_bytes(_root_text(result, nodes, origin))


def read_packed(store: Reader, *, lazy: bool = False) -> StoredResult:
    """Open a store. Unless `lazy`, all of it is checked and copied, so that it may then change."""
    header = store.header
    parts = [Part(store.location, key, store.node(key)) for key in part_keys(header)]
    tables = [list(part.blocks()) for part in parts]
    if not lazy:
        tables = [spooled((block.fetch() for block in table), Tape()) for table in tables]
    blocks = list(itertools.chain.from_iterable(tables))
    reader = BlockReader(tuple(header["shape"]), np.dtype(header["dtype"]), blocks)
    reader.check()
    labels: Any = reader.labels()
    if labels and not lazy:
        labels = tuple(each and list(each) for each in labels)
    error = header["model_error"] and RelativeError(
        float(header["model_error"][0]), header["model_error"][1]
    )
    record = replace(read_record(store, lazy), labels=labels)
    result = StoredResult(reader=reader, record=record, model_error=error)
    _hold_to_header(store, _listed_facts(result))
    return result


def verify_packed(store: Reader) -> None:
    """Check the indexes, and every block and chunk."""
    result = read_packed(store, lazy=True)
    _reader(result).verify()
    _hold_to_header(store, {"core_nnz": result.core_nnz})
    for key in part_keys(store.header):
        Part(store.location, key, store.node(key)).verify()


def packed_bytes(
    result: StoredResult, origin: dict[str, Any] | None, *, room: float | None = None
) -> int:
    """The size of its store, as a folder or as one file, whichever is larger.

    With `room`, it allows for any error, rank and count, and for so many bytes of blocks to come.
    """
    shape, parts = _reader(result).shape, list(parts_of(_reader(result).blocks))
    sizes = [
        (stored_bytes(blocks), sum(len(each.index_record) for each in blocks)) for blocks in parts
    ]
    largest: dict[str, Any] = {}
    more = 0
    if room is not None:
        most = 10 ** len(str(result.record.source_nnz * 100 + 10**4)) - 1
        largest = {"relative_error": _LONGEST_NUMBER, "model_error": [_LONGEST_NUMBER, False]}
        largest |= {"rank": [min(size, 999) for size in shape], "exact": False}
        largest |= {"sums": [sums[0], _LONGEST_SUM]} if (sums := result.record.sums) else {}
        largest |= {"core_nnz": most, "kept_nnz": result.record.source_nnz}
        largest |= dict.fromkeys(["model_bytes", "entry_bytes"], more := int(min(room, most)))
    digests = (hashlib.sha256(bytes([at % 256])).hexdigest() for at in itertools.count())
    nodes = [_part_node(size + more, index, next(digests), next(digests)) for size, index in sizes]
    texts = {
        f"blocks-{at}/{METADATA}": node_text(node, compact=True) for at, node in enumerate(nodes)
    }
    texts[METADATA] = _root_text(result, nodes, origin, largest)
    chunks = [f"blocks-{at}/{_CHUNK}" for at in range(len(nodes))]
    archive = zipped.overhead(texts, chunks, sum(node["shape"][0] for node in nodes))
    return max(sum(map(len, texts.values())), archive) + sum(size for size, _ in sizes)


def _hold_to_header(store: Reader, facts: dict[str, Any]) -> None:
    for key, fact in plain(facts).items():
        if store.header[key] != fact:
            raise damaged(
                store.location, f"its blocks give {key} {fact}, and its header {store.header[key]}"
            )


def part_keys(header: dict[str, Any]) -> list[str]:
    """The names of a store's arrays."""
    return [f"blocks-{number}" for number in range(header["parts"])]


def parts_of(blocks: Sequence[BlockRef]) -> Iterator[list[BlockRef]]:
    """Each stored array's blocks, then all the new ones, cut where appended entries start."""
    fresh: list[BlockRef] = []
    for container, group in itertools.groupby(blocks, lambda block: block.container):
        own = list(group)
        has_entries = any(block.kind == ENTRIES for block in own)
        if fresh and (
            isinstance(container, Part)
            or (has_entries and any(each.kind == ENTRIES for each in fresh))
        ):
            yield fresh
            fresh = []
        if isinstance(container, Part):
            yield own
        else:
            fresh += own
    if fresh or not blocks:
        yield fresh


def _write_part(folder: Path, blocks: list[BlockRef], target: Location) -> dict[str, Any]:
    folder.mkdir()
    if (
        not blocks
        or not isinstance(part := blocks[0].container, Part)
        or not _linked(part, folder, target)
    ):
        index, digest = b"".join(block.index_record for block in blocks), hashlib.sha256()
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


def _linked(part: Part, folder: Path, target: Location) -> bool:
    """A store that replaces its own former self takes over its files. Any other gets copies."""
    old, new = locations.local_path(part.store), locations.local_path(target)
    with suppress(OSError):
        if old is not None and new is not None and old.samefile(new):
            os.link(old / part.key / _CHUNK, folder / _CHUNK)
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
    result: StoredResult,
    nodes: Sequence[dict[str, Any]],
    origin: dict[str, Any] | None,
    changes: dict[str, Any] | None = None,
) -> bytes:
    reader, record = _reader(result), result.record
    facts = record_facts(record, len(reader.shape), result.exact and not changes) | {
        "rank": result.rank,
        "core_nnz": result.core_nnz,
    }
    facts |= _listed_facts(result) | (changes or {})
    counts = {"listed_zeros": result.listed_zeros, "remainders": reader.remainder_count}
    facts |= {name: count for name, count in counts.items() if count}
    facts = {"model_error": result.model_error} | facts
    facts |= {"shape": reader.shape, "dtype": reader.dtype.name, "origin": origin}
    facts["parts"] = len(nodes)
    facts["digests"] = dict(zip(part_keys(facts), map(node_digest, nodes), strict=True))
    padding = 0
    for options in [record.parameters, *([origin["options"]] if origin else [])]:
        target = {name: options[name] for name in ("size", "error", "round") if name in options}
        others = len(options) > len(target)
        padding += _TARGET_BYTES - len(json.dumps(plain(target), separators=(",", ":"))) + 2
        padding -= bool(target and others)
    return node_text(root_node("result", facts, PACKED_FORMAT), compact=True) + b" " * padding


def _reader(result: StoredResult) -> BlockReader:
    assert result.reader is not None
    return result.reader


def _listed_facts(result: StoredResult) -> dict[str, Any]:
    """What the index and the model's header show."""
    return {
        "rank": result.rank,
        "kept_nnz": result.kept_nnz,
        "model_bytes": _reader(result).model_bytes,
        "entry_bytes": _reader(result).entry_bytes,
        "exact": result.exact,
    }
