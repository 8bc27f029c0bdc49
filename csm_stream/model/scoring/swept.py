"""A precision matrix with some cells integrated out, as by `linear.toggle`, and worked out only where it is read.

Each change is of rank one. Making it costs O(p) here and not O(p^2): it is written to a log, and a line of the matrix
catches up with the log when it is asked for. Most rows of a stream need a few lines, or none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Floats, inlined_kernel, kernel
from csm_stream.model.linear import add_scaled, copy

_LONGEST_LOG = 64


class Swept(NamedTuple):
    lines: Floats
    seen: Array
    """By line, the changes that it has taken in, or -1 if it is not loaded. Last, the number of changes."""
    columns: Floats
    """By change, the line of its cell just before."""
    changes: Floats
    """By change, the arguments of `change` from `k` on."""


def new_swept(size: int) -> Swept:
    return Swept(
        np.zeros((size, size)),
        np.zeros(size + 1, np.int64),
        np.zeros((_LONGEST_LOG, size)),
        np.zeros((_LONGEST_LOG, 4)),
    )


@inlined_kernel
def reset(swept: Swept) -> None:
    for j in range(len(swept.lines)):
        swept.seen[j] = -1
    swept.seen[len(swept.lines)] = 0


@kernel
def catch_up(swept: Swept, precision: Floats, j: int) -> None:
    """Make `swept.lines[j]` current."""
    out, count = swept.lines[j], swept.seen[len(precision)]
    if swept.seen[j] < 0:
        copy(out, precision[j])
    for number in range(max(swept.seen[j], 0), count):
        column, k = swept.columns[number], int(swept.changes[number, 0])
        inverse, scale, pivot = swept.changes[number, 1], swept.changes[number, 2], swept.changes[number, 3]
        if k == j:
            for i in range(len(out)):
                out[i] = column[i] * scale
        elif column[j]:
            add_scaled(out, -column[j] * inverse, column)
        out[k] = pivot if k == j else column[j] * scale
    swept.seen[j] = count


@kernel
def change(swept: Swept, precision: Floats, k: int, inverse: float, scale: float, pivot: float) -> None:
    """Take `inverse` times the square of line `k` from the matrix. Until it is read again, that line stays.

    The line itself is multiplied by `scale` instead, and gets `pivot` on the diagonal.
    """
    size = len(precision)
    if swept.seen[size] == _LONGEST_LOG:
        for j in range(size):
            catch_up(swept, precision, j)
        for j in range(size + 1):
            swept.seen[j] = 0
    number = swept.seen[size]
    catch_up(swept, precision, k)
    copy(swept.columns[number], swept.lines[k])
    swept.changes[number, 0], swept.changes[number, 1] = k, inverse
    swept.changes[number, 2], swept.changes[number, 3] = scale, pivot
    swept.seen[size] += 1
