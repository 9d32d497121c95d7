"""Fetching open data, from a stand-in for GWOSC on the loopback address. The live service is never asked.

Its replies have the shapes of those recorded in github.com/ChaseE-17/GW_Sonification, under tests/data/api.
"""

import hashlib
import io
import json
import os
import tempfile
import threading
import time
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlencode, urlparse

import h5py
import numpy as np
import pytest

from firefly_mpi import Config, InputError, load_config
from firefly_mpi.completion.completing import event_file
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers import open_data
from firefly_mpi.data.readers.imr import peak_offset, read_posterior
from firefly_mpi.data.readers.imr_files import label_like
from firefly_mpi.findings.paper import Paper, as_bibtex
from firefly_mpi.findings.topics import settings
from firefly_mpi.physics.binaries import Binary
from firefly_mpi.physics.parameters import SOLAR_MASS
from tests.support import codes, command, example, library, shared
from tests.test_imr import as_pesummary, whole_signal

RATE, EDGE = 256, 4096 * 274_966
SHORT, BEFORE, AFTER = (
    f"H-H1_TEST-{start}-{span}.hdf5" for start, span in ((EDGE + 20, 32), (EDGE - 4096, 4096), (EDGE, 4096))
)
NOISE = 1e-22 * np.random.default_rng(0).standard_normal(8192 * RATE)
TRIGGER, PEAK = 1126259462.4, 1126259462.4137
LOUD = {name: f"{name[0]}-{name}_GWOSC_4KHZ_R1-1126259447-32.hdf5" for name in ("H1", "L1", "V1")}
MEDIANS = {"mass_1_source": 45.0, "mass_2_source": 35.0, "redshift": 0.1, "chi_eff": None}
PER_PAGE = 2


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


@cache
def with_a_merger(detector):
    """Of 50 and 38 M☉, in white noise. Virgo's file is empty."""
    times, h = Binary("", "IMRPhenomT", (50, 38), ((0, 0, 0),) * 2, 18.0).waveform(0.0)
    since = np.arange(32 * 2048) / 2048 - (PEAK - 1126259447)
    signal = np.interp(since, times - times[np.argmax(np.abs(h))], h.real, left=0, right=0)
    noise = np.random.default_rng(sum(detector.encode())).standard_normal(len(since))
    values = 4e-22 * (noise + 25 * signal / np.linalg.norm(signal))
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file["strain/Strain"] = values * np.nan if detector == "V1" else values
        file["strain/Strain"].attrs.update(Xstart=1126259447, Xspacing=1 / 2048)
    return image.getvalue()


def release(catalogue, files=(), medians=MEDIANS, label="C01:Mixed", posterior=None):
    return {"catalog": catalogue, "files": list(files), "medians": medians, "label": label, "posterior": posterior}


def listed(*versions, gps=TRIGGER, detectors=("H1", "L1", "V1"), aliases=()):
    return {"versions": versions, "gps": gps, "detectors": detectors, "aliases": aliases}


def catalogue(of_event):
    return {
        "GW1": listed(release("GWTC-1-confident", of_event), gps=EDGE + 36, detectors=["H1"]),
        "GW150914": listed(
            release("O1_O2-Preliminary", [SHORT]),
            release("GWTC-1-confident", LOUD.values()),
            release("GWTC-2.1-confident", posterior="PE.h5/content"),
            release("IAS-O3a", [SHORT]),
        ),
        "GW170817": listed(release("GWTC-1-confident", medians={"mass_1_source": 1.46, "mass_2_source": 1.27})),
        "GW190521_074359": listed(release("GWTC-2"), release("GWTC-2.1-marginal")),
        "GW190521": listed(release("GWTC-2"), aliases=["GW190521_030229"], detectors=["L1"]),
        "GW190828_063405": listed(release("GWTC-2")),
        "GW190828_065509": listed(release("IAS-O3a", medians={})),
        "GW200101_000000": listed(release("GWTC-3", medians=MEDIANS | {"mass_1_source": 4, "mass_2_source": 3})),
        "GW250114_082203": listed(release("O4_Discovery_Papers", [AFTER]), release("GWTC-5.0")),
    }


