"""A file server on loopback that counts what it sends, and can misbehave."""

import collections
import contextlib
import hashlib
import http.server
import re
import threading
import time


def write_checksums(folder):
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    lines = [
        f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(folder)}\n" for f in files
    ]
    (folder / "SHA256SUMS.txt").write_text("".join(lines))


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self._answer()

    def do_GET(self):
        server = self.server
        server.requests[self.path] += 1
        server.times[self.path].append(time.time())
        if server.requests[self.path] == 1 and self.path in server.retry_after:
            self.send_response(429)
            self.send_header("Retry-After", server.retry_after[self.path])
            self.end_headers()
            return
        if server.together and self.path.endswith(".edf"):
            server.together.wait(10)
        content = self._answer()
        if server.requests[self.path] <= server.failures.get(self.path, server.cuts):
            content = content[: len(content) * 9 // 10]
        server.sent.append(len(content))
        self.wfile.write(content)

    def _answer(self):
        file = self.server.folder / self.path.lstrip("/")
        if not file.is_file():
            self.send_error(404)
            return b""
        content = file.read_bytes()
        asked = re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))
        first, size = int(asked[1]) if asked and self.server.ranges else 0, len(content)
        self.send_response(416 if first and first >= size else 206 if first else 200)
        if first:
            span = "*" if first >= size else f"{first}-{size - 1}"
            self.send_header("Content-Range", f"bytes {span}/{size}")
        self.send_header("Content-Length", str(len(content[first:])))
        self.end_headers()
        return content[first:]

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(folder, failures=None, *, cuts=0, ranges=True, retry_after=None, together=None):
    """Breaks off, at 90 %, a path's first answers: so many as `failures` says, or else `cuts`.

    `retry_after` refuses a path's first request with that header. `together` is a barrier at
    which the requests for EDF files wait.
    """
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.folder, server.failures, server.cuts = folder, failures or {}, cuts
        server.ranges, server.retry_after, server.together = ranges, retry_after or {}, together
        server.requests, server.sent = collections.Counter(), []
        server.times = collections.defaultdict(list)
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
