"""A Parquet file's rows, as the Arrow columns that they are read into."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow
from pyarrow import types

from csm_stream.reading.files.blocks import Block, Floats, Mask
from csm_stream.reading.files.cells import Row
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.rows import Ints

_DAY = 86_400 * 10**6


class ArrowBlock(Block):
    def __init__(self, batch: Any, before: int) -> None:
        # Python's times have no nanoseconds.
        self._columns = [
            column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
            if types.is_timestamp(column.type)
            else column
            for column in batch.columns
        ]
        self.lines, self.width = before + 1 + np.arange(batch.num_rows), batch.num_columns

    def rows(self) -> list[Row]:
        return list(zip(self.lines.tolist(), map(list, zip(*map(_texts, self._columns), strict=True)), strict=True))

    def distinct(self, place: int, rows: Ints | slice = slice(None)) -> tuple[list[str], Ints]:
        column = self._columns[place].take(np.arange(len(self.lines))[rows])
        try:
            coded = (column.dictionary_decode() if types.is_dictionary(column.type) else column).dictionary_encode(
                "encode"
            )
        except pyarrow.ArrowNotImplementedError:  # Lists and structures.
            return _texts(column), np.arange(len(column))
        return _texts(coded.dictionary), coded.indices.fill_null(0).to_numpy().astype(np.int64)

    def numbers(self, places: Sequence[int], commas: Sequence[bool]) -> tuple[Floats, Mask]:
        values, unread = np.empty((len(self.lines), len(places))), np.ones((len(self.lines), len(places)), bool)
        for k, (place, comma) in enumerate(zip(places, commas, strict=True)):
            if _holds_numbers(column := self._columns[place]) and not comma:
                values[:, k] = _as_written(column).cast(pyarrow.float64(), safe=False).to_numpy(zero_copy_only=False)
                unread[:, k] = False
        return values, unread

    def numbered(self) -> Mask:
        first = self._columns[0]
        if _holds_numbers(first) or types.is_timestamp(first.type) or types.is_date(first.type):
            return np.asarray(first.is_valid())
        return np.zeros(len(first), bool)

    def clocks(self, places: Sequence[int]) -> tuple[Ints, Mask] | None:
        column = self._columns[places[0]]
        if len(places) > 1 or not types.is_timestamp(column.type) or column.null_count:
            return None
        days, clocks = np.divmod(column.cast(pyarrow.int64()).to_numpy(), _DAY)
        return clocks, np.r_[True, np.diff(days) != 0]

    def stamps(self, place: int) -> tuple[Ints, Ints] | None:
        column = self._columns[place]
        if not types.is_integer(column.type) or column.null_count:
            return None
        wholes = column.to_numpy().astype(np.int64)
        return (wholes, np.zeros_like(wholes)) if wholes.min() >= 0 else None


def _holds_numbers(column: Any) -> bool:
    return bool(types.is_integer(column.type) or types.is_float64(column.type) or types.is_float32(column.type))


def _as_written(column: Any) -> Any:
    """So that a single-precision 0.1 stays 0.1, as it would in a text file."""
    return column.cast(pyarrow.string()) if types.is_float32(column.type) else column


def _texts(column: Any) -> list[str]:
    try:
        return ["" if value is None else str(value) for value in _as_written(column).to_pylist()]
    except (ValueError, OverflowError, pyarrow.ArrowException) as error:
        raise InputError(f"the Parquet file is damaged: {error}") from None