class StandIn(BaseHTTPRequestHandler):
    """`faults` are for the next downloads, and `api_faults` for the next other requests; the last comes first."""

    def do_GET(self):
        path = urlparse(self.path).path
        self.query = {key: values[0] for key, values in parse_qs(urlparse(self.path).query).items()}
        is_file = path.startswith("/files/")
        faults = self.server.faults if is_file else self.server.api_faults
        fault = faults.pop() if faults else None
        (self.server.downloads if is_file else self.server.asked).append(path.removeprefix("/files/"))
        if fault == "silent":
            time.sleep(0.3)
        elif isinstance(fault, int):
            self.reply(fault, b"", {"Retry-After": "0"})
        elif is_file:
            self.send_file(path.removeprefix("/files/"), fault)
        elif (found := self.described(*path.split("/")[3:])) is None:
            self.reply(404, b'{"detail": "Not found."}')
        else:
            self.reply(200, json.dumps(self.page(path, found) if isinstance(found, list) else found).encode())

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for key, value in (headers or {}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body)

    def send_file(self, name, fault):
        body = self.server.files.get(name) or (with_a_merger(name[2:4]) if name in LOUD.values() else contents(name))
        if fault == "cut":  # With no length, a cut reply looks whole.
            return self.reply(200, body[:5000])
        first = int(self.headers.get("Range", "bytes=0-")[6:-1]) if self.server.has_ranges else 0
        self.server.firsts.append(first)
        headers = {"Content-Length": len(body) - first, "ETag": hashlib.md5(body).hexdigest()}
        self.reply(206 if first else 200, body[first:][: 2**20 if fault in ("break", "stall") else None], headers)
        time.sleep(0.3 * (fault == "stall"))

    def page(self, path, results):
        number, count = int(self.query.get("page", 1)), -(-len(results) // PER_PAGE)
        following = f"{self.server.url}{path}?{urlencode(self.query | {'page': number + 1})}"
        about = {"results_count": len(results), "num_pages": count, "page_number": number, "previous": None}
        own = results[(number - 1) * PER_PAGE :][:PER_PAGE]
        return about | {"next": following if number < count else None, "results": own}

    def described(self, kind, name=None, part=None):
        events = catalogue(self.server.of_event)
        if kind == "runs":
            return self.of_run(int(self.query["start"]), int(self.query["stop"]), self.query["detector"])
        if name is None:
            return [self.described(kind, each) for each in events]
        name, _, number = name.partition("-v")
        if not (event := events.get(name)):
            return None
        if kind == "events" and part:
            return self.of_run(event["gps"], event["gps"], "H1")
        if kind == "events":
            versions = [{"version": at, "catalog": each["catalog"]} for at, each in enumerate(event["versions"], 1)]
            return {"name": name, "run": "O1", "aliases": [name, *event["aliases"]], "versions": versions}
        version = event["versions"][int(number) - 1]
        if part == "strain-files":
            return [entry for each in version["files"] for entry in self.in_every_format(each)]
        if part == "parameters":
            return self.pipelines(version)
        about = {"name": name, "version": int(number), "catalog": version["catalog"], "run": "O1"}
        return about | {
            "gps": event["gps"],
            "detectors": event["detectors"],
            "doi": f"https://doi.org/10.7935/v{number}",
        }

    def of_run(self, begin, end, detector):
        starts = {BEFORE: EDGE - 4096, AFTER: EDGE} if detector == "H1" else {}
        return [
            {"gps_start": at, "detector": "H1", "sample_rate_kHz": 4, "hdf5_url": f"{self.server.url}/files/{name}"}
            for name, at in starts.items()
            if at <= end and begin < at + 4096
        ]

    def in_every_format(self, name):
        for rate, form, file in (
            (16, "HDF", name.replace("_", "_16_")),
            (4, "GWF", f"{name[:-4]}gwf"),
            (4, "HDF", name),
        ):
            url = f"{self.server.url}/files/{file}"
            yield {"detector": name[2:4], "sample_rate_kHz": rate, "file_format": form, "download_url": url}

    def pipelines(self, version):
        search = {"pipeline_type": "search", "is_preferred": True, "waveform_family": "na", "data_url": ""}
        search |= {"links": [], "parameters": [{"name": "network_matched_filter_snr", "best": 25.2}]}
        preferred = {
            "pipeline_type": "pe",
            "is_preferred": True,
            "waveform_family": version["label"],
            "data_url": f"{self.server.url}/files/{version['posterior']}" if version["posterior"] else "",
            "links": [{"url": "https://doi.org/10.5281/zenodo.1", "label": "posterior-samples"}],
            "parameters": [{"name": name, "best": best} for name, best in version["medians"].items()],
        }
        other = preferred | {"is_preferred": False, "parameters": [], "data_url": ""}
        return [search, other, preferred] if version["medians"] else [search]

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    library("gwosc")
    import gwosc.api.v2

    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.of_event, server.files, server.has_ranges = [AFTER, SHORT], {}, True
        server.downloads, server.firsts, server.asked, server.faults, server.api_faults = [], [], [], [], []
        server.handle_error = lambda *_: None  # A client may hang up.
        monkeypatch.setattr(gwosc.api, "DEFAULT_URL", server.url)
        monkeypatch.setenv("GWOSC_SERVER_URL", server.url)
        monkeypatch.setattr(gwosc.api.v2, "JSON_CACHE", {})
        monkeypatch.setattr(gwosc.api.v2, "RETRY_DEFAULT_WAIT_TIME", 0)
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


def as_an_earlier_release_left_it(folder):
    """Files under the bare name, and no lists."""
    for listing in folder.rglob("*.json"):
        listing.unlink()
    for path in list(folder.rglob("GW1-v1/H1")):
        path.rename(path.parents[1] / "GW1/H1")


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
    as_an_earlier_release_left_it(tmp_path)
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
    as_an_earlier_release_left_it(tmp_path)
    assert seconds_read() == (20, 52)
    with pytest.raises(InputError, match="cannot be reached .* data.H1.strain"):
        read_dataset(event({"event": "GW2"}))


@pytest.mark.parametrize("fault", [503, 429, "cut"])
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
        ({"event": "GW190828"}, "GW190828 may be any of GW190828_063405, GW190828_065509. Give the full name"),
        ({"event": "GW150941"}, "Did you mean 'GW150914'"),
        ({"event": "GW1-v2"}, r"no version 2 of GW1. Choose from: GW1-v1 \(GWTC-1-confident\)"),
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


@pytest.mark.parametrize(
    ("given", "version", "of_strain"),
    [
        ("GW150914", "GW150914-v3", "GW150914-v2"),
        ("GW150914-v1", "GW150914-v1", "GW150914-v1"),
        ("GW150914-v4", "GW150914-v4", "GW150914-v4"),
        ("GW250114", "GW250114_082203-v2", "GW250114_082203-v2"),
        ("GW250114-v1", "GW250114_082203-v1", "GW250114_082203-v1"),
        ("GW190521", "GW190521-v1", "GW190521-v1"),
        ("GW190521_030229", "GW190521-v1", "GW190521-v1"),
        ("GW190521_074359", "GW190521_074359-v1", "GW190521_074359-v1"),
        ("GW190828_065509", "GW190828_065509-v1", "GW190828_065509-v1"),
    ],
)
def test_a_name_stands_for_one_version(server, given, version, of_strain):
    found = open_data.listed_event(given)
    assert (found.version.name, found.strain.name) == (version, of_strain)
    assert not [url for url in found.strain.files if "_16_" in url or url.endswith("gwf")]


def test_the_api_is_asked_again_after_a_429_or_a_stall_and_a_failure_is_not_remembered(server, monkeypatch):
    server.api_faults = [503] * 10
    with pytest.raises(InputError, match="GWOSC cannot be reached"):
        open_data.listed_event("GW1")
    monkeypatch.setattr(library("gwosc.api.v2"), "TIMEOUT", 0.1)
    server.asked, server.api_faults = [], ["silent", 429]
    assert open_data.listed_event("GW1").time == EDGE + 36 and server.asked[:3] == ["/api/v2/events/GW1"] * 3


def test_a_file_that_is_gone_is_asked_for_once(server):
    server.faults = [404]
    with pytest.raises(InputError, match="the download of .* failed .*404.* data.H1.strain"):
        seconds_read()
    assert server.downloads == [SHORT]


LONG = {"conditioning.noise_duration": 60}


@pytest.mark.parametrize(("fault", "has_ranges"), [("break", True), ("stall", True), ("break", False)])
def test_a_broken_download_goes_on_where_it_stopped(server, monkeypatch, capsys, tmp_path, fault, has_ranges):
    monkeypatch.setattr(open_data, "TIME_OUT_SECONDS", 0.15)
    server.faults, server.has_ranges = [fault], has_ranges
    assert seconds_read(LONG) == (6, 66) and max(server.firsts) == 2**20 * has_ranges
    assert next(tmp_path.rglob(AFTER)).read_bytes() == contents(AFTER) and not list(tmp_path.rglob("*.part"))
    said = capsys.readouterr().err
    assert f"fetching {AFTER}: 8.5 MB\n" in said and ("8.5 MB, from 1 MB on" in said) == has_ranges


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_later_launch_goes_on_only_with_the_same_file(server, tmp_path, is_replaced):
    server.faults = [404, "break"]
    with pytest.raises(InputError, match="Run again to go on"):
        seconds_read(LONG)
    server.files[AFTER] = contents(AFTER, quality=((4000, 0),)) if is_replaced else contents(AFTER)
    assert seconds_read(LONG) == (6, 66) and max(server.firsts) == (0 if is_replaced else 2**20)
    assert next(tmp_path.rglob(AFTER)).read_bytes() == server.files[AFTER]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"event": "GW170817"}, "no merger of two black holes. GWOSC lists masses of 1.46 and 1.27"),
        ({"event": "GW200101"}, "too light. Its remnant of about 7.4 M☉"),
        ({"event": "GW1", "imr": {"samples": "published"}}, "lists no posterior for GW1-v1"),
        ({"imr": {"samples": "published"}}, "needs the event's name"),
        ({"event": "GW190521"}, "GWOSC has no strain of GW190521"),
    ],
)
def test_what_cannot_be_analysed_is_told_before_any_download(server, tables, said):
    with pytest.raises(InputError, match=said):
        Config(**tables)
    assert server.downloads == []


