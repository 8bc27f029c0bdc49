"""The lines of the report's table: all are counted, and the most important of each kind are kept."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from csm_stream.monitor.scores import Scores
from csm_stream.report.trace import CONTEXT, FLAGGED, Cells, milliseconds

KEPT = 2500
"""Of each kind, over all streams."""
GROSS = 50.0
"""In standard deviations. A reading that is further off is no more wrong: its channel is only steadier."""
_NAMED_CHANNELS = 50
# Kinds that have no distance rank like a shift of this one.
_SIZES = {"stuck": 10.0, "noise": 8.0, "missing": 3.0, "silent": GROSS}


@dataclass(slots=True)
class Incident:
    kind: str
    row: int
    time: float
    channels: list[int]
    """Most to blame first. The numbers below are the first one's: at a spike's worst row, or else at the opening."""
    observed: float | None = None
    expected: float | None = None
    sigmas: float = math.nan
    probability: float = math.nan
    rates: tuple[float, float] = (math.nan, math.nan)
    """`observed` and `expected` as rates, should the channel turn out to be a counter."""
    at: tuple[int, float] | None = None
    """The row and time of those numbers."""
    length: int = 0
    """In rows, so far. A spike stays open for some healthy rows at its end, which do not count."""
    end_time: float = math.nan
    """Of its last row so far."""
    is_open: bool = True
    reason: str | None = None
    size: float = 0.0
    """The first channel's distance, up to `GROSS`: its largest in a spike, and its mean in a shift."""
    wrong_rows: int = 0

    def importance(self, size: float) -> float:
        """Grows slowly with length, breadth and a `size` in standard deviations."""
        breadth = 1 + 0.1 * math.log2(len(self.channels) or 1)
        return float(math.log1p(_SIZES.get(self.kind, size) / 3) * (self.wrong_rows or 1) ** 0.25 * breadth)

    @property
    def rank(self) -> tuple[float, float]:
        return self.importance(self.size), 0 if math.isnan(self.sigmas) else abs(self.sigmas)

    def go_on(self, cells: Cells, rates: Cells, start: int, stop: int) -> None:
        """Take in those of some rows, from the row `start` on, in which it was open: up to `stop` among them."""
        first = max(self.row - start, 0)
        if (count := stop - first) <= 0:
            return
        own, wrong = (slice(first, stop), next(iter(self.channels), 0)), np.arange(first, stop)
        if self.kind == "spike":
            distances = np.nan_to_num(abs(cells.deviation[own]))
            wrong = wrong[cells.probability[own] > FLAGGED]
            if distances.max() > np.nan_to_num(abs(self.sigmas)):
                self.take_numbers(cells, rates, start, first + int(distances.argmax()))
            self.size = max(self.size, min(distances.max(), GROSS))
        elif self.kind == "shift":
            total = np.nansum(np.minimum(abs(cells.shift_deviation[own]), GROSS))
            self.size = (self.size * self.length + total) / (self.length + count)
        self.wrong_rows += len(wrong)
        if len(wrong) or not self.length:
            last = int(wrong.max(initial=first))
            self.length, self.end_time = start + last + 1 - self.row, _time(cells, last)

    def take_numbers(self, cells: Cells, rates: Cells, start: int, row: int) -> None:
        at, lasting = (row, self.channels[0]), self.kind == "shift"
        self.at, self.observed, self.expected = (start + row, _time(cells, row)), cells.values[at], cells.expected[at]
        self.rates = rates.values[at], (rates.shift_expected if lasting else rates.expected)[at]
        if self.kind not in _SIZES:
            self.sigmas = (cells.shift_deviation if lasting else cells.deviation)[at]
            self.probability = (cells.shift_probability if lasting else cells.probability)[at]


class Incidents:
    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._kept: dict[str, dict[str, Incident]] = defaultdict(dict)
        self._open: dict[str, dict[str, Incident]] = defaultdict(dict)
        self._room = KEPT

    def add_alerts(self, stream: str, cells: Cells, rates: Cells, scores: Scores, doubted: Collection[str]) -> None:
        """A `doubted` channel, such as a quality flag, leads an incident only if no other is in it."""
        columns, going = {name: k for k, name in enumerate(scores.channels)}, self._open[stream]
        for alert in scores.alerts:
            names = sorted(alert.channels, key=doubted.__contains__)[:_NAMED_CHANNELS]
            channels, row = [columns[name] for name in names], alert.index - scores.start
            if alert.state == "open":
                self.counts[stream][alert.kind] += 1
                incident = Incident(alert.kind, alert.index, _time(cells, row), channels)
                going[alert.id] = self._kept[stream][alert.id] = incident
                if names and 0 <= row < len(cells.times):
                    incident.take_numbers(cells, rates, scores.start, row)
                    incident.expected = alert.expected[alert.channels.index(names[0])]
                self._room -= 1
            elif alert.id in going:
                incident = going.pop(alert.id)
                incident.go_on(cells, rates, scores.start, min(row, len(cells.times)))
                incident.channels = list(dict.fromkeys(incident.channels + channels))
                incident.is_open, incident.reason = False, alert.reason
            if self._room <= 0:
                self.prune()
        for incident in going.values():
            incident.go_on(cells, rates, scores.start, len(cells.times))

    def add_outliers(self, stream: str, cells: Cells, rates: Cells) -> None:
        """Each flagged cell as a line of its own, for a fit."""
        rows, channels = np.nonzero(cells.probability > FLAGGED)
        times = milliseconds(cells.times)
        self.counts[stream]["outlier"] = len(rows)
        for k in np.argsort(-abs(cells.deviation[rows, channels]), kind="stable")[:KEPT]:
            at = row, channel = int(rows[k]), int(channels[k])
            incident = Incident("outlier", row, times[row], [channel], length=1, end_time=times[row], is_open=False)
            incident.take_numbers(cells, rates, 0, row)
            incident.size = float(np.fmin(abs(incident.sigmas), GROSS))
            self._kept[stream][str(at)] = incident

    def prune(self) -> None:
        everyone = [(incident, kept, key) for kept in self._kept.values() for key, incident in kept.items()]
        seen: Counter[str] = Counter()
        for incident, kept, key in sorted(everyone, key=lambda entry: entry[0].rank, reverse=True):
            seen[incident.kind] += 1
            if seen[incident.kind] > KEPT and not incident.is_open:
                del kept[key]
        self._room = KEPT

    def of(self, stream: str) -> list[Incident]:
        """The most important first."""
        return sorted(self._kept[stream].values(), key=lambda incident: incident.rank, reverse=True)

    def landmarks(self, stream: str) -> list[int]:
        """The rows at which incidents opened, and long ones closed: the first of each kind and channel first."""
        alike: dict[tuple[object, ...], list[int]] = defaultdict(list)
        for incident in self.of(stream):
            rows = alike[incident.kind, *incident.channels[:1]]
            rows.append(incident.row)
            if not incident.is_open and incident.length > CONTEXT / 2:
                rows.append(incident.row + incident.length)
        return [row for rank in zip_longest(*alike.values()) for row in rank if row is not None]


def _time(cells: Cells, row: int) -> float:
    """An alert on a whole stream may come with no row."""
    return float(milliseconds(cells.times[row : row + 1])[0]) if 0 <= row < len(cells.times) else math.nan
