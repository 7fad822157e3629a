"""What the parsers share: numbers, blanks and line ends. Whatever is odd is left to the caller.

Positions are unsigned, so that indexing needs no check for negative values, and constants are
unsigned too, because Numba turns a mix of signed and unsigned integers into floats.
"""

import numpy as np

from spartucker_kernels.bits import (
    WINDOW,
    find_nondigits,
    float_from_bits,
    leading_zeros,
    load_word,
    multiply_high,
    trailing_zeros,
)
from spartucker_kernels.compiler import (
    Bytes,
    VectorOut,
    helper,
    kernel,
)

PADDING = 2 * WINDOW  # The text ends in a line feed and this many more bytes of any value.

# How a number marks its decimals. In "1,234" the comma may separate thousands instead.
POINT_MARK, COMMA_MARK, UNCLEAR_MARK = 1, 2, 4
UNREAD = 8
# A number has digits that its double lacks: an integer whose remainder is known, or any other.
WIDE_MARK, LONG_MARK = 16, 32

Word = np.uint64
_0, _1, _2, _3, _8, _10, _64 = map(Word, (0, 1, 2, 3, 8, 10, 64))
TAB, LF, CR, SPACE, QUOTE, HASH, PERCENT = b'\t\n\r "#%'
PLUS, COMMA, MINUS, POINT, SLASH, ZERO, NINE = b"+,-./09"
_SHORT = Word(10**15)  # A double keeps any number of up to 15 digits.
TENS = np.array([10**power for power in range(20)], np.uint64)
EXACT_TENS = np.array([float(10**power) for power in range(23)])
_LEAST_POWER, _GREATEST_POWER = -326, 308


