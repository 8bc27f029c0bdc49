"""Compiled passes over the bytes of a table. Each reads only what is plain, and says so of anything else."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Array, Floats, entry, inlined_kernel

READ, LONG, UNREAD = range(3)
"""What became of a cell. A `LONG` one is a plain number with too many digits to be rounded rightly here."""
_FEED, _TAB, _SPACE, _QUOTE, _PLUS, _MINUS, _POINT, _COMMA, _COLON, _ZERO, _E, _M = b'\n\t "+-.,:0em'
_LOWER = 0x20
# A whole number below 2^53 and a power of ten up to 22 are exact floats, so their quotient is rounded only once.
_EXACT = 2**53
_POWERS = np.array([float(10**k) for k in range(23)])
_MOST_DIGITS = 18
LONGEST_NUMBER = 40


@inlined_kernel
def _is_digit(data: Array, at: int, end: int) -> bool:
    return bool(at < end and _ZERO <= data[at] < _ZERO + 10)


@inlined_kernel
def _is_sign(byte: int) -> bool:
    return (byte == _MINUS) | (byte == _PLUS)


@inlined_kernel
def _digits(data: Array, at: int, end: int, value: int) -> tuple[int, int]:
    """Where the digits end, and `value` with them appended. The caller counts them, since that may overflow."""
    while _is_digit(data, at, end):
        value, at = 10 * value + (int(data[at]) - _ZERO), at + 1
    return at, value


@inlined_kernel
def _parts(byte: int, delimiter: int) -> bool:
    return byte == delimiter or (delimiter == _SPACE and byte == _TAB)


@entry()
def split(data: Array, delimiter: int, starts: Array, ends: Array, lines: Array) -> int:
    """Find the cells of lines that each end in a feed, and the rows' numbers among the lines. Gives their count.

    Gives -1 if a line is neither empty nor as wide as `starts`, or has a quote that does not simply enclose a cell.
    """
    at = row = line = 0
    width = starts.shape[1]
    while at < len(data):
        cell = 0
        while cell or data[at] != _FEED:
            while data[at] == _SPACE or (delimiter == _SPACE and data[at] == _TAB):
                at += 1
            if delimiter == _SPACE and data[at] == _FEED:
                break
            if cell == width:
                return -1
            quoted = int(data[at] == _QUOTE)
            at += quoted
            starts[row, cell] = at
            while data[at] != _FEED and data[at] != _QUOTE and (quoted or not _parts(data[at], delimiter)):
                at += 1
            if quoted != int(data[at] == _QUOTE):
                return -1
            ends[row, cell] = at
            cell, at = cell + 1, at + quoted
            if data[at] == _FEED:
                break
            if not _parts(data[at], delimiter):
                return -1
            at += 1
        if cell == width:
            lines[row] = line
            row += 1
        elif cell:
            return -1
        at, line = at + 1, line + 1
    return row


@entry()
def numbers(data: Array, starts: Array, ends: Array, places: Array, commas: Array, out: Floats, state: Array) -> None:
    """The columns at `places` as numbers with a decimal point, or comma. An empty cell is NaN."""
    for row in range(len(out)):
        for k in range(len(places)):
            start, end = starts[row, places[k]], ends[row, places[k]]
            while end > start and data[end - 1] == _SPACE:
                end -= 1
            out[row, k], state[row, k] = np.nan, READ if start == end else UNREAD
            first = start + int(_is_sign(data[start]))
            at, whole = _digits(data, first, end, 0)
            count, power = at - first, 0
            if at < end and data[at] == (_COMMA if commas[k] else _POINT):
                mark = at
                at, whole = _digits(data, mark + 1, end, whole)
                count, power = count + at - mark - 1, mark + 1 - at
            if at + 1 < end and data[at] | _LOWER == _E:
                sign = data[at + 1]
                first = at + 1 + int(_is_sign(sign))
                at, exponent = _digits(data, first, end, 0)
                if not 0 < at - first < 4:
                    continue
                power += -exponent if sign == _MINUS else exponent
            if at != end or not count or end - start > LONGEST_NUMBER:
                continue
            if count > _MOST_DIGITS or whole >= _EXACT or abs(power) >= len(_POWERS):
                state[row, k] = LONG
                continue
            size = whole * _POWERS[power] if power > 0 else whole / _POWERS[-power]
            out[row, k], state[row, k] = -size if data[start] == _MINUS else size, READ


@inlined_kernel
def _fraction(data: Array, at: int, end: int, places: int) -> tuple[int, int]:
    """Where a fraction that may stand at `at` ends, and its first `places` digits as a whole number."""
    value = 0
    if at < end and (data[at] == _POINT or data[at] == _COMMA) and _is_digit(data, at + 1, end):
        at += 1
        for _ in range(places):
            present = _is_digit(data, at, end)
            value, at = 10 * value + (int(data[at]) - _ZERO if present else 0), at + int(present)
        at = _digits(data, at, end, 0)[0]
    return at, value


@entry()
def stamps(data: Array, starts: Array, ends: Array, place: int, wholes: Array, billionths: Array) -> bool:
    """A column of numbers with no sign, exactly. False if a cell is anything else, or too large."""
    for row in range(len(wholes)):
        start, end = starts[row, place], ends[row, place]
        at, wholes[row] = _digits(data, start, end, 0)
        if at == start or at - start > _MOST_DIGITS + int(data[start] < _ZERO + 9):
            return False
        at, billionths[row] = _fraction(data, at, end, 9)
        if at != end:
            return False
    return True


@inlined_kernel
def _equal(data: Array, start: int, end: int, other: int, other_end: int) -> bool:
    if end - start != other_end - other:
        return False
    while start < end and data[start] == data[other]:
        start, other = start + 1, other + 1
    return start == end


@inlined_kernel
def _clock(data: Array, start: int, end: int) -> tuple[int, int, int]:
    """Where the first H:MM, with any seconds, starts and ends in a cell, and its microseconds; or -1 for those."""
    first = start
    while first < end:
        colon, hour = _digits(data, first, end, 0)
        if 0 < colon - first <= 2 and colon < end and data[colon] == _COLON:
            at, minute = _digits(data, colon + 1, end, 0)
            second, fraction, sound = 0, 0, at == colon + 3
            if at < end and data[at] == _COLON:
                colon = at
                at, second = _digits(data, colon + 1, end, 0)
                sound = sound and at == colon + 3
                at, fraction = _fraction(data, at, end, 6)
            # In a cell that ends in AM or PM, noon and midnight are the hour 12.
            halves = data[end - 1] | _LOWER == _M
            if not sound or minute > 59 or second > 59 or hour > (12 if halves else 23) or (halves and not hour):
                break
            return first, at, (((hour % 12 if halves else hour) * 60 + minute) * 60 + second) * 10**6 + fraction
        first = colon + 1
    return start, start, -1


@entry()
def clocks(data: Array, starts: Array, ends: Array, places: Array, out: Array, changes: Array) -> bool:
    """The times of day in the last of `places`, and the rows in which anything else in those columns changes."""
    last = places[-1]
    first_before = end_before = 0
    for row in range(len(out)):
        first, end, out[row] = _clock(data, starts[row, last], ends[row, last])
        if out[row] < 0:
            return False
        same = row > 0 and _equal(data, starts[row, last], first, starts[row - 1, last], first_before)
        same = same and _equal(data, end, ends[row, last], end_before, ends[row - 1, last])
        for k in range(len(places) - 1):
            j = places[k]
            same = same and _equal(data, starts[row, j], ends[row, j], starts[row - 1, j], ends[row - 1, j])
        changes[row], first_before, end_before = not same, first, end
    return True
