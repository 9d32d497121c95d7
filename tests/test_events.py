"""Fetching open data, from a stand-in for GWOSC on the loopback address."""

import io
import json
import os
import tempfile
import threading
import time
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlparse

import h5py
import numpy as np
import pytest

from firefly_mpi import Config, InputError, load_config
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers import open_data
from tests.support import codes, example, library

RATE, EDGE = 256, 4096 * 274_966
SHORT, BEFORE, AFTER = (
    f"H-H1_TEST-{start}-{span}.hdf5" for start, span in ((EDGE + 20, 32), (EDGE - 4096, 4096), (EDGE, 4096))
)
NOISE = 1e-22 * np.random.default_rng(0).standard_normal(8192 * RATE)


@cache
def contents(name, quality=(), injections=()):
    """A file as GWOSC lays it out. The masks are good but for the given pairs of a second and a value."""
    start, duration = map(int, name.removesuffix(".hdf5").split("-")[-2:])
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        strain = file.create_dataset("strain/Strain", data=NOISE[(start - EDGE + 4096) * RATE :][: duration * RATE])
        strain.attrs.update(Xstart=start, Xspacing=1 / RATE)
        for key, good, faults in (("simple/DQmask", 127, quality), ("injections/Injmask", 23, injections)):
            file[f"quality/{key}"] = [dict(faults).get(second, good) for second in range(duration)]
    return image.getvalue()


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        server, path = self.server, urlparse(self.path).path
        query = {key: values[0] for key, values in parse_qs(urlparse(self.path).query).items()}
        begin, end = int(query.get("start", 0)), int(query.get("stop", 0))
        of_run = {BEFORE: EDGE - 4096, AFTER: EDGE}
        listings = {
            "/api/v2/event-versions/GW1/strain-files": server.of_event,
            "/api/v2/runs/O1/strain-files": [name for name, at in of_run.items() if at <= end and begin < at + 4096],
        }
        status, body = 200, b""
        if path in listings:
            results = [
                dict.fromkeys(("download_url", "hdf5_url"), f"{server.url}/files/{name}") for name in listings[path]
            ]
            body = json.dumps({"num_pages": 1, "next": None, "results": results}).encode()
        elif path == "/api/v2/event-versions/GW1":
            body = json.dumps({"run": "O1", "gps": EDGE + 36, "detectors": ["H1"]}).encode()
        elif path.startswith("/files/"):
            server.downloads.append(path[7:])
            fault, body = server.faults.pop() if server.faults else None, contents(path[7:])
            if fault == "silent":
                time.sleep(0.3)
                return
            status, body = (503, b"") if fault == "busy" else (200, body[:5000] if fault == "cut" else body)
        else:
            status = 404
        self.send_response(status)
        self.end_headers()  # With no length, a cut reply looks whole.
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    library("gwosc"), library("pooch")
    import gwosc.api.v2
    import gwosc.locate

    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.of_event, server.downloads, server.faults = [AFTER, SHORT], [], []
        # gwosc reads GWOSC_SERVER_URL once, as it is imported, into these defaults.
        for function in (gwosc.locate.get_event_urls, gwosc.locate.get_run_urls, gwosc.api.v2.fetch_event_version):
            defaults = tuple(server.url if each == gwosc.api.DEFAULT_URL else each for each in function.__defaults__)
            assert server.url in defaults
            monkeypatch.setattr(function, "__defaults__", defaults)
        monkeypatch.setattr(gwosc.api.v2, "JSON_CACHE", {})
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        monkeypatch.setattr(open_data, "RETRIES", 1)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def go_offline(server):
    server.shutdown(), server.server_close()
    library("gwosc.api.v2").JSON_CACHE.clear()  # A later run would not have gwosc's memory of the replies.


def event(changes=None):
    settings = {"event": "GW1", "injection": None, "conditioning": None, "data": {"H1": {"antenna": [1, 0]}}}
    return example(settings | {"segment.reference_time": EDGE + 36, "segment.duration": 0.25} | (changes or {}))


def seconds_read(changes=None):
    """The span of strain, from EDGE, after checking that it holds the right samples."""
    strain = read_inputs([event(changes)]).detectors["H1"].strain
    first = round((strain.grid.offset(strain.first, EDGE) + 4096) * RATE)
    np.testing.assert_array_equal(strain.values, NOISE[first:][: len(strain.values)])
    return tuple(round(strain.grid.offset(index, EDGE)) for index in (strain.first, strain.end))


def test_files_are_chosen_by_the_stretch_and_never_by_the_cache(server):
    assert seconds_read({"conditioning.noise_duration": 60}) == (6, 66) and server.downloads == [AFTER]
    assert seconds_read() == (20, 52) and server.downloads == [AFTER, SHORT]
    assert seconds_read({"conditioning.noise_duration": 200}) == (-64, 136)
    assert server.downloads == [AFTER, SHORT, BEFORE]
    assert read_dataset(event({"conditioning.noise_duration": 200})).warnings == ()