def _tabulate_tens() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading 128 bits of each power of ten, rounded down, and its binary exponent."""
    rows, scale = [], 1300
    for power in range(_LEAST_POWER, _GREATEST_POWER + 1):
        scaled = (10 ** max(power, 0) << scale) // 10 ** max(-power, 0)
        leading = scaled >> (scaled.bit_length() - 128)
        rows.append((*divmod(leading, 2**64), scaled.bit_length() - 1 - scale))
    high, low, exponents = zip(*rows, strict=True)
    return np.array(high, np.uint64), np.array(low, np.uint64), np.array(exponents, np.int64)


_TENS_HIGH, _TENS_LOW, _TENS_EXPONENT = _tabulate_tens()


@helper
def digits_value(word: Word, length: Word) -> Word:
    """The number that the first `length` bytes spell, for a length of 1 to 8."""
    word = (word << ((_64 - _8 * length) & Word(63))) & Word(0x0F0F0F0F0F0F0F0F)
    word = (word * Word(10 << 8 | 1) >> _8) & Word(0x00FF00FF00FF00FF)
    word = (word * Word(100 << 16 | 1) >> Word(16)) & Word(0x0000FFFF0000FFFF)
    return word * Word(10000 << 32 | 1) >> Word(32)


@helper
def append_digits(text: Bytes, position: Word, mantissa: Word) -> tuple[Word, Word, int]:
    """Read a run of digits. Return its end, the mantissa, and how many digits did not fit."""
    length = _8
    while length == _8:
        length = trailing_zeros(find_nondigits(text, position) | Word(1 << 8))
        if length == _0 or mantissa >= TENS[Word(19) - length]:
            break
        mantissa = mantissa * TENS[length] + digits_value(load_word(text, position), length)
        position += length
    dropped = 0
    while ZERO <= text[position] <= NINE:
        if mantissa < TENS[18]:
            mantissa = mantissa * _10 + Word(text[position] - ZERO)
        else:
            dropped += 1
        position += _1
    return position, mantissa, dropped


@helper
def _nearest_double(mantissa: Word, power: int) -> tuple[float, float]:
    """Round mantissa × 10^power as Eisel and Lemire do, and give the relative error too.

    The double is NaN for a near-tie, or if it would be abnormal.
    The product's leading 128 bits fall short of the true ones by less than two units, which
    decides the rounding unless they are that close to the middle between two doubles.
    """
    if not _LEAST_POWER <= power <= _GREATEST_POWER:
        return np.nan, 0.0
    row = Word(power - _LEAST_POWER)
    zeros = leading_zeros(mantissa)
    mantissa <<= zeros
    carry = multiply_high(mantissa, _TENS_LOW[row])
    low = mantissa * _TENS_HIGH[row] + carry
    high = multiply_high(mantissa, _TENS_HIGH[row]) + Word(low < carry)
    top = high >> Word(63)
    half = Word(512) << top
    rest = high & (half + half - _1)
    exponent = _TENS_EXPONENT[row] + 1086 + np.int64(top) - np.int64(zeros)
    near_tie = (rest == half and low == _0) or (rest == half - _1 and low >= ~_1)
    if near_tie or not 0 < exponent < 2046:
        return np.nan, 0.0
    # The significand's leading bit, and a carry out of the rounding, add to the exponent.
    significand = (high >> (_10 + top)) + Word(rest >= half)
    if rest >= half:
        rest, low = half + half - _1 - rest, ~low
    error = (np.int64(rest) + np.int64(low >> _1) * 2.0**-63) / (2.0 * np.int64(high >> _1))
    return float_from_bits((Word(exponent - 1) << Word(52)) + significand), error


@helper
def _is_printed_double(mantissa: Word, error: float) -> bool:
    """Whether these digits are those of the nearest double, which then stands for them."""
    while error * float(mantissa) > 0.5:
        if mantissa % _10:
            return False
        mantissa //= _10
    return True


@helper
def read_number(text: Bytes, position: Word, decimal_comma: bool) -> tuple[float, float, Word, int]:
    """Read a number. Return it, an integer's remainder, its end, and its marks or UNREAD."""
    negative = text[position] == MINUS
    first = start = position + Word(negative | (text[position] == PLUS))
    position, mantissa, power = append_digits(text, start, _0)
    digits, inexact, mark = position - start, power > 0, 0
    if text[position] == POINT or (decimal_comma and text[position] == COMMA):
        mark = POINT_MARK if text[position] == POINT else COMMA_MARK
        end, mantissa, dropped = append_digits(text, position + _1, mantissa)
        decimals = end - position - _1
        if mark == COMMA_MARK and decimals == _3 and digits - _1 < _3 and text[start] != ZERO:
            mark = UNCLEAR_MARK
        power -= np.int64(decimals) - dropped
        position, digits, inexact = end, digits + decimals, inexact or dropped > 0
    if Word((text[position] | 32) - 100) < _2:  # One of d, D, e and E.
        sign = text[position + _1]
        start = position + _1 + Word((sign == MINUS) | (sign == PLUS))
        position, exponent = start, 0
        while ZERO <= text[position] <= NINE:
            exponent = exponent * 10 + int(text[position]) - ZERO
            position += _1
        if position - start - _1 > _3:
            return 0.0, 0.0, position, UNREAD
        power += -exponent if sign == MINUS else exponent
        mark = COMMA_MARK if mark == UNCLEAR_MARK else mark
    rest = 0.0
    if mantissa == _0:
        value = 0.0
    elif mantissa >= _SHORT and position - first == digits and not inexact:
        value = float(mantissa)
        rest = float(np.int64(mantissa - Word(value)))
        mark = WIDE_MARK if rest else 0
    elif mantissa < _SHORT and -22 <= power <= 22:
        # Both operands are exact, so the one rounding is the right one (Clinger).
        value, scale = float(np.int64(mantissa)), EXACT_TENS[Word(abs(power))]
        value = value / scale if power < 0 else value * scale
    else:
        value, error = _nearest_double(mantissa, power)
        if inexact and value != _nearest_double(mantissa + _1, power)[0]:
            value = np.nan
        if inexact or not _is_printed_double(mantissa, error):
            mark |= LONG_MARK
    if digits == _0 or value != value:
        mark = UNREAD
    return -value if negative else value, -rest if negative else rest, position, mark


@helper
def next_line(text: Bytes, position: Word) -> Word:
    """The position after the line end at `position`, or 0 if there is none."""
    if text[position] == LF:
        return position + _1
    if text[position] == CR:
        return position + _1 + Word(text[position + _1] == LF)
    return _0


@helper
def skip(text: Bytes, position: Word, also: int) -> Word:
    while text[position] == SPACE or text[position] == TAB or text[position] == also:
        position += _1
    return position


@kernel
def find_remainders(text: Bytes, rests: VectorOut) -> None:
    """The remainder of the number on each line, or NaN where the caller has to work it out."""
    position = _0
    for row in range(len(rests)):
        _, rest, position, mark = read_number(text, position, False)
        rests[row] = np.nan if mark & (UNREAD | LONG_MARK) or text[position] != LF else rest
        while text[position] != LF:
            position += _1
        position += _1
