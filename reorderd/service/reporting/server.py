"""/metrics and /healthz. Both answer from the latest report."""

import contextlib
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder

from reorderd.config import Address
from reorderd.errors import ReorderdError
from reorderd.service.reporting.metrics import ReportCollector
from reorderd.service.reporting.report import Report

_MAX_CLIENTS = 16
_GRACE_SECONDS = 30.0
_OPENMETRICS_END = b"# EOF\n"


def health_problem(report: Report) -> str | None:
    for table in report.tables.values():
        if "halted" in table.holds:
            return f"{table.family} {table.name}: {table.holds['halted']}"
    age = time.time() - (report.last_good_poll or report.started)
    return f"no successful poll for {age:.0f} s" if age > 3 * report.interval + _GRACE_SECONDS else None


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 5

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        status, kind = 200, "text/plain; charset=utf-8"
        if path == "/metrics":
            encoder, kind = choose_encoder(self.headers.get("Accept", ""))
            body = self.server.metrics(encoder, kind)
        elif path == "/healthz":
            problem = health_problem(self.server.latest())
            status, body = 503 if problem else 200, f"{problem or 'ok'}\n".encode()
        else:
            status, body = 404, b"reorderd serves /metrics and /healthz\n"
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, since scrapes are not news."""


class _Server(socketserver.ThreadingTCPServer):
    """Any local user can connect, so clients are few and cannot use up our threads or descriptors."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, address: Address, latest: Callable[[], Report]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self.latest = latest
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)
        self._encoded: tuple[Report, str, bytes] | None = None
        self._closing = False
        self._seats = threading.Semaphore(_MAX_CLIENTS)
        super().__init__(address, _Handler)

    def metrics(self, encoder: Callable[[CollectorRegistry], bytes], kind: str) -> bytes:
        """Encode the metrics. A large report costs as much as a poll, so scrapes between two polls share the work."""
        report, encoded = self.latest(), self._encoded
        if encoded is None or encoded[0] is not report or encoded[1] != kind:
            registry = CollectorRegistry()
            registry.register(ReportCollector(lambda: report))
            encoded = self._encoded = report, kind, encoder(registry).removesuffix(_OPENMETRICS_END)
        return encoded[2] + encoder(self._process)

    def serve(self) -> None:
        """Serve until `stop`. This sleeps until a client comes, where `serve_forever` would keep waking up."""
        while not self._closing:
            self.handle_request()

    def stop(self) -> None:
        self._closing = True
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # This wakes `serve`.

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._seats.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._seats.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Log nothing, since a client that hangs up is not worth a traceback."""


@contextlib.contextmanager
def serving(address: Address, latest: Callable[[], Report]) -> Iterator[Address]:
    """Serve in a thread, and yield the address in use, which tells the port if 0 was asked for."""
    try:
        server = _Server(address, latest)
    except OSError as error:
        raise ReorderdError(
            f"cannot listen on {address}: {error.strerror}. Choose another address with --listen HOST:PORT, "
            "or none with --listen off"
        ) from error
    with server:
        thread = threading.Thread(target=server.serve, name="metrics", daemon=True)
        thread.start()
        try:
            yield Address(address.host, server.server_address[1])
        finally:
            server.stop()
            thread.join(1)
