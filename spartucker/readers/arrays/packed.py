"""A result without a model as an input: its blocks of entries, decoded side by side."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spartucker.errors import InputError
from spartucker.packing.blocks import Coded
from spartucker.packing.entries import in_modes
from spartucker.store.packed import Packed
from spartucker.tensors.source import Description, Entries


class _Piece(NamedTuple):
    block: Coded
    shape: tuple[int, ...]
    size: int
    number: int

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def read(self, emit: Callable[[Entries], None]) -> int:
        coords, values = in_modes(self.block, self.shape)
        for start in range(0, len(values), self.size):
            emit(Entries(coords[start : start + self.size], values[start : start + self.size]))
        return self.number


@dataclass(frozen=True)
class PackedSource:
    """The kept entries of a result."""

    name: str
    packed: Packed

    def __post_init__(self) -> None:
        if self.packed.model_error is not None:
            raise InputError(
                f"{self.name} holds a model, and so is no sparse tensor; compress its source again"
            )

    @property
    def shape_hint(self) -> tuple[int, ...]:
        """The shape."""
        return self.packed.contents.shape

    def pieces(self, size: int) -> Iterator[_Piece]:
        """A piece for each block."""
        for number, (block, _) in enumerate(self.packed.contents.kept, 1):
            yield _Piece(block.fetch(), self.shape_hint, size, number)

    def account(self, report: int) -> tuple[float, float | None]:
        """A piece reports its number."""
        return report, len(self.packed.contents.kept)

    def finish(self, lowest: Sequence[int], highest: Sequence[int]) -> Description:
        """A result knows its shape and labels."""
        contents, record = self.packed.contents, self.packed.record
        labels = record.labels and tuple(each and list(each) for each in record.labels)
        return Description(contents.shape, None, contents.dtype, labels, record.mode_names)
