"""The report of a replay or of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from csm_stream.monitor.scores import Scores
from csm_stream.reading.roles import printable
from csm_stream.report.document import packed, render
from csm_stream.report.graph import graph
from csm_stream.report.incidents import Incidents
from csm_stream.report.trace import CONTEXT, Cells, Floats, Trace
from csm_stream.writing.output import writing

CELLS = 200_000
"""Segments times channels, over all streams: what sets the page's size."""
FEWEST_SEGMENTS = 100
MOST_SEGMENTS = 32_000
MOST_CHANNELS = 4000
"""Streams that come after so many channels get their incidents listed, but no charts."""


@dataclass
class _Stream:
    trace: Trace | None
    channels: tuple[str, ...] = ()
    rows: int = 0
    graph: dict[str, Any] | None = None


class Report:
    """Memory does not grow with the rows. Lines of `title` after the first are a note under the heading."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._streams: dict[str, _Stream] = {}
        self._incidents = Incidents()
        self._charted = 0
        self._shared_among = 1
        self._is_fit = False

    def add(self, stream: str, times: NDArray[np.datetime64], values: Floats, scores: Scores) -> None:
        """A stream's next rows. Channels may be appended between calls."""
        cells = Cells(times, values, *(getattr(scores, name) for name in Cells._fields[2:]))
        self._incidents.add_alerts(stream, cells, scores)
        self._add_cells(stream, scores.channels, scores.start, cells)

    def set_graph(self, stream: str, partial_correlations: ArrayLike) -> None:
        """A line and a column for each channel, with 0 where there is no edge."""
        if stream in self._streams and self._streams[stream].trace:
            self._streams[stream].graph = graph(partial_correlations)

    def write(self, path: str) -> None:
        """The file appears whole or not at all."""
        self._incidents.prune()
        streams = [self._described(name, stream) for name, stream in self._streams.items()]
        data = {"version": version("csm-stream"), "fit": self._is_fit, "context": CONTEXT, "streams": streams}
        with writing(path) as file:
            file.write(render(self._title, data))

    @property
    def _limit(self) -> int:
        return min(max(CELLS // max(self._charted, 1), FEWEST_SEGMENTS), MOST_SEGMENTS)

    def _add_cells(self, name: str, channels: tuple[str, ...], start: int, cells: Cells) -> None:
        if not len(cells.times):
            return
        if name not in self._streams:
            self._streams[name] = _Stream(Trace() if self._charted < MOST_CHANNELS else None)
        stream = self._streams[name]
        self._charted += len(channels) - len(stream.channels) if stream.trace else 0
        stream.channels, stream.rows = channels, stream.rows + len(cells.times)
        if not stream.trace:
            return
        limit = self._limit
        for first in range(0, len(cells.times), limit):
            stream.trace.add(start + first, Cells._make(array[first : first + limit] for array in cells))
            if stream.trace.waiting >= limit:
                stream.trace.merge(limit, self._incidents.landmarks(name))
        if self._charted >= 2 * self._shared_among:
            # Streams that have ended would otherwise keep the larger share that they had.
            self._shared_among = self._charted
            for other, earlier in self._streams.items():
                if earlier.trace:
                    earlier.trace.merge(limit, self._incidents.landmarks(other))

    def _described(self, name: str, stream: _Stream) -> dict[str, Any]:
        described = {
            "name": printable(name),
            "channels": [printable(channel) for channel in stream.channels],
            "rows": stream.rows,
            "counts": self._incidents.counts[name],
            "incidents": [asdict(incident) for incident in self._incidents.of(name)],
            "graph": stream.graph,
        }
        if trace := stream.trace:
            trace.merge(self._limit, self._incidents.landmarks(name), final=True)
            described |= {"ordered": trace.ordered, "arrays": packed(trace)}
        return described


def write_fit_report(
    path: str,
    title: str,
    channels: Sequence[str],
    times: NDArray[np.datetime64] | None,
    values: Floats,
    probability: Floats,
    expected: Floats,
    spread: Floats,
    dependencies: ArrayLike,
) -> None:
    """The page of one batch fit, whose table lists outlying cells. `dependencies` is as for `Report.set_graph`."""
    if times is None:
        times = np.full(len(values), np.datetime64("NaT", "us"))
    with np.errstate(all="ignore"):
        deviation = (values - expected) / spread
    nothing = np.broadcast_to(np.nan, values.shape)
    cells = Cells(times, values, probability, expected, spread, deviation, nothing, nothing)
    report = Report(title)
    report._is_fit = True
    report._incidents.add_outliers(title, cells)
    report._add_cells(title, tuple(channels), 0, cells)
    report.set_graph(title, dependencies)
    report.write(path)
