"""The SXS catalogue, on a stand-in server and in a cache of the test's own, and its compressed files."""

import contextlib
import json
import shutil
import socket
import threading
import time
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.readers import simulations
from firefly_mpi.data.readers.simulations import load_simulation
from tests.support import QUICK, analyse, codes, library
from tests.toy_simulations import METADATA, TIMES, aligned_modes, configured

OLD, NEW = "SXS:BBH:0001", "SXS:BBH:0002"
# sxs makes a table of the catalogue, which needs these vectors.
VECTORS = [
    "initial_ADM_angular_momentum",
    "initial_ADM_linear_momentum",
    "initial_dimensionless_spin1",
    "initial_dimensionless_spin2",
    "reference_dimensionless_spin1",
    "reference_dimensionless_spin2",
    "reference_orbital_frequency",
    "remnant_velocity",
]
ORBIT = {"object_types": "BHBH", "reference_time": 0.0} | {name: [0.0, 0.0, 0.1] for name in VECTORS}


@pytest.fixture(scope="module")
def compressed(tmp_path_factory):
    """The toy simulation, as the sxs package itself writes it."""
    sxs, folder = library("sxs"), tmp_path_factory.mktemp("compressed")
    data = np.column_stack([h for _, h in sorted(aligned_modes().items())])
    about = {"ell_min": 2, "ell_max": 3, "spin_weight": -2, "data_type": "h", "frame_type": "inertial"}
    strain = sxs.WaveformModes(data, time=TIMES - TIMES[0], time_axis=0, modes_axis=1, **about)
    sxs.rpdmb.save(strain, folder / "Strain_N2.h5", verbose=False)
    (folder / "metadata.json").write_text(json.dumps(METADATA))
    return folder


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        fault, body = server.faults.get(self.path), server.pages[self.path]
        if fault != "silent":
            self.send_response(503 if fault == "busy" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault in ("cut", "stalled") else body)
        if fault in ("silent", "stalled"):
            server.over.wait(30)

    def log_message(self, *_):
        pass


class Catalogue(ThreadingHTTPServer):
    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        # sxs takes a link with a numeric address for a file's name, and asks its real server about it.
        self.url, self.over = f"http://localhost:{self.server_port}", threading.Event()
        self.asked, self.faults = [], {}
        self.pages = {f"/{path.name}": path.read_bytes() for path in folder.iterdir()}
        self.files = {f"Lev{n}:{page[1:]}": {"link": self.url + page} for n in (2, 3) for page in self.pages}

    def publish(self, tag, entries):
        common = METADATA | ORBIT | {"files": self.files, "DOI_versions": ["", "v3.0"], "lev_numbers": [2, 3]}
        self.pages["/releases"] = json.dumps([{"tag_name": tag, "published_at": "2025-01-01"}]).encode()
        self.pages[f"/{tag}"] = json.dumps({name: common | own for name, own in entries.items()}).encode()


def forget(sxs):
    """Drop the catalogue that sxs holds in memory. It complains of an empty cache, and warns of any other."""
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        sxs.Simulations.reload(download=False, ignore_cached=True)


