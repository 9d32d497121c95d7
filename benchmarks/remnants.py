"""How often the two remnants and the peak miss the truth, for mergers of other families than the prior's.

Trials are kept as in benchmarks/verdicts.py. The design was fixed on seed 1.
"""

import sys

import numpy as np

from benchmarks.common import main, yardstick
from benchmarks.verdicts import SEED, kept_trials
from tests.error_rates import rate
from tests.remnant_trials import KINDS, run_trial
from tests.support import command

# The last are only of the two rarest kinds, so that each class has 100.
NUMBERS = [*range(1008), *(number for number in range(1008, 1200) if KINDS[number % 12] in ("backward", "fast"))]
# The census doubles a trial's time, so only one merger in so many gets it.
EVERY = 5


def merger_trials():
    def trial(at):
        return run_trial(SEED, NUMBERS[at], with_census=NUMBERS[at] % EVERY == 0)

    return kept_trials("remnant", len(NUMBERS), trial)


def cells_of(quoted):
    found = [each for each in quoted if each.verdict == "found"]
    outside = [rate("", (each.level > level for each in found)) for level in (0.9, 0.99)]
    return [*outside, f"{np.median([each.width for each in found]):.0%}"]


def mergers():
    """by class: the truth outside 90% and 99%, and the mass's width, of each remnant; and the peak's 90% interval"""
    every = merger_trials()
    for name in sorted({name for each in every for name in each.classes}):
        own = [each for each in every if name in each.classes and each.from_the_peak]
        cells = [*cells_of([each.from_the_peak for each in own]), *cells_of([each.from_the_start for each in own])]
        held = np.mean([abs(error) < 1.645 for each in own for error in each.peak_errors])
        print(f"| {name} |", *(f"{cell} |" for cell in cells), f"{held:.1%} |")
    timed = [each for each in every if each.from_the_peak]
    print("refused or not timed:", len(every) - len(timed))
    for title, own in (("all", timed), ("with the census", [each for each in timed if each.misfit is not None])):
        for key in ("from_the_peak", "from_the_start"):
            verdicts = [getattr(each, key).verdict for each in own]
            counts = {str(verdict): verdicts.count(verdict) for verdict in set(verdicts)}
            print(title, key, counts, *cells_of([getattr(each, key) for each in own]))
    print("starts:", dict(zip(*np.unique([each.start for each in timed], return_counts=True), strict=True)))


def glitches():
    """100 mergers with a glitch on top: confirmed, and confirmed with the truth outside 99%"""
    every = kept_trials("remnant-glitch", 100, lambda number: run_trial(SEED, number, has_glitch=True))
    for key in ("from_the_peak", "from_the_start"):
        found = [own for each in every if (own := getattr(each, key)) and own.verdict == "found"]
        print(key, len(found), sum(each.level > 0.99 for each in found), "of", len(every))


_ONE_CORE = """
import resource, tempfile, time
from pathlib import Path
import firefly_mpi
from benchmarks.from_strain import documents
from firefly_mpi.analyses.learnt_remnant import segments_from
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.store.jobs import Job
from firefly_mpi.store.steps import Store
from firefly_mpi.studies.spectroscopy import post_merger as stage
from firefly_mpi.studies.spectroscopy.folder import read_event
from firefly_mpi.findings.records import Trust, Verdict
for name in ("GW150914", "GW150914", "GW250114"):
    design, inputs = read_event(firefly_mpi.Config(**documents()[name]), Pool())
    began = time.process_time()
    segments = segments_from(design.config, inputs.dataset, 0.0)
    remnant = stage.remnant_from_the_peak(design, inputs, segments)
    fit = remnant.fit({}, True)
    fitted = time.process_time()
    stage.PostMergerStage(Store(Job.alone()), design, inputs).findings(Trust(Verdict.FOUND))
    print(name, fitted - began, time.process_time() - 2 * fitted + began)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def speed():
    """the remnant from the peak with its checks, and its 1000 mocks, on one core in a running process"""
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    said = command("-c", _ONE_CORE, program=sys.executable, env=one_thread, timeout=1800).stdout
    _, *lines, megabytes = said.splitlines()
    for name, *seconds in map(str.split, lines):
        print(
            name, "the remnant {:.2f} and its mocks {:.2f} yardsticks".format(*np.array(seconds, float) / yardstick())
        )
    print(f"{float(megabytes):.0f} MB")


if __name__ == "__main__":
    main(mergers, glitches, speed)