def test_a_name_gives_the_mass_and_the_observing_detectors_and_what_to_cite(server):
    library("lal")
    config = load_config("GW150914-v3")
    assert list(config.data) == ["H1", "L1"] and "no data" in config.segment.chosen["data.V1.strain"]
    assert config.segment.reference_mass == pytest.approx(83.7, rel=0.02)  # The remnant of 50 and 38 M☉.
    assert abs(config.segment.reference_time - PEAK) < 2e-3 and server.downloads == list(LOUD.values())
    dataset = read_dataset(config)
    assert dataset.provenance[f"event.sha256.{LOUD['L1']}"] == hashlib.sha256(with_a_merger("L1")).hexdigest()
    assert (dataset.provenance["event.version"], dataset.provenance["event.doi"]) == ("GW150914-v3", "10.7935/v3")
    paper = Paper("ff", [], [], [], list(settings.open_data(dataset.provenance)))
    assert "doi = {10.7935/v2}" in as_bibtex(paper.references) and r"\cite{GW150914v2Strain}" in paper.latex()
    go_offline(server)
    again = load_config("GW150914-v3")
    assert again == config and read_dataset(again).fingerprint() == dataset.fingerprint()
    assert list(config.replace({"segment.trigger_time": TRIGGER}).data) == ["H1", "L1"]
    with pytest.raises(InputError, match=r"no V1 data of GW150914-v3 .* remove \[data.V1\]"):
        Config(event="GW150914-v3", data={"V1": {}})


