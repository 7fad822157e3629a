"""The record of how an input was read: what `--as-read` restores, and later inputs follow."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

TABLE, TEXT, ARRAY = "table", "text", "array"
# The types of values in text until all are read: with a decimal mark somewhere, and without.
FRACTIONS, DIGITS = "fractions", "digits"
VALUE_MODE = "column"  # the name of the mode that several value columns become

_INTEGER = re.compile(r"u?int\d+|bool")
_DECIMAL = re.compile(r"decimal(\d+)\((\d+), (-?\d+)\)")
_DICTIONARY = re.compile(r"dictionary<values=(.+), indices=(\w+), ordered=([01])>")


class Field(NamedTuple):
    """A column of the input. Its type is spelled as Arrow prints it."""

    name: str  # "" if it has none
    type: str
    place: int  # among all of the input's columns, from 0
    is_required: bool = False  # its schema allows no null

    @property
    def plain_type(self) -> str:
        """The type without its dictionary."""
        return found[1] if (found := _DICTIONARY.fullmatch(self.type)) else self.type

    @property
    def dictionary(self) -> tuple[str, bool] | None:
        """The type of a dictionary's indices, and whether it is ordered."""
        return (found[2], found[3] == "1") if (found := _DICTIONARY.fullmatch(self.type)) else None

    @property
    def decimal(self) -> tuple[int, ...] | None:
        """A decimal type's bits, precision and scale."""
        found = _DECIMAL.fullmatch(self.plain_type)
        return found and tuple(map(int, found.groups()))

    @property
    def is_integer(self) -> bool:
        """Whether the type is one of integers or of booleans."""
        return bool(_INTEGER.fullmatch(self.plain_type))


def value_field(dtype: np.dtype, place: int) -> Field:
    """The column of an array's values."""
    floats = {2: "halffloat", 4: "float"}
    return Field(
        "", floats.get(dtype.itemsize, "double") if dtype.kind == "f" else dtype.name, place
    )


@dataclass(frozen=True)
class Reading:
    """An input's columns, and the options that gave them their meaning."""

    kind: str = ARRAY
    modes: tuple[Field, ...] = ()  # empty if the modes are no columns, or text has no names
    values: tuple[Field, ...] = ()  # none if rows were counted; several make one more mode
    index_base: tuple[int, ...] | None = None  # of text, unless all modes count from 1
    bins: dict[int, str] = field(default_factory=dict)  # the width, by mode
    options: dict[str, Any] = field(default_factory=dict)  # others that were chosen

    @property
    def repeats(self) -> str:
        """What entries with the same indices became."""
        return self.options.get("repeats", "sum")

    @property
    def counts_rows(self) -> bool:
        """Whether each value is the number of rows that have its labels."""
        return self.kind == TABLE and not self.values and self.repeats == "sum"

    @property
    def has_digits(self) -> bool:
        """Whether some values are integers or decimals, and not just floats."""
        return any(each.is_integer or each.decimal or each.type == "string" for each in self.values)

    def first_index(self, mode: int) -> int:
        """What a mode counts from."""
        return self.index_base[mode] if self.index_base else 1

    def short_float_type(self) -> np.dtype | None:
        """The type of all value columns, if that is a float with fewer digits than float64."""
        types = {each.plain_type for each in self.values}
        name = {"float": "float32", "halffloat": "float16"}.get(min(types, default=""))
        return np.dtype(name) if name and len(types) == 1 else None

    def integer_type(self) -> np.dtype | None:
        """The 64-bit type that holds every value column, if there is one."""
        if not self.values or not all(each.is_integer for each in self.values):
            return None
        common = np.result_type(*(each.plain_type for each in self.values))
        return None if common.kind == "f" else np.dtype("u8" if common == "u8" else "i8")

    def with_value_types(self, types: list[str]) -> "Reading":
        """The same, with another type for each value column."""
        pairs = zip(self.values, types, strict=True)
        return replace(self, values=tuple(each._replace(type=type) for each, type in pairs))

    @classmethod
    def of_plain_text(cls, value_type: str, order: int) -> "Reading":
        """That of a file of indices from 1 and a value, whose columns have no names."""
        return cls(TEXT, values=(Field("", value_type, order),))

    def to_json(self, order: int) -> dict[str, Any] | str:
        """What a header holds: all that differs from the defaults, or plain text's value type."""
        if self.values and self == self.of_plain_text(self.values[0].type, order):
            return self.values[0].type
        blank = vars(Reading())
        facts = {name: fact for name, fact in vars(self).items() if fact != blank[name]}
        for key in facts.keys() & {"modes", "values"}:
            facts[key] = [each if each.is_required else each[:3] for each in facts[key]]
        return facts

    @classmethod
    def from_json(cls, facts: dict[str, Any] | str, order: int) -> "Reading":
        """The inverse of `to_json`. Unknown keys are passed over."""
        if isinstance(facts, str):
            return cls.of_plain_text(facts, order)
        modes, values = (
            tuple(Field(*each) for each in facts.get(key, ())) for key in ("modes", "values")
        )
        base = tuple(facts["index_base"]) if facts.get("index_base") else None
        bins = {int(mode): width for mode, width in facts.get("bins", {}).items()}
        return cls(facts.get("kind", ARRAY), modes, values, base, bins, facts.get("options", {}))
