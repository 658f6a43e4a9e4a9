"""The HTTP server of the live page, the metrics and the health route.

Viewers pull, each on a thread of its own, so the pipeline never writes to one. An answer is
built at most every `_FRESH_S`, however many ask.
"""

import ipaddress
import json
import logging
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry, generate_latest

from comma_sdr.errors import InputError
from receiver.monitor.metrics import Metrics
from receiver.monitor.monitor import Monitor
from receiver.monitor.snapshot import health, snapshot

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 64
_TIMEOUT_S = 5
_ACCEPT_GAP_S = 0.005  # so that eager viewers cannot hold the interpreter either
_FRESH_S = 0.2
_WATCHED_S = 5.0
_JSON = "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_ASSETS = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/style.css": ("style.css", "text/css; charset=utf-8"),
    "/view.js": ("view.js", "text/javascript; charset=utf-8"),
    "/charts.js": ("charts.js", "text/javascript; charset=utf-8"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}

Answer = tuple[HTTPStatus, str, bytes]  # with the content type


def _address(text: str) -> tuple[str, int]:
    try:
        url = urlsplit(f"//:{text}" if text.isdigit() else f"//{text}")
        if url.port is not None and not url.path:
            return url.hostname or "127.0.0.1", url.port
    except ValueError:
        pass
    raise InputError(f"--web {text!r:.80} is not PORT or ADDRESS:PORT; try --web 8080")


class WebServer(ThreadingTCPServer):
    """Serves from when it is made until `close`."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, monitor: Monitor, address: str, names: Iterable[str] = ()) -> None:
        host, port = _address(address)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            raise InputError(
                f"--web cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}; "
                "name another port, or use --web 0 for any free one"
            ) from None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"
        self._monitor = monitor
        self._names = {"localhost", host, *(name.lower() for name in names)}
        self._registry = CollectorRegistry()
        self._registry.register(Metrics(monitor))
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        self._building = threading.Lock()
        self._answers: dict[str, tuple[float, Answer]] = {}
        self._watched_until = 0.0
        self._reported: set[type] = set()
        threading.Thread(target=self.serve_forever, args=(0.1,), name="web", daemon=True).start()

    @property
    def watched(self) -> bool:
        """Whether a page is open."""
        return time.monotonic() < self._watched_until

    def close(self) -> None:
        """Stop listening. Open connections are not waited for."""
        self.shutdown()
        self.server_close()

    def answer(self, host_header: str, path: str) -> Answer:
        """The reply to a GET."""
        if not self._is_ours(host_header):
            return HTTPStatus.FORBIDDEN, "text/plain", b"unknown host name; see --web-name\n"
        if path in _ASSETS:
            name, kind = _ASSETS[path]
            return HTTPStatus.OK, kind, (files("receiver.monitor") / "page" / name).read_bytes()
        routes: dict[str, Callable[[], Answer]] = {
            "/state": self._state,
            "/health": self._health,
            "/metrics": lambda: (HTTPStatus.OK, _METRICS, generate_latest(self._registry)),
        }
        if path not in routes:
            return HTTPStatus.NOT_FOUND, "text/plain", b"try /, /metrics or /health\n"
        with self._building:
            if path not in self._answers or time.monotonic() > self._answers[path][0]:
                answer = routes[path]()
                self._answers[path] = (time.monotonic() + _FRESH_S, answer)
            return self._answers[path][1]

    def _is_ours(self, host_header: str) -> bool:
        """Another site can point its own name at this machine (DNS rebinding), never a number."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _state(self) -> Answer:
        self._watched_until = time.monotonic() + _WATCHED_S
        return HTTPStatus.OK, _JSON, json.dumps(snapshot(self._monitor)).encode()

    def _health(self) -> Answer:
        report = health(self._monitor)
        code = HTTPStatus.OK if report["healthy"] else HTTPStatus.SERVICE_UNAVAILABLE
        return code, _JSON, json.dumps(report).encode() + b"\n"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Hang up on connections past the limit, and pace the others."""
        time.sleep(_ACCEPT_GAP_S)
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Serve one connection, and free its place."""
        try:
            super().finish_request(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A viewer that went away is no news, and nor is the same fault at every poll."""
        error = sys.exception()
        if not isinstance(error, OSError) and type(error) not in self._reported:
            self._reported.add(type(error))
            log.warning("the live view could not answer: %r", error)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = _TIMEOUT_S

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        code, kind, body = self.server.answer(self.headers.get("Host", ""), path)
        self.send_response(code)
        for name, value in (_HEADERS | {"Content-Type": kind, "Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: a page makes two a second."""
