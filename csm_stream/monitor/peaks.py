"""A bounded history of the largest events, which says how large an event has to be to count as rare."""

from __future__ import annotations

from csm_stream.model.compiling import Record, kernel
from csm_stream.monitor.state import KEPT_PEAKS


@kernel
def thin(peaks: Record, size: float, most: int) -> None:
    """Drop the oldest event of about this size if there are too many, so that one sort cannot fill the list."""
    sizes, rows, count, oldest = peaks["size"], peaks["row"], 0, -1
    for i in range(KEPT_PEAKS):
        if size / 2 < sizes[i] < size * 2:
            count, oldest = count + 1, i if oldest < 0 or rows[i] < rows[oldest] else oldest
    if count > most:
        sizes[oldest] = 0.0


@kernel
def keep(peaks: Record, size: float, row: int, horizon: float) -> None:
    """Add a finished event to the list, which is in falling order of size."""
    sizes, rows, count = peaks["size"], peaks["row"], 0
    for i in range(KEPT_PEAKS):
        if sizes[i] > 0 and row - rows[i] <= horizon:
            sizes[count], rows[count] = sizes[i], rows[i]
            count += 1
    for i in range(count, KEPT_PEAKS):
        sizes[i] = 0.0
    at = min(count, KEPT_PEAKS - 1)
    if size > sizes[at]:
        while at > 0 and sizes[at - 1] < size:
            sizes[at], rows[at] = sizes[at - 1], rows[at - 1]
            at -= 1
        sizes[at], rows[at] = size, row


@kernel
def extend(peaks: Record, size: float, row: int, pause: int, longest: int, horizon: float) -> None:
    """Let a row's size count towards the event under way. An event ends after a pause, or when it grows too long."""
    if peaks["open"] > 0 and (row - peaks["last"] > pause or row - peaks["began"] > longest):
        keep(peaks, peaks["open"], peaks["last"], horizon)
        peaks["open"] = 0.0
    if peaks["open"] == 0:
        peaks["began"] = row
    peaks["open"], peaks["latest"], peaks["last"] = max(peaks["open"], size), size, row


@kernel
def largest(peaks: Record, rank: int, row: int, horizon: float, below: float) -> float:
    """The size of the finished event of this rank within the horizon, or 0 if there have not been so many."""
    for i in range(KEPT_PEAKS):
        if 0 < peaks["size"][i] < below and row - peaks["row"][i] <= horizon:
            rank -= 1
            if rank == 0:
                return float(peaks["size"][i])
    return 0.0
