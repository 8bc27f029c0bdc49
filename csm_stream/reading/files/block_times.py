"""The times of a block's rows, from a few that are read carefully and the arithmetic between those."""

from __future__ import annotations

import re
from zoneinfo import ZoneInfo

import numpy as np

from csm_stream.reading.files.blocks import Block, Mask
from csm_stream.reading.files.time_column import TimeColumn
from csm_stream.reading.rows import Ints
from csm_stream.reading.times import NANOSECONDS, epoch_unit

_FEWEST_ROWS_A_DAY = 4
_DATES_IN_DIGITS = (range(10**7, 10**8), range(10**11, 10**12), range(10**13, 10**14))
_FAR = 2**62


def block_times(block: Block, column: TimeColumn) -> Ints | None:
    """None if each time must be read by itself. Raises `MessageError` if one that it tries cannot be read."""
    if column.daily:
        return None
    form = column.times.form or ""
    if len(column.places) == 1 and "%" not in form and (stamps := block.stamps(column.places[0])):
        return _from_stamps(block, column, *stamps)
    if ("%" not in form or re.search("%[HI]:%M", form)) and (clocks := block.clocks(column.places)):
        return _from_clocks(block, column, *clocks)
    return None


def _read(block: Block, column: TimeColumn, rows: Ints) -> Ints | None:
    """None if one of them is in the hour that comes twice, where the rows before it must decide."""
    texts = column.texts({place: block.texts(place, rows) for place in column.places})
    early = [column.times.read(text) for text in texts]
    if not isinstance(column.times.zone, ZoneInfo):
        return np.array(early)
    late = [column.times.read(text, (time, time + 3600 * 10**6)) for text, time in zip(texts, early, strict=True)]
    return np.array(early) if early == late else None


def _from_stamps(block: Block, column: TimeColumn, wholes: Ints, billionths: Ints) -> Ints | None:
    least, most, form = int(wholes.min()), int(wholes.max()), column.times.form
    unit = form if form in NANOSECONDS else epoch_unit(least)
    spelled = form not in NANOSECONDS and any(least < dates.stop and most >= dates.start for dates in _DATES_IN_DIGITS)
    if spelled or most * NANOSECONDS[unit] > _FAR:
        return None
    times = (wholes * NANOSECONDS[unit] + billionths * NANOSECONDS[unit] // 10**9) // 1000
    ends = np.array([wholes.argmin(), wholes.argmax()])
    found = _read(block, column, ends)
    return times if found is not None and (found == times[ends]).all() else None


def _from_clocks(block: Block, column: TimeColumn, clocks: Ints, changes: Mask) -> Ints | None:
    """If a day's earliest and latest rows are as far apart as their clocks say, so are all between them."""
    firsts, day = np.flatnonzero(changes), changes.cumsum() - 1
    if len(firsts) * _FEWEST_ROWS_A_DAY > len(clocks):
        return None
    order = np.lexsort((clocks, day))
    ends = order[np.r_[firsts, firsts[1:] - 1, -1]]
    if (found := _read(block, column, ends)) is None:
        return None
    midnights, by_the_latest = (found - clocks[ends]).reshape(2, -1)
    return midnights[day] + clocks if (midnights == by_the_latest).all() else None
