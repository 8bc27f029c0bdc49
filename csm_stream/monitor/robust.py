"""Figures that a few wild values do not sway."""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.compiling import Floats, inlined_kernel, kernel


def spread_of(x: Floats) -> float:
    """A standard deviation about zero from the median distance; if most are zero, from the rest; 0 if all are."""
    distances = abs(x[abs(x) < 1e300])
    moved = distances[distances > 0]
    return 1.4826 * float(np.median(distances) or np.median(moved)) if len(moved) else 0.0


@kernel
def select(x: Floats, rank: int) -> float:
    """The value with `rank` others below it. `x` has no NaN, and is reordered."""
    low, high = 0, len(x) - 1
    while low < high:
        pivot, i, j = x[rank], low, high
        while i <= j:
            while x[i] < pivot:
                i += 1
            while x[j] > pivot:
                j -= 1
            if i <= j:
                x[i], x[j] = x[j], x[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if i > rank else high
    return float(x[rank])


@inlined_kernel
def rough_log(x: float) -> float:
    """The logarithm of a positive number to within 0.06, read from its bits, which vector instructions can do."""
    return float(np.float64(x).view(np.int64) - 0x3FF0000000000000) * (math.log(2) / 2**52)
