"""A stored stream under today's options, and what the log, the metrics and the page learn of a stream."""

from __future__ import annotations

import logging
from collections.abc import Callable

from csm_stream.monitor.snapshot import SnapshotError
from csm_stream.monitor.wording import findings
from csm_stream.service.context import Context
from csm_stream.service.memory import Resident
from csm_stream.service.options import LoopOptions
from csm_stream.service.state.unusable import discard_or_stop
from csm_stream.settings import SettingError, flags_of
from csm_stream.streams.stream import Batch, Stream

log = logging.getLogger(__name__)

_ASKED_EVERY = 50
"""Rows between two looks at what a monitor has understood, which changes only at a fit."""


def loaded(context: Context[LoopOptions], name: str, read: Callable[[], bytes]) -> Stream | None:
    """None if the stream must warm up afresh."""
    try:
        stream = Stream.restore(read(), context.input, context.by_stream.monitor(name))
    except SnapshotError as error:
        log.error("the snapshot of stream %r cannot be used, so it warms up afresh: %s", name, error)
        context.metrics.state_losses.labels("damaged").inc()
        return None
    except SettingError as error:
        discard_or_stop(context, SettingError(f"stream {name!r} cannot go on: {error}"))
        return None
    if stream.rebuilt:
        rebuilt = "stream %r was rebuilt from its stored rows for another %s, and goes on from row %d"
        log.info(rebuilt, name, flags_of(stream.rebuilt), stream.rows_seen)
    return stream


def look_at(context: Context[LoopOptions], resident: Resident, batch: Batch | None, news: bool) -> None:
    """After a load, a command or a batch. Only `news` is counted and logged."""
    stream, monitor = resident.stream, resident.stream.monitor
    context.metrics.observe(resident.series, monitor, batch if news else None)
    context.board.observe(stream, batch, resident.series.last_row_at)
    if monitor and (batch is None or batch.scores.start // _ASKED_EVERY != stream.rows_seen // _ASKED_EVERY):
        understood = monitor.understood()
        context.board.set_understood(stream.name, understood, monitor.dependencies)
        before, resident.findings = resident.findings, findings(understood)
        if resident.findings != before and (news or stream.rebuilt):
            log.info("understood in stream %r: %s", stream.name, "; ".join(resident.findings) or "nothing special")
