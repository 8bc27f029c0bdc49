"""Record arrays as a snapshot's plain arrays, one for each field, whatever their layout in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from csm_stream.model.compiling import Array
from csm_stream.monitor.snapshot import SnapshotError


def _parts(prefix: str, group: Any) -> Iterator[tuple[str, Array]]:
    for name, array in group._asdict().items():
        for field in array.dtype.names or ():
            yield f"{prefix}.{name}.{field}", array[field]
        if not array.dtype.names:
            yield f"{prefix}.{name}", array


def flatten(prefix: str, group: Any) -> dict[str, Array]:
    return dict(_parts(prefix, group))


def fill(prefix: str, group: Any, arrays: Mapping[str, Array]) -> None:
    for name, part in _parts(prefix, group):
        if name not in arrays or arrays[name].shape != part.shape:
            raise SnapshotError(f"the snapshot is damaged: {name} is absent or has the wrong shape")
        part[...] = arrays[name]
