"""GW150914 from the open data, and fetching them from a stand-in for GWOSC on the loopback address."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import firefly_mpi
from firefly_mpi.compiled.cache import cache_folder
from tests.support import QUICK, ROOT, analyse, command, flags, library, refusal, shared

TEMPLATE = ROOT / "firefly_mpi/templates/event.toml"


def strain_file(detector):
    return shared(f"data/gw150914/{detector[0]}-{detector}_LOSC_4_V2-1126259446-32.hdf5")


def gw150914(changes=None):
    library("lal")
    return firefly_mpi.load_config(
        TEMPLATE, {f"data.{name}.strain": strain_file(name) for name in ("H1", "L1")} | (changes or {})
    )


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