def test_a_catalogue_with_only_long_files(server):
    server.of_event = []
    assert seconds_read() == (-4, 76)


def test_a_short_file_serves_when_the_default_stretch_just_overhangs_it(server):
    changes = {"segment.reference_time": EDGE + 33, "segment.duration": 0.09}  # 14.4 s are wanted before the segment.
    assert seconds_read(changes) == (20, 48) and server.downloads == [SHORT]


def test_a_cache_without_lists_gives_the_whole_stretch_or_an_error(server, tmp_path):
    server.of_event = []
    seconds_read()
    go_offline(server)
    for listing in tmp_path.rglob("*.json"):
        listing.unlink()
    assert seconds_read() == (-4, 76) and codes(read_dataset(event())) == ["unconfirmed-files"]
    assert seconds_read({"conditioning.noise_duration": 200}) == (-64, 136)
    assert codes(read_dataset(event({"conditioning.noise_duration": 200}))) == []
    next(tmp_path.rglob(BEFORE)).unlink()
    with pytest.raises(InputError, match="cannot be reached"):
        seconds_read()


def test_a_second_run_needs_no_network_and_with_none_the_files_are_named(server, tmp_path):
    seconds_read({"conditioning.noise_duration": 200}), seconds_read()
    go_offline(server)
    assert seconds_read({"conditioning.noise_duration": 200}) == (-64, 136)
    for listing in tmp_path.rglob("*.json"):
        listing.unlink()
    assert seconds_read() == (20, 52)
    with pytest.raises(InputError, match="cannot be reached .* data.H1.strain"):
        read_dataset(event({"event": "GW2"}))


@pytest.mark.parametrize("fault", ["busy", "cut"])
def test_a_failed_download_is_tried_again_and_never_kept(server, tmp_path, fault):
    server.faults = [fault] * 3
    with pytest.raises(InputError, match="the download of .* failed"):
        seconds_read()
    assert [path.name for path in tmp_path.rglob("*.hdf5")] == []
    assert seconds_read() == (20, 52) and len(server.downloads) == 4
    next(tmp_path.rglob("*.hdf5")).write_bytes(contents(SHORT)[:5000])
    assert seconds_read() == (20, 52) and len(server.downloads) == 5


def test_a_silent_server_is_not_waited_for(server, monkeypatch):
    monkeypatch.setattr(open_data, "TIME_OUT_SECONDS", 0.05)
    server.faults = ["silent"] * 2
    with pytest.raises(InputError, match="the download of .* failed .*timed out"):
        seconds_read()


def test_a_spare_cache_of_another_user_is_not_used(server, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("A file is in the way of the cache.")
    other = os.getuid() + 1
    (tmp_path / f"firefly-mpi-{other}").mkdir()
    monkeypatch.setattr(os, "getuid", lambda: other)
    with pytest.raises(InputError, match="Set XDG_CACHE_HOME"):
        seconds_read()


def test_a_cache_that_cannot_be_written_is_read_and_left_alone(server, tmp_path, monkeypatch):
    """Permissions do not bind root, so the refusal is imitated."""
    seconds_read()
    before, temporary_file = sorted((tmp_path / "cache").rglob("*")), tempfile.TemporaryFile

    def refuse(dir):
        if dir.is_relative_to(tmp_path / "cache"):
            raise PermissionError
        return temporary_file(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert seconds_read() == (20, 52) and seconds_read({"conditioning.noise_duration": 60}) == (6, 66)
    assert sorted((tmp_path / "cache").rglob("*")) == before and server.downloads == [SHORT, AFTER]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"event": "GW2"}, "GWOSC knows no event 'GW2'"),
        ({"segment.reference_time": EDGE + 9000}, "has no H1 data of GW1"),
    ],
)
def test_what_gwosc_lacks_is_told(server, changes, said):
    with pytest.raises(InputError, match=said):
        read_dataset(event(changes))


@pytest.mark.parametrize(
    ("masks", "expected"),
    [
        ({}, []),
        ({"quality": ((16, 0b1111011),)}, ["data-quality"]),
        ({"quality": ((3, 0b1111011),)}, []),
        ({"quality": ((3, 0b0000001),)}, ["data-quality"]),
        ({"injections": ((16, 0b10110),)}, ["hardware-injection"]),
    ],
)
def test_the_masks_of_a_file_are_heeded(tmp_path, masks, expected):
    (tmp_path / SHORT).write_bytes(contents(SHORT, **masks))
    assert codes(read_dataset(event({"event": None, "data.H1.strain": tmp_path / SHORT}))) == expected


def test_a_name_alone_gives_the_trigger_and_the_detectors_and_is_remembered(server):
    for _ in range(2):
        with pytest.raises(InputError, match=f"no signal is found from GPS {EDGE + 35}"):
            Config(event="GW1")
        go_offline(server)
    assert server.downloads == [SHORT]
    with pytest.raises(InputError, match="GWOSC cannot be reached.*segment.trigger_time"):
        load_config("GW150914")