@pytest.fixture
def server(compressed, tmp_path, monkeypatch):
    sxs, look_up = library("sxs"), socket.getaddrinfo

    def only_this_machine(host, *arguments, **options):
        if host not in ("localhost", "127.0.0.1"):
            pytest.fail(f"it looked for {host}")
        return look_up("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_this_machine)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("SXSCACHEDIR", str(tmp_path / "cache"))
    monkeypatch.setenv("SXSCONFIGDIR", str(tmp_path / "config"))
    sxs.sxs_directory.cache_clear()
    forget(sxs)
    with Catalogue(compressed) as server:
        monkeypatch.setattr(sxs.Simulations, "releases_url", f"{server.url}/releases")
        monkeypatch.setattr(sxs.Simulations, "url", server.url + "/{tag}")
        server.publish("v3.0.0", {OLD: {"keywords": ["deprecated"], "superseded_by": NEW}})
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.over.set()
        server.shutdown()
    forget(sxs)
    sxs.sxs_directory.cache_clear()


def assert_is_the_toy(simulation, scale=1):
    np.testing.assert_allclose(simulation.times * scale, TIMES - TIMES[0], atol=1e-8)
    for key, h in aligned_modes().items():
        np.testing.assert_allclose(simulation.modes[key] * scale, h, atol=1e-8)


def test_the_result_s_file_names_what_was_loaded_and_its_successor(server, tmp_path):
    analyse(configured(OLD, QUICK | {"model.modes": ["220"]}), tmp_path / "out")
    result = firefly_mpi.load(tmp_path / "out")
    assert f"Use {NEW}." in result.warnings[codes(result).index("sxs-deprecated")]
    expected = {"id": OLD, "version": "v3.0", "resolution": "Lev3", "extrapolation": "N2", "catalogue": "v3.0.0"}
    assert {key: result.summary()["provenance"][f"injection.sxs.{key}"] for key in expected} == expected


def test_a_lower_resolution_is_recorded_and_still_deprecated(server):
    simulation = load_simulation(f"{OLD}v3.0/Lev2")
    assert simulation.provenance["injection.sxs.resolution"] == "Lev2" and codes(simulation) == ["sxs-deprecated"]


def test_what_is_cached_needs_no_request(server):
    load_simulation(OLD)
    forget(library("sxs"))
    server.asked.clear()
    assert_is_the_toy(load_simulation(OLD))
    assert server.asked == []


def test_a_stale_catalogue_is_renewed(server):
    load_simulation(OLD)
    server.publish("v3.0.1", {OLD: {}, NEW: {}})
    simulation = load_simulation(NEW)
    assert simulation.provenance["injection.sxs.catalogue"] == "v3.0.1" and not simulation.warnings


@pytest.mark.parametrize("cause", ["503", "downloads are off"])
def test_a_stale_catalogue_that_cannot_be_renewed_does_not_blame_the_id(server, cause):
    load_simulation(OLD)
    server.faults["/releases"] = "busy"
    library("sxs").write_config(download=cause == "503")
    with pytest.raises(InputError, match=f"cached catalogue, v3.0.0, has no {NEW}. It may be out of date.*{cause}"):
        load_simulation(NEW)


@pytest.mark.parametrize(
    ("identifier", "lack"),
    [(NEW, NEW), (f"{OLD}v9.0", f"v9.0 of {OLD}, only v3.0"), (f"{OLD}/Lev7", f"Lev7 of {OLD}, only Lev2, Lev3")],
)
def test_a_wrong_id_is_blamed_once_the_catalogue_is_known_to_be_current(server, identifier, lack):
    for _ in ("downloaded", "cached"):
        with pytest.raises(InputError, match=f"latest catalogue, v3.0.0, has no {lack}. Check the id"):
            load_simulation(identifier)
    assert server.asked.count("/releases") == 2


@pytest.mark.parametrize("fault", ["silent", "stalled", "cut"])
@pytest.mark.parametrize("page", ["/releases", "/v3.0.0", "/Strain_N2.h5"])
def test_a_failed_download_ends_soon_and_spoils_no_cache(server, monkeypatch, page, fault):
    server.faults[page], began = fault, time.monotonic()
    with monkeypatch.context() as patch:
        patch.setattr(simulations, "TIME_OUT_SECONDS", 0.5)
        with pytest.raises(InputError, match=f"cannot load {OLD}" if fault == "cut" else "silent for 0.5 s"):
            load_simulation(OLD)
    assert time.monotonic() - began < 20 and server.asked[-1] == page
    server.faults.clear()
    assert_is_the_toy(load_simulation(OLD))


def test_a_compressed_file_may_have_any_name(compressed, tmp_path):
    folder = tmp_path / "runs.h5.d"
    folder.mkdir()
    shutil.copy(compressed / "Strain_N2.h5", folder / "mine.hdf5")
    with pytest.raises(InputError, match="Put its description, mine.json, beside it"):
        load_simulation(str(folder))
    shutil.copy(compressed / "Strain_N2.json", folder / "mine.json")
    assert_is_the_toy(load_simulation(str(folder)))


def test_a_compressed_file_s_description_is_heeded(compressed, tmp_path):
    def described(**stated):
        description = json.loads((compressed / "Strain_N2.json").read_text())
        description["data_info"] |= stated
        (tmp_path / "Strain_N2.json").write_text(json.dumps(description), encoding="utf-8-sig")
        return load_simulation(str(tmp_path))

    shutil.copy(compressed / "Strain_N2.h5", tmp_path)
    (tmp_path / "metadata.json").write_text(json.dumps({"reference_mass1": 1.2, "reference_mass2": 0.8}))
    assert_is_the_toy(described(m_is_scaled_out=True))
    assert_is_the_toy(described(m_is_scaled_out=False), scale=2)
    with pytest.raises(InputError, match="does not hold the strain"):
        described(data_type="psi4")
