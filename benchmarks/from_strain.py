"""Peaks measured in the strain, and events analysed from it alone. Usage: python -m benchmarks.from_strain [NAME...]"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import csv
import json
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.common import main, measure
from benchmarks.events import strains
from tests import peak_trials
from tests.error_rates import rate
from tests.support import command, shared

MERGERS, OTHERS, HEADLINES, SEED = 400, 100, 200, 3
# The folder, the files' names, the detectors, the trigger's time, a rough final mass, and any IMR posterior.
EVENTS = {
    "GW150914": ("gw150914", "LOSC*.hdf5", "HL", 1126259462.4, 70, "GW150914_LAL_IMRPhenomP_O1_GWOSC"),
    "GW170104": ("events/GW170104", "*.hdf5", "HL", 1167559936.6, 60, None),
    "GW190521": ("events/GW190521", "*.gz", "HLV", 1242442967.4, 260, "GW190521_GWOSC_NRSur7dq4"),
    "GW231123": ("events/GW231123", "*.gz", "HL", 1384782888.6, 300, "GW231123_GWOSC_NRSur7dq4"),
    "GW250114": ("events/GW250114", "*.gz", "HL", 1420878141.2, 70, "GW250114_NRS"),
}


def documents():
    """Each has strain, a trigger time and a rough mass. A posterior has only the remnant, and serves to compare."""
    found = {}
    for name, (folder, pattern, sites, time, mass, remnants) in EVENTS.items():
        data = strains(folder, pattern, [f"{site}1" for site in sites])
        found[name] = {"data": data, "segment": {"trigger_time": time, "reference_mass": mass}}
        if remnants:
            found[name]["imr"] = {"samples": str(shared(f"data/imr/{remnants}_Mf_af_samples.txt"))}
    with open(shared("data/catalogue/events.csv")) as table:
        for row in csv.DictReader(table):
            folder = shared(f"data/catalogue/{row['event']}")
            data = {f"{site}1": {"strain": str(folder / f"{site}1.hdf5")} for site in row["detectors"]}
            segment = {"trigger_time": float(row["trigger_time"]), "reference_mass": float(row["rough_final_mass"])}
            found[row["event"]] = {"data": data, "segment": segment}
    return dict(sorted(found.items()))


def trials(kind, count):
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(partial(peak_trials.run_trial, seed=SEED, kind=kind), range(count)))


def peaks():
    """mergers in real noise, by waveforms other than the templates'; then noise, and modes that are switched on"""
    mergers = trials("merger", MERGERS)
    groups = {"all": mergers}
    groups |= {family: [each for each in mergers if each.family == family] for family in peak_trials.FAMILIES}
    groups |= {f"SNR {low} to {2 * low}": [t for t in mergers if low <= t.snr < 2 * low] for low in (10, 20, 40)}
    for low, high in ((40, 125), (125, 400)):
        groups[f"mass {low} to {high}"] = [each for each in mergers if low <= each.mass < high]
    for title, own in groups.items():
        print(f"{title}: {peak_trials.Rates.of(own)}")
    print(f"seconds, median, 90% and worst: {np.quantile([each.seconds for each in mergers], [0.5, 0.9, 1]).round(2)}")
    for kind in ("noise", "modes"):
        found = trials(kind, OTHERS)
        warned = sum(each.warns(0) for each in found)
        print(f"{kind}: {sum(bool(each.peaks.timed) for each in found)} of {OTHERS} get a peak, and {warned} a warning")


def headlines():
    """the headline of mergers in real noise, from strain, a trigger and a rough mass"""
    with ProcessPoolExecutor(2) as pool:
        every = list(pool.map(partial(peak_trials.run_alone, seed=SEED), range(HEADLINES)))
    timed = [each for each in every if each]
    verdicts = Counter(str(each.headline.trust.verdict) for each in timed)
    print(f"{len(timed)} of {HEADLINES} are timed; the ringdown is {dict(verdicts)}")
    confirmed = [each for each in timed if each.level is not None]
    for level in (0.9, 0.99):
        print(f"the truth is outside the {level:.0%} region: {rate('', (each.level > level for each in confirmed))}")
    symmetric = [each.headline.found for each in confirmed if each.is_symmetric]
    print(f"a mode that symmetry forbids is found: {rate('', ({'330', '210'} & set(each) for each in symmetric))}")


def catalogue():
    """every event at hand, in one command on 2 ranks, and then combined"""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("FIREFLY_KEEP", scratch))
        paths = [folder / f"{name}.toml" for name in documents()]
        for path, document in zip(paths, documents().values(), strict=True):
            path.write_text(tomli_w.dumps(document))
        run = measure("spectroscopy", *paths, output=folder / "catalogue", report=True)
        print(f"{run.seconds:.0f} s, {run.megabytes:.0f} MB a rank")
        for path in paths:
            found = json.loads((folder / "catalogue" / path.stem / "findings.json").read_text())
            print(path.stem, *found["sentences"][:4], found["warning_codes"], sep="\n  ")
        deviations = "--parameter", "delta_f_221", "--parameter", "delta_tau_221"
        print(command("combine", folder / "catalogue", *deviations, "-o", folder / "combined", timeout=900).stdout)


if __name__ == "__main__":
    main(peaks, headlines, catalogue)
