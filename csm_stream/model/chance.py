"""Random numbers in kernels, from numpy's generator or from a `Key`, which a kernel can set afresh for each row."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from csm_stream.model.compiling import Array, kernel

Key = Array
"""One uint64: the state of a SplitMix64 generator."""
Chance = Any
"""A `numpy.random.Generator` or a `Key`."""

_STEP, _FIRST, _SECOND = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@kernel
def stir(key: Key, bits: np.uint64) -> None:
    """Make all later numbers depend on `bits`."""
    x = (key[0] ^ bits) + _STEP
    x = (x ^ (x >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    key[0] = x ^ (x >> np.uint64(31))


def _keyed_uniform(rng: Key) -> float:
    stir(rng, np.uint64(0))
    return (float(rng[0] >> np.uint64(12)) + 0.5) * 2.0**-52


def _keyed_exponential(rng: Key) -> float:
    return -math.log(uniform(rng))


def _keyed_normal(rng: Key) -> float:
    return math.sqrt(2 * exponential(rng)) * math.cos(2 * math.pi * uniform(rng))


def _either(keyed: Callable[[Key], float], generated: Callable[[Chance], float]) -> Callable[[Chance], float]:
    def draw(rng: Chance) -> float:
        return keyed(rng) if isinstance(rng, np.ndarray) else generated(rng)

    options: Any = {"_nrt": False, "forceinline": True}
    choose = overload(draw, strict=False, jit_options=options)
    choose(lambda rng: keyed if isinstance(rng, types.Array) else generated)
    return draw


uniform = _either(_keyed_uniform, lambda rng: rng.random())
exponential = _either(_keyed_exponential, lambda rng: rng.standard_exponential())
normal = _either(_keyed_normal, lambda rng: rng.standard_normal())
