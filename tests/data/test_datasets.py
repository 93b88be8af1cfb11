import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import bayesmoe as bm
from tests.studies import dataset, french, shared


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A folder, served on this machine in place of the source."""
    content = shared("lossalaefull.rda").read_bytes()
    served = tmp_path / "served"
    served.mkdir()
    (served / "lossalaefull.rda").write_bytes(content)
    handler = partial(SimpleHTTPRequestHandler, directory=served)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("BAYESMOE_DATA")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("BAYESMOE_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("BAYESMOE_CACHE", str(tmp_path / "cache"))
        yield served / "lossalaefull.rda"
        server.shutdown()


def test_a_download_is_cached(mirror):
    first = bm.datasets.load("liability_losses")
    mirror.unlink()
    assert first.equals(bm.datasets.load("liability_losses"))
    assert len(first) == 1500
    assert first["Censored"].sum() == 34


def test_a_wrong_download_is_refused(mirror):
    mirror.write_bytes(b"something else")
    with pytest.raises(bm.DataError, match="SHA-256"):
        bm.datasets.load("liability_losses")


def test_without_a_source_it_says_what_to_fetch(mirror):
    with pytest.raises(
        bm.DataError, match=r"Download .*freMTPLfreq.rda and .*freMTPLsev.rda into .*cache"
    ):
        bm.datasets.load("french_motor")


@pytest.mark.slow
def test_the_french_portfolio_is_cleaned_as_in_the_paper():
    pd.testing.assert_frame_equal(dataset("french_motor"), french())


@pytest.mark.slow
def test_the_split_has_the_published_sizes_and_frequencies():
    totals = dataset("french_motor2_split").groupby("Test")[["ClaimNb", "Exposure"]].sum()
    assert dataset("french_motor2_split")["Test"].value_counts().tolist() == [610_206, 67_801]
    assert (totals["ClaimNb"] / totals["Exposure"]).round(4).tolist() == [0.0736, 0.0735]


def test_the_coverages_are_joined():
    assert len(dataset("french_coverages")) == 51_949
