"""Independent blocks of coded data, and the index that lists them.

The index has, for each block in turn: its kind, its size, the count of the numbers that place it
in the tensor, those numbers, and the first bytes of its SHA-256.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from spartucker.packing.wire import Cursor, TooNewError, decoding, require, varints
from spartucker.runtime.tape import Tape

ENTRIES, FRAME, FACTOR, DENSE_CORE, SPARSE_CORE, LABELS = range(6)
MODEL_KINDS = (FRAME, FACTOR, DENSE_CORE, SPARSE_CORE)
# A reader passes over the kinds from here on that it does not know, and refuses the others.
OPTIONAL = 64
DIGEST_BYTES = 8
MOST_NUMBERS = 1 << 23  # that a block decodes to


class Coded(NamedTuple):
    """A block in hand, as tasks make and take it."""

    kind: int
    place: tuple[int, ...]
    data: bytes
    name: str = "a block"

    @property
    def nbytes(self) -> int:
        """What it takes to send it to a worker."""
        return len(self.data)


class Holder(Protocol):
    """Where blocks rest."""

    @property
    def name(self) -> str:
        """What messages call it."""

    def read(self, span: slice) -> bytes:
        """Some of its bytes."""


@dataclass(frozen=True, eq=False)
class Listed:
    """A block at rest."""

    kind: int
    place: tuple[int, ...]
    digest: bytes
    holder: Holder
    span: slice
    name: str = "a block of the result"

    @property
    def line(self) -> bytes:
        """Its part of the index."""
        size = self.span.stop - self.span.start
        return varints([self.kind, size, len(self.place), *self.place]) + self.digest

    def fetch(self) -> Coded:
        """Its bytes, which are those that were written."""
        data = self.holder.read(self.span)
        with decoding(self.name):
            require(_digest(data) == self.digest, "it is cut short or altered")
        return Coded(self.kind, self.place, data, self.name)


def shelved(blocks: Iterable[Coded], tape: Tape) -> list[Listed]:
    """Put blocks on a tape, one at a time."""
    return [
        Listed(kind, place, _digest(data), tape, tape.append(data), name)
        for kind, place, data, name in blocks
    ]


def stored_bytes(blocks: Iterable[Listed]) -> int:
    """What blocks add to a store, with their lines of the index."""
    return sum(block.span.stop - block.span.start + len(block.line) for block in blocks)


def read_index(index: bytes, holder: Holder, size: int) -> Iterator[Listed]:
    """The blocks that fill the first `size` bytes of a holder."""
    cursor, start, number = Cursor(index), 0, 0
    with decoding(f"the index of {holder.name}"):
        while not cursor.is_done:
            kind, length = cursor.number(), cursor.number()
            place = tuple(cursor.number() for _ in range(cursor.number()))
            digest, span = cursor.take(DIGEST_BYTES), slice(start, start + length)
            require(span.stop <= size and max(place, default=0) < 1 << 62, "it points outside")
            if LABELS < kind < OPTIONAL:
                raise TooNewError(f"kind of block {kind}")
            yield Listed(kind, place, digest, holder, span, f"block {number} of {holder.name}")
            start, number = span.stop, number + 1
        require(start == size, "it does not list every block")


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:DIGEST_BYTES]
