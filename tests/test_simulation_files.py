"""Local SXS files: their frame, their units, their metadata, and how they are switched on."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firefly_mpi import InputError
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.readers.simulations import load_simulation
from firefly_mpi.data.series import Grid
from tests import dense
from tests.support import codes
from tests.toy_simulations import (
    METADATA,
    TIMES,
    aligned_modes,
    assert_same_injection,
    configured,
    injected,
    tilted,
    write,
)

SPIN = "remnant_dimensionless_spin"


def turn(degrees, towards=2.0):
    return Rotation.from_rotvec(np.radians(degrees) * np.array([-np.sin(towards), np.cos(towards), 0]))


def write_tilted(folder, rotation, absent=()):
    modes = {key: h for key, h in tilted(aligned_modes(), rotation).items() if key not in absent}
    return write(folder, modes, METADATA | {SPIN: rotation.apply([0, 0, 0.7]).tolist()})


@pytest.mark.parametrize(
    "changes", [{}, {"injection.sxs_modes": [[2, 2], [3, -3]]}, {"injection.peak": "norm", "source.inclination": 0.3}]
)
@pytest.mark.parametrize("degrees", [0.5, 50, 130])
def test_a_tilted_remnant_gives_the_untilted_signal(tmp_path, degrees, changes):
    other = injected(write_tilted(tmp_path / "tilted", turn(degrees)), changes)
    assert_same_injection(other, injected(write(tmp_path / "plain"), changes))
    assert f"turned by {degrees:.2f}°" in other.provenance["injection.sxs.frame"]
    assert codes(other) == (["sxs-frame"] if degrees > 90 else [])


@pytest.mark.parametrize("noise", [(0, 0), (3e-8, -5e-8), (-2e-6, 1e-6)])
def test_a_spin_along_minus_z_is_turned_over_whatever_its_noise_and_with_modes_absent(tmp_path, noise):
    upside_down = tilted(aligned_modes(), Rotation.from_euler("y", np.pi))
    del upside_down[2, 0], upside_down[3, 1]
    other = injected(write(tmp_path / "over", upside_down, METADATA | {SPIN: [*noise, -0.7]}))
    assert_same_injection(other, injected(write(tmp_path / "plain")))
    assert codes(other) == ["sxs-frame"] and "retrograde" in other.warnings[0]


@pytest.mark.parametrize("spin", [[2e-4, -1e-4, 0.7], [3e-7, 1e-7, -2e-7]])
def test_noise_in_the_spin_turns_nothing(tmp_path, spin):
    simulation = load_simulation(str(write(tmp_path, metadata=METADATA | {SPIN: spin})))
    assert all(np.array_equal(simulation.modes[key], h) for key, h in aligned_modes().items())
    assert not simulation.warnings


def test_an_l_that_lacks_modes_is_not_turned(tmp_path):
    partial = injected(write_tilted(tmp_path / "partial", turn(50), absent=[(3, 1)]))
    quadrupole = {"injection.sxs_modes": [[2, m] for m in range(-2, 3)]}
    assert_same_injection(partial, injected(write(tmp_path / "plain"), quadrupole))
    assert codes(partial) == ["sxs-frame"] and "l = 3" in partial.warnings[0]
    with pytest.raises(InputError, match="absent for l = 2. Give the whole file"):
        injected(write_tilted(tmp_path / "less", turn(50), absent=[(2, 1)]))


def test_precession_with_no_metadata_is_warned_of(tmp_path):
    precessing = write(tmp_path / "tilted", tilted(aligned_modes(), turn(5)), metadata=None)
    assert codes(load_simulation(str(precessing))) == ["sxs-frame"]
    assert codes(load_simulation(str(write(tmp_path / "plain", metadata=None)))) == []


@pytest.mark.parametrize("epoch", ["reference", "relaxed", "initial"])
@pytest.mark.parametrize(
    ("scale", "layout"), [(1, {}), (2, {"MIsScaledOut": 0}), (2, {"name": "rh_Asymptotic_CodeUnits.h5"})]
)
def test_masses_that_sum_to_2_give_the_same_signal(tmp_path, epoch, scale, layout):
    metadata = {f"{epoch}_mass1": 1.2, f"{epoch}_mass2": 0.8, "remnant_mass": 1.9, SPIN: [0, 0, 0.7]}
    modes = {key: scale * h for key, h in aligned_modes().items()}
    other = injected(write(tmp_path / "other", modes, metadata, scale * TIMES, **layout))
    assert_same_injection(other, injected(write(tmp_path / "plain")))
    assert other.truth["total_mass"] == pytest.approx(68.2098 / 0.95)


def test_the_oldest_metadata_give_the_spin_as_an_angular_momentum(tmp_path):
    lines = ["relaxed-mass1 = 1.2", "relaxed-mass2 = 0.8", "remnant-mass = 1.9 # at the end"]
    lines += ["remnant-spin = 0, 0, 2.527", "keywords = Aligned, Deprecated", "alternative-names = SXS:BBH:0007"]
    (write(tmp_path, metadata=None) / "metadata.txt").write_text("\r\n".join(lines), encoding="utf-16")
    simulation = load_simulation(str(tmp_path))
    assert (simulation.remnant_mass, simulation.remnant_spin) == pytest.approx((0.95, 0.7))
    assert codes(simulation) == ["sxs-deprecated"] and "SXS:BBH:0007" in simulation.warnings[0]


@pytest.mark.parametrize(
    ("entries", "said"),
    [
        ({"remnant_mass": "0,95"}, "remnant_mass is '0,95', where a positive number"),
        ({"reference_mass1": -1}, "reference_mass1 is -1, where a positive number"),
        ({SPIN: 0.7}, "where 3 numbers should be"),
        ({SPIN: [0, 0, 2.5]}, "not below 1"),
        ({"remnant_mass": 1.9, "reference_mass1": None}, "a total mass of 1 cannot leave"),
    ],
)
def test_faulty_metadata_are_refused(tmp_path, entries, said):
    with pytest.raises(InputError, match=f"metadata.json, .*{said}"):
        load_simulation(str(write(tmp_path, metadata=METADATA | entries)))


def test_nan_in_the_metadata_means_not_stated(tmp_path):
    simulation = load_simulation(str(write(tmp_path, metadata={"remnant_mass": "NaN", SPIN: [np.nan] * 3})))
    assert (simulation.remnant_mass, simulation.remnant_spin) == (None, None)


def test_a_folder_s_one_waveform_is_found_by_what_it_holds(tmp_path):
    write(tmp_path, name="epsilon.hdf5")
    write(tmp_path, name="rMPsi4_Asymptotic.h5")
    with h5py.File(tmp_path / "orbits.h5", "w") as file:
        file["AhA.dir/ChristodoulouMass.dat"] = np.ones((9, 2))
    assert load_simulation(str(tmp_path)).provenance["injection.sxs.file"] == "epsilon.hdf5"
    write(tmp_path, name="second.h5")
    with pytest.raises(InputError, match=r"2 strain files \(epsilon.hdf5, second.h5\)"):
        load_simulation(str(tmp_path))


@pytest.mark.parametrize("attributes", [{"DataType": 3}, {"FrameType": 4}, {"RIsScaledOut": 0}])
def test_a_file_that_says_it_is_not_inertial_strain_is_refused(tmp_path, attributes):
    with pytest.raises(InputError, match="does not hold the strain"):
        load_simulation(str(write(tmp_path, **attributes)))


@pytest.mark.parametrize(
    ("begins", "start", "risen"), [(-2000, 5, -1500), (-40, 5, 0), (-40, -20, -20)], ids=["long", "short", "early"]
)
def test_a_simulation_is_switched_on_smoothly_before_the_peak_and_the_segment(tmp_path, begins, start, risen):
    """Seen face-on, a real (2, 2) mode is the strain but for a factor, so the switch is their ratio."""
    times, unit = np.arange(20 * begins, 8000) / 20, 50 * dense.SOLAR_MASS

    def mode(t):
        return 1 + np.exp(-((t / 3) ** 2))

    changes = {"injection.final_mass": None, "injection.total_mass": 50, "segment.reference_mass": 50}
    changes |= {"injection.memory": "keep", "injection.azimuth": 0, "source.inclination": 0, "segment.start": start}
    config = configured(write(tmp_path, {(2, 2): mode(times) + 0j}, times=times), changes)
    inputs, indices = read_inputs([config]), np.arange(10 * (begins - 50), 1000)
    grid = Grid(epoch=0.0, lead=0.0, interval=unit / 10)
    at = indices / 10
    switch = make_signal(config, inputs.simulation).strain(inputs.detectors["ET"].response, grid, indices) / mode(at)
    switch /= switch[-1]
    assert not switch[at < begins].any()
    np.testing.assert_allclose(switch[at >= risen], 1, rtol=1e-6)
    assert np.interp((begins + risen) / 2, at, switch) == pytest.approx(0.5, abs=0.01)
    assert np.abs(np.diff(switch, 2)).max() < 1e-3
