"""Real events beside published figures, with the settings matched as nearly as the data allow."""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import firefly_mpi
from benchmarks.common import main, measure, yardstick
from tests.support import analyse, codes, shared

BOTH = [[220], [220, 221]]


def strains(folder, pattern, detectors=("H1", "L1")):
    return {name: {"strain": str(next(shared(f"data/{folder}").glob(f"?-{name}_{pattern}")))} for name in detectors}


def ln_bayes_factor(config, smaller):
    larger, without = analyse(config), analyse(config.replace(smaller))
    return larger.evidence["ln_evidence"] - without.evidence["ln_evidence"], codes(larger)


def gw250114():
    """the overtone, its deviation and the charge, with generic polarisation"""
    changes = {
        "model.polarisation": "generic",
        "model.modes": [220, 221],
        "segment.start": 6,
        "sampler.method": "nested",
    }
    config = firefly_mpi.load_config(shared("cases/gw250114.toml"), changes | {"prior.amplitude.max": 5e-20})
    for own in (
        {},
        {"model.modes": [220], "segment.start": 10.5},
        {"model.deviations": "exponential", "prior.delta_f_221": [-0.8, 0.8]},
        {"model.spectrum": "kerr-newman", "prior.charge": [0, 0.99]},
    ):
        result = analyse(config.replace(own))
        found = result.findings()
        print(own, found, found.get("kerr", ""), f"f_220: {result.summary()['derived']['frequency_220']}", sep="\n")


def gw150914():
    """ln B for 221 by start, beside PyCBC's at 4096 Hz (arXiv:2310.19645), and what moves it"""
    published = np.loadtxt(shared("data/published/GW150914_pycbc_ln_bayes_221.csv"), delimiter=",", skiprows=1)
    rows = published[[1, 3, 5, 6, 8, 10, 12]]
    config = firefly_mpi.Config(
        data=strains("gw150914", "LOSC*.hdf5"),
        source={"ra": 1.95, "dec": -1.27, "psi": 0.82, "inclination": np.pi},
        segment={
            "reference_time": 1126259462.423,
            "reference_detector": "H1",
            "duration": 0.2,
            "start_unit": "seconds",
        },
        model={"modes": [220, 221], "harmonics": "spheroidal"},
        prior={"final_mass": [35, 140], "final_spin": [-0.99, 0.99], "amplitude": {"max": 5e-20}},
        sampler={"method": "quadrature"},
        resampling={"n_target": 100},
    )
    starts = rows[:, 0] - config.segment.reference_time
    psds = {f"data.{name}.psd": shared(f"data/gw150914/GW150914_GWTC1_PSD_{name}.dat") for name in config.data}
    release = {"data": strains("events/GW150914_16kHz", "*.hdf5"), "conditioning.sample_rate": 4096}
    variations = {
        "ours": ({}, 0),
        "noise from pieces of 1 s": ({"conditioning.welch_duration": 1}, 0),
        "noise from pieces of 8 s": ({"conditioning.welch_duration": 7.9}, 0),
        "the GWTC-1 PSDs": (psds, 0),
        "1 s long": ({"segment.duration": 1}, 0),
        "1 s long, with the GWTC-1 PSDs": (psds | {"segment.duration": 1}, 0),
        "the 16 kHz release, at 4096 Hz": (release, 0),
        "one sample earlier": ({}, -1 / 4096),
    }
    print("| ms after 1126259462.423 in H1 |", " | ".join(f"{1e3 * start:.2f}" for start in starts), "|")
    print("| PyCBC |", " | ".join(f"{value:.1f}" for value in rows[:, 3]), "|")
    for name, (changes, shift) in variations.items():
        configs = [config.replace(changes | {"segment.start": float(start + shift)}) for start in starts]
        print(
            f"| {name} |",
            " | ".join(f"{ln_bayes_factor(each, {'model.modes': [220]})[0]:.1f}" for each in configs),
            "|",
            flush=True,
        )


