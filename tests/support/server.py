"""A loopback HTTP server for a folder, with faults to switch on and a log of its requests."""

import gzip
import os
import re
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatch
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch
from urllib.parse import unquote, urlsplit

ERROR_PAGE = b"<!DOCTYPE html>\n<html><body><h1>Down for maintenance</h1></body></html>\n"
S3_ERROR = b'<?xml version="1.0" encoding="UTF-8"?>\n<Error><Code>AccessDenied</Code></Error>'


@dataclass
class Fault:
    """What happens to the first `times` requests for each path that matches `pattern`.

    `kind` is `cut` or `stall` (after `after_bytes` of the body), `status` (with `status` and
    `retry_after`), `html` (an error page with status 200), `flip` (one wrong byte), `gzip` (a
    Content-Encoding that nobody asked for), `redirect` (to the same path below `location`) or
    `s3` (`status` with an XML body, as S3 gives).
    """

    kind: str
    pattern: str = "*"
    times: float = float("inf")
    after_bytes: int = 0
    status: int = 503
    retry_after: str | None = None
    location: str = ""
    seen: dict[str, int] = field(default_factory=dict)


@dataclass
class Request:
    method: str
    path: str
    range: str | None
    at_s: float
    status: int = 0
    sent_bytes: int = 0


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def handle(self):
        with self.server.connection() as self.admitted, suppress(OSError):
            super().handle()

    def do_GET(self):
        server = self.server
        path = unquote(urlsplit(self.path).path).lstrip("/")
        self.entry = Request(self.command, path, self.headers["Range"], time.monotonic())
        server.requests.append(self.entry)
        fault = server.fault_for(path)
        kind = fault.kind if fault else None
        file = (server.root / path).resolve()
        if not self.admitted:
            self.reply(503, ERROR_PAGE, {"Connection": "close"})
        elif kind == "status":
            wait = {"Retry-After": fault.retry_after} if fault.retry_after else {}
            self.reply(fault.status, ERROR_PAGE, wait)
        elif kind == "s3":
            self.reply(fault.status, S3_ERROR, {"x-amz-request-id": "1"})
        elif kind == "redirect":
            self.reply(302, b"", {"Location": f"{fault.location}/{path}"})
        elif kind == "html":
            self.reply(200, ERROR_PAGE, {"Content-Type": "text/html"})
        elif not (file.is_relative_to(server.root) and file.is_file()):
            self.reply(404, ERROR_PAGE, {"Content-Type": "text/html"})
        elif kind == "gzip":
            self.reply(200, gzip.compress(file.read_bytes()), {"Content-Encoding": "gzip"})
        else:
            self.send_file(file, fault)

    def do_HEAD(self):
        self.do_GET()

    def send_file(self, file, fault):
        size = file.stat().st_size
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        status, first, end, headers = 200, 0, size, {}
        if asked and not self.server.ignore_range:
            first, end = int(asked[1]), min(int(asked[2] or size) + 1, size)
            if first >= size:
                self.reply(416, b"", {"Content-Range": f"bytes */{size}"})
                return
            status, headers = 206, {"Content-Range": f"bytes {first}-{end - 1}/{size}"}
        with file.open("rb") as source:
            source.seek(first)
            body = bytearray(source.read(end - first))
        if fault and fault.kind == "flip" and body:
            body[len(body) // 2] ^= 1
        self.reply(status, body, headers, fault)

    def reply(self, status, body, headers, fault=None):
        self.entry.status = status
        self.send_response(status)
        self.send_header("ETag", f'"{self.server.server_port}"')
        length = (
            {"Content-Length": len(body)} if self.server.tells_size else {"Connection": "close"}
        )
        for name, value in {**headers, **length}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "HEAD":
            return
        broken = fault and fault.kind in ("cut", "stall") and fault.after_bytes < len(body)
        body = memoryview(body)[: fault.after_bytes if broken else None]
        rate, began = self.server.bytes_per_s, time.monotonic()
        step = max(1, int(rate / 20)) if rate else 1 << 16
        for start in range(0, len(body), step):
            chunk = body[start : start + step]
            if rate:
                time.sleep(max(0, began + (start + len(chunk)) / rate - time.monotonic()))
            self.entry.sent_bytes += len(chunk)
            self.wfile.write(chunk)
        if broken:
            self.close_connection = True
            if fault.kind == "stall":
                self.rfile.read(1)  # Returns when the client gives up.


class Server(ThreadingHTTPServer):
    """Every setting may be changed while it runs."""

    request_queue_size = 64
    tells_size = True
    """If not, a body ends where the connection does, so a cut looks like the file's end."""

    def __init__(self, root, faults=(), bytes_per_s=None, ignore_range=False, max_connections=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root = Path(root).resolve()
        self.faults = list(faults)
        self.bytes_per_s = bytes_per_s
        self.ignore_range = ignore_range
        self.max_connections = max_connections
        self.requests = []
        self.most_connections = 0
        self.url = f"http://127.0.0.1:{self.server_port}"
        self._open = 0
        self._lock = threading.Lock()

    @contextmanager
    def connection(self):
        """Count one open connection, and yield whether it is within the limit."""
        with self._lock:
            admitted = self.max_connections is None or self._open < self.max_connections
            self._open += admitted
            self.most_connections = max(self.most_connections, self._open)
        try:
            yield admitted
        finally:
            with self._lock:
                self._open -= admitted

    def fault_for(self, path):
        with self._lock:
            for fault in self.faults:
                if fnmatch(path, fault.pattern) and fault.seen.get(path, 0) < fault.times:
                    fault.seen[path] = fault.seen.get(path, 0) + 1
                    return fault
        return None

    def requested(self, pattern="*"):
        return [request for request in self.requests if fnmatch(request.path, pattern)]

    def sent_bytes(self, pattern="*"):
        return sum(request.sent_bytes for request in self.requested(pattern))


@contextmanager
def serve(root, *faults, tls=None, **settings):
    """Serve `root` until the block ends; pass `server.url` as `--mirror`. `tls`: an SSLContext.

    Meanwhile the environment names no proxy, so that requests stay on this machine.
    """
    with Server(root, faults, **settings) as server, patch.dict(os.environ):
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            del os.environ[name]
        # With no proxy variable at all, macOS and Windows would use the system's settings.
        os.environ["no_proxy"] = "*"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http:", "https:")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
