"""State as tables: a line of numbers for each field, with a column for each channel.

A field's line is contiguous, so a loop over channels can use vector instructions. Channels come last in every array
of every stage, so one function can copy a channel, and one can make room for more. Flags are 0 and 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from csm_stream.model.compiling import Array, Field, Floats, inlined_kernel


def new_table(fields: type[Field], *shape: int, **starts: float) -> Floats:
    table = np.zeros((len(fields), *shape))
    for name, start in starts.items():
        table[fields[name]] = start
    return table


def arrays(state: Any, path: str = "") -> Iterator[tuple[str, Array]]:
    """Every array in nested named tuples, with its dotted name."""
    if isinstance(state, np.ndarray):
        yield path, state
    elif hasattr(state, "_fields"):
        for name in state._fields:
            yield from arrays(getattr(state, name), f"{path}.{name}" if path else name)


def move_into(larger: Any, smaller: Any) -> None:
    """Copy state into state of the same form with more channels."""
    for (_, new), (_, old) in zip(arrays(larger), arrays(smaller), strict=True):
        new[tuple(slice(size) for size in old.shape)] = old


def copy_channels(target: Any, source: Any, chosen: Array, but: tuple[str, ...] = ("codes",)) -> None:
    """Copy some channels' columns between two states of one form, `but` for the arrays whose names start so."""
    for (name, new), (_, old) in zip(arrays(target), arrays(source), strict=True):
        if not name.startswith(but):
            new[..., chosen] = old[..., chosen]


@inlined_kernel
def clip(x: float, reach: float) -> float:
    return reach if x > reach else -reach if x < -reach else x
