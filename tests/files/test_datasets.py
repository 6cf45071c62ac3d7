"""Named data sets, fetched from a server on loopback that stands in for PrefLib."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import riffle_jax as rj
from riffle_jax._files import datasets
from tests.files.test_resaved import zipped

FILE = "00001-00000003.soi"
# Made-up ballots with Meath's counts, by which a copy is recognised.
CONTENT = b"# NUMBER ALTERNATIVES: 14\n64000: 1,2\n81: 14\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, content, missing = self.server.answers.get(self.path, (404, b"", 0))
        self.send_response(status)
        self.send_header("Content-Length", str(len(content) + missing))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(datasets, "ADDRESSES", ())
    monkeypatch.delenv(datasets.FOLDER_VARIABLE, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answers, server.requests = {}, []
        root = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(datasets, "ADDRESSES", (root + "/{file}", root + "/{series}.zip"))
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_download_is_cited_and_made_once(server, cache):
    server.answers[f"/{FILE}"] = 200, CONTENT, 0
    for _ in range(2):
        data = rj.read("dataset:meath")
        assert data.weights.tolist() == [64000, 81]
        assert "O'Neill" in data.notes[0]
    assert server.requests == [f"/{FILE}"]
    assert (cache / FILE).read_bytes() == CONTENT


def test_the_archive_is_tried_next(server):
    server.answers["/irish.zip"] = 200, zipped(**{"info.txt": "", f"irish/{FILE}": CONTENT}), 0
    assert len(rj.read("dataset:Meath").items) == 14


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((500, b"", 0), "HTTP Error 500"),
        ((200, CONTENT, 10), "cut off"),
        ((200, CONTENT[:-7], 0), "64,000 ballots"),
        ((200, b"<html>Sign in</html>", 0), "names no items"),
        ((200, b"", 2**40), "over the limit"),
    ],
)
def test_a_failed_download_leaves_nothing(server, cache, answer, cause):
    server.answers = {f"/{FILE}": answer, "/irish.zip": (200, b"not an archive", 0)}
    with pytest.raises(ValueError, match=cause):
        rj.read("dataset:meath")
    assert not cache.exists()


def test_without_an_answer_the_error_says_what_to_put_where(cache, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"http://127.0.0.1:{silent.getsockname()[1]}/{{file}}"
        monkeypatch.setattr(datasets, "ADDRESSES", (address,))
        monkeypatch.setattr(datasets, "TIMEOUT_SECONDS", 0.05)
        with pytest.raises(ValueError) as error:
            rj.read("dataset:meath")
    assert f"Get {FILE} from PrefLib and put it in {cache}" in str(error.value)


def test_a_local_folder_needs_no_download(server, tmp_path, monkeypatch):
    (tmp_path / "data" / "irish").mkdir(parents=True)
    (tmp_path / "data" / "irish" / FILE).write_bytes(CONTENT)
    monkeypatch.setenv(datasets.FOLDER_VARIABLE, str(tmp_path / "data"))
    assert rj.read("dataset:meath").weights.sum() == 64081
    assert not server.requests


def test_a_bad_copy_is_named(cache):
    cache.mkdir()
    (cache / FILE).write_bytes(CONTENT[:-7])
    with pytest.raises(ValueError, match=f"{FILE} is not a good copy"):
        rj.read("dataset:meath")


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'dublin-west'"):
        rj.read("dataset:dublin-wst")


@pytest.mark.parametrize("name", ["meath", "dublin-west"])
def test_the_real_files_are_recognised(real_data, monkeypatch, name):
    monkeypatch.setenv(datasets.FOLDER_VARIABLE, str(real_data))
    assert rj.read(f"dataset:{name}").weights.sum() == datasets.DATASETS[name].ballots
