"""Machine operations that the parser needs and Numba lacks."""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WINDOW = 64

_BYTE, _WORD, _WIDE = ir.IntType(8), ir.IntType(64), ir.IntType(128)
_Typed = tuple[Any, Callable[..., Any]]


def _load(context: Any, builder: Any, signature: Any, values: Any, kind: Any, width: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    if context.enable_boundscheck:
        for offset in (0, width - 1):
            index = builder.add(values[1], _WORD(offset))
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    address = builder.bitcast(builder.gep(array.data, [values[1]]), kind.as_pointer())
    return builder.load(address, align=1, typ=kind)


@intrinsic
def load_word(_: Any, text: Any, position: Any) -> _Typed:
    """The eight bytes from `position`, the first in the lowest bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = _load(context, builder, signature, values, _WORD, 8)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(text, types.uint64), generate


@intrinsic
def find_nondigits(_: Any, text: Any, position: Any) -> _Typed:
    """One bit for each of the WINDOW bytes from `position`, set where it is not a digit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(_BYTE, WINDOW)
        window = _load(context, builder, signature, values, vector, WINDOW)
        digits = builder.sub(window, vector([ord("0")] * WINDOW))
        bits = builder.bitcast(builder.icmp_unsigned(">", digits, vector([9] * WINDOW)), _WORD)
        return bits if sys.byteorder == "little" else builder.bitreverse(bits)

    return types.uint64(text, types.uint64), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> _Typed:
    """The position of the lowest set bit, or 64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


@intrinsic
def leading_zeros(_: Any, word: Any) -> _Typed:
    """The number of clear bits above the highest set one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctlz(values[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


@intrinsic
def multiply_high(_: Any, left: Any, right: Any) -> _Typed:
    """The upper half of a 128-bit product."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.mul(*(builder.zext(value, _WIDE) for value in values))
        return builder.trunc(builder.lshr(product, _WIDE(64)), _WORD)

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def float_from_bits(_: Any, word: Any) -> _Typed:
    """The double with this bit pattern."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType())

    return types.float64(types.uint64), generate
