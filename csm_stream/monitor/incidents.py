"""Channels entering and leaving incidents, turned into one opening and one closing alert for each incident."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from csm_stream.model.compiling import Array
from csm_stream.monitor.scores import KINDS, Alert
from csm_stream.monitor.triggers import ENTERED, NEW_NORMAL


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
        for (index, kind, row), group in groupby(events.tolist(), key=lambda event: event[:3]):
            members = self._open.setdefault((kind, row), {})
            for *_, channel, change, _, observed, expected in sorted(group, key=lambda event: -event[5]):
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
