"""The lines of the report's table: all are counted, and the largest of each kind are kept."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from csm_stream.monitor.scores import Scores
from csm_stream.report.trace import CONTEXT, FLAGGED, Cells, milliseconds

KEPT = 2500
"""Of each kind, over all streams."""
_NAMED_CHANNELS = 50


@dataclass(slots=True)
class Incident:
    kind: str
    row: int
    time: float
    channels: list[int]
    """Most to blame first. The numbers below are the first one's, at the opening."""
    observed: float | None
    expected: float | None
    sigmas: float
    probability: float
    length: int | None = None
    """In rows; None while it is open."""
    reason: str | None = None

    @property
    def size(self) -> tuple[float, float]:
        return 0 if math.isnan(self.sigmas) else abs(self.sigmas), self.length or math.inf


class Incidents:
    def __init__(self) -> None:
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._kept: dict[str, dict[str, Incident]] = defaultdict(dict)
        self._room = KEPT

    def add_alerts(self, stream: str, cells: Cells, scores: Scores) -> None:
        if not scores.alerts:
            return
        times, columns = milliseconds(cells.times), {name: k for k, name in enumerate(scores.channels)}
        for alert in scores.alerts:
            channels = [columns[name] for name in alert.channels[:_NAMED_CHANNELS]]
            if alert.state == "closed":
                if incident := self._kept[stream].get(alert.id):
                    incident.channels = list(dict.fromkeys(incident.channels + channels))
                    incident.length, incident.reason = alert.index - alert.opened_at, alert.reason
                continue
            row, sigmas, probability = alert.index - scores.start, math.nan, math.nan
            if alert.kind == "spike":
                sigmas, probability = cells.deviation[row, channels[0]], cells.probability[row, channels[0]]
            elif alert.kind == "shift":
                sigmas, probability = cells.shift_deviation[row, channels[0]], cells.shift_probability[row, channels[0]]
            numbers = alert.observed[0], alert.expected[0], sigmas, probability
            self.counts[stream][alert.kind] += 1
            self._kept[stream][alert.id] = Incident(alert.kind, alert.index, times[row], channels, *numbers)
            self._room -= 1
            if not self._room:
                self.prune()

    def add_outliers(self, stream: str, cells: Cells) -> None:
        """Each flagged cell as a line of its own, for a fit."""
        rows, channels = np.nonzero(cells.probability > FLAGGED)
        times = milliseconds(cells.times)
        self.counts[stream]["outlier"] = len(rows)
        for k in np.argsort(-abs(cells.deviation[rows, channels]), kind="stable")[:KEPT]:
            at = row, channel = int(rows[k]), int(channels[k])
            numbers = cells.values[at], cells.expected[at], cells.deviation[at], cells.probability[at]
            self._kept[stream][str(at)] = Incident("outlier", row, times[row], [channel], *numbers, 1)

    def prune(self) -> None:
        everyone = [(incident, kept, key) for kept in self._kept.values() for key, incident in kept.items()]
        seen: Counter[str] = Counter()
        for incident, kept, key in sorted(everyone, key=lambda entry: entry[0].size, reverse=True):
            seen[incident.kind] += 1
            if seen[incident.kind] > KEPT:
                del kept[key]
        self._room = KEPT

    def of(self, stream: str) -> list[Incident]:
        """Largest first."""
        return sorted(self._kept[stream].values(), key=lambda incident: incident.size, reverse=True)

    def landmarks(self, stream: str) -> list[int]:
        """The rows at which incidents opened, and long ones closed: the largest of each kind first."""
        by_kind = defaultdict(list)
        for incident in self.of(stream):
            by_kind[incident.kind].append(incident.row)
            if incident.length and incident.length > CONTEXT / 2:
                by_kind[incident.kind].append(incident.row + incident.length)
        return [row for rank in zip_longest(*by_kind.values()) for row in rank if row is not None]
