"""Equally wide rows of a table, held as columns, so that they can be read with no Python object for each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from csm_stream.reading.files import scanning
from csm_stream.reading.files.cells import Row, Splitter, double_quoted
from csm_stream.reading.rows import Ints

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
SMALLEST_TEXT = 8000
"""Less text than this, as from a slow pipe, is read sooner cell by cell."""
_WIDEST_GATHERED = 100


class Block(ABC):
    lines: Ints
    width: int

    @abstractmethod
    def rows(self) -> list[Row]:
        """As text, for the careful reader."""

    @abstractmethod
    def distinct(self, place: int, rows: Ints | slice = slice(None)) -> tuple[list[str], Ints]:
        """The different texts in some rows of a column, and which of them each row has."""

    @abstractmethod
    def numbers(self, places: Sequence[int], commas: Sequence[bool]) -> tuple[Floats, Mask]:
        """Some columns' plain numbers and empty cells, and the cells that are neither."""

    @abstractmethod
    def numbered(self) -> Mask:
        """The rows whose first cell surely starts like a number or a date."""

    @abstractmethod
    def clocks(self, places: Sequence[int]) -> tuple[Ints, Mask] | None:
        """Microseconds into the day, and the rows in which the rest of the time differs from the row before."""

    @abstractmethod
    def stamps(self, place: int) -> tuple[Ints, Ints] | None:
        """A column of numbers from 0 up, as their whole parts and billionths."""

    def texts(self, place: int, rows: Ints | slice = slice(None)) -> list[str]:
        texts, codes = self.distinct(place, rows)
        return list(map(texts.__getitem__, codes.tolist()))

    def openings(self) -> set[str]:
        """The first filled cell of each row that is not `numbered`; the empty text if a row has none."""
        found: set[str] = set()
        rows = np.flatnonzero(~self.numbered())
        for place in range(self.width):
            if not len(rows):
                break
            texts, codes = self.distinct(place, rows)
            found.update(filter(None, map(str.strip, texts)))
            rows = rows[np.array([not text.strip() for text in texts])[codes]]
        return found | {""} if len(rows) else found


class TextBlock(Block):
    def __init__(self, text: str, before: int, delimiter: str, width: int) -> None:
        """`before` lines came before the text. The block has no `lines` unless all of the text is plain."""
        self._text, self._before, self._delimiter, self.width = text, before, delimiter, width
        # The padding lets any cell be gathered to a fixed width.
        padded = (double_quoted(text, delimiter) + "\n" * (1 + _WIDEST_GATHERED)).encode(errors="surrogatepass")
        self._data = np.frombuffer(padded, np.uint8)
        self.line_count = int(np.count_nonzero(self._data == ord("\n"))) - _WIDEST_GATHERED
        room = min(self.line_count, len(padded) // width + 1)
        starts, ends, lines = np.empty((room, width), np.int64), np.empty((room, width), np.int64), np.empty(room, int)
        count = max(scanning.split(self._data, ord(delimiter), starts, ends, lines), 0)
        self._cells = self._data, starts[:count], ends[:count]
        self.lines = before + 1 + lines[:count]

    def rows(self) -> list[Row]:
        return Splitter(self._delimiter, self._before).rows(self._text)

    def distinct(self, place: int, rows: Ints | slice = slice(None)) -> tuple[list[str], Ints]:
        data, starts, ends = self._cells
        starts, ends = starts[rows, place], ends[rows, place]
        if (ends - starts).max() > _WIDEST_GATHERED:
            cells = np.array([data[a:b].tobytes() for a, b in zip(starts, ends, strict=True)], object)
        else:
            cells = self._gathered(starts, ends)
        texts, codes = np.unique(cells, return_inverse=True)
        return [text.decode(errors="surrogatepass") for text in texts.tolist()], codes

    def numbers(self, places: Sequence[int], commas: Sequence[bool]) -> tuple[Floats, Mask]:
        shape, columns = (len(self.lines), len(places)), np.array(places)
        values, state = np.empty(shape), np.empty(shape, np.int8)
        scanning.numbers(*self._cells, columns, np.array(commas), values, state)
        if (long := state == scanning.LONG).any():
            starts, ends = (bounds[:, columns][long] for bounds in self._cells[1:])
            values[long] = _long_numbers(self._gathered(starts, np.minimum(ends, starts + scanning.LONGEST_NUMBER)))
        return values, state == scanning.UNREAD

    def numbered(self) -> Mask:
        data, starts, ends = self._cells
        first = starts[:, 0] + (data[starts[:, 0]] == ord("-"))
        return np.asarray((first < ends[:, 0]) & (data[first] >= ord("0")) & (data[first] <= ord("9")))

    def clocks(self, places: Sequence[int]) -> tuple[Ints, Mask] | None:
        found = np.empty(len(self.lines), np.int64), np.empty(len(self.lines), bool)
        return found if scanning.clocks(*self._cells, np.array(places), *found) else None

    def stamps(self, place: int) -> tuple[Ints, Ints] | None:
        found = np.empty(len(self.lines), np.int64), np.empty(len(self.lines), np.int64)
        return found if scanning.stamps(*self._cells, place, *found) else None

    def _gathered(self, starts: Ints, ends: Ints) -> NDArray[np.bytes_]:
        width = max(int((ends - starts).max()), 1)
        cells = np.lib.stride_tricks.sliding_window_view(self._data, width)[starts]
        cells *= np.arange(width) < (ends - starts)[:, None]
        return np.asarray(cells.view(f"S{width}").ravel())


def _long_numbers(cells: NDArray[np.bytes_]) -> Floats:
    """As one JSON array if they are fit for that, since orjson rounds as Python does, and is far quicker."""
    text = np.full((len(cells), cells.itemsize + 1), ord(";"), np.uint8)
    text[:, :-1] = cells.view(np.uint8).reshape(len(cells), -1)
    listed = text.tobytes().translate(bytes.maketrans(b"\0,;", b" .,"))[:-1]
    try:
        return np.array(orjson.loads(b"[%b]" % listed), float)
    except orjson.JSONDecodeError:
        return np.array(list(map(float, listed.split(b","))))


def text_runs(texts: Iterable[str], delimiter: str, first_line: int, width: int) -> Iterator[list[Row] | Block]:
    """Runs of whole lines as blocks where they are plain rows of data, and otherwise as rows."""
    splitter = Splitter(delimiter)
    for text in texts:
        if (above := first_line - 1 - splitter.count) > 0 and len(parts := text.split("\n", above)) > above:
            text = parts.pop()
            yield splitter.rows("\n".join(parts))
        ready = splitter.count >= first_line - 1 and not splitter.waiting and delimiter.isascii()
        if (
            ready
            and len(text) >= SMALLEST_TEXT
            and len((block := TextBlock(text, splitter.count, delimiter, width)).lines)
        ):
            splitter.count += block.line_count
            yield block
        else:
            yield splitter.rows(text)
    yield splitter.rest()
