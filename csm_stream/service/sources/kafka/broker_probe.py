"""Whether the brokers answer, where the input ends, and whether the topics are still the same.

An idle poll looks the same with the brokers up or down, and with the input there or gone.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Collection

from csm_stream.service.sources.kafka.connection import Connection
from csm_stream.service.sources.kafka.consumer import Reader
from csm_stream.service.sources.kafka.topics import Topic

log = logging.getLogger(__name__)

PERIOD_SECONDS = 1.0
ANSWER_SECONDS = 3.0


class Watch:
    def __init__(self, connection: Connection, topic: str, topics: Collection[Topic]) -> None:
        self._reader, self._topic = Reader(connection, committed_only=True), topic
        self._answered_at = time.monotonic()
        self._closed = threading.Event()
        self.partitions: list[int] = []
        self.ends: dict[int, int] = {}
        self.connected = True
        self._topics, self._seen = topics, set[str]()
        self.change: str | None = None
        """What has happened to one of the topics, after which nothing that is known of it holds."""
        threading.Thread(target=self._run, name="csm-watch", daemon=True).start()

    @property
    def silence(self) -> float:
        """Seconds for which questions have gone unanswered."""
        return 0.0 if self.connected else time.monotonic() - self._answered_at

    def _run(self) -> None:
        while not self._closed.wait(PERIOD_SECONDS):
            self._compare_topics()
            try:
                self.ends = self._reader.ends(self._topic, self.partitions or [0], ANSWER_SECONDS)
            except Exception as error:
                if self.connected and not self._closed.is_set():
                    log.warning("Kafka does not answer, and the worker waits for it: %s", error)
                self.connected = False
            else:
                if not self.connected:
                    log.info("Kafka answers again, after %.0f s", self.silence)
                self.connected, self._answered_at = True, time.monotonic()

    def _compare_topics(self) -> None:
        for topic in self._topics:
            found = self._reader.topic_id(topic.name)
            if found is not None:
                self._seen.add(topic.name)
            elif topic.name in self._seen:
                self.change = f"topic {topic.name} was deleted"
            if found and topic.id and found != topic.id:
                self.change = f"topic {topic.name} was deleted and made again"

    def close(self) -> None:
        self._closed.set()
        self._reader.close()
