"""GW150914 from the open data, and fetching them from a stand-in for GWOSC on the loopback address."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi.compiled.cache import cache_folder
from firefly_mpi.data.preparation import read_dataset
from tests.support import QUADRATURE, QUICK, ROOT, analyse, command, flags, library, refusal, shared

TEMPLATE = ROOT / "firefly_mpi/templates/event.toml"


def strain_file(detector):
    return shared(f"data/gw150914/{detector[0]}-{detector}_LOSC_4_V2-1126259446-32.hdf5")


def gw150914(changes=None):
    library("lal")
    return firefly_mpi.load_config(
        TEMPLATE, {f"data.{name}.strain": strain_file(name) for name in ("H1", "L1")} | (changes or {})
    )


def test_gw150914_agrees_with_the_ringdown_package():
    result = analyse(gw150914({"sampler.method": "quadrature"}))
    assert result.warnings == []
    assert result.posterior["final_mass"].mean() == pytest.approx(71.7, abs=0.25 * 8.8)
    assert result.posterior["final_spin"].mean() == pytest.approx(0.67, abs=0.25 * 0.17)
    expected = {"H1": (0.423, 0.57874, -0.45095), "L1": (0.41602, -0.52743, 0.20521)}
    for name, segment in result._dataset.segments.items():
        patterns = segment.response.patterns(result.config["source"])
        np.testing.assert_allclose([0.4083147 + segment.requested_start, *patterns], expected[name], atol=6e-6)
        assert abs(segment.actual_start - segment.requested_start) <= 0.5 / 4096 and len(segment.strain) == 409


def test_gw150914_with_the_catalogues_spectra():
    spectra = {f"data.{name}.psd": shared(f"data/gw150914/GW150914_GWTC1_PSD_{name}.dat") for name in ("H1", "L1")}
    result = analyse(gw150914(QUADRATURE | spectra))
    assert result.posterior["final_mass"].mean() == pytest.approx(71.7, abs=0.5 * 8.8)


def test_the_start_may_be_given_in_a_detector():
    at_geocentre = read_dataset(gw150914())
    in_hanford = read_dataset(gw150914({"segment.reference_time": 1126259462.423, "segment.reference_detector": "h1"}))
    assert in_hanford.segments["H1"].requested_start == 0
    assert in_hanford.fingerprint() == at_geocentre.fingerprint()


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        url, body = urlparse(self.path), None
        if url.path == "/api/v2/event-versions/GW150914/strain-files":
            detector = parse_qs(url.query)["detector"][0]
            names = (f"{detector[0]}-{detector}_GWOSC_4KHZ_R1-1126257415-4096.hdf5", strain_file(detector).name)
            results = [{"download_url": f"{self.server.url}/files/{name}"} for name in names]
            body = json.dumps({"num_pages": 1, "next": None, "results": results}).encode()
        elif url.path.endswith("-32.hdf5"):
            body = strain_file(url.path.split("-")[1][:2]).read_bytes()
        self.send_response(200 if body else 404)
        self.send_header("Content-Length", str(len(body or "")))
        self.end_headers()
        self.wfile.write((body or b"")[: self.server.most_bytes])

    def log_message(self, *arguments):
        pass


def test_an_event_is_fetched_once_and_with_no_network_its_files_are_named(tmp_path):
    library("gwosc")
    expected = analyse(gw150914(QUICK)).evidence
    with HTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.url, server.asked, server.most_bytes = f"http://127.0.0.1:{server.server_port}", [], 100_000
        env = {"GWOSC_SERVER_URL": server.url, "XDG_CACHE_HOME": str(tmp_path / "cache"), "no_proxy": "127.0.0.1"}
        options = {"env": env | {"NUMBA_CACHE_DIR": str(cache_folder().parents[1])}, "cwd": tmp_path}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        assert "the download of" in refusal(TEMPLATE, **options)
        server.most_bytes, server.asked = None, []
        assert "GWOSC knows no event 'GW000000'" in refusal(TEMPLATE, "--set", "event=GW000000", **options)
        command(TEMPLATE, "--no-report", *flags(QUICK), ranks=2, **options)
        server.shutdown()
    assert sum(path.startswith("/files") for path in server.asked) == 2
    command(TEMPLATE, "--no-report", "--overwrite", *flags(QUICK), **options)
    assert firefly_mpi.load_result(tmp_path / "firefly-out").evidence == expected
    said = refusal(TEMPLATE, "--set", "event=GW151226", **options)
    assert "cannot be reached" in said and "data.H1.strain" in said
