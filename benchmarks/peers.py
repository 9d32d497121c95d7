"""GW150914 beside other codes, on two cores.

PEERS_PYTHON names a Python with ringdown 1.1.0, orthoring 0.1.1 and dynesty below 3.2, which bilby 2.8 needs.
"""

import contextlib
import os
import tempfile
from pathlib import Path

import firefly_mpi
from benchmarks.common import case, main, measure, seconds_of
from tests.support import ROOT, shared


def side_by_side(config, changes, script, argument):
    for own in changes:
        run = measure(config, changes=own)
        found = [run.summary["parameters"][name] for name in ("final_mass", "final_spin")]
        effective = run.summary["diagnostics"]["effective_samples"]
        said = ", ".join(f"{each['mean']:.3g} ± {each['std']:.2g}" for each in found)
        print(f"ours {own}: {run.seconds:.1f} s, {said}, {effective:.0f} effective samples")
    seconds, said = seconds_of(ROOT / "benchmarks/other_codes" / script, argument, program=os.environ["PEERS_PYTHON"])
    print(f"theirs: {seconds:.1f} s, {said.splitlines()[-1]}")


def ringdown():
    """that package's example, converted: with its filters, and on the raw strain"""
    theirs = shared("data/peers/ringdown/ringdown_fit_config_example.ini")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("data").symlink_to(shared("data/gw150914"))
        firefly_mpi.convert(theirs, "ours.toml")
        side_by_side("ours.toml", [{}, {"conditioning": "{}"}], "with_ringdown.py", theirs)


def orthoring():
    """gw150914_2 with generic polarisation. OrthoRing's prior is flat in the amplitudes of orthonormal modes"""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        side_by_side(
            case("gw150914_2"), [{"model.polarisation": "generic"}], "with_orthoring.py", shared("data/gw150914")
        )


if __name__ == "__main__":
    main(ringdown, orthoring)