def gw190521():
    """ln B for 330 at 6 ms, which PyCBC finds to be 4.0 (arXiv:2105.05238)"""
    data = strains("events/GW190521", "*.txt.gz", ("H1", "L1", "V1"))
    config = firefly_mpi.Config(
        data=data,
        source={"ra": 3.5, "dec": 0.73},
        segment={"reference_time": 1242442967.445, "start": 0.006, "start_unit": "seconds", "duration": 0.4},
        conditioning={"sample_rate": 1024},
        model={"modes": [220, 330], "harmonics": "spheroidal"},
        prior={
            "final_mass": [100, 500],
            "final_spin": [-0.99, 0.99],
            "inclination": "isotropic",
            "psi": "isotropic",
            "amplitude": {"kind": "log-uniform", "min": 1e-24, "max": 1e-19},
            "amp_330": {"kind": "uniform-ratio", "max_ratio": 0.5, "relative_to": "220"},
        },
        resampling={"n_target": 2000},
    )
    psds = {f"data.{name}.psd": shared(f"data/events/GW190521/glitch_median_PSD_{name}.dat") for name in data}
    for name, changes in (("noise from the strain", {}), ("the LVC's PSDs", psds)):
        print(
            name, *ln_bayes_factor(config.replace(changes), {"model.modes": [220], "prior.amp_330": None}), flush=True
        )


def event_documents():
    """GW150914 takes all from its posterior. The other reference points are as others quote them."""

    def by_hand(folder, detectors, time, ra, dec, psi, **more):
        data = strains(f"events/{folder}", "*-32.*", detectors)
        return {"data": data, "source": {"ra": ra, "dec": dec, "psi": psi}, "segment": {"reference_time": time}} | more

    def imr(name):
        return {"samples": str(shared(f"data/imr/{name}"))}

    documents = {
        "GW150914": {"data": strains("gw150914", "LOSC*.hdf5"), "imr": imr("GW150914_tdinf_IMRPhenomXPHM_full.dat")},
        "GW250114": by_hand(
            "GW250114", ("H1", "L1"), 1420878141.235932, 2.333, 0.190, 1.329, imr=imr("GW250114_NRS_Mf_af_samples.txt")
        ),
        "GW190521": by_hand(
            "GW190521",
            ("H1", "L1"),
            1242442967.4071622,
            0.16416,
            -1.14343,
            2.38229,
            imr=imr("GW190521_GWOSC_NRSur7dq4_Mf_af_samples.txt"),
        ),
        "GW231123": by_hand(
            "GW231123",
            ("H1", "L1"),
            1384782888.6153731,
            3.24,
            0.25,
            2.23,
            imr=imr("GW231123_GWOSC_NRSur7dq4_Mf_af_samples.txt"),
        ),
    }
    documents["GW250114"]["source"]["inclination"] = 0.78
    documents["GW190521"]["source"]["inclination"] = 0.953
    # Its inclination is not known, and with generic polarisation each fit of three modes takes long.
    documents["GW231123"]["spectroscopy"] = {
        "modes": [221, 330, 210],
        "starts": [6, 9, 12],
        "sinusoids": 0,
        "vary": [],
    }
    documents["GW231123"]["spectroscopy"]["background"] = 0
    return documents


def catalogue():
    """four events by `spectroscopy` into ./firefly-catalogue, and then combined"""
    folder = Path("firefly-catalogue")
    folder.mkdir(exist_ok=True)
    for name, document in event_documents().items():
        (folder / f"{name}.toml").write_text(tomli_w.dumps(document))
    measure("spectroscopy", *sorted(folder.glob("*.toml")), output=folder, report=True)
    print(firefly_mpi.load(folder))
    for mode in ("221", "330"):
        names = [f"delta_f_{mode}", f"delta_tau_{mode}"]
        combined = firefly_mpi.combine(folder, parameters=names, output=folder / f"combined_{mode}", overwrite=True)
        print(combined, firefly_mpi.report(combined))


def whole_report():
    """`spectroscopy` of GW150914 from its two strain files and its posterior, with the report, on 2 ranks"""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "GW150914.toml")).write_text(tomli_w.dumps(event_documents()["GW150914"]))
        unit, run = yardstick(), measure("spectroscopy", path, report=True)
    print(f"{run.seconds:.0f} s, {run.seconds / unit:.1f} yardsticks, {run.megabytes:.0f} MB a rank")


if __name__ == "__main__":
    main(gw250114, gw150914, gw190521, catalogue, whole_report)
