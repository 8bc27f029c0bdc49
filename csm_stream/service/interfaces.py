"""What the loop needs of the place that its messages come from, its state is kept in, and its results go to."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from csm_stream.reading.readings import MessageError
from csm_stream.service.state.manifest import Blob, Manifest, Notice
from csm_stream.streams.stream import Batch

if TYPE_CHECKING:
    from csm_stream.service.scoring import Step


class Message(Protocol):
    """An entry of a log that can be read again from any offset that recovery needs."""

    @property
    def offset(self) -> int: ...

    @property
    def timestamp(self) -> int:
        """In milliseconds since 1970."""


class Intake(Protocol):
    def take(self, step: Step, message: Any) -> int:
        """Add a message's readings to the step, or reject it, and count its rows. 0 leaves it for a later step."""


class Store(Protocol):
    """One partition's snapshots and manifest. Nothing that is written counts before the loop's commit."""

    pointer: str
    """Changes with each manifest."""

    @property
    def unsettled_bytes(self) -> int: ...

    def read(self, blob: Blob) -> bytes: ...

    def write(self, stream: str, data: bytes) -> Blob: ...

    def discard(self, blob: Blob | None) -> None: ...

    def resolve(self) -> None:
        """The outbox has settled."""

    def publish(self, manifest: Manifest) -> None: ...

    def collect(self) -> None:
        """The commit went through."""


class Sink(Protocol):
    """It only holds what it is given, so these calls neither wait nor fail for the outside's sake."""

    def write(self, batch: Batch, partition: int, messages: Sequence[Any]) -> Iterable[tuple[int, MessageError]]:
        """`messages` has the message of each reading that was fed. Gives the positions of those that it refuses."""

    def announce(self, partition: int, notice: Notice) -> None: ...

    def reject(self, partition: int, message: Any, error: MessageError) -> None: ...


class Outbox(Protocol):
    """Where the sink holds it."""

    COMMIT_SECONDS: float
    uncommitted: bool

    def release(self) -> None:
        """Send what is held, if it may be seen before the commit."""

    def settle(self) -> None:
        """Wait until all of it is safe."""
