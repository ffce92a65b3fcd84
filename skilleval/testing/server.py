"""The HTTP server behind a scripted model. It listens on loopback, and starts and stops without delay."""

import contextlib
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from attrs import field, frozen


@frozen
class Response:
    status: int
    content_type: str
    body: str
    headers: Mapping[str, str] = field(factory=dict)


Respond = Callable[[str, Mapping[str, str], bytes], Response | None]
"""Takes a path, headers and a body. Returns a response, or `None` to close the connection."""


class Server(socketserver.ThreadingTCPServer):
    """Serves from its creation until `stop()`. It is not an `HTTPServer`, which waits for a DNS look-up to start."""

    daemon_threads = True
    request_queue_size = 512

    def __init__(self, respond: Respond) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.respond = respond
        self.stopping = threading.Event()
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self._connections: set[Any] = set()
        self._thread = threading.Thread(target=self._serve, name="skilleval-scripted-model", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while not self.stopping.is_set():
            self.handle_request()

    def stop(self) -> None:
        self.stopping.set()
        with contextlib.suppress(OSError), socket.create_connection(self.socket.getsockname()):
            self._thread.join()  # The connection wakes it.
        self.server_close()
        for connection in self._connections.copy():
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def process_request(self, request: Any, client_address: Any) -> None:
        self._connections.add(request)
        super().process_request(request, client_address)

    def close_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):  # A client may disconnect at any time.
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Server

    def do_POST(self) -> None:
        length = int(self.headers.get("content-length", 0))
        body = self.rfile.read(length)
        headers = {name.lower(): value for name, value in self.headers.items()}
        response = self.server.respond(urlsplit(self.path).path, headers, body) if len(body) == length else None
        if response is None:
            self.close_connection = True
            return
        payload = response.body.encode()
        self.send_response(response.status)
        self.send_header("content-type", response.content_type)
        self.send_header("content-length", str(len(payload)))
        for name, value in response.headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(payload)

    do_GET = do_HEAD = do_POST

    def log_message(self, format: str, *args: Any) -> None:
        """Print nothing."""
