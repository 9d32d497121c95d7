"""What the conditioning does to real strain. Usage: python -m benchmarks.conditioning [NAME...]"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import main
from tests import mergers
from tests.support import analyse, shared
from tests.test_real_strain import case, gw150914, with_and_without_overtone

INJECTIONS = 300


def merger_injections():
    """mergers in raw O1, O3 and O4 noise. Pairs are (runs that warned, runs)"""
    with ProcessPoolExecutor(2) as pool:
        print(mergers.tally(list(pool.map(mergers.examine, range(INJECTIONS)))))


def show(label, result, more=""):
    mass, spin = result.posterior["final_mass"], result.posterior["final_spin"]
    print(
        f"{label:<45} {mass.mean():6.1f} ± {mass.std():.1f}  {spin.mean():.3f} ± {spin.std():.3f}  "
        f"SNR {result.derived['optimal_snr'].mean():5.1f}  {more}",
        [warning[:40] for warning in result.warnings],
    )


def events():
    """mass, spin and SNR of the hard cases and of GW150914, raw and filtered"""
    raw, filters = {"conditioning": None}, {"conditioning": {"f_min": 20, "sample_rate": 2048}}
    for name in ("heavy_remnant", "gw250114"):
        for changes in (raw, {"conditioning": {"f_min": 20}}, filters, {"conditioning": {"f_min": 30}}):
            result, _, ln_bayes_factor = with_and_without_overtone(name, changes)
            show(f"{name} {changes['conditioning']}", result, f"ln B {ln_bayes_factor:.1f}")
    for name in ("short_psd", "sharp_onset"):
        show(name, analyse(case(name)))
        show(f"{name} raw", analyse(case(name, raw)))
    show("short_psd at 2048 Hz", analyse(case("short_psd", filters)))
    spectra = {f"data.{name}.psd": shared(f"data/gw150914/GW150914_GWTC1_PSD_{name}.dat") for name in ("H1", "L1")}
    for label, changes in (("raw", raw), ("filtered", filters), ("raw, GWTC-1 PSDs", spectra)):
        show(f"GW150914 {label}", analyse(gw150914(changes)))


if __name__ == "__main__":
    main(merger_injections, events)
