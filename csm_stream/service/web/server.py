"""/metrics, /healthz and /readyz."""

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
from csm_stream.service.web.health import Health

log = logging.getLogger(__name__)


@contextmanager
def serving(address: str, metrics: CollectorRegistry, health: Health) -> Iterator[str]:
    """Serve while the block runs, and give it the URL."""
    host, port = split_address(address)
    probes = {"/healthz": health.illness, "/readyz": health.unreadiness}

    class Handler(MetricsHandler):
        registry = metrics
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
            elif path in probes:
                trouble = probes[path]()
                self._answer(503 if trouble else 200, trouble or "ok")
            else:
                self._answer(404, "the routes are /metrics, /healthz and /readyz")

        def _answer(self, status: int, text: str) -> None:
            body = f"{text}\n".encode()
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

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
