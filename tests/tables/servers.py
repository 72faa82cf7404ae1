"""Servers on 127.0.0.1, and an environment in which no library looks for credentials anywhere else."""

import os
import re
import threading
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOOPBACK = "127.0.0.1"


def isolate(monkeypatch, endpoint):
    for name in [name for name in os.environ if re.match(r"AWS_|GOOGLE_|.*_proxy$", name, re.I)]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        # The Delta library has no switch, so its look-up is pointed at our own server.
        "AWS_METADATA_ENDPOINT": endpoint,
        "AWS_EC2_METADATA_SERVICE_ENDPOINT": endpoint,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        """Enough of S3 to open an object."""
        content = self.server.files.get(self.path.partition("?")[0])
        self.send_response(404 if content is None else 200)
        self.send_header("Content-Length", len(content or b""))
        self.end_headers()

    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers.get("Authorization")))
        # A status to answer with, alone or with headers and a body; "cut" to stop halfway; or nothing.
        fault = server.fault(len(server.requests))
        content = server.files.get(self.path.partition("?")[0])
        if isinstance(fault, int) or content is None:
            return self.send_error(fault if isinstance(fault, int) else 404)
        if isinstance(fault, tuple):
            status, headers, content = fault
        elif isinstance(content, str):
            status, headers, content = 302, {"Location": content}, b""
        else:
            status, headers = 200, {"ETag": f'"{zlib.crc32(content)}"'} if server.tags else {}
            if server.ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
                first, last = int(span[1]), min(int(span[2]), len(content) - 1, int(span[1]) + server.longest - 1)
                headers["Content-Range"] = f"bytes {first}-{last}/{len(content)}"
                status, content = 206, content[first : last + 1]
        self.send_response(status)
        for name, value in (headers | ({"Content-Length": len(content)} if server.lengths(status) else {})).items():
            self.send_header(name, value)
        self.end_headers()
        server.sent += len(content)
        self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)


@contextmanager
def web_server():
    """`files` maps a path to its content, or to the address that it has moved to."""
    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        server.files, server.requests, server.sent = {}, [], 0
        server.ranges, server.tags, server.fault = True, True, lambda _: None
        server.longest, server.lengths = 2**40, lambda status: True
        server.host = f"{LOOPBACK}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
