"""One input partition while this worker owns it: recovery, replay, then new messages."""

from __future__ import annotations

import logging
import math
import time
from collections import deque

from csm_stream.service.interfaces import Message, Store
from csm_stream.service.scoring import Scorer
from csm_stream.service.streams import Streams

log = logging.getLogger(__name__)

STEP_SECONDS = 0.5
"""The aim for one step, between which the worker commits and answers its group."""
_FEWEST_ROWS, _MOST_ROWS = 16, 20_000


class Partition:
    def __init__(self, number: int, store: Store, streams: Streams, replay: range, answered: int) -> None:
        """A former owner may have written records for anything before the offset `answered`."""
        self.number, self.store, self.streams = number, store, streams
        self.position = replay.start
        """The streams have been fed everything before this offset."""
        self.delivered = replay.stop
        """Records have been sent for everything before this offset."""
        self.committed: tuple[int, str] | None = None
        self.taken_over_at = replay.stop
        self.backlog: deque[Message] = deque()
        self._rows = 16 * _FEWEST_ROWS
        self._taken_at = time.monotonic()
        self._answered = max(answered, replay.stop)
        self.heard = math.inf, -math.inf
        """The times between which the source was in reach, and all that it had has been fed."""

    @property
    def replaying(self) -> bool:
        return self.position < self.delivered

    @property
    def takes_commands(self) -> bool:
        """Not before rows that may have records already, since a repeat must equal the first."""
        return self.position >= self._answered

    def hear(self, until: float) -> None:
        self.heard = min(self.heard[0], until), until

    def cut_off(self) -> None:
        self.heard = math.inf, -math.inf

    @property
    def commit(self) -> tuple[int, str]:
        return self.delivered, self.store.pointer

    def accepted(self) -> None:
        """`commit` has gone through."""
        self.committed = self.commit
        self.store.collect()

    def step(self, scorer: Scorer) -> None:
        """Score as much of the backlog as takes about `STEP_SECONDS`."""
        first = getattr(self.backlog[0], "first", self.backlog[0].offset)
        self.advance(first)
        started, until = time.monotonic(), self.delivered if self.replaying else None
        self.advance(scorer.score(self.number, self.backlog, self._rows, first, until))
        seconds = time.monotonic() - started
        if seconds > STEP_SECONDS:
            self._rows = max(self._rows // 2, _FEWEST_ROWS)
        elif self.backlog and seconds < STEP_SECONDS / 2:
            self._rows = min(self._rows * 2, _MOST_ROWS)

    def advance(self, offset: int) -> None:
        if self.replaying and offset >= self.delivered:
            log.info("partition %d is recovered after %.1f s", self.number, time.monotonic() - self._taken_at)
        self.position, self.delivered = max(self.position, offset), max(self.delivered, offset)
