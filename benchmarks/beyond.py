"""A charged remnant, and a ringdown in LISA."""

import tempfile

import numpy as np

from benchmarks.common import main, measure, yardstick
from tests.support import ROOT, analyse
from tests.test_spectra import CHARGED, charged, config


def charge():
    """a charge of 0.5 with 220 and 330, in noise; and Kerr–Newman at zero charge against Kerr"""
    for snr in (300, 3000):
        result = analyse(charged(snr, "gaussian"))
        found = np.quantile(result.posterior["charge"], [0.05, 0.5, 0.95]).round(2)
        ln_bayes_factor = result.findings()["kerr"]["ln_bayes_factor"]
        print(f"SNR {result.truth['optimal_snr']:.0f}: {found}; ln B for Kerr {ln_bayes_factor:.2f}")
    neutral, kerr = (analyse(each).evidence["ln_evidence"] for each in (config(CHARGED, {"prior.charge": 0}), config()))
    print(f"ln Z at zero charge, less Kerr's: {neutral - kerr:.1e}")


def charge_calibration():
    """100 injections from the prior, of 220 and 221 with a charge"""
    changes = CHARGED | {"model.modes": [220, 221], "segment.duration": 0.05, "prior.amplitude.max": 2e-21}
    with tempfile.TemporaryDirectory() as folder:
        run = measure(
            "calibrate",
            "--count",
            100,
            changes=changes | {"resampling.n_target": 2000, "sampler.tolerance": 0.05},
            output=folder,
        )
    print(run.summary["statistics"], run.summary["warning_codes"])


def lisa():
    """`init lisa`: six modes, with the mass, spin, inclination and polarisation free, on 2 ranks"""
    unit, run = yardstick(), measure(ROOT / "firefly_mpi/templates/lisa.toml")
    print(f"{run.seconds:.1f} s, {run.seconds / unit:.2f} yardsticks; {run.summary['evidence']}")
    for name, found in (run.summary["parameters"] | {"SNR": run.summary["derived"]["optimal_snr"]}).items():
        print(f"{name}: {found['mean']:.6g} ± {found['std']:.2g}, injected {found['injected']:.6g}")


if __name__ == "__main__":
    main(charge, charge_calibration, lisa)
