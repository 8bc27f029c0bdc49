"""The live page, /metrics, /healthz and /readyz. Only GET is answered, and no route changes anything."""

from __future__ import annotations

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler

from csm_stream.service.options import split_address
from csm_stream.service.web.board import Board
from csm_stream.service.web.health import Health
from csm_stream.service.web.pages import ROUTES, Pages, Reply, plain

log = logging.getLogger(__name__)


@contextmanager
def serving(address: str, metrics: CollectorRegistry, health: Health, board: Board) -> Iterator[str]:
    """Serve while the block runs, and give it the URL."""
    host, port = split_address(address)
    probes = {"/healthz": health.illness, "/readyz": health.unreadiness}
    pages = Pages(board, health)

    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def do_GET(self) -> None:
            path, _, query = self.path.partition("?")
            if path == "/metrics":
                super().do_GET()
            elif path in probes:
                trouble = probes[path]()
                self._answer(plain(503 if trouble else 200, trouble or "ok"))
            elif path in ROUTES and board.is_on:
                self._answer(pages.get(path, query))
            else:
                page = "/, /stream?name=NAME, " * board.is_on
                self._answer(plain(404, f"the routes are {page}/metrics, /healthz and /readyz"))

        def _answer(self, reply: Reply) -> None:
            self.send_response(reply.status)
            self.send_header("Content-Type", f"{reply.kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(reply.body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(reply.body)

    class Server(ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True
        request_queue_size = 64

        def handle_error(self, *_: Any) -> None:
            log.debug("an HTTP request failed", exc_info=True)

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {error.strerror}; choose another address with --listen") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), name="csm-http", daemon=True).start()
        try:
            yield f"http://{address.rpartition(':')[0] or '0.0.0.0'}:{server.server_address[1]}"
        finally:
            server.shutdown()
