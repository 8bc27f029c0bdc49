"""What a reader tells the user: what it understood, and all that it could not use."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from csm_stream.reading.files.advice import Advice
from csm_stream.reading.readings import Reading, quoted
from csm_stream.reading.roles import Understanding, printable

if TYPE_CHECKING:
    from csm_stream.reading.rows import Ints

Notify = Callable[[str], None]
_SHOWN = 3


class Chunk(NamedTuple):
    """Readings that were ready together."""

    readings: Sequence[Reading]
    lines: Sequence[int] | Ints
    done: float | None
    """The share of the input that has been read, if that is known."""


def to_standard_error(line: str) -> None:
    print(f"csm-stream: {line}", file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Notes:
    def __init__(self, notify: Notify) -> None:
        self._notify = notify
        self.skipped: Counter[str] = Counter()
        self.first_cause: str | None = None
        self.understanding: Understanding | None = None
        self.advice: list[Advice] = []
        self._strays: dict[str, tuple[int, str]] = {}
        self._oddities: dict[str, tuple[int, int]] = {}

    def say(self, line: str) -> None:
        self._notify(printable(line))

    def understood(self, understanding: Understanding) -> None:
        self.understanding = understanding
        for line in understanding.lines():
            self.say(line)

    def advise(self, advice: Iterable[Advice]) -> None:
        for each in advice:
            self.advice.append(each)
            self.say(each.text)

    def skip(self, line: int, reason: str, cause: str) -> None:
        """A line that gives no reading. The first few of each kind are told at once, and the rest counted."""
        self.skipped[reason] += 1
        self.first_cause = self.first_cause or f"line {line}: {cause}"
        if self.skipped[reason] <= _SHOWN:
            self.say(f"line {line} is skipped: {cause}")

    def stray(self, channel: str, line: int, word: str | None, count: int = 1) -> None:
        before, first = self._strays.get(channel) or (0, f"{quoted(word) + ' ' if word else ''}on line {line}")
        self._strays[channel] = before + count, first

    def count(self, oddity: str, line: int) -> None:
        """Something about a row that was used all the same."""
        count, first = self._oddities.get(oddity, (0, line))
        self._oddities[oddity] = count + 1, first

    def close(self, channels: set[str]) -> None:
        strays = [(name, *found) for name, found in self._strays.items() if name in channels]
        for name, count, where in strays[:10]:
            self.say(f"{counted(count, 'cell')} of {quoted(name)} held no number, read as missing (first {where})")
        if strays[10:]:
            self.say(f"so did {counted(sum(count for _, count, _ in strays[10:]), 'cell')} of other channels")
        for oddity, (count, first) in self._oddities.items():
            self.say(f"{counted(count, 'row')} {oddity} (first on line {first})")
        if self.skipped:
            reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in self.skipped.items())
            self.say(f"{counted(self.skipped.total(), 'line')} skipped in all: {reasons}")
