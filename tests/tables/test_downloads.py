"""Tables from web servers on loopback: who is sent the headers, and what a broken transfer gives."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from daskhet import HetRegressor, fit_formula

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["x", "y"])
LINES = TABLE.to_csv(index=False).encode().splitlines(keepends=True)
WHOLE, HALF = b"".join(LINES), b"".join(LINES[:100])  # either is a good table
HEADERS = {"Authorization": "Bearer dummy-token", "X-Api-Key": "dummy-key"}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")


def response(status, headers, body=b""):
    lines = [f"HTTP/1.1 {status}", "Connection: close", *(f"{name}: {value}" for name, value in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode() + body


def redirect(url):
    return response("302 Found", {"Location": url, "Content-Length": 0})


FOUND = response("200 OK", {"Content-Length": len(WHOLE)}, WHOLE)


@contextmanager
def serving(responses):
    """Its port, and for each request the path and those of HEADERS that came with it."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.path, {name: self.headers[name] for name in HEADERS if name in self.headers}))
            self.wfile.write(responses.get(self.path, response("404 Not Found", {"Content-Length": 0})))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_port, requests
        finally:
            server.shutdown()


def test_headers_reach_their_host_and_no_other_after_a_redirect():
    with serving({"/t.csv": FOUND}) as (other_port, elsewhere):
        moves = {"/old.csv": redirect("/new.csv"), "/new.csv": redirect(f"http://localhost:{other_port}/t.csv")}
        with serving(moves) as (port, at_home):
            model = fit_formula("y ~ x", f"http://127.0.0.1:{port}/old.csv", storage_options=HEADERS)
    assert at_home == [("/old.csv", HEADERS), ("/new.csv", HEADERS)]
    assert elsewhere == [("/t.csv", {})]
    assert_allclose(model.params_, HetRegressor().fit(TABLE[["x"]], TABLE.y).params_, atol=1e-8)


@pytest.mark.parametrize(
    "cut_short",
    [
        response("200 OK", {"Content-Length": len(WHOLE)}, HALF),
        response("200 OK", {"Transfer-Encoding": "chunked"}, b"%x\r\n%b\r\n" % (len(HALF), HALF)),
    ],
    ids=["of a known length", "in chunks"],
)
def test_a_truncated_download_is_an_error(cut_short, monkeypatch):
    monkeypatch.setattr("daskhet._data.location._RETRY_PAUSES", (0,))
    with serving({"/t.csv": cut_short}) as (port, _), pytest.raises(OSError, match=r"not download .*t\.csv.*Payload"):
        fit_formula("y ~ x", f"http://127.0.0.1:{port}/t.csv")
