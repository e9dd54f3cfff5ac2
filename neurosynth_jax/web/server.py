"""Serves a site from memory to this machine alone, so that no other file can be reached."""

import contextlib
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import PurePosixPath
from typing import Any

ADDRESS = "127.0.0.1"
_TYPES = {
    ".css": "text/css",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".wasm": "application/wasm",
    ".wav": "audio/wav",
}


def make_server(files: Mapping[str, bytes], *, port: int) -> ThreadingHTTPServer:
    """Listens at once; `serve_forever` answers. Port 0 takes any free one."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self) -> None:
            self._begin()

        def do_GET(self) -> None:
            with contextlib.suppress(ConnectionError):  # The page was closed meanwhile.
                self.wfile.write(self._begin())

        def _begin(self) -> bytes:
            path = self.path.partition("?")[0].removeprefix("/") or "index.html"
            # Another site could point a name of its own at this address, and read the models.
            if self.headers.get("Host", "").partition(":")[0] not in (ADDRESS, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
            elif path not in files:
                self.send_error(HTTPStatus.NOT_FOUND)
            else:
                kind = _TYPES.get(PurePosixPath(path).suffix, "application/octet-stream")
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(files[path])))
                self.send_header("Cache-Control", "no-cache")
                self.end_headers()
                return files[path]
            return b""

        def log_message(self, format: str, *args: Any) -> None:
            pass

    return ThreadingHTTPServer((ADDRESS, port), Handler)
