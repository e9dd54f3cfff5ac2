"""Serves a site from memory to this machine alone, so that no other file can be reached."""

import contextlib
import tempfile
from collections.abc import Callable, Generator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path, PurePosixPath
from typing import Any

from neurosynth_jax.errors import UserError

ADDRESS = "127.0.0.1"
Job = Callable[[Path], Generator[int, None, bytes]]  # Of a file. It yields the percentage done.
_LARGEST_BYTES = 500 * 10**6  # As the page has it.
_FAILED, _DONE = b"\xfe", b"\xff"
_TYPES = {
    ".css": "text/css",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".wasm": "application/wasm",
    ".wav": "audio/wav",
}


def make_server(
    files: Mapping[str, bytes], *, port: int, jobs: Mapping[str, Job] | None = None
) -> ThreadingHTTPServer:
    """Listens at once; `serve_forever` answers. Port 0 takes any free one.

    A file that is posted to the path of a job is answered by a byte for each percentage, and then
    by 255 and the result, or 254 and a message. The job ends if the page stops listening.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self) -> None:
            self._begin()

        def do_GET(self) -> None:
            with contextlib.suppress(ConnectionError):  # The page was closed meanwhile.
                self.wfile.write(self._begin())

        def do_POST(self) -> None:
            job, size = (jobs or {}).get(self.path[1:]), self.headers.get("Content-Length", "")
            # Any site may post to this address, but a browser says which one does.
            if self._is_foreign() or self.headers["Origin"] != f"http://{self.headers['Host']}":
                self.send_error(HTTPStatus.FORBIDDEN)
            elif not job:
                self.send_error(HTTPStatus.NOT_FOUND)
            elif not (size.isdecimal() and int(size) <= _LARGEST_BYTES):
                self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
            else:
                with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ConnectionError):
                    (path := Path(folder, "recording")).write_bytes(self.rfile.read(int(size)))
                    self.send_response(HTTPStatus.OK)
                    self.send_header("Content-Type", "application/octet-stream")
                    self.end_headers()
                    self._report(job(path), folder)

        def _report(self, work: Generator[int, None, bytes], folder: str) -> None:
            with contextlib.closing(work):
                try:
                    while True:
                        self.wfile.write(bytes([next(work)]))
                except StopIteration as end:
                    self.wfile.write(_DONE + end.value)
                except UserError as error:
                    self.wfile.write(_FAILED + str(error).replace(folder, "…").encode())

        def _is_foreign(self) -> bool:
            """Another site could point a name of its own at this address, and read the models."""
            return self.headers.get("Host", "").partition(":")[0] not in (ADDRESS, "localhost")

        def _begin(self) -> bytes:
            path = self.path.partition("?")[0].removeprefix("/") or "index.html"
            if self._is_foreign():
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
