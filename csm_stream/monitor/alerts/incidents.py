"""Channels entering and leaving incidents, turned into one opening and one closing alert for each incident."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import auto
from itertools import groupby
from typing import Any, NamedTuple

from csm_stream.model.compiling import Array, Field
from csm_stream.monitor.scores import KINDS, Alert

ENTERED, RECOVERED, NEW_NORMAL = 0, 1, 2


class Event(Field):
    """A channel's entering or leaving."""

    INDEX = auto()
    KIND = auto()
    INCIDENT = auto()
    CHANNEL = auto()
    CHANGE = auto()
    BLAME = auto()
    OBSERVED = auto()
    EXPECTED = auto()


class _Member(NamedTuple):
    channel: int
    observed: float | None
    expected: float | None
    change: int


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class Incidents:
    """The open incidents, each with every channel that has been in it, in order of blame."""

    def __init__(self, stored: Sequence[Any] = ()) -> None:
        self._open = {(kind, row): {m[0]: _Member(*m) for m in members} for kind, row, members in stored}

    def stored(self) -> list[Any]:
        return [[*key, list(members.values())] for key, members in self._open.items()]

    def present(self, names: Sequence[str]) -> list[Alert]:
        """Each open incident, with the channels that are in it now."""
        return [
            _alert(key, key[1], [member for member in members.values() if member.change == ENTERED], names)
            for key, members in self._open.items()
        ]

    def apply(self, events: Array, names: Sequence[str]) -> list[Alert]:
        alerts = []
        listed = [[*map(int, event[: Event.BLAME]), *event[Event.BLAME :]] for event in events.tolist()]
        for (index, kind, row), group in groupby(listed, key=lambda event: event[: Event.CHANNEL]):
            members = self._open.setdefault((kind, row), {})
            for *_, channel, change, _, observed, expected in sorted(group, key=lambda event: -event[Event.BLAME]):
                first = members.get(channel) or _Member(channel, _finite(observed), _finite(expected), change)
                members[channel] = first._replace(change=change)
            closed = all(member.change != ENTERED for member in members.values())
            if closed or index == row:
                alerts.append(_alert((kind, row), index, list(members.values()), names))
            if closed:
                del self._open[kind, row]
        return alerts


def _alert(key: tuple[int, int], index: int, members: list[_Member], names: Sequence[str]) -> Alert:
    kind, row = KINDS[key[0]], key[1]
    channels, observed, expected, changes = zip(*members, strict=True)
    closed = ENTERED not in changes
    return Alert(
        id=f"{kind}-{row}",
        index=index,
        state="closed" if closed else "open",
        kind=kind,
        channels=tuple(names[k] for k in channels),
        observed=observed,
        expected=expected,
        opened_at=row,
        reason=None if not closed else "new_normal" if NEW_NORMAL in changes else "recovered",
    )
