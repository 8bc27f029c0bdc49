"""Whether to start over after a failure of Kafka, and how soon."""

from __future__ import annotations

from csm_stream.service.sources.kafka.failures import KafkaFailure, Missing, Outage, Refused

FIRST_BACKOFF, LONGEST_BACKOFF = 0.25, 15.0
MOST_FAILURES = 8
"""In a row, with no progress between them. Their pauses add up to half a minute."""
MOST_REFUSALS = 3
"""More than one, since a broker that is starting can refuse what it will soon allow."""


class Restarts:
    """An outage is waited out for as long as it takes. Whatever else keeps coming back ends the worker."""

    def __init__(self) -> None:
        self.has_worked = False
        self.progress()

    def progress(self) -> None:
        """The worker has got further, so the failures before were cured."""
        self._backoff, self._failures, self._refusals = FIRST_BACKOFF, 0, 0

    def pause_after(self, error: KafkaFailure, repeats_output: bool) -> float:
        """The seconds to wait. Raises the error that ends the worker."""
        if isinstance(error, Refused) and not self.has_worked:
            raise error
        self._failures += repeats_output or not isinstance(error, Outage)
        self._refusals += isinstance(error, Refused) and not isinstance(error, Missing)
        if self._failures >= MOST_FAILURES or self._refusals >= MOST_REFUSALS:
            raise KafkaFailure(f"{error}; giving up after {self._failures} tries that got no further") from error
        pause, self._backoff = self._backoff, min(2 * self._backoff, LONGEST_BACKOFF)
        return pause
