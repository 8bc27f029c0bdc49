"""What happens to a stream between its rows: an operator's commands, and its silence."""

from __future__ import annotations

import logging
import time

from csm_stream.monitor.scores import Alert
from csm_stream.service.context import Context
from csm_stream.service.options import LoopOptions
from csm_stream.service.state.manifest import ALERT, ANSWER, Notice
from csm_stream.service.streams import Streams
from csm_stream.streams.commands import Answer, Request
from csm_stream.streams.stream import Stream
from csm_stream.writing.records import alert_event

log = logging.getLogger(__name__)

LONGEST_GRACE = 300.0
"""Senders come back from an outage later than the worker does. Each gets its usual gap for that, up to this long."""
_SECONDS_A_TURN = 0.1


def as_notice(stream: Stream, alert: Alert, moment: int | None) -> Notice:
    """`moment` is in microseconds, by the clock of the stream's rows."""
    return Notice(ALERT, stream.name, alert_event(stream.name, moment, alert))


def obey(streams: Streams, request: Request) -> None:
    name, answer, notices = request.stream, Answer(), []
    if name in streams.known:
        stream = streams.get(name).stream
        answer, closing = stream.answer(request.command)
        if closing:
            notices.append(as_notice(stream, closing, None))
        if answer.error:
            log.warning("refused the command %r: %s", str(request.command), answer.error)
        else:
            log.info("stream %r was told %r, from row %d on", name, str(request.command), answer.row)
    notices.append(Notice(ANSWER, name, {"answer": request.id, **answer._asdict()}))
    streams.changed(None if answer.row is None else name, notices)


def notice_silence(context: Context[LoopOptions], streams: Streams, heard: tuple[float, float]) -> bool:
    """Open the alerts that are due, by a source that was heard in full between these times. Says whether any was."""
    (since, until), deadline, opened = heard, time.monotonic() + _SECONDS_A_TURN, False
    for name in [name for name, due in streams.due.items() if due <= until]:
        if time.monotonic() > deadline:
            break
        if name not in streams.known:
            continue
        resident = streams.get(name)
        stream, last_row_at = resident.stream, resident.series.last_row_at
        allowance = stream.silence.allowance(context.by_stream.silent_after(name))
        overdue_at = stream.silence.deadline(last_row_at, allowance, until, context.by_stream.monitor(name))
        streams.due[name] = max(overdue_at, since + min(allowance, LONGEST_GRACE))
        if streams.due[name] <= until:
            log.warning("stream %r is silent: it has had no row for %.0f s", name, until - last_row_at)
            overdue = None if stream.last_time is None else stream.last_time + round(1e6 * (overdue_at - last_row_at))
            resident.series.totals.alerts["silent"] += 1
            streams.changed(name, [as_notice(stream, stream.silence.open(stream.rows_seen), overdue)])
            opened = True
    return opened
