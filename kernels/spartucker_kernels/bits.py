"""Machine operations that the parsers and coders need and Numba lacks."""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WINDOW = 64
GROUP = 4  # numbers that are converted at once

_BYTE, _HALF, _WORD, _WIDE = map(ir.IntType, (8, 32, 64, 128))
_Typed = tuple[Any, Callable[..., Any]]


def _address(context: Any, builder: Any, given: Any, array: Any, at: Any, kind: Any) -> Any:
    """Where a value of some `kind` lies, from an element of an array of a `given` type on."""
    array = context.make_array(given)(context, builder, array)
    if context.enable_boundscheck:
        for offset in (0, 8 * context.get_abi_sizeof(kind) // given.dtype.bitwidth - 1):
            cgutils.do_boundscheck(context, builder, builder.add(at, _WORD(offset)), array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), kind.as_pointer())


def _load(context: Any, builder: Any, given: Any, array: Any, at: Any, kind: Any) -> Any:
    return builder.load(_address(context, builder, given, array, at, kind), align=1, typ=kind)


def _all(vector: Any, number: int) -> Any:
    return vector.type([number] * vector.type.count)


def _are_nondigits(builder: Any, window: Any) -> Any:
    return builder.icmp_unsigned(">", builder.sub(window, _all(window, ord("0"))), _all(window, 9))


def _as_word(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(flags, _WORD)
    return bits if sys.byteorder == "little" else builder.bitreverse(bits)


@intrinsic
def load_word(_: Any, text: Any, position: Any) -> _Typed:
    """The eight bytes from `position`, the first in the lowest bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = _load(context, builder, text, values[0], values[1], _WORD)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(text, types.uint64), generate


@intrinsic
def find_nondigits(_: Any, text: Any, position: Any) -> _Typed:
    """One bit for each of the WINDOW bytes from `position`, set where it is not a digit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        window = _load(context, builder, text, values[0], values[1], ir.VectorType(_BYTE, WINDOW))
        return _as_word(builder, _are_nondigits(builder, window))

    return types.uint64(text, types.uint64), generate


@intrinsic
def find_byte(_: Any, text: Any, position: Any, byte: Any) -> _Typed:
    """One bit for each of the WINDOW bytes from `position`, set where it is this one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        window = _load(context, builder, text, values[0], values[1], ir.VectorType(_BYTE, WINDOW))
        first = builder.insert_element(window.type(None), values[2], _HALF(0))
        wanted = builder.shuffle_vector(first, first, ir.VectorType(_HALF, WINDOW)(None))
        return _as_word(builder, builder.icmp_unsigned("==", window, wanted))

    return types.uint64(text, types.uint64, types.uint8), generate


@intrinsic
def store_numbers(_: Any, words: Any, bounds: Any, first: Any, numbers: Any, at: Any) -> _Typed:
    """Write to `numbers[at:]` what the last digits of each of a GROUP of words spell.

    From `first` on, `bounds` has where the range of each starts, and its length. False if a number
    is outside its range.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def in_lanes(vector: Any, bits: int) -> Any:
            return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), 64 * GROUP // bits))

        found = ir.VectorType(_WORD, GROUP)(None)
        for lane, word in enumerate(cgutils.unpack_tuple(builder, values[0])):
            found = builder.insert_element(found, word, _HALF(lane))
        text = in_lanes(found, 8)
        before = in_lanes(builder.sext(_are_nondigits(builder, text), text.type), 64)
        for bits in (8, 16, 32):
            before = builder.or_(before, builder.lshr(before, _all(before, bits)))
        found = builder.and_(
            builder.and_(found, _all(found, 0x0F0F0F0F0F0F0F0F)), builder.not_(before)
        )
        for bits, ten in ((8, 10), (16, 100), (32, 10_000)):
            pairs = in_lanes(found, 2 * bits)
            leading = builder.mul(builder.and_(pairs, _all(pairs, 2**bits - 1)), _all(pairs, ten))
            found = builder.add(leading, builder.lshr(pairs, _all(pairs, bits)))
        narrow = ir.VectorType(_HALF, GROUP)
        target = _address(context, builder, numbers, values[3], values[4], narrow)
        builder.store(builder.trunc(found, narrow), target, align=4)
        both = _load(
            context, builder, bounds, values[1], values[2], ir.VectorType(_WORD, 2 * GROUP)
        )
        least, count = (
            builder.shuffle_vector(both, both, narrow(list(range(start, 2 * GROUP, 2))))
            for start in range(2)
        )
        beyond = builder.icmp_unsigned(">=", builder.sub(found, least), count)
        return cgutils.is_null(builder, builder.bitcast(beyond, ir.IntType(GROUP)))

    return types.boolean(words, bounds, types.uint64, numbers, types.uint64), generate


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
def bit_length(_: Any, number: Any) -> _Typed:
    """Of a number that is not negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sub(_WORD(64), builder.ctlz(values[0], cgutils.false_bit))

    return types.int64(types.int64), generate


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
