"""An S3 server on loopback."""

import logging
import threading
from contextlib import contextmanager

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

KEY, SECRET = "dummy-access-key", "dummy-secret-value"


class Server:
    """moto's S3 on loopback, which can be told to fail."""

    def __init__(self):
        self.moto = DomainDispatcherApplication(create_backend_app)
        self.failures = []  # one status for each coming request for a chunk or a table
        self.bytes_sent = 0
        self.http = make_server("127.0.0.1", 0, self, threaded=True)
        self.options = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{self.http.port}"}
        self.options["client_kwargs"] = {"region_name": "eu-west-1"}
        self.files = s3fs.S3FileSystem(use_listings_cache=False, **self.options)

    def __call__(self, environ, respond):
        is_data = "/c/" in environ["PATH_INFO"] or environ["PATH_INFO"].endswith((".parquet", ".csv"))
        if is_data and environ["REQUEST_METHOD"] != "HEAD" and self.failures:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            status, code = self.failures.pop()
            respond(status, [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>For {KEY} and {SECRET}</Message></Error>".encode()]
        parts = list(self.moto(environ, respond))
        self.bytes_sent += sum(map(len, parts)) * is_data
        return parts


@contextmanager
def serving():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    threading.Thread(target=server.http.serve_forever, daemon=True).start()
    server.files.mkdir("bucket")
    yield server
    server.http.shutdown()
