"""Whole processes on 2 ranks, each in turn with release 0.2. Usage: python -m benchmarks.releases [NAME...]"""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.common import case, main, measure
from benchmarks.events import event_documents, strains
from tests.support import ROOT, unpack_release

QUADRATURE = {"sampler.method": "quadrature"}
PAPERS = {"resampling.method": "two-step"}
LONG_SEGMENT = {
    "source": {"ra": 1.95, "dec": -1.27, "psi": 0.82, "inclination": np.pi},
    "segment": {"reference_time": 1126259462.423, "reference_detector": "H1", "duration": 1.0},
    "model": {"modes": [220, 221]},
    "prior": {"final_mass": [35, 140], "final_spin": [0, 0.99], "amplitude": {"max": 5e-20}},
}


@cache
def scratch():
    """It holds the release. Both versions have compiled their kernels by the time that this returns."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    unpack_release(folder)
    for home in (folder, ROOT):
        measure(case("overtones_3"), home=home, report=True)
    return folder


def written(name, document):
    path = scratch() / f"{name}.toml"
    path.write_text(tomli_w.dumps(document))
    return path


def compare(arguments, ours, repeats, **options):
    """`ours` has, by name, each of our runs' further settings. The release runs without them."""
    common = options.pop("changes", {})
    theirs = []
    runs = {name: [] for name in ours}
    for _ in range(repeats):
        theirs.append(measure(*arguments, home=scratch(), changes=common, **options).seconds)
        for name, changes in ours.items():
            runs[name].append(measure(*arguments, home=ROOT, changes=common | changes, **options))
    for name, own in runs.items():
        seconds = np.median([run.seconds for run in own])
        memory = max(run.megabytes for run in own)
        ratio = np.median(theirs) / seconds
        print(f"{name}: {seconds:.1f} s against {np.median(theirs):.1f} s, {ratio:.2f} times quicker; {memory:.0f} MB")


def event():
    """GW150914's `spectroscopy` with its report. The release has neither mocks nor the post-merger model"""
    path = written("GW150914", event_documents()["GW150914"])
    modes_alone = {"spectroscopy.post_merger": "off"}
    ours = {
        "the modes, no mocks": modes_alone | {"spectroscopy.mocks": 0},
        "the modes, 1000 mocks": modes_alone,
        "with the post-merger model too": {},
    }
    compare(["spectroscopy", path], ours, 3, report=True)


def scan():
    """40 starts of overtones_3 by quadrature"""
    arguments = ["scan", case("overtones_3"), "--starts", "5:44:1"]
    compare(arguments, {"with samples": {}}, 3, changes=QUADRATURE)
    compare([*arguments, "--summary-only"], {"--summary-only": {}}, 3, changes=QUADRATURE)


def findings():
    """overtones_3 with its findings and report"""
    compare([case("overtones_3")], {"overtones_3": {}}, 5, report=True)


def background():
    """a million Gaussian draws for gw150914_2, 220 against 220+221"""
    arguments = ["background", case("gw150914_2"), "--modes", "220", "--modes", "220,221", "--count", 1_000_000]
    compare(arguments, {"gw150914_2": {}}, 3)


def paper():
    """overtones_3 by the paper's algorithm"""
    compare([case("overtones_3")], {"N = 3": {}}, 5, changes=PAPERS)


def long_segment():
    """GW150914 at 16 kHz, 1 s long, with 220 and 221"""
    path = written("long", LONG_SEGMENT | {"data": strains("events/GW150914_16kHz", "*.hdf5")})
    compare([path], {"16,384 samples a detector": {}}, 5)


if __name__ == "__main__":
    main(event, scan, findings, background, paper, long_segment)
