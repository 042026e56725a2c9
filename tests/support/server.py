"""A file server on loopback that counts requests and can fail."""

import collections
import contextlib
import functools
import hashlib
import http.server
import threading


def write_checksums(folder):
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    lines = [
        f"{hashlib.sha256(f.read_bytes()).hexdigest()} {f.relative_to(folder)}\n" for f in files
    ]
    (folder / "SHA256SUMS.txt").write_text("".join(lines))


class _Handler(http.server.SimpleHTTPRequestHandler):
    def copyfile(self, source, outputfile):
        self.server.requests[self.path] += 1
        content = source.read()
        cut = self.server.requests[self.path] <= self.server.failures.get(self.path, 0)
        outputfile.write(content[: len(content) // 2] if cut else content)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(folder, failures=None):
    """`failures` says how many times the answer for a path breaks off."""
    handler = functools.partial(_Handler, directory=str(folder))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.requests, server.failures = collections.Counter(), failures or {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
