"""gcp-storage-emulator on loopback, with the three things that TensorStore needs and it lacks."""

import contextlib
import functools
import http.server
import json
import re
import threading
from urllib.parse import parse_qs, unquote, urlparse

import pytest

pytest.importorskip("gcp_storage_emulator")

from gcp_storage_emulator import server as emulator
from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.handlers.buckets import create_bucket
from gcp_storage_emulator.storage import Storage


class _Handler(emulator.RequestHandler):
    def _generation(self):
        """Of the object that the request is about: "0" if it is absent, None if there is none."""
        url = urlparse(self.path)
        place = re.search(r"/b/([^/]+)/o(?:/(.+))?$", url.path)
        name = place and (unquote(place[2] or "") or parse_qs(url.query).get("name", [""])[0])
        if not name:
            return None
        try:
            return self.storage.get_file_obj(place[1], name)["generation"]
        except NotFound:
            return "0"

    def _serve(self):
        with self.server.lock:  # The emulator's storage is for one thread.
            self.server.requests.append((self.command, unquote(self.path)))
            wanted = parse_qs(urlparse(self.path).query).get("ifGenerationMatch")
            if self.command != "GET" and self.server.refuses(unquote(self.path)):
                self._refuse(403, "The account lacks storage.objects.create")
            elif wanted and self._generation() not in (None, *wanted):
                self._refuse(412, "Precondition failed")
            else:
                emulator.Router(self).handle(self.command)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _serve

    def _refuse(self, code, message):
        self.rfile.read(int(self.headers.get("Content-Length") or 0))
        body = json.dumps({"error": {"code": code, "message": message}}).encode()
        self.send_response(code)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def send_response(self, code, message=None):
        super().send_response(400 if code == 501 else code)  # A 501 would be tried again and again.
        if self.command == "GET" and code in (200, 206) and (generation := self._generation()):
            self.send_header("x-goog-generation", generation)


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def names(self, bucket="lab"):
        with self.lock:
            return sorted(item["name"] for item in self.storage.get_file_list(bucket)[0])


@contextlib.contextmanager
def serving():
    """With the bucket "lab". `environment` sends every client, and its credentials lookup, here."""
    storage = Storage(use_memory_fs=True)
    create_bucket("lab", storage)
    with _Server(("127.0.0.1", 0), functools.partial(_Handler, storage)) as server:
        server.storage, server.lock, server.requests = storage, threading.RLock(), []
        server.refuses = lambda path: False
        host = f"127.0.0.1:{server.server_port}"
        server.environment = {
            "STORAGE_EMULATOR_HOST": f"http://{host}",
            "TENSORSTORE_GCS_HTTP_URL": f"http://{host}",
            "GCE_METADATA_HOST": host,
            "GCE_METADATA_IP": host,
            "GCE_METADATA_ROOT": host,
            "NO_GCE_CHECK": "true",
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # That would ask Google over gRPC.
        }
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
