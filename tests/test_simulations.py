"""Injections of SXS simulations."""

import json
import shutil
import socket
import sys
import zipfile

import h5py
import numpy as np
import pytest
from scipy.stats import gaussian_kde

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.preparation import read_dataset
from tests import dense
from tests.support import QUADRATURE, QUICK, ROOT, analyse, codes, command, flags, refusal, shared

TEMPLATE = ROOT / "firefly_mpi/templates/sxs.toml"
OLD, NEW = "data/sxs/SXS_BBH_0305/rhOverM_Asymptotic_GeometricUnits_CoM.h5", "data/sxs/SXS_BBH_2325_Lev2/Strain_N2.h5"


def simulated(file, changes=None):
    papers_noise = {"data.ET.psd": None, "data.ET.acf": shared("data/firefly/ET-D_acfs_2048Hz.txt")}
    return firefly_mpi.load_config(TEMPLATE, papers_noise | {"injection.sxs": shared(file)} | (changes or {}))


def test_the_optimal_snr_from_the_peak():
    def snr(azimuth):
        return read_dataset(simulated(OLD, {"segment.start": 0, "injection.azimuth": azimuth})).truth["optimal_snr"]

    assert snr(0) == pytest.approx(296, rel=0.01)
    around = [snr(azimuth) for azimuth in np.linspace(0, np.pi / 2, 16)]
    assert (min(around), max(around)) == pytest.approx((290, 315), rel=0.01)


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


def test_memory_is_removed_unless_it_is_kept():
    def last(memory):
        config = simulated(NEW, {"injection.sxs_modes": None, "injection.memory": memory, "injection.peak": "norm"})
        strain = read_dataset(config).segments["ET"].strain
        return abs(strain[-1]) / np.abs(strain).max()

    assert last("remove") < 1e-3 < 0.05 < last("keep")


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


@pytest.fixture
def sxs_cache(tmp_path):
    """Laid out as the sxs package leaves it, with downloads switched off and links to a server that never answers."""
    folder, cache = shared(NEW).parent, tmp_path / "cache"
    (cache / "SXS:BBH:2325v3.0").mkdir(parents=True)
    (tmp_path / "config.json").write_text(json.dumps({"download": False, "cache": True}))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        links = {}
        for name in ("Strain_N2.h5", "Strain_N2.json"):
            shutil.copy(folder / name, cache / f"SXS:BBH:2325v3.0/Lev2:{name}")
            links[f"Lev2:{name}"] = {"link": f"http://127.0.0.1:{silent.getsockname()[1]}/{name}"}
        listed = {"files": links, "DOI_versions": ["", "v3.0"], "lev_numbers": [2]}
        listed |= {"keywords": ["deprecated"], "superseded_by": "SXS:BBH:4434"}
        metadata = json.loads((folder / "metadata.json").read_text()) | listed
        with zipfile.ZipFile(cache / "simulations_v3.0.0.bz2", "w") as catalogue:
            catalogue.writestr("simulations.json", json.dumps({"SXS:BBH:2325": metadata}))
        yield {"SXSCACHEDIR": str(cache), "SXSCONFIGDIR": str(tmp_path), "no_proxy": "127.0.0.1"}


def test_an_id_is_loaded_from_the_sxs_cache_with_its_version_and_its_deprecation(sxs_cache, tmp_path):
    changes = flags(QUICK | {"injection.sxs": "SXS:BBH:2325"})
    command(TEMPLATE, *changes, "-o", tmp_path / "out", "--no-report", env=sxs_cache)
    result = firefly_mpi.load(tmp_path / "out")
    expected = read_dataset(firefly_mpi.load_config(TEMPLATE, {"injection.sxs": shared(NEW)}))
    assert result.truth == pytest.approx(expected.truth)
    assert codes(result) == ["sxs-deprecated"] and "Use SXS:BBH:4434" in result.warnings[0]
    provenance = result.summary()["provenance"]
    assert (provenance["injection.sxs.version"], provenance["injection.sxs.resolution"]) == ("v3.0", "Lev2")
    assert expected.provenance["injection.sxs.resolution"] == "Lev2"
    said = refusal("inject", TEMPLATE, "--set", "injection.sxs=SXS:BBH:4434", env=sxs_cache, cwd=tmp_path)
    assert "the cached catalogue, v3.0.0, has no SXS:BBH:4434. It may be out of date" in said


def test_a_silent_server_times_out(sxs_cache, tmp_path):
    shutil.rmtree(tmp_path / "cache/SXS:BBH:2325v3.0")
    (tmp_path / "config.json").write_text(json.dumps({"download": True, "cache": True}))
    script = (
        "from firefly_mpi.data.readers import simulations as s; s.TIME_OUT_SECONDS = 0.1; "
        "s.load_simulation('SXS:BBH:2325')"
    )
    said = command("-c", script, program=sys.executable, env=sxs_cache, status=1, timeout=120).stderr
    assert "InputError: injection.sxs: the sxs package cannot load SXS:BBH:2325" in said and "127.0.0.1" in said


def toy_simulation(folder, polar=0.0, azimuth=0.0, unit=1.0):
    """One Kerr mode and its mirror, which beam along and against the spin. The file has a name of its own."""
    times, exponent = np.arange(-50, 400, 0.1), dense.spectrum("220")(0.95 / dense.SOLAR_MASS, 0.7)
    h = 0.4 * np.exp(exponent.real * np.abs(times) - 1j * exponent.imag * times)
    folder.mkdir()
    with h5py.File(folder / "waveform.h5", "w") as file:
        for m in range(-2, 3):
            # A beam's modes are the harmonics' conjugates in its own direction.
            along, against = (
                dense.harmonic(2, m, angle) / dense.harmonic(2, 2, 0.0) for angle in (polar, np.pi - polar)
            )
            mode = h * along * np.exp(1j * (2 - m) * azimuth) + h.conj() * against * (-1) ** m * np.exp(
                -1j * (2 + m) * azimuth
            )
            file[f"Y_l2_m{m}.dat"] = np.column_stack([times, mode.real, mode.imag])
    spin = 0.7 * np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    masses = {"reference_mass1": 0.6 * unit, "reference_mass2": 0.4 * unit, "remnant_mass": 0.95 * unit}
    (folder / "metadata.json").write_text(json.dumps(masses | {"remnant_dimensionless_spin": spin.tolist()}))
    return read_dataset(firefly_mpi.load_config(TEMPLATE, {"injection.sxs": folder}))


@pytest.mark.parametrize("differences", [{"polar": np.radians(50), "azimuth": 2.0}, {"polar": np.pi}, {"unit": 2.7}])
def test_the_tilt_of_the_remnant_and_the_unit_of_mass_change_nothing(tmp_path, differences):
    plain, other = toy_simulation(tmp_path / "plain"), toy_simulation(tmp_path / "other", **differences)
    assert other.truth == pytest.approx(plain.truth) and plain.truth["total_mass"] == pytest.approx(68.2098 / 0.95)
    strain = plain.segments["ET"].strain
    np.testing.assert_allclose(other.segments["ET"].strain, strain, atol=1e-6 * np.abs(strain).max())
