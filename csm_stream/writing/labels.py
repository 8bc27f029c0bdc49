"""How the alerts on a history compare with its labelled faults."""

from __future__ import annotations

import statistics
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from csm_stream.reading.files.notes import counted
from csm_stream.streams.stream import Batch
from csm_stream.writing.records import alerts_by_row

SLACK = 5
"""An alert that opens within this many rows after a fault still belongs to it."""
_SUSPECT_SHARE = 0.75
_MOSTLY_FAULTS = "most rows count as faults, so these figures say little; give a label that means unknown to --missing"


@dataclass
class _Track:
    """One stream's latest fault, and its open alerts with whether each has met a fault."""

    start: int | None = None
    last: int = -SLACK - 2
    found: bool = False
    open: set[str] = field(default_factory=set)


class Evaluation:
    """A fault is a run of labelled rows. An alert is true if it opens during one, or just after it.

    An alert that was open before a fault began earns nothing: one that never closed would otherwise find them all.
    """

    def __init__(self) -> None:
        self.rows = self.labelled = self.faults = self.true_alerts = self.false_alerts = self.covered = 0
        self.delays: list[int] = []
        self._tracks: dict[str, _Track] = defaultdict(_Track)

    def add(self, batch: Batch) -> None:
        track, alerts = self._tracks[batch.stream], alerts_by_row(batch)
        scored = np.isfinite(batch.scores.score)
        labelled = scored & np.array(batch.labels, bool)
        self.rows, self.labelled = self.rows + int(scored.sum()), self.labelled + int(labelled.sum())
        for row in sorted({*alerts, *np.flatnonzero(labelled).tolist()}):
            index = batch.scores.start + row
            if labelled[row]:
                if index > track.last + 1:
                    track.start, track.found = index, False
                    self.faults += 1
                track.last = index
            for alert in alerts.get(row, ()):
                if alert.state == "closed":
                    track.open.discard(alert.id)
                    continue
                track.open.add(alert.id)
                if track.start is None or index > track.last + SLACK:
                    self.false_alerts += 1
                    continue
                self.true_alerts += 1
                if not track.found:
                    track.found = True
                    self.delays.append(index - track.start)
            self.covered += bool(labelled[row] and track.open)

    def lines(self) -> list[str]:
        alerts, found, healthy = self.true_alerts + self.false_alerts, len(self.delays), self.rows - self.labelled
        delay = f"{statistics.median(self.delays):g} rows (median), {max(self.delays)} at most" if found else "-"
        rate = f" ({1000 * self.false_alerts / healthy:.2f} in 1000 unlabelled rows)" if healthy else ""
        return [
            f"precision     {_share(self.true_alerts, alerts)} ({self.true_alerts:,} of {counted(alerts, 'alert')})",
            f"recall        {_share(found, self.faults)} ({found:,} of {counted(self.faults, 'fault')})",
            f"delay         {delay}",
            f"false alerts  {self.false_alerts:,}{rate}",
            f"coverage      {_share(self.covered, self.labelled)} of {counted(self.labelled, 'labelled row')}"
            " had an alert open",
            *[_MOSTLY_FAULTS] * (self.labelled > _SUSPECT_SHARE * self.rows),
        ]


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.2f}" if whole else "-"
