"""A file server on 127.0.0.1 that can drop connections."""

import contextlib
import http.server
import threading


@contextlib.contextmanager
def serving(files, *, drops=0, ranges=True):
    """Yields its address, and a list of each request's Range header."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            wanted = self.headers["Range"]
            requests.append(wanted)
            content = files.get(self.path[1:])
            if content is None:
                return self.send_error(404)
            start = int(wanted[len("bytes=") : -1]) if wanted and ranges else 0
            body = content[start:]
            self.send_response(416 if not body else 206 if start else 200)
            if start:
                span = f"{start}-{len(content) - 1}" if body else "*"
                self.send_header("Content-Range", f"bytes {span}/{len(content)}")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if len(requests) <= drops else body)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
