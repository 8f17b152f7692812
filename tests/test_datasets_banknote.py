"""Finding and fetching Banknote. Downloads get a stand-in from a server on this machine."""

import hashlib
import io
import os
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest

from xpdiff import XpdiffError
from xpdiff.datasets import DataNotFoundError, DownloadError, _banknote, banknote, read_table

NAME = _banknote.FILE_NAME
STAND_IN = b"1.5,2,0\r\n3,4.5,1"


def zipped(content, name=NAME):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr(name, content)
    return archive.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        status, body = self.server.answer
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Stands in for UCI, on a machine that has no Banknote file."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answer, server.requests = (200, zipped(STAND_IN)), 0
        monkeypatch.setattr(_banknote, "URL", f"http://127.0.0.1:{server.server_port}/b.zip")
        monkeypatch.setattr(_banknote, "BANKNOTE_SHA256", hashlib.sha256(STAND_IN).hexdigest())
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("XPDIFF_DATA", raising=False)
        monkeypatch.chdir(tmp_path)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_nothing_is_fetched_unasked(server):
    with pytest.raises(FileNotFoundError, match="download=True"):
        banknote()
    assert server.requests == 0


def test_the_errors_can_be_caught_by_name(server):
    with pytest.raises(DataNotFoundError):
        banknote()
    server.answer = (404, b"")
    with pytest.raises(DownloadError, match="404"):
        banknote(download=True)


def test_a_download_happens_once(server):
    for download in (True, True, False):
        assert banknote(download).features.tolist() == [[1.5, 2], [3, 4.5]]
    assert server.requests == 1
    assert os.listdir("data") == [NAME]


def test_the_environment_names_the_first_place_to_look_and_to_save(server, monkeypatch, tmp_path):
    monkeypatch.setenv("XPDIFF_DATA", str(tmp_path / "store"))
    assert banknote(download=True).path == tmp_path / "store" / NAME
    Path("store").rename("data")
    assert banknote().path == Path("data", NAME)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((200, zipped(b"9,9,0")), "wrong SHA-256"),
        ((200, zipped(STAND_IN, "other.txt")), "not a zip archive that holds"),
        ((200, b"<html>Sign in</html>"), "not a zip archive"),
        ((404, b""), "answered 404"),
    ],
    ids=["other data", "other file", "web page", "gone"],
)
def test_a_bad_download_leaves_no_file(server, answer, cause):
    server.answer = answer
    with pytest.raises(XpdiffError, match=cause):
        banknote(download=True)
    assert not list(Path().rglob("*.txt"))


def test_a_server_that_hangs_up_is_reported(server, monkeypatch):
    monkeypatch.setattr(Handler, "do_GET", lambda handler: None)
    with pytest.raises(XpdiffError, match="cannot be reached"):
        banknote(download=True)


def test_a_local_copy_may_differ_in_line_ends_only(server):
    Path(NAME).write_bytes(STAND_IN.replace(b"\r", b"") + b"\n")
    assert banknote(folder=".").labels.tolist() == [0, 1]
    Path(NAME).write_bytes(STAND_IN.replace(b"4.5", b"4.6"))
    with pytest.raises(XpdiffError, match="differs from the published"):
        banknote(folder=".")


def test_the_real_file_matches_numpys_reading():
    try:
        table = banknote()
    except FileNotFoundError:
        pytest.skip("Banknote is not in $XPDIFF_DATA")
    assert np.bincount(table.labels.astype(int)).tolist() == [762, 610]
    np.testing.assert_array_equal(table.features, np.loadtxt(table.path, delimiter=",")[:, :4])


def test_the_embedded_table_is_scikit_learns():
    original = pytest.importorskip("sklearn.datasets").load_breast_cancer()
    table = read_table(Path(__file__).parents[1] / "data" / "breast_cancer.csv")
    np.testing.assert_array_equal(table.features, original.data)
    diagnoses = np.array(table.classes)[table.labels.astype(int)]
    np.testing.assert_array_equal(diagnoses, original.target_names[original.target])
