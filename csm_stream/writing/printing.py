"""Many lines of one shape, printed in a compiled pass: fixed pieces of text, with a number between each two."""

from __future__ import annotations

import numpy as np
import orjson

from csm_stream.model.compiling import Array, Floats, entry, inlined_kernel, kernel

WHOLE, TIME, NUMBER = b"\x01", b"\x02", b"\x03"
"""The slots of a template. JSON text never holds these bytes."""
_WHOLE, _TIME, _NUMBER = WHOLE[0], TIME[0], NUMBER[0]
_ZERO, _MINUS, _POINT, _COMMA, _COLON, _QUOTE, _T, _Z = b'0-.,:"TZ'
_NULL = np.frombuffer(b"null", np.uint8)
_NO_TIME = np.iinfo(np.int64).min
_WIDEST_SLOT = 32
_DAY = 86_400 * 10**6
_MONTH_STARTS = np.cumsum([0, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31, 29])
"""In a year that starts in March, and so has its leap day last."""
_MARCH_OF_YEAR_ZERO = -719_468
"""In days since 1970."""


def lines(template: bytes, wholes: Array, numbers: Floats) -> tuple[memoryview, Array]:
    """The text of all rows, and where each ends.

    The slots for whole numbers and times (in microseconds) take the lines of `wholes` in turn, and those for numbers
    the columns of `numbers`. Each is printed as orjson would, which is left the numbers that have many digits.
    """
    long = np.empty(numbers.size)
    printed = orjson.dumps(long[: _find_long(numbers, long)], option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] + b","
    count = len(wholes) + numbers.shape[1]
    out, ends = np.empty((len(template) + _WIDEST_SLOT * count) * len(numbers), np.uint8), np.empty(len(numbers), int)
    text, slots = np.frombuffer(template, np.uint8), np.empty(count + 1, int)
    size = _fill(text, slots, np.ascontiguousarray(wholes), numbers, np.frombuffer(printed, np.uint8), out, ends)
    return out[:size].data, ends


@entry()
def round_to(numbers: Floats, scales: Floats) -> None:
    """In place, to multiples of one over each one's scale. With a scale of NaN, a number stays as it is."""
    for row in range(numbers.shape[0]):
        for column in range(numbers.shape[1]):
            scale = scales[row, column]
            rounded = np.rint(numbers[row, column] * scale) / scale + 0.0  # Adding zero turns -0.0 into 0.0.
            numbers[row, column] = rounded if np.isfinite(rounded) else numbers[row, column]


@inlined_kernel
def _billionths(value: float) -> int:
    """The size of a number that has at most nine decimals and fifteen digits, which no shorter text gives; else -1."""
    size = abs(value)
    scaled = np.rint(size * 1e9)
    if size == 0:
        return -int(np.signbit(value))
    return int(scaled) if 1e-4 <= size < 1e6 and scaled / 1e9 == size else -1


@entry()
def _find_long(numbers: Floats, long: Floats) -> int:
    count = 0
    for row in range(len(numbers)):
        for value in numbers[row]:
            if _billionths(value) < 0:
                long[count] = value
                count += 1
    return count


@inlined_kernel
def _put_digits(out: Array, at: int, value: int, count: int) -> int:
    """Unsigned arithmetic spares each digit a test of its sign."""
    rest, ten = np.uint64(value), np.uint64(10)
    for place in range(count):
        out[np.uint64(at + count - 1 - place)] = np.uint64(_ZERO) + rest % ten
        rest //= ten
    return at + count


@inlined_kernel
def _put_whole(out: Array, at: int, value: int) -> int:
    if value < 0:
        out[at] = _MINUS
        at, value = at + 1, -value
    count, bound = 1, 10
    while value >= bound and count < 19:
        count, bound = count + 1, bound * 10
    return _put_digits(out, at, value, count)


@inlined_kernel
def _put_billionths(out: Array, at: int, size: int) -> int:
    whole = size // 10**9
    at = _put_whole(out, at, whole)
    out[at] = _POINT
    fraction = size - whole * 10**9
    if fraction % 10**5:
        end = _put_digits(out, at + 1, fraction, 9)
    else:
        end = _put_digits(out, at + 1, fraction // 10**5, 4)
    while end > at + 2 and out[end - 1] == _ZERO:
        end -= 1
    return end


@inlined_kernel
def _put_number(out: Array, at: int, value: float, long: Array, taken: int) -> tuple[int, int]:
    """Also gives how much of `long` has been `taken`."""
    size = _billionths(value)
    if size >= 0:
        out[at] = _MINUS
        return _put_billionths(out, at + int(value < 0), size), taken
    while long[taken] != _COMMA:
        out[at] = long[taken]
        at, taken = at + 1, taken + 1
    return at, taken + 1


@inlined_kernel
def _put_text(out: Array, at: int, text: Array, start: int, end: int) -> int:
    for i in range(end - start):
        out[np.uint64(at + i)] = text[np.uint64(start + i)]
    return at + end - start


@kernel
def _date(days: int) -> tuple[int, int, int]:
    cycles, rest = divmod(days - _MARCH_OF_YEAR_ZERO, 146_097)
    centuries = min(rest // 36_524, 3)
    fours, rest = divmod(rest - 36_524 * centuries, 1461)
    years = min(rest // 365, 3)
    rest, month = rest - 365 * years, 0
    while rest >= _MONTH_STARTS[month + 1]:
        month += 1
    year = 400 * cycles + 100 * centuries + 4 * fours + years + int(month >= 10)
    return year, (month + 2) % 12 + 1, int(rest - _MONTH_STARTS[month]) + 1


@kernel
def _put_time(out: Array, at: int, time: int) -> int:
    if time == _NO_TIME:
        return _put_text(out, at, _NULL, 0, len(_NULL))
    days, clock = divmod(time, _DAY)
    (year, month, day), seconds = _date(days), clock // 10**6
    for mark, value, count in (
        (_QUOTE, year, 4),
        (_MINUS, month, 2),
        (_MINUS, day, 2),
        (_T, seconds // 3600, 2),
        (_COLON, seconds // 60 % 60, 2),
        (_COLON, seconds % 60, 2),
        (_POINT, clock % 10**6, 6),
    ):
        out[at] = mark
        at = _put_digits(out, at + 1, value, count)
    out[at], out[at + 1] = _Z, _QUOTE
    return at + 2


@entry()
def _fill(text: Array, slots: Array, wholes: Array, numbers: Floats, long: Array, out: Array, ends: Array) -> int:
    """`slots` is room for their places, and `long` has the numbers that `_find_long` found, each before a comma."""
    at = taken = found = 0
    for place in range(len(text)):
        slots[found] = place
        found += int(_WHOLE <= text[place] <= _NUMBER)
    slots[found] = len(text)
    for row in range(len(ends)):
        start = whole = number = 0
        for slot in slots:
            at, start = _put_text(out, at, text, start, slot), slot + 1
            if slot == len(text):
                break
            if text[slot] == _NUMBER:
                at, taken = _put_number(out, at, numbers[row, number], long, taken)
                number += 1
            elif text[slot] == _TIME:
                at, whole = _put_time(out, at, wholes[whole, row]), whole + 1
            else:
                at, whole = _put_whole(out, at, wholes[whole, row]), whole + 1
        ends[row] = at
    return at
