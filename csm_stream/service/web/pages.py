"""The routes of the live page, which take a bounded share of the process's time."""

from __future__ import annotations

import html
import re
import threading
import time
from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from csm_stream.reading.roles import printable
from csm_stream.report.document import Live, as_json, render
from csm_stream.report.page import Report
from csm_stream.service.web import fragments
from csm_stream.service.web.board import Board, Card
from csm_stream.service.web.health import Health

ROUTES = ("/", "/stream", "/live.json")
SHARE = 0.05
"""Of one core, which Python's threads take from the scoring."""
_BURST_SECONDS = 0.25
_MOST_WAITING = 8


class Reply(NamedTuple):
    status: int
    kind: str
    body: bytes


def plain(status: int, text: str) -> Reply:
    return Reply(status, "text/plain", f"{text}\n".encode())


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


class Pages:
    def __init__(self, board: Board, health: Health) -> None:
        self._board, self._health = board, health
        self._places, self._turn = threading.Semaphore(_MOST_WAITING), threading.Lock()
        self._paid_at = 0.0
        """When the time that the last pages took will have been made up for."""

    def get(self, path: str, query: str) -> Reply:
        if not self._places.acquire(blocking=False):
            return plain(503, "too many pages are being made; try again")
        try:
            with self._turn:
                time.sleep(max(self._paid_at - time.monotonic() - _BURST_SECONDS / SHARE, 0))
                started = time.thread_time()
                reply = self._reply(path, {key: values[0] for key, values in parse_qs(query).items()})
                self._paid_at = max(self._paid_at, time.monotonic()) + (time.thread_time() - started) / SHARE
                return reply
        finally:
            self._places.release()

    def _reply(self, path: str, query: dict[str, str]) -> Reply:
        name = None if path == "/" else query.get("name")
        status, top, report = self._parts(name, query.get("filter", ""))
        top = fragments.banner(self._health.unreadiness()) + top
        if path == "/live.json":
            return Reply(200, "application/json", as_json({"html": top, "report": report}).encode())
        back = "" if name is None else '<p class="back"><a href="./">← All streams</a></p>'
        live = Live(
            back, f'<div id="live">{top}</div><p id="stale" class="hint"></p>', _asset("live.css"), _asset("live.js")
        )
        if name is not None and report:
            return Reply(200, "text/html", render(printable(name), report, live))
        style = (files("csm_stream.report") / "assets" / "page.css").read_text("utf-8")
        parts = live._asdict() | {"title": html.escape(printable(name or "Streams")), "style": style + live.style}
        parts["filter"] = "hidden" if name else ""
        page = re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], _asset("page.html"))
        return Reply(status, "text/html", page.encode())

    def _parts(self, name: str | None, wanted: str) -> tuple[int, str, dict[str, Any] | None]:
        board, now = self._board, time.time()
        if name is None:
            return 200, fragments.listing(board.cards(), wanted, board.outliers, now), None
        if (found := board.read(name)) is None:
            return 404, fragments.unknown(name), None
        card, rows = found
        return 200, fragments.present(card, now), _report(card, *rows) if rows else None


def _report(card: Card, times: Any, values: Any, scores: Any) -> dict[str, Any]:
    # An incident that opened before the first of these rows is shown from there on.
    opened = {alert.id for alert in scores.alerts if alert.state == "open"}
    earlier = {alert.id: alert for alert in (*scores.alerts, *card.open) if alert.id not in opened}
    first = {"index": scores.start, "opened_at": scores.start, "state": "open", "reason": None}
    scores.alerts[:0] = [replace(alert, **first) for alert in earlier.values() if alert.opened_at < scores.start]
    report = Report(card.name)
    report.add(card.name, times, values, scores)
    report.set_understood(card.name, card.understood or {})
    if card.recent and (graph := card.recent.graph) is not None:
        report.set_graph(card.name, graph)
    return report.data()
