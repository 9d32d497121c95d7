"""What the conditioning does to real strain. Usage: python -m benchmarks.conditioning [NAME...]"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import main
from tests import changed_strain, mergers
from tests.support import analyse, shared
from tests.test_real_strain import case, gw150914, with_and_without_overtone

INJECTIONS, CHANGES, CLEAN_STRETCHES = 300, 1800, 1000


def merger_injections():
    """mergers in raw O1, O3 and O4 noise. Pairs are (runs that warned, runs)"""
    with ProcessPoolExecutor(2) as pool:
        print(mergers.tally(list(pool.map(mergers.examine, range(INJECTIONS)))))


def changed_inputs():
    """real strain and PSDs, changed at random, and clean stretches"""
    trials = [changed_strain.trial(number) for number in range(CHANGES)]
    print("change, slight, cases, refused, neither right nor refused by name, greatest shift in σ and in ln B")
    for group in sorted({(each.kind, each.is_slight) for each in trials}):
        own = [each for each in trials if (each.kind, each.is_slight) == group]
        shifts = max(each.shift for each in own), max(abs(each.ln_bayes_shift) for each in own)
        counts = len(own), sum(bool(each.refusal) for each in own), sum(not each.is_right for each in own)
        print(*group, *counts, "{:.2f} {:.1f}".format(*shifts))
    print(*(each for each in trials if not each.is_right), sep="\n")
    refusals = list(filter(None, map(changed_strain.refusal_of_clean_stretch, range(CLEAN_STRETCHES))))
    print(f"{len(refusals)} of {CLEAN_STRETCHES} clean stretches are refused", *refusals, sep="\n")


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
    main(merger_injections, changed_inputs, events)
