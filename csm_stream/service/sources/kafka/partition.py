"""One input partition while this worker owns it: recovery, replay, then new messages."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Generator

from csm_stream.service.context import Clients, Context
from csm_stream.service.scoring import Scorer
from csm_stream.service.sources.kafka.consumer import Commit, Member, Message
from csm_stream.service.sources.kafka.recovery import recover
from csm_stream.service.state.topic import Store
from csm_stream.service.streams import Memory, Streams

log = logging.getLogger(__name__)

STEP_SECONDS = 0.5
"""The aim for one step, between which the worker commits and answers its group."""
_FEWEST_ROWS, _MOST_ROWS = 16, 20_000


class Partition:
    def __init__(self, member: Member, number: int, store: Store, streams: Streams, replay: range) -> None:
        self.number, self.store, self.streams = number, store, streams
        self._member = member
        self.position = replay.start
        """The streams have been fed everything before this offset."""
        self.delivered = replay.stop
        """Records have been sent for everything before this offset."""
        self.committed: Commit | None = None
        self.taken_over_at = replay.stop
        self.backlog: deque[Message] = deque()
        self._rows = 16 * _FEWEST_ROWS
        self._taken_at = time.monotonic()

    @classmethod
    def take_over(
        cls, context: Context, clients: Clients, number: int, memory: Memory
    ) -> Generator[None, None, Partition]:
        commit = clients.member.committed(number)
        store = Store(context, clients, number, commit.metadata if commit else "")
        manifest = yield from recover(context, clients, store, number, commit)
        streams = Streams(context, store, manifest, memory)
        log.info(
            "partition %d goes on from offset %d, with %d stored streams and %d messages to replay",
            *(number, manifest.delivered, len(streams.known), manifest.delivered - manifest.floor),
        )
        return cls(clients.member, number, store, streams, range(manifest.floor, manifest.delivered))

    @property
    def replaying(self) -> bool:
        return self.position < self.delivered

    @property
    def commit(self) -> Commit:
        return Commit(self.delivered, self.store.pointer)

    def accepted(self) -> None:
        """The group has taken `commit`."""
        self.committed = self.commit
        self.store.collect()

    def rewind(self) -> None:
        """Read again whatever was fetched but not scored."""
        self.backlog.clear()
        self._member.seek(self.number, self.position)

    def step(self, scorer: Scorer) -> None:
        """Score as much of the backlog as takes about `STEP_SECONDS`."""
        self.advance(getattr(self.backlog[0], "first", self.backlog[0].offset))
        started = time.monotonic()
        self.advance(scorer.score(self.number, self.backlog, self._rows, self.delivered if self.replaying else None))
        seconds = time.monotonic() - started
        if seconds > STEP_SECONDS:
            self._rows = max(self._rows // 2, _FEWEST_ROWS)
        elif self.backlog and seconds < STEP_SECONDS / 2:
            self._rows = min(self._rows * 2, _MOST_ROWS)

    def advance(self, offset: int) -> None:
        if self.replaying and offset >= self.delivered:
            log.info("partition %d is recovered after %.1f s", self.number, time.monotonic() - self._taken_at)
        self.position, self.delivered = max(self.position, offset), max(self.delivered, offset)