@pytest.mark.parametrize("has_times", [True, False])
def test_a_published_mixture_takes_its_psds_from_a_part_and_its_time_from_the_strain(
    server, tmp_path, capsys, has_times
):
    columns = whole_signal(mass=84)
    mixed = {name: values for name, values in columns.items() if has_times or name != "geocent_time"}
    path = as_pesummary(tmp_path / "a.h5", {"C01:IMRPhenomXPHM": columns, "C01:Mixed": mixed})
    with h5py.File(path, "a") as file:
        file["C01:IMRPhenomXPHM/psds/H1"][:, 1] = 2 * 4e-22**2 / 2048
    server.files["PE.h5/content"] = path.read_bytes()
    config = Config(event="GW150914", imr={"samples": "published"})
    assert f"fetching PE.h5: {path.stat().st_size / 1e6:.2g} MB" in capsys.readouterr().err
    assert config.imr.label == "C01:Mixed" and config.data["H1"].noise_column == "C01:IMRPhenomXPHM/psds/H1"
    assert list(config.data) == ["H1", "L1"] and "peak of the strain" in config.segment.chosen["segment.reference_time"]
    provenance = read_dataset(config).provenance
    assert provenance["imr.sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert "doi:10.5281/zenodo.1" in list(settings.open_data(provenance))[1]
    go_offline(server)
    assert Config(event="GW150914", imr={"samples": "published"}) == config
    assert config.replace({"imr.point": "median"}).imr.label == "C01:Mixed"
    assert 'label = "C01:Mixed"' in event_file("GW150914", None, {"imr.samples": "published"})
    with pytest.raises(InputError, match="cannot be reached"):  # Another event has another posterior.
        config.replace({"event": "GW250114"})


@pytest.mark.parametrize(
    ("listed_as", "labels", "chosen"),
    [
        ("C00:Mixed", ["C00:Mixed+XO4a", "C00:Mixed", "C00:NRSur7dq4"], "C00:Mixed"),
        ("C01:Mixed", ["C00:Mixed+XO4a", "C00:Mixed"], "C00:Mixed"),
        ("PhenomXPHM", ["NRSur7dq4", "bilby-IMRPhenomXPHM-SpinTaylor_prod"], "bilby-IMRPhenomXPHM-SpinTaylor_prod"),
        ("", ["A", "B"], None),
    ],
)
def test_gwoscs_label_is_found_among_the_files(tmp_path, listed_as, labels, chosen):
    path = as_pesummary(tmp_path / "a.h5", {label: {"final_mass": np.ones(3)} for label in labels})
    assert label_like(path, listed_as) == chosen


@pytest.mark.parametrize("place", ["meta_data/approximant_flags", "meta_data/meta_data/approximant_flags"])
def test_a_models_stored_settings_reach_lalsuite_and_move_its_peak(tmp_path, monkeypatch, place):
    simulation = library("lalsimulation")
    spins = dict(zip([f"spin_{body}{axis}" for body in "12" for axis in "xyz"], (0.7, 0, 0.1, 0, 0.5, 0), strict=True))
    binary = {"mass_1": 60.0, "mass_2": 20.0} | spins
    path = as_pesummary(tmp_path / "a.h5", {"A": {name: np.full(2, value) for name, value in binary.items()}})
    without = peak_offset(read_posterior(str(path)), 0, "IMRPhenomXPHM")
    with h5py.File(path, "a") as file:
        file.update({"A/approximant": ["IMRPhenomXPHM"], f"A/{place}/PhenomXPrecVersion": [320]})
        file.update({f"A/{place}/PhenomXPFinalSpinMod": [b"2"], f"A/{place}/NoSuchFlag": [1]})

    generate, received = simulation.SimInspiralChooseFDWaveform, set()

    def spy(*arguments):
        flags = ("PhenomXPrecVersion", "PhenomXPFinalSpinMod")
        received.add(
            tuple(getattr(simulation, f"SimInspiralWaveformParamsLookup{each}")(arguments[-2]) for each in flags)
        )
        return generate(*arguments)

    monkeypatch.setattr(simulation, "SimInspiralChooseFDWaveform", spy)
    shift = peak_offset(read_posterior(str(path)), 0, "IMRPhenomXPHM") - without
    assert received == {(320, 2)} and abs(shift) > 0.1 * 80 * SOLAR_MASS


@pytest.mark.long
def test_gw150914_by_its_name_on_two_ranks_and_again_with_no_network(server, tmp_path):
    for name in ("H1", "L1"):
        path = shared(f"data/gw150914/{name[0]}-{name}_LOSC_4_V2-1126259446-32.hdf5")
        server.files[LOUD[name]] = path.read_bytes()
    arguments = ["spectroscopy", "GW150914", "--quick", "--json", "--set", 'spectroscopy.post_merger="off"']
    arguments += ["--set", "spectroscopy.mocks=0", "--set", "spectroscopy.sweep=0"]
    first = json.loads(command(*arguments, "-o", tmp_path / "first", ranks=2).stdout)
    assert first["open_data"]["event.strain_version"] == "GW150914-v2" and server.downloads == list(LOUD.values())
    assert "10.7935/v2" in (tmp_path / "first/findings.bib").read_text()
    go_offline(server)
    second = json.loads(command(*arguments, "-o", tmp_path / "second").stdout)
    assert second["statistics"] == first["statistics"] and 55 < first["remnant"]["final_mass"]["median"] < 85
