"""The download is tested against a loopback server that holds a made-up network."""

import hashlib
import http.server
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import rdata

from hmtm_jax import InputError, datasets

NAME = "PostwarAlly.rda"


@pytest.fixture
def host(tmp_path, monkeypatch):
    rdata.write_rda(tmp_path / NAME, {"ties": np.ones((3, 3, 5))})
    state = SimpleNamespace(content=(tmp_path / NAME).read_bytes(), requests=[], cache=tmp_path / "cache")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            if state.content is not None:  # otherwise the connection is dropped
                self.send_response(200)
                self.end_headers()
                self.wfile.write(state.content)

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("HMTM_DATA_DIR", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "_BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(datasets, "_SHA256", {NAME: hashlib.sha256(state.content).hexdigest()})
        monkeypatch.setattr(datasets, "_cache_folder", lambda: state.cache)
        yield state
        server.shutdown()


def test_the_file_is_downloaded_once_and_credited(host):
    for _ in range(2):
        network = datasets.postwar_alliances()
    assert host.requests == [f"/{NAME}"]
    assert network.values.shape == (5, 3, 3)
    assert "Correlates of War" in network.notes[0]


def test_a_wrong_download_is_not_kept(host):
    host.content = b"<html>Please log in</html>"
    with pytest.raises(InputError, match="expected hash"):
        datasets.postwar_alliances()
    assert not list(host.cache.iterdir())


def test_offline(host):
    host.content = None
    with pytest.raises(InputError, match=r"offline.*HMTM_DATA_DIR"):
        datasets.postwar_alliances()


def test_the_data_folder_replaces_the_download(host, tmp_path, monkeypatch):
    monkeypatch.setenv("HMTM_DATA_DIR", str(tmp_path))
    assert not datasets.postwar_alliances().warnings
    rdata.write_rda(tmp_path / NAME, {"ties": np.ones((3, 3, 4))})
    assert "differs" in datasets.postwar_alliances().warnings[0]
    with pytest.raises(InputError, match=r"has no MajorAlly\.rda"):
        datasets.major_powers()
    assert not host.requests


def test_the_papers_data(real_data):
    powers, postwar = datasets.major_powers(), datasets.postwar_alliances()
    assert (powers.values.shape, powers.times[0], powers.times[-1]) == ((62, 7, 7), 1816, 1938)
    assert datasets.major_powers(full=True).values.shape == (99, 9, 9)
    assert (postwar.values.shape, postwar.times[-1]) == ((34, 104, 104), 2012)
    assert not powers.warnings and not postwar.warnings
