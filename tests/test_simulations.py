"""Injections of SXS simulations."""

import socket

import h5py
import numpy as np
import pytest
from scipy.stats import gaussian_kde

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from tests import dense
from tests.support import QUADRATURE, ROOT, analyse, shared

TEMPLATE = ROOT / "firefly_mpi/templates/sxs.toml"
OLD, NEW = "data/sxs/SXS_BBH_0305/rhOverM_Asymptotic_GeometricUnits_CoM.h5", "data/sxs/SXS_BBH_2325_Lev2/Strain_N2.h5"


def simulated(file, changes=None):
    papers_noise = {"data.ET.psd": None, "data.ET.acf": shared("data/firefly/ET-D_acfs_2048Hz.txt")}
    return firefly_mpi.load_config(TEMPLATE, papers_noise | {"injection.sxs": shared(file)} | (changes or {}))


@pytest.mark.long
def test_the_optimal_snr_from_the_peak():
    def snr(azimuth):
        return read_dataset(simulated(OLD, {"segment.start": 0, "injection.azimuth": azimuth})).truth["optimal_snr"]

    assert snr(0) == pytest.approx(296, rel=0.01)
    around = [snr(azimuth) for azimuth in np.linspace(0, np.pi / 2, 16)]
    assert (min(around), max(around)) == pytest.approx((290, 315), rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("file", "mass", "spin"), [(OLD, 0.952033, 0.692085), (NEW, 0.951624, 0.686419)])
def test_three_overtones_from_18_m_hold_the_true_remnant(file, mass, spin):
    result = analyse(simulated(file, QUADRATURE | {"resampling.n_target": 4000}))
    truth = result.truth
    assert (truth["final_mass"] / truth["total_mass"], truth["final_spin"]) == pytest.approx((mass, spin), abs=1e-6)
    samples = np.array([result.posterior["final_mass"], result.posterior["final_spin"]])
    density = gaussian_kde(samples)
    assert np.mean(density(samples) > density([truth["final_mass"], truth["final_spin"]])) < 0.9


def test_a_simulation_that_is_one_kerr_mode_equals_the_injection_of_that_mode(tmp_path):
    """With h_2±2 = A exp(∓iωt − t/τ) after the peak, the two kinds of injection must agree in every convention."""
    times, exponent = np.arange(-50, 400, 0.05), dense.spectrum("220")(1 / dense.SOLAR_MASS, 0.7)
    h = 0.4 * np.exp(exponent.real * np.abs(times) - 1j * exponent.imag * times)
    with h5py.File(tmp_path / "rhOverM.h5", "w") as file:
        for m, mode in ((2, h), (-2, h.conj())):
            file[f"Extrapolated_N2.dir/Y_l2_m{m}.dat"] = np.column_stack([times, mode.real, mode.imag])
    common = {"data.ET.antenna": [0.3, 0.8], "source.inclination": 1.0, "segment.start": 5}
    numerical = {"sxs": tmp_path / "rhOverM.h5", "total_mass": 70, "distance": 400, "azimuth": 0.25, "noise": "zero"}
    mode = {"amplitude": 0.4 * 70 * dense.SOLAR_MASS * 299792458 / (400 * 3.0856775814913673e22), "phase": -0.5}
    analytic = {"final_mass": 70, "final_spin": 0.7, "start": 0, "noise": "zero", "modes": {"220": mode}}
    one, other = (
        read_dataset(firefly_mpi.load_config(TEMPLATE, common | {"injection": injection})).segments["ET"].strain
        for injection in (numerical, analytic)
    )
    np.testing.assert_allclose(one, other, atol=0.01 * np.abs(other).max())


@pytest.mark.long
def test_memory_is_removed_unless_it_is_kept():
    def last(memory):
        config = simulated(NEW, {"injection.sxs_modes": None, "injection.memory": memory, "injection.peak": "norm"})
        strain = read_dataset(config).segments["ET"].strain
        return abs(strain[-1]) / np.abs(strain).max()

    assert last("remove") < 1e-3 < 0.05 < last("keep")


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"injection.sxs": "SXS_BBH_0305/rhOverN.h5"}, "does not exist"),
        ({"injection.sxs": "SXS:BBH:0305/Lev6/missing.h5"}, "does not exist"),
        ({"injection.sxs_modes": [[3, 3]]}, r"has no mode \[3, 3\]"),
        ({"segment.start": -20}, "the simulation begins only"),
        ({"injection.total_mass": 70}, "either total_mass or final_mass"),
    ],
)
def test_faults_are_told_and_never_reach_the_network(changes, said, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it went to the network"))
    with pytest.raises(InputError, match=said):
        read_dataset(simulated(OLD, changes))


@pytest.mark.parametrize(
    ("file", "origin"), [(OLD, ["SXS:BBH:0305", "Lev6", "N2"]), (NEW, ["SXS:BBH:2325", "Lev2", "N2"])]
)
@pytest.mark.long
def test_published_files_tell_their_origin_and_raise_no_warning(file, origin):
    dataset = read_dataset(simulated(file))
    assert [dataset.provenance[f"injection.sxs.{key}"] for key in ("id", "resolution", "extrapolation")] == origin
    assert not any("/" in value for value in dataset.provenance.values())
    assert not dataset.warnings
