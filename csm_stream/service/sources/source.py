"""What `watch` asks of a source. None of them can be read twice, so the state file keeps what they give."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from csm_stream.reading.readings import MessageError, Reading

WAIT_SECONDS = 0.1


class Delivery(NamedTuple):
    arrivals: Sequence[tuple[int, Reading]] = ()
    """Each reading, after the time of its arrival in milliseconds since 1970."""
    place: Any = None
    """What the source needs to go on after these, unless that has not changed."""
    complete_until: float | None = None
    """With this delivery, the source has given all that it had at that time."""
    refused: Sequence[tuple[str, MessageError]] = ()
    """Where each message that gave no reading came from, and why."""
    is_history: bool = False
    """Whether the readings are from before the source was first asked."""


class Source:
    name: str
    """Under which its place is kept in the state file."""
    place: Any = None
    """To be stored before `start`."""
    ended = False

    @property
    def trouble(self) -> str | None:
        """Why nothing can be heard from it now."""
        return None

    def start(self) -> None:
        """Raises what is wrong with a source that has never worked."""

    def take(self) -> Delivery:
        """What has come, or comes within `WAIT_SECONDS`."""
        raise NotImplementedError

    def acknowledge(self) -> None:
        """The last delivery is in the state file."""

    def close(self) -> None:
        pass


class Pumped(Source):
    """A source whose calls block, and so run on a thread that stays one delivery ahead."""

    def __init__(self) -> None:
        self._ready: queue.Queue[Delivery | Exception | None] = queue.Queue(1)
        self._closed = threading.Event()

    def deliveries(self) -> Iterator[Delivery]:
        raise NotImplementedError

    def idle(self) -> Delivery:
        return Delivery()

    def start(self) -> None:
        threading.Thread(target=self._pump, name="csm-source", daemon=True).start()

    def _pump(self) -> None:
        try:
            for delivery in self.deliveries():
                self._ready.put(delivery)
        except Exception as error:
            self._ready.put(error)
        else:
            self._ready.put(None)

    def take(self) -> Delivery:
        with suppress(queue.Empty):
            found = self._ready.get(timeout=WAIT_SECONDS)
            if isinstance(found, Exception):
                raise found
            self.ended = found is None
            return found or Delivery()
        return self.idle()

    def close(self) -> None:
        self._closed.set()


def arriving_now(readings: Sequence[Reading]) -> list[tuple[int, Reading]]:
    now = round(1000 * time.time())
    return [(now, reading) for reading in readings]
